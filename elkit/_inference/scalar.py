"""The result for one expectation E g(X): it feeds batches to the solver and checks the answers."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from elkit._arrays import Array
from elkit._data import faults, passes
from elkit._data.middles import exact_middles
from elkit._data.preparation import SIDE_NAME, Prepared
from elkit._devices import map_rows, take
from elkit._model import compression
from elkit._model.functionals import Functional
from elkit._model.sample import Sample, Tail
from elkit._reports import narration
from elkit._results.optimum import Maximiser, Solved, maximiser, tail_index
from elkit._results.result import ConfidenceInterval
from elkit._results.sample_result import SampleResult
from elkit._solver.fit import TailFit
from elkit._solver.limits import limits
from elkit._solver.newton import MAX_ITERATIONS
from elkit._solver.problem import Fit, Problem, fit
from elkit._solver.statistic import constrain
from elkit._tails import user as user_tails

# A solve on the compressed middle that needs more steps than this is redone on all points.
_STEPS_COMPRESSED = 60


class Group(NamedTuple):
    """The samples of a batch that have the same tails, with one row for each."""

    members: Array
    sample: Sample
    fit: Fit


def limits_kernel(shared: tuple[Functional, int], sample: Sample, fitted: Fit, cut: Array) -> Any:
    return limits(Problem(shared[0], sample, fitted), cut, shared[1])


def statistic_kernel(shared: tuple[Functional, int], sample: Sample, fitted: Fit, at: Array) -> Any:
    return constrain(Problem(shared[0], sample, fitted), at, shared[1])


class ScalarResult(SampleResult):
    """See `Result`."""

    def __init__(self, prepared: Prepared, functional: Functional, title: str) -> None:
        self._prepared, self._functional, self._title = prepared, functional, title
        self._shape, self._usable = prepared.faults.shape, prepared.faults.usable
        self._groups = [self._fit(members, tails) for members, tails in prepared.groups()]

        estimate = np.full(len(self._usable), np.nan)
        for group in self._groups:
            estimate[group.members] = group.fit.estimate
        estimate = self._to_data_units(estimate, slice(None))
        for group in self._groups:
            self._flag_heavy_tails(group)
        prepared.faults.warn()
        estimate[~self._usable] = np.nan
        self._publish(estimate, prepared.faults.status)

    def _among(self, members: Array, holds: Array) -> Array:
        where = np.zeros(len(self._usable), bool)
        where[members] = holds
        return where

    def _fit(self, members: Array, tails: tuple[Any, ...]) -> Group:
        prepared, flag = self._prepared, self._prepared.faults.flag
        with np.errstate(all="ignore"):
            middle = passes.compressed_middle(
                prepared.source,
                prepared.rows[members],
                passes.Cuts(*(column[members] for column in prepared.cuts)),
                self._functional,
                missing=bool(prepared.census.missing.any()),
            )
        flag(
            "not_finite",
            self._among(members, ~np.isfinite(middle.low + middle.high)),
            lambda _: "g returns NaN or infinity on some of the data. Make it finite on all of x.",
        )
        sample = Sample(prepared.n[members].astype(float), middle, tails)
        fitted = map_rows(fit, self._functional, sample, cost=self._cost(sample))
        for tail, tail_fit in zip(tails, fitted.tails, strict=True):
            user_tails.refuse_flaws(tail.model, tail_fit.flaw)
        flag(
            faults.FAILED,
            self._among(members, ~fitted.converged),
            lambda _: (
                "The tail model could not be fitted: its likelihood has no maximum that the "
                "solver can find. Ties at the threshold or too few values can cause this; try "
                "another k or m."
            ),
        )
        low = np.min([middle.low, *(reach.low for reach in fitted.reaches)], axis=0)
        high = np.max([middle.high, *(reach.high for reach in fitted.reaches)], axis=0)
        flag(
            "constant",
            self._among(members, low == high),
            lambda _: (
                f"Every observation contributes the same amount to the {self._title}, so the data "
                "say nothing about sampling error. Check the data and the function."
            ),
        )
        if (prepared.cuts.unit != 1).any():
            size = np.where(np.isfinite(fitted.estimate), np.abs(fitted.estimate), 1.0)
            size = self._to_data_units(np.where(size > 0, size, 1.0), members)
            flag(
                "overflow",
                self._among(members, ~((size > np.finfo(float).tiny) & (size < np.inf))),
                lambda _: f"The {self._title} is too large or too small for a float. Rescale x.",
            )
        return Group(members, sample, fitted)

    def _flag_heavy_tails(self, group: Group) -> None:
        for tail, fitted in zip(group.sample.tails, group.fit.tails, strict=True):
            if fitted.exists.all():
                continue
            index = np.full(len(self._usable), np.nan)
            index[group.members] = tail_index(tail.model, fitted.free)
            growth = self._growth(tail.side)

            def explain(
                row: int, side: int = tail.side, index: Array = index, growth: float = growth
            ) -> str:
                return narration.too_heavy(self._title, side, index[row], growth)

            undefined = np.isnan(group.fit.estimate)
            for status, holds in ((faults.UNDEFINED, undefined), (faults.INFINITE, ~undefined)):
                where = self._among(group.members, holds & ~fitted.exists)
                self._prepared.faults.flag(status, where, explain)

    def _cost(self, sample: Sample) -> int:
        return max((self._functional.cost(tail) for tail in sample.tails), default=0)

    def _to_data_units(self, values: Array, rows: Any, power: float = 1.0) -> Array:
        """Multiply by unit^r, in two halves so that only a true overflow is one."""
        unit, order = self._prepared.cuts.unit[rows], self._functional.homogeneity
        if order is None or (unit == 1).all():
            return values
        bits = np.log2(unit) * order * power
        whole = np.floor(bits)
        with np.errstate(over="ignore", under="ignore"):
            return np.ldexp(values * 2 ** (bits - whole), whole.astype(int))

    def _solve(
        self, kernel: Callable[..., Any], rows: Array, each: Array
    ) -> list[tuple[Array, Group, Any]]:
        """Run a kernel on the usable `rows`: for each group, its places in `rows` and answers."""
        answers = []
        for group in self._groups:
            places = np.flatnonzero(self._among(group.members, self._usable[group.members])[rows])
            if not len(places):
                continue
            chosen = np.searchsorted(group.members, rows[places])
            if not np.array_equal(rows[places], group.members):
                group = take(group, chosen)
            cost = self._cost(group.sample)
            shared = (self._functional, _STEPS_COMPRESSED)
            # The nearer a tail is to its edge, the more steps a solve takes.
            effort = reduce(np.minimum, (tail.edge_loss for tail in group.fit.tails), np.inf)
            batch = (group.sample, group.fit, each[places])
            answer = map_rows(
                kernel, shared, *batch, cost=cost, effort=effort if group.fit.tails else None
            )
            redo = np.flatnonzero(
                ~(answer.converged & (answer.error_bound <= compression.TOLERANCE))
            )
            for part, middle in exact_middles(
                self._prepared, self._functional, group.members[redo]
            ):
                _, sample, fitted = take(group, redo[part])
                shared, sample = (self._functional, MAX_ITERATIONS), sample._replace(middle=middle)
                exact = map_rows(
                    kernel, shared, sample, fitted, each[places[redo[part]]], cost=cost
                )
                for old, new in zip(jax.tree.leaves(answer), jax.tree.leaves(exact), strict=True):
                    old[redo[part]] = new
            answers.append((places, group, answer))
        return answers

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        ends = np.full((2, len(rows)), np.nan)
        for places, _, answer in self._solve(limits_kernel, rows, cuts):
            ends[:, places] = np.where(answer.converged, [answer.low, answer.high], np.nan)
        scaled = self._to_data_units(ends, rows)
        if (np.isinf(scaled) & np.isfinite(ends)).any():
            faults.warn("A limit is finite but too large for a float, so it is given as infinite.")
        return scaled[0], scaled[1]

    def _statistic(self, rows: Array, values: Array) -> Array:
        statistic = np.full(len(rows), np.nan)
        values = self._to_data_units(values, rows, -1)
        for places, _, answer in self._solve(statistic_kernel, rows, values):
            statistic[places] = np.where(answer.converged, answer.statistic, np.nan)
        return statistic

    def _free_maximisers(self) -> Iterable[Maximiser]:
        parts = []
        for group in self._groups:
            group = take(group, np.flatnonzero(self._usable[group.members]))
            zeros = np.zeros(len(group.members))
            params = tuple(fitted.params for fitted in group.fit.tails)
            parts.append(Solved(group.members, group.sample, params, zeros, zeros))
        return self._maximisers(np.arange(len(self._usable)), parts)

    def _held_maximisers(self, rows: Array, values: Array) -> tuple[Array, Iterable[Maximiser]]:
        values = self._to_data_units(values, rows, -1)
        statistic, parts = np.full(len(rows), np.nan), []
        for places, group, answer in self._solve(statistic_kernel, rows, values):
            statistic[places] = np.where(answer.converged, answer.statistic, np.nan)
            solved = Solved(places, group.sample, answer.params, answer.multiplier, values[places])
            parts.append(take(solved, np.flatnonzero(np.isfinite(statistic[places]))))
        return statistic, self._maximisers(rows, parts)

    def _maximisers(self, rows: Array, parts: list[Solved]) -> Iterator[Maximiser]:
        for solved in parts:
            if len(members := rows[solved.places]):
                per_unit = self._to_data_units(np.ones(len(members)), members, -1)
                yield maximiser(self._prepared, self._functional, members, solved, per_unit)

    def _tail_fits(self) -> list[tuple[Tail, TailFit]]:
        singles = (take((group.sample.tails, group.fit.tails), 0) for group in self._groups)
        return [pair for single in singles for pair in zip(*single, strict=True)]

    def _growth(self, side: int) -> float:
        return float(self._functional.growth(side))

    def _why_infinite(self, interval: ConfidenceInterval, level: float) -> list[str]:
        notes, why = [], {}
        directions = (float(r.direction[0]) for group in self._groups for r in group.fit.reaches)
        tails = zip(self._tail_fits(), directions, strict=True)
        for (tail, fitted), direction in sorted(tails, key=lambda each: -each[0][1].edge_loss):
            why[direction] = SIDE_NAME[tail.side]
            if not fitted.exists:
                index, growth = tail_index(tail.model, fitted.free), self._growth(tail.side)
                notes.append(narration.too_heavy(self._title, tail.side, index, growth))
        return notes + narration.unbounded(self._title, interval, level, why)
