"""Compiled kernels on disk, so that a later process need not trace or compile them again.

Whatever goes wrong here costs only time: an entry that cannot be read or written is a missing one.
"""

import contextlib
import hashlib
import os
import pickle
import re
import stat
import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from elkit._runtime import placement

MOST_BYTES = 200 * 10**6
FOR_JAX = "elkit-jax"  # the folder inside ours in which the program lets JAX keep its own entries

# The folder may hold a user's files too. These are the names of elkit's, drafts included.
_SUFFIX = ".kernel"
_KERNEL = re.compile(r"elkit-[0-9a-f]{64}(\.\w+)?\.kernel")
_OF_JAX = re.compile(r".+-[0-9a-f]{64}-cache")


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
        return path if is_private(path, path.stat()) else None
    except (OSError, RuntimeError):  # the second if there is no home
        return None


def is_private(path: Path, status: os.stat_result) -> bool:
    """Whether only this user can write a file or a folder. An entry is code, so that matters."""
    if not hasattr(os, "getuid"):  # as on Windows, where a profile is closed to other users
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def entry(folder: Path, key: str) -> Path:
    return folder / f"elkit-{key}{_SUFFIX}"


def entries(folder: Path) -> list[Path]:
    """The files in the folder that elkit made, and no others."""
    kernels = [path for path in folder.glob("elkit-*") if _KERNEL.fullmatch(path.name)]
    return kernels + [path for path in folder.glob(f"{FOR_JAX}/*") if _OF_JAX.fullmatch(path.name)]


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def load(path: Path, arguments: tuple[Any, ...], outputs: Any = None) -> Any:
    """The kernel in an entry; None if it is missing, damaged, or open to other users.

    `outputs` is the tree structure of its answer, if it has been traced.
    """
    try:
        with path.open("rb") as file:
            status, seal, body = os.fstat(file.fileno()), file.read(32), file.read()
        if not is_private(path, status) or seal != _seal(path, body):
            return None
        from jax.experimental.serialize_executable import deserialize_and_load

        code, kept_outputs, numbers = pickle.loads(zlib.decompress(body))
        devices = [each for each in placement.chosen() if each.id in numbers]
        kernel = deserialize_and_load(
            code,
            jax.tree.structure((arguments, {})),
            kept_outputs if outputs is None else outputs,
            backend=devices[0].client,
            execution_devices=devices,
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
        trim(entries(path.parent), MOST_BYTES)


def _write(path: Path, body: bytes) -> None:
    """Other processes see the whole entry or none of it."""
    handle, draft = tempfile.mkstemp(_SUFFIX, f"{path.stem}.", path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_seal(path, body) + body)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def trim(paths: Iterable[Path], limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `limit` bytes."""
    found = []
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()
