"""Statistics for weighted and censored rows, and for contrasts, by search in NumPy and SciPy.

They share no code with elkit. Every row has a free mass, and a row of a Pareto tail enters an
equation by that tail's mean of it. For given indices the masses are those of Owen's likelihood, and
whatever is left is searched for. A fitted tail must be light enough for the equations to exist.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

HEAVIEST, LIGHTEST = -7.0, 5.0  # the range of log(α - r) that is searched


class Tail(NamedTuple):
    """The Pareto law of the `size` largest values. It is fitted without any weights."""

    rows: np.ndarray
    threshold: float
    observed: int
    alpha: float

    @staticmethod
    def of(x, size, censored=None):
        if not size:
            return Tail(np.zeros(len(x), bool), np.inf, 0, 3.0)  # no row meets this index
        threshold = np.sort(x)[-size]
        rows = x >= threshold
        censored = np.zeros(len(x), bool) if censored is None else censored
        assert rows.sum() == size, "a value outside the tail ties with its threshold"
        assert not censored[~rows].any(), "a censored value lies outside the tail"
        observed = size - censored.sum()
        return Tail(rows, threshold, observed, observed / np.log(x[rows] / threshold).sum())

    def statistic(self, alpha):
        return 2 * self.observed * (alpha / self.alpha - 1 - np.log(alpha / self.alpha))

    def power(self, x, order, alpha=None):
        """Each row's mean of x to this power."""
        alpha = self.alpha if alpha is None else alpha
        return np.where(self.rows, self.threshold**order * alpha / (alpha - order), x**order)

    def excess(self, x, t, alpha):
        """Each row's mean of (x - t)₊."""
        if not self.rows.any():
            return np.maximum(x - t, 0) + 0 * alpha
        start = np.maximum(t, self.threshold)
        beyond = start - t + start * (self.threshold / start) ** alpha / (alpha - 1)
        return np.where(self.rows, beyond, np.maximum(x - t, 0))


def least(f, low, high, rounds=9):
    """The least value of f between arrays of bounds, on ever finer grids along a new last axis."""
    low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
    for points in (49, *[13] * (rounds - 1)):
        grid = np.linspace(low, high, points, axis=-1)
        values = f(grid)
        at = np.argmin(values, axis=-1)[..., None]
        low, high = (
            np.take_along_axis(grid, np.clip(at + step, 0, points - 1), -1)[..., 0]
            for step in (-1, 1)
        )
    return values.min(axis=-1)


def owen(g):
    """Owen's statistic for one equation, with the rows along the last axis. By bisection."""
    low, high = g.min(axis=-1, keepdims=True), g.max(axis=-1, keepdims=True)
    inside = (low < 0) & (high > 0)
    g, slack = np.where(inside, g, 0.0), 0.5 / g.shape[-1] - 1  # no mass exceeds one
    low, high = slack / np.where(inside, high, 1.0), slack / np.where(inside, low, -1.0)
    for _ in range(36):
        tilt = (low + high) / 2
        rising = np.sum(g / (1 + tilt * g), axis=-1, keepdims=True) > 0
        low, high = np.where(rising, tilt, low), np.where(rising, high, tilt)
    return np.where(inside[..., 0], 2 * np.log1p(tilt * g).sum(axis=-1), np.inf)


def owen_jointly(g):
    """The same for several equations, with a row of g for each. By damped Newton steps."""
    tilt = np.zeros(len(g))
    for _ in range(200):
        scaled = g / (1 + tilt @ g)
        step = np.linalg.lstsq(scaled.T, np.ones(g.shape[1]))[0]
        decrement = np.linalg.norm(step @ scaled)
        if decrement < 1e-7:
            return 2 * np.log1p(tilt @ g).sum()
        tilt = tilt + step / (1 + decrement)
    return 1e6  # zero is outside the hull. A simplex cannot work with infinity


def smooth_statistic(x, tail, g, free=(), order=1):
    """The least statistic at which `g(powers, free)`, with a column for each row, has mean zero.

    `powers[j]` is each row's mean of x^j, up to `order`, and g applies any weights itself. `free`
    is a start for the parameters that are profiled out.
    """
    assert tail.alpha > order

    def total(v):
        alpha = order + np.exp(np.clip(v[0], HEAVIEST, LIGHTEST))
        powers = [tail.power(x, j, alpha) for j in range(order + 1)]
        return tail.statistic(alpha) + owen_jointly(np.atleast_2d(g(powers, v[1:])))

    # From the fit, and from the best of the heavier tails: only those may reach a far value.
    fitted = np.log(tail.alpha - order)
    heavier = (np.append(v, free) for v in np.arange(fitted - 1, HEAVIEST, -0.25))
    found = []
    for start in (np.append(fitted, free), min(heavier, key=total)):
        simplex = start + np.vstack([0 * start, np.diag(0.05 * np.abs(start) + 0.02)])
        options = {"xatol": 1e-6, "fatol": 1e-11, "initial_simplex": simplex, "maxfev": 3000}
        found.append(optimize.minimize(total, start, method="Nelder-Mead", options=options).fun)
    return min(found)


class Weighted:
    """A weighted sample with Pareto tails of its k largest and m smallest values."""

    def __init__(self, x, weights=None, k=0, m=0, censored=None):
        weights = np.ones(len(x)) if weights is None else weights
        kept = weights > 0
        self.x, self.weights = x[kept], weights[kept]
        self.right = Tail.of(self.x, k, None if censored is None else censored[kept])
        self.left = Tail.of(-self.x, m)
        self.middle = np.unique(self.x[~self.right.rows & ~self.left.rows])

    def _below(self, q, *, strictly=False):
        """Each row's chance of lying below q, under the fitted tails."""
        chance = 1.0 * (self.x < q if strictly else self.x <= q)
        for side, tail in ((1, self.right), (-1, self.left)):
            if tail.rows.any():
                beyond = (tail.threshold / max(side * q, tail.threshold)) ** tail.alpha
                chance[tail.rows] = 1 - beyond if side > 0 else beyond
        return chance

    def quantile(self, p):
        def miss(q, **how):
            return np.average(self._below(q, **how), weights=self.weights) - p

        if miss(self.middle[0], strictly=True) > 0:
            return optimize.brentq(miss, -1e9, -self.left.threshold, xtol=1e-14, maxiter=500)
        if miss(self.middle[-1]) < 0:
            return optimize.brentq(miss, self.right.threshold, 1e9, xtol=1e-14, maxiter=500)
        return next(q for q in self.middle if miss(q) >= 0)

    def quantile_statistic(self, p, q):
        """With no tail on a side, q must lie within the data there."""
        for side, tail, chance in ((1, self.right, 1 - p), (-1, self.left, p)):
            if side * q > tail.threshold:

                def total(v, side=side, tail=tail, chance=chance):
                    survival = (tail.threshold / (side * q)) ** np.exp(v)[..., None]
                    g = self.weights * (tail.rows * survival - chance)
                    return tail.statistic(np.exp(v)) + owen(g)

                return float(least(total, HEAVIEST, LIGHTEST))
        before, through = (self.weights * (self._below(q, strictly=s) - p) for s in (True, False))
        if before.sum() <= 0 <= through.sum():  # some split of the atom at q needs no tilt
            return 0.0
        return float(owen(before if before.sum() > 0 else through))

    def _shortfall_equation(self, p, value, t, alpha):
        t, alpha = np.asarray(t)[..., None], np.asarray(alpha)[..., None]
        return self.weights * (t + self.right.excess(self.x, t, alpha) / (1 - p) - value)

    def shortfall(self, p):
        assert not self.left.rows.any()
        assert self.right.alpha > 1
        g = self._shortfall_equation(p, 0.0, self.quantile(p), self.right.alpha)
        return g.sum() / self.weights.sum()

    def shortfall_statistic(self, p, value):
        """The shortfall is a minimum over t: at most `value` if some t is, at least if all are."""
        tail = self.right

        def over_alpha(cost, shape=()):
            if not tail.rows.any():
                return cost(np.full((*shape, 1), tail.alpha))[..., 0]

            def total(v):
                return tail.statistic(1 + np.exp(v)) + cost(1 + np.exp(v))

            return least(total, np.full(shape, HEAVIEST), LIGHTEST, rounds=7)

        def at_most(t):
            def cost(alpha):
                g = self._shortfall_equation(p, value, t[..., None], alpha)
                return np.where(g.sum(axis=-1) > 0, owen(g), 0.0)

            return over_alpha(cost, t.shape)

        def at_least(alpha):
            def slack(t):
                # Where t needs no tilt, the mean of g leads the search to those that do.
                g = self._shortfall_equation(p, value, t, alpha[..., None])
                return np.where(g.sum(axis=-1) < 0, -owen(g), g.sum(axis=-1))

            low = np.full(alpha.shape, self.x.min())
            return np.maximum(-least(slack, low, value, rounds=12), 0.0)

        if value > self.shortfall(p):
            return float(over_alpha(at_least))
        # The equation is linear in t between observations, so only those need to be tried.
        found = at_most(self.middle).min()
        if value > tail.threshold:
            found = min(found, least(at_most, tail.threshold, value, rounds=6))
        return float(found)


class Contrast(NamedTuple):
    """How a contrast is made of a and b, and each of those of the contrast and the other."""

    of: object
    a: object
    b: object


CONTRASTS = {
    "difference": Contrast(np.subtract, lambda value, b: b + value, lambda value, a: a - value),
    "ratio": Contrast(np.divide, lambda value, b: b * value, lambda value, a: a / value),
}


class Profile(NamedTuple):
    """One sample's statistic for arrays of values, its estimate, and the values where it jumps."""

    statistic: object
    estimate: float
    atoms: tuple = ()


def quantile_profile(x, p, k):
    """An unweighted quantile with a right tail. Its masses have a closed form, so it is fast."""
    sample, n = Weighted(x, k=k), len(x)
    tail, middle = sample.right, np.sort(x)[: n - k]

    def binomial(count, chance):
        return 2 * (special.kl_div(count, n * chance) + special.kl_div(n - count, n - n * chance))

    def statistic(q):
        depth = np.log(np.maximum(q, tail.threshold) / tail.threshold)[..., None]

        def total(v):
            mass = np.exp(np.minimum(np.log1p(-p) + np.exp(v) * depth, 0.0))
            return tail.statistic(np.exp(v)) + binomial(k, mass)

        in_tail = least(total, np.full(np.shape(q), HEAVIEST), LIGHTEST)
        count = np.clip(n * p, *(np.searchsorted(middle, q, side) for side in ("left", "right")))
        return np.where(q > tail.threshold, in_tail, binomial(count, p))

    return Profile(statistic, sample.quantile(p), sample.middle)


def at_atoms(kind, a, b, value):
    """The least summed statistic with either value at an atom. For two step functions that is all.

    An atom is passed as it is, since a sum that rounds would miss it.
    """
    contrast, (ours, theirs) = CONTRASTS[kind], (np.asarray(p.atoms, float) for p in (a, b))
    first = np.append(ours, contrast.a(value, theirs))
    second = np.append(contrast.b(value, ours), theirs)
    return np.min(a.statistic(first) + b.statistic(second)) if len(first) else np.inf


def contrast_statistic(kind, a, b, value):
    """The minimum over t of l_a(t + value) + l_b(t), or of l_a(value t) + l_b(t) if all is > 0."""
    contrast = CONTRASTS[kind]

    def total(t):
        return a.statistic(contrast.a(value, t)) + b.statistic(t)

    # Beyond the two estimates, both terms rise. Between them the sum may have several dips.
    grid = np.linspace(*sorted([b.estimate, contrast.b(value, a.estimate)]), 101)
    values = np.pad(total(grid), 1, constant_values=np.inf)
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    dips = dips[np.argsort(values[1:-1][dips])[:3]]
    smooth = least(total, grid[np.maximum(dips - 1, 0)], grid[np.minimum(dips + 1, 100)], rounds=6)
    return min(smooth.min(initial=np.inf), at_atoms(kind, a, b, value))


def enumerated_limits(kind, a, b, cut):
    """The limits of a contrast of two step functions, from every pair of their atoms."""
    ours, theirs = (np.asarray(p.atoms, float) for p in (a, b))
    accepted = a.statistic(ours)[:, None] + b.statistic(theirs) <= cut
    assert not accepted[[0, -1]].any(), "a limit may lie beyond the data"
    assert not accepted[:, [0, -1]].any(), "a limit may lie beyond the data"
    values = CONTRASTS[kind].of(ours[:, None], theirs)[accepted]
    return values.min(), values.max()
