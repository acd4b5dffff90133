"""Plots of a simulation's table: coverage and length, against n or k."""

from collections import Counter
from collections.abc import Iterator
from itertools import cycle
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

import elkit
from elkit._text import for_plot, percent
from elkit.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Against = Literal["n", "k"] | None
_SETTINGS = {"method": "{}", "distribution": "{}", "n": "n = {}", "k": "k = {}", "m": "m = {}"}
_SETTINGS |= {"confidence_level": "level {:g}"}
_AXES = {"n": "n, values in a sample", "k": "k, values in the right tail"}


def coverage(
    table: "elkit.SimulationTable", against: Against = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw each method's coverage, with bars of two Monte Carlo standard errors.

    Args:
        table: The outcome of `elkit.simulate`. Each law, method and other setting gets a line, so
            narrow a large one with its `where`.
        against: "n" or "k". By default it is n, unless only k varies. A method that has no k, or
            a rule for it, is a level line against k.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> table = elkit.simulate(elkit.distributions.Normal(), n=[10, 20], methods="t")
        >>> elkit.plot.coverage(table, ax=Figure().subplots()).get_xlabel()
        'n, values in a sample'
    """
    column, ax = _checked(table, against), _style.axes(ax)
    for at, rows, style in _lines(table, column):
        errors = [2 * row.coverage_error for row in rows]
        ax.errorbar(at, [row.coverage for row in rows], errors, capsize=2, **style)
    for level in dict.fromkeys(table["confidence_level"]):
        ax.axhline(level, label=f"nominal {percent(level)}", **_style.DOTTED)
    return _finish(ax, table, column, "coverage")


def length(
    table: "elkit.SimulationTable", against: Against = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw each method's median length. The arguments are `coverage`'s.

    An infinite median is a triangle on the top edge.
    """
    column, ax = _checked(table, against), _style.axes(ax)
    for at, rows, style in _lines(table, column):
        lengths = np.array([row.median_length for row in rows])
        (line,) = ax.plot(at, lengths, **style)
        if len(open_at := at[np.isinf(lengths)]):
            edge: Any = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
            ax.plot(open_at, np.ones(len(open_at)), "^", **_style.MARK | edge)
    if np.isinf(lengths := table["median_length"]).any():
        ax.plot([], [], "^", color=_style.GUIDE, label="unbounded")
    if len(shown := lengths[(lengths > 0) & (lengths < np.inf)]) and max(shown) > 10 * min(shown):
        ax.set_yscale("log")
    return _finish(ax, table, column, "median length")


def _values(table: "elkit.SimulationTable", column: str) -> list[int]:
    return sorted({each for each in table[column].tolist() if isinstance(each, int)})


def _checked(table: Any, against: Against) -> str:
    if not isinstance(table, elkit.SimulationTable) or not len(table):
        raise ValueError("This plot takes the table of elkit.simulate, with at least one row.")
    if against is None:
        return "k" if len(_values(table, "k")) > 1 == len(_values(table, "n")) else "n"
    if not (isinstance(against, str) and against in _AXES):
        raise ValueError(f"against must be 'n' or 'k', not {against!r:.40}.")
    if not _values(table, against):
        raise ValueError("No k in this table is a number. Give simulate a list, as in k=[20, 50].")
    return against


def _lines(table: "elkit.SimulationTable", against: str) -> Iterator[tuple[Any, list[Any], Any]]:
    """Each line's places, rows and style. Its label has the settings that tell it from others."""
    lines: dict[tuple[Any, ...], list[Any]] = {}
    place = attrgetter("method", "distribution", "n", "confidence_level", against)
    at_place = Counter(map(place, table))
    for row in table:
        key = row._asdict() | ({against: None} if isinstance(getattr(row, against), int) else {})
        # Sizes that only follow the axis, as "theory" follows n, belong to one line.
        if at_place[place(row)] == 1:
            key |= {size: None for size in ("k", "m") if size != against}
        lines.setdefault(tuple(key[column] for column in _SETTINGS), []).append(row)
    varies = [len(set(each) - {None}) > 1 for each in zip(*lines, strict=True)]
    varies[0], places = True, _values(table, against)
    for (values, rows), marker in zip(lines.items(), cycle("os^Dv<>"), strict=False):
        parts = zip(_SETTINGS.items(), values, varies, strict=True)
        said = ", ".join(
            text.format(value)
            for (column, text), value, is_said in parts
            if value is not None and (is_said or column == against)
        )
        # A legend leaves out a label that starts with an underscore.
        label = " " * said.startswith("_") + for_plot(said)
        style = {"label": label, "marker": marker, "markersize": 4}
        if isinstance(getattr(rows[0], against), int):
            rows.sort(key=lambda row: getattr(row, against))
            yield np.array([getattr(row, against) for row in rows]), rows, style
        else:
            yield (
                np.array([places[0], places[-1]]),
                rows * 2,
                style | {"marker": "", "linestyle": "--"},
            )


def _finish(ax: "Axes", table: "elkit.SimulationTable", against: str, ylabel: str) -> "Axes":
    places = _values(table, against)
    if places[0] > 0 and places[-1] >= 8 * places[0]:
        _style.log_x(ax)
    return _style.finish(ax, _AXES[against], ylabel)
