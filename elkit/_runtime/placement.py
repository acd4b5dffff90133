"""Which devices do a piece of work, and how much of it they take at once.

Large work goes where JAX would put it. Small work stays on the CPU: an accelerator would compile
for it in every process, and then wait for the host at each turn of each loop.
"""

from functools import cache
from typing import Any

import jax

Device = Any
Devices = tuple[Device, ...]

FEWEST_VALUES = 2**22  # of data. Less is summarised, or simulated, on the CPU

_WITH_FLOAT64 = ("cpu", "gpu")  # "gpu" is CUDA or ROCm. A TPU and Apple's GPUs have none
_UNSTATED_MEMORY = 2**32
_CHUNKS_IN_MEMORY = 8  # which leaves room for the data, and for other workers
_GROWTH = 4  # from one size of chunk to the next. Each size compiles, so there are few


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
