"""An outlier on a side with no tail, which counts in full where a tail's own would not.

A sale and its refund cancel in the sample mean. If only the sale falls in a modelled tail, the
estimate keeps the whole refund, and can lie far from every sensible value.
"""

from typing import NamedTuple

import numpy as np

from elkit._data.preparation import Prepared
from elkit._data.sizes import MIN_COUNT, Side
from elkit._data.split import SIDE_NAME
from elkit._model.sample import RIGHT
from elkit._results.text import number
from elkit._runtime.arrays import Array
from elkit._text import option

# Too few values for a tail, if all are equal, each supply at least this share of a standard error.
_LEVERAGE = 0.3
_FAR = 30  # times the range of the other values, up to the opposite tail


class Outlier(NamedTuple):
    row: int  # its sample, in the flattened batch
    side: int
    value: float


def may_drive(leverage: Array) -> bool:
    return bool(np.count_nonzero(leverage > _LEVERAGE))


def driving_outliers(prepared: Prepared, side: int, leverage: Array) -> list[Outlier]:
    """The samples of a batch whose estimate such an outlier drives.

    `leverage` is the greatest share of a standard error that one of a sample's rows supplies.
    """
    own, opposite = prepared.sides[side], prepared.sides[-side]
    if opposite.model.joins_owen:  # the estimate that is shown discounts nothing
        return []
    extreme = prepared.census.greatest if side == RIGHT else -prepared.census.least
    asked_for_owen = (own.reason is None) & (opposite.size == 0)
    rows = np.flatnonzero(
        (own.size == 0) & ~asked_for_owen & (extreme > 0) & (leverage > _LEVERAGE)
    )
    if not len(rows):
        return []
    inner = _at_rank(prepared, side, rows, np.minimum(MIN_COUNT, prepared.n[rows] // 2 + 1))
    others = inner + opposite.threshold[rows]
    far = (extreme[rows] - inner > _FAR * others) & (others > 0)
    return [Outlier(row, side, side * extreme[row]) for row in rows[far]]


def _at_rank(prepared: Prepared, side: int, rows: Array, rank: Array) -> Array:
    """The reflected value at a rank from one end, for some samples."""
    if not prepared.has_columns:
        return prepared.largest(side, int(rank.max()), rows)[np.arange(len(rows)), rank - 1]
    largest, repeats = prepared.table_of(rows).largest(side)
    return Side(largest, None, None, repeats).at_rank(rank)


def explain(prepared: Prepared, outlier: Outlier, title: str, plain: float | None) -> str:
    """The cause and the cure. `plain` is the estimate with no tail at all, if that is known."""
    row, side, value = outlier
    text = (
        f"the {'largest' if side == RIGHT else 'smallest'} value, {number(value)}, lies far beyond "
        f"the rest on a side with no tail, and drives the estimate of the {title}."
    )
    cure = "If it is a mistake, or cancels another row as a refund does, remove those rows."
    if prepared.sides[-side].size[row]:
        text += (
            f" It counts in full, where the {SIDE_NAME[-side]} tail's model discounts an outlier."
        )
        cure += (
            f" Otherwise use {option('tail', 'robust')}, whose estimate counts every value in full."
        )
    if plain is not None:
        text += f" The sample {title} is {number(plain, 4)}."
    return f"{text} {cure}"
