"""elkit's one optimiser: Newton's method in a box, with a trust region, as a jaxopt solver.

It minimises over the free coordinates of a *point*. The others are *held*, and may be told to
*walk*: to move along a straight line, with the free ones following, until they reach a destination
or the minimum reaches a given *height*. A statistic is a walk to the tested value, and a limit is a
walk to the height of the cut. Every solve thus begins where the objective is finite, and stays
there.

A *horizon* is an upper bound that only marks where the digits run out, as they do when a tail nears
its edge (see `Coordinates`). The *pull* on a coordinate is the slope that its bound holds back.

In a narrow, curved valley no straight step goes far. A caller who knows its course can give a
*bend*, which puts the end of each stretch of a walk back in the valley. So it does for any step
from above the height, as the held coordinates cannot stay there in any case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from elkit import _solver
from elkit._arrays import Array
from elkit._model.shapes import Flag, Point, PointMask, Scalar
from elkit._solver import quadratic

MAX_ITERATIONS = 400
STEPS_COMPRESSED = 80  # a longer walk on a compressed middle is redone on all points
TIGHT, LOOSE = 1e-6, 1e-4  # residuals, in standard errors. One more step follows, and squares them
SLIGHT = 1e-4  # a pull at a horizon up to which the gain beyond it can be extrapolated

# Judging a point. A gain is twice what a Newton step would take off the objective.
_GRACE = 3  # steps that a flat, curved valley is given to show a gain
_FLAT_GAIN = 0.02  # below it the valley counts as flat, and a straight step may climb its side
_GRACE_RISE = 1  # above the ceiling. A step that climbs more has left the valley
_NEAR_HEIGHT = 0.3  # of the height, or of one if less: a gain too small to mislead the walk
_NEAR_VALUE = 0.01  # of the value, which is looser for a vast statistic and saves it steps
_NEAREST = 1e-7  # setbacks tighten those two no further, or the walk would never go on
_NOISE_MARGIN = 10  # a gain within so many rounding errors of the value may be none at all

# Choosing a move.
_ONTO_BOUND = 1 + 1e-9  # aiming just past a bound lands exactly on it, once clipped
_HEADROOM = 1.2  # a little more radius than the walk had, so that its last step need not be cut
_LEAST_KEPT = 0.5  # of a step along the walk, by a bend. With less, the valley is turning back

# Judging convergence.
_STILL = 10  # tolerances. A small gain does not end a solve whose Newton step is longer
_PATIENCE = 2  # points in a row that may meet only the loose tolerance; the next one ends it
_LAST_STEP = 0.1  # the last step is never evaluated, so a longer one is not taken
_STALLED = 1e-9  # a walk whose step is shorter, and wins back less of its excess, has stopped

# Adapting the radius.
_RETREAT = 0.4  # of a refused move, to try next. Under half, so that the radius shrinks with it
_RESIZE = 2  # the usual factor by which a trust region grows, or at least shrinks
_SWING = 0.25  # of its last step. A walk that turns back by more has overshot, which is a setback
_LEAST_RADIUS = 1e-14  # a shorter step is lost to rounding
LONGEST = 1e3  # a step then gains three digits, so that even a far goal takes few


class Local(NamedTuple):
    """The objective near a point. The derivatives are in units of the region's scale."""

    value: Scalar
    gradient: Point
    hessian: Float[Array, "point point"]
    noise: Scalar  # the rounding error of the value
    extra: Any = ()  # whatever the caller wants back from the last point
    bearing: Any = ()  # whatever a bend needs to know of the point that a step leaves


Objective = Callable[[Point, Point], Local]  # of a point, and the scale there


class Bend(NamedTuple):
    apply: Callable[[Point, Any, Point], Point]  # to a step's start, its bearing and its end
    bearing: Any  # one of the right shapes
    wanted: Flag


class Region(NamedTuple):
    """Where each coordinate may go, and what counts as a long step."""

    lower: Point
    upper: Point
    centre: Point
    width: Point  # a step is measured against the hypotenuse of this and the distance to the centre
    horizon: PointMask = False  # whether the upper bound is one

    def scale(self, point: Point) -> Point:
        away = jnp.abs(point - self.centre)
        larger = jnp.maximum(away, self.width)
        return larger * jnp.sqrt(1 + (jnp.minimum(away, self.width) / larger) ** 2)


class Walk(NamedTuple):
    held: PointMask
    destination: Point  # of the held coordinates
    height: Scalar = jnp.inf
    ceiling: Scalar = jnp.inf  # no step of the walk may land above it
    tolerance: Scalar = TIGHT
    radius: Scalar = 1.0  # of the first step
    longest: Scalar = LONGEST  # the radius grows no further


class Solution(NamedTuple):
    point: Point
    value: Scalar
    converged: Flag
    arrived: Flag  # at the destination, rather than at the height
    blocked: Flag  # by the end of the objective's domain, at the destination or before it
    pull: Point
    below: Point  # the last accepted point that was not above the height; NaN if there was none
    visited: Point  # the last point at which the objective was evaluated and accepted...
    extra: Any  # ...and its `extra` there


class _State(NamedTuple):
    iter_num: Scalar
    error: Scalar  # zero once there is nothing more to do, else one
    heading: Point
    best: Solution  # as seen from the last accepted point
    retreat: Point  # where to try if the last move is refused
    ceiling: Scalar  # it is refused above this value
    grace: Scalar  # unless it has some steps left in which to come back down
    radius: Scalar
    length: Scalar  # of the last move
    shift: Scalar  # its part along the walk
    setbacks: Scalar
    nearly: Scalar  # how many points in a row have met the loose tolerance
    bearing: Any  # of the last accepted point
    may_bend: Flag  # whether the move from there goes along the walk, or starts above its height


class _Survey(NamedTuple):
    """What is seen from a point. Lengths are in units of `scale`."""

    point: Point
    scale: Point
    local: Local
    model: quadratic.Model
    toward: Point  # the direction of the walk, or zero if there is none
    remaining: Scalar  # to its destination
    outward: Point  # +1 on an upper bound, -1 on a lower one
    pull: Point
    bottom: Scalar  # the model's minimum over the free coordinates
    rise: Scalar  # from there to the walk's height


class _Verdict(NamedTuple):
    """What becomes of the move that led to a point. Just one of the first three holds."""

    accept: Flag
    indulge: Flag  # it is too high, but the next move starts from it all the same
    refuse: Flag
    settled: Flag  # it is accepted, and so near the bottom that the walk may go on


class _Move(NamedTuple):
    following: Point  # where it leads
    full_length: Scalar  # before the radius and the bounds cut it...
    share: Scalar  # ...to this share
    wanted: Scalar  # how far the walk would go if nothing limited it
    shift: Scalar  # how far it goes in the uncut move
    cramped: Flag  # whether the radius limited either


def _judge_point(here: _Survey, state: _State, walk: Walk) -> _Verdict:
    local, model = here.local, here.model
    sound = jnp.isfinite(here.bottom + jnp.sum(model.newton + model.direction))
    accept = sound & (local.value <= state.ceiling + local.noise)
    indulge = sound & ~accept & (state.grace > 0) & (local.value < state.ceiling + _GRACE_RISE)
    # The walk goes on only from near the bottom, and from ever nearer after each setback.
    near = jnp.maximum(_NEAR_HEIGHT * jnp.minimum(walk.height, 1.0), _NEAR_VALUE * local.value)
    near *= jnp.maximum(jnp.exp2(-state.setbacks), _NEAREST)
    settled = accept & model.convex & (model.gain < near + _NOISE_MARGIN * local.noise)
    return _Verdict(accept, indulge, ~accept & ~indulge, settled)


def _allowed(region: Region, point: Point, step: Point, radius: Scalar) -> tuple[Scalar, Scalar]:
    """The greatest multiples of a step that the trust region, and then the bounds, allow."""
    scale = region.scale(point)
    # A coordinate that is its own scale may shrink by the factor by which it may grow.
    shrinking = (region.width == 0) & (step < 0)
    trusted = jnp.where(shrinking, radius / (1 + radius), radius) / jnp.abs(step)
    room = jnp.where(step < 0, point - region.lower, region.upper - point) / scale
    inside = jnp.where(room > 0, _ONTO_BOUND * room / jnp.abs(step), jnp.inf)
    return jnp.min(trusted), jnp.min(inside)


def _choose_move(region: Region, here: _Survey, settled: Flag, radius: Scalar, walk: Walk) -> _Move:
    """Newton's step in the free coordinates, and from a settled point a stretch of the walk too."""
    point, model, remaining = here.point, here.model, here.remaining
    wanted = jnp.minimum(quadratic.to_height(here.rise, model.slope, model.curvature), remaining)
    wanted = jnp.where(settled & jnp.any(here.toward != 0), wanted, 0.0)
    trusted, inside = _allowed(region, point, jnp.sign(wanted) * model.direction, radius)
    inside = jnp.where(jnp.any(here.outward * here.toward * wanted > 0), 0.0, inside)
    shift = jnp.sign(wanted) * jnp.minimum(jnp.abs(wanted), jnp.minimum(trusted, inside))

    step = model.newton + shift * model.direction
    share, within = _allowed(region, point, step, _HEADROOM * radius)
    cramped = (share < 1) | (trusted < jnp.abs(wanted))
    share = jnp.minimum(1.0, jnp.minimum(share, within))
    following = jnp.clip(point + share * step * here.scale, region.lower, region.upper)
    following = jnp.where(walk.held & (share * shift == remaining), walk.destination, following)
    return _Move(following, jnp.max(jnp.abs(step)), share, wanted, shift, cramped)


def _judge_convergence(
    here: _Survey, verdict: _Verdict, move: _Move, state: _State, walk: Walk
) -> tuple[Solution, Scalar, Flag]:
    """The solution as seen from here, the new `nearly`, and whether the walk is stuck too high."""
    local, model, rise, tolerance = here.local, here.model, here.rise, walk.tolerance
    arrived = (here.remaining == 0) & (move.wanted == 0)
    level = jnp.maximum(jnp.abs(rise), jnp.abs(move.wanted)) < tolerance
    level |= jnp.abs(rise) < local.noise
    there = verdict.settled & (arrived | level)
    still = (model.gain < tolerance**2) & (jnp.max(jnp.abs(model.newton)) < _STILL * tolerance)
    # Rounding, or an optimum at infinity, can keep the step long with nothing left to gain.
    loose = model.gain < jnp.maximum(jnp.maximum(tolerance, LOOSE) ** 2, local.noise)
    nearly = jnp.where(
        there & loose, state.nearly + 1, jnp.where(verdict.accept, 0.0, state.nearly)
    )
    converged = there & (still | (nearly > _PATIENCE))
    blocked = quadratic.is_blocked(model, here.bottom, here.remaining, state.best.blocked)
    seen = Solution(
        point=jnp.where(converged & (move.full_length < _LAST_STEP), move.following, here.point),
        value=jnp.where(converged, here.bottom, local.value),
        converged=converged,
        arrived=arrived,
        blocked=jnp.where(verdict.settled, blocked, state.best.blocked),
        pull=here.pull,
        below=jnp.where(local.value <= walk.height, here.point, state.best.below),
        visited=here.point,
        extra=local.extra,
    )
    stuck = verdict.settled & (rise < 0) & (jnp.abs(move.shift * model.slope) < -_STALLED * rise)
    return seen, nearly, stuck & (move.shift <= _STALLED) & loose


def _adapt_radius(state: _State, verdict: _Verdict, move: _Move, longest: Scalar) -> _State:
    """Grow a radius that cramps the move. Shrink it after a refusal, or if the walk swings back."""
    accept, _, refuse, settled = verdict
    length = jnp.where(accept, move.share * move.full_length, state.length)
    length = jnp.where(refuse, _RETREAT * length, length)
    swings = accept & (move.shift * state.shift < -_SWING * state.shift**2)
    grows = accept & move.cramped
    radius = jnp.where(grows, jnp.minimum(_RESIZE * state.radius, longest), state.radius)
    return state._replace(
        radius=jnp.where(refuse | swings, jnp.minimum(length, state.radius / _RESIZE), radius),
        length=length,
        shift=jnp.where(settled, move.shift, state.shift),
        setbacks=state.setbacks + swings,
    )


def _plan_retreat(
    state: _State, here: _Survey, verdict: _Verdict, move: _Move, walk: Walk
) -> _State:
    """Set the terms on which the next point is refused, and where to try then."""
    accept, indulge, _, _ = verdict
    anchor = jnp.where(accept, here.point, state.best.visited)
    ahead = jnp.where(accept, move.following, state.retreat)
    ceiling = jnp.maximum(here.local.value, jnp.where(move.shift != 0, walk.ceiling, -jnp.inf))
    grace = jnp.where((move.shift == 0) & (here.model.gain < _FLAT_GAIN), _GRACE, 0.0)
    return state._replace(
        retreat=jnp.where(indulge, ahead, anchor + _RETREAT * (ahead - anchor)),
        ceiling=jnp.where(accept, ceiling, state.ceiling),
        grace=jnp.where(accept, grace, jnp.where(indulge, state.grace - 1, 0.0)),
    )


@dataclass(eq=False)
class WalkingNewton:
    """The steps of a `jaxopt.base.IterativeSolver`. `_as_jaxopt_solver` makes it one."""

    objective: Objective
    region: Region
    bounded: int  # how many leading coordinates may have bounds
    maxiter: Scalar = MAX_ITERATIONS
    bend: Bend | None = None
    tol: float = 0.0
    implicit_diff: bool = False  # `implicit` attaches it, to the best of several solves alone
    jit: bool = False

    def init_state(self, point: Point, walk: Walk, extra: Any) -> _State:
        # Deriving every field from the point spares vmap a second look at the loop.
        zero = jnp.where(jnp.isnan(point[0]), 0.0, jnp.zeros(()))
        no, zeros = zero > 0, zero + jnp.zeros_like(point)
        bearing = () if self.bend is None else self.bend.bearing
        extra, bearing = jax.tree.map(lambda each: zero + each, (extra, bearing))
        return _State(
            iter_num=zero,
            error=zero + 1,
            heading=jnp.where(walk.held, walk.destination - point, 0.0),
            best=Solution(point, zero + jnp.inf, no, no, no, zeros, zeros + jnp.nan, point, extra),
            retreat=point,
            ceiling=zero + jnp.inf,
            grace=zero,
            radius=zero + walk.radius,
            length=zero,
            shift=zero,
            setbacks=zero,
            nearly=zero,
            bearing=bearing,
            may_bend=no,
        )

    def update(self, point: Point, state: _State, walk: Walk) -> Any:
        here = self._survey(self._bent(point, state, walk), state, walk)
        verdict = _judge_point(here, state, walk)
        move = _choose_move(self.region, here, verdict.settled, state.radius, walk)
        seen, nearly, stuck = _judge_convergence(here, verdict, move, state, walk)
        following = jnp.where(verdict.refuse, state.retreat, move.following)
        state = _adapt_radius(state, verdict, move, walk.longest)
        state = _plan_retreat(state, here, verdict, move, walk)
        hopeless, taken = stuck | (state.radius < _LEAST_RADIUS), partial(jnp.where, verdict.accept)
        state = state._replace(
            iter_num=state.iter_num + 1,
            error=jnp.where(seen.converged | hopeless, 0.0, 1.0),
            best=jax.tree.map(taken, seen, state.best),
            nearly=nearly,
            bearing=jax.tree.map(
                lambda old, new: taken(new, old),
                state.bearing,
                here.local.bearing if self.bend else (),
            ),
            may_bend=taken((move.shift != 0) | (here.rise < 0), state.may_bend),
        )
        return _solver.jaxopt.OptStep(following, state)

    def _bent(self, point: Point, state: _State, walk: Walk) -> Point:
        """A bend moves the held coordinates too. It must not turn them back, or make them land."""
        if self.bend is None:
            return point
        start, way = state.best.visited, jnp.sign(state.heading)
        bent = self.bend.apply(start, state.bearing, point)
        is_short = (way * (walk.destination - point) > 0) & (way * (walk.destination - bent) > 0)
        goes_on = (point == start) | ((bent - start) / (point - start) > _LEAST_KEPT)
        suits = jnp.all(jnp.isfinite(bent) & ((way == 0) | (is_short & goes_on)))
        return jnp.where(self.bend.wanted & state.may_bend & suits, bent, point)

    def _survey(self, point: Point, state: _State, walk: Walk) -> _Survey:
        lower, upper, scale = self.region.lower, self.region.upper, self.region.scale(point)
        local = self.objective(point, scale)
        toward = state.heading / scale
        # A tiny floor would not do: XLA multiplies the two divisors, and they underflow.
        toward /= jnp.where(jnp.any(toward != 0), jnp.max(jnp.abs(toward)), 1.0)
        remaining = jnp.max(jnp.where(walk.held, jnp.abs(walk.destination - point) / scale, 0.0))
        outward = 1.0 * (point >= upper) - 1.0 * (point <= lower)
        free = ~walk.held & (lower < upper)
        model = quadratic.minimise(
            local.gradient, local.hessian, toward, free, outward, state.radius, self.bounded
        )
        beyond, pull = quadratic.beyond_horizons(model, self.region.horizon & (outward > 0), SLIGHT)
        bottom = local.value - model.gain / 2 - beyond
        rise = walk.height - bottom
        return _Survey(point, scale, local, model, toward, remaining, outward, pull, bottom, rise)


@cache
def _as_jaxopt_solver() -> type:
    """It is made late, so that jaxopt is imported only if there is something to trace."""
    return type("Solver", (WalkingNewton, _solver.jaxopt.base.IterativeSolver), {})


def solve(
    objective: Objective,
    region: Region,
    start: Point,
    walk: Walk,
    *,
    bounded: int,
    active: Flag = True,
    maxiter: Scalar = MAX_ITERATIONS,
    extra: Any = (),
    bend: Bend | None = None,
) -> Solution:
    """Follow the local minimum that lies downhill of `start`.

    A solve that is not `active` takes no step and does not converge. `extra` has the shapes of the
    objective's. No gradient flows through the result: see `implicit`.
    """
    solver = _as_jaxopt_solver()(objective, region, bounded, maxiter, bend)
    # `solver.run` is this loop with its first pass peeled off, which doubles the time to compile.
    return jax.lax.while_loop(
        lambda at: active & (at.state.error > solver.tol) & (at.state.iter_num < solver.maxiter),
        lambda at: solver.update(at.params, at.state, walk),
        _solver.jaxopt.OptStep(start, solver.init_state(start, walk, extra)),
    ).state.best
