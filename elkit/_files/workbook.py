"""Tables in xlsx workbooks."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from elkit._files import cells
from elkit._files.header import HEAD_ROWS, drop_repeated_header, find_header
from elkit._files.request import MAX_COLUMNS, Request, check_size, check_width, listing, quote, warn
from elkit._files.source import SUPPORTED
from elkit._files.table import Column, Table, text_columns


def read_workbook(data: bytes, request: Request) -> Table:
    """Read the sheet that --sheet names, or the only one that can hold the values."""
    with _damage_reported(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {part.filename: part.file_size for part in archive.infolist()}
    if "xl/workbook.xml" not in parts:
        raise ValueError(
            f"This is a zip archive, or a spreadsheet that is not xlsx. Unpack it, or save it as "
            f"xlsx; {SUPPORTED}."
        )
    check_size(sum(parts.values()))

    with _opened(data, formulas=False) as book:
        sheet = _choose_sheet(book.worksheets, request)
        grid = _values(sheet, data)
    width = max(map(len, grid), default=1) or 1
    check_width(width)
    grid = [row + [None] * (width - len(row)) for row in grid]
    head = grid[: HEAD_ROWS + (request.header or 0)]
    names, start = find_header([[_text(value) for value in row] for row in head], request)
    body = grid[start:]
    texts = text_columns(([_text(value) for value in row] for row in body), width)
    columns = [
        Column(
            names[i] if names else "",
            i + 1,
            texts[i],
            stored=np.array([type(row[i]) in (int, float) for row in body], dtype=bool),
        )
        for i in range(width)
    ]
    table = Table(columns, range(start + 1, len(grid) + 1))
    return (
        table if names is None else drop_repeated_header(table, list(map(_text, head[start - 1])))
    )


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not touch the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except MemoryError:
        raise
    except Exception as error:  # The zip and XML parsers share no base class for their errors.
        raise ValueError(
            "The workbook is truncated or damaged. Copy it again, or save it anew from the "
            "spreadsheet program."
        ) from error


def _opened(data: bytes, *, formulas: bool) -> "contextlib.closing[Any]":
    import openpyxl

    with _damage_reported():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a size that would cut rows off.
    return contextlib.closing(book)


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    titles = listing([quote(sheet.title) for sheet in sheets])
    if request.sheet is not None:
        for fold in (str, cells.name_key):
            for sheet in sheets:
                if fold(sheet.title) == fold(request.sheet):
                    return sheet
        raise ValueError(f"There is no sheet {quote(request.sheet)}. The sheets are {titles}.")
    if len(sheets) == 1:
        return sheets[0]

    with _damage_reported():
        heads = {
            sheet: [
                _text(v)
                for row in sheet.iter_rows(max_row=HEAD_ROWS, values_only=True)
                for v in row
            ]
            for sheet in sheets
            if sheet.sheet_state == "visible"
        }
    fit = [sheet for sheet, head in heads.items() if any(map(cells.is_number, head))]
    if request.column is not None and not request.column.isdecimal():
        key = cells.name_key(request.column)
        fit = [sheet for sheet in fit if key in map(cells.name_key, heads[sheet])] or fit
    if len(fit) != 1:
        raise ValueError(f"Choose a sheet with --sheet. The sheets are {titles}.")
    if any(any(head) for sheet, head in heads.items() if sheet is not fit[0]):
        warn(f"Read only the sheet {quote(fit[0].title)}. Pass --sheet for another of {titles}.")
    return fit[0]


def _values(sheet: Any, data: bytes) -> list[list[Any]]:
    """The saved values. A formula that has none stands as its text, so that it is reported."""
    grid, valueless = [], []
    with _damage_reported():
        for row in sheet.iter_rows():
            grid.append(_trimmed([cell.value for cell in row]))
            if len(grid[-1]) > MAX_COLUMNS:
                return grid
            valueless += [
                (cell.row - 1, cell.column - 1)
                for cell in row
                if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
            ]
    if valueless:
        with _opened(data, formulas=True) as book, _damage_reported():
            formulas = [_trimmed(list(row)) for row in book[sheet.title].values]
        for i, j in valueless:
            if j < len(formulas[i]) and formulas[i][j] is not None:
                grid[i] += [None] * (j + 1 - len(grid[i]))
                grid[i][j] = f"formula {formulas[i][j]}"
    return grid


def _trimmed(row: list[Any]) -> list[Any]:
    while row and row[-1] is None:
        row.pop()
    return row


def _text(value: Any) -> str:
    return "" if value is None else str(value).removesuffix(" 00:00:00")
