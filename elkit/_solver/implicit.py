"""Derivatives of a solution in the data, by the implicit function theorem.

A search runs on data that carry no derivative. These functions attach one to what it has found.
Each works in both modes and at second order, and costs nothing unless a derivative is asked for.
The functions that they are given must take all that is traced as `data`, and close over none of it.

No rule here calls itself for the second derivative, as is usual, because in reverse mode `lax.scan`
forgets the rule of such a call. Each writes its value's own derivative out in plain operations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from elkit._model.shapes import Floats, Mask, Vector


def _along(function: Callable[[Any], Any], data: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp`, but what does not move is left out, as its zero could meet an infinite slope."""
    leaves, tree = jax.tree.flatten(data)
    moving = {
        place: dot
        for place, dot in enumerate(jax.tree.leaves(tangent))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }

    def of_moving(some: dict[int, Floats]) -> Any:
        return function(jax.tree.unflatten(tree, [some.get(*each) for each in enumerate(leaves)]))

    return jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))


def _change(value: Floats) -> Floats:
    """Zero, with the derivative of `value`."""
    value = jnp.where(jnp.isfinite(value), value, 0.0)
    return value - stop_gradient(value)


def _moving_as(value: Floats, expression: Floats) -> Floats:
    return stop_gradient(value) + _change(expression)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_slope_of(expression: Callable[[Any], Any], value: Any, data: Any) -> Any:
    """`value`, with the derivatives of an equal `expression(data)`."""
    return value


@partial(with_slope_of.defjvp, symbolic_zeros=True)
def _slope_of(expression: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    again, slope = _along(expression, primals[1], tangents[1])
    return jax.tree.map(_moving_as, primals[0], again), slope


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(conditions: Callable[[Vector, Any], Vector], point: Vector, data: Any) -> Vector:
    """`point`, which is a root of `conditions(point, data)`, with the derivatives of that root."""
    return point


@partial(attach.defjvp, symbolic_zeros=True)
def _slope_of_root(conditions: Callable[[Vector, Any], Vector], primals: Any, tangents: Any) -> Any:
    point, data = stop_gradient(primals[0]), primals[1]
    jacobian = jax.jit(jax.jacfwd(conditions))
    step = jnp.linalg.solve(jacobian(point, stop_gradient(data)), conditions(point, data))
    point -= _change(step)
    _, push = _along(partial(conditions, point), data, tangents[1])
    return point, -jnp.linalg.solve(jacobian(point, data), push)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def envelope(
    function: Callable[[Vector, Any], Vector], value: Vector, at: Vector, is_free: Mask, data: Any
) -> Vector:
    """`value`, which is `function(at, data)` at its optimum, with the derivatives of that optimum.

    Each entry of `value` depends on its own entry of `at`. Where that is not free, it stays put.
    """
    return value


@partial(envelope.defjvp, symbolic_zeros=True)
def _slope_of_optimum(
    function: Callable[[Vector, Any], Vector], primals: Any, tangents: Any
) -> Any:
    value, at, is_free, data = primals
    at, ones = stop_gradient(at), jnp.ones_like(at)

    def slope_at(at: Vector) -> Vector:
        return jax.jvp(lambda each: function(each, data), (at,), (ones,))[1]

    # That `at` moves with the data matters only to the second derivative.
    slope, bend = jax.jvp(slope_at, (at,), (ones,))
    moves = is_free & (jnp.abs(bend) > 0)
    at -= _change(jnp.where(moves, slope, 0.0) / stop_gradient(jnp.where(moves, bend, 1.0)))
    again, tangent = _along(partial(function, at), data, tangents[3])
    return _moving_as(value, again), tangent
