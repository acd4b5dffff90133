"""What a difference and a ratio share: two independent results, solved as one problem."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit._answers import ConfidenceInterval
from elkit._arrays import Array, unflatten
from elkit._data import faults
from elkit._model.targets import Contrast
from elkit._reports.text import number
from elkit._results.asking import Subject
from elkit._results.solved import SolvedResult
from elkit._solver.stock import Solver


class Arm:
    """One of the two results, broadcast to the batch of the contrast."""

    def __init__(self, result: SolvedResult, shape: tuple[int, ...]) -> None:
        self.result = result
        own = result._against()[1].reshape(result._shape)
        self.rows, self.estimate, self.status = (
            np.broadcast_to(column, shape).ravel()
            for column in (own, result.estimate, result.status)
        )
        self.usable = result._usable[self.rows]
        self.bits, self.centre = result._bits[self.rows, 0], result._centre[self.rows, 0]

    def statistic(self, rows: Array, values: Array) -> Array:
        return self.result._statistic(self.rows[rows], values + np.zeros(len(rows)))


def joined(a: Arm, b: Arm, rows: Array, units: Array, *, is_ratio: bool) -> Subject:
    first, second = (arm.result._subject(arm.rows[rows]) for arm in (a, b))
    return Subject(
        first.samples + second.samples, Contrast(first.target, second.target, units, is_ratio)
    )


class TwoSamples(SolvedResult):
    """See `Result`."""

    _name: str

    def __init__(self, a: Any, b: Any, shape: tuple[int, ...]) -> None:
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
        self._estimates = estimate
        self.estimate, self.status = unflatten(estimate.copy(), shape), unflatten(status, shape)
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

    def optimum(self, value: ArrayLike | None = None, *, solver: Solver | None = None) -> Any:
        """The pair of optima, of a and of b, that are best when the contrast equals `value`."""
        if value is None and solver is None:
            return self._a.result.optimum(), self._b.result.optimum()
        return self._optimum(value, solver)

    def _assemble(self, shape: tuple[int, ...], rows: Array, found: Any) -> Any:
        return tuple(
            arm.result._assemble(shape, arm.rows[rows], found) for arm in (self._a, self._b)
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
