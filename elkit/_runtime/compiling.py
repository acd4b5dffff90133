"""From a traceable function to machine code: loaded from disk, or compiled and then kept there."""

import contextlib
import secrets
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any

import jax

from elkit._imports import paused
from elkit._runtime import kernel_cache, kernel_keys, placement
from elkit._runtime.placement import float64, is_tracing

Options = dict[str, Any]  # how hard XLA is to work on one of elkit's kernels for a CPU

_SHARING = "cpu-parallel-task-assigner"  # elkit shares out the cores, and this breaks `one_loop`
_SPLITTING = "tree_reduction_rewriter"  # it cuts a sum into pieces, which LLVM cannot vectorise
_SLOW_PASSES = ("while-loop-invariant-code-motion", "while-loop-constant-sinking")

# For batches, and long arrays.
OPTIMISED: Options = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_experimental_ynn_fusion_type": "",  # halves the time to run
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    "xla_disable_hlo_passes": f"{_SHARING},{_SPLITTING}",
}
# For so little work that optimising would only delay the answer. It runs 4 to 10 times slower.
UNOPTIMISED: Options = OPTIMISED | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",  # copies fewer steps into each fusion
    "xla_disable_hlo_passes": ",".join([_SHARING, _SPLITTING, *_SLOW_PASSES]),
    "xla_llvm_disable_expensive_passes": True,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
}


def for_one_sample(*, is_optimised: bool) -> Options:
    """For a program of many small steps, which would lose time in passing from core to core."""
    return UNOPTIMISED | {
        "xla_backend_optimization_level": int(is_optimised),
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }


def compile_with(lowered: Any, options: Options) -> Any:
    """Give up any option that this version of XLA does not know. It says so before it starts."""
    try:
        return lowered.compile(options)
    except Exception as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
    return compile_with(lowered, known)


def is_watched() -> bool:
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


class Notice:
    """Tells a person why they wait, once, when compiling has taken `patience` seconds in all."""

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

    def at_hand(self, *arguments: Any) -> Callable[..., Any] | None:
        """The code for arguments like these, if this process has it. It is quicker to call."""
        return None if (build := self._build(arguments)) is None else build.code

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
