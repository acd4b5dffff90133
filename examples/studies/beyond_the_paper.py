"""What Peng (2004) did not simulate: two tails, and the orders 0.5 and 2.

Prints a table of coverages, and draws l at the true value against the chi-squared law of Theorem 1.

    python examples/studies/beyond_the_paper.py --plot docs/img/reproduction-qq.png
"""

import argparse
import warnings
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import elkit
from elkit.distributions import Burr, Frechet, SkewedLomax, StudentT

N = 1000
# The order, whether the moment is absolute, its label, and the laws.
STUDIES = [
    (1, False, "mean", [StudentT(1.5), StudentT(3), SkewedLomax(1.5, 2.5)]),
    (0.5, True, "order 0.5", [Frechet(0.8), Burr(1, 2), StudentT(1)]),
    (2, False, "order 2", [Frechet(3), Burr(5, 10), StudentT(4)]),
]


def normal_approximation(x, *, order, absolute, k, m, axis):
    return elkit.baselines.normal_approximation((abs(x) if absolute else x) ** order, axis=axis)


def draw_qq(axes, statistics, title):
    """Plot the quantiles of l up to 0.999, beyond which a few samples would set the scale."""
    probabilities = stats.chi2.cdf(np.linspace(0, stats.chi2.isf(0.001, 1), 60), 1)
    theory = stats.chi2.ppf(probabilities, 1)
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    axes.axvline(stats.chi2.isf(0.05, 1), color="0.5", linewidth=0.8, linestyle=":")
    axes.plot(theory, np.quantile(statistics, probabilities), ".", markersize=4)
    axes.set_title(title, fontsize=10)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=10_000)
    parser.add_argument("--plot", default="qq.png", help="where to save the QQ plots")
    args = parser.parse_args()
    warnings.simplefilter("ignore", elkit.ElkitWarning)  # The table counts what they report.

    figure = Figure((8, 7), layout="constrained")
    panels = iter(figure.subplots(3, 3, sharex=True, sharey=True).flat)
    print("| Moment | Law | k | m | ELM 0.90 | ELM 0.95 | NAM 0.95 | Unbounded 0.95 | Failed |")
    print("|---" * 9 + "|")
    for order, absolute, label, laws in STUDIES:
        likelihood = partial(elkit.moment, order=order, absolute=absolute, tail=elkit.Pareto())
        normal = partial(normal_approximation, order=order, absolute=absolute)
        for law in laws:
            truth = law.moment(order, absolute=absolute)
            at_90, at_95, _, baseline = elkit.simulate(
                law,
                n=N,
                k="theory",
                m="theory",
                confidence_level=[0.9, 0.95],
                methods={"ELM": likelihood, "NAM": normal},
                truth=truth,
                replications=args.replications,
            )
            # The same samples again, since simulate keeps only the limits.
            samples = law.sample(N, replications=args.replications)
            statistics = likelihood(samples, k=at_95.k, m=at_95.m, axis=1).statistic(truth)
            failed = at_90.failed + at_95.failed + np.isnan(statistics).sum()
            print(
                f"| {label} | {law.name} | {at_95.k} | {at_95.m} | {at_90.coverage:.3f} "
                f"| {at_95.coverage:.3f} | {baseline.coverage:.3f} | {at_95.unbounded:.3f} "
                f"| {failed} |",
                flush=True,
            )
            draw_qq(next(panels), statistics[~np.isnan(statistics)], f"{law.name}, {label}")
    figure.supxlabel("Quantile of χ²(1); the dotted line is the 95% cut")
    figure.supylabel("Quantile of l at the true value")
    figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
