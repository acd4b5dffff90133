"""What a comparison assumes of its arms' tails, and whether one pair of samples bears it out."""

import numpy as np
from scipy import special

from elkit._answers import ConfidenceInterval
from elkit._arrays import Array
from elkit._data import passes
from elkit._data.arms import ARM_NAMES, ArmMiddles
from elkit._data.middles import Middles
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._reports.covariates import DEPENDENCE_LEVEL, dependence
from elkit._reports.text import number, percent

_FEWEST = 5  # of an arm's values in a tail, below which its share of the tail is barely known
_ASSUMPTION = (
    "The arms are assumed to share one law beyond the threshold, and to differ there only in how "
    "often they reach it. That holds if the treatment does nothing, or rescales a Pareto tail. A "
    "change in the largest values alone goes unseen."
)


def notes(middles: Middles) -> list[str]:
    """The assumption, and a caution for each tail that speaks against it."""
    prepared = middles.prepared
    sides = [side for side, extremes in prepared.sides.items() if extremes.size[0]]
    if not sides or not prepared.faults.usable[0]:
        return []
    found = [_ASSUMPTION]
    for side in sides:
        values, treated, weights = _tail_rows(middles, side)
        held = [weights @ treated, weights @ (1 - treated)]
        score, name = dependence(values, treated, weights), SIDE_NAME[side]
        if min(held) < _FEWEST:
            found.append(
                f"Caution: the {ARM_NAMES[np.argmin(held)]} has only {number(min(held), 2)} of the "
                f"values in the {name} tail, so the interval may be too short. Try a larger "
                f"{SIZE_NAME[side]}."
            )
        elif 2 * special.ndtr(-abs(score)) < DEPENDENCE_LEVEL:
            found.append(
                f"Caution: the arms' {name} tails differ. The treatment's is "
                f"{'heavier' if score > 0 else 'lighter'} (p < {DEPENDENCE_LEVEL}), which a shared "
                "tail leaves out of the result. Give each arm its own, with "
                "elkit.difference(elkit.mean(treatment), elkit.mean(control))."
            )
    return found


def _tail_rows(middles: Middles, side: int) -> tuple[Array, Array, Array]:
    """A tail's reflected values, which of them are treated, and how much of each lies in it."""
    prepared = middles.prepared
    extremes = prepared.sides[side]
    if not isinstance(middles, ArmMiddles):
        table = prepared.table
        weights = table.in_tail(side, extremes)[0]  # type: ignore[union-attr]
        rows = side * table.values[0], table.covariates[0, :, 0], weights  # type: ignore[union-attr, index]
    else:
        parts, missing = [], bool(prepared.census.missing.any())
        for mark, (arm, own), (held,) in zip(
            (1, 0), middles.arms, middles.in_tail(side), strict=True
        ):
            depth = max(int(np.ceil(held)), 1)
            values = passes.largest(arm, own, side, depth, missing=missing)[0]
            parts.append([values, np.full(depth, mark), np.clip(held - np.arange(depth), 0, 1)])
        rows = tuple(np.hstack(parts))
    values, treated, weights = (column[rows[2] > 0] for column in rows)
    return values, treated, weights


def unbounded(interval: ConfidenceInterval, level: float, *, is_ratio: bool) -> list[str]:
    """A paragraph on infinite limits, if there are any."""
    if not np.isinf(interval).any():
        return []
    if is_ratio:
        return [
            f"The ratio's interval is unbounded: at the {percent(level)} level the control's mean "
            "may be zero, or nothing beside the treatment's. `confidence_set` gives any gap in it."
        ]
    return [
        f"The difference's interval is unbounded: at the {percent(level)} level the data cannot "
        "rule out a tail so heavy that neither mean exists. The ratio may say more."
    ]
