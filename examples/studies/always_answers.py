"""Check that the plain call answers, for every estimator, on random and real samples.

    python examples/studies/always_answers.py [--seed 0] [--more COLUMNS.npz] [ESTIMATOR ...]

The laws are those of random_problems.py, and the columns those of real_populations.py. A sample may
be refused for what it is, such as being constant. Any other lack of an interval is a failure, and
so are intervals that do not nest. Each failure is printed, and the exit code is then 1.
"""

import argparse
import sys
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from random_problems import Design, draw_sample
from real_populations import real_columns

import elkit

SAMPLES = {5: 200, 12: 250, 30: 250, 90: 300, 400: 150, 1000: 40, 5000: 10}  # for each n
LEVELS = np.array([[0.95], [0.99]])
ANSWERED = {"ok", "infinite_estimate", "undefined_estimate"}
REFUSED = {"constant", "beyond_data", "too_few"}


def covariate(x):
    return 1 + np.arange(x.shape[1]) % 3


def exposure(y):
    return abs(y) + 0.1


def root(s):
    return s**0.8


ESTIMATORS = {
    "mean": lambda x, _: elkit.mean(x, axis=1),
    "moment": lambda x, _: elkit.moment(x, 2, axis=1),
    "variance": lambda x, _: elkit.variance(x, axis=1),
    "skewness": lambda x, _: elkit.skewness(x, axis=1),
    "kurtosis": lambda x, _: elkit.kurtosis(x, axis=1),
    "expectation": lambda x, _: elkit.expectation(x, jnp.abs, kinks=0.0, axis=1),
    "layer": lambda x, _: elkit.layer(x, 1.0, 20.0, axis=1),
    "quantile": lambda x, _: elkit.quantile(x, 1 - 3 / x.shape[1], axis=1),
    "shortfall": lambda x, _: elkit.expected_shortfall(x, 0.55 + 0.4 * (x.shape[1] > 50), axis=1),
    "gini": lambda x, _: elkit.gini(abs(x), axis=1),
    "top_share": lambda x, _: elkit.top_share(abs(x), max(0.1, 2 / x.shape[1]), axis=1),
    "distorted_mean": lambda x, _: elkit.distorted_mean(abs(x), root, axis=1),
    "ratio_of_means": lambda x, y: elkit.ratio_of_means(x, exposure(y), axis=1),
    "regression": lambda x, _: elkit.regression(x, np.vander(covariate(x), 2), axis=1).profile(0),
    "compare": lambda x, y: elkit.compare(x, y, axis=1).difference,
    "compare_ratio": lambda x, y: elkit.compare(x, y, axis=1).ratio,
    "difference": lambda x, y: elkit.difference(elkit.mean(x, axis=1), elkit.mean(y, axis=1)),
    "ratio": lambda x, y: elkit.ratio(elkit.mean(x, axis=1), elkit.mean(y, axis=1)),
}


@cache
def pairs(n, seed, more):
    """Two samples of each population, half of which are real. The unit is a typical value."""
    rng, columns, found = np.random.default_rng([seed, n]), list(real_columns(more).values()), []
    for row in range(SAMPLES[n]):
        if row % 2:
            both = rng.choice(columns[rng.integers(len(columns))], 2 * n)
        else:
            both = draw_sample(rng, Design(2 * n, 1, False))[0]
        found.append(both / (np.median(abs(both[both != 0])) if both.any() else 1))
    return np.hsplit(np.array(found), 2)


def outcomes(result):
    low, high = result.confidence_interval(LEVELS)
    rounding = 1e-6 * np.nan_to_num(high[0] - low[0], posinf=0.0) + 1e-9
    nested = (low[1] <= low[0] + rounding) & (low[0] <= high[0]) & (high[0] <= high[1] + rounding)
    found = np.where(nested, "answered", "not nested")
    found = np.where(np.isnan([low, high]).any(axis=(0, 1)), "no limit", found)
    return np.where(np.isin(result.status, list(ANSWERED)), found, result.status)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("estimators", nargs="*", default=list(ESTIMATORS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--more", type=Path, help="an .npz file with one population in each array")
    parser.add_argument("--sizes", type=int, nargs="+", choices=SAMPLES, default=list(SAMPLES))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    totals = Counter()
    for name in args.estimators:
        own = Counter()
        for n in args.sizes:
            found = outcomes(ESTIMATORS[name](*pairs(n, args.seed, args.more)))
            own.update(found.tolist())
            for outcome in set(found.tolist()) - {"answered", *REFUSED}:
                print(f"  {name}, n = {n}: {outcome} in {np.flatnonzero(found == outcome)}")
        print(name, dict(own), flush=True)
        totals += own
    print("In all:", dict(totals))
    return int(bool(totals.keys() - {"answered", *REFUSED}))


if __name__ == "__main__":
    sys.exit(main())
