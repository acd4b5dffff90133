"""The ends of {μ : l(μ) ≤ cut}, each found together with its own saddle point.

The likelihood is not concave in the shapes. A limit can be carried mostly by the masses, or mostly
by one heavy tail, and each way can be a local optimum. So each end is first sought from the normal
approximation. Then each tail that pushes its way starts there with the whole cut to itself: if it
can carry the limit further, its own optimum at that μ is below the cut, and the solve follows it.
If a tail took over the first solve, the masses get the same second chance.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model import compression
from elkit._model.likelihood import tail_log_likelihood
from elkit._solver import newton
from elkit._solver.problem import Problem, bracket, spread

_DIRECTIONS = (-1.0, 1.0)
_LIGHTEST = 12.0  # how far back along its path a tail may start

# The roles of the starts. All but the first begin at the limit that it found.
_NORMAL = 0  # the masses and the tails share the cut as in the normal approximation
_LONE = 1  # one tail has the whole cut
_BOLD = 2  # likewise, without the caution that keeps two opposed tails from cancelling
_MASSES = 3  # the normal shares again. It and the bold start need not converge


class Limits(NamedTuple):
    low: Array
    high: Array
    converged: Array
    error_bound: Array  # from compressing the middle


class _Chart(NamedTuple):
    """μ = pivot + up e^a + down e^-a, in which the solver's path is nearly straight.

    Toward an end of the hull, a is the log of the distance to it. Toward infinity, μ is a sinh.
    """

    pivot: Array
    up: Array
    down: Array

    def offset_and_scale(self, a: Array) -> tuple[Array, Array]:
        growth = jnp.exp(a)
        rising, falling = self.up * growth, self.down / growth
        return rising + falling, rising - falling


def _objective(point: Array, data: tuple[Problem, _Chart]) -> Array:
    problem, chart = data
    offset, scale = chart.offset_and_scale(point[-1])
    return problem.half_statistic(point[0], point[1:-1], chart.pivot, offset, scale)


def _distance(problem: Problem, index: int, share: Array, alone: Array, height: Array) -> Array:
    """Where on its path a tail has spent share² of the cut: lighter if the share is negative."""
    tail, fit = problem.sample.tails[index], problem.fit.tails[index]
    path = problem.fit.paths[index]

    def spent(from_fit: Array) -> Array:
        params = fit.shape(path.at(fit, path.drawn_back + from_fit))
        return ~(fit.log_likelihood - tail_log_likelihood(tail, params) < share**2 * height)

    # A tail that shares the cut stops at the normal approximation, where its loss may level off.
    normal = share * jnp.sqrt(2 * height) * path.standard_error
    heavier = jnp.where(alone & (share > 0), path.length - path.drawn_back, normal)
    length = jnp.where(share < 0, -_LIGHTEST - path.drawn_back, heavier)
    return path.drawn_back + bracket(spent, length)[0]  # that end has a finite likelihood


class _Plan(NamedTuple):
    """How one solve starts."""

    direction: Array
    distances: Array  # along each tail's path
    push: Array  # the most that the masses add, in their own standard errors
    role: Array


class _First(NamedTuple):
    """What the normal start found, for the lower limit and for the upper."""

    limit: Array
    overrun: Array  # whether the tails took half the cut more than they were given


def _tails_log_likelihood(problem: Problem, position: Array) -> Array:
    return sum(map(tail_log_likelihood, problem.sample.tails, problem.shapes(position)), 0.0)


def _plans(problem: Problem, height: Array) -> tuple[_Plan, _Chart]:
    """The plans, in the order in which they run, and the chart to infinity."""
    sample, fit = problem.sample, problem.fit
    count = len(sample.tails)
    support = spread(sample, problem.tail_means(problem.position(jnp.zeros(count))))
    shifts = jnp.array([reach.shift for reach in fit.reaches])
    sampling = support.deviation / jnp.sqrt(sample.n)
    error = sampling * jnp.sqrt(1 + jnp.sum((shifts / sampling) ** 2))

    # Two opposed tails on their edges reach every μ at one cost. A start above it would sink there.
    room = jnp.sqrt(jnp.maximum(problem.cost_of_any_value() / height - 1, 0.0))
    caution = jnp.where(room < 2, 0.6, 1.0)
    shares = jnp.outer(jnp.array(_DIRECTIONS), caution * shifts / error)
    shares = jnp.concatenate([shares, jnp.eye(count)])
    # A tail on its edge has an infinite mean, so it always gives way a little.
    yields = (jnp.array([path.drawn_back for path in fit.paths])[None] > 0) & (shares <= 0)
    shares = jnp.where(yields, jnp.minimum(shares, -jnp.clip(room / 2, 1e-3, 0.25)), shares)

    def distances(share: Array, lone: Array) -> Array:
        return jnp.array([_distance(problem, j, share[j], lone, height) for j in range(count)])

    lone = jnp.arange(len(shares)) >= len(_DIRECTIONS)
    plans = _Plan(
        direction=jnp.array([*_DIRECTIONS, *(reach.direction for reach in fit.reaches)]),
        distances=jax.vmap(distances)(shares, lone),
        push=jnp.sqrt(2 * height) * jnp.where(lone, room / 2, caution * sampling / error),
        role=jnp.where(lone, _LONE, _NORMAL),
    )

    def again(which: slice, role: int) -> _Plan:
        copies = jax.tree.map(lambda column: column[which], plans)
        return copies._replace(push=jnp.full(2, jnp.inf), role=jnp.full(2, role))

    extra = [again(slice(2), _MASSES)] if count else []
    if count == 2:  # caution can stop a lone tail short of the limit
        extra.append(again(slice(2, None), _BOLD))
    plans = jax.tree.map(lambda *parts: jnp.concatenate(parts), plans, *extra)
    centre = support.mean - jnp.sum(shifts / jnp.array([p.standard_error for p in fit.paths]))
    return plans, _Chart(centre, sampling / 2, -sampling / 2)


def _start(problem: Problem, plan: _Plan, unbounded: _Chart, found: Array) -> tuple[Array, _Chart]:
    """A plan's starting point and chart. `found` is the limit from the normal start."""
    position = problem.position(plan.distances)
    support = spread(problem.sample, problem.tail_means(position))
    upward = plan.direction > 0
    scope = jnp.abs(jnp.where(upward, support.high, support.low) - support.mean)
    # An outlier inflates the normal approximation, and from too far out a tail would take over.
    wanted = jnp.where(plan.role == _NORMAL, 0.3 * scope, plan.direction * (found - support.mean))
    most = jnp.minimum(plan.push * support.deviation / jnp.sqrt(problem.sample.n), 0.99 * scope)
    value = support.mean + plan.direction * jnp.clip(wanted, 0.0, most)

    end = jnp.where(upward, *problem.hull()[::-1])
    bounded = jnp.isfinite(end)
    chart = jax.tree.map(partial(jnp.where, bounded), _Chart(end, value - end, 0.0), unbounded)
    a = jnp.where(bounded, 0.0, jnp.arcsinh((value - unbounded.pivot) / (2 * unbounded.up)))
    multiplier, scale = support.multiplier(value)
    multiplier *= chart.offset_and_scale(a)[1] / scale
    return jnp.concatenate([multiplier[None], position, a[None]]), chart


def limits(problem: Problem, cut: Array, maxiter: Array) -> Limits:
    """Both limits at which the statistic reaches `cut`; infinite where it never does."""
    frozen, height = jax.lax.stop_gradient((problem, cut / 2))
    plans, unbounded = _plans(frozen, height)
    ceiling = (height + frozen.cost_of_any_value()) / 2
    bounded = frozen.cost_of_infinity(plans.direction) > height
    wanted = bounded & ~((plans.role == _BOLD) & (frozen.cost_of_any_value() > 10 * height))

    def search(first: _First, task: tuple[_Plan, Array]) -> tuple[_First, tuple[Array, ...]]:
        plan, active = task
        found, overrun = (jnp.where(plan.direction > 0, *pair[::-1]) for pair in first)
        active &= (plan.role != _MASSES) | overrun
        start, chart = _start(frozen, plan, unbounded, found)
        goal = newton.Goal(height, plan.direction * jnp.sign(chart.up), ceiling)
        solve = partial(newton.solve, multipliers=1, goal=goal, active=active, maxiter=maxiter)
        solution = solve(_objective, start, (frozen, chart))
        optional = plan.role >= _BOLD
        kept = active & (solution.converged | ~optional)
        solution = solution._replace(converged=solution.converged | optional)

        # A middle that is inexact at the start can mislead a search that ends where it is exact.
        points = jnp.array([start, solution.point])
        offsets, scales = chart.offset_and_scale(points[:, -1])
        values = chart.pivot + offsets
        bound = jnp.max(
            compression.error_bound(frozen.sample.middle, points[:, 0] / scales, values)
        )
        before, after = jax.vmap(partial(_tails_log_likelihood, frozen))(points[:, 1:-1])
        here = (jnp.array(_DIRECTIONS) == plan.direction) & (plan.role == _NORMAL)
        first = jax.tree.map(
            partial(jnp.where, here), _First(values[1], before - after > height / 2), first
        )
        value = jnp.where(optional & ~kept, -plan.direction * jnp.inf, values[1])
        return first, (solution, chart, value, jnp.where(kept, bound, 0.0))

    unknown = _First(jnp.zeros(2), jnp.zeros(2, bool))
    _, (solutions, charts, values, bounds) = jax.lax.scan(search, unknown, (plans, wanted))

    def farthest(direction: Array) -> Array:
        best = jnp.argmax(jnp.where(plans.direction == direction, direction * values, -jnp.inf))
        point, chart, finite = jax.tree.map(lambda a: a[best], (solutions.point, charts, bounded))
        point = newton.implicit(_objective, point, (problem, chart), cut / 2)
        value = chart.pivot + chart.offset_and_scale(point[-1])[0]
        return jnp.where(finite, value, direction * jnp.inf)

    low, high = jax.vmap(farthest)(jnp.array(_DIRECTIONS))
    return Limits(low, high, jnp.all(solutions.converged), jnp.max(bounds))
