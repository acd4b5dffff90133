"""What a workbook's merged cells mean for the columns that are read.

A merged cell keeps its value in its top left corner. The rest is filled in only once the columns
are chosen, so that a column that is merely covered is no rival for the values.
"""

import bisect
from dataclasses import replace

import pyarrow as pa

from elkit._files import cells
from elkit._files.contents import Column, Contents, Merged
from elkit._files.header import YEAR
from elkit._files.request import listing, quote, warn


def unmerge_labels(table: Contents, column: Column) -> Column:
    """A name holds for every cell that it covers."""
    return _filled(column, {i: cell for cell in column.merged for i in _indices(table, cell)})


def unmerge_values(table: Contents, column: Column, *, down: bool = False) -> Column:
    """An amount counts once, in its first row. With `down`, it holds for each of its rows."""
    fills: dict[int, Merged] = {}
    for cell in column.merged:
        indices = _indices(table, cell)
        is_own = cell.position == column.position
        if indices and (is_own or _is_amount(table, cell, indices[0])):
            fills |= dict.fromkeys(indices[int(is_own) : None if down else 1], cell)
    if fills:
        examples = [
            f"{quote(cell.text)} in row {table.rows[i]}" for i, cell in sorted(fills.items())
        ]
        warn(f"In column {column.title}, took from merged cells: {listing(examples, 5)}.")
    return _filled(column, fills)


def _is_amount(table: Contents, cell: Merged, index: int) -> bool:
    """Is it a value, and not a heading or a note that runs across the table?"""
    if not (cells.parse(cell.text) or cell.text.startswith(cells.UNSAVED)):
        return False
    is_alone = not any(c.text(index) for c in table.columns if c.position != cell.position)
    return not (is_alone and YEAR.fullmatch(cell.text))


def _indices(table: Contents, cell: Merged) -> range:
    return range(
        *(bisect.bisect_left(table.rows, row) for row in (cell.rows.start, cell.rows.stop))
    )


def _filled(column: Column, fills: dict[int, Merged]) -> Column:
    if not fills or column.stored is None:
        return column
    texts, stored = column.cells.to_pylist(), column.stored.copy()
    for index, cell in fills.items():
        texts[index], stored[index] = cell.text, cell.stored
    return replace(column, cells=pa.chunked_array([texts], pa.string()), stored=stored)
