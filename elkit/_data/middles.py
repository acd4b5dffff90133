"""The middle in full, for solves on which the compressed one is not exact enough."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from elkit._arrays import Array
from elkit._data.panels import graded_middles
from elkit._data.passes import Cuts
from elkit._data.preparation import Prepared
from elkit._data.sources import DeviceSource, HostSource, Source
from elkit._data.streaming import StreamedSource
from elkit._model.functionals import Functional
from elkit._model.sample import Middle, exact_middle
from elkit._precision import float64

_POINTS_AT_ONCE = 2**22
_LONGEST_EXACT = 1024  # beyond this, graded panels are as exact and have fewer points

# Each source's graded middles by sample, with the functional that they were made for. Keeping
# them fixes the number of passes over the data.
_GRADED: WeakKeyDictionary[Source, tuple[Functional, dict[int, Any]]] = WeakKeyDictionary()


def padded(array: Array) -> Array:
    """Repeat the last column up to one of a few lengths, so that a new n seldom compiles."""
    length = max(1024, 4 ** -(-(array.shape[1] - 1).bit_length() // 2))
    if length > 2**16:
        length = 1 << (array.shape[1] - 1).bit_length()
    mode = "constant" if array.dtype == bool else "edge"
    return np.pad(array, ((0, 0), (0, length - array.shape[1])), mode=mode)  # type: ignore[call-overload]


def exact_middles(
    prepared: Prepared, functional: Functional, members: Array
) -> Iterator[tuple[slice, Middle]]:
    """These samples' middles, exact to rounding, a few at a time with their slice of `members`."""
    if not len(members):
        return
    if isinstance(prepared.source, StreamedSource) or prepared.source.length > _LONGEST_EXACT:
        yield from _graded(prepared, functional, members)
        return
    step = _POINTS_AT_ONCE // _LONGEST_EXACT
    for start in range(0, len(members), step):
        part = slice(start, start + step)
        gathered = prepared.sorted_middle(members[part])
        assert gathered is not None
        points, keep = gathered
        values = functional(points / prepared.cuts.unit[members[part], None])
        yield part, exact_middle(padded(values), padded(keep))


def _graded(
    prepared: Prepared, functional: Functional, members: Array
) -> Iterator[tuple[slice, Middle]]:
    source = prepared.source
    made_for, known = _GRADED.get(source, (None, {}))
    known = known if made_for is functional else {}
    _GRADED[source] = functional, known
    new = np.setdiff1d(members, list(known))
    # Panels are ragged, so they are made on the host: from a device, one sample at a time.
    on_device = isinstance(source, DeviceSource)
    for some in new[:, None] if on_device else [new] if len(new) else []:
        rows, cuts = prepared.rows[some], Cuts(*(column[some] for column in prepared.cuts))
        if on_device:
            source, rows = HostSource(prepared.source.gather(rows), ()), np.zeros(1, int)
        with float64():
            found = graded_middles(source, rows, cuts, functional)
        known.update(zip(some.tolist(), found, strict=True))

    middles = [known[i] for i in members]
    width = max(len(points) for points, _ in middles)
    step = _POINTS_AT_ONCE // width
    for start in range(0, len(members), step):
        part = slice(start, start + step)
        values = np.array([np.resize(points, width) for points, _ in middles[part]])
        weights = np.array([np.pad(w, (0, width - len(w))) for _, w in middles[part]])
        values = padded(values)
        weights = np.pad(weights, ((0, 0), (0, values.shape[1] - width)))
        low, high = values.min(axis=1), values.max(axis=1)
        yield part, Middle(values, weights, low, high, np.full_like(low, np.inf))
