"""Telling a person at a terminal or in a notebook why they wait."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from elkit._runtime import kernel_cache


def is_watched() -> bool:
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


class Notice:
    """Says so, once, when compiling has taken `patience` seconds in all."""

    def __init__(self, patience: float) -> None:
        self._patience, self._depth, self._since = patience, 0, 0.0
        self._timer: threading.Timer | None = None
        self._lock, self._has_spoken = threading.Lock(), False

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        self.begin()
        try:
            yield
        finally:
            self.end()

    def begin(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1 and not self._has_spoken and is_watched():
                self._since = time.monotonic()
                self._timer = threading.Timer(self._patience, self._speak)
                self._timer.daemon = True
                with contextlib.suppress(RuntimeError):  # Python is shutting down
                    self._timer.start()

    def end(self) -> None:
        with self._lock:
            self._depth = max(self._depth - 1, 0)
            if self._depth == 0 and self._timer is not None:
                self._timer.cancel()
                self._timer = None
                self._patience -= time.monotonic() - self._since

    def _speak(self) -> None:
        with self._lock:
            if self._has_spoken:
                return
            self._has_spoken = True
        text = "elkit: note: Compiling, which takes from a few seconds to a minute."
        if kernel_cache.folder() is not None:
            text += " The code is kept for the next run."
        print(text, file=sys.stderr, flush=True)


NOTICE = Notice(patience=1.0)
