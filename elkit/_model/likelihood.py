"""Section 2 of Peng (2004): the log-likelihood l0, its constraints and their Lagrangian.

A tail is written as its mass q = c|u|^-α and its shape, where u is the threshold. Then

    k log α + k log c - (α + 1) Σ log X_i  =  k log q + Σ log f(X_i | X_i ≥ u),

which is the paper's l1 for a Pareto density f, and makes sense for any other f. To the
constraints a tail is one more support point, at the mean of g over that tail. That mean carries
the sign of g, which corrects the left tail's term in (2.4).

The strict inequalities (2.2) hold by construction: masses enter through their logarithms, and
the solver moves in coordinates that keep α above the order of the moment.
"""

from typing import NamedTuple

import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model.functionals import Functional
from elkit._model.sample import Sample, Tail


class Support(NamedTuple):
    """One quantity at each point of the middle, and at each tail."""

    middle: Array
    tails: tuple[Array, ...]


class Distribution(NamedTuple):
    """A member of the model. Masses are logs of ratios to the empirical ones, 1/n and k/n."""

    log_mass: Support  # log(n p_i), and log(n q / k) for each tail
    params: tuple[Array, ...]  # each tail's shape


def tail_log_likelihood(tail: Tail, params: Array) -> Array:
    """Σ log f(X_i | X_i ≥ u) over one tail."""
    return jnp.sum(tail.weights * tail.model.log_density(params, tail.values, tail.threshold))


def l0(sample: Sample, distribution: Distribution) -> Array:
    """l0 = l1 + l2, less a constant that would only cost digits."""
    log_mass, params = distribution
    l1 = sum(
        tail.count * log_q + tail_log_likelihood(tail, shape)
        for tail, log_q, shape in zip(sample.tails, log_mass.tails, params, strict=True)
    )
    l2 = jnp.sum(sample.middle.weights * log_mass.middle)
    return l1 + l2


def expect(sample: Sample, distribution: Distribution, of: Support) -> Array:
    """Σ p_i y_i + Σ q t: the expectation of a quantity, which may have a last axis."""
    log_mass = distribution.log_mass
    total = jnp.dot(sample.middle.weights * jnp.exp(log_mass.middle), of.middle)
    for tail, log_q, at_tail in zip(sample.tails, log_mass.tails, of.tails, strict=True):
        total += tail.count * jnp.exp(log_q) * at_tail
    return total / sample.n


def deviations(
    sample: Sample, functional: Functional, params: tuple[Array, ...], value: Array
) -> Support:
    """g - μ: at each middle point, and averaged over each tail."""
    means = (functional.tail_mean(*pair) for pair in zip(sample.tails, params, strict=True))
    return Support(sample.middle.values - value, tuple(mean - value for mean in means))


def mass_constraint(sample: Sample, distribution: Distribution) -> Array:
    """(2.3): the masses sum to one where this is zero."""
    ones = Support(jnp.ones_like(sample.middle.weights), (1.0,) * len(sample.tails))
    return expect(sample, distribution, ones) - 1


def moment_constraint(sample: Sample, distribution: Distribution, deviation: Support) -> Array:
    """(2.4): given (2.3), the expectation of g is μ where this is zero."""
    return expect(sample, distribution, deviation)


def lagrangian(
    sample: Sample,
    distribution: Distribution,
    deviation: Support,
    mass_multiplier: Array,
    moment_multiplier: Array,
) -> Array:
    """l0 with (2.3) and (2.4). The moment's multiplier is the paper's λ2."""
    return (
        l0(sample, distribution)
        - mass_multiplier * mass_constraint(sample, distribution)
        - jnp.dot(moment_multiplier, moment_constraint(sample, distribution, deviation))
    )


def tilt(deviation: Support, params: tuple[Array, ...], multiplier: Array) -> Distribution:
    """(4.5): the masses p = 1/(n (1 + λ(g - μ))) at which the Lagrangian is stationary.

    Here λ = λ2/n. It is a vector when the deviations have a last axis of several equations.
    """

    def log_mass(at: Array) -> Array:
        return -jnp.log1p(jnp.dot(at, multiplier) if jnp.ndim(multiplier) else at * multiplier)

    masses = Support(log_mass(deviation.middle), tuple(map(log_mass, deviation.tails)))
    return Distribution(masses, params)


def dual(sample: Sample, deviation: Support, params: tuple[Array, ...], multiplier: Array) -> Array:
    """Minus the Lagrangian at the masses (4.5), where its two constraint terms cancel.

    Its minimum over the shapes of its maximum over λ is minus the maximum of l0 under
    (2.2)-(2.4).
    """
    return -l0(sample, tilt(deviation, params, multiplier))
