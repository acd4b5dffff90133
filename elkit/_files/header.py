"""Where the data start: under a row of names, under a title, or at the very top."""

import re
from itertools import count
from statistics import median_high
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from elkit._files import cells
from elkit._files.contents import Contents
from elkit._files.request import Request, quote, row_list, warn

HEAD_ROWS = 200

Row = list[str]

YEAR = re.compile(r"(19|20)\d\d")
# More likely a damaged value than a name.
_NEARLY_NUMBER = re.compile(
    r"[-+(<>~=$€£]*[.,]?\d\S*|\D* \d+[.,]\d+|[-+]?inf(inity)?|#\S+[!?]|[-?–—]+", re.IGNORECASE
)


class Header(NamedTuple):
    names: Row | None
    start: int  # how many rows lie above the data


def find_header(head: list[Row], request: Request) -> Header:
    """Judge from the first rows, and tell the user of any that are skipped."""
    if request.header == 0:
        return Header(None, 0)
    if request.header is not None:
        if request.header > len(head) or not _filled(head[request.header - 1]):
            raise ValueError(f"--header {request.header} names a row that is empty or not there.")
        return Header(_names(head[request.header - 1]), request.header)

    index = _Head(head, request).header_row()
    if index is None:
        start = _first_data_row(head)
        _check_first_row(head, start)
        header, above = Header(None, start), head[:start]
    else:
        header, above = Header(_names(head[index]), index + 1), head[:index]
    if skipped := [" ".join(_filled(row)) for row in above if _filled(row)]:
        rows = quote(skipped[0]) + (f" and {len(skipped) - 1} more" if skipped[1:] else "")
        names = ""
        if header.names is not None:
            names = f", and {quote(', '.join(header.names))} in row {header.start} as the header"
        warn(f"Took {rows} as a title{names}. If that is wrong, pass --header ROW.")
    return header


def drop_repeated_header(table: Contents, header: Row) -> Contents:
    """Leave out rows that repeat the header, as where files were joined or a page began."""
    named = [
        (column, cell) for column, cell in zip(table.columns, header, strict=True) if column.name
    ]
    words = [(c, cell) for c, cell in named if not (cells.is_number(cell) or cells.is_truth(cell))]
    # Other names that are all numbers, or a yes or a no, could as well be a row of data.
    is_distinct = words or not header[0].strip() or all(YEAR.fullmatch(c.name) for c, _ in named)
    if not named or not is_distinct:
        return table
    probe, cell = (words or named)[0]
    spellings = {cell, cell.strip(), probe.name, probe.name.upper(), probe.name.lower()}
    found = pc.is_in(probe.cells, pa.array(spellings)).to_numpy()
    keys = [cells.name_key(cell) for cell in header]
    repeats = np.flatnonzero(found)
    for column, key in zip(table.columns, keys, strict=True):
        texts = column.cells.take(repeats).to_pylist()
        same = {text for text in set(texts) if cells.name_key(text) == key}
        repeats = repeats[np.array([text in same for text in texts], dtype=bool)]
    if not repeats.size:
        return table
    warn(f"Left out a repeat of the header in {row_list(table.rows, repeats)}")
    return table.without(repeats.tolist())


class _Head:
    """The first rows, with what the data among them look like."""

    def __init__(self, rows: list[Row], request: Request) -> None:
        self.rows, self.request = rows, request
        data = [row for row in rows if any(map(cells.parse, row))]
        self.width = median_high([len(_filled(row)) for row in data] or [1])
        self.numeric = [
            position
            for position in range(max(map(len, data), default=0))
            if self._is_numeric([row[position] for row in data if position < len(row)])
        ]

    def header_row(self) -> int | None:
        found = self._by_shape()
        wanted = self.request.column
        if wanted is None:
            wanted = next(iter(self.request.further), None)
        if wanted is None or (wanted.isdecimal() and not YEAR.fullmatch(wanted)):
            return found
        key = cells.name_key(wanted)
        named = [i for i, row in enumerate(self.rows) if key in map(cells.name_key, _filled(row))]
        if found in named or not named:
            return found
        return max(named, key=lambda index: len(_filled(self.rows[index])))

    def _by_shape(self) -> int | None:
        best, best_width = None, 0
        for index, row in enumerate(self.rows):
            if _numbers(row):
                if best_width >= self.width:
                    break
                if self._is_preamble(index):
                    continue
                return index if self._has_numbers_for_names(index) else best
            if self._could_be_names(row):
                width = len(_filled(row))
                if width > best_width or (width == best_width and self._is_title(best, index)):
                    best, best_width = index, width
        return best

    def _is_numeric(self, column: Row) -> bool:
        present = [cell for cell in column if not cells.is_missing(cell, self.request.na)]
        return sum(cells.parse(cell) is not None for cell in present) > len(present) / 2

    def _is_word(self, cell: str) -> bool:
        return not (
            cells.parse(cell)
            or cell.startswith(cells.UNSAVED)
            or cells.is_missing(cell, self.request.na)
            or _NEARLY_NUMBER.fullmatch(cell.strip())
        )

    def _is_answer(self, cell: str, position: int) -> bool:
        """Is this a yes or a no in a column of them? A lone y or n is more likely its name."""
        if not cells.is_truth(cell):
            return False
        column = _filled([row[position] for row in self.rows if position < len(row)])
        is_among_others = 2 * sum(map(cells.is_truth, column)) > len(column)
        return is_among_others and (len(cell.strip()) > 1 or column.count(cell.strip()) > 1)

    def _could_be_names(self, row: Row) -> bool:
        if not self.numeric:
            return any(map(self._is_word, row)) and not any(map(self._is_answer, row, count()))
        over_numbers = [p for p in self.numeric if p < len(row) and self._is_word(row[p])]
        # A lone word over the first of several columns is a title.
        lone = len(_filled(row)) == 1 and self.width > 1 and bool(row[0].strip())
        return bool(over_numbers) and not lone

    def _is_title(self, upper: int | None, lower: int) -> bool:
        """Of two rows of words that are equally wide, is the upper one a title?"""
        if upper is None or not self.numeric:
            return False
        above, below = " ".join(self.rows[upper]), " ".join(self.rows[lower])
        if above.startswith("#") or not all(map(_filled, self.rows[upper:lower])):
            return True
        # In doubt the lower row counts as data, so that it is reported and not skipped.
        later = {cell for row in self.rows[lower + 1 :] for cell in _filled(row)}
        like_data = re.search(r"\d", below) or later.intersection(_filled(self.rows[lower]))
        return len(above.split()) > self.width and not like_data

    def _is_preamble(self, index: int) -> bool:
        """Is this a line such as `Year, 2024`, with the real header soon after it?"""
        filled = _filled(self.rows[index])
        below = self.rows[index + 1 : index + 15]
        for distance, row in enumerate(below):
            if len(_filled(row)) >= self.width and not _numbers(row) and self._could_be_names(row):
                set_apart = not all(map(_filled, below[:distance]))
                dated = distance == 0 and all(map(YEAR.fullmatch, _numbers(filled)))
                is_pair = len(filled) == 2 and self._is_word(filled[0])
                return len(filled) < self.width or (is_pair and set_apart) or dated
        return False

    def _has_numbers_for_names(self, index: int) -> bool:
        """Are the columns named by years, or from 0 as pandas names them?"""
        row, below = self.rows[index], self.rows[index + 1 : index + 4]
        below = below[:1] + [other for other in below[1:] if other != row]  # A header may recur.
        numbers = _numbers(row)
        if numbers == [str(n) for n in range(len(numbers))]:
            return not row[0].strip() and all(r[0].strip() for r in below if _filled(r))
        if not all(map(YEAR.fullmatch, numbers)):
            return False
        years_below = any(all(map(YEAR.fullmatch, _numbers(r))) for r in below if _numbers(r))
        return not years_below and (len(numbers) > 1 or self._could_be_names(row))


def _first_data_row(head: list[Row]) -> int:
    """Without a header, only blank rows and a title in one cell come before the data."""
    several_columns = any(len(_filled(row)) > 1 for row in head)
    for index, row in enumerate(head):
        if any(map(cells.parse, row)) or len(_filled(row)) > several_columns:
            return index
    return 0


def _check_first_row(head: list[Row], start: int) -> None:
    """A year, or the 0 that pandas writes, may be the name of a column and not its first value."""
    numbers = _numbers(head[start]) if head else []
    below = [cell for row in head[start + 1 :] for cell in _numbers(row)]
    if len(numbers) != 1 or not below:
        return
    cure = f"--header {start + 1} if it is a name, or --header 0 if it is a value"
    only_whole_number = not any(cell.lstrip("-").isdecimal() for cell in below)
    if YEAR.fullmatch(numbers[0]) and only_whole_number:
        raise ValueError(f"{numbers[0]} in row {start + 1} looks like a year. Pass {cure}.")
    if YEAR.fullmatch(numbers[0]) or (numbers[0] == "0" and only_whole_number):
        warn(f"Took {numbers[0]} in row {start + 1} as a value. Pass {cure}.")


def _filled(row: Row) -> Row:
    return [cell.strip() for cell in row if cell.strip()]


def _numbers(row: Row) -> Row:
    return [cell for cell in _filled(row) if cells.is_number(cell)]


def _names(row: Row) -> Row:
    # numpy.savetxt writes its header as a comment.
    return [cells.tidy(cell).removeprefix("# ") for cell in row]
