"""What a difference and a ratio share: the sum of two independent statistics, profiled."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit._arrays import Array
from elkit._data import faults
from elkit._inference import splitting
from elkit._reports.text import number
from elkit._results.result import ConfidenceInterval, Result, unflatten

# The largest logit of a share. A smaller share of the cut moves a limit by under 1e-8 of its width.
_CUT_REACH, _GAP_REACH = 18.0, 34.0
_LEAST_BATCH = 16


class Arm:
    """One of the two results, broadcast to the batch of the contrast."""

    def __init__(self, result: Result, shape: tuple[int, ...]) -> None:
        self.result = result
        self.rows, self.estimate, self.status = (
            np.broadcast_to(column, shape).ravel()
            for column in (
                result._against()[1].reshape(result._shape),
                result.estimate,
                result.status,
            )
        )
        self.usable = result._usable[self.rows]

    def _ask(self, method: Callable[..., Any], rows: Array, each: Array) -> Array:
        # As a search thins out, a batch would otherwise compile the kernel for single samples too.
        size = max(len(rows), min(_LEAST_BATCH, len(self.rows)))
        answer = method(np.resize(self.rows[rows], size), np.resize(each, size))
        return np.asarray(answer)[..., : len(rows)]

    def limits(self, rows: Array, cuts: Array) -> Array:
        """The lower and upper limits, stacked. At a cut of zero they are the estimate."""
        estimate = self.estimate[rows]
        ends = np.where(np.isnan(estimate), [[-np.inf], [np.inf]], estimate)
        if cuts.any():
            ends[:, cuts > 0] = self._ask(self.result._limits, rows[cuts > 0], cuts[cuts > 0])
        return ends

    def upper(self, rows: Array, cuts: Array, sign: Array) -> Array:
        """The upper limit of `sign` times the parameter."""
        low, high = self.limits(rows, cuts)
        return np.where(sign > 0, high, -low)

    def statistic(self, rows: Array, values: Array) -> Array:
        estimate = self.estimate[rows]
        statistic, away = np.zeros(len(rows)), (values != estimate) & ~np.isnan(estimate)
        if away.any():
            statistic[away] = self._ask(self.result._statistic, rows[away], values[away])
        return statistic

    def landmark(self, rows: Array) -> Array:
        """The estimate, or a finite value near which an infinite one becomes plausible."""
        marks = self.estimate[rows]
        far = np.isinf(marks)
        sign = -np.sign(marks[far])
        marks[far] = sign * self.upper(rows[far], np.ones(len(sign)), sign)
        return np.where(np.isfinite(marks), marks, 0.0)


class Contrast(Result):
    """A function of two parameters a and b whose level sets are straight lines."""

    _name: str

    def __init__(self, a: Result, b: Result, shape: tuple[int, ...]) -> None:
        self._shape, self._a, self._b = shape, Arm(a, shape), Arm(b, shape)
        self._title = f"{self._name} of the {a._title} of a and the {b._title} of b"
        if a._title == b._title:
            self._title = f"{self._name} of the {a._title} between two samples"
        self._usable = self._a.usable & self._b.usable
        with np.errstate(all="ignore"):
            estimate = self._combine(self._a.estimate, self._b.estimate)
        status = np.select(
            [~self._a.usable, ~self._b.usable, np.isnan(estimate), np.isinf(estimate)],
            [self._a.status, self._b.status, faults.UNDEFINED, faults.INFINITE],
            faults.OK,
        )
        self.estimate, self.status = unflatten(estimate, shape), unflatten(status, shape)
        self.n, self.k, self.m = a.n + b.n, a.k + b.k, a.m + b.m
        # Each result has already warned of its own estimate.
        fresh = np.isnan(estimate) & ~np.isnan(self._a.estimate) & ~np.isnan(self._b.estimate)
        if fresh.any():
            row = np.argmax(fresh)
            faults.warn(
                f"The {self._name} of {number(self._a.estimate[row])} and "
                f"{number(self._b.estimate[row])} is undefined, so the estimate is NaN"
                + (f" in {fresh.sum()} of {len(fresh)} samples" if shape else "")
                + ". Tests and confidence sets are still valid."
            )

    @abstractmethod
    def _combine(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def _a_given(self, b: Array, value: Array) -> Array:
        """The a that, with this b, makes the contrast equal `value`."""

    @abstractmethod
    def _b_given(self, a: Array, value: Array) -> Array: ...

    @abstractmethod
    def _corners(self, rows: Array, values: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Which values are met only in a limit, and the points (a, b) that may be best for them."""

    def _least_over_cuts(
        self,
        cuts: Array,
        of_a: Callable[[Array, Array], Array],
        of_b: Callable[[Array, Array], Array],
    ) -> Array:
        """The least sum of two terms, each of which falls as its own part of the cut grows."""

        def terms(which: Array, u: Array) -> tuple[Array, Array]:
            for_a, for_b = splitting.shares(u, _CUT_REACH)
            return of_b(which, cuts[which] * for_b), of_a(which, cuts[which] * for_a)

        return splitting.least_sum(terms, len(cuts), _CUT_REACH)[0]

    def _along_line(self, rows: Array, values: Array) -> tuple[Array, Array, Array]:
        """The least sum of the statistics where the contrast has this value, with its a and b.

        It lies between the point at which b is at its estimate and that at which a is, since
        beyond them both statistics rise.
        """
        start, end = self._b.estimate[rows], self._b_given(self._a.estimate[rows], values)
        near, far = self._b.landmark(rows), self._b_given(self._a.landmark(rows), values)
        stride = np.where(end > start, 1.0, -1.0) * np.abs(far - near)
        behind, ahead = np.isinf(start) * stride, np.isinf(end) * stride
        near, far = np.where(np.isinf(start), far, near), np.where(np.isinf(end), near, far)

        def point(which: Array, u: Array) -> tuple[Array, Array]:
            gone, left = splitting.shares(u, _GAP_REACH)
            gap = far[which] - near[which]
            b = np.where(u < 0, near[which] + gone * gap, far[which] - left * gap)
            b += ahead[which] * np.exp(u) - behind[which] * np.exp(-u)
            b = np.select([gone == 0, left == 0], [start[which], end[which]], b)
            a = np.where(left == 0, self._a.estimate[rows[which]], self._a_given(b, values[which]))
            return a, b

        def terms(which: Array, u: Array) -> tuple[Array, Array]:
            a, b = point(which, u)
            return self._b.statistic(rows[which], b), self._a.statistic(rows[which], a)

        least, u = splitting.least_sum(terms, len(rows), _GAP_REACH)
        return least, *point(np.arange(len(rows)), u)

    def _profile(self, rows: Array, values: Array) -> Array:
        """The statistic, and the a and b that attain it, stacked."""
        found = np.full((3, len(rows)), np.nan)
        usable = self._usable[rows]
        free = usable & (np.isnan(self._a.estimate[rows]) | np.isnan(self._b.estimate[rows]))
        found[0, free] = 0.0  # such a result's statistic is zero everywhere
        cornered, corners = self._corners(rows, values)
        plain, cornered = usable & ~free & ~cornered, usable & ~free & cornered
        if plain.any():
            with np.errstate(over="ignore"):
                found[:, plain] = self._along_line(rows[plain], values[plain])
        if cornered.any():
            at, options = rows[cornered], []
            for a, b in ((a[cornered], b[cornered]) for a, b in corners):
                options.append([self._a.statistic(at, a) + self._b.statistic(at, b), a, b])
            stacked = np.array(options)
            found[:, cornered] = stacked[stacked[:, 0].argmin(axis=0), :, np.arange(len(at))].T
        return found

    def _statistic(self, rows: Array, values: Array) -> Array:
        return self._profile(rows, values)[0]

    def optimum(self, value: ArrayLike | None = None) -> Any:
        """The pair of optima, of a and of b, that are best when the contrast equals `value`."""
        if value is None:
            return self._a.result.optimum(), self._b.result.optimum()
        shape, rows, values = self._values(value)
        statistic, *places = self._profile(rows, values)
        self._check_solved(rows, statistic)
        usable = self._usable[rows]
        if (usable & (~np.isfinite(statistic) | np.isnan(places[0]))).any():
            raise ValueError(
                f"No one pair of distributions in the model is best at a {self._name} of {value}, "
                "so there is no optimum. Pass a value nearer the estimate."
            )
        return tuple(
            arm.result.optimum(np.where(usable, place, 0.0).reshape(shape))
            for arm, place in zip((self._a, self._b), places, strict=True)
        )

    def _reason(self, size: str) -> Array:
        a, b = (np.array(arm.result._reason(size), object) for arm in (self._a, self._b))
        return "a: " + a + "; b: " + b

    def _details(self) -> list[tuple[str, str]]:
        lines = []
        for name, result in (("a", self._a.result), ("b", self._b.result)):
            sizes = f"n = {result.n}, k = {result.k}, m = {result.m}"
            lines.append((f"Sample {name}", f"{result._title} {number(result.estimate)}; {sizes}"))
        return lines

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return [
            f"Sample {name}: {note}"
            for name, result in (("a", self._a.result), ("b", self._b.result))
            if result._usable.all()
            for note in result._notes(result.confidence_interval(level), level)
        ]
