"""Telling a table of values and their counts, which read as rows would give a wrong mean."""

import re

import numpy as np
from numpy.typing import NDArray

from elkit._files import cells
from elkit._files.contents import SAMPLED_CELLS, Column, Contents
from elkit._files.request import Request

Floats = NDArray[np.float64]

_COUNT = re.compile(
    r"\b(n|cnt|counts?|freq|frequency|frequencies|occurrences|times|tally|(num|number|no) of"
    r"|antal|anzahl|häufigkeit|aantal|effectif|frecuencia)\b|^(num|number|len)$"
)
_IDENTIFIER = re.compile(
    r"\b(id|key|code|index|row|rank|ref|zip|year|month|week|day|date|hour)\b|^(no|nr)$"
    r"|\w (no|nr|num|number)$|(user|customer|claim|policy|order)id$"
)
_AMOUNT = re.compile(r"\b(amount|loss|price|cost|value|revenue|sales|paid|income|salary|size)\b")
FEW = 5  # The largest value of a heavy tail is seen about once.


def counts_hint(table: Contents, request: Request) -> str:
    """A sentence that names --counts, or nothing if the table does not look like value,count."""
    if request.further or request.by is not None or len(table.columns) != 2 or len(table) < 3:
        return ""
    if any(column.position > 2 or _IDENTIFIER.search(_words(column)) for column in table.columns):
        return ""
    for values, counts in (table.columns, table.columns[::-1]):
        if _are_frequencies(values, counts):
            name = counts.name if re.fullmatch(r"[^\W\d]\w{0,39}", counts.name) else counts.position
            return (
                f"If column {counts.title} says how often each value of column {values.title} "
                f"occurs, pass --counts {name}."
            )
    return ""


def _are_frequencies(value_column: Column, count_column: Column) -> bool:
    is_named = bool(_COUNT.search(_words(count_column)))
    if not is_named and _AMOUNT.search(_words(count_column)):
        return False
    values, counts = _ends(value_column), _ends(count_column)
    present = ~np.isnan(values + counts)
    values, counts = values[present], counts[present]
    if values.size < max(3, present.size / 2) or np.unique(values).size < values.size:
        return False
    if (counts < 0).any() or (counts != np.round(counts)).any() or counts.max() < 2:
        return False
    if is_named:  # Unless the values are the unnamed row numbers of pandas or R.
        return bool(value_column.name) or not (np.diff(values) == 1).all()

    # Without a telling name: the table is sorted, and the counts thin out as the values grow.
    is_sorted = np.unique(np.sign(np.diff(values))).size == 1 or (np.diff(counts) <= 0).all()
    order = np.argsort(values)
    values, counts = values[order], counts[order]
    third = values.size // 3
    numbers_rows = values[0] != 0 and (np.diff(values) == 1).all()
    top = counts[-third:]
    thins_out = top[-1] <= FEW and np.median(counts[:third]) > 2 * np.median(top)
    # Amounts beside sorted identifiers go up and down.
    falls = np.diff(counts[counts.argmax() :]) <= 0
    return bool(is_sorted and thins_out and falls.mean() > 2 / 3 and not numbers_rows)


def _ends(column: Column) -> Floats:
    """The first and last cells as numbers, which are enough to judge by. NaN is any other cell."""
    size = len(column.cells)
    rows = sorted({*range(size)[:SAMPLED_CELLS], *range(size)[-SAMPLED_CELLS:]})
    numbers = [cells.parse(column.text(row)) for row in rows]
    return np.array([n and (n.comma if n.point is None else n.point) for n in numbers], dtype=float)


def _words(column: Column) -> str:
    return " ".join(
        re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name))
    ).lower()
