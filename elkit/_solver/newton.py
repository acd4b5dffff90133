"""elkit's one optimiser: a safeguarded Newton method for saddle points, as a jaxopt solver.

A point is a flat vector of up to three blocks: multipliers, over which the objective is concave
and is maximised; free parameters, over which that maximum is minimised; and at most one last
coordinate, which moves until the saddle value reaches a given height. Near a solution all blocks
take one joint Newton step. Further away an outer block waits until the inner ones have settled,
and a step that makes matters worse is halved.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from elkit._arrays import Array

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    from jaxopt import base, implicit_diff

Objective = Callable[[Array, Any], Array]
Advance = Callable[[Array, Array, Any], Array]  # (point, step, data) to the next point

# The residual is in standard errors, whatever the data's scale. One more step follows the test
# and squares it. Where rounding in the objective keeps a solve from that residual for many
# iterations, the looser one is accepted: it still fixes the statistic to 1e-8 before that step.
_RESIDUAL, _RESIDUAL_AT_NOISE_FLOOR, _PATIENCE = 1e-6, 1e-4, 25
MAX_ITERATIONS = 400
_FIRST_RADIUS = 2.0


class Goal(NamedTuple):
    """The height that the saddle value must reach, and the way in which the last block goes."""

    height: Array
    direction: Array  # +1 if the solution is the greater of the two roots, else -1
    ceiling: Array  # a value above the height, past which the solve might never come back


class Solution(NamedTuple):
    point: Array
    value: Array
    converged: Array


class _State(NamedTuple):
    iter_num: Array
    error: Array  # the residual over its tolerance, and never NaN
    value: Array
    anchor: Array  # where the outer blocks last moved from...
    step: Array  # ...and by how much
    ceiling: Array  # that move is undone if the value exceeds this
    previous: Array  # where the multipliers last moved from on their own
    floor: Array  # that move is undone if the value falls below this
    radius: Array


class _Elimination(NamedTuple):
    """Gaussian elimination of the Hessian, block by block, with pivots forced to their sign."""

    rows: list[list[Array]]
    gradient: list[Array]
    pivots: list[Array]


def _eliminate(gradient: Array, hessian: Array, signs: list[int]) -> _Elimination:
    # Unrolled over scalars: LAPACK on millions of tiny matrices would dominate a batch.
    size = len(gradient)
    rows: list[list[Array]] = [
        [hessian[i, j] if j >= i else None for j in range(size)] for i in range(size)
    ]
    reduced, pivots = list(gradient), []
    for i, sign in enumerate(signs):
        pivots.append(sign * jnp.maximum(jnp.abs(rows[i][i]), 1e-200))
        for j in range(i + 1, size):
            factor = rows[i][j] / pivots[i]
            reduced[j] -= factor * reduced[i]
            for column in range(j, size):
                rows[j][column] -= factor * rows[i][column]
    return _Elimination(rows, reduced, pivots)


def _substitute(system: _Elimination, own: list[Array], block: range, outer: list[Array]) -> Any:
    """Prepend a block's steps to `outer`: each is its own, plus its response to those after it."""
    steps = list(outer)
    for i in reversed(block):
        pull = sum(entry * step for entry, step in zip(system.rows[i][i + 1 :], steps, strict=True))
        steps.insert(0, own[i] - pull / system.pivots[i])
    return steps


def _root_step(value: Array, slope: Array, curvature: Array, goal: Goal) -> tuple[Array, Array]:
    """The step and residual for the last block, from the signed root of twice the value.

    That root is linear for a normal likelihood, and levels off exponentially as a tail nears its
    edge. The step is exact in both cases.
    """
    flat = (value < 1e-3 * goal.height) & (curvature > 0)
    root = jnp.where(slope * goal.direction < 0, -1.0, 1.0) * jnp.sqrt(2 * jnp.abs(value))
    rate = jnp.where(flat, goal.direction * jnp.sqrt(jnp.abs(curvature)), slope / root)
    residual = jnp.sqrt(2 * goal.height) - root
    newton = residual / rate
    bend = jnp.where(flat | (root < 0), 0.0, newton * (rate - curvature / rate) / root)
    bend = jnp.clip(bend, -3.0, 0.9)
    stretch = jnp.where(jnp.abs(bend) < 1e-8, 1.0, -jnp.log1p(-bend) / bend)
    return jnp.clip(newton * stretch, -1e3, 1e3), jnp.abs(residual)


@dataclass(eq=False)
class _SaddleNewton(base.IterativeSolver):
    objective: Objective
    multipliers: int
    maxiter: Any
    advance: Advance
    tol: float = 1.0
    implicit_diff: bool = False  # `implicit` attaches it, to the best of several starts alone
    jit: bool = False

    def init_state(self, point: Array, data: Any, goal: Goal | None, active: Array) -> _State:
        # Deriving every field from the point spares vmap a second look at the loop.
        zero = jnp.where(jnp.isnan(point[0]), 0.0, jnp.zeros((), point.dtype))
        return _State(
            iter_num=zero,
            error=jnp.where(active, jnp.inf, zero),
            value=zero + jnp.inf,
            anchor=point,
            step=zero + jnp.zeros_like(point),
            ceiling=zero + jnp.inf,
            previous=point,
            floor=zero - jnp.inf,
            radius=zero + _FIRST_RADIUS,
        )

    def _derivatives(self, point: Array, data: Any) -> tuple[Array, Array, Array]:
        def after(step: Array) -> Array:
            return self.objective(self.advance(point, step, data), data)

        def gradient(step: Array) -> tuple[Array, tuple[Array, Array]]:
            value, first = jax.value_and_grad(after)(step)
            return first, (value, first)

        hessian, (value, first) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(point))
        return value, first, hessian

    def update(
        self, point: Array, state: _State, data: Any, goal: Goal | None, active: Array
    ) -> base.OptStep:
        value, gradient, hessian = self._derivatives(point, data)
        inner = range(self.multipliers)
        free = range(self.multipliers, len(point) - (goal is not None))
        system = _eliminate(gradient, hessian, [-1] * len(inner) + [1] * len(free))
        own = [-g / pivot for g, pivot in zip(system.gradient, system.pivots, strict=False)]

        # Squared Newton decrements: twice what each block has yet to gain.
        zero = jnp.zeros_like(value)
        inner_gap = sum((own[i] * system.gradient[i] for i in inner), zero)
        free_gap = sum((-own[i] * system.gradient[i] for i in free), zero)
        profile = value + inner_gap / 2
        saddle = profile - free_gap / 2

        regular = jnp.array(True)
        for i in inner:
            regular &= system.rows[i][i] < 0
        for i in free:
            convex = system.rows[i][i] > 0
            regular &= convex & (jnp.abs(own[i]) < 1.5)
            # The slope can vanish on a ridge between two optima, so leave it with a firm step.
            push = jnp.maximum(jnp.abs(own[i]), state.radius / 4)
            own[i] = jnp.where(convex, own[i], jnp.where(own[i] < 0, -push, push))

        # Joint steps are unchecked, so the licence to take them shrinks if they do not finish.
        reach = jnp.maximum(0.5 * jnp.exp2(-jnp.maximum(state.iter_num - 7.0, 0.0)), 1e-6)
        if goal is not None:
            reach *= jnp.minimum(1.0, goal.height)
        joint = regular & (inner_gap + free_gap < reach)
        settled = joint | (inner_gap < jnp.clip(0.1 * free_gap, 1e-14, 0.1))

        residual, last, height = inner_gap + free_gap, [], zero
        if goal is not None:
            shift, miss = _root_step(saddle, system.gradient[-1], system.rows[-1][-1], goal)
            residual += jnp.maximum(miss, jnp.abs(shift)) ** 2
            last, height = [jnp.where(joint, shift, 0.0)], goal.height
        outer = _substitute(system, own, free, last)
        length = jnp.max(jnp.abs(jnp.stack(outer))) if outer else zero
        shrink = jnp.where(settled, jnp.minimum(1.0, state.radius / length), 0.0)
        step = jnp.stack(_substitute(system, own, inner, [shrink * s for s in outer]))

        noise = 1e-11 * (1 + jnp.abs(value))
        broken = ~jnp.isfinite(saddle + jnp.sum(step))
        undo_inner = jnp.isfinite(state.floor) & (broken | (value < state.floor))
        undo_move = ~undo_inner & (broken | (jnp.where(settled, profile, value) > state.ceiling))
        accept = ~undo_inner & ~undo_move
        move = accept & settled
        step = jnp.where(undo_move, state.step / 2, step)
        following = self.advance(jnp.where(undo_move, state.anchor, point), step, data)
        following = jnp.where(undo_inner, (state.previous + point) / 2, following)
        leeway = jnp.maximum(profile, height) + 1 + 2 * height
        if goal is not None:
            leeway = jnp.minimum(leeway, goal.ceiling)
        ceiling = jnp.maximum(profile + inner_gap / 2 + noise, jnp.where(joint, leeway, -jnp.inf))
        tolerance = jnp.where(state.iter_num < _PATIENCE, _RESIDUAL, _RESIDUAL_AT_NOISE_FLOOR)
        measured = accept & joint & jnp.isfinite(residual)
        radius = jnp.where(move & (shrink < 1), 1.5 * state.radius, state.radius)
        return base.OptStep(
            following,
            _State(
                iter_num=state.iter_num + 1,
                error=jnp.where(measured, jnp.sqrt(jnp.abs(residual)) / tolerance, jnp.inf),
                value=saddle,
                anchor=jnp.where(move, point, state.anchor),
                step=jnp.where(move | undo_move, step, state.step),
                ceiling=jnp.where(move, ceiling, state.ceiling),
                previous=jnp.where(accept, point, state.previous),
                floor=jnp.where(
                    undo_inner, state.floor, jnp.where(accept & ~settled, value - noise, -jnp.inf)
                ),
                radius=jnp.where(undo_move, jnp.maximum(radius / 2, 0.25), radius),
            ),
        )

    def _run(self, point: Array, *args: Any) -> base.OptStep:
        # jaxopt would peel off the first iteration, which doubles the time to compile.
        return jax.lax.while_loop(
            lambda at: (at.state.error > self.tol) & (at.state.iter_num < self.maxiter),
            lambda at: self.update(*at, *args),
            base.OptStep(point, self.init_state(point, *args)),
        )


def solve(
    objective: Objective,
    start: Array,
    data: Any,
    *,
    multipliers: int = 0,
    goal: Goal | None = None,
    active: Array = True,
    maxiter: Array = MAX_ITERATIONS,
    advance: Advance = lambda point, step, _: point + step,
) -> Solution:
    """Find the local saddle point of `objective(point, data)` that lies downhill of `start`.

    The objective must be finite at `start`, and free parameters should vary on a scale of about
    one. A solve that is not `active` takes no step and counts as converged. `advance` may bend the
    steps of the free parameters. No gradient flows through the result: see `implicit`.
    """
    start, data, goal = jax.lax.stop_gradient((start, data, goal))
    solver = _SaddleNewton(objective, multipliers, maxiter, advance)
    point, state = solver.run(start, data, goal, active)
    return Solution(point, state.value, state.error <= 1)


def implicit(objective: Objective, point: Array, data: Any, height: Array | None = None) -> Array:
    """Return a solution `point`, with its derivatives in `data` and `height` (reverse mode)."""

    def optimality(at: Array, data: Any, height: Array | None) -> Array:
        value, gradient = jax.value_and_grad(objective)(at, data)
        return gradient if height is None else gradient.at[-1].set(value - height)

    def dense_solve(matvec: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(matvec)(rhs), rhs)

    @implicit_diff.custom_root(optimality, solve=dense_solve)
    def identity(at: Array, data: Any, height: Array | None) -> Array:
        return at

    return identity(point, data, height)
