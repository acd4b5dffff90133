"""Several likelihoods for one quantity, joined: a value stands unless they all reject it.

The statistic is the least of theirs, and zero between their estimates. So the interval is the hull
of their intervals, and covers whenever one of those does.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit._answers import ConfidenceInterval, LikelihoodRatioTest, Optimum
from elkit._arrays import Array, unflatten
from elkit._data import faults, validation
from elkit._errors import ElkitWarning
from elkit._reports.text import number
from elkit._results.equations import EquationsResult
from elkit._results.result import Result
from elkit._solver.stock import Solver


def join(modelled: Result, *others: Result | None) -> "Joined":
    """Join a result that has robust tails with those that have Owen's likelihood in their place.

    A sample needs the first. Each of the others counts where it exists, and the last of them that
    does gives the estimate.
    """
    kind = JoinedEquations if isinstance(modelled, EquationsResult) else Joined
    joined = kind([modelled, *(each for each in others if each is not None)])
    joined._warn()
    return joined


def if_it_exists(owen: Callable[[], Any]) -> Any:
    """Owen's part, or None. The modelled part has passed, so a refusal means that it is needed."""
    try:
        with warnings.catch_warnings(action="ignore", category=ElkitWarning):
            return owen()
    except ValueError:
        return None


def parts(result: Result) -> list[Result]:
    """The results that were joined, the modelled one first; or the result itself."""
    return result._parts if isinstance(result, Joined) else [result]


class Joined(Result):
    """See `Result`."""

    def __init__(self, parts: list[Result]) -> None:
        self._parts, first = parts, parts[0]
        self._shape, self._title, self._names = first._shape, first._title, first._names
        self._value_shape, self._degrees_of_freedom = first._value_shape, first._degrees_of_freedom
        self.n, self.k, self.m = first.n, first.k, first.m

        # For each part and each sample: its row there, whether it exists, and its estimate.
        self._rows = [
            validation.flat(p._against()[1].reshape(p._shape), self._shape) for p in parts
        ]
        pairs = list(zip(parts, self._rows, strict=True))
        statuses = np.array([np.ravel(part.status)[rows] for part, rows in pairs])
        self._lost = first._usable & (statuses == faults.FAILED).any(axis=0)
        self._usable = first._usable & ~self._lost
        self._exists = np.array([part._usable[rows] & self._usable for part, rows in pairs])
        self._estimates = np.array([part._estimate_at(rows) for part, rows in pairs])
        self._estimates[~self._exists] = np.nan

        estimate, status = self._estimates[0].copy(), statuses[0].copy()
        for exists, own, its_status in zip(self._exists, self._estimates, statuses, strict=True):
            estimate[exists], status[exists] = own[exists], its_status[exists]
        status = np.where(self._lost, faults.FAILED, status)
        self.estimate, self.status = (unflatten(a, self._shape) for a in (estimate, status))

    def _warn(self) -> None:
        if self._lost.any():
            faults.warn(
                f"Of {len(self._lost)} samples, {self._lost.sum()} are NaN because Owen's "
                "likelihood, which the robust tail needs, could not be solved."
            )
        if count := np.isin(self.status, (faults.INFINITE, faults.UNDEFINED)).sum():
            faults.warn(
                f"The estimate of the {self._title} is not finite"
                + (f" in {count} of {len(self._usable)} samples" if self._shape else "")
                + ": it rests on a fitted tail that is too heavy, or on a zero denominator. A "
                "finite limit of the interval is still informative."
            )

    def _each(self, rows: Array, given: Array, ask: Callable[..., Array], absent: Array) -> Array:
        """`ask(part, rows, given)` for every part, stacked. `absent` is for a part that is not."""
        found = np.tile(absent, (len(self._parts), len(rows), *[1] * np.ndim(absent)))
        for index, part in enumerate(self._parts):
            if (some := self._exists[index, rows]).any():
                found[index, some] = ask(part, self._rows[index][rows[some]], given[some])
        found[:, ~self._usable[rows]] = np.nan
        return found

    def _span(self, rows: Array) -> tuple[Array, Array]:
        """The least and the greatest of the estimates."""
        return np.fmin.reduce(self._estimates[:, rows]), np.fmax.reduce(self._estimates[:, rows])

    def _statistics(self, rows: Array, values: Array) -> Array:
        return self._each(rows, values, lambda part, *at: part._statistic(*at), np.inf)

    def _between(self, rows: Array, values: Array) -> Array:
        if self._degrees_of_freedom > 1:  # a region is the union of theirs, and no more
            return np.zeros(len(rows), bool)
        least, most = self._span(rows)
        return ((least <= values) & (values <= most)).reshape(len(rows))

    def _statistic(self, rows: Array, values: Array) -> Array:
        statistic, rest = np.zeros(len(rows)), ~self._between(rows, values)
        statistic[rest] = self._statistics(rows[rest], values[rest]).min(axis=0)
        return statistic

    def _statistic_by(self, value: ArrayLike, solver: Solver) -> Array:
        least = reduce(np.fmin, (part.statistic(value, solver=solver) for part in self._parts))
        shape, rows, values = self._tested(value)
        return unflatten(np.where(self._between(rows, values), 0.0, np.ravel(least)), shape)

    def _set(self, rows: Array, cuts: Array) -> tuple[Array, ...]:
        empty = np.multiply.outer([np.inf, -np.inf, np.nan, np.nan], np.ones(self._value_shape))
        found = self._each(rows, cuts, lambda part, *at: np.stack(part._set(*at), axis=1), empty)
        low, high, gap_low, gap_high = np.moveaxis(found, 2, 0)
        # A gap is what lies in every gap, clear of the other intervals and of the estimates.
        split, (least, most) = ~np.isnan(gap_low), self._span(rows)
        least = np.fmin(least, np.where(split, np.inf, low).min(axis=0))
        most = np.fmax(most, np.where(split, -np.inf, high).max(axis=0))
        start, end = np.fmax.reduce(gap_low), np.fmin.reduce(gap_high)
        start, end = (
            np.where(least <= start, np.maximum(start, most), start),
            np.where(most >= end, np.minimum(end, least), end),
        )
        return low.min(axis=0), high.max(axis=0), *np.where(start < end, [start, end], np.nan)

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        low, high, *gap = self._set(rows, cuts)
        if count := np.sum(~np.isnan(gap[0])):
            faults.warn(
                f"The confidence set is not an interval in {count} of {len(rows)} cases. The "
                "limits given are those of the whole line; `confidence_set` returns the gap."
            )
        return low, high

    def optimum(self, value: ArrayLike | None = None, *, solver: Solver | None = None) -> Optimum:
        """The maximiser under the tempered tail. For Owen's, estimate again with k = m = 0."""
        return self._parts[0].optimum(value, solver=solver)

    def profile(self, of: int | Callable[[Array], Array]) -> Result:
        """The scalar result for one component or function of θ, with the rest profiled out."""
        if not hasattr(self._parts[0], "profile"):
            raise ValueError(f"The {self._title} has no parameters to profile out.")
        parts: list[Any] = self._parts
        if callable(of):
            return Joined([part.profile(of) for part in parts])
        index = parts[0]._index(of)
        return Joined([part._component(index) for part in parts])

    def _tail_index(self, side: int) -> Result:
        return self._parts[0]._tail_index(side)

    def _samples(self) -> list[Any]:
        return self._parts[0]._samples()

    def _reason(self, size: str) -> Array:
        return self._parts[0]._reason(size)

    def _details(self) -> list[tuple[str, str]]:
        method = "robust: the tempered tail, joined with Owen's likelihood"
        if not self._exists[1:, 0].any():
            method = "robust: no tail is modelled, which leaves Owen's likelihood"
            if self.k or self.m:
                method = "robust: the modelled tail alone, as these data need one"
        return [("Method", method), *self._own_details()]

    def _own_details(self) -> list[tuple[str, str]]:
        return self._parts[0]._details()

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return self._parts[0]._notes(interval, level)

    def _batch_notes(self) -> list[str]:
        return self._parts[0]._batch_notes()


@EquationsResult.register
class JoinedEquations(Joined):
    """See `EquationsResult`."""

    _parts: list[Any]

    def confidence_region(
        self,
        confidence_level: ArrayLike = 0.95,
        *,
        components: Sequence[int] = (0, 1),
        points: int = 64,
    ) -> Array:
        """The rim of the union of the parts' regions. See `EquationsResult.confidence_region`."""
        level = validation.confidence_level(confidence_level)
        shape, rows = self._against(confidence_level=level.shape)
        rims = []
        for part in self._parts:
            rim = part.confidence_region(level, components=components, points=points)
            rims.append(np.broadcast_to(rim, (*shape, points, 2)).reshape(-1, points, 2))
        pair, pooled = tuple(map(self._parts[0]._index, components)), np.hstack(rims)
        planes = Joined([part._plane(pair) for part in self._parts])
        # A point of one rim is on the union's unless another region holds it.
        heights, finite = np.full(pooled.shape[:2], np.inf), np.isfinite(pooled).all(axis=-1)
        heights[finite] = planes._statistic(rows[np.nonzero(finite)[0]], pooled[finite])
        cuts = validation.flat(-2 * np.log1p(-level), shape)
        outer = (heights > cuts[:, None] * (1 - 1e-5)) & ~np.isnan(pooled).any(axis=-1)
        offsets = pooled - planes._estimate_at(rows)[:, None]
        angles = np.where(outer, np.arctan2(offsets[..., 1], offsets[..., 0]) % (2 * np.pi), np.inf)
        evenly = np.arange(points)[None] * outer.sum(axis=1)[:, None] // points
        chosen = np.take_along_axis(np.argsort(angles, axis=1), evenly, axis=1)
        rim = np.take_along_axis(pooled, chosen[..., None], axis=1)
        rim[np.isnan(heights).any(axis=1) | ~outer.any(axis=1)] = np.nan
        self._check_solved(rows, rim)
        return unflatten(rim, shape)

    def overidentification_test(self) -> LikelihoodRatioTest:
        """The milder of the parts' tests. See `EquationsResult.overidentification_test`."""
        tests = [part.overidentification_test() for part in self._parts]
        statistic, pvalue = (
            np.array([validation.flat(np.asarray(each), self._shape) for each in column])
            for column in zip(*tests, strict=True)
        )
        fields = np.where(self._usable, [np.fmin.reduce(statistic), np.fmax.reduce(pvalue)], np.nan)
        return LikelihoodRatioTest(*(unflatten(each, self._shape) for each in fields))

    def _own_details(self) -> list[tuple[str, str]]:
        lines = dict(super()._own_details())
        if "Side information" in lines:
            statistic, pvalue = self.overidentification_test()
            lines["Side information"] = f"statistic {number(statistic, 4)}, p = {number(pvalue, 3)}"
        return list(lines.items())
