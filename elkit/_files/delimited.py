"""Tables in text: CSV, TSV and their kin, and one number a line."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from statistics import mode
from typing import Any

import pyarrow as pa
import pyarrow.csv

from elkit._files import cells
from elkit._files.contents import Column, Contents, arrow_buffer, text_columns
from elkit._files.header import HEAD_ROWS, Row, drop_repeated_header, find_header
from elkit._files.request import MAX_LINE_BYTES, Request, check_width, quote, warn

# The parsers need a delimiter even for one column, so they get one that is not in the text.
NO_DELIMITER = "\x1f"


def read_delimited(data: bytes, request: Request) -> Contents:
    """Read UTF-8 text whose lines end in line feeds."""
    delimiter = request.delimiter
    if hint := re.match(rb'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', data, re.IGNORECASE):  # Excel's
        delimiter = hint[1].decode() if delimiter is None else delimiter
        data = data[hint.end() :]
    if delimiter is None:
        delimiter = _find_delimiter(list(itertools.islice(_lines(data), HEAD_ROWS)), request)

    records = list(itertools.islice(_records(data, delimiter), HEAD_ROWS + (request.header or 0)))
    head = [row for row, _ in records]
    check_width(max(map(len, head), default=0))
    if delimiter != "," and _has_r_row_names(head):
        head[0] = ["", *head[0]]
    names, start = find_header(head, request)
    below = [row for row in head[start:] if "".join(row).strip()]
    usual_width = mode([len(row) for row in below] or [1])
    width = usual_width if names is None else len(names)

    if names is not None and delimiter == "," and request.delimiter is None:
        _check_last_column(names, below)

    columns = None
    if delimiter != " " and width == usual_width:
        lines_above = records[start - 1][1] if start else 0
        columns = _read_rectangle(data, lines_above, delimiter, width)
    if columns is None:
        rows = _even_rows(data, start, delimiter, width, usual_width, has_names=names is not None)
        columns = text_columns(rows, width)
    table = Contents(
        [Column(names[i] if names else "", i + 1, column) for i, column in enumerate(columns)],
        range(start + 1, start + 1 + len(columns[0])),
        delimiter,
    )
    return table if names is None else drop_repeated_header(table, head[start - 1])


def _lines(data: bytes) -> Iterator[str]:
    stream = io.BytesIO(data)
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_BYTES + 1), b""), 1):
        if len(line) > MAX_LINE_BYTES:
            raise ValueError(
                f"Line {number} is longer than the limit of {MAX_LINE_BYTES:,} bytes. The values "
                "must run down a column, one to a line."
            )
        yield line.decode()


def _records(data: bytes, delimiter: str) -> Iterator[tuple[Row, int]]:
    """Each row, with the number of the line that it ends on."""
    pending: list[str] = []

    def feed() -> Iterator[str]:
        for line in _lines(data):
            pending.append(" ".join(line.split()) + "\n" if delimiter == " " else line)
            yield pending[-1]

    def parse(lines: Iterator[str], strict: bool) -> Any:
        character = delimiter or NO_DELIMITER
        return csv.reader(lines, delimiter=character, skipinitialspace=True, strict=strict)

    reader = parse(feed(), strict=False)
    number = 1
    try:
        for row in reader:
            # A stray quote within a line is harmless, but one left open swallows other rows.
            if len(pending) > 1 or pending[0].count('"') % 2:
                list(parse(iter(pending), strict=True))
            yield row, reader.line_num
            pending.clear()
            number += 1
    except csv.Error as error:
        if '"' not in "".join(pending):
            raise ValueError(
                f"Row {number} has a cell over the limit of {csv.field_size_limit():,} characters. "
                "The values must run down a column, one to a line."
            ) from error
        raise ValueError(
            f"Row {number} opens a quote that is not properly closed: the file is truncated, or "
            "the quote is stray and must be removed."
        ) from error


def _find_delimiter(lines: list[str], request: Request) -> str:
    lines = [line.strip(" \n") for line in lines[max((request.header or 0) - 1, 0) :]]
    lines = [line for line in lines if line.strip()]
    # Commas and spaces come last, as they also stand inside numbers.
    for delimiter in ("\t", ";", "|", ",", " "):
        if not any(delimiter in line for line in lines):
            continue
        rows = [_split(line, delimiter) for line in lines]
        check_width(max(map(len, rows)))
        with_numbers = [row for row in rows if any(map(cells.is_number, row))]
        split = [row for row in with_numbers if len(row) > 1]
        if len(split) <= len(with_numbers) / 2 or len(split) < len(lines) / 5:
            continue
        if request.further:  # There must be several columns.
            return delimiter
        if delimiter in ", " and _is_one_number_a_line(lines, rows, delimiter, request):
            return ""
        if delimiter == " " and not any(cells.is_number(row[-1]) for row in split):
            return ""  # `1.2 million` is one cell, to be reported, and not the number 1.2.
        return delimiter
    # With few or no numbers near the top, go by what parts most of the lines.
    for delimiter in ("\t", ";", "|", ","):
        parted = [line for line in lines if len(_split(line, delimiter)) > 1]
        if sum(not cells.is_number(line) for line in parted) > len(lines) / 2:
            return delimiter
    return ""


def _split(line: str, delimiter: str) -> Row:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # Reported, with its row, when the file is read in earnest.
        return [line]


def _is_one_number_a_line(
    lines: list[str], rows: list[Row], delimiter: str, request: Request
) -> bool:
    """Tell `1,5` the number from `1,5` the row of two columns."""
    numbers = [cells.parse(line) for line in lines]
    whole = [i for i, number in enumerate(numbers) if number is not None]
    if len(whole) <= sum(any(map(cells.is_number, row)) for row in rows) / 2:
        return False
    widths = {len(rows[i]) for i in whole}
    above = [row for row in rows[: whole[0]] if not any(map(cells.is_number, row))]
    if delimiter == " " and any(
        number and (number.unit or number.multiplier) for number in numbers
    ):
        return True
    if above and len(above[-1]) == 1:
        return True
    if above and len(above[-1]) == max(widths) and delimiter == ",":
        return False
    if len(widths) > 1:
        return True
    if request.column is not None and request.column.isdecimal():
        return False
    if request.decimal is not None:
        return not above
    if not above and any(re.match(r"0\d", rows[i][-1]) for i in whole):
        warn(f"Took each line as one number. If {delimiter!r} parts columns, pass --delimiter.")
        return True
    return False


def _has_r_row_names(head: list[Row]) -> bool:
    """R's write.table numbers the rows, and gives that column no place in the header."""
    return len(head) > 1 and all(
        len(row) == len(head[0]) + 1 and row[0] == str(number)
        for number, row in enumerate(head[1:], 1)
    )


def _check_last_column(names: Row, rows: list[Row]) -> None:
    """An unquoted 1,234 can spill into a last column that has no name, or that rows leave off."""
    full = [row for row in rows if len(row) == len(names) > 1 and row[-1].strip()]
    has_room = not names[-1] or any(len(row) == len(names) - 1 for row in rows)
    if full and has_room and all(re.fullmatch(r"-?\d+,[\d.]+", ",".join(r[-2:])) for r in full):
        raise ValueError(
            f"In rows like {quote(','.join(full[0]))}, the last comma may be part of a number. If "
            "it is, put quotes around such numbers, or pass --delimiter none for a single column. "
            "If it is not, pass --delimiter ,"
        )


def _read_rectangle(
    data: bytes, lines_above: int, delimiter: str, width: int
) -> list[pa.ChunkedArray] | None:
    """Split with Arrow, which is fast, if every line is one row of the right width."""
    offset = 0
    for _ in range(lines_above):
        offset = data.find(b"\n", offset) + 1 or len(data)
    last_line = data[data.rfind(b"\n", 0, len(data) - 1) + 1 :]
    if last_line.count(b'"') % 2:
        return None
    # Arrow takes a quote after spaces for part of the text, and would make `"A"` differ from `A`.
    has_quotes = data.find(b'"', offset) >= 0
    if has_quotes and _has_space_before_quote(data, delimiter):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            arrow_buffer(memoryview(data)[offset:]),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter or NO_DELIMITER, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if not has_quotes:
        return table.columns
    # Arrow lets a stray quote swallow lines without a word.
    lines = data.count(b"\n", offset) + (not data.endswith(b"\n"))
    return table.columns if len(table) == lines else None


def _has_space_before_quote(data: bytes, delimiter: str) -> bool:
    if b" " not in data or b' "' not in data:  # The first search is the fastest by far.
        return False
    # Patterns that start with a fixed byte are searched far faster than one with a choice.
    starts = (b"\n", re.escape((delimiter or NO_DELIMITER).encode()))
    return bool(re.match(rb' +"', data)) or any(re.search(s + rb' +"', data) for s in starts)


def _even_rows(
    data: bytes, start: int, delimiter: str, width: int, usual_width: int, *, has_names: bool
) -> Iterator[Row]:
    """Bring every row to one width, unless its cells may have slipped into the wrong columns."""
    unfinished_line = 0 if data.endswith(b"\n") else data.count(b"\n") + 1
    records = itertools.islice(_records(data, delimiter), start, None)
    for number, (row, line) in enumerate(records, start + 1):
        if len(row) == width:
            yield row
            continue
        has_number = any(map(cells.is_number, row))
        if len(row) < min(width, usual_width) and line == unfinished_line and has_number:
            raise ValueError(
                f"The file ends in the middle of row {number}, so it looks truncated. Copy it "
                "again, or complete or remove that row."
            )
        if len(row) > width:
            split_number = delimiter == "," and re.search(r"\d,\d", ",".join(row))
            slipped = any(cell.strip() for cell in row[width:]) or (
                split_number and len(row) > usual_width and row[width - 1].strip()
            )
        else:
            slipped = delimiter == " " or not has_names
        if slipped and has_number:
            raise ValueError(
                f"Row {number} has {len(row)} cells where {width} are expected: "
                f"{quote(delimiter.join(row))}. Put quotes around any cell with {delimiter!r} in "
                "it, or pass --delimiter or --header if those were misjudged."
            )
        yield (row + [""] * width)[:width]
