"""The result that every function of elkit returns."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from elkit._answers import ConfidenceInterval, ConfidenceSet, LikelihoodRatioTest, Optimum
from elkit._arrays import Array, unflatten
from elkit._data import faults, validation
from elkit._errors import ConvergenceError
from elkit._reports import text


class Result(ABC):
    """An estimate and its likelihood, from which tests and intervals are computed on demand.

    For a batch, each attribute and each answer is an array of the batch's shape, and levels and
    tested values broadcast against that shape.

    Attributes:
        estimate: The value at which the statistic is zero (Remark 3 of the paper).
        n: The number of observations.
        k: How many of the largest form the right tail.
        m: How many of the smallest form the left tail.
        k_reason: Why k has that value, in words.
        m_reason: Why m has that value, in words.
        status: "ok"; "infinite_estimate" or "undefined_estimate" if a fitted tail is too heavy
            for the expectation to exist; or, in a batch, the fault that leaves a sample NaN.
    """

    estimate: Array
    n: Array
    k: Array
    m: Array
    status: Array

    _shape: tuple[int, ...]  # of the batch
    _usable: Array  # for each sample, flattened: whether it has a likelihood
    _value_shape: tuple[int, ...] = ()  # of one tested value
    _degrees_of_freedom: int = 1
    _names: tuple[str, ...] | None = None  # of the components of a vector

    @property
    def k_reason(self) -> Array:
        return self._reason("k")

    @property
    def m_reason(self) -> Array:
        return self._reason("m")

    def confidence_interval(self, confidence_level: ArrayLike = 0.95) -> ConfidenceInterval:
        """The values that the likelihood-ratio test does not reject: {μ : l(μ) ≤ χ² quantile}.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        shape, rows, cuts = self._cuts(confidence_level)
        low, high = self._limits(rows, cuts)
        self._check_solved(rows, low, high)
        return ConfidenceInterval(unflatten(low, shape), unflatten(high, shape))

    def confidence_set(self, confidence_level: ArrayLike = 0.95) -> ConfidenceSet:
        """The values that the test does not reject: the interval, less a gap if there is one.

        Only a ratio whose denominator may be zero has a gap, as in Fieller's theorem.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.
        """
        shape, rows, cuts = self._cuts(confidence_level)
        fields = self._set(rows, cuts)
        self._check_solved(rows, *fields[:2])
        return ConfidenceSet(*(unflatten(field, shape) for field in fields))

    def statistic(self, value: ArrayLike) -> Array:
        """l(value), minus twice the log likelihood ratio; infinite if the model cannot reach it.

        Args:
            value: The value to test, or an array of them.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        shape, rows, values = self._values(value)
        statistic = self._statistic(rows, values)
        self._check_solved(rows, statistic)
        return unflatten(statistic, shape)

    def test(self, value: ArrayLike) -> LikelihoodRatioTest:
        """The two-sided likelihood-ratio test that the true value is `value` (Theorem 1)."""
        statistic = self.statistic(value)
        pvalue = special.chdtrc(self._degrees_of_freedom, statistic)
        return LikelihoodRatioTest(statistic, pvalue if pvalue.ndim else float(pvalue))

    @abstractmethod
    def optimum(self, value: ArrayLike | None = None) -> Optimum:
        """The maximiser of l0 under (2.2)-(2.4) at `value`; with no value, under (2.2)-(2.3)."""

    def summary(self, confidence_level: float = 0.95) -> str:
        """The estimate, the interval, the tails and any cautions, as text. `print` shows it too."""
        if np.ndim(confidence_level):
            raise ValueError("summary takes one confidence_level. Call it once for each level.")
        interval = self.confidence_interval(confidence_level)
        if not self._shape:
            lines = [*self._headline(interval, confidence_level), *self._details()]
            return text.summary(self._title, lines, self._notes(interval, confidence_level))
        columns = {
            "estimate": self.estimate,
            **interval._asdict(),
            "n": self.n,
            "k": self.k,
            "m": self.m,
        }
        return text.batch_summary(
            self._title, self._shape, columns | {"status": self.status}, confidence_level
        )

    def _headline(self, interval: ConfidenceInterval, level: float) -> list[tuple[str, str]]:
        limits = f"{text.number(interval.low)} to {text.number(interval.high)}"
        return [
            ("Estimate", text.number(self.estimate)),
            (f"{text.percent(level)} interval", limits),
        ]

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        if self._shape:
            return f"<elkit.Result: {self._title}, batch of shape {self._shape}>"
        return (
            f"<elkit.Result: {self._title}, estimate={self.estimate}, n={self.n}, k={self.k}, "
            f"m={self.m}, status={self.status!r}>"
        )

    # A subclass supplies the rest. `rows` index the flattened batch; NaN marks a failed solve.

    _title: str  # what is estimated, in lower case: "mean"

    @abstractmethod
    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def _statistic(self, rows: Array, values: Array) -> Array: ...

    @abstractmethod
    def _reason(self, size: str) -> Array:
        """The reason for "k" or for "m"."""

    @abstractmethod
    def _details(self) -> list[tuple[str, str]]:
        """The labelled lines that follow the interval in one sample's summary."""

    @abstractmethod
    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        """The paragraphs that end one sample's summary."""

    def _set(self, rows: Array, cuts: Array) -> tuple[Array, ...]:
        """The fields of `ConfidenceSet`."""
        low, high = self._limits(rows, cuts)
        return low, high, np.full_like(low, np.nan), np.full_like(low, np.nan)

    def _samples(self) -> list[Any]:
        """The prepared samples that the result rests on."""
        return [self._prepared] if hasattr(self, "_prepared") else []

    def _estimate_at(self, rows: Array) -> Array:
        return np.reshape(self.estimate, (-1, *self._value_shape))[rows]

    def _against(self, **shapes: tuple[int, ...]) -> tuple[tuple[int, ...], Array]:
        shape = validation.broadcast(self._shape, **shapes)
        rows = np.arange(len(self._usable)).reshape(self._shape)
        return shape, validation.flat(rows, shape)

    def _cuts(self, confidence_level: ArrayLike) -> tuple[tuple[int, ...], Array, Array]:
        """The answer's shape, its rows, and for each the χ² quantile with one degree of freedom."""
        level = validation.confidence_level(confidence_level)
        shape, rows = self._against(confidence_level=level.shape)
        return shape, rows, validation.flat(2 * special.erfinv(level) ** 2, shape)

    def _values(self, value: ArrayLike) -> tuple[tuple[int, ...], Array, Array]:
        values, tail = validation.tested_value(value), self._value_shape
        leading = values.shape[: values.ndim - len(tail)]
        if leading + tail != values.shape:
            raise ValueError(
                f"The value to test has shape {values.shape}, but the parameter has shape {tail}. "
                "Give its components along the last axis."
            )
        shape, rows = self._against(value=leading)
        return shape, rows, np.broadcast_to(values, shape + tail).reshape(len(rows), *tail)

    def _check_solved(self, rows: Array, *answers: Array) -> None:
        failed = np.zeros(len(rows), bool)
        for answer in answers:
            failed |= np.isnan(answer).any(axis=tuple(range(1, answer.ndim)))
        count = np.sum(failed & self._usable[rows])
        if count and not self._shape:
            raise ConvergenceError(
                "The solver did not converge, so there is no answer to give. Try another k or m, "
                "or a less extreme level or value."
            )
        if count:
            faults.warn(f"{count} of {len(rows)} solves did not converge; their results are NaN.")
