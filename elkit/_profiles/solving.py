"""From a question about some samples to the solver's kernel, and back.

Each question is first solved quickly. It is solved again with the restarts if a second optimum is
in doubt, and on every point of the middle if its compression is.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._model.equations import Equations
from elkit._model.sample import Sample
from elkit._model.targets import Components, Target
from elkit._profiles.fitted import Fitted
from elkit._profiles.running import every_row, pick, seek_rows
from elkit._runtime import placement
from elkit._runtime.arrays import Array, in_order, is_traced, namespace, select, take
from elkit._runtime.batches import FEW, EitherWay, expect_rows, map_rows
from elkit._solver import continuation, solutions
from elkit._solver.problem import Part, Problem, SampleFit
from elkit._solver.search import search
from elkit._solver.solutions import Answer

Data = tuple[tuple[Sample, SampleFit], ...]


class Subject(NamedTuple):
    """What some questions are about. Every array has a row for each question."""

    samples: tuple[tuple[Fitted, Array], ...]  # independent batches, and which sample of each
    target: Target

    @property
    def equations(self) -> tuple[Equations, ...]:
        return tuple(fitted.equations for fitted, _ in self.samples)

    @property
    def cost(self) -> int:
        """Of questions whose samples have the same tails, as all have under a trace."""
        return max(
            fitted.costs[fitted.group_of[rows[0]] if len(fitted.costs) > 1 else 0]
            for fitted, rows in self.samples
        )

    def some(self, places: Array) -> "Subject":
        samples = tuple((fitted, rows[places]) for fitted, rows in self.samples)
        return Subject(samples, take(self.target, places))


class Question(NamedTuple):
    """Goals for the target's coordinates, by question and goal. See `solutions.ask`."""

    goals: Array
    critical: Array
    wanted: Array


def limits(subject: Subject, critical: Array, wanted: Array) -> Array:
    """The lower and upper limits of a scalar target."""
    xp, held = namespace(wanted), subject.target.held[:, None]
    goals = xp.where(held, np.array([-np.inf, np.inf])[None, :, None], 0.0)
    return xp.where(held, ask(subject, Question(goals, critical, wanted))[1], 0.0).sum(axis=-1)


def at_values(subject: Subject, values: Array, wanted: Array) -> Question:
    """The question for the statistic at these values of the held coordinates, in their order."""
    xp, held = namespace(wanted), subject.target.held
    if values.shape[1] > 1:
        values = xp.take_along_axis(values, xp.maximum(xp.cumsum(held, axis=1) - 1, 0), axis=1)
    goals = xp.where(held, values, 0.0)
    return Question(goals[:, None], xp.full(len(held), np.inf, float), wanted[:, None])


def ask(subject: Subject, question: Question) -> tuple[Array, Array]:
    """The statistic and the target's coordinates for each goal, or NaN."""
    xp, count = namespace(question.wanted), question.wanted.shape[1]
    if is_traced(question.wanted):
        value, coordinates = _ask_traced(subject, question)
    else:
        value, coordinates = (np.full(a.shape, np.nan) for a in (question.wanted, question.goals))
        for batch, answer in ask_on_host(subject, question):
            value[batch.places], coordinates[batch.places] = (a[:, :count] for a in answer[:2])
    solved = question.wanted & ~xp.isnan(value)
    return xp.where(solved, value, np.nan), xp.where(solved[..., None], coordinates, np.nan)


def problem(equations: tuple[Equations, ...], data: Data, target: Target) -> Problem:
    parts = (Part(each, *pair) for each, pair in zip(equations, data, strict=True))
    return Problem(tuple(parts), target)


def _is_compressed(data: Data) -> bool:
    return any(sample.middle.blocks is not None for sample, _ in data)


def _most_steps(data: Data) -> int:
    return continuation.STEPS_COMPRESSED if _is_compressed(data) else continuation.MAX_ITERATIONS


def _nearest_boundary(data: Data) -> Array:
    """The nearer a tail is to its boundary, the more steps a path takes."""
    xp = namespace(data[0][0].n)
    losses = (tail.boundary_loss for _, fit in data for tail in fit.tails)
    return reduce(xp.minimum, losses, np.inf + data[0][0].n)


def kernel(
    shared: Any, data: Data, target: Target, goals: Array, critical: Array, wanted: Array
) -> Answer:
    equations, (thorough, maxiter) = shared
    return solutions.ask(
        problem(equations, data, target), goals, critical, wanted, thorough, maxiter
    )


class Batch(NamedTuple):
    """On the host: questions whose samples have the same tails, and so share a kernel."""

    places: Array  # among all the questions
    subject: Subject
    data: Data

    def some(self, places: Array) -> "Batch":
        if len(places) == len(self.places):
            return self
        return Batch(self.places[places], self.subject.some(places), take(self.data, places))

    def exact(self, index: int = 0) -> Iterator[tuple[Array, "Batch"]]:
        """The same questions with no middle compressed, a few at a time with their rows here."""
        every = np.arange(len(self.places))
        if index == len(self.data):
            yield every, self
        elif self.data[index][0].middle.blocks is None:
            yield from self.exact(index + 1)
        else:
            fitted, rows = self.subject.samples[index]
            for part, middle in fitted.middles.exact(rows):
                few = self.some(every[part])
                data = list(few.data)
                data[index] = data[index][0]._replace(middle=middle), data[index][1]
                for chosen, batch in few._replace(data=tuple(data)).exact(index + 1):
                    yield every[part][chosen], batch

    def run(self, kernel: Any, shared: Any, *each: Any, of: int = 0) -> Any:
        """`kernel(shared, data, target, *each)` for every question."""
        columns = self.data, self.subject.target, *each
        effort = _nearest_boundary(self.data) if len(self.places) > 1 else None
        return map_rows(kernel, shared, *columns, cost=self.subject.cost, effort=effort, of=of)

    def settings(self, *, thorough: bool) -> EitherWay:
        """Side by side, every question would wait for the few that need the restarts."""
        equations, steps = self.subject.equations, _most_steps(self.data)
        return EitherWay((equations, (True, steps)), (equations, (thorough, steps)))

    def solve(self, question: Question) -> Answer:
        program, is_few = self.subject.samples[0][0].program, len(self.places) <= FEW
        if program and is_few and isinstance(self.subject.target, Components):
            answer = program.ask(*question)
        else:
            answer = self.run(kernel, self.settings(thorough=len(self.places) == 1), *question)
        self._amend(answer, question, answer.needs_restarts(), exactly=False)
        if _is_compressed(self.data):
            self._amend(answer, question, answer.needs_all_points(), exactly=True)
        return answer

    def _amend(self, old: Answer, question: Question, where: Array, *, exactly: bool) -> None:
        """Put thorough answers in the place of some old ones."""
        question = question._replace(wanted=question.wanted & where)
        if not len(rows := np.flatnonzero(question.wanted.any(axis=1))):
            return
        for some, batch in self.some(rows).exact() if exactly else [(..., self.some(rows))]:
            own = take(question, rows[some])
            fresh = batch.run(kernel, batch.settings(thorough=True), *own, of=len(old.value))
            which, goal = np.nonzero(own.wanted)
            for column, new in zip(old, fresh, strict=True):
                column[rows[some][which], goal] = new[which, goal]


def batches(subject: Subject, wanted: Array) -> Iterator[Batch]:
    """The wanted questions whose samples are all usable."""
    wanted = reduce(np.logical_and, (each.usable[rows] for each, rows in subject.samples), wanted)
    kind = reduce(lambda a, b: 4 * a + b, (each.group_of[rows] for each, rows in subject.samples))
    for code in sorted(set(kind[wanted].tolist())):
        places = np.flatnonzero(wanted & (kind == code))
        own, data = subject if len(places) == len(wanted) else subject.some(places), []
        for fitted, rows in own.samples:
            members, *pair = fitted.groups[fitted.group_of[rows[0]]]
            whole = len(rows) == len(members) and (rows == members).all()
            data.append(tuple(pair if whole else take(pair, fitted.row_in_group[rows])))
        yield Batch(places, own, tuple(data))


def ask_on_host(subject: Subject, question: Question) -> Iterator[tuple[Batch, Answer]]:
    if question.wanted.shape[1] == 1:  # one kernel, for two goals, serves every question
        goals, wanted = np.repeat(question.goals, 2, axis=1), question.wanted & [True, False]
        question = Question(goals, question.critical, wanted)
    for batch in batches(subject, question.wanted.any(axis=1)):
        is_whole = len(batch.places) == len(question.critical)
        yield batch, batch.solve(question if is_whole else take(question, batch.places))


def expect(subject: Subject) -> None:
    """Start to compile the kernel that will answer questions about this subject."""
    held = subject.target.held
    for batch in batches(subject, np.ones(len(held), bool)):
        rows, size = len(batch.places), held.shape[1]
        question = np.zeros((rows, 2, size)), np.zeros(rows), np.zeros((rows, 2), bool)
        columns = batch.data, batch.subject.target, *question
        expect_rows(kernel, batch.settings(thorough=True), *columns, cost=subject.cost)


def _with_all_points(equations: tuple[Equations, ...], data: Data, whole: Any) -> Data:
    return tuple(
        (sample if own is None else sample._replace(middle=own.middle(each.in_middle)), fit)
        for each, (sample, fit), own in zip(equations, data, whole, strict=True)
    )


def _seek(shared: Any, data: Data, whole: Any, target: Target, *asked: Array) -> Answer:
    (equations, thorough), (goal, critical, active) = shared, asked
    data = _with_all_points(equations, data, whole)
    task, steps = problem(equations, data, target), _most_steps(data)
    found = search(task, goal, critical / 2, thorough=thorough, maxiter=steps, active=active)
    return solutions.answer(task, goal, found)


def _finish(equations: Any, data: Data, whole: Any, target: Target, *asked: Any) -> Any:
    task = problem(equations, _with_all_points(equations, data, whole), target)
    return solutions.differentiable(task, *asked)


def _unanswered(data: Data, goals: Array) -> Answer:
    tails, zeros = [tail for _, fit in data for tail in fit.tails], jnp.zeros(len(goals))
    positions = sum(tail.params.shape[-1] for tail in tails)
    point = jnp.zeros((len(goals), positions + goals.shape[1]))
    boundaries = jnp.zeros((len(goals), len(tails)), bool)
    return Answer(zeros + np.nan, point[:, positions:], point, boundaries, zeros > 0, zeros)


def _ask_traced(subject: Subject, question: Question) -> tuple[Array, Array]:
    """Each goal is a row of its own. The search carries no derivative, and `_finish` adds one."""
    count, each = question.wanted.shape
    subject = subject.some(np.repeat(np.arange(count), each))
    goals, critical = question.goals.reshape(count * each, -1), jnp.repeat(question.critical, each)
    data = tuple(pick(fitted.groups[0][1:], rows) for fitted, rows in subject.samples)
    whole = tuple(pick(fitted.middles, rows) for fitted, rows in subject.samples)
    # Like goals take like numbers of steps.
    effort = np.tile(np.arange(each), count) + 1 / (2 + _nearest_boundary(data))
    wanted, compressed = question.wanted.ravel(), (None,) * len(data)

    def arguments(thorough: Array, whole: Any) -> Any:
        columns = data, whole, subject.target, goals, critical, wanted
        return jax.lax.stop_gradient(((subject.equations, thorough), columns))

    def improved(old: Answer, needed: Array, thorough: Array, whole: Any = compressed) -> Answer:
        shared, columns = arguments(thorough, whole)
        found = seek_rows(_seek, shared, columns, wanted & needed, effort, subject.cost)
        return select(wanted & needed, found, old)

    def one_pass(old: Answer, thorough: Array) -> Answer:
        return improved(old, ~thorough | old.needs_restarts(), thorough)

    if _is_compressed(data) and not placement.is_cpu(placement.current()):
        # An accelerator has room for them all, and would wait for the host after each group.
        shared, columns = arguments(jnp.array(True), compressed)
        answer = every_row(_seek, shared, *columns)
    else:
        answer = in_order(one_pass, _unanswered(data, goals), (False, True), jnp)
    if jax.tree.leaves(whole):
        answer = improved(answer, answer.needs_all_points(), jnp.array(True), whole)
    elif _is_compressed(data):  # a simulation leaves these to the host
        answer = answer._replace(value=jnp.where(answer.needs_all_points(), np.nan, answer.value))
    columns = data, whole, subject.target, answer, goals, critical
    value, coordinates = every_row(_finish, subject.equations, *columns, wanted=wanted)
    return value.reshape(count, each), coordinates.reshape(count, each, -1)
