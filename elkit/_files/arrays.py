"""Tables in npy files, and the typed columns that they share with Parquet."""

import io
import tokenize
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from elkit._files import cells
from elkit._files.contents import Column, Contents, Kind
from elkit._files.request import check_width

_NUMPY_KINDS: dict[str, Kind] = {"m": "durations", "M": "dates or times", "b": "booleans"}
_PRECISIONS: dict[int, type[np.floating]] = {16: np.float16, 32: np.float32}


def read_npy(data: bytes) -> Contents:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(
            "The npy data are truncated or damaged, or are Python objects, which are unsafe to "
            "load. Save a numeric array with numpy.save."
        ) from error
    if array.ndim == 2 and len(array) == 1:
        array = array[0]
    if array.dtype.names:
        named = [(name, array[name]) for name in array.dtype.names]
    elif array.ndim == 2:
        check_width(array.shape[1])
        named = [("", column) for column in array.T]
    else:
        named = [("", array)]
    if any(column.ndim != 1 for _, column in named):
        raise ValueError(f"The array has shape {array.shape}. Save a vector or a table.")
    columns = [_from_numpy(name, i, column) for i, (name, column) in enumerate(named, 1)]
    return Contents(columns, range(1, len(array) + 1 if named else 1), is_typed=True)


def _from_numpy(name: str, position: int, array: np.ndarray) -> Column:
    code = array.dtype.kind
    precision = _PRECISIONS.get(8 * array.itemsize if code == "f" else 64, np.float64)
    plain = array.astype(np.float64 if code == "f" else array.dtype.name if code in "iu" else str)
    kind = _NUMPY_KINDS.get(code)
    return Column(
        cells.tidy(name), position, pa.chunked_array([plain]), kind=kind, precision=precision
    )


def from_arrow(name: str, position: int, array: Any) -> Column:
    """A column of numbers if the type is numeric, and otherwise of text."""
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    name = cells.tidy(name)
    if pa.types.is_floating(array.type):
        precision = _PRECISIONS.get(array.type.bit_width, np.float64)
        return Column(name, position, array, precision=precision)
    if pa.types.is_integer(array.type):
        return Column(name, position, array)
    if pa.types.is_decimal(array.type):
        # By way of text, it rounds exactly.
        return Column(name, position, array.cast(pa.string()).cast(pa.float64()))
    kind: Kind | None = None
    try:
        texts = array.cast(pa.string())
    except pa.ArrowException:
        texts = pa.chunked_array([pa.repeat(f"a {array.type}", len(array))])
        kind = "nested or binary values"
    if pa.types.is_duration(array.type):
        texts, kind = pc.binary_join_element_wise(texts, array.type.unit, " "), "durations"
    elif pa.types.is_temporal(array.type):
        kind = "dates or times"
    elif pa.types.is_boolean(array.type):
        kind = "booleans"
    return Column(name, position, texts.fill_null(""), kind=kind)
