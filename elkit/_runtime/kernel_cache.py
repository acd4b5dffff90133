"""Compiled kernels on disk, so that a later process need not trace or compile them again.

Whatever goes wrong here costs only time: an entry that cannot be read or written is a missing one.
"""

import contextlib
import hashlib
import os
import pickle
import stat
import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

SUFFIX = ".kernel"
MOST_BYTES = 200 * 10**6


def folder() -> Path | None:
    """Where kernels are kept. None if that is turned off, or the folder is not the user's alone."""
    given = os.environ.get("ELKIT_CACHE_DIR")
    if given is None:
        if not jax.config.values["jax_enable_compilation_cache"]:
            return None
        given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if given is None or "://" in given:
        given = os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "elkit")
    if not given:
        return None
    try:
        path = Path(given).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the second if there is no home
        return None


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write a file or a folder. An entry is code, so that matters."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def entry(folder: Path, key: str) -> Path:
    return folder / (key + SUFFIX)


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def load(path: Path, arguments: tuple[Any, ...], outputs: Any = None) -> Any:
    """The kernel in an entry; None if it is missing, damaged, or open to other users.

    `outputs` is the tree structure of its answer, if it has been traced.
    """
    try:
        with path.open("rb") as file:
            status, seal, body = os.fstat(file.fileno()), file.read(32), file.read()
        if not is_private(status) or seal != _seal(path, body):
            return None
        from jax.experimental.serialize_executable import deserialize_and_load

        code, kept_outputs, numbers = pickle.loads(zlib.decompress(body))
        kernel = deserialize_and_load(
            code,
            jax.tree.structure((arguments, {})),
            kept_outputs if outputs is None else outputs,
            execution_devices=[each for each in jax.local_devices() if each.id in numbers],
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return kernel


def store(path: Path, kernel: Any, *, is_traced_each_time: bool) -> None:
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        code, _, outputs = serialize(kernel)
        # A callback lives in one process, and JAX links LAPACK only while it lowers a program.
        if b"python_cpu_callback" in code or (b"lapack_" in code and not is_traced_each_time):
            return
        numbers = {d.id for s in jax.tree.leaves(kernel.output_shardings) for d in s.device_set}
        contents = code, None if is_traced_each_time else outputs, numbers
        _write(path, zlib.compress(pickle.dumps(contents), 1))
        trim(path.parent.glob(f"*{SUFFIX}"), MOST_BYTES)


def _write(path: Path, body: bytes) -> None:
    """Other processes see the whole entry or none of it."""
    handle, draft = tempfile.mkstemp(SUFFIX, "draft-", path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_seal(path, body) + body)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def trim(entries: Iterable[Path], limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `limit` bytes."""
    found = []
    for path in entries:
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()
