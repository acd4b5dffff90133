"""The penalty of `tail="robust"`, which draws a tempered tail toward Pareto's.

Without it, chance tempering in a Pareto sample makes the upper limit too short.
"""

from dataclasses import replace

import numpy as np

from elkit._arrays import Array
from elkit._model.sample import Points, Tail

PULL = 0.3  # on β, in standard errors; set by coverage on Pareto laws with an index near one


def penalised(tail: Tail, largest: Array, weights: Array) -> Tail:
    """Tempered tails of these weighted values, whose log-likelihoods lose PULL β Σt²/√k.

    The log-survival -αt - βt², taken at t = 1 and at t = -1, sums to -2β. So the penalty is a pair
    of weighted log-survivals, which the likelihood already has a place for.
    """
    threshold = tail.threshold[:, None]
    t = np.log(np.where(weights > 0, largest, threshold) / threshold)
    weight = PULL * np.sum(weights * t**2, axis=1) / np.sqrt(tail.count)
    pair = Points(threshold * np.exp([[1.0, -1.0]]), weight[:, None] * np.full((1, 2), 0.5))
    if tail.censored is not None:
        pair = Points(*map(np.hstack, zip(tail.censored, pair, strict=True)))
    return replace(tail, censored=pair)
