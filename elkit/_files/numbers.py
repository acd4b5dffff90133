"""From a column of cells to numbers. The whole column settles the decimal mark."""

import contextlib
import re
from collections import Counter
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from joblib import cpu_count
from numpy.typing import NDArray

from elkit._files import cells
from elkit._files.contents import SAMPLED_CELLS, Column, Contents
from elkit._files.request import Request, listing, quote, warn

Floats = NDArray[np.float64]

# Cells in these forms are converted in bulk, and only the others one by one.
PLAIN = r"^-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?$"
MAYBE_THOUSANDS = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"
REPORTED_CELLS = 5
CELLS_AT_ONCE = 2**17
PLAIN_TRUTHS = ("true", "false", "yes", "no")
DURATION = re.compile(r"-?(\d+ days?,? )?\+?\d+:\d\d(:\d\d)?(\.\d+)?|-?\d+ days?")
DURATION_CURE = (
    "Convert durations to numbers in one unit, such as seconds, and save the file again."
)
FORMULA_CURE = (
    "A formula has no saved value: open the workbook in a spreadsheet program, recalculate it "
    "and save it."
)


def read_numbers(table: Contents, column: Column, request: Request, if_text: str = "") -> Floats:
    """One float for each row, and NaN for a missing value. `if_text` is a cure for categories."""
    if column.kind is not None:
        cure = DURATION_CURE if column.kind == "durations" else "Choose another column."
        raise ValueError(f"Column {column.title} holds {column.kind}, not numbers. {cure}")
    values = _read_clean(column, request)
    if values is None:
        values = _read_written(table, column, request, if_text)
    if codes := _missing_codes(column, request):
        values = np.where(np.isin(values, codes), np.nan, values)
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"Column {column.title} has an infinite value, {_cell(table, column, infinite[0])}. "
            "Correct it or remove the row."
        )
    return values


def read_numbers_or_truths(
    table: Contents,
    column: Column,
    request: Request,
    *,
    is_further: bool = False,
    if_text: str = "",
) -> Floats:
    """As `read_numbers`, with true, yes and the like as 1, and false and no as 0.

    Among numbers, "no" or "N" may as well mean that a value is missing. So only a further column
    may mix the two, and short words only with 0 and 1.
    """
    try:
        return read_numbers(table, column, request, if_text)
    except ValueError:
        if not column.is_text or column.kind not in (None, "booleans"):
            raise

    def read(words: Collection[str]) -> tuple[Floats, Floats]:
        """The rows that hold one of these words, and the others, each with NaN for the rest."""
        words = [word for word in words if not cells.is_missing(word, request.na)]
        texts = pc.ascii_lower(pc.utf8_trim_whitespace(column.cells))
        found = pc.index_in(texts, pa.array(words, pa.string()))
        rest = replace(column, cells=pc.if_else(found.is_valid(), "nan", column.cells), kind=None)
        truths = pa.array([cells.TRUTHS[word] for word in words], pa.float64()).take(found)
        return truths.to_numpy(), read_numbers(table, rest, request, if_text)

    truths, numbers = read(cells.TRUTHS)
    if not np.isin(numbers[~np.isnan(numbers)], (0, 1) if is_further else ()).all():
        truths, numbers = read(PLAIN_TRUTHS if is_further else ())
    return np.fmin(truths, numbers)


def _missing_codes(column: Column, request: Request) -> list[float]:
    """The numbers that --na names, so that -999 is also missing when written -999.0."""
    codes = []
    for text in request.na:
        if (code := _code(text)) is None:
            continue
        with np.errstate(over="ignore"):
            stored, single = float(column.precision(code)), float(np.float32(code))
        codes.append(code)
        if np.isfinite(stored) and stored != 0:
            codes.append(stored)
        # Data that were once float32 keep its rounding, and no real value has those long digits.
        if np.isfinite(single) and not single.is_integer():
            codes.append(single)
    return codes


def _code(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return float(text)
    number = cells.parse(text)
    readings = {number.point, number.comma} - {None} if number and not number.unit else set()
    return readings.pop() if len(readings) == 1 else None


def _read_clean(column: Column, request: Request) -> Floats | None:
    """Convert in one step if every cell is a plain number and the decimal mark is in no doubt."""
    if column.is_text:
        if request.decimal == "comma":
            return None
        first = [cells.parse(cell) for cell in column.cells[:SAMPLED_CELLS].to_pylist()]
        settled = request.decimal or any(n is not None and n.comma is None for n in first)
        if not settled and pc.any(pc.match_substring(column.cells, ".")).as_py():
            return None
    try:
        return _to_floats(column.cells)
    except pa.ArrowInvalid:
        return None


def _to_floats(array: pa.ChunkedArray) -> Floats:
    """Arrow casts on one thread, and that would be most of the time spent on a long file."""
    values = np.empty(len(array))

    def convert(start: int) -> None:
        part = slice(start, start + CELLS_AT_ONCE)
        values[part] = array[part].cast(pa.float64(), safe=False).to_numpy()

    with ThreadPoolExecutor(cpu_count()) as pool:
        list(pool.map(convert, range(0, len(array), CELLS_AT_ONCE)))
    return values


def _read_written(table: Contents, column: Column, request: Request, if_text: str) -> Floats:
    texts = pc.utf8_trim_whitespace(column.cells)
    plain = pc.match_substring_regex(texts, PLAIN)
    point = np.array(pc.if_else(plain, texts, "nan").cast(pa.float64()).to_numpy())
    comma = np.where(pc.match_substring(texts, ".").to_numpy(), np.nan, point)
    either = pc.match_substring_regex(texts, MAYBE_THOUSANDS).to_numpy()
    comma[either] = np.round(1000 * point[either])
    if column.stored is not None:
        comma[column.stored] = point[column.stored]

    rest = np.flatnonzero(np.isnan(point) & pc.not_equal(texts, "").to_numpy())
    units: dict[str, int] = {}
    unit_counts: Counter[str] = Counter()
    multipliers: dict[str, int] = {}
    doubtful: dict[str, int] = {}
    bad = []
    for index, text in zip(rest.tolist(), texts.take(rest).to_pylist(), strict=True):
        if cells.is_missing(text, request.na):
            continue
        if (number := cells.parse(text)) is None:
            bad.append(index)
            if len(bad) > 1000:
                break
            continue
        point[index] = np.nan if number.point is None else number.point
        comma[index] = np.nan if number.comma is None else number.comma
        if number.unit:
            units.setdefault(number.unit, index)
            unit_counts[number.unit] += 1
        if number.multiplier:
            multipliers.setdefault(number.multiplier, index)
        if number.may_be_measure:
            doubtful.setdefault(number.multiplier, index)
    if bad:
        has_numbers = not np.isnan(np.fmax(point, comma)).all()
        raise ValueError(_describe_bad_cells(table, column, bad, has_numbers, if_text))
    _check_multipliers(table, column, multipliers, doubtful, is_money=bool(units.keys() - {"%"}))
    values = _settle_decimal_mark(table, column, request, point, comma, set(units))
    _check_units(table, column, units, unit_counts["%"] == np.count_nonzero(~np.isnan(values)))
    return values


def _describe_bad_cells(
    table: Contents, column: Column, bad: list[int], has_numbers: bool, if_text: str
) -> str:
    shown = listing([_cell(table, column, index) for index in bad[:REPORTED_CELLS]])
    count = "over 1,000" if len(bad) > 1000 else len(bad)
    what = "a cell that is not a number" if count == 1 else f"{count} cells that are not numbers"
    first = column.text(bad[0])
    if first.startswith(cells.UNSAVED):
        cure = FORMULA_CURE
    elif DURATION.fullmatch(first):
        cure = DURATION_CURE
    elif first in ("-", "–", "—"):
        cure = f"If the dash means missing, pass --na={first}; if it means zero, write 0."
    elif not has_numbers and len(set(map(column.text, bad))) > 1:
        cure = if_text or "It holds text, so name another column."
    else:
        cure = f"Correct the file, or pass --na TEXT for text that means a missing value. {if_text}"
        cure = cure.rstrip()
        at_top = bad[0] < 10 and not any(cells.is_number(column.text(i)) for i in range(bad[0]))
        if at_top and not table.is_typed:
            cure += " If that row is part of the header, pass --header ROW."
    more = ", ..." if len(bad) > REPORTED_CELLS else ""
    return f"Column {column.title} has {what}: {shown}{more}. {cure}"


def _settle_decimal_mark(
    table: Contents, column: Column, request: Request, point: Floats, comma: Floats, units: set[str]
) -> Floats:
    needs_point = np.flatnonzero(np.isnan(comma) & ~np.isnan(point))
    needs_comma = np.flatnonzero(np.isnan(point) & ~np.isnan(comma))
    if request.decimal is not None:
        misfits = needs_comma if request.decimal == "point" else needs_point
        if misfits.size:
            raise ValueError(
                f"In column {column.title}, {_cell(table, column, misfits[0])} is not a number "
                f"with --decimal {request.decimal}. Correct the cell or the flag."
            )
        return point if request.decimal == "point" else comma
    if needs_point.size and needs_comma.size:
        raise ValueError(
            f"Column {column.title} mixes decimal points, as in "
            f"{_cell(table, column, needs_point[0])}, with decimal commas, as in "
            f"{_cell(table, column, needs_comma[0])}. Write all its numbers one way."
        )
    if needs_comma.size:
        return comma
    doubtful = np.flatnonzero(~np.isnan(point) & (point != comma))
    if needs_point.size or not doubtful.size:
        return point

    first = doubtful[0]
    readings = (
        f"In column {column.title}, {_cell(table, column, first)} is {point[first]:g} with "
        f"--decimal point, but {comma[first]:g} with --decimal comma"
    )
    has_points = bool(np.all(np.abs(point[doubtful]) < np.abs(comma[doubtful])))
    has_commas = bool(np.all(np.abs(point[doubtful]) > np.abs(comma[doubtful])))
    all_alike = doubtful.size == np.count_nonzero(~np.isnan(point))
    # A program that writes three decimals gives them to every value, and commas between columns
    # go with decimal points. Nobody prices in thousandths of a dollar.
    three_decimals = has_points and not units and table.delimiter != ";"
    if three_decimals and all_alike and table.delimiter == ",":
        return point
    if (three_decimals and (all_alike or table.delimiter == ",")) or (
        has_commas and units in ({"$"}, {"£"}) and table.delimiter != ";"
    ):
        warn(f"{readings}. Took it as {point[first]:g}; pass the flag to confirm or change that.")
        return point
    raise ValueError(f"{readings}, and no other cell settles it. Pass one of those flags.")


def _check_multipliers(
    table: Contents,
    column: Column,
    found: dict[str, int],
    doubtful: dict[str, int],
    *,
    is_money: bool,
) -> None:
    """A bare letter multiplies only if the column shows that it is no unit, such as metres."""
    spellings = {multiplier.lower(): index for multiplier, index in found.items()}
    if {"m", "mm"} <= spellings.keys():
        raise ValueError(
            f"Column {column.title} has {_cell(table, column, spellings['m'])} beside "
            f"{_cell(table, column, spellings['mm'])}, so M may not mean a million. Write the "
            "numbers in full."
        )
    if is_money or not doubtful:
        return
    # With K and M, a B may be bytes.
    has_scale = len(found) > len(doubtful) or "k" in found or spellings.keys() >= {"k", "m"}
    unsettled = [i for m, i in doubtful.items() if not has_scale or m.lower() not in ("k", "m")]
    if unsettled:
        raise ValueError(
            f"In column {column.title}, the letter of {_cell(table, column, unsettled[0])} may be "
            "a multiplier or a unit. Write the numbers in full, or with thousand, million or bn."
        )
    examples = listing([_cell(table, column, index) for index in doubtful.values()])
    warn(f"In column {column.title}, took k as a thousand and m as a million: {examples}.")


def _check_units(table: Contents, column: Column, units: dict[str, int], all_percent: bool) -> None:
    examples = [_cell(table, column, index) for index in units.values()]
    if len({unit.casefold() for unit in units}) > 1:
        raise ValueError(
            f"Column {column.title} mixes units: {listing(examples)}. Convert them to one."
        )
    if "%" in units and not all_percent:
        raise ValueError(
            f"Column {column.title} mixes percentages, as in {examples[0]}, with bare numbers. "
            "Write them all one way."
        )
    if "%" in units:
        warn(f"Column {column.title} is in percent, and so are the results: 5% is read as 5.")


def _cell(table: Contents, column: Column, index: int | np.integer) -> str:
    return f"{quote(column.text(int(index)))} in row {table.rows[index]}"
