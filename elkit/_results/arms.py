"""The difference and the ratio of two means whose arms share their tails."""

import numpy as np

from elkit._answers import ConfidenceInterval
from elkit._arrays import Array, unflatten
from elkit._model.arms import Between
from elkit._model.sample import LEFT, RIGHT
from elkit._reports import shared_tail as arms
from elkit._results import asking
from elkit._results.asking import Subject
from elkit._results.fitted import Fitted
from elkit._results.ratio import Ratio
from elkit._results.sample_result import ComponentsResult, SampleResult

_LONGER = "about twice the size for one sample, as the arms share the tail"


class _Contrast(SampleResult):
    _is_ratio: bool

    def __init__(self, fitted: Fitted, grown: dict[int, Array], title: str) -> None:
        """`grown` marks, for each side, the automatic tails that were made longer."""
        self._grown = grown
        self._bits = fitted.bits[:, :1] * (not self._is_ratio)
        self._centre = self._of(fitted.centre)
        super().__init__(fitted, title, ())

    def _subject(self, rows: Array, inverted: bool = False) -> Subject:
        held = np.broadcast_to([True, False], (len(rows), 2))
        flags = (np.full(len(rows), flag) for flag in (self._is_ratio, inverted))
        return Subject(((self._fitted, rows),), Between(held, *flags))

    def _reason(self, size: str) -> Array:
        usual = np.ravel(np.array(super()._reason(size), object))
        grown = self._grown.get(RIGHT if size == "k" else LEFT, False)
        return unflatten(np.where(grown, _LONGER, usual), self._shape)

    def _details(self) -> list[tuple[str, str]]:
        reasons = {f"Choice of {size}": self._reason(size) for size in "km"}
        return [(label, reasons.get(label, words)) for label, words in super()._details()]

    def _unbounded(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return arms.unbounded(interval, level, is_ratio=self._is_ratio)

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return super()._notes(interval, level) + arms.notes(self._fitted.middles)


class SharedDifference(_Contrast):
    """See `Result`."""

    _is_ratio = False

    def __init__(self, fitted: Fitted, grown: dict[int, Array]) -> None:
        super().__init__(fitted, grown, "difference of the means")
        self._warn()

    def _of(self, theta: Array) -> Array:
        return theta[..., :1] - theta[..., 1:]

    def _errors(self, rows: Array) -> Array:
        return np.hypot(*self._fitted.error[rows].T)[:, None]


class SharedRatio(_Contrast, Ratio):
    """See `Result`. Its confidence set can have a gap, as `Ratio`'s can."""

    _is_ratio = True

    def __init__(
        self, fitted: Fitted, grown: dict[int, Array], means: list[ComponentsResult]
    ) -> None:
        super().__init__(fitted, grown, "ratio of the means")
        self._means, self._sign = means, np.copysign(1.0, fitted.centre).prod(axis=1)
        prepared = fitted.prepared
        self._positive = (prepared.census.least >= 0) & (prepared.sides[LEFT].size == 0)

    def _of(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return theta[..., :1] / np.where(theta[..., 1:] == 0, np.nan, theta[..., 1:]) + 0.0

    def _errors(self, rows: Array) -> Array:
        (top, bottom), control = self._fitted.error[rows].T, self._fitted.centre[rows, 1]
        with np.errstate(all="ignore"):
            return (np.hypot(top, self._centre[rows, 0] * bottom) / np.abs(control))[:, None]

    def _zero_statistics(self, rows: Array) -> Array:
        found = np.tile(np.where(self._usable[rows], np.inf, np.nan), (2, 1))
        if (signed := ~self._positive[rows] & self._usable[rows]).any():
            zeros = np.zeros(signed.sum())
            found[:, signed] = [mean._statistic(rows[signed], zeros) for mean in self._means]
        return found

    def _statistic(self, rows: Array, values: Array) -> Array:
        values, positive = values.ravel(), self._positive[rows]
        found = np.where(self._usable[rows], np.inf, np.nan)
        some = np.flatnonzero(positive & (values > 0))
        found[some] = asking.statistic(self._subject(rows[some]), values[some])
        # Where a mean may be zero, the best way to a ratio may lie through infinity.
        some = np.flatnonzero(~positive | np.isnan(found))
        ways = self._each_way(rows[some], values[some])
        least = np.fmin(*ways)
        found[some] = np.where(np.isinf(least), ways.sum(axis=0), least)
        return found
