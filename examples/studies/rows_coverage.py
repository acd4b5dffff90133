"""Coverage of 95% intervals for a ratio of means, a weighted mean and a slope.

    python examples/studies/rows_coverage.py

Beside each stands the sandwich interval, which for the first two is the delta method. The noise is
Fréchet, scaled to a mean of one. Coverage is when the statistic at the truth is below the cut.
"""

import argparse
import warnings

import numpy as np
from scipy import special

import elkit

OPTIONS = {"axis": 1, "tail": elkit.Pareto()}
CUT = special.chdtri(1, 0.05)


def quotient(top, bottom):
    """The ratio of the sums, and its standard error by the delta method."""
    estimate = top.sum(axis=1) / bottom.sum(axis=1)
    return estimate, np.linalg.norm(top - estimate[:, None] * bottom, axis=1) / bottom.sum(axis=1)


def sandwich(y, design, log_link):
    """The slope by least squares or Poisson regression, and its HC0 standard error."""
    beta = np.zeros((len(y), 2, 1))
    beta[:, 0, 0] = np.log(y.mean(axis=1))
    for _ in range(25 if log_link else 2):
        mean = np.exp(design @ beta) if log_link else design @ beta
        bread = np.linalg.inv(design.mT @ (design * (mean if log_link else 1)))
        scores = design * (y[..., None] - mean)
        beta += bread @ scores.sum(axis=1)[..., None]
    return beta[:, 1, 0], np.linalg.norm((scores @ bread)[..., 1], axis=1)


# Each of these gives our result, the truth, and the usual estimate with its standard error.


def ratio_of_means(noise, rng):
    sessions = 1.0 + rng.poisson(2, noise.shape)
    revenue = sessions * noise
    return elkit.ratio_of_means(revenue, sessions, **OPTIONS), 1.0, *quotient(revenue, sessions)


def weighted_mean(noise, rng):
    weights = rng.uniform(0.5, 2.5, noise.shape)
    x, truth = noise * (1 + weights / 2), 1 + (1.5**2 + 1 / 3) / 3
    return elkit.mean(x, weights=weights, **OPTIONS), truth, *quotient(weights * x, weights)


def slope(noise, rng, link="identity"):
    z = rng.uniform(size=noise.shape)
    design = np.stack([np.ones_like(z), z], axis=-1)
    y = noise * (np.exp(0.5 * z) if link == "log" else 1 + 0.5 * z)
    result = elkit.regression(y, design, link=link, **OPTIONS).profile(1)
    return result, 0.5, *sandwich(y, design, link == "log")


def log_link_slope(noise, rng):
    return slope(noise, rng, "log")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--indices", type=float, nargs="+", default=[1.4, 2.0, 3.0])
    parser.add_argument("--only", default="", help="run the rows that start with this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", elkit.ElkitWarning)

    print("| Of | Tail index | elkit | Sandwich | Failed |\n|---|--:|--:|--:|--:|")
    for method in (ratio_of_means, weighted_mean, slope, log_link_slope):
        for index in arguments.indices if method.__name__.startswith(arguments.only) else ():
            rng = np.random.default_rng(round(10 * index))
            noise = rng.exponential(size=(arguments.replications, arguments.n)) ** (-1 / index)
            result, truth, estimate, error = method(noise / special.gamma(1 - 1 / index), rng)
            statistic, usual = result.statistic(truth), ((estimate - truth) / error) ** 2
            print(
                f"| {method.__name__.replace('_', ' ')} | {index:g} "
                f"| {np.mean(statistic <= CUT):.3f} | {np.mean(usual <= CUT):.3f} "
                f"| {np.isnan(statistic).sum()} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
