"""What k="auto" and m="auto" cost, against the same call with those sizes given as numbers.

python examples/benchmarks/choice.py
"""

import time
import warnings

import numpy as np

import elkit
from elkit.distributions import Frechet, StudentT

CASES = [  # law, n, samples, repeats
    (Frechet(2), 1000, 1, 200),
    (Frechet(2), 1000, 2000, 5),
    (StudentT(3), 1000, 2000, 5),
    (Frechet(2), 10**6, 1, 5),
]


def seconds(x, **sizes):
    start = time.process_time()
    elkit.mean(x, axis=-1, tail=elkit.Pareto(), **sizes).confidence_interval()
    return time.process_time() - start


def main():
    warnings.simplefilter("ignore", elkit.ElkitWarning)
    print("| Data | n | Samples | Given, µs a sample | Auto | Ratio |\n|---|--:|--:|--:|--:|--:|")
    for law, n, samples, repeats in CASES:
        x = law.sample(n, replications=samples, seed=0)
        x = x[0] if samples == 1 else x
        chosen = elkit.mean(x, axis=-1, tail=elkit.Pareto())
        chosen.confidence_interval()  # compiles
        pairs = [(seconds(x, k=chosen.k, m=chosen.m), seconds(x)) for _ in range(repeats)]
        given, auto = 1e6 * np.median(pairs, axis=0) / samples
        print(f"| {law.name} | {n} | {samples} | {given:.0f} | {auto:.0f} | {auto / given:.2f} |")


if __name__ == "__main__":
    main()
