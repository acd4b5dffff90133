"""The result for a / b.

The ratios are the directions of lines through the origin of the (a, b) plane. The solver walks
a / b where b keeps clear of zero, and b / a where a does. Between them they reach every direction,
so a confidence set that passes through infinity needs nothing more.
"""

from typing import Any

import numpy as np

from elkit._answers import ConfidenceInterval
from elkit._arrays import Array, rescale
from elkit._data import faults
from elkit._reports.text import number, percent
from elkit._results import asking, solved
from elkit._results.asking import Subject
from elkit._results.two_samples import TwoSamples, joined


class Ratio(TwoSamples):
    """See `Result`. Its confidence set can have a gap, which `confidence_set` gives."""

    _name = "ratio"

    def __init__(self, a: Any, b: Any, shape: tuple[int, ...]) -> None:
        super().__init__(a, b, shape)
        self._bits = (self._a.bits - self._b.bits)[:, None]
        self._sign = np.copysign(1.0, self._a.centre) * np.copysign(1.0, self._b.centre)
        self._at_zero = np.full((2, len(self._usable)), np.nan)

    def _combine(self, a: Array, b: Array) -> Array:
        return np.where(b == 0, np.nan, a / b) + 0.0

    def _subject(self, rows: Array, inverted: bool = False) -> Subject:
        arms = (self._b, self._a) if inverted else (self._a, self._b)
        return joined(*arms, rows, np.ones((len(rows), 2)), is_ratio=True)

    def _zero_statistics(self, rows: Array) -> Array:
        """The statistics for a = 0 and for b = 0, stacked."""
        if len(new := np.unique(rows[np.isnan(self._at_zero[:, rows]).any(axis=0)])):
            self._at_zero[:, new] = [arm.statistic(new, 0.0) for arm in (self._a, self._b)]
        return self._at_zero[:, rows]

    def _each_way(self, rows: Array, values: Array) -> Array:
        """The statistics from walking a / b and b / a to these values, stacked."""
        with np.errstate(divide="ignore", over="ignore"):
            goals = values, 1 / values
        return np.array([asking.statistic(self._subject(rows, j == 1), goals[j]) for j in range(2)])

    def _statistic(self, rows: Array, values: Array) -> Array:
        values = self._in_solver_units(rows, values)
        # Two infinite means have any ratio of their sign. Zero and infinity need one, or a zero.
        (a_low, a_high), (b_low, b_high) = (
            arm.statistic(np.tile(rows, 2), np.repeat([-np.inf, np.inf], len(rows))).reshape(2, -1)
            for arm in (self._a, self._b)
        )
        value, (a_zero, b_zero) = values[:, 0], self._zero_statistics(rows)
        alike, unlike = (
            np.minimum(a_low + b_low, a_high + b_high),
            np.minimum(a_low + b_high, a_high + b_low),
        )
        known = np.minimum(np.where(value > 0, alike, unlike), a_zero + b_zero)
        a_vast = np.where(
            np.sign(value) * np.copysign(1.0, self._b.centre[rows]) > 0, a_high, a_low
        )
        known = np.where(np.isinf(value), np.minimum(a_vast, b_zero), known)
        known = np.where(value == 0, np.minimum(a_zero, np.minimum(b_low, b_high)), known)
        free = np.isnan(self._a.estimate[rows]) | np.isnan(self._b.estimate[rows])
        known[free & self._usable[rows]] = 0.0  # such a result's statistic is zero everywhere
        plain = np.flatnonzero((known > 0) & np.isfinite(value) & (value != 0))
        found = self._each_way(rows[plain], values[plain])
        # That one way is blocked shows nothing if the other has failed.
        least = np.fmin(*found)
        known[plain] = np.minimum(known[plain], np.where(np.isinf(least), found.sum(axis=0), least))
        return known

    def _optima(self, rows: Array, values: Array) -> tuple[Array, Any]:
        statistic, values = self._statistic(rows, values), self._in_solver_units(rows, values)
        ways = self._each_way(rows, values)
        found: dict[Any, Any] = {}
        attained = np.abs(ways - statistic[None]) < 1e-7 * (1 + statistic[None])
        if (np.isfinite(statistic) & ~attained.any(axis=0)).any():
            raise ValueError(
                "No one pair of distributions in the model is best at that ratio, so there is no "
                "optimum. Pass a value nearer the estimate."
            )
        with np.errstate(divide="ignore"):
            solved.collect(self._subject(rows), np.flatnonzero(attained[0]), values, found)
            inverse = np.flatnonzero(attained[1] & ~attained[0])
            solved.collect(self._subject(rows, inverted=True), inverse, 1 / values, found)
        return statistic, found

    def _set(self, rows: Array, cuts: Array) -> tuple[Array, ...]:
        a_zero, b_zero = self._zero_statistics(rows)
        a_may, b_may = a_zero <= cuts, b_zero <= cuts
        # Of a / b and of b / a, which ends to find: the one toward zero, and the one away from it.
        toward = np.stack([a_may, b_may])
        away = np.stack([~b_may, ~a_may])
        known = ~np.isnan(a_zero + b_zero)
        whole = known & (a_zero + b_zero <= cuts)
        sign, ends = self._sign[rows], np.full((2, 2, len(rows)), np.nan)
        for j in range(2):
            wanted = (
                np.where(sign > 0, [toward[j], away[j]], [away[j], toward[j]]).T
                & (known & ~whole)[:, None]
            )
            some = np.flatnonzero(wanted.any(axis=1))
            found = asking.limits(self._subject(rows[some], j == 1), cuts[some], wanted[some])
            ends[j][:, some] = np.where(sign[some] > 0, found.T, -found.T[::-1])

        # With the estimate taken as positive, the set runs from `near`, through it, to `far`.
        with np.errstate(divide="ignore"):
            near = np.where(a_may, ends[0, 0], 1 / ends[1, 1])
            far = np.where(b_may, 1 / ends[1, 0], ends[0, 1])
        failed = ~whole & np.isnan(near + np.where(np.isinf(far), 0.0, far))
        through_infinity = whole | b_may
        gapped = b_may & ~whole & (far < near)
        low, high = (
            np.where(through_infinity, -np.inf, near),
            np.where(through_infinity, np.inf, far),
        )
        pairs = np.array([[low, high], np.where(gapped, [far, near], np.nan)])
        fields = np.where(sign > 0, pairs, -pairs[:, ::-1]).reshape(4, -1)
        return tuple(rescale(np.where(failed, np.nan, fields + 0.0), self._bits[rows].T))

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
