"""Derivatives and linear algebra for the small systems of one solve.

LAPACK, called on millions of tiny matrices, would dominate a batch.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from elkit._model.shapes import Flag, Matrix, Scalar, Vector
from elkit._runtime.arrays import Array, take


def expand(function: Callable[[Vector], tuple[Scalar, Any]], size: int) -> tuple[Any, ...]:
    """The value, gradient and Hessian of a function at zero, and its second output."""

    def gradient(step: Vector) -> tuple[Vector, tuple[Any, ...]]:
        (value, extra), first = jax.value_and_grad(function, has_aux=True)(step)
        return first, (value, first, extra)

    second, (value, first, extra) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(size))
    return value, first, second, extra


def for_each(indices: Iterable[int], step: Callable[[Any, Any], Any], state: Any) -> Any:
    """Apply `step(index, state)` in turn. Unrolled, XLA would redo each step in the next."""
    indices = list(indices)
    if len(indices) > 1:
        return jax.lax.scan(lambda s, i: (step(i, s), None), state, jnp.array(indices))[0]
    return step(indices[0], state) if indices else state


def for_alike(function: Callable[[Any], Any], items: Sequence[Any], *, at_once: bool) -> list[Any]:
    """`function` of each item. If they are pytrees of one shape, its code is made only once.

    They are then taken `at_once`, as by `vmap`, or else in a loop.
    """
    forms = [(jax.tree.structure(it), *map(jnp.shape, jax.tree.leaves(it))) for it in items]
    if len(items) < 2 or any(form != forms[0] for form in forms):
        return list(map(function, items))
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *items)
    found = jax.vmap(function)(stacked) if at_once else jax.lax.map(function, stacked)
    return [take(found, index) for index in range(len(items))]


def eliminate(matrix: Matrix, index: Scalar, row: Float[Array, " j"]) -> Matrix:
    """One step of Gauss-Jordan elimination. `row` is the pivot's row, divided by the pivot."""
    own = (jnp.arange(len(matrix)) == index)[:, None]
    return jnp.where(own, row[None], matrix - matrix[:, index, None] * row[None])


def reduce(matrix: Matrix, count: int) -> Matrix:
    """Eliminate the first `count` unknowns, whose block must be definite."""
    return for_each(range(count), lambda i, m: eliminate(m, i, m[i] / m[i, i]), matrix)


def solve(matrix: Float[Array, "i i"], right: Float[Array, "i ..."]) -> Float[Array, "i ..."]:
    """The solution of a definite system, for a vector or for each column of a matrix."""
    size = len(matrix)
    joined = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    return reduce(joined, size)[:, size:].reshape(right.shape)


def product(left: Matrix, right: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """left @ right, in a form that XLA fuses with its neighbours."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def is_singular(products: Float[Array, "i i"]) -> Flag:
    """Whether a matrix of inner products has a vector that the others explain but for rounding."""
    length = jnp.sqrt(jnp.diagonal(products))

    def step(index: Scalar, state: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        matrix, singular = state
        pivot = matrix[index, index]
        return eliminate(matrix, index, matrix[index] / pivot), singular | ~(pivot > 2e-12)

    scaled = products / length[None] / length[:, None]
    return for_each(range(len(products)), step, (scaled, jnp.array(False)))[1]
