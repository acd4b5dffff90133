"""What commands print: strict JSON and tables on stdout, messages on stderr."""

import json
import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

from elkit._text import for_json, for_terminal

SAID = "said"  # the key under which a record keeps its notes as data, for the text alone
WARNINGS: ContextVar[list[str]] = ContextVar("warnings")  # that the running command has given
_NUMERAL = re.compile(r"(< )?[-+.\de]*")


def tell(kind: str, message: object) -> None:
    """Write `elkit: KIND: MESSAGE` to stderr."""
    if kind == "warning":
        WARNINGS.get([]).append(str(message))
    text = "\n  ".join(for_terminal(line) for line in str(message).split("\n"))
    print(f"elkit: {kind}: {text}", file=sys.stderr)


def print_json(record: Mapping[str, Any], *, with_warnings: bool = True) -> None:
    """Print one strict JSON object. Infinities become strings, and NaN becomes null."""
    record = {**record, "warnings": WARNINGS.get([])} if with_warnings else record
    print(json.dumps(_strict(record), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    """An array or a NumPy scalar in Python's own types."""
    return value.tolist() if hasattr(value, "tolist") else value


def _strict(value: Any) -> Any:
    value = _plain(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items() if key != SAID}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return for_json(value) if isinstance(value, float) else value


def format_number(value: float, digits: int = 7) -> str:
    """Round to significant digits, with an exponent only for the very large or small."""
    if math.isnan(value):
        return "-"
    if 10**digits - 1 <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # Adding zero turns -0.0 into 0.0.


def format_pvalue(pvalue: float) -> str:
    # Far out, the chi-squared approximation has no digits to give.
    return "< 1e-10" if pvalue < 1e-10 else format_number(pvalue, 3)


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, digits: int = 7) -> str:
    """Lay out rows under a header: text to the left, numbers to the right.

    The floats of a column share their decimal places where their sizes allow it, so that the
    points line up. None is an empty cell, and NaN is a dash.
    """
    rows = list(rows)
    columns = [
        _format_column(name, [row[index] for row in rows], digits)
        for index, name in enumerate(header)
    ]
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _format_column(name: str, cells: list[Any], digits: int) -> list[str]:
    cells = [_plain(cell) for cell in cells]
    places = _shared_places([cell for cell in cells if isinstance(cell, float)], digits)

    def show(cell: Any) -> str:
        if not isinstance(cell, float):
            return "" if cell is None else for_terminal(cell)
        if places is None or not math.isfinite(cell):
            return format_number(cell, digits)
        return f"{cell + 0.0:.{places}f}"

    texts = [show(cell) for cell in (name, *cells)]
    width = max(map(_width, texts))
    if any(isinstance(cell, int | float) for cell in cells) or all(
        map(_NUMERAL.fullmatch, texts[1:])
    ):
        return [" " * (width - _width(text)) + text for text in texts]
    return [text + " " * (width - _width(text)) for text in texts]


def _shared_places(values: list[float], digits: int) -> int | None:
    """The decimal places that suit all the values, or None if their sizes are too far apart."""
    sizes = [math.floor(math.log10(abs(v))) for v in values if v and math.isfinite(v)]
    if not sizes or min(sizes) < -4 or max(sizes) >= 15:
        return None
    if max(sizes) - min(sizes) > min(2, digits - 3):
        return None
    places = max(digits - 1 - max(sizes), 0)
    while places and all(round(v, places - 1) == v for v in values if math.isfinite(v)):
        places -= 1
    return places


def _width(text: str) -> int:
    """The columns that text fills on a terminal."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
