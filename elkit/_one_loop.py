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
from jax.extend.core import ClosedJaxpr, Jaxpr

from elkit._arrays import Array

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
    exp exp2 expm1 log log1p logistic tanh erf erfc
    """.split()  # noqa: SIM905
)


def is_plain(jaxpr: Jaxpr) -> bool:
    """Whether a traced program can become one function."""

    def inner(value: Any) -> list[Jaxpr]:
        if isinstance(value, tuple):
            return [each for item in value for each in inner(item)]
        if isinstance(value, Jaxpr):
            return [value]
        return [value.jaxpr] if isinstance(value, ClosedJaxpr) else []

    return all(
        equation.primitive.name in _PLAIN
        and all(map(is_plain, inner(tuple(equation.params.values()))))
        for equation in jaxpr.eqns
    )


def in_turn(solve: Callable[[Array], Array], chunk: Array, width: int) -> Array:
    """`solve` for each row of a matrix, where it is plain and gives a vector of this width."""

    def step(last: tuple[Array, Array, Array], row: Array) -> tuple[Any, Array]:
        # A short chunk is padded with copies of its last row.
        started, before, answer = last
        repeated = started & jnp.array_equal(row, before, equal_nan=True)
        answer = jax.lax.cond(repeated, lambda: answer, lambda: solve(row))
        return (True, row, answer), answer

    @jax.jit
    def whole(chunk: Array) -> Array:
        return jax.lax.scan(step, (False, chunk[0], jnp.zeros(width)), chunk)[1]

    return set_xla_metadata(whole(chunk), xla_cpu_small_call="true", inlineable="false")
