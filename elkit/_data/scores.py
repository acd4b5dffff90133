"""Each row's score for a distorted mean, from the ranks. `_model/distortion.py` has the method."""

import numpy as np

from elkit._arrays import Array, namespace
from elkit._data.opening import is_streamed
from elkit._data.preparation import Prepared
from elkit._model.distortion import Distortion
from elkit._model.expectand import evaluate
from elkit._model.sample import RIGHT

_ASIDE = 1e-9  # a slope is the mean of two, so that on a kink no rounding can pick one of them


def with_scores(prepared: Prepared, distortion: Distortion, shift: Array) -> Prepared:
    """The batch with the covariates that `DistortedMean` reads.

    With S the share of the mass beyond t, the score of x is the integral up to the threshold of
    ψ(S) + ψ'(S) (1{x > t} - S). S is constant on each gap between neighbouring values.
    """
    if is_streamed(prepared.source):
        raise ValueError(
            "A quantity that rests on ranks needs the sample in memory. Load it with "
            "numpy.array(x), or pass its distinct values with counts=."
        )
    table, xp, right = prepared.sorted_rows(), namespace(prepared.n), prepared.sides[RIGHT]
    masses = 1.0 * table.counts if table.importance is None else table.counts * table.importance
    from_here = xp.cumsum(masses[:, ::-1], axis=1)[:, ::-1]
    is_gap = table.counts[:, 1:] > 0
    beyond = xp.where(is_gap, from_here[:, 1:] / from_here[:, :1], 0.5)
    threshold = xp.where(right.size > 0, right.threshold, np.inf)[:, None]
    x = xp.where(table.values < threshold, table.values, threshold) / prepared.cuts.unit[:, None]
    gaps = xp.where(is_gap, xp.diff(x, axis=1), 0.0)

    shift = shift[:, None] + xp.zeros(x.shape)
    at, aside = beyond - shift[:, 1:], _ASIDE * xp.minimum(beyond, 1 - beyond)
    slope = (evaluate(distortion.slope, at - aside) + evaluate(distortion.slope, at + aside)) / 2
    of_all = evaluate(distortion.function, 1 - shift[:, :1]) * x[:, :1]
    of_all += xp.sum(gaps * (evaluate(distortion.function, at) - slope * beyond), 1, keepdims=True)
    scores = of_all + xp.pad(xp.cumsum(gaps * slope, axis=1), ((0, 0), (1, 0)))
    marks = 1.0 * (right.size[:, None] == 0) * (np.arange(x.shape[1]) % 2)[None]
    covariates = xp.stack([scores, marks, shift], axis=-1)
    return prepared.with_table(table._replace(covariates=covariates))
