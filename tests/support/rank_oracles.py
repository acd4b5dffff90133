"""Distorted means under a law with a Pareto tail, and the likelihood ratio for them by brute force.

It shares no code with elkit. Unlike elkit, it takes no quantity to first order in the masses.
"""

import numpy as np
from equation_oracles import Model
from scipy import integrate, optimize


def distorted(distortion, middle, masses, threshold, alpha, kink=None):
    """∫ ψ(P(X > t)) dt. The last mass is the tail's."""
    beyond = np.cumsum(masses[::-1])[::-1]
    below = np.diff(np.append(middle, threshold), prepend=0) @ distortion(beyond.clip(max=1))
    corner = np.log(masses[-1] / kink) / alpha if kink and kink < masses[-1] else 1.0
    return below + threshold * sum(
        integrate.quad(
            lambda t: np.exp(t) * distortion(masses[-1] * np.exp(-alpha * t)),
            *ends,
            epsabs=0,
            epsrel=1e-12,
        )[0]
        for ends in ((0, corner), (corner, 600 / alpha))
    )


def fitted_law(x, k, weights=None, censored=None):
    """The arguments of `distorted` at the empirical masses and Hill's estimate."""
    order = np.argsort(x)
    x, weights = x[order], np.ones(len(x)) if weights is None else weights[order]
    seen = k if censored is None else k - censored.sum()
    masses = np.append(weights[:-k], weights[-k:].sum()) / weights.sum()
    return x[:-k], masses, x[-k], seen / np.log(x[-k:] / x[-k]).sum()


def exact_statistic(quantity, value, x, k, order):
    """The least statistic at which `quantity(middle, masses, threshold, alpha)` has this value."""
    model = Model(x, k, order=order)

    def violation(v):
        masses, (alpha,) = model.unpack(v)
        return quantity(model.middle, masses, model.thresholds[0], alpha) - value

    found = optimize.minimize(
        model.statistic,
        model.start(0),
        constraints={"type": "eq", "fun": violation},
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert abs(violation(found.x)) < 1e-7
    return found.fun


def weighted_quantiles(psi, model, v):
    """∫ Q(1 - s) dψ(s) under a `Model` with two tails, for a `numpy.polynomial.Polynomial` ψ."""
    masses, (right, left) = model.unpack(v)
    top, bottom = masses[-2:]
    total = -model.middle @ np.diff(psi(1 - bottom - np.cumsum(np.append(0, masses[:-2]))))
    slope = psi.deriv()
    from_below = slope(np.polynomial.Polynomial([1, -1]))
    tails = zip((slope, from_below), (top, bottom), (right, left), model.thresholds, strict=True)
    for weight, mass, alpha, threshold in tails:
        powers = np.arange(len(weight.coef)) + 1
        total += threshold * weight.coef @ (mass**powers / (powers - 1 / alpha))
    return total


def least_statistic(quantity, value, model):
    """The least statistic at which `quantity(v)` has this value."""
    found = optimize.minimize(
        model.statistic,
        model.start(0),
        constraints={"type": "eq", "fun": lambda v: quantity(v) - value},
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert abs(quantity(found.x) - value) < 1e-7
    return found.fun
