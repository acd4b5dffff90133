"""The paragraphs that end a summary: why an answer is infinite, and what else to try."""

from functools import partial

import numpy as np

from elkit._answers import ConfidenceInterval, ConfidenceSet
from elkit._data import faults
from elkit._data.reach import is_beyond_data
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._errors import RejectedAssumption
from elkit._model.pareto import PARETO
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.index import TailIndex
from elkit._profiles.profile import Questions
from elkit._profiles.ranked import Ranked
from elkit._profiles.smooth import Smooth
from elkit._results.cautions import checks, explain_outlier
from elkit._results.diagnostics import index_interval
from elkit._results.facts import Facts
from elkit._results.summary import SAMPLE_NAMES, is_past_censoring
from elkit._results.text import REJECTIONS, Note, remark
from elkit._text import number, option, percent, phrase

_WHOLE_LINE = ConfidenceInterval(-np.inf, np.inf)
_GAP = 0.25  # of Owen's half-width, by which a limit may lie inside his
_FLOOR = 1.1  # times the order
_CHECKED_AT_ONCE = 8  # samples of a batch. The rest are checked when their cautions are asked for
_GAP_IS_FILLED = (
    "Here its two rays count as the whole line, which is safe but says little. If you can, "
    "rearrange the contrast so that what may be zero is in a numerator."
)


def notes(facts: Facts, interval: ConfidenceInterval, level: float) -> list[Note]:
    """For a single sample: remarks on its limits, and then its cautions."""
    if facts.operands:
        return _of_contrast(facts, level)
    if not facts.profile.usable[0]:
        return []
    found = []
    if not facts.prepared.is_robust:  # whose modelled estimate is not the one that is shown
        found = [remark("too_heavy", sentence) for sentence in _too_heavy(facts, 0)]
    found += unbounded(facts, interval, level) + checks(facts, 0, level, interval)
    is_marginal = any(note.is_marginal for note in found)
    return offer_of_bounds(facts, _WHOLE_LINE if is_marginal else interval) + found


def give_warnings(facts: Facts) -> None:
    """For a new result: one warning for its faults, and one for each rejected assumption."""
    found, shape = facts.prepared.faults, facts.shape
    if not np.isfinite(facts.profile.estimate).all():
        for kind in (faults.UNDEFINED, faults.INFINITE):
            found.flag(kind, facts.status() == kind, partial(_why_not_finite, facts))
    found.warn()
    if facts.tends_to_one and len(rows := np.flatnonzero(abs(facts.profile.estimate) == 1)):
        for text in _too_heavy(facts, rows[0]):
            faults.warn(f"In {len(rows)} of {len(facts.fault)} samples: " * bool(shape) + text)
    for first in facts.outliers[:1]:
        text = explain_outlier(facts, first)
        if shape:
            count = f"{len(facts.outliers)} of {len(facts.fault)} samples"
            text = f"In {count}, as in {faults.place(first.row, shape)}, {text}"
        faults.warn(text[0].upper() + text[1:])
    for row in range(min(len(found.status), _CHECKED_AT_ONCE)):
        rejections = [note for note in checks(facts, row, quick=True) if note.kind in REJECTIONS]
        for note in rejections:
            about = f"Sample {faults.place(row, shape)}" if shape else ""
            faults.warn(note._replace(about=about).as_caution().message, RejectedAssumption)
        if rejections:
            break


def _why_not_finite(facts: Facts, row: int) -> str:
    return " ".join([] if facts.prepared.is_robust else _too_heavy(facts, row)) or (
        f"The estimate of the {facts.title} is not finite: it rests on a fitted tail that is too "
        "heavy, or on a zero denominator. A finite limit of the interval is still informative."
    )


def _too_heavy(facts: Facts, row: int) -> list[str]:
    """A sentence on each tail that makes the modelled estimate infinite."""
    modelled, title, sides = facts.modelled, facts.title, []
    if isinstance(modelled, Ranked):
        title, sides = modelled.name, [] if modelled.law.exists[row] else [modelled.sign]
    elif isinstance(modelled, Smooth):
        sides = [
            side for side, signs, is_on, _ in modelled.boundaries(row) if is_on and signs.any()
        ]

    def sentence(side: int) -> str:
        if facts.tends_to_one and abs(estimate := facts.profile.estimate[row]) == 1:
            return (
                f"The fitted {SIDE_NAME[side]} tail is so heavy that it has no mean, so the "
                f"{title} does not exist under the fit. The estimate is {estimate:g}, to which it "
                "tends as the tail loses its mean. The other limit is still informative."
            )
        index, growth = facts.tail_indices(row)[side], modelled.growth(side)
        fitted = f"has index {number(index, 4)}, at or below {number(growth, 4)}"
        return (
            f"The fitted {SIDE_NAME[side]} tail {fitted if np.isfinite(index) else 'is too heavy'}"
            f", so the {title} does not exist under the fit and the estimate is not finite. A "
            "finite limit of the interval is still informative."
        )

    return list(map(sentence, sides))


def unbounded(facts: Facts, interval: ConfidenceInterval, level: float) -> list[Note]:
    """What the limits mean, and why any of them is infinite."""
    modelled = facts.modelled
    if isinstance(modelled, TailIndex):
        said = ["Moments exist only for orders below the index."]
        if np.isinf(interval.high):
            said.append("An infinite index stands for a tail that is lighter than every power.")
        return [remark("meaning", sentence) for sentence in said]
    if isinstance(modelled, Ranked):
        return [note for side in modelled.sides for note in _of_rank(facts, side, interval, level)]
    if facts.is_share:
        text = (
            f"The upper limit is 1: at the {percent(level)} level, the data cannot rule out that "
            "the largest values hold all of the total, as in a tail that has no mean."
        )
        no_total = (
            f"The upper limit is infinite: at the {percent(level)} level, the data cannot rule out "
            "that the negative values cancel the rest. A lower bound, if there is one, may help."
        )
        said = [text] * int(interval.high == 1) + [no_total] * int(interval.high == np.inf)
        return [remark("unbounded", each) for each in said]
    if facts.tends_to_one:
        text = (
            f"A limit is {{:g}}: at the {percent(level)} level, the data cannot rule out a tail "
            "that has no mean."
        )
        return [remark("unbounded", text.format(limit)) for limit in interval if abs(limit) == 1]
    if facts.why_unbounded:
        text = facts.why_unbounded.format(level=percent(level))
        return [remark("unbounded", text)] * bool(np.isinf(interval).any())
    if facts.profile.value_shape:
        found = [
            remark("meaning", "Each component has its own interval, with the others profiled out.")
        ]
        for index, limits in enumerate(zip(*interval, strict=True)):
            found += unbounded(facts.at(index), ConfidenceInterval(*limits), level)
        return found
    dearest_first = sorted(modelled.boundaries(0), key=lambda each: -each[-1])
    why = {float(signs[0]): SIDE_NAME[side] for side, signs, *_ in dearest_first}
    return _infinite_limits(facts.title, interval, level, why)


def _infinite_limits(
    title: str, interval: ConfidenceInterval, level: float, why: dict[float, str]
) -> list[Note]:
    """A paragraph for each infinite limit. `why` names the tail that drives each direction."""
    ends = (("lower", -1.0, interval.low), ("upper", 1.0, interval.high))
    said = [
        f"The {end} limit is infinite: the interval is unbounded because, at the {percent(level)} "
        f"level, the data cannot rule out a {why[direction]} tail so heavy that the {title} does "
        "not exist. If it does exist, more data may bound it."
        for end, direction, limit in ends
        if np.isinf(limit) and direction in why
    ]
    if np.isinf(interval).sum() > len(said):
        said.append(
            f"The interval is unbounded: at the {percent(level)} level the data rule out no "
            f"{title} however far out, so they identify it only weakly. Some values between the "
            "limits may still be rejected"
            f"{phrase(': test them with `statistic`', ': test them with --value')}."
        )
    return [remark("unbounded", text) for text in said]


def _of_rank(facts: Facts, side: int, interval: ConfidenceInterval, level: float) -> list[Note]:
    """Whether a quantile or a shortfall is unbounded on one side, or an extrapolation."""
    prepared, ranked, name = facts.prepared, facts.modelled, SIDE_NAME[side]
    is_infinite = np.isinf(interval.high if side == RIGHT else interval.low)
    if not prepared.sides[side].size[0]:
        text = (
            f"The {'upper' if side == RIGHT else 'lower'} limit is infinite: at the "
            f"{percent(level)} level the quantile may lie beyond every observation, and no {name} "
            f"tail is modelled. Give {SIZE_NAME[side]} a size to bound it."
        )
        return [remark("unbounded", text)] * int(is_infinite)
    found = _infinite_limits(ranked.name, interval, level, {side: name}) if is_infinite else []
    is_hidden = side == RIGHT and is_past_censoring(prepared, ranked.first_quantile())
    if is_beyond_data(prepared.n[0], facts.p[0], side) or is_hidden:
        text = (
            f"This is an extrapolation. The interval holds only if the {name} tail goes on as its "
            "model says, which these data cannot check."
        )
        found.append(remark("extrapolation", text))
    return found


def _of_contrast(facts: Facts, level: float) -> list[Note]:
    def confidence_set(of: Facts) -> ConfidenceSet:
        return Questions(of.profile, (), lambda *_: None).confidence_set(level)

    found, is_near_zero = [], False
    for name, (own, _) in zip(SAMPLE_NAMES, facts.operands, strict=True):
        low, high, gap_low, _ = confidence_set(own)
        said = notes(own, ConfidenceInterval(low, high), level)
        said += [] if np.isnan(gap_low) else [remark("unbounded", _GAP_IS_FILLED)]
        found += [note._replace(about=name) for note in said]
        is_near_zero = low <= 0 <= high
    if facts.is_ratio and is_near_zero and facts.profile.usable[0]:
        low, high, *gap = confidence_set(facts)
        why = f"The {percent(level)} confidence set is not an interval: {rays(*gap)}"
        if np.isnan(gap[0]):
            why = f"At the {percent(level)} level the denominator may be zero"
            why += ", and the data rule out no ratio" * bool(np.isinf([low, high]).all())
            why += ". The difference may say more."
        found.insert(0, remark("unbounded", why))
    return sorted(found, key=lambda note: note.kind != "bound")


def rays(gap_low: float, gap_high: float) -> str:
    return (
        f"the denominator may be zero, so the set is every value up to {number(gap_low)} and every "
        f"value from {number(gap_high)} on."
    )


def averaged_in_batch(facts: Facts) -> list[Note]:
    """Which outcomes a table of expected shortfalls averages; nothing for another quantity."""
    if facts.p is None or not facts.modelled.is_mean:
        return []
    where = "above" if facts.modelled.sign == RIGHT else "below"
    return [remark("meaning", f"Each averages the values {where} its quantile.")]


def offer_of_bounds(facts: Facts, interval: ConfidenceInterval) -> list[Note]:
    """A paragraph on stating a bound, if one would make some of these limits finite."""
    if facts.tends_to_one:
        ends = np.nan_to_num(interval, posinf=0.0)  # no bound need keep a total from zero
        interval = ConfidenceInterval(*np.where(abs(ends) == 1, np.copysign(np.inf, ends), ends))
    if not np.isinf(interval).any() or not (sides := _open_sides(facts, interval)):
        return []
    what, pair, flags = {
        RIGHT: ("an upper bound, such as a sum insured or a timeout", "None, high", "--max"),
        LEFT: ("a lower bound, such as the loss of a whole stake", "low, None", "--min"),
        0: ("bounds, such as a sum insured or a timeout", "low, high", "--min and --max"),
    }[sum(set(sides))]
    how = phrase(f"bounds=({pair})", flags)
    text = (
        f"If you know that the values have {what}, state that with {how}. A bounded side always "
        "has a finite limit, however heavy its tail."
    )
    return [remark("bound", text)] * bool(how)


def _open_sides(facts: Facts, interval: ConfidenceInterval) -> list[int]:
    """The sides with no bound whose tails can make a limit of these intervals infinite."""
    if facts.operands:
        return [side for own, _ in facts.operands for side in _open_sides(own, _WHOLE_LINE)]
    modelled, prepared = facts.modelled, facts.prepared
    sides = [side for side in prepared.sides if side not in prepared.bounds]
    if isinstance(modelled, Ranked):
        limits = {RIGHT: interval.high, LEFT: interval.low}
        return [side for side in sides if side in modelled.sides and np.isinf(limits[side]).any()]
    is_smooth = isinstance(modelled, Smooth)
    return [
        side
        for side in sides
        if is_smooth and prepared.has_tail(side) and modelled.growth(side) > 0
    ]


def next_steps(facts: Facts, interval: ConfidenceInterval, level: float) -> list[Note]:
    """What else to try where a Pareto tail's interval is unbounded, or leans on extrapolation."""
    if not (facts.estimand and isinstance(facts.modelled, Smooth) and facts.profile.usable[0]):
        return []
    models = {side: each.model for side, each in facts.prepared.sides.items() if each.size[0]}
    if not models or any(model != PARETO for model in models.values()):
        return []
    growth = max(map(facts.modelled.growth, models))
    is_unbounded = np.isinf(interval).any() and growth > 0 and not facts.is_share
    if leaning := _leaning_limit(facts, interval, level):
        why = (
            f"the {leaning} limit depends much on extrapolating the Pareto tail, and is too far in "
            "if the real tail bends or ends."
        )
    elif is_unbounded:
        why = "another tail model may bound the interval."
    else:
        return []
    said = [f"Next step: {why} {option('tail', 'robust')} lets the tail bend or end."]
    if is_unbounded:
        floor = float(f"{_FLOOR * growth:.3g}")
        stated = phrase(f"tail=elkit.Pareto(min_alpha={floor:g})", f"--min-alpha {floor:g}")
        said.append(
            f"If you know that the index is at least {floor:g}, state it with {stated}. That holds "
            "only if the assumption does."
        )
    return [remark("next_step", line) for line in said]


def _leaning_limit(facts: Facts, interval: ConfidenceInterval, level: float) -> str | None:
    """Which limit of an expectation, if any, lies well inside what the values alone support.

    Owen's limits are taken from three moments, as those of a gamma law, so nothing is compiled.
    """
    prepared = facts.prepared
    is_weighted = prepared.has_columns and prepared.table.weights is not None
    is_plain = not (facts.labels or is_weighted or prepared.has_censoring)
    if not (facts.is_expectation and is_plain) or facts.modelled.bits.any():
        return None
    (g, counts, _), n = facts.observed(0), prepared.n[0]
    shares = counts / n
    with np.errstate(all="ignore"):
        mean, span = shares @ g, np.ptp(g)
        spread = span * np.sqrt(shares @ ((g - mean) / span) ** 2)
        skew = shares @ ((g - mean) / spread) ** 3
        shape = min(n / skew**2, 1e6)
        reach = spread * np.sqrt(shape / n) * (1 - index_interval(1.0, shape, level)[0])
    name, gap = ("lower", mean - interval.low) if skew > 0 else ("upper", interval.high - mean)
    return name if gap < (1 - _GAP) * reach else None
