"""The conditions in which elkit uses JAX, set up without touching the host program's own."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

_TRANSFERS = ("host_to_device", "device_to_device", "device_to_host")
_first_user = SimpleNamespace(pid=None)  # the process in which elkit first used JAX


def _refuse_a_fork() -> None:
    """A forked child has JAX's locks but not its threads, and would wait for them for ever."""
    _first_user.pid = _first_user.pid or os.getpid()
    if _first_user.pid != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used elkit, and JAX cannot run in "
            'such a copy. Start the workers with "spawn": multiprocessing.get_context("spawn")'
            ".Pool(), or that context as the mp_context of a ProcessPoolExecutor. A batch, as in "
            "elkit.mean(x, axis=1), needs no workers."
        )


def _without_mesh() -> AbstractContextManager[Any]:
    """elkit places its own work, which a mesh that the user has set would contradict."""
    if not jax.sharding.get_abstract_mesh().empty:
        for nothing in (None, jax.sharding.Mesh(np.empty((), object), ())):  # the second for 0.8
            with suppress(ValueError):  # inside a transformation the mesh has to stay
                return jax.set_mesh(nothing)
    return nullcontext()


def _with_transfers() -> AbstractContextManager[Any]:
    """elkit hands JAX NumPy arrays, which a guard on the user's own transfers would forbid."""
    guards = (getattr(jax.config, f"jax_transfer_guard_{way}", None) for way in _TRANSFERS)
    return jax.transfer_guard("allow") if any(guards) else nullcontext()


def is_tracing() -> bool:
    """Whether JAX is recording operations, as in `jit`, rather than running them."""
    return isinstance(jax.lax.stop_gradient(0.0), jax.core.Tracer)


@contextmanager
def float64() -> Iterator[None]:
    """Run elkit's own JAX work: in 64 bits and under no mesh, for one block in this thread only."""
    _refuse_a_fork()
    try:
        with jax.enable_x64(True), _without_mesh(), _with_transfers():
            yield
    except Exception as error:
        if is_tracing():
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
