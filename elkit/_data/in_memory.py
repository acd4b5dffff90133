"""Samples in memory, and how a pass goes over them: on the host, on devices or under a trace."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import islice, product
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from elkit._runtime import batches, placement
from elkit._runtime.arrays import Array, namespace
from elkit._runtime.placement import Devices, float64

# A block and the few temporaries made from it should stay in the processor's cache.
_BLOCK = 2**15
# Threads take longer blocks, or they would spend their time in passing Python's lock.
_SHARED_BLOCK, _WORTH_SHARING = 2**17, 2**19
_PIECES = 8
_DEVICE_BLOCK = 2**24  # values, if the device has room for them
_BYTES_PER_VALUE = 64  # with all that a pass makes from it
_COMPILED_BLOCK, _WORTH_COMPILING = 2**18, 2**22  # values in a block, and in the whole pass


class Pass(NamedTuple):
    """`measure(block, *each, **fixed)` on every block of some samples, merged along the samples.

    A block is a float64 array of some rows and some columns, to which `measure` must not write.
    The arrays that come back have one entry for each of `rows`.
    """

    measure: Callable[..., Any]
    merge: Callable[[Any, Any], Any]
    rows: Array  # they may repeat
    each: tuple[Array, ...]  # with one entry for each of `rows`
    fixed: dict[str, Any]  # its values must be hashable
    width: int = 0  # a block has at least so many columns, if that is convenient
    is_quicker_compiled: bool = False


@dataclass(frozen=True, eq=False)
class InMemory:
    """A NumPy or JAX array of any real type, with one sample to a row.

    On "devices" the rows are spread over them, and in "shards" one sample is, in any shape. Only
    summaries then come back to the host, unless `gather` is asked for every point.
    """

    data: Array
    batch_shape: tuple[int, ...]
    length: int
    place: Literal["host", "trace", "devices", "shards"]
    is_sorted: bool = False  # one traced sample, which ascends and is then padded with NaN
    is_streamed = False

    def reduce(self, job: Pass) -> Any:
        if self.place == "host":
            return _on_host(self.data, job)
        if self.place == "trace":
            return job.measure(self.data, *job.each, **job.fixed)
        with float64():
            return (_on_devices if self.place == "devices" else _on_shards)(self.data, job)

    def gather(self, rows: Array) -> Array:
        """Whole samples, as a float64 array."""
        if self.place == "host":
            return np.asarray(self.data[_index(rows)], dtype=float)
        if self.place == "trace":
            return self.data if len(rows) == len(self.data) == 1 else self.data[rows]
        if self.place == "shards":
            return np.asarray(self.data, dtype=float).reshape(1, -1)[rows]
        with float64():
            return np.asarray(self.data[rows], dtype=float)


def as_rows(data: Array, axis: int | None) -> tuple[Array, tuple[int, ...]]:
    """Any array as (samples, length), and the shape of the batch."""
    if axis is None:
        return data.reshape(1, -1), ()
    moved = data.transpose((*(i for i in range(data.ndim) if i != axis), axis))
    return moved.reshape(-1, moved.shape[-1]), moved.shape[:-1]


def _index(rows: Array) -> Array | slice:
    """A slice where one will do, since that makes no copy."""
    consecutive = len(rows) == 1 or (rows[1:] - rows[:-1] == 1).all()
    return slice(rows[0], rows[-1] + 1) if consecutive else rows


def _slices(total: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, total, step))


def _on_host(data: Array, job: Pass) -> Any:
    measure, samples, length = job.measure, len(job.rows), data.shape[1]
    is_shared = samples * length >= _WORTH_SHARING
    size = _SHARED_BLOCK if is_shared else _BLOCK
    # Each length compiles, and a batch is likelier than one sample to be followed by its like.
    if job.is_quicker_compiled and is_shared and (samples > 1 or length >= _WORTH_COMPILING):
        size, measure = _COMPILED_BLOCK, partial(batches.in_one_sweep, measure)
    groups = list(_slices(samples, max(1, size // length)))
    columns = list(_slices(length, max(size, job.width)))

    def on_block(box: tuple[slice, slice]) -> Any:
        block = np.asarray(data[_index(job.rows[box[0]]), box[1]], dtype=float)
        return measure(block, *(array[box[0]] for array in job.each), **job.fixed)

    boxes = list(product(groups, columns))
    found = iter(placement.map_shared(on_block, boxes)) if is_shared else map(on_block, boxes)
    parts = [reduce(job.merge, islice(found, len(columns))) for _ in groups]
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


def copied(data: Array) -> Array:
    """A copy of (samples, length) in C order. A large one is made on several cores."""
    if data.size < _WORTH_SHARING:
        return np.array(data, order="C")
    copy, axis = np.empty(data.shape, data.dtype), int(len(data) < _PIECES)
    pieces = zip(*(np.array_split(each, _PIECES, axis) for each in (copy, data)), strict=True)
    placement.map_shared(lambda pair: np.copyto(*pair), list(pieces))
    return copy


@cache
def _compiled(measure: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(measure, static_argnames=static)


def _static_names(job: Pass) -> tuple[str, ...]:
    """Flags and sizes shape a program. A functional may hold arrays, so it is an argument."""
    return tuple(n for n, value in job.fixed.items() if np.isscalar(value) or type(value) is tuple)


@partial(jax.jit, static_argnums=2)
def _block(data: Array, rows: Array, holders: Devices) -> Array:
    """Apart from the pass, which then does not depend on the size of the batch."""
    return jax.lax.with_sharding_constraint(data[rows].astype(float), batches.by_rows(holders))


def _block_size(rows: int, length: int, holders: Devices) -> int:
    room = min(_DEVICE_BLOCK, placement.rows_that_fit(holders[0], _BYTES_PER_VALUE))
    size = placement.rounded_up(rows, max(1, room // length))
    return size + -size % len(holders)


def spread_over(holders: Devices, data: Array, batch_shape: tuple[int, ...]) -> InMemory:
    """Samples on some devices, padded to a whole number of blocks."""
    samples, length = data.shape
    padding = -samples % _block_size(samples, length, holders)
    padded = namespace(data).pad(data, ((0, padding), (0, 0)))
    padded = jax.device_put(padded, batches.by_rows(holders))
    return InMemory(padded, batch_shape, length, "devices")


def _on_devices(data: Array, job: Pass) -> Any:
    kernel, holders = _compiled(job.measure, _static_names(job)), placement.holding(data)

    def on_chunk(chunk: tuple[Array, ...]) -> Any:
        return kernel(_block(data, chunk[0], holders), *chunk[1:], **job.fixed)

    size = _block_size(len(job.rows), data.shape[1], holders)
    return batches.in_chunks(on_chunk, (job.rows, *job.each), size, spread=holders)


@partial(jax.jit, static_argnames=("measure", "static"))
def _of_shard(shard: Array, each: Any, fixed: Any, measure: Callable[..., Any], static: Any) -> Any:
    def one(row: tuple[Array, tuple[Array, ...]]) -> Any:
        block, own = shard.reshape(1, -1).astype(float), (array[None] for array in row[1])
        return jax.tree.map(lambda a: a[0], measure(block, *own, **fixed, **dict(static)))

    # An array of k asks about the sample many times, which should not copy it as often.
    return jax.lax.map(one, each)


def _on_shards(data: Array, job: Pass) -> Any:
    fixed = dict(job.fixed)
    static = tuple((name, fixed.pop(name)) for name in _static_names(job))
    shards = [shard.data for shard in data.addressable_shards if not shard.replica_id]
    # All the devices start before any is waited for.
    parts = [_of_shard(shard, (job.rows, job.each), fixed, job.measure, static) for shard in shards]
    return reduce(job.merge, jax.tree.map(np.array, parts))
