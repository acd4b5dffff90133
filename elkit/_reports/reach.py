"""What a summary says of how far a quantile or an expected shortfall reaches."""

from collections.abc import Mapping

import numpy as np

from elkit._answers import ConfidenceInterval
from elkit._arrays import Array
from elkit._data.preparation import Prepared
from elkit._data.reach import expected_beyond, is_beyond_data
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model.sample import LEFT, RIGHT
from elkit._reports import diagnostics, narration
from elkit._reports.text import number, percent

_FEW = 10  # observations beyond the quantile, whose plain mean then has too short an interval
_PASS_THE_END = {RIGHT: "exceed the largest", LEFT: "fall below the smallest"}


def is_past_censoring(prepared: Prepared, quantile: float) -> bool:
    """Whether a limit on the records hides the quantile, however common such values are."""
    return prepared.has_censoring and quantile > prepared.census.greatest[0]


def describe(prepared: Prepared, p: float, quantile: float) -> str:
    """Where the p-quantile of one sample lies."""
    n, ends = prepared.n[0], (prepared.census.least[0], prepared.census.greatest[0])
    side = RIGHT if p >= 0.5 else LEFT
    count, way = expected_beyond(n, p, side), "above" if side == RIGHT else "below"
    rarity = f"1 value in {number(n / count, 7 if n / count > 1000 else 4)} lies {way} the quantile"
    if not is_beyond_data(n, p, side):
        if is_past_censoring(prepared, quantile):
            return f"beyond the records, which stop at {number(ends[1], 4)}: {rarity}"
        return f"within the data: {rarity}, or about {count:.0f} of these {n}"
    most, value = ("largest", ends[1]) if side == RIGHT else ("smallest", ends[0])
    return (
        f"{number(1 / count, 3 if count > 1e-3 else 7)} times beyond the data: {rarity}, and there "
        f"are {n}. The quantile is {number(quantile, 4)}"
        f", and the {most} value is {number(value, 4)}"
    )


def averaged(p: float, side: int) -> str:
    """Which outcomes an expected shortfall is the mean of."""
    part, share, way = ("upper", 1 - p, "above") if side == RIGHT else ("lower", p, "below")
    return f"the {part} {percent(share)} of outcomes, {way} the {percent(p)} quantile"


def averaged_in_batch(side: int) -> str:
    return f"Each averages the values {'above' if side == RIGHT else 'below'} its quantile."


def wrong_side(p: Array, side: int) -> list[str]:
    """A caution if an expected shortfall averages most outcomes, which is seldom what is meant."""
    for each in p[side * (p - 0.5) < 0][:1]:
        other = "lowest" if side == RIGHT else "highest"
        return [
            f"Caution: this averages {averaged(each, side)}. For the {other} values alone, use "
            f'side="{SIDE_NAME[-side]}". For the other end, use p = {1 - each:.12g}.'
        ]
    return []


def notes(
    prepared: Prepared,
    p: float,
    quantile: float,
    growth: Mapping[int, float],
    params: Mapping[int, Array],
    name: str,
    interval: ConfidenceInterval,
    level: float,
) -> list[str]:
    """The paragraphs on one sample. Tails that the interval does not rest on are passed over."""
    n, found, weight = prepared.n[0], [], dict(growth)
    is_mean = any(growth.values())
    for side, limit in ((RIGHT, interval.high), (LEFT, interval.low)):
        extremes, size = prepared.sides[side], SIZE_NAME[side]
        if is_mean and not growth[side]:
            continue
        if not extremes.size[0]:
            if np.isinf(limit):
                found.append(
                    f"The {'upper' if side == RIGHT else 'lower'} limit is infinite: at the "
                    f"{percent(level)} level the quantile may lie beyond every observation, and "
                    f"no {SIDE_NAME[side]} tail is modelled. Give {size} a size to bound it."
                )
            elif is_mean and expected_beyond(n, p, side) < _FEW:
                found.append(
                    f"Caution: with no {SIDE_NAME[side]} tail the {name} rests on fewer than "
                    f"{_FEW} values and cannot {_PASS_THE_END[side]}, so the interval may be far "
                    f"too short. Give {size} a size."
                )
            continue
        if np.isinf(limit):
            found += narration.unbounded(name, interval, level, {side: SIDE_NAME[side]})
        if is_beyond_data(n, p, side) or (side == RIGHT and is_past_censoring(prepared, quantile)):
            found.append(
                f"This is an extrapolation. The interval holds only if the {SIDE_NAME[side]} tail "
                "goes on as its model says, which these data cannot check."
            )
        if not is_mean and side * limit > extremes.threshold[0]:
            weight[side] = np.inf  # any misfit matters to a quantile in the tail
    if any(weight.values()):
        found += [each.text for each in diagnostics.diagnose(prepared, weight, params, name, level)]
    return found
