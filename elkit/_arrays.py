"""Code that summarises data runs on NumPy arrays on the host and on JAX arrays on a device."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any


def namespace(array: Array) -> Any:
    """`jax.numpy` for JAX arrays and tracers, otherwise `numpy`."""
    return jnp if isinstance(array, jax.Array) else np
