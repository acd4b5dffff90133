"""A study's unit of work, the intervals of some replications: run here or on a Dask cluster."""

import pickle
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, lru_cache
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from elkit._data.faults import INFINITE, OK, UNDEFINED
from elkit._data.validation import plain_tail
from elkit._errors import ElkitWarning
from elkit._imports import require
from elkit._runtime import placement
from elkit._runtime.placement import float64
from elkit._runtime.user_function import ByValue
from elkit._simulation import capacity, program
from elkit._simulation.grid import Cell, Setting
from elkit._simulation.laws import Drawn, drawn

_STATUSES_WITH_INTERVALS = (OK, INFINITE, UNDEFINED)
# A cell larger than this is sent to the cluster once, not with each job.
_LARGE_CELL_BYTES = 1_000_000

Job = tuple[int, int, int]  # a cell's number, and the start and stop of some replications
Limits = tuple[Any, Any, Any]  # the low limits, the high limits, and the statuses or None


class Chunk(NamedTuple):
    """Finished replications.

    Attributes:
        start: The number of the first.
        limits: By row of the table (setting, then level), side and replication. NaN is a failure.
        failures: For each row, how many failed for each reason.
    """

    start: int
    limits: NDArray[np.float64]
    failures: list[dict[str, int]]

    @property
    def stop(self) -> int:
        return self.start + self.limits.shape[-1]


def connect(client: Any) -> AbstractContextManager[Any]:
    """The Dask client, if any, for the `client` of `simulate`."""
    if client is not None:
        distributed = require("distributed", extra="dask")
        if isinstance(client, str):
            return distributed.Client(client, set_as_default=False)
        if not isinstance(client, distributed.Client):
            raise ValueError(
                f"client must be a distributed.Client or a scheduler's address, not {client!r}."
            )
    return nullcontext(client)


def run_jobs(cells: list[Cell], jobs: Iterable[Job], client: Any) -> Generator[tuple[int, Chunk]]:
    """Take jobs as there is room for them, and yield each finished chunk with its cell's number.

    A cluster has two jobs a thread in flight. Its scheduler reruns those of a worker that dies.
    """
    if client is None:
        yield from ((index, run_chunk(cells[index], start, stop)) for index, start, stop in jobs)
        return
    distributed = require("distributed", extra="dask")

    @lru_cache(maxsize=1)
    def packed(index: int) -> Any:
        data = pickle.dumps(ByValue(cells[index]))
        # Unlike scattered data, a task's result survives its worker.
        return client.submit(bytes, data, pure=False) if len(data) > _LARGE_CELL_BYTES else data

    waiting = iter(jobs)
    in_flight: dict[Any, int] = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - len(in_flight)
            for index, start, stop in islice(waiting, max(room, 0)):
                future = client.submit(_run_packed, packed(index), start, stop, pure=False)
                in_flight[future] = index
                finished.add(future)
            if not in_flight:
                return
            future = next(finished)
            yield in_flight.pop(future), future.result()
    finally:
        if in_flight:
            client.cancel(list(in_flight))


def _run_packed(data: bytes, start: int, stop: int) -> Chunk:
    return run_chunk(_unpack(data), start, stop)


@lru_cache(maxsize=4)
def _unpack(data: bytes) -> Cell:
    # Each unpickled copy of a user's function is new to JAX, which would trace it again.
    return pickle.loads(data)


def run_chunk(cell: Cell, start: int, stop: int) -> Chunk:
    """Run replications `start` to `stop - 1`. The outcome depends on nothing but the arguments."""

    @cache
    def arms() -> list[Drawn]:
        return [
            drawn(law, cell.n, start, stop, seed=cell.seed, arm=arm)
            for arm, law in enumerate(cell.laws)
        ]

    @cache
    def samples() -> list[Any]:
        values, on_cpu = [each.values for each in arms()], placement.is_cpu(placement.current())
        return [np.asarray(each) for each in values] if on_cpu else values  # views, not copies

    def intervals(settings: list[Setting]) -> Iterator[Limits]:
        method = settings[0].method
        if not (program.is_preferred() and program.can_serve(cell, method)):
            yield from _intervals(settings, samples(), cell.levels, **method.labels_of(arms))
            return
        more = program.labels(cell, method)
        for setting, plan in zip(settings, program.plans(cell, settings), strict=True):
            if plan is None:
                yield from _intervals([setting], samples(), cell.levels, **more)
            else:
                found = program.limits(plan, setting, start, stop)
                yield from _completed(found, setting, samples, cell.levels, **more)

    limits, failures = [], []
    is_small = capacity.is_small(cell.n, cell.replications)
    with float64(is_small=is_small), _SILENCER.silenced(), plain_tail(cell.plain_tail):
        for label, group in groupby(cell.settings, key=lambda setting: setting.method.label):
            try:
                for low, high, status in intervals(list(group)):
                    pair, reasons = _checked(low, high, status, stop - start)
                    limits.append(pair)
                    failures.append(reasons)
            except ValueError as error:
                raise ValueError(f"{label!r} on {cell.name}, n = {cell.n}: {error}") from error
    return Chunk(start, np.stack(limits), failures)


def _intervals(
    settings: list[Setting], samples: list[Any], levels: tuple[float, ...], **more: Any
) -> Iterator[Limits]:
    """The low limits, high limits and statuses for each setting of one method, at each level."""
    method = settings[0].method
    if method.takes == "size":
        # One call, so that all sizes and levels share their resamples.
        each_size = np.array([setting.k for setting in settings])[:, None, None]
        result = method(*samples, size=each_size, axis=1)
        lows, highs = result.confidence_interval(np.array(levels)[:, None])
        for row in np.ndindex(len(settings), len(levels)):
            yield lows[row], highs[row], None
        return
    for setting in settings:
        tails = {"k": setting.k, "m": setting.m} if method.takes == "tails" else {}
        result = method(*samples, axis=1, **tails, **more)
        if not callable(getattr(result, "confidence_interval", None)):
            raise ValueError("A method must return an object with .confidence_interval(level).")
        for level in levels:
            low, high = result.confidence_interval(level)
            yield low, high, getattr(result, "status", None)


def _completed(
    found: NDArray,
    setting: Setting,
    samples: Callable[[], list[Any]],
    levels: tuple[float, ...],
    **more: Any,
) -> Iterator[Limits]:
    """A program's limits. The samples that have none go to the method itself, which says why."""
    status = np.full(found.shape[-1], OK, dtype=object)
    rows = np.flatnonzero(np.isnan(found).any(axis=(0, 1)))
    if len(rows):
        few = [np.asarray(each[rows]) for each in samples()]
        again = _intervals([setting], few, levels, **more)
        for pair, (low, high, why) in zip(found, again, strict=True):
            pair[:, rows], status[rows] = (low, high), why
    for low, high in found:
        yield low, high, status


def _checked(low: Any, high: Any, status: Any, count: int) -> tuple[NDArray, dict[str, int]]:
    """The limits as one array, with both NaN for a failure, and the reasons for the failures."""
    if np.shape(low) != (count,) or np.shape(high) != (count,):
        raise ValueError(
            f"The limits have shape {np.shape(low)} for {count} samples. A method gets a sample "
            "in each row, and must give an interval for each."
        )
    limits = np.array([low, high], dtype=np.float64)
    failed = ~(limits[0] <= limits[1])
    limits[:, failed] = np.nan
    statuses = np.broadcast_to(OK if status is None else status, (count,))[failed]
    return limits, dict(
        Counter("no_interval" if s in _STATUSES_WITH_INTERVALS else str(s) for s in statuses)
    )


class _Silencer:
    """Hides each batch's warnings, as the table counts what they report.

    Warning filters belong to the whole process, so the first of a worker's threads to enter
    sets them, and the last to leave restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads = 0
        self._filters = ExitStack()

    @contextmanager
    def silenced(self) -> Iterator[None]:
        with self._lock:
            if not self._threads:
                self._filters.enter_context(
                    warnings.catch_warnings(action="ignore", category=ElkitWarning)
                )
            self._threads += 1
        try:
            yield
        finally:
            with self._lock:
                self._threads -= 1
                if not self._threads:
                    self._filters.close()


_SILENCER = _Silencer()
