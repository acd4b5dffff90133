"""Putting questions about a batch to the solver, and repeating those that need more care."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from elkit._arrays import Array
from elkit._model import compression
from elkit._model.equations import Equations
from elkit._model.sample import Sample
from elkit._model.targets import Target
from elkit._results.fitted import Fitted
from elkit._runtime.devices import map_rows, take
from elkit._solver import answers, newton
from elkit._solver.answers import Answer
from elkit._solver.problem import Part, Problem, SampleFit


class Subject(NamedTuple):
    """What some questions are about. Every array has a row for each question."""

    samples: tuple[tuple[Fitted, Array], ...]  # independent batches, and which sample of each
    target: Target

    def some(self, places: Array) -> "Subject":
        samples = tuple((fitted, rows[places]) for fitted, rows in self.samples)
        return Subject(samples, take(self.target, places))


class Batch(NamedTuple):
    """Questions whose samples have the same tails, and so share a kernel."""

    places: Array  # among all the questions
    subject: Subject
    data: tuple[tuple[Sample, SampleFit], ...]

    @property
    def equations(self) -> tuple[Equations, ...]:
        return tuple(fitted.equations for fitted, _ in self.subject.samples)

    def some(self, places: Array) -> "Batch":
        return Batch(self.places[places], self.subject.some(places), take(self.data, places))

    def exact(self) -> Iterator[tuple[Array, "Batch"]]:
        """The same questions with no middle compressed, a few at a time with their rows here."""

        def replaced(index: int, chosen: Array, batch: Batch) -> Iterator[tuple[Array, Batch]]:
            if index == len(batch.data):
                yield chosen, batch
                return
            fitted, rows = batch.subject.samples[index]
            if batch.data[index][0].middle.blocks is None:
                yield from replaced(index + 1, chosen, batch)
                return
            for part, middle in fitted.middles.exact(rows):
                few = batch.some(np.arange(len(rows))[part])
                sample, fit = few.data[index]
                data = (
                    *few.data[:index],
                    (sample._replace(middle=middle), fit),
                    *few.data[index + 1 :],
                )
                yield from replaced(index + 1, chosen[part], few._replace(data=data))

        return replaced(0, np.arange(len(self.places)), self)

    def run(self, kernel: Any, settings: Any, *each: Any, of: int = 0) -> Any:
        """`kernel((equations, settings), data, target, *each)` for every question."""
        pairs = zip(self.subject.samples, self.data, strict=True)
        cost = max(fitted.cost(sample) for (fitted, _), (sample, _) in pairs)
        # The nearer a tail is to its edge, the more steps a walk takes.
        effort = reduce(
            np.minimum, (tail.edge_loss for _, fit in self.data for tail in fit.tails), np.inf
        )
        arguments = ((self.equations, settings), self.data, self.subject.target, *each)
        return map_rows(
            kernel, *arguments, cost=cost, effort=effort if np.ndim(effort) else None, of=of
        )


def batches(subject: Subject) -> Iterator[Batch]:
    """The questions whose samples are all usable."""
    usable = reduce(np.logical_and, (fitted.usable[rows] for fitted, rows in subject.samples))
    kind = reduce(
        lambda a, b: 4 * a + b, (fitted.group_of[rows] for fitted, rows in subject.samples)
    )
    for code in sorted(set(kind[usable].tolist())):
        places = np.flatnonzero(usable & (kind == code))
        own, data = subject if len(places) == len(usable) else subject.some(places), []
        for fitted, rows in own.samples:
            members, *pair = fitted.groups[fitted.group_of[rows[0]]]
            whole = len(rows) == len(members) and (rows == members).all()
            data.append(tuple(pair if whole else take(pair, fitted.row_in_group[rows])))
        yield Batch(places, own, tuple(data))


def problem(
    equations: tuple[Equations, ...], data: tuple[tuple[Sample, SampleFit], ...], target: Target
) -> Problem:
    return Problem(
        tuple(Part(each, *pair) for each, pair in zip(equations, data, strict=True)), target
    )


def kernel(
    shared: Any, data: Any, target: Target, goals: Array, cut: Array, wanted: Array
) -> Answer:
    equations, (thorough, maxiter) = shared
    return answers.ask(problem(equations, data, target), goals, cut, wanted, thorough, maxiter)


def _answer(batch: Batch, question: tuple[Array, Array, Array]) -> Answer:
    """The quick answers, improved where a second optimum or the compression is in doubt."""
    goals, cuts, wanted = question
    compressed = any(sample.middle.blocks is not None for sample, _ in batch.data)
    steps, count = newton.STEPS_COMPRESSED if compressed else newton.MAX_ITERATIONS, len(cuts)
    # In a chunk, every question would wait for the few that need the corners.
    answer = batch.run(kernel, (count == 1, steps), *question)

    def redo(rows: Array, some: Batch, again: Array, steps: int) -> None:
        fresh = some.run(kernel, (True, steps), goals[rows], cuts[rows], again[rows], of=count)
        which, goal = np.nonzero(again[rows])
        for old, new in zip(jax.tree.leaves(answer), jax.tree.leaves(fresh), strict=True):
            old[rows[which], goal] = new[which, goal]

    inexact = ~(answer.error_bound <= compression.TOLERANCE)
    if (again := wanted & answer.doubtful & ~inexact).any():
        rows = np.flatnonzero(again.any(axis=1))
        redo(rows, batch.some(rows), again, steps)
    again = wanted & (~(answer.error_bound <= compression.TOLERANCE) | np.isnan(answer.value))
    if compressed and again.any():
        rows = np.flatnonzero(again.any(axis=1))
        for chosen, exact in batch.some(rows).exact():
            redo(rows[chosen], exact, again, newton.MAX_ITERATIONS)
    return answer


def ask(
    subject: Subject, goals: Array, cuts: Array, wanted: Array
) -> Iterator[tuple[Batch, Answer]]:
    """Seek two goals for each question, as far as they are `wanted`. See `answers.ask`."""
    for batch in batches(subject):
        yield batch, _answer(batch, take((goals, cuts, wanted), batch.places))


def statistics(subject: Subject, values: Array) -> Iterator[tuple[Batch, Answer]]:
    """The answers at these values of the held coordinates, one for each question."""
    held = subject.target.held
    goals = np.zeros((len(held), 2, held.shape[1]))
    goals[:, 0][held] = values.ravel()
    wanted = np.broadcast_to([True, False], goals.shape[:2])
    for batch, answer in ask(subject, goals, np.full(len(held), np.inf), wanted):
        yield batch, take(answer, (slice(None), 0))


def statistic(subject: Subject, values: Array) -> Array:
    """NaN for a sample that is not usable, or a solve that fails."""
    found = np.full(len(values), np.nan)
    for batch, answer in statistics(subject, values):
        found[batch.places] = answer.value
    return found


def limits(subject: Subject, cuts: Array, wanted: Array = True) -> Array:
    """The lower and upper limits of a scalar target, along a last axis. NaN as in `statistic`."""
    held = subject.target.held
    goals = np.where(held[:, None], np.array([-np.inf, np.inf])[None, :, None], 0.0)
    found, wanted = np.full((len(cuts), 2), np.nan), np.broadcast_to(wanted, (len(cuts), 2))
    for batch, answer in ask(subject, goals, cuts, wanted):
        found[batch.places] = np.where(held[batch.places, None], answer.coordinates, 0.0).sum(
            axis=-1
        )
    return np.where(wanted, found, np.nan)
