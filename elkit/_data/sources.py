"""A user's data as a source: in memory, or in chunks if Dask, a memory map or two arms."""

import math
import mmap
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._data import validation
from elkit._data.in_memory import InMemory, Pass, as_rows, copied, spread_over
from elkit._imports import require
from elkit._runtime import placement
from elkit._runtime.arrays import Array, namespace
from elkit._runtime.batches import free_to_move
from elkit._runtime.placement import float64

_MAPPED_CHUNK = 2**22  # values of a memory map that are read at once
_FAN_IN = 8  # partial results that one Dask task merges

_Tasks = list[tuple[Callable[..., Any], list[Any]]]  # a function, and the chunks that it measures


class _Arm(NamedTuple):
    source: "Source"
    rows: Array  # its own row for each of the pooled batch


class _Measured(NamedTuple):
    result: Any  # None if there were no values
    checksum: int
    length: int


class InChunks:
    """An array in chunks. Each pass reads the chunks again, and keeps only their summaries.

    A chunk is a view of a memory map, a Dask task that yields an array, or an arm. Dask only
    declares the sizes of its chunks, and a function that filters them makes that wrong. So `length`
    is provisional until the first pass has counted the values.
    """

    is_sorted = False

    def __init__(
        self,
        shape: tuple[int, ...],
        chunks: Iterable[tuple[tuple[slice, ...], Any]],
        axis: int | None,
        run: Callable[[_Tasks, Callable[..., _Measured]], list[_Measured]],
    ) -> None:
        self._axis, self._run = validation.sample_axis(shape, axis), run
        others = [] if self._axis is None else [i for i in range(len(shape)) if i != self._axis]
        self.batch_shape = tuple(shape[i] for i in others)
        self.length = math.prod(shape) // math.prod(self.batch_shape)

        # A band is the chunks that hold the same samples, with those samples' rows.
        numbers = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)
        self._bands: dict[int, tuple[Array, list[Any]]] = {}
        for box, chunk in chunks:
            if (rows := np.asarray(numbers[tuple(box[i] for i in others)])).size:
                self._bands.setdefault(int(rows.flat[0]), (rows, []))[1].append(chunk)
        self._seen: dict[int, tuple[int, int]] = {}  # each band's checksum and length
        self._arms = [chunk for chunk in self._bands[0][1] if isinstance(chunk, _Arm)]
        self.arms = [arm.source for arm in self._arms]
        self.is_streamed: bool = not self.arms or any(arm.is_streamed for arm in self.arms)

    def reduce(self, job: Pass) -> Any:
        places: dict[int, Array] = {}
        tasks: _Tasks = []
        for band, (held, chunks) in self._bands.items():
            local: Array = np.searchsorted(held.ravel(), job.rows)
            if len(wanted := np.flatnonzero(held.take(local, mode="clip") == job.rows)):
                places[band] = wanted
                own = job._replace(rows=local[wanted], each=tuple(a[wanted] for a in job.each))
                tasks.append((partial(_of_chunk, own, self._axis, held.shape, np.geterr()), chunks))
        measured = self._run(tasks, partial(_merged, job.merge))

        for band, (_, checksum, length) in zip(places, measured, strict=True):
            if self._seen.setdefault(band, (checksum, length)) != (checksum, length):
                raise ValueError(
                    "The data changed between two of the passes that elkit makes over them. Keep "
                    "the file unchanged, seed whatever is random, or pass x.persist()."
                )
        lengths = sorted({length for _, length in self._seen.values()})
        if len(lengths) > 1:
            raise ValueError(
                f"The samples of x hold from {lengths[0]} to {lengths[-1]} values, though its "
                "chunks declare one length. Keep the rest as NaN, and pass nan_policy='omit'."
            )
        validation.sample_axis((lengths[0],), 0)
        self.length = lengths[0]
        if len(measured) == 1:
            return measured[0].result
        order = np.argsort(np.concatenate(list(places.values())))
        return jax.tree.map(lambda *a: np.concatenate(a)[order], *(m.result for m in measured))

    def by_arm(self, rows: Array) -> list[tuple["Source", Array]]:
        """Each arm, with its own rows for these."""
        return [(arm.source, arm.rows[rows]) for arm in self._arms]

    def gather(self, rows: Array) -> Array | None:
        """Whole samples, or None if they must not be held in memory."""
        if self.is_streamed:
            return None
        parts = [arm.gather(own) for arm, own in self.by_arm(rows)]
        return namespace(parts[0]).hstack(parts)


Source = InMemory | InChunks


def _of_chunk(
    job: Pass, axis: int | None, others: tuple[int, ...], errors: Any, chunk: Any
) -> _Measured:
    if isinstance(chunk, _Arm):
        found = chunk.source.reduce(job._replace(rows=chunk.rows[job.rows]))
        return _Measured(found, 0, chunk.source.length)
    # This runs in a worker, which inherits none of the caller's settings.
    with np.errstate(**errors), float64():
        values = np.asarray(validation.numbers(chunk), dtype=float)
        if axis is not None and values.shape[:axis] + values.shape[axis:][1:] != others:
            raise ValueError(
                f"A Dask chunk has shape {values.shape}, which is not the shape that its array "
                "declares. Give map_blocks the right chunks=, or call x.compute_chunk_sizes()."
            )
        if not values.size:
            return _Measured(None, 0, 0)
        if axis is None:
            rows = values.reshape(1, -1, order="A")
        else:
            rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
        checksum, length = int(values.view(np.uint64).sum()), rows.shape[1]
        return _Measured(InMemory(rows, (), length, "host").reduce(job), checksum, length)


def _merged(merge: Callable[[Any, Any], Any], *parts: _Measured) -> _Measured:
    results = [part.result for part in parts if part.length]
    checksum, length = sum(p.checksum for p in parts) % 2**64, sum(p.length for p in parts)
    return _Measured(reduce(merge, results) if results else None, checksum, length)


def _run_here(tasks: _Tasks, merge: Callable[..., _Measured]) -> list[_Measured]:
    return [reduce(merge, map(measure, chunks)) for measure, chunks in tasks]


def _run_on_dask(tasks: _Tasks, merge: Callable[..., _Measured]) -> list[_Measured]:
    dask = require("dask", extra="dask")
    combine, roots = dask.delayed(merge, pure=False), []
    for measure, chunks in tasks:
        level = list(map(dask.delayed(measure, pure=False), chunks))
        while len(level) > 1:
            level = [combine(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        roots += level
    return list(dask.compute(*roots))


def pooled_arms(treatment: Source, control: Source) -> InChunks:
    """Each sample of the treatment followed by one of the control, not joined in memory.

    The arms' batches broadcast, so that one control serves several treatments.
    """
    try:
        shape = np.broadcast_shapes(treatment.batch_shape, control.batch_shape)
    except ValueError:
        raise ValueError(
            f"treatment is a batch of shape {treatment.batch_shape} and control of shape "
            f"{control.batch_shape}. Pass one control for each treatment, or one for all, and "
            "check `axis`."
        ) from None
    chunks = []
    for arm in (treatment, control):
        rows = np.arange(math.prod(arm.batch_shape)).reshape(arm.batch_shape)
        chunks.append(((slice(None),) * len(shape), _Arm(arm, validation.flat(rows, shape))))
    return InChunks((*shape, treatment.length + control.length), chunks, -1, _run_here)


def _boxes(chunks: list[list[int]]) -> Iterator[tuple[slice, ...]]:
    """The index of each chunk, in C order, from the chunks' lengths along each axis."""
    return product(*([slice(*ends) for ends in pairwise(accumulate(c, initial=0))] for c in chunks))


def open_memory_map(x: np.memmap, axis: int | None) -> InChunks:
    """Cut a memory map into chunks that follow its layout in the file."""
    chunks: list[list[int]] = [[] for _ in x.shape]
    room = _MAPPED_CHUNK
    for i in np.argsort(np.abs(x.strides), kind="stable"):
        step = max(1, min(x.shape[i], room))
        chunks[i] = [min(step, x.shape[i] - start) for start in range(0, x.shape[i], step)]
        room //= step
    return InChunks(x.shape, [(box, x[box]) for box in _boxes(chunks)], axis, _run_here)


def open_dask(x: Any, axis: int | None) -> InChunks:
    """Take the chunks of a Dask array, or the partitions of a series or data frame."""
    dask = require("dask", extra="dask")
    if not hasattr(type(x), "to_delayed") or not hasattr(x, "ndim"):
        raise ValueError(f"x is a Dask {type(x).__name__}. Pass a Dask array or series of numbers.")
    if not x.ndim:
        validation.sample_axis((), axis)
    if hasattr(type(x), "to_dask_array"):
        tasks = x.to_delayed()
        grid, chunks = (len(tasks), 1)[: x.ndim], None
    else:
        validation.numbers(np.empty(0, x.dtype))
        tasks, grid = list(x.to_delayed().flat), x.numblocks
        chunks = None if math.isnan(x.size) else [list(lengths) for lengths in x.chunks]
    if chunks is None:  # their lengths cost a pass of their own
        found = dask.compute(*map(dask.delayed(np.shape, pure=False), tasks))
        shapes = np.reshape(found, (*grid, x.ndim))
        chunks = [
            np.moveaxis(shapes[..., i], i, 0).reshape(grid[i], -1)[:, 0].tolist()
            for i in range(x.ndim)
        ]
    boxed = zip(_boxes(chunks), tasks, strict=True)
    return InChunks(tuple(map(sum, chunks)), boxed, axis, _run_on_dask)


def _owner(array: Any) -> Any:
    """What holds an array's memory. A copy of a memory map keeps the class but not the file."""
    return _owner(array.base) if isinstance(array, np.ndarray) else array


def _is_left_in_place(x: jax.Array) -> bool:
    """Whether the devices that hold an array are to summarise it."""
    first, *others = placement.holding(x)
    if jnp.iscomplexobj(x) or not placement.has_float64(first):
        return False
    return bool(others) if placement.is_cpu(first) else x.size >= placement.FEWEST_VALUES


def _is_worth_sending(batch: np.ndarray) -> bool:
    """Whether there are accelerators, and a batch is large but fills at most half their memory."""
    devices = placement.chosen(is_small=batch.size < placement.FEWEST_VALUES)
    if placement.is_cpu(devices[0]):
        return False
    return 8 * batch.size <= sum(map(placement.memory, devices)) / 2


def open_source(x: Any, axis: int | None, *, traced: bool = False) -> Source:
    """The source for a user's data. Later changes to `x` either go unseen or raise an error."""
    if isinstance(x, InChunks):
        return x
    if not traced and type(x).__module__.partition(".")[0] in ("dask", "dask_expr"):
        return open_dask(x, axis)
    if not traced and isinstance(x, np.memmap) and isinstance(_owner(x), mmap.mmap):
        return open_memory_map(x, axis)
    is_immutable = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    stays = not traced and is_immutable and _is_left_in_place(x)
    data = x if stays else validation.numbers(x, traced=traced)
    axis = validation.sample_axis(data.shape, axis)
    if traced:
        data, batch_shape = as_rows(jnp.asarray(data, float), axis)
        return InMemory(data, batch_shape, data.shape[1], "trace")
    if stays:
        if len(x.devices()) > 1 and x.is_fully_addressable and (axis is None or x.ndim == 1):
            return InMemory(x, (), x.size, "shards")
        with float64(is_small=False):
            return spread_over(placement.holding(x), *as_rows(free_to_move(x), axis))
    data, batch_shape = as_rows(data, axis)
    if batch_shape and _is_worth_sending(data):
        with float64(is_small=False):
            return spread_over(placement.chosen(), np.asarray(data, float), batch_shape)
    data = np.ascontiguousarray(data) if is_immutable else copied(data)
    return InMemory(data, batch_shape, data.shape[1], "host")
