"""Seeded random ratios, regressions and contrasts, on data with zeros, ties and constant stretches.

    python examples/studies/random_rows.py --problems 300

Each is tested at the ends of what its data can reach, beyond them, and far from its estimate. The
statistic must be infinite exactly when no distribution reaches the value. Otherwise it must be what
a search in NumPy finds: over the index of a shared tail, and over a second group's mean.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from random_equations import Disagreement, agree, check_limits, main
from scipy import optimize, special

import elkit

HEAVIEST = 26.0  # the log of 1/(α - 1), up to which the search goes


def owen(g):
    """Owen's statistic for E g = 0."""
    if not g.min() < 0 < g.max():
        return np.inf
    ends = (0.5 / len(g) - 1) / g.max(), (0.5 / len(g) - 1) / g.min()
    tilt = optimize.brentq(lambda at: np.sum(g / (1 + at * g)), *ends, xtol=1e-300, maxiter=2000)
    return 2 * np.log1p(tilt * g).sum()


class Tail(NamedTuple):
    """A Pareto tail of the k largest values, which may be none."""

    k: int
    threshold: float
    logs: float

    @staticmethod
    def of(x, k):
        top = np.sort(x)[len(x) - k :]
        return Tail(k, top[0], np.log(top / top[0]).sum()) if k else Tail(0, np.inf, 1.0)

    def statistic(self, heaviness):
        alpha, best = 1 + np.exp(-heaviness), max(self.k / self.logs, 1.0)
        return 2 * (self.k * np.log(best / alpha) + (alpha - best) * self.logs) if self.k else 0.0


class Group(NamedTuple):
    """The rows for one quantity E x / E d. A row of the tail stands for that tail's mean."""

    x: np.ndarray
    d: np.ndarray
    tail: Tail

    @property
    def centre(self):
        return self.x.sum() / self.d.sum()

    def values(self, heaviness):
        threshold = self.tail.threshold
        return np.where(self.x < threshold, self.x, threshold * (1 + np.exp(heaviness)))

    def reach(self, lightest=-np.inf, heaviest=np.inf):
        return np.min(self.values(lightest) / self.d), np.max(self.values(heaviest) / self.d)

    def statistic(self, heaviness, value):
        return owen(self.values(heaviness) - value * self.d)


def least(function, grid, *others):
    """The least value of a function, from the best point of a grid at a light and a heavy tail."""
    found = np.inf
    for some in filter(len, np.split(grid, [np.searchsorted(grid, 1.0)])):
        start = min(product(some, *others), key=lambda point: function(*point))
        for _ in range(2):  # a simplex that has collapsed in a flat valley starts afresh
            with np.errstate(invalid="ignore"):  # it may compare two infinities
                options = {"method": "Nelder-Mead", "tol": 1e-8}
                best = optimize.minimize(lambda point: function(*point), start, **options)
            found, start = min(found, best.fun), best.x
    return found


def heavinesses(tail):
    return np.arange(-10, HEAVIEST + 1, 1.5) if tail.k else np.zeros(1)


def search_one(group, value):
    def statistic(heaviness):
        heaviness = min(heaviness, HEAVIEST)
        return group.tail.statistic(heaviness) + group.statistic(heaviness, value)

    return least(statistic, heavinesses(group.tail))


def search_two(a, b, slope, shift):
    """For a = slope × b + shift, in groups that share their tail."""

    def statistic(heaviness, place):
        heaviness = min(heaviness, HEAVIEST)
        low, high = overlap(a, b, slope, shift, heaviness, heaviness)
        mean = low + (high - low) * special.expit(place)
        both = a.statistic(heaviness, slope * mean + shift) + b.statistic(heaviness, mean)
        return a.tail.statistic(heaviness) + both

    return least(statistic, heavinesses(a.tail), np.arange(-12, 13, 1.5))


def overlap(a, b, slope, shift, *heaviness):
    """The values of b that are within its reach, and take a to one within a's."""
    (a_low, a_high), (b_low, b_high) = a.reach(*heaviness), b.reach(*heaviness)
    return max(b_low, (a_low - shift) / slope), min(b_high, (a_high - shift) / slope)


def check(result, value, is_reached, search=None):
    found = result.statistic(value)
    if np.isfinite(found) != is_reached:
        raise Disagreement(f"the statistic at {value} is {found}, and is_reached is {is_reached}")
    if is_reached and search is not None:
        agree(f"the statistic at {value}", found, search(), 1.0, 1e-5)


def check_one(result, group, link=float):
    """At zero, at each end of the group's reach, just within, and beyond."""
    (low, high), centre = group.reach(), group.centre
    values = {0.0, low, low / 2, low + (centre - low) / 1000, centre / 30, 30 * centre}
    for value in sorted(values | {high, 2 * high} - {np.inf}):
        if value or link is float:
            check(result, link(value), low < value < high, partial(search_one, group, value))


def check_contrast(result, a, b, value, slope, shift):
    low, high = overlap(a, b, slope, shift)
    search = partial(search_two, a, b, slope, shift) if a.tail == b.tail else None
    check(result, value, low < high, search)


def check_ratio(result, a, b, link=float):
    for ratio in a.centre / b.centre * np.array([1 / 30, 1 / 3, 3, 30]):
        check_contrast(result, a, b, link(ratio), ratio, 0.0)


def check_difference(result, a, b, level):
    for difference in (a.centre + b.centre) * np.array([-100, -2, 0, 2, 100]):
        check_contrast(result, a, b, difference, 1.0, difference)
    limits = np.abs(check_limits(result, level)) / (a.centre + b.centre)
    if np.any(np.isfinite(limits) & (limits > 1e6)):
        raise Disagreement(f"the limits {limits} are where the solver's digits end")


def draw(rng):
    """Values that are not negative. Their least is often shared by many rows."""
    n = rng.choice([100, 200, rng.integers(60, 500)])
    x = rng.pareto(rng.uniform(1.2, 4), n) + rng.choice([0.0, 0.2, 1.0, 3.0])
    match rng.integers(5):
        case 0:
            x[0] = 0.0
        case 1:
            x[20:][rng.random(n - 20) < rng.uniform(0.3, 0.95)] = 0.0
        case 2:
            x = np.where(x < np.quantile(x, 0.75), np.floor(x), x)
        case 3:
            x = np.maximum(x, np.quantile(x, rng.uniform(0.1, 0.7)))
    return x


def tail_size(rng):
    return int(rng.integers(5, 12)) * (rng.random() < 0.5)


def two_groups(rng):
    scale = 2.0 ** rng.choice([0, rng.integers(-10, 10)])
    pair = scale * draw(rng), scale * draw(rng)
    tail = Tail.of(np.concatenate(pair), tail_size(rng))
    return *(Group(x, np.ones(len(x)), tail) for x in pair), tail.k


def per_unit(rng):
    x, k = draw(rng), tail_size(rng)
    group = Group(x, 2.0 ** rng.integers(0, 3, len(x)), Tail.of(x, k))
    return elkit.ratio_of_means(x, group.d, k, 0), group


def ratio_of_means(rng, level):
    result, group = per_unit(rng)
    check_limits(result, level)
    check_one(result, group)


def contrasts(rng, level):
    (first, a), (second, b) = per_unit(rng), per_unit(rng)
    check_difference(elkit.difference(first, second), a, b, level)
    check_limits(elkit.ratio(first, second), level)
    check_ratio(elkit.ratio(first, second), a, b)


def compare(rng, level):
    a, b, k = two_groups(rng)
    result = elkit.compare(a.x, b.x, k, 0)
    check_one(result.control, b)
    check_difference(result.difference, a, b, level)
    check_ratio(result.ratio, a, b)


def factor(rng, level):
    """The intercept is the mean of one group, and the slope their difference or ratio."""
    a, b, k = two_groups(rng)
    y, link = np.concatenate([a.x, b.x]), str(rng.choice(["identity", "log"]))
    design = np.column_stack([np.ones(len(y)), np.arange(len(y)) < len(a.x)])
    result = elkit.regression(y, design, k, 0, link=link)
    if link == "log":
        check_one(result.profile(0), b, np.log)
        check_limits(result.profile(1), level)
        check_ratio(result.profile(1), a, b, np.log)
    else:
        check_one(result.profile(0), b)
        check_difference(result.profile(1), a, b, level)


def slope(rng, level):
    """Each coefficient has a test of zero, which agrees with its interval."""
    y, k = draw(rng), tail_size(rng)
    z = rng.choice([rng.normal(size=len(y)), rng.random(len(y)), rng.integers(0, 4, len(y))])
    link = str(rng.choice(["identity", "log"]))
    result = elkit.regression(y, np.column_stack([np.ones(len(y)), z]), k, 0, link=link)
    for index in range(2):
        low, high = check_limits(result.profile(index), level)
        rejected = result.profile(index).test(0.0).pvalue < 1 - level
        agree("whether zero is rejected", rejected, not low <= 0 <= high, 0.0)


CYCLE = [ratio_of_means, contrasts, compare, factor, factor, slope]

if __name__ == "__main__":
    raise SystemExit(main(__doc__, CYCLE))
