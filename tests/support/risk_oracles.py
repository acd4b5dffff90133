"""Reference statistics for quantiles, expected shortfalls and censored means, in NumPy and SciPy.

They share no code with elkit, and no reasoning about pivots: the expected shortfall is written out
for each place where the quantile may lie, and l0 is maximised there over every mass.
"""

import numpy as np
from scipy import integrate, optimize, stats


def binomial(x, p, value):
    """The least binomial likelihood ratio over the ways to split an atom at `value`."""
    n = len(x)
    below, through = np.sum(x < value), np.sum(x <= value)
    if below <= n * p <= through:
        return 0.0
    counts = np.arange(below, through + 1)
    return 2 * np.min(stats.binom.logpmf(counts, n, counts / n) - stats.binom.logpmf(counts, n, p))


def pareto_loss(tail, observed=None):
    """Minus the log-likelihood of α, from its least value, and the α at which that is."""
    count = len(tail) if observed is None else np.sum(observed)
    best = count / np.log(tail / tail[0]).sum()
    return lambda alpha: count * (alpha / best - 1 - np.log(alpha / best)), best


def mass_loss(q, k, n):
    return stats.binom.logpmf(k, n, k / n) - stats.binom.logpmf(k, n, q)


def least(f, low, high):
    grid = np.linspace(low, high, 402)
    at = 1 + np.nanargmin([f(each) for each in grid[1:-1]])
    found = optimize.minimize_scalar(f, bounds=grid[[at - 1, at + 1]], options={"xatol": 1e-13})
    return found.fun


def in_pareto_tail(x, p, value, k, *, shortfall, observed=None):
    """The statistic if the quantile lies in the right tail. x is sorted."""
    loss, _ = pareto_loss(x[-k:], None if observed is None else observed[-k:])

    def total(inverse):
        quantile = value * (1 - inverse) if shortfall else value
        log_q = np.log(1 - p) + np.log(quantile / x[-k]) / inverse
        possible = quantile >= x[-k] and log_q < 0
        return loss(1 / inverse) + mass_loss(np.exp(log_q), k, len(x)) if possible else 1e9

    return 2 * least(total, 0, 1 - x[-k] / value if shortfall else 4) if value > x[-k] else np.inf


def in_generalized_tail(x, p, value, k, *, shortfall, observed):
    """The same for a generalized Pareto tail. The scale follows from ξ and the mass."""
    excess, seen = x[-k:] - x[-k], observed[-k:]

    def loss(shape, scale):
        law = stats.genpareto
        return (
            -law.logpdf(excess[seen], shape, 0, scale).sum()
            - law.logsf(excess[~seen], shape, 0, scale).sum()
        )

    def constrained(at):
        shape, q = at[0], np.exp(at[1])
        standard = stats.genpareto.isf((1 - p) / q, shape)
        if shortfall:
            standard = (standard + 1) / (1 - shape)
        return loss(shape, (value - x[-k]) / standard) + mass_loss(q, k, len(x))

    def simplex(f, start):
        options = {"xatol": 1e-7, "fatol": 1e-10}
        return optimize.minimize(f, start, method="Nelder-Mead", options=options).fun

    free = simplex(lambda at: loss(at[0], np.exp(at[1])), [0.4, np.log(np.median(excess))])
    return 2 * (simplex(constrained, [0.4, np.log(k / len(x))]) - free)


def in_tempered_tail(x, p, value, k, *, shortfall):
    """The same for the tail exp(-αt - βt²). The mass follows from the point that has this value."""
    t = np.log(x[-k:] / x[-k])

    def loss(at):
        return np.sum(at[0] * t + at[1] * t**2 - np.log(at[0] + 2 * at[1] * t))

    def constrained(at):
        def depth(s):
            return at[0] * s + at[1] * s**2

        def miss(s):
            rest = integrate.quad(lambda r: np.exp(r - depth(r) + depth(s)), s, s + 150)[0]
            return x[-k] * (np.exp(s) + rest) - value

        s = np.log(value / x[-k])
        if shortfall:
            if miss(0) > 0:
                return 1e9
            s = optimize.brentq(miss, 0, s)
        return loss(at) + mass_loss(min((1 - p) * np.exp(depth(s)), 0.999), k, len(x))

    def simplex(f):
        options = {"xatol": 1e-7, "fatol": 1e-10}
        # From a tempered start, no mass may reach a far value, which leaves the search no slope.
        return min(
            optimize.minimize(lambda at: f(at**2), start, method="Nelder-Mead", options=options).fun
            for start in ([1.1, 0.4], [1.1, 0.05])
        )

    return 2 * (simplex(constrained) - simplex(loss))


def _primal(counts, losses, conditions, inequalities):
    """The least loss over masses with these counts and over the tails' indices, by SLSQP."""
    n, size = counts.sum(), len(counts)

    def unpack(v):
        return counts / n * np.exp(v[:size]), np.exp(v[size:])

    def total(v):
        return -counts @ v[:size] + sum(
            f(a) for (f, _), a in zip(losses, unpack(v)[1], strict=True)
        )

    constraints = [
        {"type": "eq", "fun": lambda v: [unpack(v)[0].sum() - 1, conditions(*unpack(v))]},
        {"type": "ineq", "fun": lambda v: inequalities(unpack(v)[0])},
    ]
    start = np.append(np.zeros(size), [np.log(max(best, 1.2)) for _, best in losses])
    bounds = [(-9, 5)] * size + [(1e-4, 4)] * len(losses)
    options = {"ftol": 1e-12, "maxiter": 300}
    found = optimize.minimize(
        total, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    )
    met = np.abs(constraints[0]["fun"](found.x)).max() < 1e-8
    return 2 * found.fun if met and min(constraints[1]["fun"](found.x)) > -1e-8 else np.inf


def shortfall(x, p, value, k=0, m=0, observed=None):
    """The statistic with Pareto tails, whose fitted indices exceed one. x is sorted and short."""
    n, u, found = len(x), x[-k], [np.inf]
    right = [pareto_loss(x[-k:], None if observed is None else observed[-k:])] if k else []
    if k:
        found.append(in_pareto_tail(x, p, value, k, shortfall=True, observed=observed))

    def rows(first, alpha):
        return np.append(x[first : n - k], u * alpha[:1] / (alpha[:1] - 1))

    for first in range(m + 1, n - k + 1):  # a left tail has no atom at its threshold
        # The first row is all that lies below x[first - 1], and the second that value itself.
        quantile = x[first - 1]
        if quantile >= value or binomial(x, p, quantile) > 8:
            continue
        counts = np.array([first - 1, 1, *[1] * (n - k - first), *[k] * (k > 0)], float)

        def miss(mass, alpha, first=first, quantile=quantile):
            return (quantile + mass[2:] @ (rows(first, alpha) - quantile) / (1 - p)) / value - 1

        found.append(_primal(counts, right, miss, lambda w: [p - w[0], w[0] + w[1] - p]))

    if m:

        def miss_on_left(mass, alpha):
            power = 1 - 1 / alpha[-1]
            kept = x[m - 1] * mass[0] * (1 - (p / mass[0]) ** power) / power
            return (kept + mass[1:] @ rows(m, alpha[:-1])) / (1 - p) - value

        counts = np.array([m, *[1] * (n - k - m), *[k] * (k > 0)], float)
        losses = [*right, pareto_loss(-x[:m][::-1])]
        found.append(_primal(counts, losses, miss_on_left, lambda w: [w[0] - p]))
    return min(found)


def censored_mean(x, value, k, observed):
    """The statistic for the mean, with a censored Pareto tail. x is sorted and short."""

    def miss(mass, alpha):
        return mass @ np.append(x[:-k], x[-k] * alpha / (alpha - 1)) / value - 1

    counts = np.append(np.ones(len(x) - k), k)
    return _primal(counts, [pareto_loss(x[-k:], observed[-k:])], miss, lambda w: [1.0])
