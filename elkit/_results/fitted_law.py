"""The law that maximises l0 under (2.2)-(2.3), and questions to the solver about its upper part.

A risk measure's equations differ from question to question, so each question brings its own, and
its own middle: the values that the equations cannot tell apart are one row.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array
from elkit._data import faults
from elkit._data.ordered import Ordered
from elkit._data.preparation import Prepared
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model.equations import Equations
from elkit._model.expectation import Expectation
from elkit._model.risk import Excess, TailEquation
from elkit._model.sample import LEFT, RIGHT, Sample, Tail, exact_middle
from elkit._model.targets import Components
from elkit._runtime.devices import map_rows, take
from elkit._solver import answers, newton
from elkit._solver.fit import fit
from elkit._solver.problem import Part, Problem
from elkit._solver.tail_fit import TailFit, fit_tail
from elkit._tails import user

_POINTS_AT_ONCE = 2**22
_SHORT, _LONG = 64, 1024


class Outcome(NamedTuple):
    """An answer to each of some questions, and the distribution that attains it.

    An observation outside the tails has mass 1/(n (1/ratio + slope × g)). For a quantile g tells
    whether it exceeds `pivot`, and for an expected shortfall by how much.
    """

    value: Array  # a statistic or a limit; NaN if the solve failed
    estimate: Array  # of the quantity that was asked about
    pivot: Array
    ratio: Array
    slope: Array
    masses: dict[int, Array]  # of each side's tail; NaN if it is tilted like the middle
    params: dict[int, Array]

    def put(self, places: Array, other: "Outcome") -> None:
        for own, new in zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True):
            own[places] = new


class _Solved(NamedTuple):
    value: Array
    estimate: Array
    ratio: Array
    maximiser: answers.Maximiser


def _solve(_: None, equations: Equations, sample: Sample, goal: Array, cut: Array) -> _Solved:
    """The statistic at `goal` if the cut is infinite, and otherwise the limit toward it."""
    found = fit(equations, sample)
    problem = Problem((Part(equations, sample, found),), Components(jnp.ones(1, bool)))
    wanted, thorough = ~jnp.isnan(goal)[None], jnp.array(True)
    asked = answers.ask(problem, goal[None, None], cut, wanted, thorough, newton.MAX_ITERATIONS)
    answer = take(asked, 0)
    (best,) = answers.maximisers(problem, answer.point, answer.edges)
    value = jnp.where(jnp.isinf(cut), answer.value, answer.coordinates[0])
    return _Solved(
        jnp.where(found.defect == 0, value, jnp.nan),
        jnp.where(jnp.any(found.on_edge), jnp.inf, found.estimate[0]),
        1 / (1 + jnp.sum(best.multiplier * equations.at(0.0, best.theta, None))),
        best,
    )


def _fit_tail(growth: Array, tail: Tail) -> TailFit:
    return fit_tail(tail, growth)


def _read_tail(
    _: None, tail: Tail, params: Array, survival: Array, x: Array
) -> tuple[Array, Array]:
    """The quantile at a survival probability, and the survival probability at x."""
    model, threshold = tail.model, tail.threshold
    quantile = jnp.where(survival < 1, model.quantile(params, survival, threshold), threshold)
    return quantile, jnp.exp(model.log_survival(params, x, threshold))


class FittedLaw:
    """Masses of 1/n in each sample's middle, and its fitted tails.

    Args:
        prepared: The batch.
        growth: For each side, the power of x that must have an expectation.
        sign: -1 for the law of -x. Every side, in `growth` too, is then the data's other one.
    """

    def __init__(self, prepared: Prepared, growth: Mapping[int, float], sign: int = 1) -> None:
        self.prepared, self.ordered, self.n = prepared, Ordered(prepared, sign), prepared.n
        self.sign, self.sides = sign, {side: prepared.sides[sign * side] for side in (RIGHT, LEFT)}
        self.size = {side: extremes.size for side, extremes in self.sides.items()}
        # Thresholds have their side's sign, and are infinite where there is no tail.
        self.threshold = {
            side: side * np.where(extremes.size > 0, extremes.threshold, np.inf)
            for side, extremes in self.sides.items()
        }
        self._groups = [
            (members, {sign * t.side: replace(t, side=sign * t.side) for t in tails})
            for members, tails in prepared.groups()
        ]
        self.free, self.params = ({s: np.empty((len(self.n), 0)) for s in self.size} for _ in "ab")
        self.exists = np.ones(len(self.n), bool)
        for side in self.size:
            self._fit(side, growth[side])

    def _fit(self, side: int, growth: float) -> None:
        fits = [
            (members, map_rows(_fit_tail, growth, tails[side], of=len(self.n)))
            for members, tails in self._groups
            if side in tails
        ]
        if not fits:
            return
        converged, flaw = np.ones(len(self.n), bool), np.zeros(len(self.n), int)
        self.free[side], self.params[side] = np.full(
            (2, len(self.n), fits[0][1].free.shape[1]), np.nan
        )
        for members, found in fits:
            self.free[side][members], self.params[side][members] = found.free, found.params
            converged[members], flaw[members] = found.converged, found.flaw
            self.exists[members] &= found.exists
        model, own = self.sides[side].model, self.sign * side
        if flaw.any() and not any(found.converged.any() for _, found in fits):
            raise ValueError(user.explain_flaw(model, int(flaw.max())))
        self.prepared.faults.flag(
            faults.FAILED,
            ~converged,
            lambda row: (
                user.explain_flaw(model, int(flaw[row]))
                if flaw[row]
                else f"The {SIDE_NAME[own]} tail's model could not be fitted. Ties at the "
                f"threshold or too few values can cause this; try another {SIZE_NAME[own]}."
            ),
        )

    def _tails(self, rows: Array) -> Iterator[tuple[Array, dict[int, Tail]]]:
        """The places among `rows` of the samples that have the same tails, with those tails."""
        for members, tails in self._groups:
            if len(places := np.flatnonzero(np.isin(rows, members))):
                yield places, take(tails, np.searchsorted(members, rows[places]))

    def _read(
        self, side: int, rows: Array, survival: Array, x: Array, params: Array = None
    ) -> Array:
        """`_read_tail` for each row, at the fitted params unless others are given."""
        found, params = (
            np.empty((2, len(rows))),
            self.params[side][rows] if params is None else params,
        )
        for places, tails in self._tails(rows):
            each = take((params, survival, x), places)
            tail = replace(tails[side], side=RIGHT)
            found[:, places] = map_rows(_read_tail, None, tail, *each, of=len(self.n))
        return found

    def tail_quantile(self, side: int, rows: Array, survival: Array) -> Array:
        """The points that these samples' tails pass with probability `survival`."""
        return side * self._read(side, rows, survival, side * self.threshold[side][rows])[0]

    def rank(self, rows: Array, p: Array) -> Array:
        """The rank of the p-quantile. An n p that is whole but for rounding counts as whole."""
        return np.ceil(np.minimum(p, 1) * self.n[rows] * (1 - 4e-16)).astype(np.int64)

    def quantile(self, rows: Array, p: Array) -> Array:
        """The least x at which the fitted distribution function reaches p."""
        n, rank = self.n[rows], self.rank(rows, p)
        found = self.ordered.at(rows, rank)
        for side, outer, beyond in ((RIGHT, n - rank + 1, 1 - p), (LEFT, rank, p)):
            size = self.size[side][rows]
            if (inside := outer <= size).any():
                survival = (n * beyond)[inside] / size[inside]
                found[inside] = self.tail_quantile(side, rows[inside], survival)
        return found

    def counts(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """n times the mass below x, and at or below it, for x up to the right threshold."""
        m, inner = self.size[LEFT][rows], self.n[rows] - self.size[RIGHT][rows]
        below, through = (np.clip(c, m, inner).astype(float) for c in self.ordered.counts(rows, x))
        if (left := x < self.threshold[LEFT][rows]).any():
            survival = self._read(LEFT, rows[left], np.ones(left.sum()), -x[left])[1]
            below[left] = through[left] = m[left] * survival
        return below, through

    def at_fit(self, rows: Array, value: float) -> Outcome:
        """This law, with one value for every question."""
        each: list[Any] = [np.full(len(rows), v) for v in (value, np.nan, np.inf, 1.0, 0.0)]
        masses = {side: np.full(len(rows), np.nan) for side in self.size}
        return Outcome._make([*each, masses, take(self.params, rows)])

    def _run(
        self, into: Outcome, places: Array, sides: list[int], of: int, *question: Any
    ) -> Array:
        """Solve, record all but the pivot and the slope, and return λ."""
        equations, sample = question[:2]
        cost = max(map(equations.cost, sample.tails), default=0)
        solved = map_rows(_solve, None, *question, cost=cost, of=of)
        into.value[places], into.estimate[places], into.ratio[places], best = solved
        for side, params, mass in zip(sides, best.params, best.masses, strict=True):
            into.params[side][places], into.masses[side][places] = params, mass
        return best.multiplier[:, 0]

    def ask_tail(
        self,
        kind: type[TailEquation],
        side: int,
        rows: Array,
        beyond: Array,
        goal: Array,
        cut: Array,
        of: int,
    ) -> Outcome:
        """Statistics or limits beyond a threshold. The questions are some `of` a larger batch.

        `beyond` is the probability past the quantile on that side. An infinite cut asks for the
        statistic at `goal`, a finite one for the limit toward it, and a goal of NaN for the
        estimate alone.
        """
        found, threshold = self.at_fit(rows, np.nan), self.threshold[side][rows]
        scale = side * (self.tail_quantile(side, rows, np.full(len(rows), 0.5)) - threshold)
        equations, is_limit = kind(beyond, scale), np.isfinite(cut)
        unit = np.ones(len(rows))
        if self.sides[side].model.scale_free:
            unit = self.prepared.cuts.unit[rows]  # or the slopes of x / threshold could overflow
        with np.errstate(all="ignore"):
            goal = np.where(is_limit, side * goal, equations.to_theta(side * (goal - threshold)))
        for places, tails in self._tails(rows):
            tail, n = _as_right_tail(tails[side], unit[places]), self.n[rows[places]].astype(float)
            rest = exact_middle(np.zeros((len(n), 1)), (n - tail.count)[:, None])
            own, *question = take((replace(equations, scale=scale / unit), goal, cut), places)
            self._run(found, places, [side], of, own, Sample(n, rest, (tail,)), *question)
        with np.errstate(over="ignore"):
            limit, estimate = (threshold + side * equations.to_excess(t) for t in found[:2])
        return found._replace(value=np.where(is_limit, limit, found.value), estimate=estimate)

    def ask_excess(
        self, rows: Array, pivot: Array, p: Array, goal: Array, cut: Array, of: int
    ) -> Outcome:
        """The same for pivot + E(X - pivot)₊/(1 - p), with a pivot up to the right threshold."""
        found, unit = self.at_fit(rows, np.nan), self.prepared.cuts.unit[rows]
        n, left, is_limit = self.n[rows], pivot < self.threshold[LEFT][rows], np.isfinite(cut)
        goal = np.where(is_limit, goal, (goal - pivot) / unit * (1 - p))
        last = n - self.size[RIGHT][rows]
        after = np.clip(self.ordered.counts(rows, pivot)[1], self.size[LEFT][rows], last)
        widths = _padded(self.ordered.length(rows, after, last) + 1)
        for width, in_left in sorted(set(zip(widths.tolist(), left.tolist(), strict=True))):
            alike = np.flatnonzero((widths == width) & (left == in_left))
            step = max(1, _POINTS_AT_ONCE // width)
            for some in np.split(alike, range(step, len(alike), step)):
                for places, tails in self._tails(rows[some]):
                    at = some[places]
                    x, counts = self.ordered.between(rows[at], after[at], last[at], width - 1)
                    excess = np.pad((x - pivot[at, None]) / unit[at, None], ((0, 0), (1, 0)))
                    middle = exact_middle(
                        excess, np.column_stack([after[at] * (not in_left), counts])
                    )
                    sides = [RIGHT] * (RIGHT in tails) + [LEFT] * in_left
                    sample = Sample(n[at].astype(float), middle, tuple(tails[s] for s in sides))
                    equations = Expectation(Excess(pivot[at] / unit[at], in_left))
                    question = (equations, sample, goal[at], cut[at])
                    found.slope[at] = self._run(found, at, sides, of, *question) / unit[at]
        limit, estimate = (pivot + mean * unit / (1 - p) for mean in found[:2])
        value = np.where(is_limit, limit, found.value)
        return found._replace(value=value, estimate=estimate, pivot=pivot.copy())

    def mass_ratio(self, rows: Array, outcome: Outcome) -> Array:
        """The mass at or below the pivot under an outcome, over that under this law."""
        ratio = outcome.ratio.copy()
        if (left := outcome.pivot < self.threshold[LEFT][rows]).any():
            rows, own = rows[left], take(outcome, left)
            survival = self._read(LEFT, rows, np.ones(len(rows)), -own.pivot, own.params[LEFT])[1]
            ratio[left] = (
                own.masses[LEFT] * survival * self.n[rows] / self.counts(rows, own.pivot)[0]
            )
        return ratio


def _as_right_tail(tail: Tail, unit: Array) -> Tail:
    """A tail in another unit. It is reflected already, so both sides can share one kernel."""
    censored = tail.censored
    if censored is not None:
        censored = censored._replace(values=censored.values / unit[:, None])
    values, threshold = tail.values / unit[:, None], tail.threshold / unit
    return replace(tail, side=RIGHT, threshold=threshold, values=values, censored=censored)


def _padded(length: Array) -> Array:
    """One of a few widths, so that a new n or p seldom compiles."""
    bits = np.frexp(length - 1)[1].astype(np.int64)
    return np.where(length <= _SHORT, _SHORT, np.maximum(_LONG, 1 << bits))
