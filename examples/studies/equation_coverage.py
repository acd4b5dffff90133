"""Coverage of 95% intervals for variances, differences and ratios, as a Markdown table.

    python examples/studies/equation_coverage.py

An interval covers when the statistic at the true value is below the cut, so no limit is solved for.
"""

import argparse
import warnings

import numpy as np
from scipy import special

import elkit
from elkit.distributions import Frechet, Lomax, Pareto, ZeroInflated

CUT = special.chdtri(1, 0.05)
CHUNK = 500
LAWS = [Pareto(3.0), Frechet(5.0)]
PAIRS = [
    (Frechet(1.5), Frechet(1.8)),
    (ZeroInflated(Lomax(2.0), 0.9), ZeroInflated(Lomax(2.5), 0.9)),
]


def error(terms):
    return terms.std(axis=1, ddof=1) / np.sqrt(terms.shape[1])


# Each of these gives our result, the truth, and the normal approximation's estimate and error.


def variance(laws, samples, sizes):
    (x,) = samples
    squares = (x - x.mean(axis=1, keepdims=True)) ** 2
    result = elkit.variance(x, axis=1, tail=elkit.Pareto(), **sizes)
    return result, laws[0].variance(), x.var(axis=1, ddof=1), error(squares)


def difference(laws, samples, sizes):
    x, y = samples
    result = elkit.difference(
        *(elkit.mean(each, axis=1, tail=elkit.Pareto(), **sizes) for each in samples)
    )
    estimate = x.mean(axis=1) - y.mean(axis=1)
    return result, laws[0].mean() - laws[1].mean(), estimate, np.hypot(error(x), error(y))


def ratio(laws, samples, sizes):
    x, y = samples
    result = elkit.ratio(
        *(elkit.mean(each, axis=1, tail=elkit.Pareto(), **sizes) for each in samples)
    )
    estimate = x.mean(axis=1) / y.mean(axis=1)
    spread = np.hypot(error(x), estimate * error(y)) / y.mean(axis=1)
    return result, laws[0].mean() / laws[1].mean(), estimate, spread


def row(method, laws, n, replications, sizes):
    samples = [law.sample(n, replications=replications, seed=arm) for arm, law in enumerate(laws)]
    parts = []
    for start in range(0, replications, CHUNK):
        result, truth, estimate, spread = method(
            laws, [x[start : start + CHUNK] for x in samples], sizes
        )
        normal = ((estimate - truth) / spread) ** 2
        parts.append(
            [result.statistic(truth), result.estimate > truth, normal, result.k / len(laws)]
        )
    statistic, above, normal, k = np.concatenate(parts, axis=1)
    missed = statistic > CUT
    shares = (statistic <= CUT, missed & (above == 0), missed & (above == 1), normal <= CUT)
    cells = [
        method.__name__,
        " and ".join(law.name for law in laws),
        f"{n:,}",
        f"{np.median(k):.0f}",
    ]
    return [*cells, *(f"{share.mean():.3f}" for share in shares), str(np.isnan(statistic).sum())]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--replications", type=int, default=2000, help="halved for a variance")
    parser.add_argument("--n", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--k", type=int, help="the right tail's size, in place of the default")
    parser.add_argument("--only", default="", help="run the rows that start with this text")
    arguments = parser.parse_args()
    sizes = {} if arguments.k is None else {"k": arguments.k}
    studies = [(method, pair) for pair in PAIRS for method in (difference, ratio)]
    studies += [(variance, (law,)) for law in LAWS]

    header = ["Of", "Laws", "n", "Median k", "elkit", "Too low", "Too high", "Normal", "Failed"]
    print("| " + " | ".join(header) + " |\n|---|---|" + "--:|" * 7)
    warnings.simplefilter("ignore", elkit.ElkitWarning)
    for method, laws in studies:
        if f"{method.__name__} {laws[0].name}".startswith(arguments.only):
            for n in arguments.n:
                count = arguments.replications // (2 if method is variance else 1)
                cells = row(method, laws, n, count, sizes)
                print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
