"""Tables in Parquet files. Of a large one, only the columns that matter are read."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from elkit._files import request as limits
from elkit._files.arrays import from_arrow
from elkit._files.columns import named_columns, several_columns
from elkit._files.contents import Column, Contents, arrow_buffer
from elkit._files.request import MAX_COLUMNS, Request, check_size

# Up to this size, all columns are read: a gap in any of them may mark a row as a total.
SMALL_CELLS = 2**24


def read_parquet(content: bytes | Path, request: Request) -> Contents:
    import pyarrow.parquet

    with contextlib.ExitStack() as stack:
        with _damage_reported():
            source = (
                stack.enter_context(content.open("rb"))
                if isinstance(content, Path)
                else arrow_buffer(content)
            )
            file = pyarrow.parquet.ParquetFile(source, page_checksum_verification=True)
            fields = [field for field in file.schema_arrow if field.name != "__index_level_0__"]
            outline = [
                from_arrow(field.name, position, pa.chunked_array([], field.type))
                for position, field in enumerate(fields, 1)
            ]
            rows = file.metadata.num_rows
        needed = _needed(file, fields, outline, request) if outline and rows else []
        with _damage_reported():
            names = [field.name for field in fields]
            read = file.read(list(dict.fromkeys(names[column.position - 1] for column in needed)))
            columns = []
            for column in needed:
                name = names[column.position - 1]
                namesakes = names[: column.position - 1].count(name)
                array = read.column(read.schema.get_all_field_indices(name)[namesakes])
                columns.append(from_arrow(name, column.position, array))
    return Contents(columns, range(1, len(read) + 1 if columns else 1), is_typed=True)


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, IndexError) as error:
        raise ValueError(
            "The Parquet data are truncated or damaged. Copy or download the file again."
        ) from error


def _needed(file: Any, fields: list[Any], outline: list[Column], request: Request) -> list[Column]:
    """Which to read of the columns in `outline`, which have no cells yet."""
    rows = file.metadata.num_rows
    if rows * len(outline) <= SMALL_CELLS and len(outline) <= MAX_COLUMNS:
        return outline
    needed = named_columns(Contents(outline, range(0)), request).all()
    others = [column for column in outline if column not in needed]
    texts = [column for column in others if column.is_text and column.kind is None]
    if request.column is None:
        empty = _empty_columns(file)
        numeric = [c for c in others if not c.is_text and fields[c.position - 1].name not in empty]
        if len(numeric) > 1:
            raise ValueError(several_columns(numeric))
        needed += numeric + texts or others[:1]
        if 8 * rows * len(needed) > limits.MAX_BYTES and len(texts) > 1:
            raise ValueError("There are too many columns to search. Name one with --column.")
    else:
        # Text may label a total, so it is read as far as there is room.
        needed += texts[: max(limits.MAX_BYTES // (8 * rows) - len(needed), 0)]
    if request.seeks_dates:
        needed += [c for c in others if c.kind == "dates or times" and c not in needed][:2]
    check_size(8 * rows * len(needed))
    return sorted(needed, key=lambda column: column.position)


def _empty_columns(file: Any) -> set[str]:
    """The names of the columns that the file's statistics show to be all null."""
    names, filled = set(), set()
    with _damage_reported():
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            for part in map(group.column, range(group.num_columns)):
                names.add(part.path_in_schema)
                if part.statistics is None or part.statistics.null_count != group.num_rows:
                    filled.add(part.path_in_schema)
    return names - filled
