"""From a traceable function to machine code: loaded from disk, or compiled and then kept there."""

import secrets
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any

import jax

from elkit._collector import paused
from elkit._runtime import kernel_cache, kernel_keys, placement
from elkit._runtime.notice import NOTICE
from elkit._runtime.options import UNOPTIMISED, Options, compile_with
from elkit._runtime.precision import float64, is_tracing


class Kernel:
    """Like `jax.jit(function)`, but on a CPU its code outlasts the process. Call it in `float64`.

    `recipe` holds all that the function was made from, if it is not a module's own. The `options`
    are XLA's, for a CPU. If JAX fails on the function, `simpler` is tried, which computes the same.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        recipe: Any = None,
        options: Options = UNOPTIMISED,
        simpler: Callable[..., Any] | None = None,
    ) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._options, self._simpler = function, options, simpler
        self._recipe = function if recipe is None else recipe
        self.jitted = jax.jit(function)
        self._builds: dict[Any, _Build] = {}

    def __call__(self, *arguments: Any, meanwhile: Callable[[Any], None] | None = None) -> Any:
        """If there is a wait, `meanwhile` is called with the shapes of the answer to come."""
        if (build := self._build(arguments)) is None:
            return self.jitted(*arguments)
        if build.code is not None:
            return build.code(*arguments)
        try:
            return build.first_call(arguments, meanwhile)
        except Exception:
            if self._simpler is None:
                raise
        build.start_again(self._simpler)
        return build.first_call(arguments, None)

    def expect(self, *arguments: Any) -> None:
        """Start to compile for arguments like these, and do not wait for it."""
        if (build := self._build(arguments)) is not None:
            build.start(arguments)

    def _build(self, arguments: tuple[Any, ...]) -> "_Build | None":
        leaves, tree = jax.tree.flatten(arguments)
        if _is_left_to_jax() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return None
        types = tuple(map(jax.typeof, leaves))
        if (build := self._builds.get(signature := (tree, types, placement.chosen()))) is None:
            plain = [(each.shape, each.dtype, each.weak_type) for each in types]
            recipe = Kernel, self._recipe, self._options, tree, plain
            build = self._builds.setdefault(
                signature, _Build(self._function, recipe, self._options)
            )
        return build


def _is_left_to_jax() -> bool:
    """On an accelerator, a kernel depends on drivers and libraries that no key here knows."""
    is_debugging = getattr(jax.config, "jax_disable_jit", False)
    return not placement.is_cpu(placement.current()) or is_debugging or is_tracing()


class _Build:
    """The way to one kernel's code, for one structure of its arguments."""

    def __init__(self, function: Callable[..., Any], recipe: Any, options: Options) -> None:
        self.code: Any = None
        self._function, self._recipe, self._options = function, recipe, options
        self._lowered: Any = None
        self._loaded: Any = None  # and not yet seen to run
        self._preparing, self._compiling = threading.RLock(), threading.Lock()
        self._folder = kernel_cache.folder()
        self._path: Path | None = None
        self._find_entry()

    def _find_entry(self, text: Callable[[], str] | None = None) -> None:
        """By the recipe if that tells all, and otherwise by the `text` of the traced program."""
        self._path = None
        self._is_traced_each_time = True
        if self._folder is None:
            return
        with suppress(Exception):
            self._path = kernel_cache.entry(self._folder, kernel_keys.of_recipe(self._recipe))
            self._is_traced_each_time = False
        if self._path is None and text is not None:
            with suppress(kernel_keys.Unkeyable):
                key = kernel_keys.of_program(text(), self._options)
                self._path = kernel_cache.entry(self._folder, key)

    def first_call(self, arguments: tuple[Any, ...], meanwhile: Any) -> Any:
        if (loaded := self._load(arguments)) is not None:
            with suppress(Exception):  # Some faults show only when it runs.
                answer = jax.block_until_ready(loaded(*arguments))
                self.code, self._lowered = loaded, None
                return answer
        with NOTICE.waiting():
            lowered = self._lower(arguments)
            if meanwhile is not None and lowered is not None:
                self._compile_in_background()
                with suppress(Exception):  # It will be raised again where it matters.
                    meanwhile(lowered.out_info)
            self._compile()
        return self.code(*arguments)

    def start(self, arguments: tuple[Any, ...]) -> None:
        if self._is_traced_each_time:
            self._lower(arguments)
        if self.code is None and (self._path is None or not self._path.exists()):
            self._lower(arguments)
            self._compile_in_background()

    def start_again(self, function: Callable[..., Any]) -> None:
        with self._preparing, self._compiling:
            self._function, self._options, self._lowered = function, {}, None

    def _load(self, arguments: tuple[Any, ...]) -> Any:
        with NOTICE.waiting() if self._is_traced_each_time else nullcontext(), self._preparing:
            lowered = self._lower(arguments) if self._is_traced_each_time else None
            if self._loaded is None and self.code is None and self._path is not None:
                outputs = None if lowered is None else lowered.out_tree
                self._loaded = kernel_cache.load(self._path, arguments, outputs)
            return self._loaded

    def _lower(self, arguments: tuple[Any, ...]) -> Any:
        """The traced program, or None if another thread has finished with it."""

        def program(*given: Any) -> Any:
            return self._function(*given)

        with self._preparing:
            if (lowered := self._lowered) is None and self.code is None:
                # JAX's own cache has no entry of this name. One from there could not be stored
                # again, and might have been written by another user.
                name = program.__name__ = f"elkit_{secrets.token_hex(8)}"
                with paused(), _in_this_thread("traceback_in_locations_limit", 0):
                    lowered = self._lowered = jax.jit(program).lower(*arguments)
                # The code or a setting may have changed since the entry was first sought.
                self._find_entry(lambda: self._lowered.as_text().replace(name, ""))
        return lowered

    def _compile_in_background(self) -> None:
        """Tracing holds Python's lock, but compiling does not, so the two can go side by side."""

        def compile_quietly() -> None:
            with suppress(Exception), float64():
                self._compile()

        # A daemon that is still inside XLA when Python exits would crash the process.
        with suppress(RuntimeError):  # Python is shutting down
            threading.Thread(target=compile_quietly, name="compiling", daemon=False).start()

    def _compile(self) -> None:
        with self._compiling:
            if (lowered := self._lowered) is None or self.code is not None:
                return
            with _not_in_jax_cache():
                code = compile_with(lowered, self._options)
            if self._path is not None:
                kernel_cache.store(self._path, code, is_traced_each_time=self._is_traced_each_time)
            self.code, self._lowered = code, None


def _in_this_thread(setting: str, value: Any) -> AbstractContextManager[Any]:
    """A setting of JAX's that only saves time or space. The way to it is private, so it may go."""
    try:
        return getattr(import_module("jax._src.config"), setting)(value)
    except (ImportError, AttributeError, TypeError):
        return nullcontext()


def _not_in_jax_cache() -> AbstractContextManager[Any]:
    """Spare JAX's cache an entry that would never be read."""
    return _in_this_thread("persistent_cache_min_compile_time_secs", float("inf"))
