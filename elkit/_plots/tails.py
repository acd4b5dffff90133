"""Plots of a tail: its index against its size, and the fitted model against the data."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from elkit._arrays import Array
from elkit._choice.automatic import spacing_sums, standard_size
from elkit._data.opening import open_source
from elkit._model.sample import LEFT, RIGHT
from elkit._plots import style
from elkit._plots.style import ACCENT, BAND, FIT_BAND, GUIDE, MAIN
from elkit._pure import passes
from elkit._pure.split import SIDE_NAME, SIZE_NAME
from elkit._reports import diagnostics
from elkit._reports.text import percent
from elkit._results.result import Result
from elkit._results.sample_result import SampleResult
from elkit._tails import user
from elkit._text import for_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SideName = Literal["right", "left"]
_MOST_DRAWN = 600
_FIRST_HILL = 5
_DEPTH = 10  # how many times a tail's size is shown


def _sign(side: SideName) -> int:
    if side not in ("right", "left"):
        raise ValueError(f"side must be 'right' or 'left', not {side!r}.")
    return RIGHT if side == "right" else LEFT


def _ranks(first: int, last: int) -> Array:
    """All the early ranks, and enough later ones to look continuous on a log scale."""
    if last - first < _MOST_DRAWN:
        return np.arange(first, last + 1)
    return np.unique(np.geomspace(first, last, _MOST_DRAWN).round().astype(int))


def hill(
    x: Any, *, side: SideName = "right", confidence_level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the Hill estimate (2.5) of the tail index against the size of the tail.

    The band is the likelihood-ratio interval at each size. A Pareto tail gives a level curve.

    Args:
        x: One sample, as for `elkit.mean`. Missing values are left out.
        side: "right" or "left".
        confidence_level: The level of the band.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        ValueError: If too few distinct values lie beyond zero on that side.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> elkit.plot.hill(elkit.datasets.danish(), ax=Figure().subplots()).get_ylabel()
        'tail index α'
    """
    return draw_hill(hill_curve(x, _sign(side)), _sign(side), style.one_level(confidence_level), ax)


def hill_curve(x: Any, side: int, size: int = 0) -> tuple[Array, Array]:
    """Sizes that reach past both the standard one and `size`, and their Hill estimates."""
    source, row = open_source(x, 0), np.zeros(1, int)
    if source.batch_shape:
        raise ValueError("plot.hill draws one sample, but x has several columns. Pass one of them.")
    census = passes.census(source, row, signs=True)
    if np.isinf(census.least + census.greatest).any():
        raise ValueError("x holds infinite values. Remove them, or correct whatever overflowed.")
    count = int((census.positive if side == RIGHT else census.negative)[0])
    last = min(max(_DEPTH * int(standard_size(count)), 4 * size), max(count // 2, size), count)
    if last > _FIRST_HILL:
        sums = spacing_sums(passes.largest(source, row, side, last, missing=True)[0])
        sizes = _ranks(_FIRST_HILL, last)
        sizes = sizes[sums[sizes - 2] > 0]
        if len(sizes) > 1:
            return sizes, sizes / sums[sizes - 2]
    raise ValueError(
        f"Too few distinct values lie beyond zero on the {SIDE_NAME[side]} for a Hill plot. Try "
        "the other side, or subtract the median."
    )


def draw_hill(curve: tuple[Array, Array], side: int, level: float, ax: "Axes | None") -> "Axes":
    sizes, alpha = curve
    low, high = diagnostics.index_interval(alpha, sizes, level)
    ax = style.axes(ax)
    ax.fill_between(sizes, low, high, label=f"{percent(level)} band", **BAND)
    ax.plot(sizes, alpha, color=MAIN, label="Hill estimate")
    ax.set(xlim=(sizes[0], sizes[-1]), ylim=(0, min(1.05 * high.max(), 3 * np.median(high))))
    style.log_x(ax)
    xlabel = f"{SIZE_NAME[side]}, values in the {SIDE_NAME[side]} tail"
    return style.finish(ax, xlabel, "tail index α")


def tail_fit(
    result: Result,
    *,
    side: SideName | None = None,
    confidence_level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the share of the sample beyond each value, with the fitted tail, on log-log axes.

    A Pareto tail is a straight line. The band shows where the fit expects each of the tail's
    values. A left tail is drawn reflected. If a threshold is not beyond zero, the x axis is linear.

    Args:
        result: The result for one sample.
        side: "right" or "left". By default the side with the larger tail.
        confidence_level: The level of the band, for one value at a time.
        ax: The axes to draw on.

    Returns:
        The axes. A side with no model shows the data alone.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> result = elkit.mean(elkit.datasets.danish())
        >>> elkit.plot.tail_fit(result, ax=Figure().subplots()).get_xscale()
        'log'
    """
    result = one_sample(result, "tail_fit")
    level, sample = style.one_level(confidence_level), result._prepared
    sign = main_side(result) if side is None else _sign(side)
    n, model, size = result.n, sample.sides[sign].model, int(sample.sides[sign].size[0])
    values = diagnostics.extremes(sample, sign, _DEPTH * max(size, int(standard_size(n))))
    # Values near zero would stretch a logarithmic axis, so the body stops at half the side.
    positive = int(np.sum(values > 0))
    logarithmic = positive >= max(size, _FIRST_HILL)
    if logarithmic and positive < len(values):
        values = values[: max(size, _FIRST_HILL, positive // 2)]
    ranks = _ranks(1, len(values))

    ax = style.axes(ax)
    for part, colour, label in ((ranks > size, "#999999", "middle"), (ranks <= size, MAIN, "tail")):
        if part.any():
            shown = ranks[part]
            ax.plot(
                values[shown - 1], shown / n, ".", color=colour, label=label if size else "data"
            )
    ax.set_yscale("log")
    if logarithmic:
        ax.set_xscale("log")
    if size:
        params = next(fitted.free for tail, fitted in result._tail_fits() if tail.side == sign)
        inside, threshold = ranks[ranks <= size], values[size - 1]

        def at(survival: Array) -> Array:
            return diagnostics.fitted_quantiles(model, params, survival, threshold)

        name = f"{for_plot(user.name(model))} fit"
        ax.plot(at(inside / size), inside / n, color=ACCENT, label=name)
        ax.set_xlim(ax.get_xlim())  # the band of the largest value can span many decades
        # Given the threshold, the others are k - 1 draws, whose survival probabilities are beta.
        above = inside[:-1]
        ends = (at(special.betaincinv(above, size - above, (1 + s * level) / 2)) for s in (-1, 1))
        ax.fill_betweenx(above / n, *ends, label=f"{percent(level)} band", **FIT_BAND)
        ax.axvline(threshold, color=GUIDE, linestyle=":", linewidth=1, label="threshold")
    if logarithmic:
        style.log_x(ax)
    return style.finish(ax, "x" if sign == RIGHT else "−x", "share of the sample at or beyond")


def one_sample(result: Result, plot: str) -> SampleResult:
    """Check that a result rests on a single sample."""
    style.check_single(result, plot)
    if not isinstance(result, SampleResult):
        raise ValueError(
            f"plot.{plot} needs the result of one sample, not a {result._title}. Draw each "
            "sample's own result."
        )
    return result


def main_side(result: SampleResult) -> int:
    """The side with the larger tail; with none, the side that reaches further from zero."""
    if result.k or result.m:
        return RIGHT if result.k >= result.m else LEFT
    census = result._prepared.census
    return RIGHT if census.greatest[0] >= -census.least[0] else LEFT
