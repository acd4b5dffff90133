"""What a pandas, polars or pyarrow table holds beside its numbers: names, types and an index.

None of those libraries is imported here. A table is known by the module of its class.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from elkit._data import faults

Kind = Literal["numbers", "categories", "dates", "durations"]

# The start of a type's name, in lower case, in any of the three libraries.
_KINDS: dict[Kind, tuple[str, ...]] = {
    "durations": ("duration", "timedelta"),
    "dates": ("date", "time", "period"),
    "categories": ("categor", "enum", "dictionary", "str", "large_string", "utf8"),
}


class Series(NamedTuple):
    """One column of a table."""

    name: str
    kind: Kind
    data: Any


def library(data: Any) -> str | None:
    """Which of the three made this table or column. A subclass counts as its parent."""
    homes = (each.__module__.partition(".")[0] for each in type(data).__mro__)
    return next((home for home in homes if home in ("pandas", "polars", "pyarrow")), None)


def is_frame(data: Any) -> bool:
    return library(data) is not None and len(getattr(data, "shape", ())) == 2


def column_names(data: Any) -> tuple[str, ...] | None:
    """The names of a table's columns, or of a named series."""
    for attribute in ("column_names", "columns"):  # pyarrow's `columns` are the data
        if hasattr(type(data), attribute):
            return tuple(map(str, getattr(data, attribute)))
    name = getattr(data, "name", None)
    return (name,) if isinstance(name, str) and name else None


def column_labels(names: tuple[str, ...] | None, argument: str, size: int) -> tuple[str, ...]:
    """How a message refers to each column of an argument."""
    if names is not None and len(names) == size:
        return tuple(f"the column {name!r}" for name in names)
    return tuple(f"column {j} of {argument}" for j in range(size))


def series(data: Any) -> list[Series]:
    """A table's columns, or a lone column. Anything else has none."""
    if is_frame(data):
        match library(data):
            case "pandas":
                columns = [column for _, column in data.items()]
            case "polars":
                columns = data.get_columns()
            case _:
                columns = data.columns
    elif library(data) and hasattr(data, "__len__") and _type_name(data):
        columns = [data]
    else:
        return []
    names = column_names(data) or ("X[0]",)
    return [Series(name, _kind(each), each) for name, each in zip(names, columns, strict=False)]


def _type_name(column: Any) -> str:
    return str(getattr(column, "type" if library(column) == "pyarrow" else "dtype", "")).lower()


def _kind(column: Any) -> Kind:
    name = _type_name(column)
    if name == "object" and any(isinstance(item, str) for item in column):
        return "categories"
    if name.startswith("struct"):
        return "numbers"  # and is refused as none
    return next((kind for kind, starts in _KINDS.items() if name.startswith(starts)), "numbers")


def labels(column: Any) -> tuple[list[Any], list[Any] | None]:
    """Each row's category, or None if it is missing; and the categories' order, if it is stated."""
    match library(column):
        case "pandas":
            pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
            rows = [None if is_missing else label for label, is_missing in pairs]
            stated = getattr(column.dtype, "categories", None)
            return rows, None if stated is None else stated.tolist()
        case "polars":
            is_stated = _type_name(column).startswith("enum")
            return column.to_list(), column.dtype.categories.to_list() if is_stated else None
    if getattr(column.type, "ordered", False):
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return column.to_pylist(), whole.dictionary.to_pylist()
    return column.to_pylist(), None


def date_order(data: Any, axis: Any) -> Any:
    """The places of a pandas sample's rows, by date; None unless its index holds several dates."""
    axes = getattr(data, "axes", []) if library(data) == "pandas" else []
    if len(axes) != 1 and not (len(axes) == 2 and axis in (0, 1, -1, -2)):
        return None
    index = axes[axis if len(axes) == 2 else 0]
    if index.inferred_type not in ("datetime64", "datetime", "date", "period"):
        return None
    if index.hasnans:
        raise ValueError(
            f"The index of dates lacks {index.isna().sum()} of them, so the rows cannot be put in "
            "time order. Remove those rows, or pass time_series=False for independent rows."
        )
    return index.argsort(kind="stable") if index.min() != index.max() else None


def warn_of_order(arguments: Mapping[str, Any], axis: int | None = 0) -> None:
    """Warn if pandas would pair some arguments' entries otherwise than by their positions.

    The first argument holds the samples, along `axis`.
    """
    indexed = {
        name: data.axes
        for name, data in arguments.items()
        if library(data) == "pandas" and hasattr(data, "axes")
    }
    if len(indexed) < 2:
        return
    (first, own), *others = indexed.items()
    for name, theirs in others:
        along = own if len(theirs) == len(own) or len(own) == 1 else [own[axis or 0]]
        if any(map(_is_reordered, along, theirs)):
            faults.warn(
                f"{first} and {name} have the same index in another order, and were paired by "
                f"position. To pair them by index, pass {name}.reindex({first}.index)."
            )


def _is_reordered(one: Any, other: Any) -> bool:
    if len(one) != len(other) or one.equals(other) or one.nlevels != other.nlevels:
        return False
    return bool(one.isin(other).all() and other.isin(one).all())
