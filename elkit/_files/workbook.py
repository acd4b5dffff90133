"""Tables in xlsx workbooks."""

import contextlib
import datetime
import io
import itertools
import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from elkit._files import cells
from elkit._files.contents import Column, Contents, Merged, text_columns
from elkit._files.header import HEAD_ROWS, drop_repeated_header, find_header
from elkit._files.markup import Area, Markup, read_markup
from elkit._files.request import MAX_COLUMNS, Request, check_size, check_width, listing, quote, warn
from elkit._files.source import SUPPORTED

Grid = list[list[Any]]

_ZEROS = (0, datetime.time(0), datetime.timedelta(0))  # as a cell's format presents it


def read_workbook(data: bytes, request: Request) -> Contents:
    """Read the sheet that --sheet names, or the only one that can hold the values."""
    with _damage_reported(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {part.filename: part.file_size for part in archive.infolist()}
    if "xl/workbook.xml" not in parts:
        raise ValueError(
            f"This is a zip archive, or a spreadsheet that is not xlsx. Unpack it, or save it as "
            f"xlsx; {SUPPORTED}."
        )
    check_size(sum(parts.values()))

    with _opened(data) as book:
        sheet = _choose_sheet(book.worksheets, request)
        grid = _values(sheet)
    check_width(max(map(len, grid), default=0))
    with _damage_reported():
        markup = read_markup(data, sheet.title)
    cautions = _mark_unsaved(grid, markup)
    width = max(map(len, grid), default=1) or 1
    grid = [row + [None] * (width - len(row)) for row in grid]
    merged = _merge(grid, markup.merged, width)

    head = [list(map(_text, row)) for row in grid[: HEAD_ROWS + (request.header or 0)]]
    names, start = find_header(head, request)
    body = grid[start:]
    texts = text_columns((list(map(_text, row)) for row in body), width)
    columns = [
        Column(
            (names[i] or _name_from_above(merged[i], i + 1, start)) if names else "",
            i + 1,
            texts[i],
            stored=np.array([_is_stored(row[i]) for row in body], dtype=bool),
            merged=tuple(cell for cell in merged[i] if cell.rows.start > start),
            caution=cautions.get(i, ""),
        )
        for i in range(width)
    ]
    table = Contents(columns, range(start + 1, len(grid) + 1))
    return table if names is None else drop_repeated_header(table, head[start - 1])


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


def _opened(data: bytes) -> "contextlib.closing[Any]":
    import openpyxl

    with _damage_reported():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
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
    fit = fit or [sheet for sheet, head in heads.items() if any(map(cells.is_truth, head))]
    for name in (request.column, *request.further):
        if name is not None and not name.isdecimal():
            key = cells.name_key(name)
            fit = [sheet for sheet in fit if key in map(cells.name_key, heads[sheet])] or fit
    if len(fit) != 1:
        raise ValueError(f"Choose a sheet with --sheet. The sheets are {titles}.")
    if any(any(head) for sheet, head in heads.items() if sheet is not fit[0]):
        warn(f"Read only the sheet {quote(fit[0].title)}. Pass --sheet for another of {titles}.")
    return fit[0]


def _values(sheet: Any) -> Grid:
    grid = []
    with _damage_reported():
        for row in sheet.values:
            grid.append(_trimmed(list(row)))
            if len(grid[-1]) > MAX_COLUMNS:
                break
    return grid


def _mark_unsaved(grid: Grid, markup: Markup) -> dict[int, str]:
    """Put a formula's text where its result is lacking, so that it is reported if it is read.

    A program that cannot calculate saves no result, or a 0. Where most formulas of a column have
    other results, its zeros are taken to be real: the cautions, by column, say so.
    """
    results: Counter[int] = Counter()
    zeros: dict[int, list[tuple[int, str]]] = defaultdict(list)
    for area, text, gives_text in markup.formulas:
        is_unsaved = not gives_text  # An array formula has results if its first cell has one.
        for i, j in _cells(area, len(grid), MAX_COLUMNS):
            value = grid[i][j] if j < len(grid[i]) else None
            is_unsaved &= value is None
            if is_unsaved:
                grid[i] += [None] * (j + 1 - len(grid[i]))
                grid[i][j] = cells.UNSAVED + text
            elif value in _ZEROS and value is not False and not markup.is_calculated:
                zeros[j].append((i, text))
            elif value is not None:
                results[j] += 1
    cautions = {}
    for j, found in zeros.items():
        if len(found) < results[j]:
            cautions[j] = (
                f"Took the formula in row {found[0][0] + 1} of column {j + 1} as 0, which may be a "
                "placeholder. To be sure, open the workbook, recalculate it and save it."
            )
            continue
        for i, text in found:
            grid[i][j] = cells.UNSAVED + text
    return cautions


def _merge(grid: Grid, areas: list[Area], width: int) -> list[list[Merged]]:
    """The merged cells over each column. Values that they hide are cleared from the grid."""
    merged: list[list[Merged]] = [[] for _ in range(width)]
    for area in areas:
        if not (covered := list(_cells(area, len(grid), width))):
            continue
        (top, left), *hidden = covered
        for i, j in hidden:
            grid[i][j] = None
        value, rows = grid[top][left], range(top + 1, area.rows.stop + 1)
        if value is not None:
            for over in merged[left : area.columns.stop]:
                over.append(Merged(rows, left + 1, _text(value), _is_stored(value)))
    return merged


def _name_from_above(merged: list[Merged], position: int, row: int) -> str:
    """In a header of two rows, a name may be merged down from the upper one."""
    own = (cell.text for cell in merged if cell.position == position and row in cell.rows)
    return cells.tidy(next(own, ""))


def _cells(area: Area, height: int, width: int) -> Iterator[tuple[int, int]]:
    rows = range(area.rows.start, min(area.rows.stop, height))
    return itertools.product(rows, range(area.columns.start, min(area.columns.stop, width)))


def _is_stored(value: Any) -> bool:
    return type(value) in (int, float)


def _trimmed(row: list[Any]) -> list[Any]:
    while row and row[-1] is None:
        row.pop()
    return row


def _text(value: Any) -> str:
    return "" if value is None else str(value).removesuffix(" 00:00:00")
