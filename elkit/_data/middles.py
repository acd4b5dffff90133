"""Each sample's middle as the solver takes it: compressed at first, and in full where needed."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from elkit._arrays import Array
from elkit._data.panels import graded_middles
from elkit._data.preparation import Prepared
from elkit._data.sources import DeviceSource, HostSource
from elkit._data.streaming import StreamedSource
from elkit._devices import take
from elkit._model.functionals import Functional
from elkit._model.sample import Middle, exact_middle
from elkit._precision import float64
from elkit._pure import passes

_POINTS_AT_ONCE = 2**22
_LONGEST_EXACT = 1024  # beyond this, graded panels are as exact and have fewer points


def _padded(middle: Middle) -> Middle:
    """Rows of weight zero up to one of a few lengths, so that a new n seldom compiles."""
    have = middle.values.shape[1]
    length = max(_LONGEST_EXACT, 4 ** -(-(have - 1).bit_length() // 2))
    if length > 4096:  # every solve visits every row, so a long sample grows by a quarter at most
        length = have + -have % (1 << (have.bit_length() - 3))

    def pad(array: Array, mode: Any = "edge") -> Array:
        return np.pad(array, ((0, 0), (0, length - have), *[(0, 0)] * (array.ndim - 2)), mode=mode)

    values, covariates = jax.tree.map(pad, (middle.values, middle.covariates))
    return middle._replace(
        values=values, weights=pad(middle.weights, "constant"), covariates=covariates
    )


class Middles:
    """The middles of a prepared batch, holding the values of a functional.

    `degree` is that of the equations as a polynomial in those values, or None if they are no such
    thing. Up to degree two the middle can be compressed, and at degree one it can be streamed.
    """

    def __init__(self, prepared: Prepared, functional: Functional, degree: int | None) -> None:
        self.prepared, self.functional = prepared, functional
        self._degree = degree if prepared.table is None else None
        # Keeping each sample's graded middle fixes the number of passes over the data.
        self._graded: dict[int, tuple[Array, Array]] = {}
        if isinstance(prepared.source, StreamedSource) and degree != 1:
            raise ValueError(
                "Estimating equations, and so the variance, need the sample in memory. Load it "
                "with numpy.array(x), or use mean, moment or expectation, which read in chunks."
            )

    def quick(self, members: Array) -> Middle:
        """The middles of these samples: compressed, if they can be."""
        prepared = self.prepared
        if self._degree is None:
            return self._every_row(members)
        with np.errstate(all="ignore"):
            return passes.compressed_middle(
                prepared.source,
                prepared.rows[members],
                prepared.cuts._make(column[members] for column in prepared.cuts),
                self.functional,
                missing=bool(prepared.census.missing.any()),
            )

    def exact(self, members: Array) -> Iterator[tuple[slice, Middle]]:
        """These samples' middles, exact to rounding, a few at a time with their slice of `members`."""
        source = self.prepared.source
        graded = self._degree == 1 and (
            isinstance(source, StreamedSource) or source.length > _LONGEST_EXACT
        )
        if graded:
            self._grade(np.setdiff1d(members, list(self._graded)))
        step = max(
            1,
            _POINTS_AT_ONCE
            // (4 * _LONGEST_EXACT if graded else max(source.length, _LONGEST_EXACT)),
        )
        for start in range(0, len(members), step):
            part = slice(start, start + step)
            yield part, (self._panels if graded else self._every_row)(members[part])

    def rows(self, members: Array) -> tuple[Array, Middle] | None:
        """The values of x in the middles, and the middles at those rows; None if they are streamed."""
        raw = self.prepared.sorted_middle(members)
        if raw is None:
            return None
        with np.errstate(all="ignore"):
            values = self.functional(raw.values / self.prepared.cuts.unit[members, None])
        return raw.values, exact_middle(values, raw.weights, raw.covariates)

    def _every_row(self, members: Array) -> Middle:
        found = self.rows(members)
        assert found is not None
        return _padded(found[1])

    def _grade(self, members: Array) -> None:
        prepared, source = self.prepared, self.prepared.source
        # Panels are ragged, so they are made on the host: from a device, one sample at a time.
        on_device = isinstance(source, DeviceSource)
        for some in members[:, None] if on_device else [members] if len(members) else []:
            rows = prepared.rows[some]
            if on_device:
                source, rows = HostSource(prepared.source.gather(rows), ()), np.zeros(1, int)
            with float64():
                found = graded_middles(source, rows, take(prepared.cuts, some), self.functional)
            self._graded.update(zip(some.tolist(), found, strict=True))

    def _panels(self, members: Array) -> Middle:
        middles = [self._graded[member] for member in members]
        width = max(len(points) for points, _ in middles)
        values = np.array([np.resize(points, width) for points, _ in middles])
        weights = np.array([np.pad(w, (0, width - len(w))) for _, w in middles])
        return _padded(Middle(values, weights, values.min(axis=1), values.max(axis=1)))
