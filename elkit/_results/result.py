"""The result that every function of elkit returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from elkit._answers import ConfidenceInterval, ConfidenceSet, LikelihoodRatioTest, Optimum
from elkit._arrays import Array, unflatten
from elkit._data import faults, validation
from elkit._errors import ConvergenceError
from elkit._reports import tables, text
from elkit._solver.stock import Solver

Alternative = Literal["two-sided", "less", "greater"]
_LEAST_CUT = 1e-12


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
    # Set by an estimator. It may take further solves, so it runs only where a person reads it.
    _advice: Callable[[Any, ConfidenceInterval, float], list[str]] | None = None

    @property
    def k_reason(self) -> Array:
        return self._reason("k")

    @property
    def m_reason(self) -> Array:
        return self._reason("m")

    def confidence_interval(
        self, confidence_level: ArrayLike = 0.95, *, alternative: Alternative = "two-sided"
    ) -> ConfidenceInterval:
        """The values that the likelihood-ratio test does not reject: {μ : l(μ) ≤ χ² quantile}.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.
            alternative: As in SciPy: "greater" gives a lower bound, with `high` infinite, and
                "less" an upper one. A 95% bound is a limit of the two-sided 90% interval.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        if direction := validation.alternative(alternative):
            shape, rows, bound = self._bound(confidence_level, direction)
            free = np.where(np.isnan(bound), np.nan, direction * np.inf)
            low, high = (bound, free)[::direction]
        else:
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

    def statistic(self, value: ArrayLike, *, solver: Solver | None = None) -> Array:
        """l(value), minus twice the log likelihood ratio; infinite if the model cannot reach it.

        Args:
            value: The value to test, or an array of them.
            solver: A jaxopt minimiser such as `jaxopt.LBFGS`, or a subclass or `functools.partial`
                of one. It then solves the paper's problem as written, over every mass and with no
                closed form. The default is elkit's own Newton solver, which is far faster.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        if solver is not None:
            return self._statistic_by(value, solver)
        shape, rows, values = self._tested(value)
        statistic = self._statistic(rows, values)
        self._check_solved(rows, statistic)
        return unflatten(statistic, shape)

    def test(
        self,
        value: ArrayLike,
        *,
        alternative: Alternative = "two-sided",
        solver: Solver | None = None,
    ) -> LikelihoodRatioTest:
        """The likelihood-ratio test that the true value is `value` (Theorem 1).

        Args:
            value: The value to test, or an array of them.
            alternative: As in SciPy: "greater" or "less" if the truth is suspected to lie above or
                below `value`. The p-value then takes ±√l as normal. The statistic is still l.
            solver: As for `statistic`.
        """
        direction = validation.alternative(alternative)
        if direction and self._degrees_of_freedom > 1:
            raise ValueError(
                "A one-sided test needs one parameter, but this is a vector. Test a component: "
                f"result.profile(0).test(value, alternative={alternative!r})."
            )
        statistic = self.statistic(value, solver=solver)
        pvalue = special.chdtrc(self._degrees_of_freedom, statistic)
        if direction:
            shape, rows, values = self._tested(value)
            above = (self._estimate_at(rows) > values).reshape(shape)
            pvalue = np.where(above == (direction > 0), pvalue / 2, 1 - pvalue / 2)
        return LikelihoodRatioTest(statistic, pvalue if pvalue.ndim else float(pvalue))

    def tail_index(self, side: Literal["right", "left"] = "right") -> "Result":
        """The index α of one tail, which decays as x^-α, with its own tests and intervals.

        It comes from that tail's likelihood alone. For a Pareto tail it is the Hill estimate (2.5),
        whatever `min_alpha` or `alpha` was stated, so it can check that assumption.

        Raises:
            ValueError: If that side has no tail, or its model has no one index.

        Examples:
            >>> import elkit
            >>> index = elkit.mean(elkit.datasets.danish(), k=58, m=0).tail_index()
            >>> low, high = index.confidence_interval()
            >>> print(f"{index.estimate:.2f}, from {low:.2f} to {high:.2f}")
            1.89, from 1.45 to 2.42
        """
        return self._tail_index(validation.side(side))

    @abstractmethod
    def optimum(self, value: ArrayLike | None = None, *, solver: Solver | None = None) -> Optimum:
        """The maximiser of l0 under (2.2)-(2.4) at `value`; with no value, under (2.2)-(2.3).

        `solver` is as for `statistic`.
        """

    def _statistic_by(self, value: ArrayLike, solver: Solver) -> Array:
        self._refuse_solver(solver)

    def _refuse_solver(self, solver: Solver | None) -> None:
        if solver is not None:
            raise ValueError(
                f"The statistic for the {self._title} is not one smooth problem over the masses, "
                "so no jaxopt solver can take it. Leave out solver=."
            )

    def summary(self, confidence_level: float = 0.95) -> str:
        """The estimate, the interval, the tails and any cautions, as text. `print` shows it too."""
        if np.ndim(confidence_level):
            raise ValueError("summary takes one confidence_level. Call it once for each level.")
        if not self._shape:
            return text.summary(self._title, *self._contents(confidence_level))
        columns = self._columns(confidence_level)
        table = text.batch_summary(self._title, self._shape, columns, confidence_level)
        return "\n\n".join([table, *map(text.paragraph, self._batch_notes())])

    def to_pandas(self, confidence_level: float = 0.95) -> Any:
        """A DataFrame of estimate, low, high, n, k, m and status.

        It has a row for each sample of a batch, and for each component of a vector.
        """
        if np.ndim(confidence_level):
            raise ValueError("to_pandas takes one confidence_level. Call it once for each level.")
        return tables.frame(self._shape, self._labels(), self._columns(confidence_level))

    def _repr_html_(self) -> str:
        if self._shape:
            return tables.preformatted(self.summary())
        return tables.html(self._title, *self._contents(0.95))

    def _labels(self) -> tuple[str, ...] | None:
        """What to call the components of a vector."""
        return (
            tuple(map(self._component_name, range(self._value_shape[0])))
            if self._value_shape
            else None
        )

    def _component_name(self, index: int) -> str:
        return self._names[index] if self._names else f"θ[{index}]"

    def _columns(self, level: float) -> dict[str, Array]:
        limits = self.confidence_interval(level)._asdict()
        sizes = {"n": self.n, "k": self.k, "m": self.m}
        return {"estimate": self.estimate, **limits, **sizes, "status": self.status}

    def _contents(self, level: float) -> tuple[list[tuple[str, str]], list[str]]:
        """The labelled lines and the paragraphs of one sample's summary."""
        interval = self.confidence_interval(level)
        lines = [*self._headline(interval, level), *self._details()]
        advice = self._advice(self, interval, level) if self._advice else []
        return lines, self._notes(interval, level) + advice

    def _headline(self, interval: ConfidenceInterval, level: float) -> list[tuple[str, str]]:
        label = f"{text.percent(level)} interval"
        if self._value_shape and self._names:
            return [
                (
                    name,
                    f"{text.number(estimate)}; {label} {text.number(low)} to {text.number(high)}",
                )
                for name, estimate, low, high in zip(
                    self._names, self.estimate, *interval, strict=True
                )
            ]
        limits = f"{text.number(interval.low)} to {text.number(interval.high)}"
        return [("Estimate", text.number(self.estimate)), (label, limits)]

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

    def _batch_notes(self) -> list[str]:
        """The paragraphs that end the summary of a batch."""
        return []

    def _set(self, rows: Array, cuts: Array) -> tuple[Array, ...]:
        """The fields of `ConfidenceSet`."""
        low, high = self._limits(rows, cuts)
        return low, high, np.full_like(low, np.nan), np.full_like(low, np.nan)

    def _tail_index(self, side: int) -> "Result":
        raise ValueError(f"The {self._title} has no one tail. Ask each sample's own result.")

    def _bound(self, level: ArrayLike, direction: int) -> tuple[tuple[int, ...], Array, Array]:
        """The shape and rows as in `_cuts`, and the lower bound, or the upper for direction -1."""
        level = validation.confidence_level(level)
        shape, rows = self._against(confidence_level=level.shape)
        z = special.ndtri(validation.flat(level, shape))
        # At a level of one half the bound is the estimate, and below that it lies beyond it.
        low, high = self._limits(rows, np.maximum(z**2, _LEAST_CUT))
        lower = (direction * np.where(z < 0, -1, 1) > 0).reshape(-1, *[1] * len(self._value_shape))
        return shape, rows, np.where(lower, low, high)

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

    def _tested(self, value: ArrayLike) -> tuple[tuple[int, ...], Array, Array]:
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
