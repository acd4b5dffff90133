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
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from elkit._runtime import one_loop, placement
from elkit._runtime.arrays import Array, namespace, pytree, take
from elkit._runtime.compiling import OPTIMISED, UNOPTIMISED, Kernel
from elkit._runtime.placement import Device, Devices, float64

_HASTY = "jax_disable_most_optimizations"
_ROWS = PartitionSpec("rows")
_CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 16384  # the most rows
_POINTS_PER_ROW = 128  # a row counts as at least so many, and a chunk of longer ones has fewer rows
_BYTES_PER_POINT = 1024  # on an accelerator, with all that a solve makes from it
_FEWEST_POINTS = 2**18  # in all the rows. Less is solved on the CPU
FEW = 4  # up to this many samples are solved one by one, which spares a compile
_LONG = 1024  # points. On a CPU, samples with so many gain nothing from being solved side by side
_SEVERAL, _LONGEST_OF_SEVERAL = 8, 2**14  # but so many share the cost of a call, up to this length
_LONGEST_SHARED = 2**16  # each core that solves a longer sample would need a copy of it
_PER_NODE = 4  # a node of a quadrature takes about as long as so many numbers of a middle
_MUCH = 2**16  # numbers. A few samples with less are solved far sooner than their code is optimised


def by_rows(devices: Devices) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("rows",)), _ROWS)


def free_to_move(array: jax.Array) -> jax.Array:
    """The same shards, on a mesh whose axes JAX may redistribute. Explicit axes forbid that."""
    placed = array.sharding
    if not isinstance(placed, NamedSharding):
        return array
    names = placed.mesh.axis_names
    mesh = Mesh(placed.mesh.devices, names, axis_types=(AxisType.Auto,) * len(names))
    return jax.device_put(array, NamedSharding(mesh, placed.spec))


def in_chunks(
    kernel: Callable[[Any], Any],
    batch: Any,
    size: int,
    *,
    spread: Devices,
    threaded: bool = False,
    order: Array = None,
) -> Any:
    """Apply `kernel` to chunks of `size` rows, padding the last, and join the results.

    Each chunk is `spread` over those devices, or else the chunks may be `threaded` over the cores.
    The rows may be dealt out in some other `order`.
    """
    total = len(jax.tree.leaves(batch)[0])

    def run(start: int) -> Any:
        rows: Any = slice(start, start + size)
        if order is not None or start + size > total:
            rows = np.minimum(np.arange(start, start + size), total - 1)
        chunk = take(batch, rows if order is None else order[rows])
        return kernel(jax.device_put(chunk, by_rows(spread)) if spread else chunk)

    starts = range(0, total, size)
    parts = placement.map_shared(run, starts) if threaded else [run(start) for start in starts]
    back = slice(total) if order is None else np.argsort(order)
    return jax.tree.map(lambda *a: np.concatenate([np.asarray(p) for p in a])[back], *parts)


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
class Packed:
    array: Array
    layout: Layout = field(metadata={"static": True})

    def unpack(self) -> Any:
        """On the host, once the kernel that makes it has finished."""
        return self.layout.unpack(np.array(self.array))


class EitherWay(NamedTuple):
    """What the rows of a chunk share, if that depends on how the chunk is solved."""

    in_turn: Any
    side_by_side: Any


@lru_cache(maxsize=256)
def kernel(
    function: Callable[..., Any], layout: Layout, *, spread: Devices, in_turn: bool = False
) -> Callable[..., Any]:
    """`function(shared, *row)` as a traceable function of `shared` and a packed chunk of rows.

    The rows are solved side by side, or `in_turn` where that is asked for and possible.
    """

    @jax.jit
    def on_row(shared: Any, row: Array) -> Packed:
        answer = function(shared, *take(layout.unpack(row[None]), 0))
        packed, its_layout = pack(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], answer))
        return Packed(packed[0], its_layout)

    def on_chunk(shared: Any, chunk: Array) -> Packed:
        alone, together = shared if isinstance(shared, EitherWay) else (shared, shared)
        if in_turn:
            program, outline = jax.make_jaxpr(on_row, return_shape=True)(alone, chunk[0])
            if one_loop.is_plain(program):
                solve, width = (lambda *at: on_row(*at).array), outline.array.size
                return Packed(one_loop.in_turn(solve, alone, chunk, width), outline.layout)
        if layout.widest >= _LONG and placement.is_cpu(placement.current()):
            return jax.lax.map(partial(on_row, together), chunk)
        return jax.vmap(on_row, (None, 0))(together, chunk)

    if not spread:
        return on_chunk
    # Each device runs its own loop, so none waits on another between iterations.
    specs = (PartitionSpec(), _ROWS)
    return jax.shard_map(
        on_chunk, mesh=by_rows(spread).mesh, in_specs=specs, out_specs=_ROWS, check_vma=False
    )


def traced_rows(function: Callable[..., Any], shared: Any, *batch: Any, in_turn: bool) -> Any:
    """`map_rows`, as a part of a larger program."""
    packed, layout = pack(batch)
    in_turn = in_turn and one_loop.IS_AVAILABLE and placement.is_cpu(placement.current())
    found = kernel(function, layout, spread=(), in_turn=in_turn)(shared, packed)
    return found.layout.unpack(found.array)


@lru_cache(maxsize=256)
def _compiled(
    function: Callable[..., Any], layout: Layout, spread: Devices, on_cpu: bool, small: bool
) -> Kernel:
    is_hasty = layout.widest < _LONG and jax.config.values.get(_HASTY)
    options = UNOPTIMISED if small or is_hasty else OPTIMISED
    in_turn = on_cpu and one_loop.IS_AVAILABLE
    program = kernel(function, layout, spread=spread, in_turn=in_turn)
    simpler = kernel(function, layout, spread=spread)
    return Kernel(program, (Packed, function, layout, len(spread), in_turn), options, simpler)


@lru_cache(maxsize=64)
def _fused(function: Callable[..., Any], **fixed: Any) -> Kernel:
    return Kernel(partial(function, **fixed), (function, fixed), OPTIMISED)


def in_one_sweep(function: Callable[..., Array], *arrays: Array, **fixed: Any) -> Array:
    """`function` of NumPy arrays, compiled for a CPU so that it makes no temporary arrays."""
    with float64():
        return np.array(_fused(function, **fixed)(*arrays))


def chunk_size(points: int, device: Device) -> int:
    """The most rows to solve at once, if each evaluates so many points."""
    points = max(points, _POINTS_PER_ROW)
    if placement.is_cpu(device):
        return max(1, _CPU_CHUNK * _POINTS_PER_ROW // points)
    return min(_ACCELERATOR_CHUNK, placement.rows_that_fit(device, _BYTES_PER_POINT * points))


def _is_small(layout: Layout, rows: int, cost: int) -> bool:
    return rows <= FEW or rows * max(cost, layout.widest, _POINTS_PER_ROW) < _FEWEST_POINTS


class _Plan(NamedTuple):
    """How some rows are to be solved."""

    kernel: Kernel
    size: int  # of a chunk
    spread: Devices  # none, if one device does it all
    threaded: bool


def _plan(function: Callable[..., Any], layout: Layout, rows: int, cost: int, of: int = 0) -> _Plan:
    devices = placement.chosen()
    size = chunk_size(max(cost, layout.widest), devices[0])
    if on_cpu := placement.is_cpu(devices[0]):
        rows = max(rows, of)
    else:
        size = placement.rounded_up(rows, size * len(devices))
    singly = rows <= FEW or (on_cpu and layout.widest >= _LONG)
    spread = devices if len(devices) > 1 and not singly else ()
    if singly:
        size = _SEVERAL if rows > 2 * _SEVERAL and layout.widest <= _LONGEST_OF_SEVERAL else 1
    small = rows <= FEW and max(_PER_NODE * cost, layout.widest) < _MUCH
    return _Plan(
        _compiled(function, layout, spread, on_cpu, small),
        size if singly else size + -size % len(devices),
        spread,
        on_cpu and not spread and layout.widest <= _LONGEST_SHARED,
    )


def expect_rows(function: Callable[..., Any], shared: Any, *batch: Any, cost: int = 0) -> None:
    """Start to compile what `map_rows` will need for a batch like this, and do not wait for it."""
    packed, layout = pack(batch)
    with float64(is_small=_is_small(layout, len(packed), cost)):
        solve, size, spread, _ = _plan(function, layout, len(packed), cost)
        chunk = np.zeros((size, packed.shape[1]))
        solve.expect(shared, jax.device_put(chunk, by_rows(spread)) if spread else chunk)


def map_rows(
    function: Callable[..., Any],
    shared: Any,
    *batch: Any,
    cost: int = 0,
    effort: Array = None,
    of: int = 0,
    meanwhile: Callable[[Any], None] | None = None,
) -> Any:
    """`function(shared, *row)` for each row of the pytrees `batch`, as NumPy arrays.

    `cost` is the number of points that one row evaluates, if that is more than its arrays hold.
    A chunk takes as long as its slowest row, so rows of like `effort` are solved together.
    On a CPU, rows that are some `of` a larger batch use its kernel, however few they are.
    If the kernel has to be compiled, `meanwhile` is called with zeros in the place of the answer.
    """
    packed, layout = pack(batch)

    def with_zeros(outline: Packed) -> None:
        assert meanwhile is not None
        meanwhile(outline.layout.unpack(np.zeros((len(packed), outline.array.shape[1]))))

    with float64(is_small=_is_small(layout, len(packed), cost)):
        compiled, size, spread, threaded = _plan(function, layout, len(packed), cost, of)
        solve = partial(compiled, shared, meanwhile=meanwhile and with_zeros)
        if len(packed) == size == 1 and not spread:
            if layout.widest > _LONGEST_SHARED:
                packed = jax.device_put(packed)  # which frees NumPy's copy before the kernel runs
            return solve(packed).unpack()
        if not spread and (code := compiled.at_hand(shared, np.empty((size, packed.shape[1])))):
            solve = partial(code, shared)
        order = np.argsort(effort) if effort is not None and len(packed) > size > 1 else None
        answer = in_chunks(solve, packed, size, spread=spread, threaded=threaded, order=order)
    return answer.layout.unpack(answer.array)
