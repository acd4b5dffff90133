"""The global optimum of a statistic or a limit.

The likelihood is not concave in the shapes. The move away from the estimate can be carried mostly
by the masses, or mostly by one tail, and each way can be a local optimum. So after one walk from
the estimate, unless a cheap test rules a second optimum out, the search tries every *corner*: the
masses alone, and each tail alone as far as the cut allows it, heavier and lighter. Each takes
three walks:

1. to the corner, with θ following;
2. with the shapes held there, to the best value found so far;
3. with everything free, down to the nearest optimum, and from there to the goal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array
from elkit._model.targets import Components
from elkit._solver import newton, uniqueness
from elkit._solver.problem import Problem, Spread

FAR = 1e60  # standard errors. A walk that gets so far is taken to have reached infinity
_TO_CORNER, _TO_BEST, _TO_GOAL = range(3)
_ROUGH = 1e-2  # the tolerance of a walk that only leads to a start
_GREATEST_BUDGET = 1e4


class Found(NamedTuple):
    point: Array
    value: Array  # half the statistic there; infinite if no distribution reaches the destination
    multipliers: list[Array]
    edges: Array  # which tails are on their edges, if the answer is a supremum there
    endless: Array  # whether a limit is infinite
    converged: Array
    doubtful: Array  # whether the corners are needed but were not tried
    error_bound: Array  # from compressing the middle


class _Progress(NamedTuple):
    leg: Array
    point: Array  # where the last walk ended
    alive: Array  # whether the present corner is worth going on with
    best: newton.Solution
    score: Array  # of the best: its value for a statistic, minus its progress for a limit
    threat: Array  # the best score seen on a walk that did not converge
    answered: Array
    doubtful: Array
    error_bound: Array


class _Task(NamedTuple):
    """One question, with what follows from it before any walk."""

    problem: Problem
    spread: Spread
    region: newton.Region
    home: Array
    destination: Array
    rise: Array  # half the cut of a limit; infinite for a statistic
    costs: Array  # of each tail's edge, if that takes the target toward the destination; else ∞
    scalar: Array

    @property
    def is_limit(self) -> Array:
        return jnp.isfinite(self.rise)

    def progress(self, point: Array) -> Array:
        """How far the target has come from home toward the destination, in its own units."""
        heading = jnp.where(self.problem.held, self.destination - self.home, 0.0)
        heading /= jnp.maximum(jnp.max(jnp.abs(heading)), 1e-300)
        return jnp.sum(jnp.where(self.problem.held, heading * point, 0.0))

    def pressed(self, found: newton.Solution) -> Array:
        """Which tails a solution holds at their horizons, against a pull toward their edges."""
        problem = self.problem
        firsts = np.array(problem.firsts, int)
        horizons = jnp.array([tail.coordinates.horizon for tail in problem.tails])
        edged = jnp.isfinite(problem.joined(lambda fit: fit.edge_costs))
        return edged & (found.point[firsts] >= horizons) & (found.pull[firsts] < -1e-6)


def _corners(problem: Problem, size: int) -> tuple[Array, Array, Array]:
    """For each start: the coordinates held on the way to it, the one that walks, and which way.

    The first is the estimate itself, and the second the corner of the masses.
    """
    index = np.arange(size)
    shapes = index < problem.positions
    rows = [(shapes, index < 0, 0.0)] * 2
    for first, tail in zip(problem.firsts, problem.tails, strict=True):
        others = (first < index) & (index < first + len(tail.params))
        rows += [(shapes & ~others, index == first, way) for way in (1.0, -1.0)]
    held, walker, way = (jnp.array(np.array(column)) for column in zip(*rows, strict=True))
    return held, walker, way


def _cancelling(costs: Array, above: Array) -> Array:
    """The least cost, above a given one, of two tails on their edges at once."""
    pairs = costs[:, None] + costs[None]
    return jnp.min(pairs, where=~np.eye(len(costs), dtype=bool) & (pairs > above), initial=jnp.inf)


def _plan(task: _Task, state: _Progress) -> tuple[Array, newton.Walk, Array]:
    """The start of the next walk, the walk, and whether to take it."""
    problem, region, held = task.problem, task.region, task.problem.held
    corner, phase = state.leg // 3, state.leg % 3
    shapes, walker, way = (column[corner] for column in _corners(problem, len(held)))
    start = jnp.where((phase == _TO_CORNER) | (corner == 0), task.home, state.point)

    cap = jnp.min(task.costs, initial=jnp.inf)
    budget = jnp.where(task.is_limit, task.rise, jnp.minimum(cap, state.score - problem.base))
    spend = jnp.minimum(budget, _GREATEST_BUDGET)
    # Above the cost of two edges, a walk could sink to where their infinite means cancel.
    trap = _cancelling(problem.joined(lambda fit: fit.edge_costs), task.rise)
    safe = jnp.minimum(3 * spend + 0.1, (spend + trap) / 2)

    bound = jnp.where(way > 0, region.upper, jnp.maximum(region.lower, region.centre - 40))
    bound = jnp.where(region.width > 0, jnp.minimum(bound, region.centre + 40), bound + 1e-100)
    known = task.is_limit & jnp.isfinite(state.score)
    best = jnp.where(known, state.best.point, task.destination)
    goal = jnp.where(task.is_limit, task.rise, budget + 1)
    walks = [
        newton.Walk(
            shapes,
            jnp.where(walker, bound, start),
            0.98 * spend,
            safe + 1,
            _ROUGH * jnp.minimum(spend, 1.0),
        ),
        newton.Walk(
            held | (jnp.arange(len(held)) < problem.positions),
            jnp.where(held, best, start),
            safe,
            2 * safe + 1,
            _ROUGH,
        ),
        newton.Walk(
            held,
            task.destination,
            goal,
            jnp.where(task.is_limit, jnp.minimum(safe + 1, (spend + trap) / 2), 2 * goal + 1),
            jnp.where(task.is_limit, newton.LOOSE, newton.TIGHT),
            jnp.where(corner == 0, 1.0, 0.3),
        ),
    ]
    walk = jax.tree.map(
        lambda *each: jnp.select([phase == j for j in range(3)], each, each[-1]), *walks
    )
    walk = walk._replace(height=walk.height + problem.base, ceiling=walk.ceiling + problem.base)
    overshot = task.scalar & (task.progress(start) >= task.progress(best))
    take = jnp.select(
        [phase == _TO_CORNER, phase == _TO_BEST], [corner > 1, state.alive & ~overshot], state.alive
    )
    return start, walk, take


def _record(task: _Task, state: _Progress, found: newton.Solution, taken: Array) -> _Progress:
    """What one more walk adds."""
    problem, phase = task.problem, state.leg % 3
    point = jnp.where(taken, found.point, jnp.where(phase == _TO_CORNER, task.home, state.point))
    helps = ~task.scalar | (task.progress(point) > task.progress(task.home))
    alive = jnp.where(
        phase == _TO_CORNER, ~taken | (helps & jnp.isfinite(found.value)), state.alive
    )

    final = taken & (phase == _TO_GOAL)
    # A tail that is held at its horizon would go on to its edge, if that is open to it.
    pressed = task.pressed(found)
    edge_cost = jnp.min(jnp.where(pressed, task.costs, jnp.inf), initial=jnp.inf)
    converged = found.converged & (task.is_limit | ~jnp.any(pressed) | jnp.isfinite(edge_cost))
    blocked = found.blocked & ~found.converged & ~task.is_limit
    blocked &= not (len(problem.parts) == 1 and problem.parts[0].equations.fills_span)
    value = jnp.where(found.arrived, found.value, jnp.inf)
    value = jnp.where(jnp.isfinite(edge_cost), problem.base + edge_cost, value)
    within = found.converged | (found.value <= problem.base + task.rise)
    score = jnp.where(task.is_limit, jnp.where(within, -task.progress(found.point), jnp.inf), value)
    better = final & converged & (score < state.score)
    bound = problem.error_bound(found.visited, found.extra)
    return state._replace(
        leg=state.leg + 1,
        point=point,
        alive=alive,
        best=jax.tree.map(lambda new, old: jnp.where(better, new, old), found, state.best),
        score=jnp.where(better, score, state.score),
        threat=jnp.where(final & ~converged, jnp.fmin(score, state.threat), state.threat),
        answered=state.answered | (final & (converged | blocked)),
        error_bound=jnp.where(taken, jnp.maximum(bound, state.error_bound), state.error_bound),
    )


def search(
    problem: Problem,
    goal: Array,
    rise: Array,
    *,
    thorough: Array,
    maxiter: Array,
    active: Array = True,
) -> Found:
    """Walk the target toward `goal`, in its coordinates, until the objective has risen by `rise`.

    A limit has an infinite goal, and a statistic an infinite rise. Unless `thorough`, the corners
    are left out, and the answer says whether that matters. No gradient flows through it.
    """
    problem, goal, rise = jax.lax.stop_gradient((problem, goal, rise))
    spread, home, count = problem.spread(), problem.home(), problem.positions
    region, held = problem.region(spread), problem.target.held
    reach = jnp.minimum(FAR * spread.error, 1e300)
    destination = jnp.append(
        home[:count], jnp.clip(goal, spread.centre - reach, spread.centre + reach)
    )
    scalar, is_limit = jnp.sum(held) == 1, jnp.isfinite(rise)

    # What the edges alone can do: one reaches all that lies its way, and two opposed reach anything.
    edge_costs, on_edge = (
        problem.joined(lambda f: f.edge_costs),
        problem.joined(lambda f: f.on_edge),
    )
    signs = jnp.where(held[None], problem.signs(spread.error), 0.0)
    estimate = problem.target.coordinates(problem.joined(lambda fit: fit.estimate))
    ahead = jnp.sum(signs * jnp.sign(destination - home)[None, count:], axis=1) > 0
    beyond = jnp.sum(signs * jnp.sign(goal - estimate)[None], axis=1) > 0
    costs = jnp.where(scalar & ahead, edge_costs, jnp.inf)
    infinite = jnp.any(held & jnp.isinf(goal))
    alone = jnp.where(beyond & (~on_edge | infinite), costs, jnp.inf)
    side = jnp.where(scalar, jnp.sum(signs, axis=1), 0.0)
    opposed = jnp.stack([jnp.where(side == way, edge_costs, jnp.inf) for way in (-1, 1)])
    both = jnp.sum(jnp.min(opposed, axis=1, initial=jnp.inf))
    cap = jnp.minimum(jnp.min(alone, initial=jnp.inf), both)

    task = _Task(problem, spread, region, home, destination, rise, costs, scalar)
    outside = _outside_span(problem, goal) & ~is_limit
    settled = jnp.where(
        is_limit, cap <= rise, (cap == 0) | outside | (infinite & jnp.isfinite(cap))
    )
    zeros = [jnp.zeros(size) for size in problem.equation_counts()]
    last = 3 * (2 + 2 * len(problem.tails)) if problem.tails else 3

    def advance(state: _Progress) -> _Progress:
        start, walk, take = _plan(task, state)
        found = newton.solve(
            problem.objective,
            region,
            start,
            walk,
            bounded=count,
            active=take,
            maxiter=maxiter,
            extra=zeros,
        )
        first, state = state.leg == _TO_GOAL, _record(task, state, found, take)
        spent = jnp.minimum(found.value - problem.base, jnp.min(costs, initial=jnp.inf))
        unique = (
            found.converged & scalar & uniqueness.is_assured(problem, spread, found.point, spent)
        )
        return state._replace(doubtful=jnp.where(first, ~unique & (last > 3), state.doubtful))

    def unfinished(state: _Progress) -> Array:
        more = (state.leg == _TO_GOAL) | (thorough & state.doubtful & (state.leg < last))
        return active & ~settled & more

    no, far = jnp.array(False), jnp.array(jnp.inf)
    nothing = newton.Solution(home, far, no, no, no, jnp.zeros_like(home), home, zeros)
    state = _Progress(jnp.array(_TO_GOAL), home, ~no, nothing, far, far, no, no, jnp.zeros(()))
    state = jax.lax.while_loop(unfinished, advance, state)

    best, pressed = state.best, task.pressed(state.best)
    value = jnp.maximum(state.score - problem.base, 0.0)
    least = jnp.where(is_limit, state.score, jnp.minimum(state.score, problem.base + cap))
    margin = 1e-7 * jnp.where(is_limit, jnp.abs(state.score) + jnp.sum(held * spread.error), 1.0)
    # An optimum below the unconstrained one would show that to be no global optimum.
    sound = ~(state.threat < least - margin) & (is_limit | (state.score > problem.base - 1e-4))
    # Stopping at a height explains nothing, unless some cheaper answer is known.
    sound &= is_limit | jnp.isfinite(least) | jnp.isinf(jnp.min(costs, initial=jnp.inf))
    capped = (cap <= value) & jnp.isfinite(cap) & ~is_limit
    edges = jnp.where(
        both == cap,
        jnp.any(opposed == jnp.min(opposed, axis=1, initial=jnp.inf)[:, None], axis=0),
        alone == cap,
    )
    pressed &= jnp.isfinite(costs) | ~scalar
    return Found(
        point=best.point,
        value=jnp.where(is_limit, rise, jnp.minimum(value, cap)),
        multipliers=best.extra,
        edges=jnp.where(capped, edges, pressed),
        endless=is_limit & (settled | best.arrived | jnp.any(pressed)),
        converged=settled | (state.answered & sound),
        doubtful=state.doubtful & ~thorough,
        error_bound=state.error_bound,
    )


def _outside_span(problem: Problem, goal: Array) -> Any:
    """Whether the goal is known to be out of reach. That is known only of θ's own components."""
    if not isinstance(problem.target, Components):
        return False
    lower, upper = problem.parts[0].fit.span
    return jnp.any(
        problem.target.held
        & ((goal <= lower) & jnp.isfinite(lower) | (goal >= upper) & jnp.isfinite(upper))
    )
