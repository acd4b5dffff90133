"""One side of a single sample as rows with repeats, read at a cost that depends on the rows."""

from typing import NamedTuple

import numpy as np

from elkit._data.preparation import Prepared
from elkit._data.sizes import Side
from elkit._model.sample import RIGHT
from elkit._runtime.arrays import Array


class TailRows(NamedTuple):
    """Distinct values, reflected and descending. Ranks count from 1 at the largest."""

    values: Array
    repeats: Array
    censored: Array  # how many of each row's repeats are only lower bounds

    @property
    def size(self) -> int:
        return int(self.repeats.sum())

    def at(self, ranks: Array) -> Array:
        return self.values[self._row(ranks)]

    def is_censored(self, ranks: Array) -> Array:
        """Of tied values, the censored ones rank first."""
        row = self._row(ranks)
        return ranks - (self.repeats.cumsum() - self.repeats)[row] <= self.censored[row]

    def as_side(self, n: int) -> Side:
        return Side(self.values[None], np.array([n]), np.array([n]), self.repeats[None])

    def hill(self, sizes: Array) -> tuple[Array, Array]:
        """The Hill estimate of α at each size, and how many exact values it rests on."""
        row, last = self._row(sizes), self.repeats.cumsum()
        exact = sizes - self.censored.cumsum()[row]
        exact = exact + self.censored[row] * (last[row] - sizes) / self.repeats[row]
        with np.errstate(all="ignore"):
            return exact / np.append(0.0, self.spacings().cumsum())[row], exact

    def spacings(self) -> Array:
        """i log(X_i / X_{i+1}) at the last rank i of each row but the last. The others are zero."""
        with np.errstate(all="ignore"):
            return np.log(self.values[:-1] / self.values[1:]) * self.repeats.cumsum()[:-1]

    def inflation(self, ranks: Array) -> Array:
        """Kaplan and Meier's share of the sample at or beyond each rank, over the plain share."""
        last = self.repeats.cumsum()
        # Passing a row, the censored values hand their mass to those that lie beyond.
        beyond = last - self.repeats
        factors = np.where(beyond > 0, (beyond + self.censored) / np.maximum(beyond, 1), 1.0)
        return np.append(np.cumprod(factors[:0:-1])[::-1], 1.0)[self._row(ranks)]

    def _row(self, ranks: Array) -> Array:
        return np.searchsorted(self.repeats.cumsum(), ranks)


def from_values(values: Array, repeats: Array = None, censored: Array = None) -> TailRows:
    """The rows of descending values, with equal ones merged."""
    if repeats is None and (values[1:] < values[:-1]).all():
        return TailRows(values, np.ones(len(values), np.int64), np.zeros(len(values)))
    repeats = np.ones(len(values), np.int64) if repeats is None else repeats
    censored = np.zeros(len(values)) if censored is None else censored
    values, repeats, censored = (column[repeats > 0] for column in (values, repeats, censored))
    first = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return TailRows(values[first], *(np.add.reduceat(each, first) for each in (repeats, censored)))


def extremes(prepared: Prepared, side: int, depth: int) -> TailRows:
    """The `depth` most extreme values on one side of a single sample."""
    depth, table = min(depth, int(prepared.n[0])), prepared.table
    if table is None:
        known = prepared.largest(side, depth, np.zeros(1, int))
        return _censored_at_bound(prepared, side, from_values(known[0]))
    row, inward = 0, slice(None, None, -1 if side == RIGHT else 1)
    values, counts = side * table.values[row, inward], table.counts[row, inward]
    marks = side == RIGHT and table.censored is not None and table.censored[row, inward]
    whole = from_values(values, counts, counts * marks)
    # Rows that tie at the last rank share what is left, as in the likelihood.
    repeats = np.clip(depth - whole.repeats.cumsum() + whole.repeats, 0, whole.repeats)
    found = from_values(whole.values, repeats, whole.censored * repeats / whole.repeats)
    return _censored_at_bound(prepared, side, found)


def _censored_at_bound(prepared: Prepared, side: int, rows: TailRows) -> TailRows:
    """As in the likelihood."""
    if side not in prepared.bounds:
        return rows
    is_on_it = rows.values >= prepared.bounds[side][0]
    return rows._replace(censored=np.where(is_on_it, rows.repeats, rows.censored))
