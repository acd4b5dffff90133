"""Whether to trust one sample's answer: checks on each of its tails, in plain words."""

from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from itertools import chain, islice

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from elkit._data.automatic import CAP_TIES, heaviness
from elkit._data.choices import varies_beyond
from elkit._data.preparation import Prepared
from elkit._data.sizes import MIN_COUNT, Reason, depth
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model import user_tail
from elkit._model.sample import RIGHT
from elkit._model.tail_model import TailModel
from elkit._results.tail_rows import TailRows, extremes
from elkit._results.text import Note, number, percent, remark
from elkit._runtime.arrays import Array
from elkit._runtime.compiling import Kernel
from elkit._runtime.placement import float64
from elkit._runtime.user_function import Traced
from elkit._text import censoring

# How often each test may speak when nothing is wrong.
_TREND_LEVEL = 0.01
_OUTLIER_LEVEL = 0.001
_HEAVY_LEVEL = 0.005
_OFFSET_EFFECT = 1.25  # on the index. A long sample can show a smaller one, which does no harm
_BARE_INDEX, _AMPLE_INDEX = 1.05, 3.0  # times the functional's growth
_RARITY = np.linspace(0, 40, 4001)  # minus the log of a survival probability
_SMALLEST_TESTED = 8  # the tests rest on normal approximations


def diagnose(
    prepared: Prepared,
    growth: Mapping[int, float],
    params: Mapping[int, Array],
    title: str,
    level: float,
    g: Traced | None = None,
    *,
    quick: bool = False,
    inflation: float = 1.0,
) -> list[Note]:
    """What a reader should know about the tails of a single sample.

    Args:
        prepared: The sample.
        growth: For each side to check, the power of x at which the functional grows.
        params: For each modelled side, its model's best parameters.
        title: What is estimated, such as "mean".
        level: The confidence level.
        g: The user's function, for an expectation.
        quick: Whether to look only for an assumption that the data reject.
        inflation: How many times fewer the rows count as, if they are dependent.
    """
    notes: list[Note] = []
    if not prepared.faults.usable[0]:
        return notes
    notes += () if quick else _check_count(prepared)
    check_fit = partial(_check_fit, inflation=max(inflation, 1.0))
    for side, (model, size, reason, *_) in prepared.sides.items():
        if side not in growth or (quick and not size[0]):
            continue
        if not size[0]:
            if reason is not None and reason[0] == Reason.CAPPED:
                notes += _check_beyond_cap(prepared, side, g, title)
            notes += _check_weight(prepared, side, growth[side], np.inf, title)
            continue
        tail = extremes(prepared, side, int(size[0]))
        origin = prepared.sides[side].origin[0]
        if quick and not (assumption(model) or may_misfit(tail, model, params[side], origin)):
            continue
        moved = tail._replace(values=tail.values - origin)
        # A tail that fails one check often fails the later ones: only the first is reported.
        checks = [_check_ties(prepared, tail, side, max(inflation, 1.0))]
        alpha, exact = moved.hill(tail.size)
        if model.is_power_law:
            needed = 0.0 if side in prepared.bounds else growth[side]
            notes += _describe_index(model, alpha, exact / inflation, side, needed, title, level)
            checks.append(check_fit(tail, tail, side, alpha > _AMPLE_INDEX * growth[side]))
        else:
            notes += _describe_fit(model, params[side], moved, side, level, inflation)
            # Owen's likelihood guards a robust result against a tail that is lighter than its fit.
            pareto = _as_pareto(moved, model, params[side])
            checks.append(check_fit(tail, pareto, side, prepared.is_robust))
        if model.scale_free and not quick:  # where zero lies then matters
            checks.append(_check_weight(prepared, side, growth[side], alpha, title))
        notes += islice(chain(*checks), 1)
    return notes


def may_misfit(tail: TailRows, model: TailModel, params: Array, origin: float) -> bool:
    """False only if every check of the tail's fit would pass."""
    moved = tail._replace(values=tail.values - origin)
    pareto = tail if model.is_power_law else _as_pareto(moved, model, params)
    return any(_check_fit(tail, pareto, RIGHT, False, 1.0))


def index_interval(alpha: ArrayLike, size: ArrayLike, level: float) -> tuple[Array, Array]:
    """The likelihood-ratio interval for a Pareto index whose Hill estimate is `alpha`.

    Its ends are `alpha` times the roots of 2k(a - 1 - log a) = χ² quantile. It is the test that
    decides whether a limit is infinite, so the two always agree.
    """
    at = -np.exp(-1 - special.erfinv(level) ** 2 / np.asarray(size))
    low, high = (-special.lambertw(at, branch).real * np.asarray(alpha) for branch in (0, -1))
    return low, high


@lru_cache(maxsize=64)
def _quantile_function(model: TailModel) -> Kernel:
    return Kernel(model.quantile, (fitted_quantiles, model))


def fitted_quantiles(model: TailModel, params: Array, survival: Array, threshold: float) -> Array:
    """The points that a fitted tail exceeds with these probabilities."""
    quantile = _quantile_function(user_tail.law(model))
    with float64():
        return np.asarray(quantile(np.asarray(params), survival, np.float64(threshold)))


def _describe_index(
    model: TailModel, alpha: float, size: float, side: int, growth: float, title: str, level: float
) -> Iterator[Note]:
    low, high = index_interval(alpha, size, level)
    # An end that rounded to the growth would seem to contradict the verdict.
    low_text, high_text = (_apart_from(growth, end) for end in (low, high))
    text = (
        f"The {SIDE_NAME[side]} tail index is {number(alpha, 3)}, with a {percent(level)} interval "
        f"of {low_text} to {high_text}."
    )
    if assumed := assumption(model):
        least, greatest = model.stated_indices()
        yield remark("index", f"By the data alone, t{text[1:]}")
        if high < least or low > greatest:
            yield Note(
                "assumption",
                f"at the {percent(level)} level the data reject the assumption that the "
                f"{SIDE_NAME[side]} tail index is {assumed}. The interval for the {title} rests "
                "on it, so check it or drop it.",
            )
        return
    is_marginal = growth < low < _BARE_INDEX * growth
    if 0 < growth < np.inf:
        verdict = "it may not exist" if low <= growth else "the data support that"
        if high < growth:
            verdict = "the fit rules that out"
        elif is_marginal:
            verdict += (
                f", but only just. A limit can then lie far out and change quickly with "
                f"{SIZE_NAME[side]}, as a sweep will show"
            )
        text += f" The {title} needs an index above {number(growth, 3)}: {verdict}."
    yield remark("index", text)._replace(is_marginal=bool(is_marginal))


def _describe_fit(
    model: TailModel, params: Array, tail: TailRows, side: int, level: float, inflation: float
) -> Iterator[Note]:
    """The index of a model that is no plain power law, as far as the model can tell it."""
    if not model.has_one_index:
        ends = (model.local_index(params, tail.values[end], tail.values[-1]) for end in (-1, 0))
        near, far = (number(index, 3) for index in ends)
        course = f"rises from {near} at the threshold to {far} at the {_most(side)} value"
        if near == far:
            course = f"is {near} throughout, as in a Pareto tail"
        yield remark("index", f"The fitted index of the {SIDE_NAME[side]} tail {course}.")
    elif limits := model.index_interval(
        params, (tail.size - tail.censored.sum()) / inflation, level
    ):
        alpha, low, high = (number(each, 3) for each in (model.tail_index(params), *limits))
        yield remark(
            "index",
            f"The {SIDE_NAME[side]} tail index is {alpha}, with a {percent(level)} interval of "
            f"about {low} to {high}.",
        )


def _apart_from(landmark: float, value: float) -> str:
    """Three digits of `value`, or as many more as tell it from `landmark`."""
    digits = next((d for d in range(3, 7) if number(value, d) != number(landmark, d)), 7)
    return number(value, digits)


def _check_count(prepared: Prepared) -> Iterator[Note]:
    """With no tail, an interval stays within the range of the data, however few they are."""
    sides, scarce = prepared.sides.values(), (Reason.EMPTY, Reason.TOO_FEW)
    if any(each.size[0] for each in sides):
        return
    if prepared.n[0] < MIN_COUNT:
        few = f"there are only {prepared.n[0]} observations"
    elif all(each.reason is not None and each.reason[0] in scarce for each in sides):
        few = f"fewer than {MIN_COUNT} values lie on each side of zero"
    else:
        return
    yield Note(
        "few",
        f"{few}, too few to fit a tail, so the interval may be far too short. Pool them "
        "with similar data if you can.",
    )


def _check_beyond_cap(
    prepared: Prepared, side: int, g: Traced | None, title: str
) -> Iterator[Note]:
    """A cap hides all beyond it. Without a user's g, only a pile among scattered values is one."""
    tail = extremes(prepared, side, depth(prepared.n[0]))
    cap, pile, others = side * tail.values[0], tail.repeats[0], tail.repeats[1:_SMALLEST_TESTED]
    piled = len(others) == _SMALLEST_TESTED - 1 and pile > 2 * others.max()
    if side in prepared.bounds and tail.values[0] >= prepared.bounds[side][0]:
        return
    if piled if g is None else varies_beyond(g, cap):
        cure = f" If the real values go further, mark them with {censoring()}."
        cure *= side == RIGHT and bool(censoring())
        yield Note(
            "cap",
            f"the {_most(side)} values all equal {number(cap)}, as if the data were "
            f"capped there. The {title} depends on what lies beyond, so this result is for the "
            f"capped quantity only.{cure}",
        )


def _check_ties(prepared: Prepared, tail: TailRows, side: int, inflation: float) -> Iterator[Note]:
    """Censored values are expected to tie, and are left out."""
    name, values, exact = SIZE_NAME[side], tail.values, np.round(tail.repeats - tail.censored)
    size, at_end, distinct = int(exact.sum()), int(exact[0]), np.count_nonzero(exact)
    if at_end >= CAP_TIES and not prepared.observations.is_echo(side, prepared.rows):
        yield Note(
            "cap",
            f"the {at_end} {_most(side)} values all equal {number(side * values[0])}, as "
            f"if the data were capped there, but the {SIDE_NAME[side]} tail's model knows no cap. "
            f"For the capped quantity, use {name} = 0.",
        )
    elif 2 * distinct * inflation < size:
        yield Note(
            "ties",
            f"the {size} values of the {SIDE_NAME[side]} tail take only {distinct} "
            "distinct values, but its model is continuous, and rounding can bias the fit. Check "
            f"that the interval changes little with {name}.",
        )


def _check_fit(
    tail: TailRows, pareto: TailRows, side: int, ample: bool, inflation: float
) -> Iterator[Note]:
    """Test `pareto`, the tail on a scale where the model says that they are Pareto.

    If it is right, the running shares of the spacings' sum are sorted uniform numbers. Where the
    index is `ample`, a tail that is lighter still does no harm, and is passed over.
    """
    values, count = tail.values, tail.size - 2
    if tail.size < _SMALLEST_TESTED or tail.censored.any():  # censored spacings have another law
        return
    ranks, spacings = tail.repeats.cumsum()[:-1], pareto.spacings()
    shares = spacings / spacings.sum()
    trend = (shares @ (count + 1 - ranks) / count - 0.5) * np.sqrt(12 * count / inflation)
    if ranks[0] == 1 and (1 - shares[0]) ** (count / inflation) < _OUTLIER_LEVEL:
        yield Note(
            "outlier",
            f"the {_most(side)} value, {number(side * values[0])}, lies far beyond what "
            f"the rest of the {SIDE_NAME[side]} tail predicts (the next is "
            f"{number(side * values[1])}). Check that it is not a total or a mistake. If it is "
            "real, the tail's model gives it too little weight.",
        )
    elif 2 * special.ndtr(-abs(trend)) < _TREND_LEVEL and (trend > 0 or not ample):
        heavier, effect = ("heavier", "understate") if trend > 0 else ("lighter", "overstate")
        yield Note(
            "misfit",
            f"the {SIDE_NAME[side]} tail does not fit its model. It gets {heavier} "
            f"further out (p < {_TREND_LEVEL}), so the interval may {effect} what the tail "
            f"contributes. Try a smaller {SIZE_NAME[side]}, or another tail model.",
        )


def _as_pareto(tail: TailRows, model: TailModel, params: Array) -> TailRows:
    """One over each value's fitted survival probability, which is Pareto if the model is right."""
    values, threshold = tail.values, tail.values[-1]
    if model.scale_free and not user_tail.has_users_code(model):  # NumPy can evaluate these
        found = np.minimum(-model.log_survival(params, values, threshold), _RARITY[-1])
    else:
        quantiles = fitted_quantiles(model, params, np.exp(-_RARITY), threshold)
        found = np.interp(values, quantiles, _RARITY)
    return tail._replace(values=np.exp(found))


def _check_weight(
    prepared: Prepared, side: int, growth: float, alpha: float, title: str
) -> Iterator[Note]:
    """Look for a side with no variance that is much heavier than `alpha`, the index it was given.

    Unlike the Hill estimate, this does not depend on where zero lies.
    """
    tail = extremes(prepared, side, depth(prepared.n[0]))
    tail = tail._replace(values=tail.values - prepared.sides[side].origin[0])
    (shape,), (used,) = heaviness(tail.as_side(prepared.n[0]))
    if used < _SMALLEST_TESTED or tail.repeats[0] >= CAP_TIES or tail.censored.any():
        return
    allowed = 1 / alpha
    if allowed and tail.at(used + 1) > 0:  # a tail cut short for its drift is heavier this deep
        allowed = max(allowed, (used + 1) / used / tail.hill(used + 1)[0])
    # The two estimates differ with a standard error near 1/√k.
    pvalue = special.ndtr((allowed - shape) * np.sqrt(used))
    if not (2 * growth * float(shape) > 1 and pvalue < _HEAVY_LEVEL):
        return
    body, size = tail.at(min(prepared.n[0] // 2, tail.size)), prepared.sides[side].size[0]
    if allowed and not _offset_matters(tail, min(size, tail.size), body):
        return
    looks = f"the {SIDE_NAME[side]} side looks heavy (index about {number(1 / shape, 2)})"
    short = f"so the interval for the {title} may be too short"
    if np.isinf(alpha):
        yield Note(
            "unmodelled",
            f"{looks} but has no model, {short}. Give {SIZE_NAME[side]} a size. If that side lies "
            "far from zero or across it, use the generalized Pareto tail too.",
        )
    else:
        yield Note(
            "offset",
            f"{looks}, heavier than its Pareto fit, {short}. This happens when data are offset "
            "from zero. Subtract the offset, or use the generalized Pareto tail.",
        )


def _offset_matters(tail: TailRows, size: int, body: float) -> bool:
    """Whether the fitted index would fall much if the tail were measured from the sample's body."""
    if tail.at(size) <= body:
        return True
    moved = tail._replace(values=tail.values - body)
    return bool(tail.hill(size)[0] > _OFFSET_EFFECT * moved.hill(size)[0])


def _most(side: int) -> str:
    return "largest" if side == RIGHT else "smallest"


def assumption(model: TailModel) -> str | None:
    """What the user has stated of the index, if anything."""
    least, greatest = model.stated_indices()
    return f"{'exactly' if least == greatest else 'at least'} {least:g}" if least else None
