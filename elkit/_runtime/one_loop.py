"""On a CPU, solving the rows of a chunk one after another, in one piece of machine code.

XLA normally runs each small operation as a task of its own, and under `vmap` every row waits for
the slowest. A solve is thousands of operations on a few numbers, so both cost more than the
arithmetic. XLA can instead emit a whole call as one function, as it does for its own small loops.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from elkit._runtime import user_function
from elkit._runtime.arrays import Array

# How XLA is asked for it is no stable interface, so it is asked only in tested releases.
IS_AVAILABLE = jax.__version_info__ < (0, 13)

# Such a function cannot call XLA's runtime, as a sort, a scatter or LAPACK would, and asking for
# that can abort the process. So only the operations that are named here are trusted.
_PLAIN = frozenset(
    """
    jit closed_call cond scan while custom_jvp_call custom_vjp_call custom_linear_solve
    platform_index stop_gradient convert_element_type copy iota broadcast_in_dim reshape squeeze
    transpose rev slice dynamic_slice gather pad concatenate split stack unstack select_n clamp
    eq ne lt le gt ge and or not xor is_finite argmax argmin
    reduce_and reduce_or reduce_max reduce_min reduce_sum
    add add_any sub mul div rem neg abs sign floor ceil max min square integer_pow pow sqrt rsqrt
    exp exp2 expm1 log log1p logistic tanh erf erfc polynomial bitcast_convert_type
    one_minus_square log2 cbrt round sin cos tan atan sinh cosh asinh atanh
    """.split()  # noqa: SIM905
)


def is_plain(program: Any) -> bool:
    """Whether a jaxpr can become one function."""
    return {primitive.name for primitive in user_function.primitives(program)} <= _PLAIN


def in_turn(solve: Callable[[Any, Array], Array], shared: Any, chunk: Array, width: int) -> Array:
    """`solve(shared, row)` for each row of a matrix. It is plain, and gives a vector so wide."""

    @jax.jit
    def whole(shared: Any, chunk: Array) -> Array:
        def step(last: tuple[Array, Array, Array], row: Array) -> tuple[Any, Array]:
            # A short chunk is padded with copies of its last row.
            started, before, answer = last
            repeated = started & jnp.array_equal(row, before, equal_nan=True)
            answer = jax.lax.cond(repeated, lambda: answer, lambda: solve(shared, row))
            return (True, row, answer), answer

        # XLA aborts on an argument that such a function never reads, and its own simplifying can
        # leave one. So an empty argument is made anew here, and a spare column reads all the rest.
        shared = jax.tree.map(lambda a: a if a.size else jnp.zeros(a.shape, a.dtype), shared)
        spare = sum(jnp.sum(leaf != 0) for leaf in jax.tree.leaves((shared, chunk[0])))
        if len(chunk) == 1:  # the loop would hold copies of the row, which may be vast
            answers = solve(shared, chunk[0])[None]
        else:
            answers = jax.lax.scan(step, (False, chunk[0], jnp.zeros(width)), chunk)[1]
        return jnp.concatenate([answers, jnp.full((len(chunk), 1), spare, float)], axis=1)

    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    return set_xla_metadata(whole(shared, chunk), **marks)[:, :-1]
