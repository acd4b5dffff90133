"""The table that every format is read into."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from elkit._files.request import quote

SAMPLED_CELLS = 200

Kind = Literal["durations", "dates or times", "booleans", "nested or binary values"]


class Merged(NamedTuple):
    """A workbook's merged cell, as seen from one of the columns that it covers."""

    rows: range  # as the spreadsheet numbers them
    position: int  # of the column that holds its value
    text: str
    stored: bool


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    position: int  # from 1
    cells: pa.ChunkedArray  # strings or numbers
    # In a workbook, which of the strings stand for cells that were stored as numbers.
    stored: NDArray[np.bool_] | None = None
    merged: tuple[Merged, ...] = ()
    caution: str = ""  # to be said if the column is used
    # Where the format has types: what the cells are if not numbers or text, and how they round.
    kind: Kind | None = None
    precision: type[np.floating] = np.float64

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
class Contents:
    columns: list[Column]
    rows: range | NDArray[np.intp]  # each row's number, as the user's editor or spreadsheet has it
    delimiter: str | None = None
    is_typed: bool = False  # as in Parquet and npy, where no row can be a header

    def __len__(self) -> int:
        return len(self.rows)

    def without(self, indices: list[int]) -> "Contents":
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
