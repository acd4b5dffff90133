"""Subtotals that no word marks: rows that stand out in the layout, and sum a block beside them."""

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from elkit._files.contents import Column, Contents

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

EXACT, ROUNDED = 1e-3, 0.02  # The sum of rounded values can be well off the rounded sum.
TRIAL_ROWS = 100  # A search that has found next to nothing by then is given up.


def find_subtotals(table: Contents, column: Column, values: Floats) -> list[int]:
    """Rows that sum the block above them, or else the block below. NaN is no part of any sum."""
    present = ~np.isnan(values)
    others = [c for c in table.columns if c.position != column.position]
    blanks = [c.is_blank() for c in others]
    is_gap = ~present & np.logical_and.reduce([column.is_blank(), *blanks])
    best: list[int] = []
    for step in (1, -1):
        rows = np.flatnonzero(present)[::step]
        data = values[rows]
        sections = np.diff(np.cumsum(~present)[rows], prepend=-1) != 0
        searches = [
            _search(data, blank[rows], sections, is_marked=True)
            for blank in blanks
            if 0 < np.count_nonzero(blank[rows]) <= (rows.size + 1) / 2
        ]
        for block in _blocks(others, blanks, is_gap):
            starts = np.diff(block[rows], prepend=-1) != 0
            if 2 <= np.count_nonzero(starts) <= rows.size / 3:
                # A subtotal ends its block, or is set off from it as a block of its own.
                ends = np.roll(starts, -1)
                searches.append(_search(data, ends, starts, is_marked=False))
                searches.append(_search(data, ends & starts, starts, is_marked=False))
        best = max([best, *(rows[found].tolist() for found in searches)], key=len)
    return sorted(best)


def _blocks(others: list[Column], blanks: list[Mask], is_gap: Mask) -> Iterator[NDArray[np.intp]]:
    """Ways to number the rows by block: between blank rows, and by runs of one name."""
    yield np.cumsum(is_gap)
    for other, blank in zip(others, blanks, strict=True):
        if other.is_text and not blank.all():
            names = other.cells.filter(~blank)
            # A name is often written only in the first row of its block.
            changes = np.zeros(blank.size, dtype=bool)
            changes[np.flatnonzero(~blank)[1:]] = pc.not_equal(names[1:], names[:-1]).to_numpy()
            yield np.cumsum(changes)


def _search(data: Floats, candidates: Mask, starts: Mask, *, is_marked: bool) -> list[int]:
    """The candidates that sum what lies before them, if too many do for that to be chance.

    A sum may begin at the top, at the latest of `starts`, or after an earlier candidate. Rows that
    are not marked by a gap of their own need more proof.
    """
    positions = np.flatnonzero(candidates).tolist()
    if not positions:
        return []
    with np.errstate(over="ignore", invalid="ignore"):
        running = np.concatenate([[0.0], np.cumsum(data)])
    nonzero = np.concatenate([[0], np.cumsum(data != 0)])
    latest = np.maximum.accumulate(np.where(starts, np.arange(data.size), 0))
    found: list[int] = []
    exact = rounded = previous = 0
    beginnings = [(0, 0.0, 0)]  # each with the sum and the count of the subtotals before it
    for tried, position in enumerate(positions):
        if tried >= TRIAL_ROWS and len(found) < tried / 10:
            return []
        value, (_, found_sum, found_count) = float(data[position]), beginnings[-1]
        recent = (previous, int(latest[max(position - 1, 0)]))
        nearby = [(s, found_sum, found_count) for s in recent if s > beginnings[-1][0]]
        error, terms = np.inf, 0
        for start, sum_before, count_before in [beginnings[0], *beginnings[-20:], *nearby]:
            total = float(running[position]) - float(running[start]) - (found_sum - sum_before)
            count = int(nonzero[position] - nonzero[start]) - (found_count - count_before)
            miss = abs(value - total) / (abs(value) or 1)
            if start < position and miss < error:
                error, terms = miss, count
        if error <= ROUNDED:
            found.append(position)
            beginnings.append((position + 1, found_sum + value, found_count + (value != 0)))
            # Two small whole numbers often add up to a third.
            is_small = value.is_integer() and abs(value) < 10
            is_telling = value != 0 and terms >= (2 if is_marked and not is_small else 3)
            exact += is_telling and error <= EXACT
            rounded += is_telling
        previous = position + 1
    tried = len(positions)
    if is_marked:
        is_proven = (exact or rounded > 1) and rounded >= tried / 4 and len(found) >= tried / 2
    else:
        is_proven = exact > 1 and exact >= tried / 2
    # Among a few prices that recur, one is often the sum of some others.
    if is_proven and exact < 3 and np.isin(data[found], data[~candidates]).all():
        return []
    return found if is_proven else []
