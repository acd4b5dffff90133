"""The table that every format is read into, and the choice of a column from it."""

import difflib
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from elkit._files import cells
from elkit._files.request import Request, listing, quote

SAMPLED_CELLS = 200

_QUANTITY = re.compile(r"\s*[-+]?\d[\d.,]* ?[^\W\d]{1,8}\.?\s*")  # such as 5 kg


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    position: int  # from 1
    cells: pa.ChunkedArray  # strings or numbers
    # In a workbook, which of the strings stand for cells that were stored as numbers.
    stored: NDArray[np.bool_] | None = None

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.cells.type)

    @property
    def title(self) -> str:
        return quote(self.name) if self.name else str(self.position)

    def text(self, index: int) -> str:
        value = self.cells[int(index)].as_py()
        return "" if value is None else str(value).strip()

    def is_blank(self) -> NDArray[np.bool_]:
        if not self.is_text:
            return self.cells.is_null().to_numpy()
        return pc.equal(pc.utf8_trim_whitespace(self.cells), "").to_numpy()


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    rows: range | NDArray[np.intp]  # each row's number, as the user's editor or spreadsheet has it
    delimiter: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def without(self, indices: list[int]) -> "Table":
        kept = np.ones(len(self), dtype=bool)
        kept[indices] = False
        columns = [
            replace(
                c, cells=c.cells.filter(kept), stored=None if c.stored is None else c.stored[kept]
            )
            for c in self.columns
        ]
        return replace(self, columns=columns, rows=np.asarray(self.rows)[kept])


def text_columns(rows: Iterable[Sequence[str]], width: int) -> list[pa.ChunkedArray]:
    """Turn rows of one width into columns, a batch at a time to bound memory."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    rows = iter(rows)
    while batch := list(itertools.islice(rows, 10_000)):
        for chunk, column in zip(chunks, zip(*batch, strict=True), strict=True):
            chunk.append(pa.array(column, pa.string()))
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]


def arrow_buffer(data: bytes | memoryview) -> pa.Buffer:
    """A copy that Arrow owns. A thread of Arrow's that frees Python's memory at exit aborts."""
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    return buffer


def named_column(table: Table, name: str, flag: str) -> Column:
    """The column with this name, in any case or spacing, or else at this position."""
    matches = [c for c in table.columns if c.name and c.name == cells.tidy(name)] or [
        c for c in table.columns if c.name and cells.name_key(c.name) == cells.name_key(name)
    ]
    if len(matches) > 1:
        positions = listing([str(column.position) for column in matches])
        raise ValueError(
            f"Columns {positions} are all named {quote(name)}. Give the position, as in "
            f"{flag} {matches[0].position}."
        )
    if matches:
        return matches[0]
    if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(table.columns):
        return table.columns[int(name) - 1]
    names = {c.name.casefold(): c.title for c in table.columns if c.name}
    if not names:
        raise ValueError(
            f"There is no column {quote(name)}, and no row of names was found. Give {flag} a "
            f"position from 1 to {len(table.columns)}."
        )
    close = difflib.get_close_matches(name.casefold(), names, n=1)
    raise ValueError(
        f"There is no column {quote(name)} for {flag}. The columns are "
        f"{listing([c.title for c in table.columns], 30)}."
        + (f" Did you mean {names[close[0]]}?" if close else "")
    )


def numeric_columns(table: Table, request: Request) -> list[Column]:
    """The columns that may hold the values. One with many bad cells still counts as a rival."""
    return [column for column in table.columns if _holds_numbers(column, request)]


def value_column(table: Table, request: Request, by: Column | None) -> Column:
    """The column that --column names, or the only one with numbers."""
    if request.column is not None:
        column = named_column(table, request.column, "--column")
        if column is by:
            raise ValueError("--column and --by name the same column. Group by another one.")
        return column
    others = [column for column in table.columns if column is not by]
    if len(others) == 1:
        return others[0]
    numeric = [column for column in numeric_columns(table, request) if column is not by]
    if len(numeric) > 1:
        # pandas and R write row numbers in a first column without a name.
        has_names = any(column.name for column in others)
        if has_names and not numeric[0].name and _counts_rows(numeric[0]):
            numeric = numeric[1:]
    if len(numeric) > 1 and len(table) == 1:
        raise ValueError("There is only one row. The values must run down a column, one to a line.")
    if len(numeric) > 1:
        one_number = table.delimiter in (",", " ") and len(numeric) == len(table.columns) == 2
        raise ValueError(
            f"Several columns hold numbers: {listing([c.title for c in numeric], 30)}. "
            "Choose one with --column."
            + (" If each line is one number, pass --delimiter none." if one_number else "")
        )
    if not numeric:
        raise ValueError(
            f"No column holds numbers. The columns are {listing([c.title for c in others], 30)}. "
            "Name one with --column to see what is wrong with it."
        )
    if _counts_rows(numeric[0]) and not all(c.is_blank().all() for c in others if c != numeric[0]):
        raise ValueError(
            f"The only numeric column, {numeric[0].title}, just counts the rows. Choose one of "
            f"{listing([c.title for c in others], 30)} with --column."
        )
    return numeric[0]


def _holds_numbers(column: Column, request: Request) -> bool:
    if not column.is_text:
        return column.cells.null_count < len(column.cells)
    # Unless the column is sparse, its first cells are enough to judge by.
    for part in (column.cells[:SAMPLED_CELLS], column.cells):
        distinct = pc.unique(part)[:SAMPLED_CELLS].to_pylist()
        present = [cell for cell in distinct if not cells.is_missing(cell, request.na)]
        if present:
            return (
                sum(cells.is_number(c) or bool(_QUANTITY.fullmatch(c)) for c in present)
                >= len(present) / 5
            )
    return False


def _counts_rows(column: Column) -> bool:
    texts = [column.text(index) for index in range(min(len(column.cells), 20))]
    numbers = [int(text) for text in texts if text.isdecimal() and len(text) < 20]
    return len(numbers) > 3 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
