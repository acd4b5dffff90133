"""Running a kernel over a batch: in chunks of one shape, spread over the local devices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from elkit._arrays import Array, namespace, take
from elkit._runtime import cores, kernel_cache, one_loop
from elkit._runtime.precision import float64
from elkit._runtime.pytrees import pytree

_ROWS = PartitionSpec("rows")
_CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 16384
_POINTS_PER_ROW = 128  # a chunk shrinks if its samples hold more points than this
_FEW = 4  # up to this many samples are solved one by one, which spares a compile
_LONG = 1024  # so are samples of this many points on a CPU, which gains nothing by batching them
_LONGEST_IN_TURN = 4096  # longer arrays repay a task for each operation, which may use every core
_SMALL = 256  # points in a sample that is compressed, with any quadrature nodes

# For these kernels only: the first halves the time to run, the second the time to compile.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


def by_rows() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()), ("rows",)), _ROWS)


def in_chunks(
    kernel: Callable[[Any], Any], batch: Any, size: int, *, spread: bool, threaded: bool = False
) -> Any:
    """Apply `kernel` to chunks of `size` rows, padding the last, and join the results.

    Each chunk is `spread` over the devices, or else the chunks may be `threaded` over the cores.
    """
    total = len(jax.tree.leaves(batch)[0])
    if spread:
        size += -size % jax.local_device_count()

    def run(start: int) -> Any:
        chunk = batch
        if size != total:
            chunk = take(batch, np.minimum(np.arange(start, start + size), total - 1))
        return kernel(jax.device_put(chunk, by_rows()) if spread else chunk)

    starts = range(0, total, size)
    parts = cores.map_shared(run, starts) if threaded else [run(start) for start in starts]
    if size == total:
        return jax.tree.map(np.array, parts[0])
    return jax.tree.map(lambda *a: np.concatenate([np.asarray(p) for p in a])[:total], *parts)


class Layout(NamedTuple):
    """How the leaves of a pytree lie side by side in one float array, a row for each sample.

    Handing JAX one array costs far less than handing it thirty.
    """

    tree: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]  # the shape in one row, and the type
    widest: int  # the most numbers that a leaf has in one row

    def unpack(self, packed: Array) -> Any:
        arrays = []
        for columns, shape, dtype in _places(self.leaves):
            array = packed[:, columns]
            array = array.reshape(len(packed), *shape) if len(shape) > 1 else array
            arrays.append(array if dtype is None else array.astype(dtype))
        return self.tree.unflatten(arrays)


@lru_cache(maxsize=256)
def _places(leaves: tuple[tuple[tuple[int, ...], Any], ...]) -> list[tuple[Any, Any, Any]]:
    """Each leaf's columns, its shape, and its type unless that is theirs."""
    ends = pairwise(accumulate((math.prod(shape) for shape, _ in leaves), initial=0))
    return [
        (slice(*own) if shape else own[0], shape, None if dtype == np.float64 else dtype)
        for own, (shape, dtype) in zip(ends, leaves, strict=True)
    ]


def pack(batch: Any) -> tuple[Array, Layout]:
    leaves, tree = jax.tree.flatten(batch)
    rows, xp = len(leaves[0]), namespace(leaves[0])
    widest = max([leaf.size for leaf in leaves]) // rows
    layout = Layout(tree, tuple([(leaf.shape[1:], leaf.dtype) for leaf in leaves]), widest)
    if rows == 1 and xp is np:
        return np.concatenate(leaves, axis=None, dtype=float)[None], layout
    columns = [leaf.reshape(rows, leaf.size // rows) for leaf in leaves]
    return xp.concatenate(columns, axis=1, dtype=float), layout


@pytree
@dataclass(frozen=True)
class _Packed:
    array: Array
    layout: Layout = field(metadata={"static": True})


@lru_cache(maxsize=256)
def kernel(
    function: Callable[..., Any], layout: Layout, *, spread: bool, in_turn: bool = False
) -> Callable[..., Any]:
    """`function(shared, *row)` as a traceable function of `shared` and a packed chunk of rows.

    The rows are solved side by side, or `in_turn` where that is asked for and possible.
    """

    @jax.jit
    def on_row(shared: Any, row: Array) -> _Packed:
        answer = function(shared, *take(layout.unpack(row[None]), 0))
        packed, its_layout = pack(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], answer))
        return _Packed(packed[0], its_layout)

    def on_chunk(shared: Any, chunk: Array) -> _Packed:
        traced = on_row.trace(shared, chunk[0])
        if not (in_turn and one_loop.is_plain(traced.jaxpr.jaxpr)):
            return jax.vmap(on_row, (None, 0))(shared, chunk)
        outline = traced.out_info
        rows = one_loop.in_turn(lambda *at: on_row(*at).array, shared, chunk, outline.array.size)
        return _Packed(rows, outline.layout)

    if not spread:
        return on_chunk
    # Each device runs its own loop, so none waits on another between iterations.
    specs = (PartitionSpec(), _ROWS)
    return jax.shard_map(
        on_chunk, mesh=by_rows().mesh, in_specs=specs, out_specs=_ROWS, check_vma=False
    )


@lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any], layout: Layout, spread: bool, small: bool) -> Any:
    options: dict[str, Any] = {}
    on_cpu = jax.default_backend() == "cpu"
    if on_cpu:
        options |= CPU_OPTIONS
        # One small solve is all overhead, so optimising its code would only delay the answer.
        # A long one is ten times slower unoptimised.
        if small or layout.widest >= _LONG:
            options["xla_backend_optimization_level"] = 0 if small else 2
    in_turn = on_cpu and one_loop.IS_AVAILABLE and layout.widest <= _LONGEST_IN_TURN
    program = kernel(function, layout, spread=spread, in_turn=in_turn)
    jitted = jax.jit(program, compiler_options=options)
    return kernel_cache.kept(jitted, (function, layout, spread, options))


@lru_cache(maxsize=64)
def _fused(function: Callable[..., Any], **fixed: Any) -> Any:
    return jax.jit(partial(function, **fixed), compiler_options=dict(CPU_OPTIONS))


def _call(build: Callable[[], Any], *arguments: Any) -> Any:
    """Run a compiled kernel, giving up any option that this version of XLA does not know."""
    try:
        return build()(*arguments)
    except jax.errors.JaxRuntimeError as error:
        unknown = [name for name in CPU_OPTIONS if name in str(error)]
        if not unknown:
            raise
    CPU_OPTIONS.pop(unknown[0], None)
    _compiled.cache_clear()
    _fused.cache_clear()
    return _call(build, *arguments)


def in_one_sweep(function: Callable[..., Array], *arrays: Array, **fixed: Any) -> Array:
    """`function` of NumPy arrays, compiled for a CPU so that it makes no temporary arrays."""
    with float64():
        return np.array(_call(partial(_fused, function, **fixed), *arrays))


def chunk_size(points: int) -> int:
    """How many rows to solve at once, if each evaluates so many points."""
    full = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    return max(1, min(full, full * _POINTS_PER_ROW // points))


def map_rows(
    function: Callable[..., Any],
    shared: Any,
    *batch: Any,
    cost: int = 0,
    effort: Array = None,
    of: int = 0,
) -> Any:
    """`function(shared, *row)` for each row of the pytrees `batch`, as NumPy arrays.

    `cost` is the number of points that one row evaluates, if that is more than its arrays hold.
    A chunk takes as long as its slowest row, so rows of like `effort` are solved together.
    Rows that are some `of` a larger batch use its kernel, however few they are.
    """
    packed, layout = pack(batch)
    widest = layout.widest
    points = max(cost, widest)
    on_cpu = jax.default_backend() == "cpu"
    few = max(len(packed), of) <= _FEW or (on_cpu and widest >= _LONG)
    size = 1 if few else chunk_size(points)
    spread = not few and jax.local_device_count() > 1
    threaded = on_cpu and not spread and widest <= _LONGEST_IN_TURN
    order = np.argsort(effort) if effort is not None and len(packed) > size > 1 else None
    with float64():
        build = partial(_compiled, function, layout, spread, few and points <= _SMALL)
        rows = packed if order is None else packed[order]
        solve = partial(_call, build, shared)
        if len(rows) == size == 1 and not spread:
            answer = solve(rows)
            return answer.layout.unpack(np.array(answer.array))
        answer = in_chunks(solve, rows, size, spread=spread, threaded=threaded)
    if order is not None:
        answer.array[order] = answer.array.copy()
    return answer.layout.unpack(answer.array)
