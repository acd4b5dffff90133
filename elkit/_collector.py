"""Imports and traces make many objects and little garbage, so looking for it is time lost."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    """Python's garbage collector rests. Of several threads, the one that stopped it restarts it."""
    was_on = gc.isenabled()
    if was_on:
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
