"""Derivatives of a solution in the data, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxopt import implicit_diff

from elkit._arrays import Array


@jax.custom_jvp
def with_slope_of(value: Array, expression: Array) -> Array:
    """`value`, with the derivatives of an equal `expression` that is otherwise never computed."""
    return value


@with_slope_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_slope_of(*primals), tangents[1]


def attach(conditions: Callable[[Array, Any], Array], point: Array, data: Any) -> Array:
    """Return `point`, a root of `conditions(point, data)`, with its derivatives (reverse mode)."""

    def dense_solve(matvec: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(matvec)(right), right)

    @implicit_diff.custom_root(conditions, solve=dense_solve)
    def identity(at: Array, data: Any) -> Array:
        return at

    return identity(point, data)
