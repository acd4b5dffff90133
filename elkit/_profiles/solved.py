"""Profiles whose statistics and limits are single questions to the solver."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from elkit._arrays import Array, rescale, take
from elkit._data import faults
from elkit._profiles import asking, optimum, stock_route
from elkit._profiles.asking import Subject
from elkit._profiles.optimum import Gathered
from elkit._profiles.profile import Profile
from elkit._runtime.control import in_order, may_hold


@dataclass(frozen=True, eq=False)
class Solved(Profile):
    """A target on one or more fitted samples."""

    bits: Array  # for each sample and component: one of the solver's units is worth 2^bits

    @abstractmethod
    def subject(self, rows: Array, attempt: Array = 0) -> Subject:
        """What to ask the solver about these rows."""

    @property
    def attempts(self) -> int:
        """In how many ways `subject` can put the same question, for where a solve fails."""
        return 1

    @abstractmethod
    def assemble(self, rows: Array, found: Gathered) -> Any:
        """The optima, from the distributions that were found."""

    def in_solver_units(self, rows: Array, values: Array) -> Array:
        return rescale(values.reshape(len(rows), self.bits.shape[1]), -self.bits[rows])

    def _until_solved(self, rows: Array, ask: Callable[..., Array], wanted: Array) -> Array:
        xp = self.xp

        def attempt(found: Array, number: Array) -> Array:
            if not may_hold(pending := wanted & xp.isnan(found)):
                return found
            return xp.where(pending, ask(self.subject(rows, number), pending), found)

        return in_order(attempt, xp.full(wanted.shape, np.nan, float), range(self.attempts), xp)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        values = self.in_solver_units(rows, values)

        def ask(subject: Subject, pending: Array) -> Array:
            return asking.ask(subject, asking.at_values(subject, values, pending))[0][:, 0]

        return self._until_solved(rows, ask, wanted & self.usable[rows])

    def limits(self, rows: Array, cuts: Array, wanted: Array) -> Array:
        def ask(subject: Subject, pending: Array) -> Array:
            return asking.limits(subject, cuts, pending)

        ends = self._until_solved(rows, ask, wanted & self.usable[rows, None])
        scaled = rescale(ends, self.bits[rows])
        if self.xp is np and scaled is not ends and (np.isinf(scaled) & np.isfinite(ends)).any():
            faults.warn("A limit is finite but too large for a float, so it is given as infinite.")
        return scaled

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        found: Gathered = {}
        if values is None:
            for fitted, own in self.subject(rows).samples:
                found[fitted] = list(optimum.at_fit(fitted, own))
            return np.zeros(len(rows)), self.assemble(rows, found)
        statistic = self.gather(rows, values, self.usable[rows], found)
        return statistic, self.assemble(rows, found)

    def gather(self, rows: Array, values: Array, wanted: Array, found: Gathered) -> Array:
        """The statistics. Where they are finite, their distributions are added to `found`."""
        values = self.in_solver_units(rows, values)

        def ask(subject: Subject, pending: Array) -> Array:
            statistic, question = self.blank(rows), asking.at_values(subject, values, pending)
            for batch, answers in asking.ask_on_host(subject, question):
                answer = take(answers, (slice(None), 0))
                statistic[batch.places] = answer.value
                if len(finite := np.flatnonzero(np.isfinite(answer.value))):
                    optimum.add(
                        found, batch.some(finite), answer.point[finite], answer.edges[finite]
                    )
            return statistic

        return self._until_solved(rows, ask, wanted)

    def by_stock(
        self, rows: Array, values: Array | None, solver: Any, *, alone: bool
    ) -> tuple[Array, Callable[[], Any]]:
        ways = [self.subject(rows, attempt) for attempt in range(self.attempts)]
        values = None if values is None else self.in_solver_units(rows, values)
        found = list(stock_route.answers(solver, ways, values, self.usable[rows], alone=alone))
        optima = partial(stock_route.optima, partial(self.assemble, rows), ways[0], found)
        return np.array([each.statistic for each in found]), optima
