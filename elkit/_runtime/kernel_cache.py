"""Compiled kernels kept on disk, so that a command that has run before need not trace again.

JAX's own cache is keyed by the traced program, and so saves only the compile. Here the key is all
that the trace depends on: elkit's source, the libraries, their settings, the processor, and the
structure of the arguments. What cannot be described in full is traced as usual.

Only the `elkit` program turns this on. In a Python session the running code need not be the source
on disk, and a stale kernel would be a wrong number.
"""

import contextlib
import dataclasses
import enum
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

SUFFIX = ".kernel"
_LIBRARIES = ("jax", "jaxlib", "jaxopt", "numpy", "scipy")
_WRITE_AFTER = "jax_persistent_cache_min_compile_time_secs"

_folder: Path | None = None
_stamps: dict[Path, tuple[int, int]] = {}  # of the source, before any of it was traced


class _Unkeyable(Exception):
    """A value whose effect on a kernel cannot be read from it."""


def enable(folder: Path | None) -> None:
    """Keep kernels in `folder` from now on. Call it before the estimators are imported."""
    global _folder, _stamps
    _folder, _stamps = folder, _source_stamps()
    _source.cache_clear()


def kept(jitted: Any, recipe: Any) -> Callable[..., Any]:
    """`jitted`, loaded from disk where possible. `recipe` holds all that it was built from."""
    # On an accelerator, a kernel depends on drivers and libraries that the key does not know.
    if _folder is None or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return jitted
    folder, loaded = _folder, {}

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*arguments)
        types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
        if (tree, types) not in loaded:
            try:
                path = folder / (key((recipe, tree, types)) + SUFFIX)
            except _Unkeyable:
                loaded[tree, types] = jitted
            else:
                loaded[tree, types] = _load(path, arguments) or _compile(path, jitted, arguments)
        return loaded[tree, types](*arguments)

    return call


def key(value: Any) -> str:
    """A digest of `value` and of everything else that could change a kernel."""
    if _source_stamps() != _stamps:
        raise _Unkeyable("elkit was changed while it ran")
    settings = {n: repr(v) for n, v in jax.config.values.items() if "cache" not in n}
    surroundings = (_source(), _machine(), os.environ.get("XLA_FLAGS"), sorted(settings.items()))
    return hashlib.sha256(repr((surroundings, _describe(value))).encode()).hexdigest()


def _describe(value: Any) -> Any:
    """Plain data that is equal only for values that give the same kernel."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.dtype):
        return "dtype", str(value)
    if isinstance(value, np.generic):
        return "scalar", str(value.dtype), value.tobytes()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _describe(value.node_data()), _describe(value.children())
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, enum.Enum):
        return _name(kind), value.name
    if isinstance(value, tuple | list):
        return _name(kind), [_describe(item) for item in value]
    if kind is dict:
        return "dict", _describe(list(value.items()))
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        if set(getattr(value, "__dict__", ())) <= {field.name for field in fields}:
            return _name(kind), [_describe(getattr(value, f.name)) for f in fields if f.compare]
    raise _Unkeyable(kind)


def _name(thing: Any) -> str:
    """The name of a class or function, if its code is in the key and it closes over nothing."""
    module, name = thing.__module__, thing.__qualname__
    is_ours = module.partition(".")[0] == "elkit" and vars(sys.modules[module]).get(name) is thing
    if is_ours or thing in (tuple, list, dict, type(None)):
        return f"{module}.{name}"
    raise _Unkeyable(name)


def _source_stamps() -> dict[Path, tuple[int, int]]:
    found = ((path, path.stat()) for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return {path: (stat.st_mtime_ns, stat.st_size) for path, stat in found}


@cache
def _source() -> list[str]:
    if not _stamps:
        raise _Unkeyable("elkit's source is not in files")
    digests = [hashlib.sha256(path.read_bytes()).hexdigest() for path in _stamps]
    return [*digests, *(path.relative_to(Path(__file__).parents[1]).as_posix() for path in _stamps)]


@cache
def _machine() -> list[Any]:
    """The libraries and the processor. Machines of different kinds may share a home folder."""
    from importlib import metadata

    try:
        versions = [
            getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
            for name in _LIBRARIES
        ]
    except metadata.PackageNotFoundError as error:
        raise _Unkeyable(error.name) from error
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
            first = iter(lambda: file.readline().strip(), "")
            processor = [line for line in first if not line.lower().startswith(("cpu mhz", "bogo"))]
    except OSError:
        processor = [platform.node()]
    backend = jax.devices()[0].client.platform_version
    return [versions, sys.version, sys.platform, platform.machine(), processor, backend]


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _load(path: Path, arguments: tuple[Any, ...]) -> Any:
    """The kernel in an entry; None if it is missing, damaged, or open to other users."""
    try:
        with path.open("rb") as file:
            stat, seal, body = os.fstat(file.fileno()), file.read(32), file.read()
        # An entry is code, so it must not be another user's to write.
        if hasattr(os, "getuid") and (stat.st_uid != os.getuid() or stat.st_mode & 0o022):
            return None
        if seal != _seal(path, body):
            return None
        code, outputs = pickle.loads(zlib.decompress(body))
        inputs = jax.tree.structure((arguments, {}))
        kernel = serialize_executable.deserialize_and_load(code, inputs, outputs)
        jax.block_until_ready(kernel(*arguments))  # Some faults show only when it runs.
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return kernel


def _compile(path: Path, jitted: Any, arguments: tuple[Any, ...]) -> Any:
    with _not_in_jax_cache():
        kernel = jitted.lower(*arguments).compile()
    with contextlib.suppress(Exception):  # A cache that cannot be written costs only time.
        code, _, outputs = serialize_executable.serialize(kernel)
        # JAX links LAPACK while it lowers a program, so a kernel that calls it cannot skip that.
        if b"lapack_" not in code:
            _write(path, zlib.compress(pickle.dumps((code, outputs)), 1))
    return kernel


@contextlib.contextmanager
def _not_in_jax_cache() -> Iterator[None]:
    before = jax.config.values[_WRITE_AFTER]
    jax.config.update(_WRITE_AFTER, float("inf"))
    try:
        yield
    finally:
        jax.config.update(_WRITE_AFTER, before)


def _write(path: Path, body: bytes) -> None:
    """Other processes see the whole entry or none of it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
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
            stat = path.stat()
            found.append((max(stat.st_atime, stat.st_mtime), stat.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()
