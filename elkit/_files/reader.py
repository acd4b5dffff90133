"""From a path to a sample, or to one sample for each group."""

import contextlib
import functools
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from elkit._files import cells, dates, source
from elkit._files.arrays import read_npy
from elkit._files.columns import named_columns, value_column
from elkit._files.contents import Column, Contents
from elkit._files.delimited import read_delimited
from elkit._files.frequencies import counts_hint
from elkit._files.merged import unmerge_labels, unmerge_values
from elkit._files.numbers import FORMULA_CURE, read_numbers_or_truths
from elkit._files.parquet import read_parquet
from elkit._files.request import MAX_GROUPS, Loaded, Request, listing, quote, row_list, warn
from elkit._files.totals import find_totals
from elkit._files.workbook import read_workbook
from elkit._text import for_terminal, natural_order

NO_GROUP = "(blank)"
FACTOR_CURE = "If it holds categories, name it with --factor in place of --on."
# The flags that each format has no use for.
IDLE_FLAGS = {
    "text": ("sheet",),
    "xlsx": ("delimiter", "encoding"),
    "parquet": ("sheet", "header", "delimiter", "encoding"),
    "npy": ("sheet", "header", "delimiter", "encoding"),
}


class _Reading(NamedTuple):
    label: str
    values: NDArray[np.float64]  # one for each row, as are the arrays below
    beside: dict[str, NDArray[np.float64]]
    kept: NDArray[np.bool_]
    missing: NDArray[np.bool_]
    by: Column | None
    clusters: NDArray[np.object_] | None
    dates: str | None
    ranks: NDArray[np.intp] | None  # in time order

    def sample(self, rows: NDArray[np.intp] | slice, label: str) -> Loaded:
        places = None if isinstance(rows, slice) else rows
        if self.ranks is not None:
            rows = np.arange(len(self.kept))[rows][np.argsort(self.ranks[rows])]
            places = self.ranks[rows]
        kept = self.kept[rows]
        among = slice(None) if kept.all() else kept  # A slice makes no copy.
        beside = {name: numbers[rows][among] for name, numbers in self.beside.items()}
        clusters = None if self.clusters is None else self.clusters[rows][among]
        places = None if places is None else places[among]
        missing = int(self.missing[rows].sum())
        return Loaded(
            self.values[rows][among], label, missing, beside, clusters, places, self.dates
        )


def read_sample(path: str, request: Request) -> Loaded:
    """The numbers in one column of a file, and those beside them; the path "-" is standard input.

    Raises:
        ValueError: If the file is damaged, over a limit, or could be read in two ways.
    """
    with _naming(path):
        reading = _read(path, request)
    return reading.sample(slice(None), reading.label)


def read_groups(path: str, request: Request) -> tuple[str, dict[str, Loaded]]:
    """A label, and a sample for each value in the column `request.by`, in sorted order."""
    with _naming(path):
        reading = _read(path, request)
        assert reading.by is not None
        rows = np.flatnonzero(reading.kept | reading.missing)
        names, codes = _group_codes(reading.by, rows)
    order = np.argsort(codes, kind="stable")
    members = np.split(rows[order], np.cumsum(np.bincount(codes))[:-1])
    groups = zip(names, members, strict=True)
    return reading.label, {name: reading.sample(group, name) for name, group in groups}


def _name(path: str) -> str:
    return "standard input" if path == "-" else for_terminal(path)


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{_name(path)}: {error}") from error


def _read(path: str, request: Request) -> _Reading:
    table = _read_table(path, request)
    named = named_columns(table, request)
    column = unmerge_values(table, value_column(table, request, named))
    further = {name: unmerge_values(table, c, down=True) for name, c in named.beside.items()}
    values = read_numbers_or_truths(table, column, request)
    beside = {
        name: read_numbers_or_truths(
            table, c, request, is_further=True, if_text=FACTOR_CURE * (name in request.covariates)
        )
        for name, c in further.items()
    }

    gaps = {column: np.isnan(values)} | {c: np.isnan(beside[name]) for name, c in further.items()}
    for each, gap in gaps.items():
        if each.caution:
            warn(each.caution)
        if gap.all():
            raise ValueError(f"Column {each.title} has no numbers: every cell is empty or NA.")
    kept = ~functools.reduce(np.logical_or, gaps.values())
    missing = _missing_cells(table, column, kept)
    totals = find_totals(table, column, values, request)
    kept[totals] = missing[totals] = False
    if not kept.any():
        titles = listing([each.title for each in gaps])
        raise ValueError(f"No row has a number in each of the columns {titles}. Check the names.")
    for each, gap in gaps.items():
        if (rows := np.flatnonzero(gap & missing)).size:
            plural = "s" if rows.size > 1 else ""
            warn(
                f"Left out {rows.size:,} empty or NA cell{plural} of column {each.title} in "
                f"{_name(path)}{f', with the whole row{plural}' if beside else ''}: "
                f"{row_list(table.rows, rows)}"
            )
    if hint := counts_hint(table, request):
        warn(f"Took each row as one observation. {hint}")
    is_told_apart = column.name or len(table.columns) > 1
    label = f"{_name(path)}, column {column.title}" if is_told_apart else _name(path)
    by = named.by and unmerge_labels(table, named.by)
    clusters = _cluster_labels(table, named.clusters, kept, request) if named.clusters else None
    dated = named.time
    if dated is None and request.seeks_dates:
        dated = dates.only_column(table, [column, *named.all()], np.flatnonzero(kept))
    if dated is None:
        return _Reading(label, values, beside, kept, missing, by, clusters, None, None)
    times = np.full(len(kept), np.nan)
    times[kept] = dates.times(table, unmerge_labels(table, dated), np.flatnonzero(kept))
    ranks = np.argsort(np.argsort(times, kind="stable"))
    return _Reading(label, values, beside, kept, missing, by, clusters, dated.title, ranks)


def _read_table(path: str, request: Request) -> Contents:
    kind, data = source.load(path, request)
    for flag in IDLE_FLAGS[kind]:
        if getattr(request, flag) is not None:
            warn(f"--{flag} does nothing for {_name(path)}, whose format is {kind}.")
    if isinstance(data, Path) or kind == "parquet":
        table = read_parquet(data, request)
    elif not data or data.isspace():
        raise ValueError("It is empty.")
    elif kind == "npy":
        table = read_npy(data)
    else:
        table = (read_workbook if kind == "xlsx" else read_delimited)(data, request)
    if not len(table):
        raise ValueError("There are no rows of data.")
    return table


def _missing_cells(table: Contents, column: Column, kept: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The rows without a value, less those that are just blank."""
    if kept.all() or not column.is_text:
        return ~kept
    blank = np.logical_and.reduce([other.is_blank() for other in table.columns])
    if len(table.columns) == 1:
        # In a lone column, a blank row between values cannot be told from an empty cell.
        filled = np.flatnonzero(~blank)
        blank[filled[0] : filled[-1]] = False
    return ~kept & ~blank


def _labels(column: Column, rows: NDArray[np.intp], flag: str) -> tuple[pa.Array, NDArray]:
    """The distinct texts in some rows of a column, and each row's place among them."""
    if column.kind == "nested or binary values":
        raise ValueError(
            f"Column {column.title} holds {column.kind}. Give {flag} a column of categories."
        )
    texts = column.cells.take(rows).cast(pa.string()).fill_null("")
    distinct = pc.unique(texts)
    if column.stored is not None and pc.any(pc.starts_with(distinct, cells.UNSAVED)).as_py():
        raise ValueError(f"Column {column.title} cannot name the groups. {FORMULA_CURE}")
    if column.caution:
        warn(column.caution)
    return distinct, pc.index_in(texts, distinct).to_numpy()


def _cluster_labels(
    table: Contents, column: Column, kept: NDArray[np.bool_], request: Request
) -> NDArray[np.object_]:
    """Each row's label as text. Every row that is kept must have one."""
    rows = np.flatnonzero(kept)
    distinct, which = _labels(unmerge_labels(table, column), rows, "--clusters")
    tidied = np.array(list(map(cells.tidy, distinct.to_pylist())), object)
    is_missing = np.array([cells.is_missing(text, request.na) for text in tidied])
    if (lacking := rows[is_missing[which]]).size:
        raise ValueError(
            f"The label of the cluster is missing from {lacking.size:,} of the cells of column "
            f"{column.title}: {row_list(table.rows, lacking)} Give each of those rows its label, "
            "or remove it. If a text such as NA is a real label, rename it."
        )
    labels = np.full(len(kept), None, object)
    labels[rows] = tidied[which]
    return labels


def _group_codes(by: Column, rows: NDArray[np.intp]) -> tuple[list[str], NDArray[np.intp]]:
    distinct, which = _labels(by, rows, "--by")
    if len(distinct) > MAX_GROUPS:
        raise ValueError(
            f"Column {by.title} has {len(distinct):,} different values, and the limit is "
            f"{MAX_GROUPS:,} groups. Give --by a column of categories."
        )
    tidied = [cells.tidy(text) or NO_GROUP for text in distinct.to_pylist()]
    code = {name: number for number, name in enumerate(sorted(set(tidied), key=natural_order))}
    spellings = Counter(map(_loosely, code))
    if alike := [quote(name) for name in code if spellings[_loosely(name)] > 1]:
        warn(
            "These groups differ only in case, width, quotes or a final stop, and were kept "
            f"apart: {listing(alike)}."
        )
    codes = np.array([code[name] for name in tidied], dtype=np.intp)
    return list(code), codes[which]


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip("\"'“”‘’ ").rstrip(".,;:")
