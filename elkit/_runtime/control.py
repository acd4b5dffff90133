"""Indexing, branches and loops that let one text of a rule run in NumPy and under a JAX trace.

A rule holds one number for each sample: a scalar for a lone sample, an array for a batch. NumPy
can look at these numbers and skip work. A trace cannot, so it does the work for every sample and
then selects. Either way the answer is the same.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from elkit._arrays import Array, namespace


def is_traced(array: Array) -> bool:
    """Whether `array` belongs to JAX, so that its values may not be known yet."""
    return not isinstance(array, (np.ndarray, np.generic, int)) and namespace(array) is not np


def column(numbers: Array) -> Array:
    """Each sample's number, shaped to meet that sample's row of values."""
    return numbers[..., None] if getattr(numbers, "ndim", 0) else numbers


def entry(values: Array, index: Array) -> Array:
    """Each sample's entry at its own index along the last axis."""
    if isinstance(values, np.ndarray) and not is_traced(index):
        if values.ndim == 1:
            return values[index]
        return values[:, index] if isinstance(index, int) else values[np.arange(len(values)), index]
    if isinstance(index, int):
        return values[..., index]
    index = jnp.broadcast_to(index, values.shape[:-1])
    return jnp.take_along_axis(values, index[..., None], axis=-1, mode="clip")[..., 0]


def where(condition: Array, if_true: Array, if_false: Array) -> Array:
    """Like `numpy.where`, but a lone sample's scalars stay scalars, which are far quicker."""
    if isinstance(condition, (bool, np.bool_)):
        return if_true if condition else if_false
    return (jnp if is_traced(condition) else np).where(condition, if_true, if_false)


def may_hold(condition: Array) -> bool:
    """False only if `condition` is known to fail for every sample."""
    if isinstance(condition, np.bool_):
        return bool(condition)
    return is_traced(condition) or bool(np.count_nonzero(condition))


def only_where(
    condition: Array, step: Callable[..., Array], *arguments: Any, otherwise: Array
) -> Array:
    """`step(*arguments)` for the samples that meet `condition`, and `otherwise` for the rest.

    Each argument is a `Side` or has one number for each sample.
    """
    if is_traced(condition):
        return where(condition, step(*arguments), otherwise)
    if not may_hold(condition):
        return otherwise
    if condition.ndim == 0 or np.count_nonzero(condition) == len(condition):
        return step(*arguments)
    chosen = (
        argument[condition] if isinstance(argument, np.ndarray) else argument.select(condition)
        for argument in arguments
    )
    result = np.array(otherwise)
    result[condition] = step(*chosen)
    return result


def repeat(
    step: Callable[[Array, Array], tuple[Array, Array]], value: Array, going: Array
) -> Array:
    """Set `value, going = step(value, going)` for as long as any sample is going."""
    if is_traced(going):
        return lax.while_loop(lambda now: now[1].any(), lambda now: step(*now), (value, going))[0]
    while may_hold(going):
        value, going = step(value, going)
    return value
