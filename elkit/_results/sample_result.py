"""What the results for an expectation and for estimating equations have in common."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from elkit._arrays import Array
from elkit._data.preparation import Prepared
from elkit._model.sample import LEFT, RIGHT, Tail
from elkit._reports import diagnostics, narration
from elkit._results.optimum import Maximiser, assemble, tail_index
from elkit._results.result import ConfidenceInterval, Optimum, Result, unflatten
from elkit._solver.fit import TailFit


class SampleResult(Result):
    """A result that rests on one sample, or a batch of them. A contrast rests on two results."""

    _prepared: Prepared
    _multiplier_shape: tuple[int, ...] = ()

    def _publish(self, estimate: Array, status: Array) -> None:
        """Set the public attributes, from arrays with a row for each sample."""
        sizes = (self._prepared.sides[side].size for side in (RIGHT, LEFT))
        self.estimate, self.n, self.k, self.m, self.status = (
            unflatten(np.array(column), self._shape)
            for column in (estimate, self._prepared.n, *sizes, status)
        )

    def optimum(self, value: ArrayLike | None = None) -> Optimum:
        if value is None:
            shape, rows = self._against()
            maximisers = self._free_maximisers()
        else:
            shape, rows, values = self._values(value)
            statistic, maximisers = self._held_maximisers(rows, values)
            self._check_solved(rows, statistic)
            if not shape and np.isinf(statistic[0]):
                raise ValueError(
                    f"No distribution in the model has a {self._title} of {value}, so there is no "
                    "optimum and the statistic is infinite. Pass a value nearer the estimate."
                )
        return assemble(self._prepared, shape, rows, maximisers, self._multiplier_shape)

    def _reason(self, size: str) -> Array:
        return narration.reason(self._prepared, size)

    def _details(self) -> list[tuple[str, str]]:
        indices = {t.side: float(tail_index(t.model, fit.free)) for t, fit in self._tail_fits()}
        return narration.details(self._prepared, indices)

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        growths = {side: self._growth(side) for side in (RIGHT, LEFT)}
        params = {tail.side: fit.free for tail, fit in self._tail_fits()}
        findings = diagnostics.diagnose(self._prepared, growths, params, self._title, level)
        return self._why_infinite(interval, level) + [finding.text for finding in findings]

    @abstractmethod
    def _free_maximisers(self) -> Iterable[Maximiser]:
        """The optima under (2.2)-(2.3), of the usable samples."""

    @abstractmethod
    def _held_maximisers(self, rows: Array, values: Array) -> tuple[Array, Iterable[Maximiser]]:
        """The statistics, and the optima under (2.2)-(2.4) where those are finite."""

    @abstractmethod
    def _tail_fits(self) -> list[tuple[Tail, TailFit]]:
        """Each tail of a single sample, with its fit."""

    @abstractmethod
    def _growth(self, side: int) -> float:
        """The power of x that must have an expectation on that side."""

    @abstractmethod
    def _why_infinite(self, interval: ConfidenceInterval, level: float) -> list[str]:
        """The paragraphs on a single sample's infinite estimate or limits."""
