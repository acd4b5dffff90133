"""Sharing the chunks of a batch among a CPU's cores, as XLA runs a small kernel on only one."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from elkit._runtime.precision import float64

_MOST_THREADS = 8  # about a tenth of a chunk's time is Python's, which only one thread can run


def available() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_shared(work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """`work(task)` for each task, in order. The first runs alone, because it may compile."""
    if len(tasks) < 3 or (threads := min(available(), _MOST_THREADS, len(tasks) - 1)) < 2:
        return [work(task) for task in tasks]

    def in_thread(task: Any) -> Any:
        with float64():  # JAX's settings belong to a thread
            return jax.block_until_ready(work(task))

    first = work(tasks[0])
    with ThreadPoolExecutor(threads, "elkit") as pool:
        return [first, *pool.map(in_thread, tasks[1:])]
