"""Work that only some rows of a batch need, or that some finish long before the rest.

Under `vmap` a `cond` runs both branches and a loop lasts as long as its slowest row, so every
sample would pay for the hardest. Here `vmap` only lengthens a list of questions. Those that need an
answer are sorted by effort and solved a group at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from elkit._arrays import Array

_FEW = 4  # up to this many questions are solved one by one, which compiles sooner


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
    group = 1 if len(listed.needed) <= _FEW else min(group, len(listed.needed))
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
