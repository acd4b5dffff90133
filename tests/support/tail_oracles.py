"""The primal problem for any tail and any g, solved by SciPy with no code from elkit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from oracles import weighted_statistic
from scipy import optimize, stats


class Law(NamedTuple):
    """A tail for `primal_statistic`. All but `side` speak of the reflected, right tail."""

    side: int
    size: int
    log_density: Callable  # of (params, values, threshold)
    mean: Callable  # of g, given (params, threshold)
    start: tuple
    bounds: tuple


def pareto(side, size, mean, *, above=1.0):
    def log_density(params, x, u):
        return stats.pareto.logpdf(x, params[0], scale=u)

    return Law(side, size, log_density, mean, (above + 1,), ((above + 1e-3, 50),))


def generalized_pareto(side, size, mean, *, below=1.0):
    def log_density(params, x, u):
        return stats.genpareto.logpdf(x, params[0], u, params[1])

    return Law(side, size, log_density, mean, (0.2, 1.0), ((-0.5, below - 1e-3), (1e-3, 1e3)))


def primal_statistic(x, g, laws, value):
    """l(value), by SLSQP over every mass and every tail parameter. For n up to about 60."""
    middle, tails = np.sort(x), []
    for law in laws:
        tails.append(np.sort(law.side * middle)[-law.size :])
        middle = middle[: -law.size] if law.side > 0 else middle[law.size :]
    counts = np.array([1] * len(middle) + [law.size for law in laws])
    ends = np.cumsum([len(counts), *(len(law.start) for law in laws)])

    def tail_loss(params, law, tail):
        return -np.maximum(law.log_density(params, tail, tail[0]), -1e3).sum()

    def loss(v):
        log_masses, *params, _ = np.split(v, ends)
        return sum(map(tail_loss, params, laws, tails)) - counts @ log_masses

    def constraints(v):
        log_masses, *params, _ = np.split(v, ends)
        means = [law.mean(p, tail[0]) for p, law, tail in zip(params, laws, tails, strict=True)]
        masses = np.exp(log_masses)
        return [masses.sum() - 1, masses @ np.append(g(middle), means) - value]

    def gradient(v):
        # Differences are needed only in the tails' parameters.
        rest = optimize.approx_fprime(v[ends[0] :], lambda p: loss(np.append(v[: ends[0]], p)))
        return np.append(-counts, rest)

    def best_fit(law, tail):
        # A simplex can collapse onto a bound, so it gets two starts.
        starts = [np.clip(np.multiply(law.start, c), *np.transpose(law.bounds)) for c in (1, 0.5)]
        options = {"args": (law, tail), "method": "Nelder-Mead", "bounds": law.bounds, "tol": 1e-10}
        fits = [optimize.minimize(tail_loss, start, **options) for start in starts]
        return min(fits, key=lambda fit: fit.fun).x

    fits = list(map(best_fit, laws, tails))
    free = np.concatenate([np.log(counts / len(x)), *fits])
    solution = optimize.minimize(
        loss,
        free,
        jac=gradient,
        method="SLSQP",
        bounds=[(-30, 0)] * len(counts) + [pair for law in laws for pair in law.bounds],
        constraints={"type": "eq", "fun": constraints},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert np.abs(constraints(solution.x)).max() < 1e-9
    return 2 * (solution.fun - loss(free))


def best_statistic(x, k, value, loss, mean, start, **options):
    """The least statistic over a tail's params, by SciPy. `loss` is zero at the fit."""
    middle, counts = np.sort(x)[:-k], np.append(np.ones(len(x) - k), k)

    def statistic(params):
        if np.isinf(mean(params)):  # a simplex may step past the edge
            return np.inf
        return weighted_statistic(np.append(middle, mean(params)), counts, value) + 2 * loss(params)

    return optimize.minimize(statistic, start, method="Nelder-Mead", tol=1e-9, **options).fun
