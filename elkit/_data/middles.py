"""Each sample's middle as the solver takes it: compressed at first, and in full where needed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from elkit._data import lengths, passes
from elkit._data.panels import graded_middles, stacked
from elkit._data.preparation import Prepared
from elkit._data.split import SMALLEST_MIDDLE, Clipping
from elkit._model.functionals import Functional
from elkit._model.sample import LEFT, RIGHT, Middle, Tail, exact_middle
from elkit._runtime.arrays import Array, take

_POINTS_AT_ONCE = 2**22
_SPARED, _SPARED_OF_MANY = 16, 1024
_NARROW = 1e-7
_SHORTEST_COMPRESSED = 100  # under a trace
_LONGEST_EXACT = lengths.SHORT  # beyond this, graded panels are as exact and have fewer points


def padded(middle: Middle, *, alone: bool) -> Middle:
    """Rows that count for nothing, up to one of a few lengths, so that a new n seldom compiles."""
    have = middle.values.shape[1]
    length = lengths.of_middle(have, alone=alone)

    def pad(array: Array, mode: Any = "edge") -> Array:
        return np.pad(array, ((0, 0), (0, length - have), *[(0, 0)] * (array.ndim - 2)), mode=mode)

    columns = {name: getattr(middle, name) for name in ("values", "covariates", "weights")}
    return middle._replace(counts=pad(middle.counts, "constant"), **jax.tree.map(pad, columns))


def _sparing_extremes(prepared: Prepared, members: Array, functional: Functional) -> Middle:
    """Whole samples, compressed but for a few values at each end, which stay as they are.

    With no tail to take them, those values would stretch the range almost to the logarithm's pole.
    """
    xp, source, missing = prepared.xp, prepared.source, prepared.census.missing[members]
    spared = _SPARED if source.length < lengths.LONG else _SPARED_OF_MANY
    size = xp.minimum(spared, (prepared.n[members] - SMALLEST_MIDDLE) // 2)
    rank, unit = xp.minimum(np.arange(spared + 1)[None], size[:, None]), prepared.unit[members]
    bottom, top = (
        side * xp.take_along_axis(prepared.largest(side, spared + 1, members), rank, axis=1)
        for side in (LEFT, RIGHT)
    )
    inner = Clipping(bottom[:, -1], top[:, -1], unit, size, size + missing)
    rows, gaps = prepared.rows[members], prepared.may_have_gaps
    middle = passes.compressed_middle(source, rows, inner, functional, missing=gaps)
    values = functional(xp.hstack([bottom[:, :-1], top[:, :-1]]) / unit[:, None])
    return middle._replace(
        values=xp.hstack([middle.values, values]),
        counts=xp.hstack([middle.counts, *[rank[:, :-1] < size[:, None]] * 2]),
        low=xp.minimum(middle.low, values.min(axis=1)),
        high=xp.maximum(middle.high, values.max(axis=1)),
    )


class Uncompressed(NamedTuple):
    """What gives every point of traced middles. Few solves need that, so it is not made before."""

    x: Array
    clipping: Clipping

    def middle(self, functional: Functional) -> Middle:
        """Of one sample."""
        clipping = jax.tree.map(lambda each: each[None], self.clipping)
        return take(passes.full_middle(self.x[None], clipping, functional), 0)


class Middles:
    """The middles of a prepared batch, holding the values of a functional.

    `degree` is that of the equations as a polynomial in those values, or None if they are no such
    thing. Up to degree two the middle can be compressed, and at degree one it can be streamed.
    """

    def __init__(self, prepared: Prepared, functional: Functional, degree: int | None) -> None:
        self.prepared, self.functional = prepared, functional
        self._degree = None if prepared.has_columns else degree
        # Keeping each sample's graded middle fixes the number of passes over the data.
        self._graded: dict[int, tuple[Array, Array]] = {}
        if prepared.source.is_streamed and degree != 1:
            raise ValueError(
                "Estimating equations, and so the variance and other central moments, need the "
                "sample in memory. Load it with numpy.array(x), or use mean, a raw moment or "
                "expectation, which read in chunks."
            )

    def groups(self) -> Iterator[tuple[Array, tuple[Tail, ...]]]:
        """The usable samples, grouped by which tails they have, with those tails."""
        return self.prepared.groups()

    def quick(self, members: Array) -> Middle:
        """The middles of these samples: compressed, if they can be."""
        prepared, source, g = self.prepared, self.prepared.source, self.functional
        if prepared.is_traced and not prepared.has_columns:
            if self.uncompressed() is None:
                return passes.full_middle(source.gather(members), prepared.clipping, g)
            has_tail = any(prepared.most.values())
        else:
            least, greatest = (ends[members] for ends in prepared.census[:2])
            # Far from zero, rounding would move the nodes by a noticeable share of the range.
            if self._degree is None or (
                self._degree > 1 and any(greatest - least < _NARROW * abs(least))
            ):
                return self._every_row(members)
            has_tail = any(side.size[members].any() for side in prepared.sides.values())
        with np.errstate(all="ignore"):
            if not (has_tail or source.is_streamed):  # a stream would need two more passes
                return _sparing_extremes(prepared, members, g)
            rows, clipping = take((prepared.rows, prepared.clipping), members)
            gaps = prepared.may_have_gaps
            return passes.compressed_middle(source, rows, clipping, g, missing=gaps)

    def uncompressed(self) -> Uncompressed | None:
        """Under a trace, this takes the place of `exact`. It is None if `quick` is exact."""
        prepared = self.prepared
        if self._degree is None or prepared.source.length < _SHORTEST_COMPRESSED:
            return None
        return Uncompressed(prepared.source.gather(prepared.rows), prepared.clipping)

    def exact(self, members: Array) -> Iterator[tuple[slice, Middle]]:
        """These middles, exact to rounding, a few at a time with their slice of `members`."""
        source = self.prepared.source
        panels = self._degree == 1 and (source.is_streamed or source.length > _LONGEST_EXACT)
        length = 4 * _LONGEST_EXACT if panels else lengths.of_middle(source.length, alone=False)
        step = max(1, _POINTS_AT_ONCE // length)
        if panels:
            self._grade(np.setdiff1d(members, list(self._graded)))
        for start in range(0, len(members), step):
            part = slice(start, start + step)
            yield part, (self._panels if panels else self._every_row)(members[part])

    def rows(self, members: Array) -> tuple[Array, Middle] | None:
        """The values of x in the middles, and the middles at those rows; None if streamed."""
        raw = self._sorted_middle(members)
        if raw is None:
            return None
        with np.errstate(all="ignore"):
            values = self.functional(raw.values / self.prepared.unit[members, None])
        return raw.values, exact_middle(values, raw.counts, raw.covariates, raw.weights)

    def _sorted_middle(self, members: Array) -> Middle | None:
        """Whole samples, sorted, with weight only in their middles; None if they are streamed."""
        prepared, rows = self.prepared, self.prepared.rows[members]
        if prepared.has_columns:
            sides = {side: each.some(members) for side, each in prepared.sides.items()}
            return prepared.table_of(members).middle(sides)
        if (data := prepared.source.gather(rows)) is None:
            return None
        rank, clipping = np.arange(data.shape[1])[None], take(prepared.clipping, (members, None))
        inside = (rank >= clipping.below) & (rank < data.shape[1] - clipping.above)
        return exact_middle(np.sort(data, axis=1), inside)

    def _every_row(self, members: Array) -> Middle:
        found = self.rows(members)
        assert found is not None
        return found[1] if self.prepared.is_traced else self._padded(found[1])

    def _padded(self, middle: Middle) -> Middle:
        return padded(middle, alone=self.prepared.is_alone)

    def _grade(self, members: Array) -> None:
        if len(members):
            rows, clipping = take((self.prepared.rows, self.prepared.clipping), members)
            found = graded_middles(self.prepared.source, rows, clipping, self.functional)
            self._graded.update(zip(members.tolist(), found, strict=True))

    def _panels(self, members: Array) -> Middle:
        return self._padded(stacked([self._graded[member] for member in members]))
