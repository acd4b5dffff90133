"""Plots of a tail: its index against its size, its fit to the data, and its return levels."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

import elkit
from elkit._data import frames, validation
from elkit._data.ordered import Ordered
from elkit._data.preparation import Prepared, prepare
from elkit._data.sizes import standard_size
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._data.table import Columns, read_table
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._model import user_tail
from elkit._model.pareto import PARETO
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.smooth import Smooth
from elkit._results import diagnostics, tail_rows
from elkit._results.facts import Facts
from elkit._results.result import Result, facts_of
from elkit._runtime.arrays import Array
from elkit._text import for_plot, percent
from elkit.plot import _style
from elkit.plot._style import ACCENT, BAND, DOTTED, FIT_BAND, MAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SideName = Literal["right", "left"]
_PERIODS, _MOST_DRAWN = 80, 600
_FIRST_HILL = 5
_DEPTH = 10  # how many times a tail's size is shown
_REACH = 10  # how many times the sample's own span is shown


def _ranks(first: int, last: int) -> Array:
    """All the early ranks, and enough later ones to look continuous on a log scale."""
    if last - first < _MOST_DRAWN:
        return np.arange(first, last + 1)
    return np.unique(np.geomspace(first, last, _MOST_DRAWN).round().astype(int))


def hill(
    x: Any,
    *,
    side: SideName = "right",
    counts: Any = None,
    censored: Any = None,
    confidence_level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the Hill estimate (2.5) of the tail index against the size of the tail.

    The band is the likelihood-ratio interval at each size. A Pareto tail gives a level curve.

    Args:
        x: One sample, as for `elkit.mean`. Missing values are left out.
        side: "right" or "left".
        counts: How many times each value occurs.
        censored: True where the real value is known only to be at least `x`.
        confidence_level: The level of the band.

    Raises:
        ValueError: If too few distinct values lie beyond zero on that side.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> elkit.plot.hill(elkit.datasets.danish(), ax=Figure().subplots()).get_ylabel()
        'tail index α'
    """
    if len(np.shape(x)) > 1:
        raise ValueError("plot.hill draws one sample, but x has several columns. Pass one of them.")
    counts = frames.aligned(counts, "counts", x, "x", 0)
    censored = frames.aligned(censored, "censored", x, "x", 0)
    options: dict[str, Any] = {"tail": PARETO, "axis": 0, "nan_policy": "omit"}
    growth = {RIGHT: 1.0, LEFT: 1.0}
    sample = prepare(x, k="auto", m="auto", growth=growth, columns=Columns(counts), **options)
    if censored is not None:  # They are only counted, so they may lie outside the default tails.
        table = read_table(sample.source, Columns(counts, censored), 0, np.shape(x))
        sample = replace(sample, observations=sample.observations._replace(table=table))
    sign = validation.side(side)
    curve = hill_curve(sample, sign, int(sample.sides[sign].beyond[0]))
    chosen = int(sample.sides[sign].size[0])
    return draw_hill(curve, sign, chosen, _style.one_level(confidence_level), ax)


def hill_curve(sample: Prepared, side: int, count: int, size: int = 0) -> tuple[Array, ...]:
    """Sizes past both the standard one and `size`, of `count` beyond zero, with `TailRows.hill`."""
    last = min(max(_DEPTH * int(standard_size(count)), 4 * size), max(count // 2, size), count)
    if last > _FIRST_HILL:
        sizes = np.union1d(_ranks(min(_FIRST_HILL, size or _FIRST_HILL), last), [size or last])
        alpha, exact = tail_rows.extremes(sample, side, last).hill(sizes)
        if np.sum(shown := np.isfinite(alpha) & (exact >= 1)) > 1:
            return sizes[shown], alpha[shown], exact[shown]
    raise ValueError(
        f"Too few distinct values lie beyond zero on the {SIDE_NAME[side]} for a Hill plot. Try "
        "the other side, or subtract the median."
    )


def draw_hill(
    curve: tuple[Array, ...], side: int, chosen: int, level: float, ax: "Axes | None"
) -> "Axes":
    """The band may run off the top at sizes below `chosen`, but not from there on."""
    sizes, alpha, exact = curve
    low, high = diagnostics.index_interval(alpha, exact, level)
    ax = _style.axes(ax)
    ax.fill_between(sizes, low, high, label=f"{percent(level)} band", **BAND)
    ax.plot(sizes, alpha, color=MAIN, label="Hill estimate")
    shown = high[sizes >= (chosen or np.median(sizes))].max(initial=0.0)
    top = max(min(1.05 * high.max(), 3 * np.median(high)), 1.05 * shown)
    ax.set(xlim=(sizes[0], sizes[-1]), ylim=(0, top))
    _style.log_x(ax)
    xlabel = f"{SIZE_NAME[side]}, values in the {SIDE_NAME[side]} tail"
    return _style.finish(ax, xlabel, "tail index α")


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
    With censored values the shares are those of Kaplan and Meier, and there is no band.

    Args:
        result: The result for one sample.
        side: "right" or "left". By default the side with the larger tail.
        confidence_level: The level of the band, for one value at a time.

    Returns:
        The axes. A side with no model shows the data alone.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> result = elkit.mean(elkit.datasets.danish())
        >>> elkit.plot.tail_fit(result, ax=Figure().subplots()).get_xscale()
        'log'
    """
    facts = one_sample(result, "tail_fit")
    level, sample = _style.one_level(confidence_level), facts.prepared
    sign = main_side(sample) if side is None else validation.side(side)
    n, model, size = result.n, sample.sides[sign].model, int(sample.sides[sign].size[0])
    rows = tail_rows.extremes(sample, sign, _DEPTH * max(size, int(standard_size(n))))
    # Values near zero would stretch a logarithmic axis, so the body stops at half the side.
    positive = int(rows.repeats[rows.values > 0].sum())
    logarithmic = positive >= max(size, _FIRST_HILL)
    is_short = logarithmic and positive < rows.size
    ranks = _ranks(1, max(size, _FIRST_HILL, positive // 2) if is_short else rows.size)

    ax = _style.axes(ax)
    capped = rows.is_censored(ranks)
    for part, marker, colour, label in (
        ((ranks > size) & ~capped, ".", "#999999", "middle"),
        ((ranks <= size) & ~capped, ".", MAIN, "tail"),
        (capped, ">", MAIN, "censored"),
    ):
        if part.any():
            shown = ranks[part]
            share = shown * rows.inflation(shown) / n
            ax.plot(rows.at(shown), share, marker, color=colour, label=label if size else "data")
    ax.set_yscale("log")
    if logarithmic:
        ax.set_xscale("log")
    if size:
        params = facts.modelled.tail_params(0)[sign]
        inside, threshold = ranks[ranks <= size], rows.at(size)

        def at(survival: Array) -> Array:
            origin = sample.sides[sign].origin[0]
            return origin + diagnostics.fitted_quantiles(
                model, params, survival, threshold - origin
            )

        name = f"{for_plot(user_tail.name(model))} fit"
        ax.plot(at(inside / size), inside / n, color=ACCENT, label=name)
        ax.set_xlim(ax.get_xlim())  # the band of the largest value can span many decades
        if not rows.censored.any():
            # Given the threshold, the others are k - 1 draws, whose survival chances are beta.
            above = inside[inside < size]
            shares = ((1 + s * level) / 2 for s in (-1, 1))
            ends = (at(special.betaincinv(above, size - above, share)) for share in shares)
            ax.fill_betweenx(above / n, *ends, label=f"{percent(level)} band", **FIT_BAND)
        ax.axvline(threshold, label="threshold", **DOTTED)
    if logarithmic:
        _style.log_x(ax)
    return _style.finish(ax, "x" if sign == RIGHT else "−x", "share of the sample at or beyond")


def one_sample(result: Result, plot: str) -> Facts:
    """The description of a result that rests on a single sample."""
    _style.check_single(result, plot)
    facts = facts_of(result)
    if not isinstance(facts.modelled, Smooth):
        raise ValueError(
            f"plot.{plot} needs the result of one sample, not a {facts.title}. Draw each "
            "sample's own result."
        )
    return facts


def main_side(sample: Prepared) -> int:
    """The side with the larger tail; with none, the side that reaches further from zero."""
    k, m = (sample.sides[side].size[0] for side in (RIGHT, LEFT))
    if k or m:
        return RIGHT if k >= m else LEFT
    return RIGHT if sample.census.greatest[0] >= -sample.census.least[0] else LEFT


def return_levels(
    x: Any,
    k: TailSize = "auto",
    *,
    periods: ArrayLike | None = None,
    rate: float = 1.0,
    counts: Any = None,
    censored: Any = None,
    clusters: Any = None,
    time_series: bool | None = None,
    bounds: Any = None,
    tail: Tails = "auto",
    nan_policy: NanPolicy = "raise",
    confidence_level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the level that is exceeded once in each period, with its band and the data.

    The level for a period T is `elkit.quantile` at p = 1 - 1/(rate × T). The i-th largest of n
    values is drawn at T = (n + 1)/(rate × i), with Kaplan and Meier's correction to i if some are
    censored. Where a limit is infinite the band runs off the plot.

    Args:
        x: One sample, as for `elkit.quantile`.
        k: The size of the right tail.
        periods: The periods to compute. By default from 2 to 10 n observations.
        rate: The number of observations in one unit of time, such as claims a year.
        counts: How many times each value occurs.
        censored: True where the real value is at least `x`. Those are drawn as triangles.
        clusters: As for `elkit.quantile`.
        time_series: As for `elkit.quantile`.
        bounds: As for `elkit.quantile`.
        tail: The tail model.
        nan_policy: "raise" or "omit".
        confidence_level: The level of the band, for one period at a time.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> losses, ax = elkit.datasets.danish(), Figure().subplots()
        >>> elkit.plot.return_levels(losses, periods=[1, 10, 100], rate=196, ax=ax).get_ylabel()
        'return level'
    """
    level, checked = _style.one_level(confidence_level), validation.numbers(rate, "rate")
    if checked.ndim or not 0 < checked < np.inf:
        raise ValueError(
            f"rate must be one positive number, such as claims a year, not {rate!r:.40}."
        )
    options = {"counts": counts, "censored": censored, "tail": tail, "nan_policy": nan_policy}
    options |= {"clusters": clusters, "time_series": time_series, "bounds": bounds}
    median = elkit.quantile(x, 0.5, k, 0, **options)
    _style.check_single(median, "return_levels")
    sample, n = facts_of(median).prepared, median.n
    if periods is None:
        # With no tail, and no rule that could add one, the curve ends within the data.
        open_ended = median.k or isinstance(k, str)
        periods = np.geomspace(2, _REACH * n if open_ended else n / 2, _PERIODS) / rate
    periods = np.unique(validation.numbers(periods, "periods")).astype(float)
    if len(periods) < 2 or not np.all((periods * rate > 1) & (periods < np.inf)):
        raise ValueError(
            f"periods must hold at least two finite numbers, each above 1/rate = {1 / rate:g}."
        )
    result = elkit.quantile(x, 1 - 1 / (rate * periods), k, 0, **options)
    low, high = result.confidence_interval(level)
    depth = np.clip((n + 1) / (rate * periods[0]), 1, n)
    ranks = np.unique(np.geomspace(1, depth, _MOST_DRAWN).round().astype(np.int64))
    values = Ordered.of(sample).at(np.zeros_like(ranks), n + 1 - ranks)
    marked = np.zeros(len(ranks), bool)
    if sample.has_censoring:
        rows = tail_rows.extremes(sample, RIGHT, n)
        ranks, marked = ranks * rows.inflation(ranks), rows.is_censored(ranks)

    ax = _style.axes(ax)
    seen = (n + 1) / (rate * ranks)
    for part, marker, label in ((~marked, ".", "data"), (marked, "^", "censored")):
        if part.any():
            ax.plot(seen[part], values[part], marker, color=MAIN, markersize=4, label=label)
    ax.plot(periods, result.estimate, color=ACCENT, label="estimate")
    drawn = np.concatenate([values, low, high, result.estimate])
    drawn = drawn[np.isfinite(drawn)]
    if drawn.min() > 0:
        ax.set_yscale("log")
    ax.update_datalim([(periods[0], drawn.min()), (periods[0], drawn.max())])
    ax.autoscale_view()
    ends = ax.set_ylim(ax.get_ylim())
    ax.fill_between(
        periods, *np.clip([low, high], *ends), label=f"{percent(level)} band", **FIT_BAND
    )
    if periods[-1] > n / rate:
        ax.axvline(n / rate, label="span of the data", **DOTTED)
    _style.log_x(ax)
    xlabel = "return period" + (", in observations" if rate == 1 else "")
    return _style.finish(ax, xlabel, "return level")
