"""Rows of totals, which would pass for the largest values of a heavy tail."""

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from elkit._files.contents import Column, Contents
from elkit._files.request import Request, listing, quote, warn
from elkit._files.subtotals import find_subtotals

Floats = NDArray[np.float64]

_SUMS = (
    "(grand |sub-? ?)?totals?|sums?|summe|gesamt(summe|ergebnis)?|zwischensumme|insgesamt|i ?alt|"
    "totalt|summa|totaal|totale|somme|suma|razem|celkem|yhteensä|итого|всего|合计|总计|合計|합계"
)
_STATISTICS = "average|avg|mean|median|count|max(imum)?|min(imum)?|std|st\\.? ?dev"
LABEL = rf"^\W*(({_SUMS})([ :(].*)?|.* ({_SUMS})|{_STATISTICS}|all|overall)[ :.*]*$"
# Subtotals come from spreadsheets. A table too long for one has only its ends searched.
SPREADSHEET_ROWS = 2**20
END_ROWS = 8


def find_totals(table: Contents, column: Column, values: Floats, request: Request) -> list[int]:
    """The rows to leave out.

    A row whose label and value both say that it sums up the others is left out with a warning.
    If only one of them does, the user must decide.
    """
    if request.totals == "keep":
        return []
    labels = _labels(table, column, values)
    sure, suspect = _judge_labelled(labels, values)
    if len(table) <= SPREADSHEET_ROWS:
        subtotals = find_subtotals(table, column, _without(values, sure + suspect))
        if subtotals:
            # A labelled grand total adds up only once the subtotals are out of the way.
            labels = {row: label for row, label in labels.items() if row not in subtotals}
            sure, suspect = _judge_labelled(labels, _without(values, subtotals))
            suspect = sorted(suspect + subtotals)
    unlabelled = _unlabelled_total(table, column, values, sure + suspect)
    if unlabelled is not None:
        suspect.append(unlabelled)

    def describe(index: int) -> str:
        label = f"{quote(labels[index])}, " if index in labels else ""
        return f"row {table.rows[index]} ({label}{column.text(index)})"

    if suspect and request.totals is None:
        reason = "is labelled like a total" if suspect[0] in labels else "is the sum of other rows"
        raise ValueError(
            f"In column {column.title}, {describe(suspect[0])} {reason}, and as data it would "
            "distort the result. Pass --totals drop to leave it out, or --totals keep to keep it."
        )
    rows = sorted(sure + suspect)
    if rows:
        warn(
            f"Left out as totals: {listing([describe(index) for index in rows], 5)}. "
            "Pass --totals keep to read them as data."
        )
    elif request.totals == "drop":
        warn("--totals drop found no row of totals, so none was left out.")
    return rows


def _without(values: Floats, rows: list[int]) -> Floats:
    values = values.copy()
    values[rows] = np.nan
    return values


def _labels(table: Contents, column: Column, values: Floats) -> dict[int, str]:
    """The rows that have a value and a word like Total beside it."""
    size = len(table)
    spans = [(0, size)] if size <= SPREADSHEET_ROWS else [(0, 100), (size - 100, size)]
    labels: dict[int, str] = {}
    for other in table.columns:
        if other.position == column.position or not other.is_text:
            continue
        for start, stop in spans:
            part = other.cells[start:stop]
            found = pc.match_substring_regex(part, LABEL, ignore_case=True).to_numpy()
            found = found & ~np.isnan(values[start:stop])
            texts = part.filter(found).to_pylist()
            labels.update(zip((start + np.flatnonzero(found)).tolist(), texts, strict=True))
    return dict(sorted(labels.items()))


def _judge_labelled(labels: dict[int, str], values: Floats) -> tuple[list[int], list[int]]:
    """Sort labelled rows into sure totals and suspects. The rest are data, like `Total loss`."""
    if not labels:
        return [], []
    rows = np.fromiter(labels, dtype=np.intp)
    is_data = ~np.isnan(values)
    is_data[rows] = False
    data = values[is_data]
    if data.size < 2:
        return [], []
    value, passed = values[rows], np.cumsum(is_data)[rows]
    with np.errstate(over="ignore", invalid="ignore"):
        running = np.concatenate([[0.0], np.cumsum(data)])
        # A subtotal covers the data since the last labelled row, or up to the next one.
        above = np.diff(running[passed], prepend=0.0)
        below = np.diff(running[passed], append=running[-1])
        at_end = (passed == 0) | (passed == data.size)
        adds_up = _close(value, above) | _close(value, below) | _close(value, running[-1])
        statistics = (data.mean(), np.median(data), data.size, data.max(), data.min())
        agrees = adds_up | (at_end & np.any([_close(value, s) for s in statistics], axis=0))

    # One row among the data may agree by chance, as a zero or as the twin of its neighbour.
    by_chance = (
        rows.size == 1
        and not at_end[0]
        and (value[0] == 0 or min(passed[0], data.size - passed[0]) < 2)
    )
    if by_chance:
        return [], []
    if agrees.all():
        return rows.tolist(), []
    if np.count_nonzero(agrees & (value != 0)) > rows.size / 2:
        return rows[agrees].tolist(), rows[~agrees].tolist()
    # A label that also occurs among the data is a category.
    categories = {labels[row] for row in rows[~at_end].tolist()}
    apart = at_end & np.array([labels[row] not in categories for row in rows.tolist()])
    return rows[apart & agrees].tolist(), rows[apart & ~agrees].tolist()


def _unlabelled_total(
    table: Contents, column: Column, values: Floats, known: list[int]
) -> int | None:
    """A value near the end that sums those above it, or a first value that sums the rest."""
    present = ~np.isnan(values)
    present[known] = False
    rows = range(values.size) if present.all() else np.flatnonzero(present)
    data = values if len(rows) == values.size else values[present]
    if data.size < 4:
        return None
    ends = [(i, data[:i]) for i in range(max(data.size - END_ROWS, 3), data.size)]
    with np.errstate(over="ignore", invalid="ignore"):
        whole = data.sum()
        for position, others in [*ends, (0, data[1:])]:
            value, row = data[position], int(rows[position])
            total = whole - (data[position:].sum() if position else value)
            # The sum of rounded values can be well off the rounded sum.
            if not _close(value, total, 0.05) or np.count_nonzero(others) < 3:
                continue
            is_largest = abs(value) > np.abs(others).max()
            # Small whole numbers of both signs often add up to the next one by chance.
            is_exact = _close(value, total, 1e-9) and value != round(value)
            if is_exact or (is_largest and _close(value, total)):
                return row
            if (is_largest or _close(value, total)) and _stands_apart(table, column, row):
                return row
    return None


def _stands_apart(table: Contents, column: Column, row: int) -> bool:
    """Does the row follow a blank, or lack cells that the rows in the middle have?"""
    middle = range(len(table) // 2 - 1, len(table) // 2 + 2)
    others = [
        c for c in table.columns if c.position != column.position and all(c.text(i) for i in middle)
    ]
    after_blank = row > 0 and not any(c.text(row - 1) for c in table.columns)
    return after_blank or any(not other.text(row) for other in others)


def _close(value: Floats, target: Floats | float, tolerance: float = 1e-3) -> NDArray[np.bool_]:
    return np.abs(value - target) <= tolerance * np.abs(value)
