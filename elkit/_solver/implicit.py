"""Derivatives of a solution in the data, by the implicit function theorem.

A search runs on data that carry no derivative. These functions attach one to what it has found.
Each works in both modes and at second order, and costs nothing unless a derivative is asked for.
The functions that they are given must take all that is traced as `data`, and close over none of it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from elkit._model.shapes import Floats, Mask, Vector


def _slope(function: Callable[[Any], Any], data: Any, tangent: Any) -> Any:
    """The derivative of `function` along a tangent.

    What does not move is left out, because its zero could meet an infinite slope.
    """
    tree: Any  # some versions of JAX hide its methods from mypy
    leaves, tree = jax.tree.flatten(data)
    moving = {
        place: dot
        for place, dot in enumerate(tree.flatten_up_to(tangent))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }

    def of_moving(some: dict[int, Floats]) -> Any:
        return function(tree.unflatten([some.get(*each) for each in enumerate(leaves)]))

    return jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_slope_of(expression: Callable[[Any], Any], value: Any, data: Any) -> Any:
    """`value`, with the derivatives of an equal `expression(data)`."""
    return value


@partial(with_slope_of.defjvp, symbolic_zeros=True)
def _(expression: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    return with_slope_of(expression, *primals), _slope(expression, primals[1], tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(conditions: Callable[[Vector, Any], Vector], point: Vector, data: Any) -> Vector:
    """`point`, which is a root of `conditions(point, data)`, with the derivatives of that root."""
    return point


@partial(attach.defjvp, symbolic_zeros=True)
def _(conditions: Callable[[Vector, Any], Vector], primals: Any, tangents: Any) -> Any:
    point, data = attach(conditions, *primals), primals[1]
    push = _slope(partial(conditions, point), data, tangents[1])
    return point, -jnp.linalg.solve(jax.jacfwd(conditions)(point, data), push)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def envelope(
    function: Callable[[Vector, Any], Vector],
    value: Vector,
    at: Vector,
    is_free: Mask,
    data: Any,
) -> Vector:
    """`value`, which is `function(at, data)` at its optimum, with the derivatives of that optimum.

    Each entry of `value` depends on its own entry of `at`. Where that is not free, it stays put.
    """
    return value


@partial(envelope.defjvp, symbolic_zeros=True)
def _(function: Callable[[Vector, Any], Vector], primals: Any, tangents: Any) -> Any:
    _, at, is_free, data = primals
    at = _stationary(function, at, is_free, data)
    return envelope(function, *primals), _slope(partial(function, at), data, tangents[3])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(
    function: Callable[[Vector, Any], Vector], at: Vector, is_free: Mask, data: Any
) -> Vector:
    """`at`, moving with the data. Only a second derivative of the optimum depends on that."""
    return at


@partial(_stationary.defjvp, symbolic_zeros=True)
def _(function: Callable[[Vector, Any], Vector], primals: Any, tangents: Any) -> Any:
    (_, is_free, data), at = primals, _stationary(function, *primals)

    def slope(at: Vector, data: Any) -> Vector:
        return jax.jvp(lambda each: function(each, data), (at,), (jnp.ones_like(at),))[1]

    bend = jax.jvp(lambda each: slope(each, data), (at,), (jnp.ones_like(at),))[1]
    moves = is_free & (jnp.abs(bend) > 0)
    push = _slope(partial(slope, at), data, tangents[2])
    return at, jnp.where(moves, -push, 0.0) / jnp.where(moves, bend, 1.0)
