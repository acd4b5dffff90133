"""What the program adds to the library's care for compiling, as JAX's settings are its own.

JAX's cache then keeps the programs that are not elkit's kernels, such as those that draw samples.
"""

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from elkit._cli.output import tell
from elkit._runtime import kernel_cache
from elkit._runtime.notice import NOTICE

_COMPILING = "/jax/core/compile/"  # the events of tracing, lowering and compiling
_CACHE_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([\w<>.-]+)'"
_ENTRIES = "*-cache"


@contextlib.contextmanager
def managed() -> Iterator[None]:
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = kernel_cache.folder()
    # In a folder that was named for JAX, its entries are not ours to delete.
    ours = folder if given is None else None
    if ours is not None:
        jax.config.update("jax_compilation_cache_dir", str(ours))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    used = jax.config.values["jax_compilation_cache_dir"]
    if used and "://" not in used and not _is_safe_for_jax(Path(used)):
        jax.config.update("jax_compilation_cache_dir", None)
        if given is not None:
            tell("warning", f"Other users can write to {used}, so JAX's cache there is not used.")
    _discard_damaged(ours)
    jax.monitoring.register_scalar_listener(_on_compiling(NOTICE.begin))
    jax.monitoring.register_event_duration_secs_listener(_on_compiling(NOTICE.end))
    try:
        yield
    finally:
        if folder is not None:
            entries = [*folder.glob(f"*{kernel_cache.SUFFIX}")]
            entries += ours.glob(_ENTRIES) if ours is not None else ()
            kernel_cache.trim(entries, kernel_cache.MOST_BYTES)


def _on_compiling(action: Callable[[], None]) -> Callable[..., None]:
    return lambda event, *_, **__: action() if event.startswith(_COMPILING) else None


def _is_safe_for_jax(folder: Path) -> bool:
    """JAX runs an entry unchecked, so no other user may be able to change it, or its folder."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        own = folder.stat()
        entries = [path.stat() for path in folder.glob(_ENTRIES)]
        parents = [path.stat() for path in folder.resolve().parents]
    except OSError:
        return False
    if not hasattr(os, "getuid"):
        return True
    is_closed = not own.st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    return (
        kernel_cache.is_private(own)
        and all(
            e.st_uid == own.st_uid if is_closed else kernel_cache.is_private(e) for e in entries
        )
        and all(map(_keeps_its_entries, parents))
    )


def _keeps_its_entries(parent: os.stat_result) -> bool:
    """Whether no other user can put another folder in the place of one here. So it is in /tmp."""
    is_shared = parent.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not parent.st_mode & stat.S_ISVTX
    return parent.st_uid in (0, os.getuid()) and not is_shared


def _discard_damaged(folder: Path | None) -> None:
    """JAX warns of an entry that it cannot read, and would leave it there for every later run."""
    show = warnings.showwarning

    def discard(message: Warning | str, *details: Any, **more: Any) -> None:
        trouble = re.match(_CACHE_TROUBLE, str(message))
        if trouble is None:
            show(message, *details, **more)
        elif folder is not None:
            kernel_cache.trim(folder.glob(f"{trouble[2]}-{_ENTRIES}"), -1)

    warnings.filterwarnings("always", _CACHE_TROUBLE)
    warnings.showwarning = discard
