"""Where work runs: on which devices and cores, and in what conditions.

Large work goes where JAX would put it. Small work stays on the CPU: an accelerator would compile
for it in every process, and then wait for the host at each turn of each loop. JAX is set up for
elkit's work without touching the host program's own settings.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

import jax

Device = Any
Devices = tuple[Device, ...]

FEWEST_VALUES = 2**22  # of data. Less is summarised, or simulated, on the CPU

_WITH_FLOAT64 = ("cpu", "gpu")  # "gpu" is CUDA or ROCm. A TPU and Apple's GPUs have none
_UNSTATED_MEMORY = 2**32
_CHUNKS_IN_MEMORY = 8  # which leaves room for the data, and for other workers
_GROWTH = 4  # from one size of chunk to the next. Each size compiles, so there are few

_TRANSFERS = ("host_to_device", "device_to_device", "device_to_host")
_first_user = SimpleNamespace(pid=None)  # the process in which elkit first used JAX
_MOST_THREADS = 8  # about a tenth of a chunk's time is Python's, which only one thread can run


def is_cpu(device: Device) -> bool:
    return device.platform == "cpu"


def has_float64(device: Device) -> bool:
    return device.platform in _WITH_FLOAT64


def named_default() -> Device | str | None:
    """What `jax.default_device` has been given in this thread."""
    return getattr(jax.config, "jax_default_device", None)


def by_default() -> Devices:
    """The device that is named as the default, or else all the local ones."""
    if isinstance(named := named_default(), str):
        return (jax.local_devices(backend=named)[0],)
    return tuple(jax.local_devices()) if named is None else (named,)


def chosen(*, is_small: bool = False) -> Devices:
    """The devices for a piece of work."""
    devices = by_default()
    if is_cpu(devices[0]) or (has_float64(devices[0]) and not is_small):
        return devices
    try:
        return (jax.local_devices(backend="cpu")[0],)
    except RuntimeError as error:  # JAX_PLATFORMS leaves it out
        if has_float64(devices[0]):
            return devices[:1]
        raise ValueError(
            f"elkit needs 64-bit floats, which the device {devices[0].device_kind} lacks, and JAX "
            "has no CPU to fall back on. Add cpu to JAX_PLATFORMS, or unset it."
        ) from error


def current() -> Device:
    """The device that a program is for, if it is traced now."""
    return chosen()[0]


def holding(array: jax.Array) -> Devices:
    return tuple(sorted(array.devices(), key=lambda device: device.id))


@cache
def memory(device: Device) -> int:
    """The bytes that JAX may use on an accelerator."""
    return (device.memory_stats() or {}).get("bytes_limit") or _UNSTATED_MEMORY


def rows_that_fit(device: Device, bytes_per_row: int) -> int:
    """The most rows that a chunk on an accelerator may have."""
    return max(1, memory(device) // (_CHUNKS_IN_MEMORY * bytes_per_row))


def rounded_up(rows: int, most: int) -> int:
    """One of a few sizes of chunk, so that a new size of batch seldom compiles."""
    size = 1
    while size < rows:
        size *= _GROWTH
    return min(size, most)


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


def _with_nans() -> AbstractContextManager[Any]:
    """A kernel gives NaN for what it was not asked, which `jax.debug_nans` takes for a fault."""
    return jax.debug_nans(False) if getattr(jax.config, "jax_debug_nans", False) else nullcontext()


def _on(device: Device) -> AbstractContextManager[Any]:
    """To name the device that is the default anyway would hide the others from a batch."""
    return nullcontext() if device == by_default()[0] else jax.default_device(device)


def is_tracing() -> bool:
    """Whether JAX is recording operations, as in `jit`, rather than running them."""
    return isinstance(jax.lax.stop_gradient(0.0), jax.core.Tracer)


@contextmanager
def float64(*, is_small: bool = True) -> Iterator[None]:
    """Run elkit's own JAX work: in 64 bits and under no mesh, for one block in this thread only.

    The block's default device is the first that is `chosen` for work of that size.
    """
    _refuse_a_fork()
    device = chosen(is_small=is_small)[0]
    try:
        with jax.enable_x64(True), _without_mesh(), _with_transfers(), _with_nans(), _on(device):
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


@cache
def core_count() -> int:
    """How many cores this process may use, by its affinity and its container's quota."""
    from joblib import cpu_count

    return cpu_count()


def map_shared(work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """`work(task)` for each task, in order, shared among a CPU's cores.

    XLA runs a small kernel on only one of them, and so does NumPy. The caller takes tasks too, so
    they get done even where Python will start no thread.
    """
    if len(tasks) < 2 or (threads := min(core_count(), _MOST_THREADS, len(tasks))) < 2:
        return [work(task) for task in tasks]
    found: list[Any] = [None] * len(tasks)
    errors: list[BaseException] = []
    places, lock = iter(range(len(tasks))), threading.Lock()
    device = named_default()

    def next_place() -> int | None:
        with lock:
            return None if errors else next(places, None)

    def take_tasks() -> None:
        try:
            # JAX's settings belong to a thread.
            with jax.default_device(device), float64(is_small=False):
                for place in iter(next_place, None):
                    found[place] = jax.block_until_ready(work(tasks[place]))
        except BaseException as error:
            errors.append(error)

    helpers = []
    with suppress(RuntimeError):  # Python is shutting down
        for _ in range(threads - 1):
            context = contextvars.copy_context()  # NumPy's settings are in it
            helper = threading.Thread(target=context.run, args=[take_tasks], name="elkit")
            helper.start()
            helpers.append(helper)
    take_tasks()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return found
