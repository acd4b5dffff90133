"""Samples in increasing order, read by rank."""

from collections.abc import Callable

import numpy as np

from elkit._arrays import Array
from elkit._data.preparation import Prepared


def first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """For each entry, the least integer from `low` up at which a rising condition holds.

    It is taken to hold at `high`.
    """
    while (pending := low < high).any():
        middle = np.where(pending, (low + high) // 2, low - 1)
        there = holds(middle)
        low, high = (
            np.where(pending & ~there, middle + 1, low),
            np.where(pending & there, middle, high),
        )
    return low


class Ordered:
    """The samples of a prepared batch. Ranks count from 1 at the smallest value, with repeats.

    Each method takes the `rows` of the batch that it is asked about. Rows that differ only in k, m
    or p share one sorted sample. With `sign` -1 they are the samples of -x.
    """

    def __init__(self, prepared: Prepared, sign: int = 1) -> None:
        if prepared.table is None:
            data = prepared.source.gather(np.arange(prepared.rows.max() + 1))
            if data is None:
                raise ValueError(
                    "A quantile or an expected shortfall needs the sample in memory. Load it with "
                    "numpy.array(x), or pass its distinct values with counts=."
                )
            values = np.sort(sign * data, axis=1)
            counts = ~np.isnan(values)
        else:
            largest, counts = prepared.table.largest(-sign)
            values = np.where(counts > 0, -largest, np.nan)
        self._values, self._sample = values, prepared.rows
        self._before = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0)))

    def _first(self, rows: Array, holds: Callable[[Array], Array]) -> Array:
        return first_true(holds, np.zeros_like(rows), np.full_like(rows, self._values.shape[1]))

    def _place(self, rows: Array, rank: Array) -> Array:
        sample = self._sample[rows]
        return self._first(rows, lambda place: self._before[sample, place + 1] >= rank)

    def at(self, rows: Array, rank: Array) -> Array:
        """The value at a rank: minus infinity at rank 0, and infinity past the last."""
        sample = self._sample[rows]
        place = np.minimum(self._place(rows, rank), self._values.shape[1] - 1)
        value = np.where(rank < 1, -np.inf, self._values[sample, place])
        return np.where(rank > self._before[sample, -1], np.inf, value)

    def counts(self, rows: Array, value: Array) -> tuple[Array, Array]:
        """How many observations lie below a value, and how many at or below it."""
        sample = self._sample[rows]
        below = self._first(rows, lambda place: ~(self._values[sample, place] < value))
        through = self._first(rows, lambda place: ~(self._values[sample, place] <= value))
        return self._before[sample, below], self._before[sample, through]

    def length(self, rows: Array, after: Array, last: Array) -> Array:
        """How many columns `between` needs."""
        spanned = self._place(rows, last) - self._place(rows, after + 1) + 1
        return np.where(last > after, spanned, 0)

    def between(self, rows: Array, after: Array, last: Array, width: int) -> tuple[Array, Array]:
        """The values with ranks above `after` and up to `last`, and their counts, padded with 0."""
        sample, end = self._sample[rows, None], self._values.shape[1]
        place = self._place(rows, after + 1)[:, None] + np.arange(width + 1)
        before = self._before[sample, np.minimum(place, end)]
        counts = np.diff(np.clip(before, after[:, None], last[:, None]), axis=1)
        return self._values[sample, np.minimum(place[:, :-1], end - 1)], counts
