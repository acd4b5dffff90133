"""Plots of confidence sets: the profile, the sweep over k, a region, and the Lorenz curve."""

import warnings
from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

import elkit
from elkit._data.validation import TailSize
from elkit._errors import ElkitWarning
from elkit._estimators.sweep import Sweep, name_of_tail
from elkit._results.result import Result, facts_of
from elkit._runtime.arrays import Array
from elkit._text import for_plot, percent
from elkit.plot import _style
from elkit.plot._style import ACCENT, BAND, DOTTED, GUIDE, MAIN, MARK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROFILE_POINTS = 200
_FAR = 3.0  # a limit this many typical lengths from the rest of a sweep is off the scale
_CURVES = (ACCENT, MAIN, "C2", "C4", "C5", "C6", "C7", "C8", "C9", "black")
_TOPS = np.append(np.linspace(0.96, 0.08, 23), np.geomspace(0.05, 0.001, 9))


def profile(result: Result, *, confidence_level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Draw the statistic l against the tested value, with the interval's critical value.

    An unbounded interval runs off the axes, with an arrow.

    Args:
        result: The result for one sample and one parameter.
        confidence_level: The level of that value.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> result = elkit.mean(elkit.datasets.danish())
        >>> elkit.plot.profile(result, ax=Figure().subplots()).get_xlabel()
        'mean'
    """
    _style.check_single(result, "profile")
    if np.ndim(result.estimate):
        raise ValueError("plot.profile draws one parameter. For two, use plot.region.")
    level = _style.one_level(confidence_level)
    usual = np.array([special.chdtri(1, 1 - level)])
    facts = facts_of(result)
    (critical,) = facts.profile.calibrated(np.zeros(1, int), usual)
    lows, highs = result.confidence_interval(level * np.array([1, 0.5, 0.1]))
    low, high = lows[0], highs[0]
    # Toward an infinite limit, those at lower levels can be finite and enormous.
    bounded = [ends[:2] for ends in (lows, highs) if np.isfinite(ends[0])] or [lows, highs]
    left, right = _window(np.append(bounded, result.estimate), low, high, 0.3)
    values = np.linspace(left, right, _PROFILE_POINTS)
    if np.isfinite(lows[1] + highs[1]):  # a lopsided profile turns within one step of that grid
        turn = np.linspace(2 * lows[1] - highs[1], 2 * highs[1] - lows[1], _PROFILE_POINTS // 4)
        values = np.union1d(values, turn.clip(left, right))

    ax = _style.axes(ax)
    statistic = np.minimum(result.statistic(values), 100 * critical)
    ax.plot(values, statistic, color=MAIN, label="statistic")
    ax.axhline(critical, color=GUIDE, linestyle="--", linewidth=1, label=f"{percent(level)} cut")
    ax.axvspan(max(low, left), min(high, right), label="interval", **BAND)
    if np.isfinite(result.estimate):
        ax.plot(result.estimate, 0, "o", label="estimate", **MARK)
    for limit, edge, inset in ((low, 0.0, 0.1), (high, 1.0, 0.9)):
        if np.isinf(limit):
            ax.annotate(
                "unbounded",
                (edge, 0.56),
                (inset, 0.56),
                xycoords="axes fraction",
                arrowprops={"arrowstyle": "-|>", "color": ACCENT},
                color=ACCENT,
                ha="right" if edge else "left",
                va="center",
            )
    ax.set(xlim=(left, right), ylim=(0, 2 * critical))
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)  # more labels as long as 0.00025 would overlap
    tail = "robust" if any(each.is_robust for each in facts.samples) else None
    return _style.finish(ax, for_plot(facts.title), "−2 log likelihood ratio", tail)


def _window(landmarks: Array, low: float, high: float, margin: float) -> tuple[float, float]:
    """A range around the finite landmarks, with more room where the interval has no end."""
    finite = landmarks[np.isfinite(landmarks)]
    least, most = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    span = most - least or abs(most) or 1.0
    room = [span * (margin if np.isfinite(limit) else 7 * margin) for limit in (low, high)]
    return least - room[0], most + room[1]


def sweep(table: Sweep, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the estimate and the interval against the size of the tail.

    An infinite limit is a filled triangle at the edge of the axes. A finite one that is too far
    off to show is a hollow triangle.

    Args:
        table: The outcome of `elkit.sweep`.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> table = elkit.sweep(elkit.datasets.danish())
        >>> elkit.plot.sweep(table, ax=Figure().subplots()).get_xlabel()
        'k, values in the right tail'
    """
    if not isinstance(table, Sweep):
        raise ValueError(f"plot.sweep takes elkit.sweep(x), not a {type(table).__name__}.")
    name, sizes = ("k", table.k) if table.side == "right" else ("m", table.m)
    order = np.argsort(sizes)
    sizes, estimate, low, high = (a[order] for a in (sizes, table.estimate, table.low, table.high))
    bottom, top = _visible_range(estimate, low, high)

    ax = _style.axes(ax)
    # Clipping far outside the axes makes the band leave them almost vertically.
    beyond = (bottom - 10 * (top - bottom), top + 10 * (top - bottom))
    label = f"{percent(table.confidence_level)} interval"
    ax.fill_between(sizes, low.clip(*beyond), high.clip(*beyond), label=label, **BAND)
    ax.plot(sizes, estimate, ".-", color=MAIN, label="estimate")
    labels = {True: "unbounded", False: "finite, off the scale"}
    for limit, edge, marker in ((low, bottom, "v"), (high, top, "^")):
        outside = limit < bottom if marker == "v" else limit > top
        for infinite, face in ((True, ACCENT), (False, "white")):
            if len(at := sizes[outside & (np.isinf(limit) == infinite)]):
                heights, named = np.full(len(at), edge), labels.pop(infinite, None)
                ax.plot(at, heights, marker, markerfacecolor=face, label=named, **MARK)
    ax.set_ylim(bottom, top)
    if sizes[0] > 0 and sizes[-1] >= 8 * sizes[0]:
        _style.log_x(ax)
    xlabel = f"{name}, values in the {table.side} tail"
    title, tail = map(for_plot, (facts_of(table.result).title, name_of_tail(table)))
    return _style.finish(ax, xlabel, title, tail)


def _visible_range(estimate: Array, low: Array, high: Array) -> tuple[float, float]:
    """Limits for the y axis that one enormous value does not dominate."""
    columns = [column[np.isfinite(column)] for column in (estimate, low, high)]
    centres = [np.median(column) for column in columns if len(column)]
    if not centres:
        return -1.0, 1.0
    finite = np.concatenate(columns)
    length = np.ptp(centres) or np.ptp(finite) or abs(centres[0]) or 1.0
    near = (finite > min(centres) - _FAR * length) & (finite < max(centres) + _FAR * length)
    least, most = finite[near].min(), finite[near].max()
    span = most - least or length
    below, above = (0.3 if np.isinf(limit).any() else 0.08 for limit in (low, high))
    return least - below * span, most + above * span


def region(
    result: Result,
    *,
    confidence_level: ArrayLike = 0.95,
    components: tuple[int | str, int | str] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the joint confidence region of two parameters, with any others profiled out.

    An unbounded region runs off the axes, with a triangle at each edge where it does.

    Args:
        result: The result of `estimating_equations` for one sample.
        confidence_level: A level, or several for nested regions.
        components: The positions in θ, or the names, of the parameters on the x and y axes.

    Examples:
        >>> import jax.numpy as jnp, elkit
        >>> from matplotlib.figure import Figure
        >>> def g(x, theta):
        ...     deviation = jnp.log(x) - theta[0]
        ...     return [deviation, deviation**2 - theta[1]]
        >>> result = elkit.estimating_equations(elkit.datasets.danish(), g, [0, 1], k=0, m=0)
        >>> elkit.plot.region(result, ax=Figure().subplots()).get_xlabel()
        'θ[0]'
    """
    _style.check_single(result, "region")
    if not hasattr(result, "confidence_region"):
        raise ValueError(
            "plot.region needs two parameters, from elkit.estimating_equations. For one, use "
            "plot.profile."
        )
    levels = sorted(map(_style.one_level, np.ravel(confidence_level)), reverse=True)
    if not levels:
        raise ValueError("confidence_level is empty. Pass at least one level.")
    rims = [result.confidence_region(level, components=components) for level in levels]
    facts, size = facts_of(result), np.size(result.estimate)
    pair = [facts.index(each) if isinstance(each, str) else each % size for each in components]
    centre = np.asarray(result.estimate)[pair]
    points = np.concatenate([*rims, [centre]])
    windows = np.array([_region_window(coordinates) for coordinates in points.T])
    length = np.diff(windows).ravel()

    ax = _style.axes(ax)
    for level, rim, dashes in zip(levels, rims, cycle(("-", "--", ":", "-."))):
        x, y = rim.clip(windows[:, 0] - 100 * length, windows[:, 1] + 100 * length).T
        ax.fill(x, y, **BAND)
        ax.plot([*x, x[0]], [*y, y[0]], dashes, color=MAIN, label=f"{percent(level)} region")
    if np.isfinite(centre).all():
        ax.plot(*centre, "o", color=ACCENT, label="estimate")
    label = "unbounded"
    for (axis, end), marker in zip(product((0, 1), (-np.inf, np.inf)), "<>v^", strict=True):
        if (where := points[:, axis] == end).any():
            at = np.median(points[where].clip(*windows.T), axis=0)
            ax.plot(*at, marker, markersize=9, label=label, **MARK)
            label = ""
    names = map(facts.name_of, pair)
    ax.set(xlim=windows[0], ylim=windows[1])
    return _style.finish(ax, *map(for_plot, names))


def _region_window(coordinates: Array) -> tuple[float, float]:
    """A range for one axis. Toward an open end, the rim's last finite points lie very far out."""
    low, high = float(np.nanmin(coordinates)), float(np.nanmax(coordinates))
    shown = coordinates[np.isfinite(coordinates)]
    if len(shown):
        shown = np.quantile(shown, [0.3 if np.isinf(low) else 0, 0.7 if np.isinf(high) else 1])
    return _window(shown, low, high, 0.15)


def lorenz(
    x: Any,
    k: TailSize = "auto",
    *,
    confidence_level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the share of the total that the lowest values hold, with its band.

    The curve at 1 - p is one less `elkit.top_share(x, p)`.

    Args:
        x: One sample, as for `elkit.gini`.
        k: The size of the right tail.
        confidence_level: The level of the band, for one point at a time.
        label: The curve's name in the legend.
        ax: The axes to draw on. Each further curve there gets another colour.
        **options: Any others of `elkit.gini`, such as `weights`, `censored` and `tail`.

    Examples:
        >>> import elkit
        >>> from matplotlib.figure import Figure
        >>> elkit.plot.lorenz(elkit.datasets.danish(), ax=Figure().subplots()).get_ylabel()
        'share of the total'
    """
    level, whole = _style.one_level(confidence_level), elkit.gini(x, k, **options)
    _style.check_single(whole, "lorenz")
    if whole.status != "ok":
        raise ValueError("The fitted law has no positive total to share out. Pass m=0, or bounds.")
    tops = _TOPS[_TOPS * whole.n >= (0 if whole.k else 2)]
    with warnings.catch_warnings(action="ignore", category=ElkitWarning):  # gini has given them
        shares = elkit.top_share(x, tops, k, majority=True, **options)
    held = np.array([shares.estimate, *shares.confidence_interval(level)])
    held = held.clip(max=10 * np.nanmax(held[0]))  # an infinite limit runs off the axes
    curve, *band = np.pad(1 - held, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    below = np.concatenate([[0], 1 - tops, [1]])

    ax = _style.axes(ax)
    drawn = [line for line in ax.lines if line.get_gid() == "lorenz"]
    if not drawn:
        ax.plot([0, 1], [0, 1], label="equality", **DOTTED)
    colour: Any = {"color": _CURVES[len(drawn) % len(_CURVES)]}
    name = "estimate" if label is None else " " * str(label).startswith("_") + for_plot(label)
    ax.plot(below, curve, label=f"{name} (Gini {whole.estimate:.3f})", gid="lorenz", **colour)
    ax.fill_between(
        below, *band, label=None if drawn else f"{percent(level)} band", **BAND | colour
    )
    # Negative values take a curve below zero.
    lowest = min(1.5 * np.nanmin(curve), ax.get_ylim()[0] if drawn else 0.0)
    ax.set(xlim=(0, 1), ylim=(lowest, 1))
    return _style.finish(ax, "share of the observations, from the lowest", "share of the total")
