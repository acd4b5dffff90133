"""Sharing tasks, such as the chunks of a batch, among a CPU's cores.

XLA runs a small kernel on only one of them, and so does NumPy.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import jax

from elkit._runtime import placement
from elkit._runtime.precision import float64

_MOST_THREADS = 8  # about a tenth of a chunk's time is Python's, which only one thread can run


@cache
def available() -> int:
    """How many cores this process may use, by its affinity and its container's quota."""
    from joblib import cpu_count

    return cpu_count()


def map_shared(work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """`work(task)` for each task, in order. The caller takes tasks too.

    So they get done even where Python will start no thread.
    """
    if len(tasks) < 2 or (threads := min(available(), _MOST_THREADS, len(tasks))) < 2:
        return [work(task) for task in tasks]
    found: list[Any] = [None] * len(tasks)
    errors: list[BaseException] = []
    places, lock = iter(range(len(tasks))), threading.Lock()
    device = placement.named_default()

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
