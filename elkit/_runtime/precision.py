"""The conditions in which elkit uses JAX, set up without touching the host program's own."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import SimpleNamespace
from typing import Any

import jax

from elkit._runtime import placement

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
        with suppress(ValueError):  # inside a transformation the mesh has to stay
            return jax.set_mesh(None)
    return nullcontext()


def _with_transfers() -> AbstractContextManager[Any]:
    """elkit hands JAX NumPy arrays, which a guard on the user's own transfers would forbid."""
    guards = (getattr(jax.config, f"jax_transfer_guard_{way}", None) for way in _TRANSFERS)
    return jax.transfer_guard("allow") if any(guards) else nullcontext()


def _on(device: placement.Device) -> AbstractContextManager[Any]:
    """To name the device that is the default anyway would hide the others from a batch."""
    return nullcontext() if device == placement.by_default()[0] else jax.default_device(device)


def is_tracing() -> bool:
    """Whether JAX is recording operations, as in `jit`, rather than running them."""
    return isinstance(jax.lax.stop_gradient(0.0), jax.core.Tracer)


@contextmanager
def float64(*, is_small: bool = True) -> Iterator[None]:
    """Run elkit's own JAX work: in 64 bits and under no mesh, for one block in this thread only.

    The block's default device is the first that `placement` chooses for work of that size.
    """
    _refuse_a_fork()
    device = placement.chosen(is_small=is_small)[0]
    try:
        with jax.enable_x64(True), _without_mesh(), _with_transfers(), _on(device):
            yield
    except Exception as error:
        if is_tracing():
            raise ValueError(
                "This function returns NumPy arrays, so it cannot run inside jax.jit, scan or the "
                "like, even on concrete data. Use elkit.pure there, or call it outside."
            ) from error
        if isinstance(error, jax.errors.JaxRuntimeError) and "Out of memory" in str(error):
            raise MemoryError(f"{error} Try less data, or a smaller chunk_size.") from error
        raise


def require_float64(name: str) -> None:
    """Refuse to trace in 32-bit mode, where the likelihood loses all its digits."""
    _refuse_a_fork()
    if jax.dtypes.canonicalize_dtype(float).itemsize != 8:
        raise ValueError(
            f"{name} needs 64-bit JAX. Call jax.config.update('jax_enable_x64', True) at "
            "start-up, or wrap the whole computation in `with jax.enable_x64(True):`."
        )
