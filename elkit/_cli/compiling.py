"""What the program does about compiling: it keeps the code, and says when it makes you wait."""

import contextlib
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from elkit._cli.output import tell
from elkit._runtime import kernel_cache

CACHE_BYTES = 200 * 10**6
PATIENCE = 3.0  # seconds
_COMPILING = "/jax/core/compile/"  # the events of tracing, lowering and compiling
_CACHE_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([\w<>.-]+)'"


@contextlib.contextmanager
def managed() -> Iterator[None]:
    """For a process of our own, whose JAX settings are therefore ours to change."""
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder, patterns = _folder(given), [f"*{kernel_cache.SUFFIX}"]
    # JAX's cache holds the smaller programs. In a folder of the user's, its entries are not ours.
    ours = folder if given is None else None
    if ours is not None:
        jax.config.update("jax_compilation_cache_dir", str(ours))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        patterns.append("*-cache")
    kernel_cache.enable(folder)
    _discard_damaged(ours)
    if sys.stderr is not None and sys.stderr.isatty():
        notice = Notice(PATIENCE, is_kept=folder is not None)
        jax.monitoring.register_scalar_listener(notice.begin)
        jax.monitoring.register_event_duration_secs_listener(notice.end)
    try:
        yield
    finally:
        if folder is not None:
            kernel_cache.trim(
                (path for each in patterns for path in folder.glob(each)), CACHE_BYTES
            )


def _folder(given: str | None) -> Path | None:
    if (
        not jax.config.values["jax_enable_compilation_cache"]
        or given == ""
        or "://" in (given or "")
    ):
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(given or os.path.join(home, "elkit"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder


def _discard_damaged(folder: Path | None) -> None:
    """JAX warns of an entry that it cannot read, and would leave it there for every later run."""
    show = warnings.showwarning

    def discard(message: Warning | str, *details: Any, **more: Any) -> None:
        trouble = re.match(_CACHE_TROUBLE, str(message))
        if trouble is None:
            show(message, *details, **more)
        elif folder is not None:
            kernel_cache.trim(folder.glob(f"{trouble[2]}-*-cache"), -1)

    warnings.filterwarnings("always", _CACHE_TROUBLE)
    warnings.showwarning = discard


class Notice:
    """Says so, once, when compiling has taken `patience` seconds in all."""

    def __init__(self, patience: float, *, is_kept: bool) -> None:
        self._patience, self._depth, self._since = patience, 0, 0.0
        self._text = "Compiling, which can take a minute."
        if is_kept:
            self._text += " The next run of this kind will be quick."
        self._timer: threading.Timer | None = None
        self._lock, self._has_spoken = threading.Lock(), False

    def begin(self, event: str, *_: Any, **__: Any) -> None:
        with self._lock:
            if not event.startswith(_COMPILING) or self._has_spoken:
                return
            self._depth += 1
            if self._depth == 1:
                self._since = time.monotonic()
                self._timer = threading.Timer(self._patience, self._speak)
                self._timer.daemon = True
                self._timer.start()

    def end(self, event: str, *_: Any, **__: Any) -> None:
        with self._lock:
            if not event.startswith(_COMPILING) or not self._depth:
                return
            self._depth -= 1
            if self._depth == 0 and self._timer is not None:
                self._timer.cancel()
                self._patience -= time.monotonic() - self._since

    def _speak(self) -> None:
        with self._lock:
            if not self._has_spoken:
                self._has_spoken = True
                tell("note", self._text)
