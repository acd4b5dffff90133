"""Whether to trust one sample's answer: checks on each of its tails, in plain words."""

from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from elkit import _choice
from elkit._arrays import Array
from elkit._choice.automatic import CAP_TIES, spacing_sums
from elkit._choice.shift_free import heaviness
from elkit._data.preparation import Prepared
from elkit._model.sample import RIGHT
from elkit._precision import float64
from elkit._pure import passes
from elkit._pure.split import SIDE_NAME, SIZE_NAME
from elkit._reports.text import number, percent
from elkit._tails.generalized_pareto import GeneralizedPareto
from elkit._tails.pareto import Pareto
from elkit._tails.protocol import TailModel

# How often each test may speak when nothing is wrong.
_TREND_LEVEL = 0.01
_OUTLIER_LEVEL = 0.001
_HEAVY_LEVEL = 0.005
_BARE_INDEX, _AMPLE_INDEX = 1.05, 3.0  # times the functional's growth
_SMALLEST_TESTED = 8  # the tests rest on normal approximations


class Finding(NamedTuple):
    """A paragraph of the summary. All but "index" are cautions."""

    kind: Literal["index", "cap", "ties", "outlier", "misfit", "offset", "unmodelled"]
    text: str


def diagnose(
    prepared: Prepared,
    growth: Mapping[int, float],
    params: Mapping[int, Array],
    title: str,
    level: float,
) -> list[Finding]:
    """What a reader should know about the tails of a single sample.

    Args:
        prepared: The sample.
        growth: For each side, the power of x at which the functional grows.
        params: For each modelled side, its model's best parameters.
        title: What is estimated, such as "mean".
        level: The confidence level.
    """
    findings: list[Finding] = []
    if not prepared.faults.usable[0]:
        return findings
    for side, (model, size, _, largest, _) in prepared.sides.items():
        if not size[0]:
            findings += _check_weight(prepared, side, growth[side], np.inf, title)
            continue
        values = largest[0, : size[0]]
        # A tail that fails one check often fails the later ones: only the first is reported.
        checks = [_check_ties(values, side)]
        if isinstance(model, Pareto):
            alpha = len(values) / spacing_sums(values)[-1]
            findings.append(_describe_index(alpha, len(values), side, growth[side], title, level))
            checks.append(_check_fit(values, values, side, alpha > _AMPLE_INDEX * growth[side]))
            checks.append(_check_weight(prepared, side, growth[side], alpha, title))
        else:
            if isinstance(model, GeneralizedPareto):
                findings += _describe_shape(
                    model.tail_index(params[side]), len(values), side, level
                )
            checks.append(_check_fit(values, _as_pareto(values, model, params[side]), side, False))
        findings += islice(chain(*checks), 1)
    return findings


def extremes(prepared: Prepared, side: int, depth: int) -> Array:
    """The `depth` most extreme values on one side of a single sample, reflected and descending."""
    depth, known = min(depth, int(prepared.n[0])), prepared.sides[side].largest
    if known.shape[1] < depth:
        missing = bool(prepared.census.missing.any())
        known = passes.largest(prepared.source, prepared.rows, side, depth, missing=missing)
    return known[0, :depth]


def index_interval(alpha: ArrayLike, size: ArrayLike, level: float) -> tuple[Array, Array]:
    """The likelihood-ratio interval for a Pareto index whose Hill estimate is `alpha`.

    Its ends are `alpha` times the roots of 2k(a - 1 - log a) = χ² quantile. It is the test that
    decides whether a limit is infinite, so the two always agree.
    """
    at = -np.exp(-1 - special.erfinv(level) ** 2 / np.asarray(size))
    low, high = (-special.lambertw(at, branch).real * np.asarray(alpha) for branch in (0, -1))
    return low, high


def fitted_quantiles(model: TailModel, params: Array, survival: Array, threshold: float) -> Array:
    """The points that a fitted tail exceeds with these probabilities."""
    with float64():
        return np.asarray(model.quantile(np.asarray(params), survival, np.float64(threshold)))


def _describe_index(
    alpha: float, size: int, side: int, growth: float, title: str, level: float
) -> Finding:
    low, high = index_interval(alpha, size, level)
    # An end that rounded to the growth would seem to contradict the verdict.
    low_text, high_text = (_apart_from(growth, end) for end in (low, high))
    text = (
        f"The {SIDE_NAME[side]} tail index is {number(alpha, 3)}, with a {percent(level)} interval "
        f"of {low_text} to {high_text}."
    )
    if 0 < growth < np.inf:
        verdict = "it may not exist" if low <= growth else "the data support that"
        if high < growth:
            verdict = "the fit rules that out"
        elif growth < low < _BARE_INDEX * growth:
            verdict += (
                f", but only just. A limit can then lie far out and change quickly with "
                f"{SIZE_NAME[side]}, as a sweep will show"
            )
        text += f" The {title} needs an index above {number(growth, 3)}: {verdict}."
    return Finding("index", text)


def _apart_from(landmark: float, value: float) -> str:
    """Three digits of `value`, or as many more as tell it from `landmark`."""
    digits = next((d for d in range(3, 7) if number(value, d) != number(landmark, d)), 7)
    return number(value, digits)


def _describe_shape(alpha: float, size: int, side: int, level: float) -> Iterator[Finding]:
    """With ξ = 1/α in a generalized Pareto tail, log(1 + ξ) has the standard error 1/√k."""
    if np.isfinite(alpha):
        spread = special.erfinv(level) * np.sqrt(2 / size)
        shapes = (1 + 1 / alpha) * np.exp([spread, -spread]) - 1
        low, high = (number(1 / shape if shape > 0 else np.inf, 3) for shape in shapes)
        yield Finding(
            "index",
            f"The {SIDE_NAME[side]} tail index is {number(alpha, 3)}, with a {percent(level)} "
            f"interval of about {low} to {high}.",
        )


def _check_ties(values: Array, side: int) -> Iterator[Finding]:
    name, size = SIZE_NAME[side], len(values)
    at_end, distinct = np.sum(values == values[0]), len(np.unique(values))
    if at_end >= CAP_TIES:
        yield Finding(
            "cap",
            f"Caution: the {at_end} {_most(side)} values all equal {number(side * values[0])}, as "
            f"if the data were capped there, but the {SIDE_NAME[side]} tail's model knows no cap. "
            f"For the capped quantity, use {name} = 0.",
        )
    elif 2 * distinct < size:
        yield Finding(
            "ties",
            f"Caution: the {size} values of the {SIDE_NAME[side]} tail take only {distinct} "
            "distinct values, but its model is continuous, and rounding can bias the fit. Check "
            f"that the interval changes little with {name}.",
        )


def _check_fit(values: Array, pareto: Array, side: int, ample: bool) -> Iterator[Finding]:
    """Test `pareto`, the tail's `values` on a scale where the model says that they are Pareto.

    If it is right, the running shares of the spacings' sum are sorted uniform numbers. Where the
    index is `ample`, a tail that is lighter still does no harm, and is passed over.
    """
    count = len(values) - 2
    if len(values) < _SMALLEST_TESTED:
        return
    sums = spacing_sums(pareto)
    shares = sums[:-1] / sums[-1]
    trend = (shares.mean() - 0.5) * np.sqrt(12 * count)
    if (1 - shares[0]) ** count < _OUTLIER_LEVEL:
        yield Finding(
            "outlier",
            f"Caution: the {_most(side)} value, {number(side * values[0])}, lies far beyond what "
            f"the rest of the {SIDE_NAME[side]} tail predicts (the next is "
            f"{number(side * values[1])}). Check that it is not a total or a mistake. If it is "
            "real, the model gives it too little weight.",
        )
    elif 2 * special.ndtr(-abs(trend)) < _TREND_LEVEL and (trend > 0 or not ample):
        heavier, effect = ("heavier", "understate") if trend > 0 else ("lighter", "overstate")
        yield Finding(
            "misfit",
            f"Caution: the {SIDE_NAME[side]} tail does not fit its model. It gets {heavier} "
            f"further out (p < {_TREND_LEVEL}), so the interval may {effect} what the tail "
            f"contributes. Try a smaller {SIZE_NAME[side]}, or another tail model.",
        )


def _as_pareto(values: Array, model: TailModel, params: Array) -> Array:
    """One over each value's fitted survival probability, which is Pareto if the model is right."""
    rarity = np.linspace(0, 40, 4001)
    quantiles = fitted_quantiles(model, params, np.exp(-rarity), values[-1])
    return np.exp(np.interp(values, quantiles, rarity))


def _check_weight(
    prepared: Prepared, side: int, growth: float, alpha: float, title: str
) -> Iterator[Finding]:
    """Look for a side with no variance that is much heavier than `alpha`, the index it was given.

    Unlike the Hill estimate, this does not depend on where zero lies.
    """
    values = extremes(prepared, side, _choice.depth(prepared.n[0]))
    (shape,), (used,) = heaviness(_choice.Side(values[None], prepared.n, prepared.n))
    if used < _SMALLEST_TESTED or values[0] == values[CAP_TIES - 1]:
        return
    allowed = 1 / alpha
    if allowed and values[used] > 0:  # a tail cut short for its drift is heavier this deep
        allowed = max(allowed, np.log(values[:used] / values[used]).mean())
    # The two estimates differ with a standard error near 1/√k.
    pvalue = special.ndtr((allowed - shape) * np.sqrt(used))
    if not (2 * growth * float(shape) > 1 and pvalue < _HEAVY_LEVEL):
        return
    looks = f"Caution: the {SIDE_NAME[side]} side looks heavy (index about {number(1 / shape, 2)})"
    short = f"so the interval for the {title} may be too short"
    if np.isinf(alpha):
        yield Finding(
            "unmodelled",
            f"{looks} but has no model, {short}. Give {SIZE_NAME[side]} a size. If that side lies "
            "far from zero or across it, use the generalized Pareto tail too.",
        )
    else:
        yield Finding(
            "offset",
            f"{looks}, heavier than its Pareto fit, {short}. This happens when data are offset "
            "from zero. Subtract the offset, or use the generalized Pareto tail.",
        )


def _most(side: int) -> str:
    return "largest" if side == RIGHT else "smallest"
