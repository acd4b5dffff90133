"""`difference` and `ratio` of two independent results."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from elkit._arrays import Array
from elkit._data import faults
from elkit._inference.contrast import Contrast
from elkit._reports.text import number, percent
from elkit._results.result import ConfidenceInterval, Result, unflatten


class ConfidenceSet(NamedTuple):
    """The values from `low` to `high`, less those strictly between `gap_low` and `gap_high`.

    The last two are NaN if there is no gap.
    """

    low: Array
    high: Array
    gap_low: Array
    gap_high: Array

    @property
    def is_interval(self) -> Array:
        whole = np.isnan(self.gap_low)
        return whole if whole.ndim else bool(whole)


class Difference(Contrast):
    """See `Result`."""

    _name = "difference"

    def _combine(self, a: Array, b: Array) -> Array:
        return a - b

    def _a_given(self, b: Array, value: Array) -> Array:
        return b + value

    def _b_given(self, a: Array, value: Array) -> Array:
        return a - value

    def _corners(self, rows: Array, values: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        a, b = self._a.estimate[rows], self._b.estimate[rows]
        return np.isinf(values), [(values, b), (a, -values)]

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        ends, usable = np.full((2, len(rows)), np.nan), self._usable[rows]
        rows, cuts = rows[usable], cuts[usable]
        # Each result with the whole cut to itself: beyond the answer, and infinite only if it is.
        outer = self._a.limits(rows, cuts) - self._b.limits(rows, cuts)[::-1]
        end, place = np.nonzero(np.isfinite(outer))
        sign, at = 2.0 * end - 1, rows[place]
        outer[end, place] = -sign * self._least_over_cuts(
            cuts[place],
            lambda which, cut: -self._a.upper(at[which], cut, sign[which]),
            lambda which, cut: -self._b.upper(at[which], cut, -sign[which]),
        )
        ends[:, usable] = outer
        return ends[0], ends[1]


class Ratio(Contrast):
    """A `Result` that also has `confidence_set`."""

    _name = "ratio"

    def _combine(self, a: Array, b: Array) -> Array:
        return np.where(b == 0, np.nan, a / b) + 0.0

    def _a_given(self, b: Array, value: Array) -> Array:
        return b * value

    def _b_given(self, a: Array, value: Array) -> Array:
        return a / value

    def _corners(self, rows: Array, values: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        a, b, zero = self._a.estimate[rows], self._b.estimate[rows], values == 0
        vanishing = (np.where(zero, 0.0, a), np.where(zero, b, 0.0))
        diverging = (
            np.where(zero, a, values * np.copysign(1.0, b)),
            np.where(zero, np.copysign(np.inf, b), b),
        )
        return zero | np.isinf(values), [vanishing, diverging]

    def _greatest(self, rows: Array, cuts: Array, of_a: Array, of_b: Array, top: Array) -> Array:
        """The supremum of a'/b' over b' > 0, where a' and b' are a and b times these signs.

        `top` is the upper limit of a' at the whole cut. The cut must not let a' be positive while
        b' is zero. In logarithms the ratio is again a sum of two monotone terms.
        """
        sign = np.where((top > 0) & (of_b * self._b.estimate[rows] > 0), 1.0, -1.0)

        def numerator(which: Array, cut: Array) -> Array:
            limit = self._a.upper(rows[which], cut, of_a[which])
            return -sign[which] * np.log(np.maximum(sign[which] * limit, 0.0))

        def denominator(which: Array, cut: Array) -> Array:
            limit = -sign[which] * self._b.upper(rows[which], cut, -(sign * of_b)[which])
            return sign[which] * np.log(np.maximum(limit, 0.0))

        with np.errstate(divide="ignore", over="ignore"):
            return sign * np.exp(-sign * self._least_over_cuts(cuts, numerator, denominator))

    def _set(self, rows: Array, cuts: Array) -> Array:
        """The four fields of `ConfidenceSet`, stacked."""
        fields, usable = np.full((4, len(rows)), np.nan), self._usable[rows]
        rows, cuts = rows[usable], cuts[usable]
        a, b = self._a.limits(rows, cuts), self._b.limits(rows, cuts)
        failed = np.isnan(a).any(axis=0) | np.isnan(b).any(axis=0)
        straddles = (b[0] <= 0) & (b[1] >= 0)
        origin, at = np.full(len(rows), np.inf), rows[straddles]
        origin[straddles] = sum(arm.statistic(at, 0.0 * at) for arm in (self._a, self._b))

        # If b keeps one sign, these are the two limits. If it need not, then a does wherever b is
        # zero, each sign of b gives a ray, and these are the rays' finite ends.
        direction = np.array([[-1.0], [1.0]]) * np.where(straddles, -1.0, 1.0)
        away = -np.sign(self._a.estimate[rows])
        of_b = np.where(straddles, direction * away, np.sign(b[1]))
        of_a = direction * of_b
        end, place = np.nonzero(np.broadcast_to((origin > cuts) & ~failed, a.shape))
        top = np.where(of_a > 0, a[1], -a[0])[end, place]
        ends = np.zeros_like(a)
        ends[end, place] = direction[end, place] * self._greatest(
            rows[place], cuts[place], of_a[end, place], of_b[end, place], top
        )
        hull = np.where(straddles, [[-np.inf], [np.inf]], ends)
        gap = np.where(straddles & (ends[0] < ends[1]), ends, np.nan)
        failed |= np.isnan(origin) | np.isnan(ends).any(axis=0)
        fields[:, usable] = np.where(failed, np.nan, np.concatenate([hull, gap]) + 0.0)
        return fields

    def confidence_set(self, confidence_level: ArrayLike = 0.95) -> ConfidenceSet:
        """The ratios that the test does not reject: an interval, or the line less a gap.

        There is a gap only if the denominator may be zero, as in Fieller's theorem.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.
        """
        shape, rows, cuts = self._cuts(confidence_level)
        fields = self._set(rows, cuts)
        self._check_solved(rows, *fields[:2])
        return ConfidenceSet(*(unflatten(field, shape) for field in fields))

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        low, high, *gap = self._set(rows, cuts)
        split = np.flatnonzero(~np.isnan(gap[0]))
        if len(split):
            count = f" in {len(split)} of {len(rows)} cases. In the first" * (len(rows) > 1)
            faults.warn(
                f"The confidence set of the ratio is not an interval{count}: "
                f"{_rays(gap[0][split[0]], gap[1][split[0]])} The limits given are those of the "
                "whole line; `confidence_set` returns the gap."
            )
        return low, high

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        notes = super()._notes(interval, level)
        low, high = self._b.result.confidence_interval(level)
        if not low <= 0 <= high:
            return notes
        found = self.confidence_set(level)
        if found.is_interval:
            why = (
                f"At the {percent(level)} level the denominator may be zero, and the data rule out "
                "no ratio. The difference may say more."
            )
        else:
            why = f"The {percent(level)} confidence set is not an interval: {_rays(*found[2:])}"
        return [why, *notes]


def _rays(gap_low: float, gap_high: float) -> str:
    return (
        f"the denominator may be zero, so the set is every value up to {number(gap_low)} and every "
        f"value from {number(gap_high)} on."
    )


def _samples(result: Result) -> list[Any]:
    if isinstance(result, Contrast):
        return _samples(result._a.result) + _samples(result._b.result)
    return [getattr(result, "_prepared", result)]


def _batch_shape(a: Result, b: Result) -> tuple[int, ...]:
    """Check that two results can be compared."""
    for name, result in (("a", a), ("b", b)):
        if not isinstance(result, Result):
            raise ValueError(
                f"{name} must be a result of elkit, not a {type(result).__name__}. To compare two "
                "samples' means, pass elkit.mean(x) and elkit.mean(y)."
            )
        if result._value_shape:
            raise ValueError(f"{name} estimates a vector. Pass one component: {name}.profile(0).")
        if isinstance(result, Ratio):
            raise ValueError(
                f"{name} is a ratio, whose confidence set need not be an interval, so it cannot be "
                "compared further. Pass means, moments, expectations, variances or differences."
            )
    if any(mine is theirs for mine in _samples(a) for theirs in _samples(b)):
        raise ValueError(
            "a and b come from the same result, but they must be independent. For two parameters "
            "of one sample, use elkit.estimating_equations and profile a function of them."
        )
    try:
        return np.broadcast_shapes(a._shape, b._shape)
    except ValueError:
        raise ValueError(
            f"Batches of shapes {a._shape} and {b._shape} cannot be paired. Give them the same "
            "shape, or shapes that broadcast."
        ) from None


def difference(a: Result, b: Result) -> Result:
    """Estimate a - b from two independent samples, with tests and intervals.

    The statistic is l(δ) = min over t of l_a(t + δ) + l_b(t), and is chi-squared with one degree of
    freedom in large samples. A limit is infinite if the limit of a or of b that pushes its way is.

    Args:
        a: A scalar result, such as a mean, moment, expectation, variance or difference.
        b: The same from an independent sample. Batches broadcast against each other.

    Returns:
        A `Result`. Its `n`, `k` and `m` are totals, and its `optimum` is a pair.

    Raises:
        ValueError: If a and b are the same result, or either is not a scalar result.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> early, late = elkit.mean(losses[:1078], 40, 0), elkit.mean(losses[1078:], 40, 0)
        >>> low, high = elkit.difference(late, early).confidence_interval()
        >>> print(f"{low:.3f} to {high:.3f}")
        -1.154 to 1.617
    """
    return Difference(a, b, _batch_shape(a, b))


def ratio(a: Result, b: Result) -> Ratio:
    """Estimate a / b from two independent samples, with tests and confidence sets.

    The statistic is l(ρ) = min over t of l_a(ρt) + l_b(t). If b may be zero, the confidence set
    is unbounded, and can be two rays. `confidence_interval` then warns and gives the whole line,
    and `confidence_set` gives the gap between the rays.

    Args:
        a: The numerator: a scalar result, as for `difference`.
        b: The denominator, from an independent sample.

    Returns:
        A `Result` that also has `confidence_set`.

    Raises:
        ValueError: If a and b are the same result, or either is not a scalar result.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> early, late = elkit.mean(losses[:1078], 40, 0), elkit.mean(losses[1078:], 40, 0)
        >>> found = elkit.ratio(late, early).confidence_set()
        >>> print(f"{found.low:.3f} to {found.high:.3f}", found.is_interval)
        0.744 to 1.487 True
    """
    return Ratio(a, b, _batch_shape(a, b))
