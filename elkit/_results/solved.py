"""Results whose statistics and limits are single questions to the solver."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit._arrays import Array, rescale, unflatten
from elkit._data import faults
from elkit._results import asking, optimum, stock_route
from elkit._results.asking import Subject
from elkit._results.fitted import Fitted
from elkit._results.optimum import Optima
from elkit._results.result import Result
from elkit._runtime.devices import take
from elkit._solver.stock import Solver


class SolvedResult(Result):
    """A result for a target on one or more fitted samples."""

    # Each has a row for each sample of the batch, and a column for each quantity.
    _bits: Array  # one of the solver's units is worth 2^bits
    _centre: Array  # a finite value near the estimate, in the solver's units

    @abstractmethod
    def _subject(self, rows: Array) -> Subject:
        """What to ask the solver about these rows."""

    def _subjects(self, rows: Array) -> Iterator[Subject]:
        """That, and then any other ways to put the same question, for where a solve fails."""
        yield self._subject(rows)

    @abstractmethod
    def _assemble(
        self, shape: tuple[int, ...], rows: Array, found: dict[Fitted, list[Optima]]
    ) -> Any:
        """What `optimum` returns, from the distributions that were found."""

    def _samples(self) -> list[Any]:
        return [fitted.prepared for fitted, _ in self._subject(np.zeros(0, int)).samples]

    def _in_turn(self, rows: Array, ask: Any, each: Array, shape: tuple[int, ...]) -> Array:
        """`ask(subject, each)`, with each of `_subjects` until the answers are numbers."""
        found, pending = np.full((len(rows), *shape), np.nan), self._usable[rows]
        for subject in self._subjects(rows) if pending.any() else ():
            if pending.all():
                found = np.where(np.isnan(found), ask(subject, each), found)
            else:
                fresh = ask(subject.some(np.flatnonzero(pending)), each[pending])
                found[pending] = np.where(np.isnan(found[pending]), fresh, found[pending])
            pending &= np.isnan(found).reshape(len(rows), -1).any(axis=1)
            if not pending.any():
                break
        return found

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        ends = self._in_turn(rows, asking.limits, cuts, (2,))
        scaled = rescale(ends, self._bits[rows])
        if scaled is not ends and (np.isinf(scaled) & np.isfinite(ends)).any():
            faults.warn("A limit is finite but too large for a float, so it is given as infinite.")
        return scaled[:, 0], scaled[:, 1]

    def _in_solver_units(self, rows: Array, values: Array) -> Array:
        return rescale(values.reshape(len(rows), self._degrees_of_freedom), -self._bits[rows])

    def _statistic(self, rows: Array, values: Array) -> Array:
        return self._in_turn(rows, asking.statistic, self._in_solver_units(rows, values), ())

    def _optima(self, rows: Array, values: Array) -> tuple[Array, dict[Fitted, list[Optima]]]:
        """The statistics, and each sample's distributions where those are finite."""
        statistic, values = np.full(len(rows), np.nan), self._in_solver_units(rows, values)
        found: dict[Fitted, list[Optima]] = {}
        for subject in self._subjects(rows):
            pending = np.flatnonzero(np.isnan(statistic) & self._usable[rows])
            statistic[pending] = collect(subject, pending, values, found)
        return statistic, found

    def _at_value(
        self, value: ArrayLike
    ) -> tuple[tuple[int, ...], Array, dict[Fitted, list[Optima]]]:
        shape, rows, values = self._tested(value)
        statistic, found = self._optima(rows, values)
        self._check_solved(rows, statistic)
        self._check_reached(value, shape, statistic[:1])
        return shape, rows, found

    def _check_reached(self, value: Any, shape: tuple[int, ...], statistic: ArrayLike) -> None:
        if not shape and np.isinf(statistic).any():
            raise ValueError(
                f"No distribution in the model has a {self._title} of {value}, so there is no "
                "optimum and the statistic is infinite. Pass a value nearer the estimate."
            )

    def _statistic_by(self, value: ArrayLike, solver: Solver) -> Array:
        shape, _, found = self._by_stock(value, solver)
        return unflatten(np.array([each.statistic for each in found]), shape)

    def _optimum(self, value: ArrayLike | None, solver: Solver | None) -> Any:
        """What `optimum` returns, given a value, a solver or both."""
        if solver is None:
            assert value is not None
            return self._assemble(*self._at_value(value))
        return self._stock_optimum(value, solver)[1]

    def _stock_optimum(self, value: ArrayLike | None, solver: Solver) -> tuple[Array, Any]:
        """The statistic and the optimum, from the same solves."""
        shape, rows, found = self._by_stock(value, solver)
        statistic, subject = np.array([each.statistic for each in found]), self._subject(rows)
        self._check_reached(value, shape, statistic)
        outline = self._assemble(shape, rows, stock_route.shapes(subject, found))
        if isinstance(outline, tuple):
            best: Any = tuple(stock_route.fill(o, subject, j, found) for j, o in enumerate(outline))
        else:
            best = stock_route.fill(outline, subject, 0, found)
        return unflatten(statistic, shape), best

    def _by_stock(
        self, value: ArrayLike | None, solver: Solver
    ) -> tuple[tuple[int, ...], Array, list[stock_route.Answer]]:
        shape, rows, values = (*self._against(), None) if value is None else self._tested(value)
        values = None if values is None else self._in_solver_units(rows, values)
        ways, usable = list(self._subjects(rows)), self._usable[rows]
        found = list(stock_route.answers(solver, ways, values, usable, alone=not self._shape))
        self._check_solved(rows, np.array([each.statistic for each in found]))
        return shape, rows, found


def collect(
    subject: Subject, places: Array, values: Array, found: dict[Fitted, list[Optima]]
) -> Array:
    """The statistics of some questions. Their distributions are added to `found`."""
    statistic = np.full(len(places), np.nan)
    for batch, answer in asking.statistics(subject.some(places), values[places]):
        statistic[batch.places] = answer.value
        if len(finite := np.flatnonzero(np.isfinite(answer.value))):
            for parts in optimum.at_points(
                batch.some(finite), *take((answer.point, answer.edges), finite)
            ):
                for (fitted, _), part in zip(subject.samples, parts, strict=True):
                    found.setdefault(fitted, []).append(part._replace(places=places[part.places]))
    return statistic
