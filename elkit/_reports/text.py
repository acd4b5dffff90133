"""The layout of printed summaries."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from elkit._arrays import Array
from elkit._text import for_terminal

if TYPE_CHECKING:
    from elkit._results.result import ConfidenceInterval, Result

WIDTH = 88
_BATCH_ROWS = 12


def number(value: Array, digits: int = 7) -> str:
    """A number or a vector, with the word "infinity" where that is meant."""
    if np.ndim(value):
        return "(" + ", ".join(number(each, digits) for each in value) + ")"
    if np.isfinite(value):
        return f"{value:.{digits}g}"
    return "undefined" if np.isnan(value) else "infinity" if value > 0 else "-infinity"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def layout(rows: Sequence[Sequence[str]], *, words: int = 0) -> str:
    """A table whose first `words` columns go to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        [c.ljust(widths[i]) if i < words else c.rjust(widths[i]) for i, c in enumerate(row)]
        for row in rows
    )
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _heading(result: "Result") -> str:
    return f"Empirical likelihood for the {for_terminal(result._title)}"


def summary(result: "Result", interval: "ConfidenceInterval", level: float) -> str:
    lines = [
        ("Estimate", number(result.estimate)),
        (f"{percent(level)} interval", f"{number(interval.low)} to {number(interval.high)}"),
        *result._details(),
    ]
    indent = max(len(label) for label, _ in lines) + 4
    table = [
        textwrap.fill(
            for_terminal(text),
            WIDTH,
            initial_indent=f"  {label}".ljust(indent),
            subsequent_indent=" " * indent,
        )
        for label, text in lines
    ]
    notes = [textwrap.fill(for_terminal(note), WIDTH) for note in result._notes(interval, level)]
    return "\n\n".join([_heading(result), "\n".join(table), *notes])


def batch_summary(result: "Result", interval: "ConfidenceInterval", level: float) -> str:
    places = list(zip(range(_BATCH_ROWS), np.ndindex(result._shape), strict=False))
    rows = [["sample", "estimate", "low", "high", "n", "k", "m", "status"]]
    for _, at in places:
        numbers = (column[at] for column in (result.estimate, *interval))
        counts = (column[at] for column in (result.n, result.k, result.m, result.status))
        rows.append([",".join(map(str, at)), *map(number, numbers), *map(str, counts)])
    table = [layout(rows)]
    total = len(result._usable)
    if total > len(places):
        table.append(f"... and {total - len(places)} more")
    heading = f"{_heading(result)}: {total} samples, with {percent(level)} intervals"
    return "\n".join([heading, "", *table])
