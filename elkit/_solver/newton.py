"""elkit's one optimiser: Newton's method in a box, with a trust region, as a jaxopt solver.

It minimises over the free coordinates. The others are held, and may be told to *walk*: to move
along a straight line, with the free ones following, until they reach a destination or the minimum
reaches a given height. A statistic is a walk to the tested value, and a limit is a walk to the
height of the cut. Every solve thus begins where the objective is finite, and stays there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxopt import base

from elkit._arrays import Array
from elkit._solver import algebra

MAX_ITERATIONS = 400
STEPS_COMPRESSED = 80  # a longer walk on a compressed middle is redone on all points
TIGHT, LOOSE = 1e-6, 1e-4  # residuals, in standard errors. One more step follows, and squares them
_RETREAT, _LEAST_RADIUS, LONGEST = 0.4, 1e-14, 1e3
SLIGHT = 1e-4  # a pull at a horizon up to which the gain beyond it can be extrapolated
_GRACE = 3  # steps that a flat, curved valley is given to show a gain
_NEAR_POLE = 1e-5  # in steps. Nearer than this, the objective is a logarithm to five digits


class Local(NamedTuple):
    """The objective near a point. The derivatives are in units of the region's scale."""

    value: Array
    gradient: Array
    hessian: Array
    noise: Array  # the rounding error of the value
    extra: Any = ()  # whatever the caller wants back from the last point


Objective = Callable[[Array, Array], Local]  # of a point, and the scale there


class Region(NamedTuple):
    """Where each coordinate may go, and what counts as a long step."""

    lower: Array
    upper: Array
    centre: Array
    width: Array  # a step is measured against the hypotenuse of this and the distance to the centre
    horizon: Array = False  # whether the upper bound is only where the digits run out

    def scale(self, point: Array) -> Array:
        away = jnp.abs(point - self.centre)
        larger = jnp.maximum(away, self.width)
        return larger * jnp.sqrt(1 + (jnp.minimum(away, self.width) / larger) ** 2)


class Walk(NamedTuple):
    held: Array
    destination: Array  # of the held coordinates
    height: Array = jnp.inf
    ceiling: Array = jnp.inf  # no step of the walk may land above it
    tolerance: Array = TIGHT
    radius: Array = 1.0  # of the first step
    longest: Array = LONGEST  # the radius grows no further


class Solution(NamedTuple):
    point: Array
    value: Array
    converged: Array
    arrived: Array  # at the destination, rather than at the height
    blocked: Array  # by the end of the objective's domain, at the destination or before it
    pull: Array  # the gradient in the coordinates that lie on a bound
    visited: Array  # the last point at which the objective was evaluated and accepted...
    extra: Any  # ...and its `extra` there


class _State(NamedTuple):
    iter_num: Array
    error: Array  # zero once there is nothing more to do, else one
    heading: Array
    best: Solution  # as seen from the last accepted point
    retreat: Array  # where to try if the last move is refused
    ceiling: Array  # it is refused above this value
    grace: Array  # unless it has some steps left in which to come back down
    radius: Array
    length: Array  # of the last move
    shift: Array  # its part along the walk
    setbacks: Array
    nearly: Array  # how many points in a row have met the loose tolerance


class _Model(NamedTuple):
    """The quadratic model, with the free coordinates at their best."""

    newton: Array  # their step if the held ones stay
    direction: Array  # the step of all coordinates for one unit of the walk
    gain: Array  # twice what `newton` gains: the squared Newton decrement
    slope: Array  # of the minimum, along the walk
    curvature: Array
    convex: Array
    pull: Array  # the slope in each coordinate that a bound holds...
    stiffness: Array  # ...and the curvature


def _model(
    local: Local, toward: Array, free: Array, outward: Array, radius: Array, bounded: int
) -> _Model:
    """`outward` is ±1 for each coordinate that lies on a bound, of the first `bounded`."""
    size = len(toward)
    axes = jnp.concatenate([jnp.eye(size), toward[:, None]], axis=1)
    hessian = jnp.concatenate([local.hessian, jnp.sum(local.hessian * toward[None], 1)[:, None]], 1)
    hessian = jnp.concatenate([hessian, jnp.sum(hessian * toward[:, None], axis=0)[None]])
    gradient = jnp.sum(axes * local.gradient[:, None], axis=0)
    matrix = jnp.block([[hessian, gradient[:, None]], [gradient[None], jnp.zeros((1, 1))]])
    floors = 1e-13 * (1 + jnp.abs(jnp.diagonal(local.hessian)))

    def step(index: Array, state: tuple[Array, ...], on_bound: bool) -> tuple[Array, ...]:
        matrix, moved, convex = state
        pivot, slope = matrix[index, index], matrix[index, -1]
        moves = free[index] & (outward[index] * slope > 0 if on_bound else outward[index] == 0)
        upright = (pivot > 0) | (jnp.maximum(-pivot, jnp.abs(slope)) < 100 * floors[index])
        row = matrix[index] / jnp.maximum(jnp.abs(pivot), floors[index])
        # The slope can vanish on a ridge between two optima, so leave it with a firm step.
        firm = jnp.where(slope < 0, -1.0, 1.0) * jnp.maximum(jnp.abs(row[-1]), radius / 4)
        row = jnp.where((jnp.arange(size + 2) == size + 1) & ~upright, firm, row)
        return (
            jnp.where(moves, algebra.eliminate(matrix, index, row), matrix),
            moved | (moves & (jnp.arange(size) == index)),
            convex & (upright | ~moves),
        )

    # A coordinate leaves its bound only if it wants to once the others have adjusted.
    state = (matrix, jnp.zeros(size, bool), jnp.array(True))
    state = algebra.for_each(reversed(range(size)), lambda i, s: step(i, s, False), state)
    matrix, moved, convex = algebra.for_each(range(bounded), lambda i, s: step(i, s, True), state)
    return _Model(
        newton=jnp.where(moved, -matrix[:size, -1], 0.0),
        direction=jnp.where(moved, -matrix[:size, size], toward),
        gain=jnp.abs(matrix[-1, -1]),
        slope=matrix[size, -1],
        curvature=matrix[size, size],
        convex=convex,
        pull=jnp.where(moved | (outward == 0), 0.0, matrix[:size, -1]),
        stiffness=jnp.diagonal(matrix)[:size],
    )


def _beyond_horizons(model: _Model, at_horizon: Array) -> tuple[Array, Array]:
    """What is left to gain past the horizons, where the objective goes as a/t + bt, and the pulls.

    A pull of any size counts as slight if a/t accounts for it, since the gain is then just a/t.
    """
    falling = jnp.abs(model.stiffness) / 2
    accounted = at_horizon & (jnp.abs(falling + model.pull) < SLIGHT * jnp.minimum(falling, 1e-2))
    pull = jnp.where(accounted, model.pull, jnp.clip(model.pull, -SLIGHT, 0.0))
    gain = (jnp.sqrt(falling) - jnp.sqrt(jnp.maximum(falling + pull, 0.0))) ** 2
    return (
        jnp.sum(jnp.where(at_horizon, jnp.minimum(gain, -pull), 0.0)),
        jnp.where(accounted, jnp.maximum(model.pull, -SLIGHT), model.pull),
    )


def _to_height(rise: Array, slope: Array, curvature: Array) -> Array:
    """How far to walk for the minimum to rise by so much; to its lowest point if it cannot fall so.

    A convex curve is taken for a parabola. A concave one is taken to level off as a - b/t, which is
    how the likelihood behaves as a tail nears its edge.
    """
    root = jnp.sqrt(jnp.maximum(slope**2 + 2 * curvature * rise, 0.0))
    convex = jnp.where(
        (slope > 0) & (root > 0), 2 * rise / (slope + root), (root - slope) / curvature
    )
    rate = slope + curvature * rise / (2 * slope)
    concave = jnp.where((slope > 0) & (rate > 0), rise / rate, jnp.inf)
    return jnp.where(jnp.isinf(rise), jnp.inf, jnp.where(curvature > 0, convex, concave))


def _is_blocked(model: _Model, bottom: Array, remaining: Array, was_blocked: Array) -> Array:
    """Whether the objective's domain ends within the `remaining` length of a walk.

    Against that end the objective is a logarithm, whose slope over its curvature is the distance to
    its pole. If a value of the data attains the bound, the destination can be the pole itself.
    """
    pole = jnp.where(
        (model.slope > 0) & (model.curvature > 0), model.slope / model.curvature, jnp.inf
    )
    sighted = (pole < _NEAR_POLE) & (remaining > 0.99 * pole) & (bottom > 5)
    # Nearer still, rounding spoils the curvature. The slope shows that the pole has not gone.
    return sighted | (was_blocked & (jnp.abs(model.slope) > 0.1 / _NEAR_POLE))


@dataclass(eq=False)
class WalkingNewton(base.IterativeSolver):
    objective: Objective
    region: Region
    bounded: int  # how many leading coordinates may have bounds
    maxiter: Any = MAX_ITERATIONS
    tol: float = 0.0
    implicit_diff: bool = False  # `implicit` attaches it, to the best of several solves alone
    jit: bool = False

    def init_state(self, point: Array, walk: Walk, extra: Any) -> _State:
        # Deriving every field from the point spares vmap a second look at the loop.
        zero = jnp.where(jnp.isnan(point[0]), 0.0, jnp.zeros(()))
        no, zeros = zero > 0, zero + jnp.zeros_like(point)
        extra = jax.tree.map(lambda each: zero + each, extra)
        return _State(
            iter_num=zero,
            error=zero + 1,
            heading=jnp.where(walk.held, walk.destination - point, 0.0),
            best=Solution(point, zero + jnp.inf, no, no, no, zeros, point, extra),
            retreat=point,
            ceiling=zero + jnp.inf,
            grace=zero,
            radius=zero + walk.radius,
            length=zero,
            shift=zero,
            setbacks=zero,
            nearly=zero,
        )

    def _allowed(self, point: Array, step: Array, radius: Array) -> tuple[Array, Array]:
        """The greatest multiples of a step that the trust region, and then the bounds, allow."""
        scale = self.region.scale(point)
        # A coordinate that is its own scale may shrink by the factor by which it may grow.
        shrinking = (self.region.width == 0) & (step < 0)
        trusted = jnp.where(shrinking, radius / (1 + radius), radius) / jnp.abs(step)
        room = jnp.where(step < 0, point - self.region.lower, self.region.upper - point) / scale
        inside = jnp.where(room > 0, (1 + 1e-9) * room / jnp.abs(step), jnp.inf)
        return jnp.min(trusted), jnp.min(inside)

    def update(self, point: Array, state: _State, walk: Walk) -> base.OptStep:
        lower, upper, scale = self.region.lower, self.region.upper, self.region.scale(point)
        local = self.objective(point, scale)
        toward = state.heading / scale
        # A tiny floor would not do: XLA multiplies the two divisors, and they underflow.
        toward /= jnp.where(jnp.any(toward != 0), jnp.max(jnp.abs(toward)), 1.0)
        remaining = jnp.max(jnp.where(walk.held, jnp.abs(walk.destination - point) / scale, 0.0))
        outward = 1.0 * (point >= upper) - 1.0 * (point <= lower)
        model = _model(
            local, toward, ~walk.held & (lower < upper), outward, state.radius, self.bounded
        )

        beyond, pull = _beyond_horizons(model, self.region.horizon & (outward > 0))
        bottom = local.value - model.gain / 2 - beyond
        sound = jnp.isfinite(bottom + jnp.sum(model.newton + model.direction))
        accept = sound & (local.value <= state.ceiling + local.noise)
        indulge = sound & ~accept & (state.grace > 0) & (local.value < state.ceiling + 1)

        # The walk goes on only from near the bottom, and from ever nearer after each setback.
        near = jnp.maximum(0.3 * jnp.minimum(walk.height, 1.0), 0.01 * local.value)
        near *= jnp.maximum(jnp.exp2(-state.setbacks), 1e-7)
        settled = accept & model.convex & (model.gain < near + 10 * local.noise)
        rise = walk.height - bottom
        wanted = jnp.minimum(_to_height(rise, model.slope, model.curvature), remaining)
        wanted = jnp.where(settled & jnp.any(toward != 0), wanted, 0.0)
        trusted, inside = self._allowed(point, jnp.sign(wanted) * model.direction, state.radius)
        inside = jnp.where(jnp.any(outward * toward * wanted > 0), 0.0, inside)
        shift = jnp.sign(wanted) * jnp.minimum(jnp.abs(wanted), jnp.minimum(trusted, inside))
        step = model.newton + shift * model.direction
        # A little more room than the walk had, so that its last step need not be cut.
        share, within = self._allowed(point, step, 1.2 * state.radius)
        cramped = (share < 1) | (trusted < jnp.abs(wanted))
        share = jnp.minimum(1.0, jnp.minimum(share, within))
        following = jnp.clip(point + share * step * scale, lower, upper)
        following = jnp.where(walk.held & (share * shift == remaining), walk.destination, following)

        arrived = (remaining == 0) & (wanted == 0)
        level = (jnp.maximum(jnp.abs(rise), jnp.abs(wanted)) < walk.tolerance) | (
            jnp.abs(rise) < local.noise
        )
        there = settled & (arrived | level)
        still = (model.gain < walk.tolerance**2) & (
            jnp.max(jnp.abs(model.newton)) < 10 * walk.tolerance
        )
        # Rounding, or an optimum at infinity, can keep the step long with nothing left to gain.
        loose = model.gain < jnp.maximum(walk.tolerance, LOOSE) ** 2
        nearly = jnp.where(there & loose, state.nearly + 1, jnp.where(accept, 0.0, state.nearly))
        converged = there & (still | (nearly > 2))
        blocked = _is_blocked(model, bottom, remaining, state.best.blocked)
        seen = Solution(
            point=jnp.where(converged & (jnp.max(jnp.abs(step)) < 0.1), following, point),
            value=jnp.where(converged, bottom, local.value),
            converged=converged,
            arrived=arrived,
            blocked=jnp.where(settled, blocked, state.best.blocked),
            pull=pull,
            visited=point,
            extra=local.extra,
        )

        refuse = ~accept & ~indulge
        length = jnp.where(accept, share * jnp.max(jnp.abs(step)), state.length)
        length = jnp.where(refuse, _RETREAT * length, length)
        swings = accept & (shift * state.shift < -0.25 * state.shift**2)
        radius = jnp.where(
            accept & cramped, jnp.minimum(2 * state.radius, walk.longest), state.radius
        )
        radius = jnp.where(refuse | swings, jnp.minimum(length, state.radius / 2), radius)
        anchor = jnp.where(accept, point, state.best.visited)
        ahead = jnp.where(accept, following, state.retreat)
        ceiling = jnp.maximum(local.value, jnp.where(shift != 0, walk.ceiling, -jnp.inf))
        grace = jnp.where((shift == 0) & (model.gain < 0.02), _GRACE, 0.0)
        too_high = (
            settled
            & (rise < 0)
            & (jnp.abs(shift * model.slope) < -1e-9 * rise)
            & (shift <= 1e-9)
            & loose
        )
        hopeless = too_high | (radius < _LEAST_RADIUS)
        return base.OptStep(
            jnp.where(refuse, state.retreat, following),
            _State(
                iter_num=state.iter_num + 1,
                error=jnp.where(converged | hopeless, 0.0, 1.0),
                heading=state.heading,
                best=jax.tree.map(lambda new, old: jnp.where(accept, new, old), seen, state.best),
                retreat=jnp.where(indulge, ahead, anchor + _RETREAT * (ahead - anchor)),
                ceiling=jnp.where(accept, ceiling, state.ceiling),
                grace=jnp.where(accept, grace, jnp.where(indulge, state.grace - 1, 0.0)),
                radius=radius,
                length=length,
                shift=jnp.where(settled, shift, state.shift),
                setbacks=state.setbacks + swings,
                nearly=nearly,
            ),
        )


def solve(
    objective: Objective,
    region: Region,
    start: Array,
    walk: Walk,
    *,
    bounded: int,
    active: Array = True,
    maxiter: Array = MAX_ITERATIONS,
    extra: Any = (),
) -> Solution:
    """Follow the local minimum that lies downhill of `start`.

    A solve that is not `active` takes no step and does not converge. `extra` has the shapes of the
    objective's. No gradient flows through the result: see `implicit`.
    """
    solver = WalkingNewton(objective, region, bounded, maxiter)
    # `solver.run` is this loop with its first pass peeled off, which doubles the time to compile.
    return jax.lax.while_loop(
        lambda at: active & (at.state.error > solver.tol) & (at.state.iter_num < solver.maxiter),
        lambda at: solver.update(at.params, at.state, walk),
        base.OptStep(start, solver.init_state(start, walk, extra)),
    ).state.best
