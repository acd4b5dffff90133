"""The result that every function of elkit returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from elkit._arrays import Array
from elkit._data import faults, validation
from elkit._errors import ConvergenceError
from elkit._reports import text as report


class ConfidenceInterval(NamedTuple):
    """The limits of an interval. A limit that the data do not bound is infinite."""

    low: Array
    high: Array


class LikelihoodRatioTest(NamedTuple):
    """The statistic l(value), and its p-value from the chi-squared distribution."""

    statistic: Array
    pvalue: Array


@dataclass(frozen=True)
class Optimum:
    """The distribution that maximises the likelihood, in the paper's notation.

    Attributes:
        alpha_right: The right tail's index α; NaN if there is no such tail, or it has no index.
        alpha_left: The same for the left tail.
        c_right: c in 1 - F(x) = c x^-α: zero with no tail, NaN for a model other than Pareto.
            It can overflow on data of extreme scale, where `mass_right` does not.
        c_left: The same for the left tail.
        lambda1: The multiplier of (2.3): (n - k - m) over the mass of the middle, as in (4.10).
        lambda2: The multiplier of (2.4).
        weights: The masses p_i of the n - k - m values in the middle, in the order of `points`.
            A batch is padded with zeros. None for data that are read in chunks.
        points: The values in the middle, ascending. A batch is padded with NaN.
        mass_right: The probability of the right tail.
        mass_left: The probability of the left tail.
        params_right: The right tail model's own parameters; empty with no tail.
        params_left: The same for the left tail.
    """

    alpha_right: Array
    alpha_left: Array
    c_right: Array
    c_left: Array
    lambda1: Array
    lambda2: Array
    weights: Array
    points: Array
    mass_right: Array
    mass_left: Array
    params_right: Array
    params_left: Array


def unflatten(array: Array, shape: tuple[int, ...]) -> Array:
    """Give the first axis the shape of a batch. One value becomes a Python scalar."""
    shaped = array.reshape(shape + array.shape[1:])
    return shaped if shaped.ndim else shaped.item()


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
        if self._shape:
            return report.batch_summary(self, interval, confidence_level)
        return report.summary(self, interval, confidence_level)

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
