"""The tidy table that a study gives, and its files."""

import codecs
import csv
import io
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from elkit._imports import require
from elkit._simulation.storage import check_version, encode_record, read_record, write_atomically
from elkit._text import for_csv, for_json, for_latex, for_terminal

FORMAT, VERSION = "elkit-simulation", 1

_MEDIANS = ("median_low", "median_high", "median_length", "median_low_error", "median_high_error")
_DAMAGED = "{} is damaged: its rows are not as elkit saves them."
_SHOWN = {
    "distribution": ("distribution", ""),
    "n": ("n", ""),
    "method": ("method", ""),
    "k": ("k", ""),
    "m": ("m", ""),
    "confidence_level": ("level", "g"),
    "truth": ("truth", "#.5g"),
    "coverage": ("coverage", ".4f"),
    "coverage_error": ("s.e.", ".4f"),
    "miss_below": ("below", ".4f"),
    "miss_above": ("above", ".4f"),
    "median_low": ("median low", "#.5g"),
    "median_high": ("median high", "#.5g"),
    "median_length": ("median length", "#.5g"),
    "unbounded": ("unbounded", ".4f"),
    "failed": ("failed", ""),
}
_IN_PAPER = {
    "distribution": ("Distribution", ""),
    "n": ("$n$", ""),
    "method": ("Method", ""),
    "k": ("$k$", ""),
    "m": ("$m$", ""),
    "confidence_level": ("Level", "g"),
    "replications": ("Samples", ""),
    "coverage": ("Coverage", ".3f"),
    "coverage_error": ("s.e.", ".3f"),
    "median_length": ("Median length", "#.3g"),
    "unbounded": ("Unbounded", ".3f"),
    "failed": ("Failed", ""),
}
_TEXT = ("distribution", "method")


class Row(NamedTuple):
    distribution: str
    n: int
    method: str
    k: int | str | None
    m: int | str | None
    confidence_level: float
    truth: float
    replications: int
    coverage: float
    coverage_error: float
    miss_below: float
    miss_above: float
    median_low: float
    median_high: float
    median_length: float
    median_low_error: float
    median_high_error: float
    unbounded: float
    failed: int
    failure_reasons: str


@dataclass(frozen=True, repr=False)
class SimulationTable:
    """The outcome of `elkit.simulate`: a row for each distribution, n, method, k and level.

    Iterate over it for named rows, or index it by a column's name for an array. Shares are of
    all replications, so `coverage + miss_below + miss_above + failed / replications` is 1.

    | Column | Meaning |
    |---|---|
    | `distribution`, `n`, `method`, `k`, `m`, `confidence_level` | The setting |
    | `truth`, `replications` | The value to cover, and the number of samples |
    | `coverage`, `coverage_error` | The share that cover, and its Monte Carlo standard error |
    | `miss_below`, `miss_above` | The shares that lie wholly below, or above, the truth |
    | `median_low`, `median_high`, `median_length` | Medians, counting infinite limits |
    | `median_low_error`, `median_high_error` | Their Monte Carlo standard errors |
    | `unbounded` | The share with an infinite limit |
    | `failed`, `failure_reasons` | How many samples gave no interval, and why |

    Attributes:
        rows: The rows, as named tuples.
        seed: The study's seed.

    Examples:
        >>> import elkit
        >>> table = elkit.simulate(elkit.distributions.Normal(), n=[10, 20], methods="t")
        >>> table["n"], len(table.where(n=20))
        (array([10, 20]), 1)
    """

    rows: tuple[Row, ...]
    seed: int

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, column: str) -> NDArray[Any]:
        _check_column(column)
        values = [getattr(row, column) for row in self.rows]
        return np.array(values, dtype=object if len(set(map(type, values))) > 1 else None)

    def where(self, **values: Any) -> "SimulationTable":
        """The rows that have the given value in each named column."""
        for column in values:
            _check_column(column)
        rows = (row for row in self if all(getattr(row, c) == v for c, v in values.items()))
        return SimulationTable(tuple(rows), self.seed)

    def to_pandas(self) -> Any:
        """The table as a pandas DataFrame."""
        pandas = require("pandas", extra="dask")
        return pandas.DataFrame({column: self[column] for column in Row._fields})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, atomically, as .json or .csv; or as .tex, for a paper.

        That is a `tabular` for the LaTeX package booktabs, with the main columns. It does not load.

        Raises:
            ValueError: If the name has another ending.
        """
        path = Path(path)
        check_suffix(path)
        write_atomically(path, _encoded(self, path.suffix))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SimulationTable":
        """Read a table that was saved as .json or as .csv.

        Raises:
            ValueError: If the file is not such a table, or is in a later version of the format.
        """
        content = Path(path).read_bytes().removeprefix(codecs.BOM_UTF8)
        if content.lstrip(b'"').startswith(Row._fields[0].encode()):
            return cls(*_from_csv(Path(path), content))
        if Path(path).suffix.lower() == ".tex":
            raise ValueError(f"{path} is for typesetting, and does not load. Use .json or .csv.")
        record = read_record(Path(path), FORMAT, VERSION)
        try:
            rows = [
                Row(**row | {c: math.nan if row[c] is None else float(row[c]) for c in _MEDIANS})
                for row in record["rows"]
            ]
            return cls(tuple(rows), record["seed"])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(_DAMAGED.format(path)) from error

    def __repr__(self) -> str:
        columns = []
        for column, (heading, style) in _SHOWN.items():
            values = [getattr(row, column) for row in self]
            texts = [heading, *("-" if v is None else for_terminal(f"{v:{style}}") for v in values)]
            pad = str.ljust if column in _TEXT else str.rjust
            width = max(map(len, texts))
            columns.append([pad(text, width) for text in texts])
        return "\n".join("  ".join(line) for line in zip(*columns, strict=True))


def as_record(table: SimulationTable) -> dict[str, Any]:
    """The table in strict JSON's types."""
    rows = [row._asdict() | {c: for_json(getattr(row, c)) for c in _MEDIANS} for row in table]
    return {"format": FORMAT, "version": VERSION, "seed": table.seed, "rows": rows}


def as_latex(table: SimulationTable) -> bytes:
    """The settings that all rows share, other than the law, n and method, are left to a comment."""
    headings, shared = dict(_IN_PAPER), [f"seed = {table.seed}"]
    for column in ("k", "m", "confidence_level", "replications"):
        if len(values := set(table[column].tolist()) - {None}) < 2:
            shared += [f"{column} = {for_terminal(value)}" for value in values]
            del headings[column]
    if not table["failed"].any():
        del headings["failed"]

    def cell(value: Any, style: str) -> str:
        if value is None or value != value:
            return "--"
        if value == math.inf:
            return r"$\infty$"
        # Three figures would put a length of 100 or more as 1.23e+03, or with a bare point.
        return for_latex(format(value, ".0f" if "#" in style and 99.9 < value < 1e9 else style))

    rows = [[heading for heading, _ in headings.values()]]
    rows += [[cell(getattr(row, c), style) for c, (_, style) in headings.items()] for row in table]
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    alignment = "".join("l" if column in _TEXT else "r" for column in headings)
    lines = [rf"% Needs \usepackage{{booktabs}}. {', '.join(shared)}"]
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""]).encode()


def _encoded(table: SimulationTable, suffix: str) -> bytes:
    if suffix.lower() == ".tex":
        return as_latex(table)
    if suffix.lower() == ".json":
        return encode_record(FORMAT, VERSION, as_record(table))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*Row._fields, "seed", "format_version"])
    for row in table:
        cells = [for_csv(cell) if isinstance(cell, str) else cell for cell in row]
        writer.writerow([*cells, table.seed, VERSION])
    return text.getvalue().encode()


def is_as_saved(path: Path) -> bool:
    """Whether a file holds a table and nothing else, byte for byte as `save` writes it."""
    try:
        return _encoded(SimulationTable.load(path), path.suffix) == path.read_bytes()
    except ValueError:
        return False


def _from_csv(path: Path, content: bytes) -> tuple[tuple[Row, ...], int]:
    """The rows and the seed."""
    try:
        names, *lines = filter(any, csv.reader(io.StringIO(content.decode(), newline="")))
        records = [dict(zip(names, line, strict=True)) for line in lines]
        versions = {int(record["format_version"]) for record in records}
    except (KeyError, ValueError, csv.Error) as error:
        raise ValueError(_DAMAGED.format(path)) from error
    for version in versions:
        check_version(path, version, VERSION)
    try:
        rows = tuple(
            Row._make(_from_cell(record[name], kind) for name, kind in Row.__annotations__.items())
            for record in records
        )
        seeds = {int(record["seed"]) for record in records}
    except (KeyError, ValueError) as error:
        raise ValueError(_DAMAGED.format(path)) from error
    if not seeds:
        raise ValueError(f"{path} has no rows, and so no seed. Save an empty table as .json.")
    if len(seeds) > 1:
        raise ValueError(f"{path} has rows from several seeds. Keep each study in its own file.")
    return rows, seeds.pop()


def _from_cell(cell: str, kind: Any) -> Any:
    if kind in (int, float):
        return kind(cell)
    if kind is not str and (not cell or cell.isdecimal()):  # k or m
        return int(cell) if cell else None
    # Take off the apostrophe that kept a spreadsheet from running the text.
    return cell[1:] if cell and for_csv(cell[1:]) == cell else cell


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".json", ".csv", ".tex"):
        raise ValueError(f"A table is saved as .json, .csv or .tex, and {path} ends in none.")


def _check_column(column: object) -> None:
    if column not in Row._fields:
        raise KeyError(
            f"There is no column {column!r}. The columns are {', '.join(Row._fields)}; "
            "the rows are in .rows."
        )
