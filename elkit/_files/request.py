"""What the reader is asked for, what it returns, and its limits. Nothing heavy is imported."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from elkit._errors import ElkitWarning

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

MAX_BYTES = 2 * 10**9  # after decompression
MAX_LINE_BYTES = 10**6
MAX_COLUMNS = 2000
MAX_GROUPS = 10_000


@dataclass(frozen=True)
class Request:
    """The user's flags. None leaves the matter to the reader."""

    column: str | None = None
    by: str | None = None
    clusters: str | None = None
    time: str | None = None
    seeks_dates: bool = False  # whether a lone column of dates counts as `time`
    sheet: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    na: tuple[str, ...] = ()
    totals: Literal["drop", "keep"] | None = None
    beside: tuple[str, ...] = ()  # further numeric columns, by name or position
    covariates: tuple[str, ...] = ()  # those of them for which --factor is another way

    @property
    def further(self) -> tuple[str, ...]:
        """The columns that come with each value."""
        return (*self.beside, *(name for name in (self.clusters, self.time) if name is not None))


class Loaded(NamedTuple):
    """Finite numbers, a label that says where they are from, and the count of rows left out.

    `beside` has the further columns of the same rows, under the text that asked for each.
    `clusters` has their labels, and in a group `rows` has their places in the whole file, by
    date if it has dates.
    """

    values: NDArray[np.float64]
    label: str
    missing: int = 0
    beside: dict[str, NDArray[np.float64]] = {}  # noqa: RUF012 (never changed in place)
    clusters: NDArray[np.object_] | None = None
    rows: NDArray[np.intp] | None = None
    dates: str | None = None  # the title of the column by which the rows have been sorted


def warn(message: str) -> None:
    """Tell the user of something that the reader left out or assumed."""
    warnings.warn(message, ElkitWarning, stacklevel=2)


def quote(text: object) -> str:
    """A cell or a name, short and inert enough for a message."""
    text = str(text).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(items: list[str], most: int = 12) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def row_list(rows: range | NDArray[np.intp], indices: NDArray[np.intp]) -> str:
    """The first few of some rows, to end a sentence."""
    shown = ", ".join(str(rows[index]) for index in indices[:5])
    return f"row{'s' if len(indices) > 1 else ''} {shown}{', ...' if len(indices) > 5 else '.'}"


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"There are {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Save only the "
            "columns that you need, with the values running down a column, not along a row."
        )


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The data are over the limit of {MAX_BYTES / 1e9:g} GB, uncompressed. Save only the "
            "column that you need, or pass a NumPy memmap or a Dask array to elkit.mean in Python."
        )
