"""A direct solution of the primal problem, for any constraint on the raw moments of some samples.

It shares no code with elkit, and knows nothing of estimating equations, multipliers or quadrature.
"""

import numpy as np
from scipy import optimize


class Model:
    """One sample: a log mass for each middle point and each tail, then each tail's log(α - r)."""

    def __init__(self, x, k=0, m=0, order=1):
        x = np.sort(x)
        self.order, self.middle = order, x[m : len(x) - k]
        tails = [tail for tail in (x[len(x) - k :], x[:m][::-1]) if len(tail)]
        self.thresholds = np.array([tail[0] for tail in tails])
        self.sizes = np.array([len(tail) for tail in tails])
        self.logs = np.array([np.log(tail / tail[0]).sum() for tail in tails])
        self.counts = np.concatenate([np.ones(len(self.middle)), self.sizes])
        self.best = np.maximum(self.sizes / self.logs, order)
        self.masses = np.log(self.counts / len(x))

    def start(self, shift):
        return np.concatenate(
            [self.masses, np.log(np.maximum(self.best - self.order, 0.1)) - shift]
        )

    def unpack(self, v):
        masses = np.exp(v[: len(self.counts)])
        return masses / masses.sum(), self.order + np.exp(v[len(self.counts) :])

    def statistic(self, v):
        masses, alpha = self.unpack(v)
        shapes = self.sizes * np.log(alpha / self.best) - (alpha - self.best) * self.logs
        return -2 * (self.counts @ (np.log(masses) - self.masses) + shapes.sum())

    def moments(self, v):
        """E X^j for j from 0 to the order."""
        masses, alpha = self.unpack(v)
        j = np.arange(self.order + 1)[:, None]
        return np.hstack([self.middle**j, self.thresholds**j * alpha / (alpha - j)]) @ masses


def primal_statistic(constraint, *models):
    """The least summed statistic at which `constraint(*moments of each model)` is zero."""
    ends = np.cumsum([len(model.start(0)) for model in models])[:-1]

    def statistic(v):
        return sum(m.statistic(part) for m, part in zip(models, np.split(v, ends), strict=True))

    def violation(v):
        parts = zip(models, np.split(v, ends), strict=True)
        return np.atleast_1d(constraint(*(m.moments(part) for m, part in parts)))

    def derivative(function):
        return lambda v: np.array([function(v + 1e-30j * e).imag for e in np.eye(len(v))]).T * 1e30

    tails = [len(model.sizes) for model in models]
    found = []
    for shift in 2 * np.eye(sum(tails) + 1)[:, 1:]:  # from the fit, and from each heavy tail
        shifts = zip(models, np.split(shift, np.cumsum(tails)[:-1]), strict=True)
        with np.errstate(all="ignore"):
            fit = optimize.minimize(
                statistic,
                np.concatenate([model.start(each) for model, each in shifts]),
                jac=derivative(statistic),
                constraints={"type": "eq", "fun": violation, "jac": derivative(violation)},
                method="SLSQP",
                options={"ftol": 1e-13, "maxiter": 300},
            )
            if np.abs(violation(fit.x)).max() < 1e-9:
                found.append(fit.fun)
    return min(found)
