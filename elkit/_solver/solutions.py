"""What a search has found, as an estimate, a limit or a distribution, and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._model import compression, likelihood
from elkit._model.shapes import (
    AllParams,
    Flag,
    Mask,
    Matrix,
    PerEquation,
    Point,
    Scalar,
    Signs,
    TailMask,
    Theta,
    Vector,
)
from elkit._model.targets import Components
from elkit._runtime.arrays import namespace
from elkit._solver import implicit, multiplier
from elkit._solver.problem import Problem
from elkit._solver.search import Found, search


class Answer(NamedTuple):
    """A search's findings, for the host. A failed one has NaN in `value` and `coordinates`."""

    value: Scalar  # the statistic
    coordinates: Theta  # of the target. Those that a limit takes to infinity are infinite
    point: Point
    boundaries: TailMask
    doubtful: Flag
    error_bound: Scalar

    def needs_restarts(self) -> Flag:
        return self.doubtful & (self.error_bound <= compression.TOLERANCE)

    def needs_all_points(self) -> Flag:
        has_failed = namespace(self.value).isnan(self.value)
        return has_failed | ~(self.error_bound <= compression.TOLERANCE)


def answer(problem: Problem, goal: Theta, found: Found) -> Answer:
    coordinates = found.point[problem.positions :]
    if isinstance(problem.target, Components):  # equations of first order can pass a true bound
        coordinates = jnp.clip(coordinates, *problem.parts[0].fit.span)
    centre = problem.starting_point()[problem.positions :]
    # On a boundary, only the quantities that diverge there are infinite.
    signs = problem.signs(problem.spread())
    diverges = jnp.any(found.boundaries[:, None] & (signs != 0), axis=0) | ~jnp.any(
        found.boundaries
    )
    endless = found.endless & diverges & problem.target.held & (goal != centre)
    coordinates = jnp.where(endless, jnp.where(goal > centre, jnp.inf, -jnp.inf), coordinates)
    value, coordinates = (
        jnp.where(found.converged, a, jnp.nan) for a in (2 * found.value, coordinates)
    )
    return Answer(
        value, coordinates, found.point, found.boundaries, found.doubtful, found.error_bound
    )


def ask(
    problem: Problem,
    goals: Matrix,
    critical: Scalar,
    wanted: Mask,
    thorough: Flag,
    maxiter: Scalar,
) -> Answer:
    """The answers, stacked, for the rows of `goals`, of which only the `wanted` are sought.

    A finite critical value asks for limits, and an infinite one for statistics. One kernel serves
    both.
    """

    def one(task: tuple[Theta, Flag]) -> Answer:
        goal, active = task
        found = search(
            problem, goal, critical / 2, thorough=thorough, maxiter=maxiter, active=active
        )
        return answer(problem, goal, found)

    return jax.lax.map(one, (goals, wanted))


def with_divergence(estimate: Theta, signs: Signs, on_boundary: TailMask) -> Theta:
    """Infinite where a tail on its boundary makes it so, and NaN where two such tails oppose."""
    xp = namespace(signs)
    up, down = ((on_boundary[..., None] & (signs == way)).any(axis=-2) for way in (1, -1))
    return xp.where(up & down, np.nan, xp.where(up, np.inf, xp.where(down, -np.inf, estimate)))


class Maximiser(NamedTuple):
    """The distribution of one part at an optimum."""

    params: AllParams
    masses: tuple[Scalar, ...]  # of the tails
    multiplier: PerEquation  # λ
    theta: Theta


def maximisers(problem: Problem, point: Point, boundaries: TailMask) -> list[Maximiser]:
    """Each part's distribution at a point, or with any of these tails on their boundaries."""
    empirical, flags, found = jnp.any(boundaries), iter(boundaries), []
    at = zip(problem.parts, problem.unpack(point), problem.deviations(point), strict=True)
    for part, (params, theta), (_, deviation) in at:
        fits, sample = part.fit.tails, part.sample
        best = multiplier.maximise(sample, deviation, part.fit.slack).value
        log_mass = likelihood.tilt(deviation, params, best).log_mass.tails
        params = tuple(
            jnp.where(next(flags), fit.boundary_params, jnp.where(empirical, fit.params, shape))
            for fit, shape in zip(fits, params, strict=True)
        )
        masses = tuple(
            jnp.sum(tail.row_counts * jnp.exp(jnp.where(empirical, 0.0, log))) / sample.n
            for tail, log in zip(sample.tails, log_mass, strict=True)
        )
        found.append(Maximiser(params, masses, jnp.where(empirical, 0.0, best), theta))
    return found


def differentiable(
    problem: Problem, found: Answer, goal: Theta, critical: Scalar
) -> tuple[Scalar, Theta]:
    """An answer's statistic and its coordinates, with their derivatives.

    Those are in the problem's data, and in the `goal` of a statistic or the `critical` of a limit.
    """
    found = jax.lax.stop_gradient(found)
    values = found.value, found.coordinates
    return implicit.with_slope_of(_at_optimum, values, (problem, found, goal, critical / 2))


def _at_optimum(data: tuple[Problem, Answer, Theta, Scalar]) -> tuple[Scalar, Theta]:
    """The statistic and the coordinates, as functions of all that the optimum depends on."""
    problem, found, goal, rise = data
    sizes = np.cumsum(problem.equation_counts())

    def objective(flat: Vector, problem: Problem) -> Scalar:
        *multipliers, point = jnp.split(flat, sizes)
        return problem.half_statistic(problem.deviations(point), multipliers) - problem.base

    def conditions(scaled: Vector, data: tuple[Any, ...]) -> Vector:
        problem, goal, rise, flat, scale, stays = data
        at = scaled * scale
        value, gradient = jax.value_and_grad(objective)(at, problem)
        before = len(flat) - len(goal)
        held = jnp.append(jnp.zeros(before, bool), problem.target.held)
        is_limit = jnp.isfinite(rise)
        target = jnp.where(
            is_limit,
            value - jnp.where(is_limit, rise, 0.0),
            (at - jnp.append(flat[:before], goal)) / scale,
        )
        return jnp.where(stays, (at - flat) / scale, jnp.where(held, target, gradient * scale))

    frozen = jax.lax.stop_gradient(problem)
    region = frozen.region(frozen.spread())
    sound = jnp.isfinite(found.value + jnp.sum(found.coordinates)) & ~jnp.any(found.boundaries)
    point = jnp.where(sound, found.point, frozen.starting_point())
    best = [
        multiplier.maximise(p.sample, g, p.fit.slack)
        for p, (_, g) in zip(frozen.parts, frozen.deviations(point), strict=True)
    ]
    flat = jnp.concatenate([*(each.value for each in best), point])
    # Powers of two scale without rounding.
    scale = jnp.concatenate([*(each.unit for each in best), region.scale(point)])
    scale = jnp.ldexp(1.0, jnp.frexp(scale)[1])
    stays = (
        jnp.append(jnp.zeros(sizes[-1], bool), (point <= region.lower) | (point >= region.upper))
        | ~sound
    )
    goal = jnp.where(jnp.isfinite(goal), goal, 0.0)
    flat = scale * implicit.attach(
        conditions, flat / scale, (problem, goal, rise, flat, scale, stays)
    )

    on_boundaries = jnp.sum(
        jnp.where(found.boundaries, problem.joined(lambda fit: fit.boundary_costs), 0.0)
    )
    value = jnp.where(sound, objective(flat, problem), on_boundaries)
    return 2 * value, jnp.where(sound, flat[-len(goal) :], found.coordinates)
