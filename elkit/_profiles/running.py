"""A kernel on each row of some columns: compiled and called on the host, or inside a trace.

Under a trace, a column with a single row is shared by all the rows.

Under `vmap` a `cond` runs both branches and a loop lasts as long as its slowest row, so every
sample would pay for the hardest. Here `vmap` only lengthens a list of questions. Those that need an
answer are sorted by effort and solved a group at a time.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from elkit._runtime import placement
from elkit._runtime.arrays import Array, is_traced, select, take
from elkit._runtime.batches import FEW, chunk_size, map_rows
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


class _Questions(NamedTuple):
    needed: Array
    effort: Array
    owner: Array  # the row of the data that each is about
    own: Any
    answers: Any


def where_needed(
    solve: Callable[[Any, Any], Any],
    data: Any,
    questions: Any,
    otherwise: Any,
    *,
    needed: Array,
    effort: Array,
    group: int,
) -> Any:
    """`solve(data, question)` for the `needed` questions, and `otherwise` for the rest.

    All but `data` have the questions along a first axis. No gradient flows through the answers.
    """
    listed = _Questions(needed, effort, jnp.zeros(len(needed), int), questions, otherwise)
    data = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], data)
    return _flattening(solve, group)(*jax.lax.stop_gradient((data, listed)))


def _flattening(solve: Callable[[Any, Any], Any], group: int) -> Callable[[Any, _Questions], Any]:
    """`_in_groups`, with a rule that folds each `vmap` into the rows that it has already."""
    run = custom_vmap(partial(_in_groups, solve, group))

    @run.def_vmap
    def fold(size: int, mapped: Any, data: Any, listed: _Questions) -> tuple[Any, Any]:
        def spread(leaf: Array, is_mapped: bool) -> Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        everywhere = jax.tree.map(lambda _: True, listed.answers)
        if not size or any(map(_is_sharded, jax.tree.leaves((data, listed)))):
            # Sorting would move rows between devices.
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            return jax.vmap(partial(_in_groups, solve, 1), axes)(data, listed), everywhere

        pairs = zip(jax.tree.leaves(data), jax.tree.leaves(mapped[0]), strict=True)
        rows, count = max(leaf.shape[m] for leaf, m in pairs), listed.needed.shape[-1]

        def fold_data(leaf: Array, is_mapped: bool) -> Array:
            if not is_mapped and len(leaf) == 1:
                return leaf
            leaf = spread(leaf, is_mapped)
            return jax.lax.collapse(jnp.broadcast_to(leaf, (size, rows, *leaf.shape[2:])), 0, 2)

        listed = jax.tree.map(spread, listed, mapped[1])
        if any(jax.tree.leaves(mapped[0])):
            data = jax.tree.map(fold_data, data, mapped[0])
            listed = listed._replace(owner=listed.owner + rows * jnp.arange(size)[:, None])
        answers = run(data, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), listed))
        return jax.tree.map(lambda a: a.reshape(size, count, *a.shape[1:]), answers), everywhere

    return run


def _is_sharded(array: Array) -> bool:
    return any(axis is not None for axis in jax.typeof(array).sharding.spec)


def _in_groups(solve: Callable[[Any, Any], Any], group: int, data: Any, listed: _Questions) -> Any:
    """A leaf of `data` has a row for each owner, or a single row that they all share."""
    group = 1 if len(listed.needed) <= FEW else min(group, len(listed.needed))
    order = jnp.lexsort((listed.effort.astype(jnp.float32), ~listed.needed))
    count = jnp.sum(listed.needed)

    def one(place: Array) -> Any:
        owner = listed.owner[place]
        own = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[owner], data)
        return solve(own, jax.tree.map(lambda leaf: leaf[place], listed.own))

    def advance(state: tuple[Array, Any]) -> tuple[Array, Any]:
        start, answers = state
        # The last group is filled with copies of its last question.
        places = order[jnp.minimum(start + jnp.arange(group), count - 1)]
        places = places if group > 1 else places[0]
        fresh = (jax.vmap(one) if group > 1 else one)(places)
        return start + group, jax.tree.map(lambda a, new: a.at[places].set(new), answers, fresh)

    return jax.lax.while_loop(lambda state: state[0] < count, advance, (0, listed.answers))[1]
