"""A user's samples with their columns, opened and counted."""

import math
from typing import Any, NamedTuple

import numpy as np

from elkit._data import passes
from elkit._data.automatic import CAP_TIES
from elkit._data.dependence import Dependence, Stated
from elkit._data.in_memory import InMemory
from elkit._data.sources import Source, open_source
from elkit._data.table import Columns, Table, read_table
from elkit._model.sample import RIGHT
from elkit._runtime.arrays import Array, unsorted


class Observations(NamedTuple):
    """All that is known before any tail is chosen, with an entry for each row of the source."""

    source: Source
    table: Table | None  # if x came with other columns
    census: passes.Census
    n: Array
    dependence: Dependence | None = None  # None if the rows are independent

    def are_same_as(self, other: "Observations") -> bool:
        """Whether both hold the same rows. Data in chunks are known only by their census."""
        pairs = zip((self.n, *self.census[:2]), (other.n, *other.census[:2]), strict=True)
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs) and all(
            a is None or b is None or np.array_equal(a, b, equal_nan=True)
            for a, b in zip(self._rows(), other._rows(), strict=True)
        )

    def _rows(self) -> tuple[Array, Array]:
        """The values and their counts, in the user's own order."""
        counts = self.table and unsorted(self.table.counts, self.table.place)
        return self.source.gather(np.arange(len(self.n))), counts

    def is_echo(self, side: int, rows: Array) -> Array | None:
        """See `Side`. One event can put its value in several dependent rows."""
        if self.dependence is None:
            return None
        extreme = (self.census.greatest if side == RIGHT else self.census.least)[rows, None]
        return self.dependence.some(rows).occasions(self.source.gather(rows) == extreme) < CAP_TIES


def observe_sorted(x: Array) -> Observations:
    """Of one traced sample, which ascends and is then padded with NaN."""
    source = InMemory(x[None], (), len(x), "trace", is_sorted=True)
    census = passes.census(source, np.zeros(1, int), signs=True)
    return Observations(source, None, census, source.length - census.missing)


def observe(
    x: Any,
    columns: Columns,
    stated: Stated,
    axis: int | None,
    *,
    nan_policy: str,
    signs: bool,
    traced: bool,
) -> Observations:
    """The values beyond zero are counted only for `signs`."""
    source = open_source(x, axis, traced=traced)
    dependence, unlabelled = stated.read(source, x, axis, nan_policy)
    has_columns = any(each is not None for each in (*columns, unlabelled))
    # The shapes in a trace cannot shrink, so there a missing value is a row with no count.
    if has_columns or (traced and nan_policy == "omit"):
        table = read_table(source, columns, axis, np.shape(x), unlabelled)
        return Observations(source, table, table.census(), table.counts.sum(axis=1), dependence)
    every = np.arange(math.prod(source.batch_shape))
    if traced:
        census = passes.census_of_whole(source.gather(every))
        return Observations(source, None, census, 0 * census.missing + source.length, dependence)
    census = passes.census(source, every, signs=signs)
    return Observations(source, None, census, source.length - census.missing, dependence)
