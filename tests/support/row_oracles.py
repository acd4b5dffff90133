"""The primal problem for rows with covariates, by SLSQP. It shares no code with elkit."""

import numpy as np
from scipy import optimize


def primal_statistic(x, k, g, free=()):
    """The least statistic at which `g(values, free)`, with a column for each row, has mean zero.

    Every row has a mass. The k largest values, which must not tie with the rest, are replaced by
    their Pareto tail's mean. `free` is a start for any parameters that are profiled out.
    """
    n, threshold = len(x), np.sort(x)[-k]
    in_tail = x >= threshold
    logs = np.log(x[in_tail] / threshold).sum()
    best = max(k / logs, 1.0)

    def unpack(v):
        masses = np.exp(v[:n])
        return masses / masses.sum(), 1 + np.exp(v[n]), v[n + 1 :]

    def statistic(v):
        masses, alpha, _ = unpack(v)
        return -2 * (np.log(n * masses).sum() + k * np.log(alpha / best) - (alpha - best) * logs)

    def violation(v):
        masses, alpha, others = unpack(v)
        return (
            np.atleast_2d(g(np.where(in_tail, threshold * alpha / (alpha - 1), x), others)) @ masses
        )

    def slopes(function):
        return lambda v: np.array([function(v + 1e-30j * e).imag for e in np.eye(len(v))]).T * 1e30

    found = []
    for shift in (0, 1.5):  # from the fit, and from a heavier tail
        start = np.concatenate([np.zeros(n), [np.log(max(best - 1, 0.1)) - shift], free])
        with np.errstate(all="ignore"):
            fit = optimize.minimize(
                statistic,
                start,
                jac=slopes(statistic),
                constraints={"type": "eq", "fun": violation, "jac": slopes(violation)},
                method="SLSQP",
                options={"ftol": 1e-13, "maxiter": 300},
            )
            if np.abs(violation(fit.x)).max() < 1e-9:
                found.append(fit.fun)
    return min(found)
