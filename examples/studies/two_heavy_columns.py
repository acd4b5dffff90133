"""Coverage of the recipe for two heavy columns in docs/equations.md, for docs/evidence.md.

"Length" takes each row's length as x and its direction as the covariates. "One column" takes the
first column as x and the second as a covariate. A failure counts as a miss.
"""

import warnings

import numpy as np
from scipy import special

import elkit

SHAPE, Z, CORRELATION = (500, 2000), special.ndtri(0.975), 0.6


def covariance(a, b, theta):
    return [a - theta[0], b - theta[1], (a - theta[0]) * (b - theta[1]) - theta[2]]


def ratio(a, b, theta):
    return [b - theta[0] * a]


def returns(rng, index):
    """Two returns that share a Pareto volatility."""
    volatility, (first, second) = 1 + rng.pareto(index, SHAPE), rng.normal(size=(2, *SHAPE))
    second = CORRELATION * first + np.sqrt(1 - CORRELATION**2) * second
    a, b = volatility * first, volatility * second
    terms = (a - a.mean(axis=1, keepdims=True)) * (b - b.mean(axis=1, keepdims=True))
    return a, b, covariance, [0, 0, 1], CORRELATION * index / (index - 2), terms


def importance(rng, index):
    """P(|Y| > 1) for a wide normal Y, from standard normal draws. The weights have this index."""
    y, spread = rng.normal(size=SHAPE), np.sqrt(index / (index - 1))
    a = np.exp(y**2 / (2 * index)) / spread
    return as_ratio(a, a * (np.abs(y) > 1), 2 * special.ndtr(-1 / spread))


def unlike(rng, index):
    """The ratio of the means of two independent columns, of this index and of one more."""
    a, b = (1 + rng.pareto(each, SHAPE) for each in (index + 1, index))
    return as_ratio(a, b, index**2 / (index**2 - 1))


def as_ratio(a, b, truth):
    mean = a.mean(axis=1, keepdims=True)
    estimate = b.mean(axis=1, keepdims=True) / mean
    return a, b, ratio, [1], truth, estimate + (b - estimate * a) / mean


def coverages(a, b, equations, initial, truth, terms):
    length = np.hypot(a, b)
    ways = [
        (length, np.stack([a, b], -1) / length[..., None], lambda x, t, z: equations(*x * z, t)),
        (a, b, lambda x, t, z: equations(x, z, t)),
    ]
    for x, z, g in ways:
        result = elkit.estimating_equations(
            x, g, initial, covariates=z, axis=1, tail=elkit.Pareto()
        )
        yield np.mean(result.profile(-1).test(truth).pvalue >= 0.05)
    yield np.mean(np.abs(terms.mean(axis=1) - truth) < Z * terms.std(axis=1) / np.sqrt(SHAPE[1]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", elkit.ElkitWarning)
    print("Case | Index | Length | One column | Normal")
    cases = [(returns, 2.5), (returns, 3.5), (importance, 1.3), (importance, 2), (unlike, 1.5)]
    for seed, (case, index) in enumerate(cases):
        found = coverages(*case(np.random.default_rng(seed), index))
        print(case.__name__, index, *(f"{each:.3f}" for each in found), sep=" | ", flush=True)
