"""The study of docs/evidence.md: the plain call on kinds of data that a tail model finds awkward.

    python examples/studies/ordinary_data.py [--seed 0] [--replications 1000] [KIND ...]

Each line sets elkit's coverage beside the usual interval's. A sample that is refused is left out of
the coverage, and counted.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy import signal, special, stats

import elkit

Z = special.ndtri(0.975)


def normal(estimate, influence):
    half = Z * influence.std(axis=1, ddof=1) / np.sqrt(influence.shape[1])
    return estimate - half, estimate + half


def of_mean(x, truth, **options):
    usual = elkit.baselines.t_interval(x, axis=1).confidence_interval()
    return elkit.mean(x, axis=1, **options), usual, truth


def of_law(law, n, draw):
    return of_mean(draw(law, n), law.mean())


def offset(draw):
    for name, law in {
        "1 + t(3)/100": stats.t(3, 1, 0.01),
        "1 + t(1.7)/100": stats.t(1.7, 1, 0.01),
        "10 + Pareto(1.7)": stats.pareto(1.7, 10),
        "273 + Lomax(2.2)": stats.lomax(2.2, 273),
        "50 + Lognormal(1.5)": stats.lognorm(1.5, 50),
        "-100 + Frechet(1.5)": stats.invweibull(1.5, -100),
        "Normal(100, 15)": stats.norm(100, 15),
    }.items():
        for n in (200, 1000):
            yield f"{name}, n = {n}", *of_law(law, n, draw)


def refunds(draw):
    laws = {"Lognormal(1)": stats.lognorm(1), "Lognormal(1.5)": stats.lognorm(1.5)}
    for name, law in (laws | {"Lomax(2.5)": stats.lomax(2.5)}).items():
        for n in (1500, 5000):
            signs = np.where(draw(stats.uniform(), n) < 0.01, -1, 1)
            yield f"{name}, n = {n}", *of_mean(signs * draw(law, n), 0.98 * law.mean())
    for share in (0.01, 0.05):
        sales, losses = stats.lognorm(1), stats.lomax(1.5, scale=5)
        x = np.where(draw(stats.uniform(), 2000) < share, -draw(losses, 2000), draw(sales, 2000))
        truth = (1 - share) * sales.mean() - share * losses.mean()
        yield f"{share:.0%} heavy losses, n = 2000", *of_mean(x, truth)


def small(draw):
    laws = {"Normal": stats.norm(), "Normal(10, 1)": stats.norm(10), "Exponential": stats.expon()}
    laws |= {"Lognormal(1)": stats.lognorm(1), "Frechet(1.75)": stats.invweibull(1.75)}
    for name, law in laws.items():
        for n in (5, 8, 20, 30, 60):
            yield f"{name}, n = {n}", *of_law(law, n, draw)


def censored(draw):
    laws = {"Frechet(1.5)": stats.invweibull(1.5), "Lognormal(1.5)": stats.lognorm(1.5)}
    laws |= {"Lomax(1.2) up to 120": stats.truncpareto(1.2, 121, -1)}
    for name, law in laws.items():
        for n in (1000, 5000):
            x, limit = draw(law, n), law.ppf(0.99)
            yield f"{name}, n = {n}", *of_mean(x.clip(max=limit), law.mean(), censored=x >= limit)


def tail_only(draw):
    """The treatment changes the index of the top 2% of a Pareto law."""
    for old, new in ((2, 1.3), (2, 1.6), (2, 3), (3, 2), (3, 1.5), (2.5, 4), (1.6, 2)):
        x, y = (draw(stats.pareto(old), 2000) for _ in range(2))
        start = 0.02 ** (-1 / old)
        x = np.where(x > start, start * (x / start) ** (old / new), x)
        truth = 0.02 * start * (1 / (new - 1) - 1 / (old - 1))
        usual = normal((x - y).mean(axis=1), x - y)
        yield f"index {old} to {new}", elkit.compare(x, y, axis=1).difference, usual, truth


def gini_and_influence(x, weights):
    order = np.argsort(x, axis=1)
    x, w = (np.take_along_axis(each, order, axis=1) for each in (x, weights))
    w = w / w.sum(axis=1, keepdims=True)
    mean, share, total = (w * x).sum(axis=1, keepdims=True), w.cumsum(1), (w * x).cumsum(1)
    distance = x * (2 * share - 1) + mean - 2 * total
    gini = (w * distance).sum(axis=1, keepdims=True) / (2 * mean)
    return gini[:, 0], x.shape[1] * w * (distance - gini * (x + mean)) / mean


def of_gini(x, truth, weights=None):
    usual = normal(*gini_and_influence(x, np.ones_like(x) if weights is None else weights))
    return elkit.gini(x, weights=weights, axis=1), usual, truth


def survey(draw):
    """The rich are drawn more often, from some rank up or in proportion to a power of the rank."""
    laws = {"Pareto(1.7)": (stats.pareto(1.7), 1 / 2.4), "Pareto(2.5)": (stats.pareto(2.5), 0.25)}
    laws["Lognormal(1)"] = stats.lognorm(1), special.erf(0.5)
    for name, (law, truth) in laws.items():
        u = draw(stats.uniform(), 2000)
        for top, times in ((0.01, 5), (0.05, 5)):
            mass = u * (1 + top * (times - 1))
            beyond = np.where(mass < top * times, mass / times, mass - top * (times - 1))
            weights = np.where(beyond < top, 1.0, times)
            yield f"{name}, top {top:.0%} × {times}", *of_gini(law.isf(beyond), truth, weights)
        yield f"{name}, by rank", *of_gini(law.isf(u**2), truth, u)


def zeros(draw):
    laws = {"ones": (stats.randint(1, 2), 0.0), "Exponential": (stats.expon(), 0.5)}
    laws["Lognormal(1)"] = stats.lognorm(1), special.erf(0.5)
    for name, (law, gini) in laws.items():
        for share in (0.025, 0.1):
            x = 1.0 * draw(law, 400) * (draw(stats.uniform(), 400) < share)
            yield f"Gini of {share:.1%} {name}", *of_gini(x, 1 - share * (1 - gini))
    x, share = draw(stats.expon(), 400) * (draw(stats.uniform(), 400) < 0.12), 0.1 / 0.12
    top = np.maximum(x - np.quantile(x, 0.9, axis=1, keepdims=True), 0)
    top += 0.1 * np.quantile(x, 0.9, axis=1, keepdims=True)
    ratio, mean = top.sum(axis=1, keepdims=True) / x.sum(axis=1, keepdims=True), x.mean(axis=1)
    usual = normal(ratio[:, 0], (top - ratio * x) / mean[:, None])
    truth = share * (1 - np.log(share))
    yield "Top 10% of 12% Exponential", elkit.top_share(x, 0.1, axis=1), usual, truth


def denominator(draw):
    for top, bottom in ((2.5, 1.5), (4, 1.3), (3, 2), (1.5, 2.5), (2, 2), (3, 3)):
        for n in (300, 2000):
            laws = stats.pareto(top), stats.pareto(bottom)
            x, d = (draw(law, n) for law in laws)
            ratio = x.mean(axis=1, keepdims=True) / d.mean(axis=1, keepdims=True)
            usual = normal(ratio[:, 0], (x - ratio * d) / d.mean(axis=1, keepdims=True))
            result, truth = elkit.ratio_of_means(x, d, axis=1), laws[0].mean() / laws[1].mean()
            yield f"indices {top} over {bottom}, n = {n}", result, usual, truth


def cautioned(draw):
    for n in (200, 1000):
        x = np.floor(draw(stats.pareto(2.3), n))
        yield f"Pareto(2.3) rounded down, n = {n}", *of_mean(x, special.zeta(2.3))
        x, start = draw(stats.pareto(6), n), 0.005 ** (-1 / 6)
        truth = 1.2 + 0.005 * start * (1 / 0.7 - 1 / 5)
        x = np.where(x > start, start * (x / start) ** (6 / 1.7), x)
        yield f"Pareto(6), with its top 0.5% Pareto(1.7), n = {n}", *of_mean(x, truth)
        x = draw(stats.pareto(1.4), n).clip(max=40)
        yield f"Pareto(1.4) capped at 40, n = {n}", *of_mean(x, 1 + (1 - 40**-0.4) / 0.4)
    law = stats.lognorm(1)
    x = draw(law, 1000) * (draw(stats.uniform(), 1000) < 0.007)
    yield "7 in 1000 Lognormal(1), else zero", *of_mean(x, 0.007 * law.mean())
    for phi, n in ((0.7, 1000), (0.7, 100)):
        x = signal.lfilter([1], [1, -phi], draw(law, n + 100))[:, 100:]
        for known in (False, True):
            name = f"AR({phi}) of Lognormal(1), n = {n}, {'stated' if known else 'not stated'}"
            yield name, *of_mean(x, law.mean() / (1 - phi), time_series=known)
    labels = np.arange(500) // 50
    x = draw(law, 10)[:, labels] * draw(law, 500)
    yield "10 clusters of 50", *of_mean(x, law.mean() ** 2, clusters=labels)
    weights = draw(stats.pareto(1.5), 1000)
    yield (
        "Lognormal(1), Pareto(1.5) weights",
        *of_mean(draw(law, 1000), law.mean(), weights=weights),
    )


KINDS = (offset, refunds, small, censored, tail_only, survey, zeros, denominator, cautioned)


def line(name, result, usual, truth):
    low, high = result.confidence_interval()
    answered = ~np.isnan(low) & ~np.isnan(high)
    low, high, share = low[answered], high[answered], partial(np.mean, dtype=float)
    figures = (
        f"{share((low <= truth) & (truth <= high)):.3f}",
        f"{share(low > truth):.1%}",
        f"{share(np.isinf(high - low)):.0%}",
        f"{np.median(high - low) / np.median(usual[1] - usual[0]):.2f}",
        f"{share(~answered):.0%}",
        f"{share((usual[0] <= truth) & (truth <= usual[1])):.3f}",
    )
    return f"| {name} | {' | '.join(figures)} |"


def main():
    kinds = {kind.__name__: kind for kind in KINDS}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("kinds", nargs="*", default=list(kinds))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replications", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(args.seed)
    print("| Data | Covers | Too high | Unbounded | Length | Refused | Usual covers |")
    for name in args.kinds:
        print(f"| **{name}** |")
        for case in kinds[name](lambda law, n: law.rvs((args.replications, n), rng)):
            print(line(*case), flush=True)


if __name__ == "__main__":
    main()
