"""The conditions in which elkit uses JAX, set up without touching the host program's own."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import jax
import jax.numpy as jnp

_first_user: int | None = None  # the id of the process in which elkit first used JAX


def _refuse_a_fork() -> None:
    """A forked child has JAX's locks but not its threads, and would wait for them for ever."""
    global _first_user
    _first_user = _first_user or os.getpid()
    if _first_user != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used elkit, and JAX cannot run in "
            'such a copy. Start the workers with "spawn": multiprocessing.get_context("spawn")'
            ".Pool(), or that context as the mp_context of a ProcessPoolExecutor. A batch, as in "
            "elkit.mean(x, axis=1), needs no workers."
        )


def _without_mesh() -> AbstractContextManager[Any]:
    """elkit places its own work, which a mesh that the user has set would contradict."""
    if not jax.sharding.get_abstract_mesh().empty:
        with suppress(ValueError):  # inside a transformation the mesh has to stay
            return jax.set_mesh(None)
    return nullcontext()


@contextmanager
def float64() -> Iterator[None]:
    """Run elkit's own JAX work: in 64 bits and under no mesh, for one block in this thread only."""
    _refuse_a_fork()
    try:
        with jax.enable_x64(True), _without_mesh():
            yield
    except Exception as error:
        if isinstance(jnp.zeros(()), jax.core.Tracer):
            raise ValueError(
                "This function returns NumPy arrays, so it cannot run inside jax.jit, scan or the "
                "like, even on concrete data. Use elkit.pure there, or call it outside."
            ) from error
        raise


def require_float64(name: str) -> None:
    """Refuse to trace in 32-bit mode, where the likelihood loses all its digits."""
    _refuse_a_fork()
    if jax.dtypes.canonicalize_dtype(float).itemsize != 8:
        raise ValueError(
            f"{name} needs 64-bit JAX. Call jax.config.update('jax_enable_x64', True) at "
            "start-up, or wrap the whole computation in `with jax.enable_x64(True):`."
        )
