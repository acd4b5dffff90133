"""Whether the other columns of one sample bear out what the likelihood assumes of them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from elkit._arrays import Array
from elkit._choice import Side
from elkit._choice.shift_free import heaviness
from elkit._data.preparation import Prepared
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model.sample import LEFT, RIGHT
from elkit._reports.text import number

# How often each test may speak when nothing is wrong.
DEPENDENCE_LEVEL = 0.01
_HEAVY_LEVEL = 0.005
_HEAVY_INDEX = 2.5  # at or just above 2, a variance is too slow to settle to be of use
_SMALLEST_TESTED = 8  # the tests rest on normal approximations


def cautions(prepared: Prepared, labels: Sequence[str]) -> list[str]:
    """A paragraph for each covariate that is heavy-tailed, or on which a tail's shape depends."""
    table = prepared.table
    if table is None or table.covariates is None or not prepared.faults.usable[0]:
        return []
    columns, notes = dict(enumerate(table.covariates[0].T)), []
    for j, column in columns.items():
        if (index := _heavy_index(column, table.counts[0])) < _HEAVY_INDEX:
            notes.append(
                f"Caution: {labels[j]} is itself heavy-tailed (index about {number(index, 2)}), "
                "but has no tail model, so the interval may be too short. Cap it or take its "
                "logarithm, if the question allows."
            )
    for side, extremes in prepared.sides.items():
        weights = table.in_tail(side, extremes)[0] * (extremes.size[0] > 0)
        inside = weights > 0
        for j, column in columns.items():
            score = dependence(side * table.values[0, inside], column[inside], weights[inside])
            if 2 * special.ndtr(-abs(score)) < DEPENDENCE_LEVEL / len(columns):
                way = "heavier" if score > 0 else "lighter"
                notes.append(
                    f"Caution: the {SIDE_NAME[side]} tail is {way} "
                    f"where {labels[j]} is larger (p < {DEPENDENCE_LEVEL}), but the model gives it "
                    f"one shape for all rows, so the result may be biased. Try a smaller "
                    f"{SIZE_NAME[side]}."
                )
    return notes


def dependence(values: Array, covariate: Array, weights: Array) -> float:
    """A standard normal score that is positive if a tail's values grow with the covariate.

    This is the rank test with Savage's scores, which is the best one against a change in a Pareto
    index and needs no model.
    """
    size = weights.sum()
    if size < _SMALLEST_TESTED or np.ptp(covariate) == 0 or np.ptp(values) == 0:
        return 0.0
    scores = -np.log(_share_above(values, weights)), -_share_above(covariate, weights)
    (first, both), (_, second) = np.cov(scores, aweights=weights, bias=True)
    return float(both * np.sqrt((size - 1) / (first * second)))


def _share_above(values: Array, weights: Array) -> Array:
    """The share of the weight above each value, with half of that which ties with it."""
    _, which = np.unique(-values, return_inverse=True)
    each = np.bincount(which, weights)
    return ((each.cumsum() - each / 2) / each.sum())[which]


def _heavy_index(column: Array, counts: Array) -> float:
    """The tail index of the heavier side, or infinity if neither is clearly heavy."""
    least, n = np.inf, counts.sum(keepdims=True)
    for side in (RIGHT, LEFT):
        values, which = np.unique(-side * column[counts > 0], return_inverse=True)
        if len(values) < 2 * _SMALLEST_TESTED:
            continue
        repeats = np.bincount(which, counts[counts > 0]).astype(np.int64)
        (shape,), (used,) = heaviness(Side(-values[None], n, n, repeats[None]))
        if used >= _SMALLEST_TESTED and special.ndtr(-shape * np.sqrt(used)) < _HEAVY_LEVEL:
            least = min(least, 1 / shape)
    return least
