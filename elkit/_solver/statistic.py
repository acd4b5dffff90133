"""The statistic l(μ): the maximum of l0 under (2.2)-(2.4), against that under (2.2)-(2.3).

As for the limits, the masses or any one tail may carry the move to μ. Each gets a start, and the
least statistic wins.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model import compression
from elkit._solver import newton
from elkit._solver.fit import HORIZON
from elkit._solver.problem import Problem, Spread, bracket, empirical_mean, spread


class Constrained(NamedTuple):
    """The optimum under (2.4)."""

    statistic: Array
    multiplier: Array  # λ
    params: tuple[Array, ...]
    attained: Array  # false if the statistic is infinite, or a supremum on a tail's edge
    converged: Array
    error_bound: Array  # from compressing the middle


def _objective(point: Array, data: tuple[Problem, Array, Array]) -> Array:
    problem, value, scale = data
    return problem.half_statistic(point[0], point[1:], value, 0.0, scale)


def _edge_counts(problem: Problem) -> Array:
    """For each coordinate of a point: its tail's size if it leads to an edge, else zero."""
    counts = [jnp.zeros(1)]
    for tail, fit in zip(problem.sample.tails, problem.fit.tails, strict=True):
        counts.append(jnp.eye(len(fit.params))[0] * tail.count * jnp.isfinite(fit.edge_loss))
    return jnp.concatenate(counts)


# Two tails near their edges can trade vast means at almost no cost. The two functions below keep
# that trade solvable; with one tail there is none, and they are left out.


def _advance_in_means(point: Array, step: Array, data: tuple[Problem, Array, Array]) -> Array:
    """Step in proportion to each such tail's mean, so that an even trade is a straight line."""
    near_edge = (_edge_counts(data[0]) > 0) & (point > 2)
    return point + jnp.where(near_edge, jnp.log1p(jnp.maximum(step, -0.9)), step)


def _objective_with_wall(point: Array, data: tuple[Problem, Array, Array]) -> Array:
    """A wall at the horizon stops means that cancel from growing until the digits run out.

    It leaves alone a tail whose mean is no more than the value calls for, as that does no harm.
    """
    problem, value, _ = data
    sample, counts = problem.sample, _edge_counts(problem)
    size = jnp.abs(value) + (sample.middle.high - sample.middle.low)
    means = zip(sample.tails, problem.fit.tails, problem.tail_means(point[1:]), strict=True)
    parts = [jnp.full(len(fit.params), mean * tail.count / sample.n) for tail, fit, mean in means]
    squares = (jnp.concatenate([jnp.zeros(1), *parts]) / jnp.where(size > 0, size, 1.0)) ** 2
    wall = counts * jnp.exp(jnp.where(counts > 0, point, 0.0) - 2 * HORIZON)
    return _objective(point, data) + jnp.sum(wall * (1 - 1 / (1 + squares)))


class _Plan(NamedTuple):
    """How one solve starts."""

    distances: Array  # along each tail's path
    required: Array
    optional: Array  # worth a try, but it need not converge
    beyond: Array  # whether the value lies beyond the tail's horizon


def _carry(problem: Problem, index: int, value: Array, fitted: Spread) -> _Plan:
    """The start at which one tail alone takes the mean from that of `fitted` to `value`."""
    reach, length = problem.fit.reaches[index], problem.fit.paths[index].length
    axis = jnp.eye(len(problem.sample.tails))[index]
    way = jnp.where(value > fitted.mean, 1.0, -1.0)
    heavier, end = way == reach.direction, jnp.where(way > 0, reach.high, reach.low)
    # A lighter tail forms no optimum of its own, but it may be all that can reach the value.
    needed = ((value <= fitted.low) | (value >= fitted.high)) & (way * (end - value) > 0)

    def arrived(distance: Array) -> Array:
        means = problem.tail_means(problem.position(distance * axis))
        mean = empirical_mean(problem.sample, problem.sample.middle.values, means)
        # A bounded g may never take the mean there, so the tail stops halfway to the bound.
        return ~jnp.all(way * jnp.array([value - mean, (value + end) / 2 - means[index]]) > 0)

    # A path with no edge ends nowhere in particular, so its end is no place to start.
    short, has_edge = ~arrived(length), jnp.isfinite(problem.fit.tails[index].edge_loss)
    distance = bracket(arrived, jnp.where(heavier, length, -2 * HORIZON))[1]
    required = heavier & (has_edge | ~short) | needed
    # From the fit, an opposed tail may take over a move that this one makes better by lightening.
    opposed = jnp.isfinite(problem.cost_of_any_value())
    optional = ~heavier & ~needed & opposed & arrived(distance)
    return _Plan(distance * axis, required, optional, heavier & short & has_edge)


def _start(problem: Problem, distances: Array, value: Array) -> tuple[Array, Array, Array]:
    """A starting point with these shapes, its scale, and whether masses can reach `value`."""
    position = problem.position(distances)
    support = spread(problem.sample, problem.tail_means(position))
    feasible = (support.low < value) & (value < support.high)
    multiplier, scale = support.multiplier(value)
    point = jnp.concatenate([jnp.where(feasible, multiplier, 0.0)[None], position])
    return point, jnp.where(feasible, scale, support.deviation), feasible


def _on_edges(problem: Problem, value: Array) -> tuple[Array, tuple[Array, ...]]:
    """The least cost of reaching `value` by putting tails on their edges, and the params there."""
    sample, fit = problem.sample, problem.fit
    # One tail there reaches every μ on its side of the estimate. For this purpose a tail that is
    # fitted on its edge counts as at the horizon.
    fitted = problem.position(jnp.array([path.drawn_back for path in fit.paths]))
    estimate = empirical_mean(sample, sample.middle.values, problem.tail_means(fitted))
    alone = [
        jnp.where(reach.direction * (value - estimate) < 0, jnp.inf, tail.edge_loss)
        for tail, reach in zip(fit.tails, fit.reaches, strict=True)
    ]
    both = problem.cost_of_any_value()
    cost = jnp.min(jnp.array([both, *alone]))
    params = tuple(
        jnp.where((own == cost) | (both == cost), tail.edge_params, tail.params)
        for tail, own in zip(fit.tails, alone, strict=True)
    )
    return cost, params


def constrain(problem: Problem, value: Array, maxiter: Array) -> Constrained:
    """Maximise l0 under (2.2)-(2.4). The statistic is infinite if no distribution reaches μ."""
    given, value = value, jnp.where(jnp.isinf(value), problem.sample.middle.low, value)
    on_edge, edge_params = _on_edges(problem, given)
    frozen, frozen_value = jax.lax.stop_gradient((problem, value))
    count = len(problem.sample.tails)
    fitted = spread(frozen.sample, frozen.tail_means(frozen.position(jnp.zeros(count))))
    plans = [_Plan(jnp.zeros(count), True, False, False)]
    plans += [_carry(frozen, index, frozen_value, fitted) for index in range(count)]
    distances, required, optional, beyond = map(jnp.array, zip(*plans, strict=True))
    starts, scales, feasible = jax.vmap(_start, (None, 0, None))(frozen, distances, frozen_value)
    decided = (on_edge == 0) | jnp.isinf(given)
    active = (required | optional) & feasible & ~beyond & ~decided
    # Two tails on their edges may reach together a value that neither reaches alone.
    active |= beyond & feasible & ~decided & ~jnp.any(active) & jnp.isinf(on_edge)

    def search(
        start: Array, scale: Array, active: Array, optional: Array
    ) -> tuple[newton.Solution, Array]:
        data, middle = (frozen, frozen_value, scale), frozen.sample.middle
        solve = partial(newton.solve, multipliers=1, active=active, maxiter=maxiter)
        if count == 2:
            found = solve(_objective_with_wall, start, data, advance=_advance_in_means)
        else:
            found = solve(_objective, start, data)
        # A search that loses its digits past a horizon was heading for the cost on that edge.
        past = jnp.any((_edge_counts(frozen) > 0) & (found.point > HORIZON))
        excused = optional | past & jnp.isfinite(on_edge) & jnp.isinf(middle.degree)
        dropped = ~found.converged & excused
        found = found._replace(
            point=jnp.where(dropped, start, found.point),
            value=jnp.where(dropped, jnp.inf, found.value),
            converged=found.converged | dropped,
        )
        # A middle that is inexact at the start can mislead a search that ends where it is exact.
        multipliers = jnp.array([start[0], found.point[0]]) / scale
        bound = jnp.max(compression.error_bound(middle, multipliers, frozen_value))
        return found, jnp.where(active, bound, 0.0)

    solutions, bounds = jax.vmap(search)(starts, scales, active, optional)
    best = jnp.argmin(solutions.value)
    data = (problem, value, scales[best])
    point = newton.implicit(_objective, solutions.point[best], data)
    interior = jnp.where(solutions.value[best] < jnp.inf, _objective(point, data), jnp.inf)
    attained = interior < on_edge
    half = jnp.where(attained, jnp.maximum(interior, 0.0), on_edge)

    low, high = problem.hull()
    searched = jnp.any(active & ~optional | beyond) | decided
    explained = searched & jnp.isfinite(half) | (given <= low) | (given >= high)
    return Constrained(
        statistic=2 * half,
        multiplier=jnp.where(attained, point[0] / scales[best], 0.0),
        params=jax.tree.map(partial(jnp.where, attained), problem.shapes(point[1:]), edge_params),
        attained=attained,
        converged=jnp.all(solutions.converged) & explained & ~jnp.isnan(interior),
        error_bound=jnp.max(bounds),
    )
