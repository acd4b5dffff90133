"""The global optimum of a statistic or a limit.

One continuation follows a path from the estimate to the goal. Unless a cheap test then rules a
second optimum out, the search tries each of the `restarts`, along three paths:

1. to the restart, with θ following;
2. with the restart's own shape held, to the best value found so far;
3. with everything free, down to the nearest optimum, and from there to the goal.

A restart that lies beyond the best value needs no second path, unless it `returns`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit import _solver
from elkit._model.shapes import Flag, Mask, PerEquation, PerTail, Point, Scalar, TailMask, Theta
from elkit._solver import boundaries, continuation, restarts, valleys
from elkit._solver.problem import Problem, Spread
from elkit._solver.tail_fit import START_LOSS

FAR = 1e60  # standard errors. A path that gets so far is taken to have reached infinity
_TO_RESTART, _TO_BEST, _TO_GOAL = range(3)
_ROUGH = 1e-2  # the tolerance of a path that only leads to a start
_GREATEST_BUDGET = 1e4
_DEEPEST = 16.0  # for each row. Most masses are then e^-16 of what they were, and steps are tiny
_AT_WALL = 1e-2  # of the way from the start
_NEARLY_OPEN = 1.5  # times the rise. A tempered tail whose boundary costs less is vast at a limit
_PAST_REVERSAL = 30.0  # how far a path may climb above a reversal, if no other answer limits it
_VAST = 1e3  # standard errors
_MILD_PULL = 0.05  # at a horizon. The gain beyond it is then under one
_DWARFING = 1e4  # a first coordinate: a tempered tail's moment, in those of its threshold


class Found(NamedTuple):
    point: Point
    value: Scalar  # half the statistic there; infinite if no distribution reaches the destination
    multipliers: list[PerEquation]
    boundaries: TailMask  # which tails are on their boundaries, if the answer is a supremum there
    endless: Flag  # whether a limit is infinite
    converged: Flag
    doubtful: Flag  # whether the restarts are needed but were not tried
    error_bound: Scalar  # from compressing the middle


class _Progress(NamedTuple):
    restart: Scalar
    phase: Scalar
    point: Point  # where the last path ended
    best: continuation.Solution
    score: Scalar  # of the best: its value for a statistic, minus its progress for a limit
    threat: Scalar  # the best score seen on a path that did not converge
    answered: Flag
    wanted: Mask  # which restarts may help, in the light of the first path
    reversal: continuation.Solution  # the end of the path to this restart
    error_bound: Scalar


class _Task(NamedTuple):
    """One question, with what follows from it before any path."""

    problem: Problem
    spread: Spread
    region: continuation.Region
    starting_point: Point
    light: Point
    destination: Point
    rise: Scalar  # half the critical value of a limit; infinite for a statistic
    costs: PerTail  # these two are as in `Boundaries`
    cap: Scalar
    scalar: Flag
    restarts: restarts.Restart

    @property
    def is_limit(self) -> Flag:
        return jnp.isfinite(self.rise)

    def progress(self, point: Point) -> Scalar:
        """How far the target has come from its start toward the destination, in its own units."""
        heading = jnp.where(self.problem.held, self.destination - self.starting_point, 0.0)
        heading /= jnp.maximum(jnp.max(jnp.abs(heading)), 1e-300)
        return jnp.sum(jnp.where(self.problem.held, heading * point, 0.0))

    def pressed(self, found: continuation.Solution, least: float = 0.0) -> TailMask:
        """Which tails a solution holds at their horizons, against a pull to go further."""
        problem = self.problem
        firsts = np.array(problem.firsts, int)
        has_boundary = jnp.isfinite(problem.joined(lambda fit: fit.boundary_costs))
        return (
            has_boundary & (found.point[firsts] >= problem.horizons) & (found.pull[firsts] < -least)
        )

    def fading(self, found: continuation.Solution) -> tuple[TailMask, Scalar]:
        """Which tempered tails press mildly on their horizons, and what they would gain beyond.

        What such a tail loses against its boundary falls only as one over the logarithm of its
        mean.
        """
        pulls = -found.pull[np.array(self.problem.firsts, int)]
        fading = self.is_tempered & self.pressed(found, continuation.SLIGHT) & (pulls < _MILD_PULL)
        return fading, jnp.sum(jnp.where(fading, pulls * jnp.log(self.problem.horizons), 0.0))

    @property
    def is_tempered(self) -> TailMask:
        return np.array([tail.coordinates.is_tempered for tail in self.problem.tails], bool)

    def has_stalled(self, found: continuation.Solution) -> Flag:
        """Whether a vast tail stopped a path on its way to a boundary or a reversal.

        The digits run out there. A limit lies beyond, and is given as infinite. A statistic that is
        still above the cap would sink to it.
        """
        problem = self.problem
        firsts = found.point[np.array(problem.firsts, int)]
        fitted = jnp.array([tail.coordinates.position(tail.params)[0] for tail in problem.tails])
        room = problem.base + self.rise - found.value
        to_boundary = jnp.isfinite(self.costs) & ((room > 0) | (firsts < fitted))
        to_reversal = problem.can_reverse & (room > -_ROUGH) & (firsts >= problem.horizons)
        to_cap = found.arrived & (found.value >= problem.base + self.cap) & jnp.isfinite(self.cap)
        is_bound_there = jnp.where(self.is_limit, to_boundary | to_reversal, to_cap)
        return ~found.converged & jnp.any(self.is_tempered & (firsts > _DWARFING) & is_bound_there)

    def has_reversed(self, found: continuation.Solution) -> Flag:
        """Whether a tail that can reverse carries the target, and only its horizon stops it."""
        pressed = jnp.any(self.pressed(found, continuation.SLIGHT) & self.problem.can_reverse)
        return pressed & self.is_vast(self.progress(found.point))

    def is_vast(self, progress: Scalar) -> Flag:
        error = jnp.sum(self.problem.target.held * self.spread.error)
        return self.scalar & (progress - self.progress(self.starting_point) > _VAST * error)


def _cancelling(costs: PerTail, above: Scalar) -> Scalar:
    """The least cost, above a given one, of two tails on their boundaries at once."""
    pairs = costs[:, None] + costs[None]
    return jnp.min(pairs, where=~np.eye(len(costs), dtype=bool) & (pairs > above), initial=jnp.inf)


def _best_known(task: _Task, state: _Progress) -> Point:
    return jnp.where(task.is_limit & jnp.isfinite(state.score), state.best.point, task.destination)


def _overshoots(task: _Task, state: _Progress, point: Point) -> Flag:
    return task.scalar & (task.progress(point) >= task.progress(_best_known(task, state)))


def _deepest(problem: Problem) -> Scalar:
    """The height above which a value counts as out of reach."""
    may_end = any(part.equations.may_end_anywhere for part in problem.parts)
    return _DEEPEST * sum(part.sample.n for part in problem.parts) if may_end else jnp.inf


def _plan(task: _Task, state: _Progress) -> tuple[Point, continuation.Path]:
    """The start of the next path, and the path."""
    problem, region, held = task.problem, task.region, task.problem.held
    restart = jax.tree.map(lambda column: column[state.restart], task.restarts)
    start = state.point

    cap = jnp.min(task.costs, initial=jnp.inf)
    from_reversal = restart.is_reversal & (state.phase != _TO_RESTART) & ~task.is_limit
    known = jnp.where(
        from_reversal & jnp.isinf(state.score), state.reversal.value + _PAST_REVERSAL, state.score
    )
    budget = jnp.where(task.is_limit, task.rise, jnp.minimum(cap, known - problem.base))
    spend = jnp.minimum(budget, _GREATEST_BUDGET)
    # Above the cost of two boundaries, a free path could sink to where their infinite means cancel.
    trap = _cancelling(problem.joined(lambda fit: fit.boundary_costs), task.rise)
    roomy = 3 * spend + 1

    end = jnp.where(restart.way > 0, region.upper, jnp.maximum(region.lower, 1e-100))
    far = region.centre + restart.way * 40 * region.width
    end = jnp.where(region.width > 0, jnp.clip(far, *region[:2]), end)
    goal = jnp.where(task.is_limit, task.rise, jnp.minimum(budget + 1, _deepest(problem)))
    # The tails that are held at their starts have spent a little already.
    to_restart = continuation.Path(
        held=restart.held_on_way,
        destination=jnp.where(restart.mover, end, start),
        height=restart.share * spend + 2 * START_LOSS * len(problem.tails),
        highest=roomy,
        tolerance=_ROUGH * jnp.minimum(spend, 1.0),
    )
    to_reversal = to_restart._replace(
        held=held | restart.held_on_way,
        height=roomy,
        highest=2 * roomy,
        tolerance=continuation.TIGHT,
    )
    to_restart = jax.tree.map(partial(jnp.where, restart.is_reversal), to_reversal, to_restart)
    back, others = _overshoots(task, state, start), restart.held_on_way & ~restart.mover
    to_best = continuation.Path(
        held=held | jnp.where(back & restart.returns, others, restart.held_there),
        destination=jnp.where(held, _best_known(task, state), start),
        height=jnp.where(from_reversal, goal, roomy),
        highest=2 * roomy,
        tolerance=_ROUGH,
    )
    # From a restart, a long step could leave its basin.
    to_goal = continuation.Path(
        held=held,
        destination=task.destination,
        height=goal,
        highest=jnp.where(task.is_limit, jnp.minimum(roomy, (spend + trap) / 2), 2 * goal + 1),
        tolerance=jnp.where(task.is_limit, continuation.LOOSE, continuation.TIGHT),
        radius=jnp.where(state.restart == 0, 1.0, 0.3),
        longest=jnp.where(state.restart == 0, continuation.LONGEST, 3.0),
    )
    path = jax.tree.map(partial(_by_phase, state.phase), to_restart, to_best, to_goal)
    return start, path._replace(
        height=path.height + problem.base, highest=path.highest + problem.base
    )


def _by_phase(phase: Scalar, to_restart: Any, to_best: Any, to_goal: Any) -> Any:
    return jnp.where(
        phase == _TO_RESTART, to_restart, jnp.where(phase == _TO_BEST, to_best, to_goal)
    )


def _record(task: _Task, state: _Progress, found: continuation.Solution) -> _Progress:
    """What one more path adds."""
    problem, stalled = task.problem, task.has_stalled(found)
    final = (state.phase == _TO_GOAL) | (stalled & task.is_limit)
    # A tail that is held at its horizon would go on to its boundary, if that is open to it.
    pressed = task.pressed(found)
    boundary_cost = jnp.min(jnp.where(pressed, task.costs, jnp.inf), initial=jnp.inf)
    is_reversal = task.restarts.is_reversal[state.restart]
    # From a reversal, all that lies beyond the horizon's reach costs no more than it does.
    is_reversed = is_reversal & task.has_reversed(found) & ~task.is_limit
    fading, gain = task.fading(found)
    converged = found.converged & (
        task.is_limit
        | is_reversed
        | ~jnp.any(task.pressed(found, continuation.SLIGHT) & ~fading)
        | jnp.isfinite(jnp.minimum(boundary_cost, task.cap))
    )
    converged |= stalled
    is_deep = ~converged & (_deepest(problem) / 8 < found.value) & (found.value < jnp.inf)
    blocked = found.blocked & ~found.converged
    blocked &= not (len(problem.parts) == 1 and problem.parts[0].equations.fills_span)
    blocked = (blocked | is_deep) & ~task.is_limit
    value = jnp.where(jnp.any(fading), jnp.maximum(found.value - gain, problem.base), found.value)
    value = jnp.where(found.arrived & ~is_deep, value, jnp.inf)
    value = jnp.where(jnp.isfinite(boundary_cost), problem.base + boundary_cost, value)
    value = jnp.where(is_reversed, state.reversal.value, value)
    # A path that fails still shows that a limit lies beyond the last point that it had within it.
    score = jnp.where(
        task.is_limit, -task.progress(jnp.where(converged, found.point, found.below)), value
    )
    better = final & converged & (score < state.score)
    bound = problem.error_bound(found.visited, found.extra)
    if any(part.sample.middle.blocks is not None for part in problem.parts):
        # The compression may have led the path astray, to end where it is exact again.
        bound = jnp.where(found.converged, bound, jnp.inf)
    attained = jax.tree.map(partial(jnp.where, is_reversed), state.reversal, found)
    return state._replace(
        best=jax.tree.map(partial(jnp.where, better), attained, state.best),
        reversal=jax.tree.map(
            partial(jnp.where, state.phase == _TO_RESTART), found, state.reversal
        ),
        score=jnp.where(better, score, state.score),
        threat=jnp.where(final & ~converged, jnp.fmin(score, state.threat), state.threat),
        answered=state.answered | better | (final & ~is_reversal & (converged | blocked)),
        # A path that only leads to a start may be far less exact.
        error_bound=jnp.maximum(jnp.where(final, bound, 1e-6 * bound), state.error_bound),
    )


def _next(task: _Task, state: _Progress, found: continuation.Solution) -> _Progress:
    """Go on with this restart if it may help, or else to the next."""
    progress, index = task.progress(found.point), jnp.arange(len(state.wanted))
    helps = ~task.scalar | (progress > task.progress(task.starting_point))
    # A second optimum in θ may part from the first only further along the path.
    helps |= restarts.in_theta(task.problem, task.restarts)[state.restart]
    is_reversal, arrived = task.restarts.is_reversal[state.restart], found.converged & found.arrived
    helps = jnp.where(is_reversal, arrived, helps & jnp.isfinite(found.value))
    leads_on = ~is_reversal | arrived | task.has_reversed(found)
    returns = task.restarts.returns[state.restart] & ~task.is_limit
    overshot = _overshoots(task, state, found.point) & ~returns
    goes_on = _by_phase(state.phase, helps, leads_on, False)
    # The other restarts begin at the starting point, and would only stall as the first path did.
    rescued = task.restarts.is_light[state.restart] & found.converged
    later = jnp.min(jnp.where(state.wanted & (index > state.restart) & ~rescued, index, len(index)))
    is_light, is_masses = (
        jnp.any(kind & (index == later))
        for kind in (task.restarts.is_light, task.restarts.is_masses)
    )
    first = jnp.where(is_light, _TO_GOAL, jnp.where(is_masses, _TO_BEST, _TO_RESTART))
    return state._replace(
        restart=jnp.where(goes_on, state.restart, later),
        phase=jnp.where(goes_on, jnp.where(overshot, _TO_GOAL, state.phase + 1), first),
        point=jnp.where(goes_on, found.point, jnp.where(is_light, task.light, task.starting_point)),
    )


def _within_horizons(problem: Problem, region: continuation.Region) -> continuation.Region:
    """Only a search stops at the nearer horizons of collinear tails. A user's solver goes on."""
    own = np.arange(len(region.upper))[:, None] == np.array(problem.firsts, int)[None]
    horizons = jnp.sum(jnp.where(own, problem.horizons[None], 0.0), axis=1)
    return region._replace(upper=jnp.where(region.horizon, horizons, region.upper))


def search(
    problem: Problem,
    goal: Theta,
    rise: Scalar,
    *,
    thorough: Flag,
    maxiter: Scalar,
    active: Flag = True,
) -> Found:
    """Move the target toward `goal`, in its coordinates, until the objective has risen by `rise`.

    A limit has an infinite goal, and a statistic an infinite rise. Unless `thorough`, the restarts
    are left out, and the answer says whether that matters. No gradient flows through it.
    """
    problem, goal, rise = jax.lax.stop_gradient((problem, goal, rise))
    spread, start, count = problem.spread(), problem.starting_point(), problem.positions
    region, held = _within_horizons(problem, problem.region(spread)), problem.target.held
    reach = jnp.minimum(FAR * spread.error, 1e300)
    destination = jnp.append(
        start[:count], jnp.clip(goal, spread.centre - reach, spread.centre + reach)
    )
    scalar, is_limit = jnp.sum(held) == 1, jnp.isfinite(rise)

    heading = jnp.sign(destination - start)[count:]
    via = boundaries.toward(problem, spread, goal, heading)
    costs, cap, every = via.costs, via.cap, restarts.restarts(problem, len(start))
    light = start if (own := problem.light()) is None else own
    task = _Task(
        problem, spread, region, start, light, destination, rise, costs, cap, scalar, every
    )
    # Some questions need no search at all.
    is_known = (cap == 0) | boundaries.is_outside_span(problem, goal)
    is_known |= jnp.any(held & jnp.isinf(goal)) & jnp.isfinite(cap)
    settled = jnp.where(is_limit, cap <= rise, is_known)
    zeros = [jnp.zeros(size) for size in problem.equation_counts()]

    def advance(state: _Progress) -> _Progress:
        at, path = _plan(task, state)
        how = {
            "maxiter": maxiter,
            "extra": zeros,
            "corrector": valleys.corrector(problem, at, path),
        }
        found = _solver.newton.solve(problem.objective, region, at, path, bounded=count, **how)
        spent = jnp.minimum(found.value - problem.base, jnp.min(costs, initial=jnp.inf))
        unique = found.converged & scalar & restarts.is_unique(problem, spread, found.point, spent)
        # An optimum that costs more than a boundary is not the best: the way there is cheaper.
        unique &= found.value - problem.base <= cap
        budget = jnp.where(found.converged, spent, jnp.inf)
        reversals = restarts.reversals_worth_trying(problem, every, via.ways, budget) & scalar
        reversals &= ~(is_limit & found.converged & task.has_reversed(found))
        promising = restarts.worth_trying(problem, every, via.ways, via.behind) & ~unique
        promising |= restarts.thetas_worth_trying(problem, every, budget)
        wanted = jnp.where(every.is_light, ~found.converged, promising) | reversals
        wanted &= np.arange(len(wanted)) > 0
        state = state._replace(wanted=jnp.where(state.restart == 0, wanted, state.wanted))
        return _next(task, _record(task, state, found), found)

    def unfinished(state: _Progress) -> Flag:
        more = (state.restart == 0) | (thorough & (state.restart < len(state.wanted)))
        return active & ~settled & more

    no, far = jnp.array(False), jnp.array(jnp.inf)
    nothing = continuation.Solution(
        start, far, no, no, no, jnp.zeros_like(start), start, start, zeros
    )
    none = jnp.zeros_like(every.is_reversal)
    state = _Progress(
        jnp.array(0),
        jnp.array(_TO_GOAL),
        start,
        nothing,
        far,
        far,
        no,
        none,
        nothing,
        jnp.zeros(()),
    )
    state = jax.lax.while_loop(unfinished, advance, state)

    best, pressed = state.best, task.pressed(state.best)
    value = jnp.maximum(state.score - problem.base, 0.0)
    least = jnp.where(is_limit, state.score, jnp.minimum(state.score, problem.base + cap))
    margin = 1e-7 * jnp.where(is_limit, jnp.abs(state.score) + jnp.sum(held * spread.error), 1.0)
    beaten = state.threat < least - margin
    # A vast limit that no path has the digits to find is given as infinite.
    is_nearly_open = jnp.any(task.is_tempered & (costs < _NEARLY_OPEN * rise))
    lost = is_limit & (beaten | ~state.answered) & (task.is_vast(-state.threat) | is_nearly_open)
    # A boundary may take the target to a finite value, and a limit that near to it is that value.
    walls = jnp.concatenate([start[None, count:], problem.ends()[:, -1]])
    gaps = jnp.sum((held * heading)[None] * walls, axis=1) + state.threat
    nearest = jnp.argmin(jnp.nan_to_num(abs(gaps), nan=jnp.inf))
    at_wall = is_limit & (beaten | ~state.answered) & (abs(gaps[nearest]) < -_AT_WALL * gaps[0])
    # An optimum below the unconstrained one would show that to be no global optimum.
    sound = ~beaten & (is_limit | (state.score > problem.base - 1e-4))
    # Stopping at a height explains nothing, unless some cheaper answer is known.
    sound &= is_limit | jnp.isfinite(least) | jnp.isinf(jnp.min(costs, initial=jnp.inf))
    capped = (cap <= value) & jnp.isfinite(cap) & ~is_limit
    pressed &= jnp.isfinite(costs) | ~scalar
    out_of_reach = task.has_reversed(best) | task.has_stalled(best) | lost
    return Found(
        point=jnp.where(at_wall, jnp.append(best.point[:count], walls[nearest]), best.point),
        value=jnp.where(is_limit, rise, jnp.minimum(value, cap)),
        multipliers=best.extra,
        boundaries=jnp.where(capped, via.cheapest, pressed),
        endless=is_limit & ~at_wall & (settled | best.arrived | jnp.any(pressed) | out_of_reach),
        converged=settled | lost | at_wall | (state.answered & sound),
        doubtful=jnp.any(state.wanted) & ~thorough,
        error_bound=state.error_bound,
    )
