"""A kernel on each row of some columns: compiled and called on the host, or inside a trace.

Under a trace, a column with a single row is shared by all the rows.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from elkit._arrays import Array, take
from elkit._runtime import placement
from elkit._runtime.control import is_traced, select
from elkit._runtime.devices import chunk_size, map_rows
from elkit._runtime.grouping import where_needed
from elkit._solver import implicit

Kernel = Callable[..., Any]  # of what all rows share, and then of one row of each column
_traced_once = cache(jax.jit)


def pick(tree: Any, rows: Array) -> Any:
    """`take`, but under a trace the data of a single sample are not copied for each row."""
    return jax.tree.map(lambda a: a if is_traced(a) and len(a) == 1 else a[rows], tree)


def _apart(columns: Any) -> tuple[list[Array], list[Array], Callable[[Any, Any], Any]]:
    """The single rows, the true columns, and the function that puts one row together again."""
    leaves, tree = jax.tree.flatten(columns)
    is_single = [len(leaf) == 1 for leaf in leaves]

    def together(singles: list[Array], others: list[Array]) -> Any:
        each = {True: iter(singles), False: iter(others)}
        return jax.tree.unflatten(tree, [next(each[kind]) for kind in is_single])

    singles = [leaf[0] for leaf in leaves if len(leaf) == 1]
    return singles, [leaf for leaf in leaves if len(leaf) > 1], together


def every_row(
    kernel: Kernel, shared: Any, *columns: Any, wanted: Array = None, **on_host: Any
) -> Any:
    """The kernel on every row, with derivatives. Further options are those of `map_rows`.

    A row that is not `wanted` may hold anything. It passes no derivative on, so that its NaN cannot
    reach the data that it shares with the others.
    """
    if not any(map(is_traced, jax.tree.leaves((columns, wanted)))):
        return map_rows(kernel, shared, *columns, **on_host)
    singles, others, together = _apart((columns, wanted))

    def one(own: list[Array]) -> Any:
        row, is_wanted = together(singles, own)
        if is_wanted is None:
            return _traced_once(kernel)(shared, *row)
        given, row = jax.tree.map(partial(_moving_if, is_wanted), (shared, row))
        return jax.tree.map(partial(_moving_if, is_wanted), _traced_once(kernel)(given, *row))

    return jax.vmap(one)(others) if others else take(one([]), None)


def _moving_if(moves: Array, value: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value
    return jnp.where(moves, value, jax.lax.stop_gradient(value))


def seek_rows(
    kernel: Kernel, shared: Any, columns: Any, wanted: Array, effort: Array, cost: int
) -> Any:
    """Under a trace, the kernel on the wanted rows alone, with no derivative. The rest are zero."""
    singles, others, together = _apart(columns)

    def solve(data: tuple[Any, list[Array]], own: list[Array]) -> Any:
        return _traced_once(kernel)(data[0], *together(data[1], own))

    data = jax.tree.map(jnp.asarray, (shared, singles))
    others = jax.tree.map(jnp.asarray, others)
    shapes = jax.eval_shape(solve, data, take(others, 0))
    zeros = jax.tree.map(lambda each: jnp.zeros((len(wanted), *each.shape), each.dtype), shapes)
    widest = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(columns))
    group = chunk_size(max(cost, widest), placement.current())
    return where_needed(solve, data, others, zeros, needed=wanted, effort=effort, group=group)


def solve_rows(
    kernel: Kernel, shared: Any, *columns: Any, wanted: Array, cost: int = 0, of: int = 0
) -> Any:
    """`every_row` for a kernel that searches, so that a trace too must skip what is not wanted."""
    if not is_traced(wanted):
        return map_rows(kernel, shared, *columns, cost=cost, of=of)
    found = seek_rows(kernel, shared, columns, wanted, 0.0 * wanted, cost)
    return implicit.with_slope_of(partial(_again, kernel), found, (shared, columns, wanted))


def _again(kernel: Kernel, data: tuple[Any, Any, Array]) -> Any:
    shared, columns, wanted = data
    found = every_row(kernel, shared, *columns, wanted=wanted)
    return select(wanted, found, jax.tree.map(jnp.zeros_like, found))
