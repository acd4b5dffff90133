"""Quotients of two expectations, where each row has one covariate that is not negative."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model.equations import AffineEquations, empirical_mean
from elkit._model.expectation import Expectation
from elkit._model.functionals import Functional
from elkit._model.sample import Sample, Tail
from elkit._runtime.pytrees import pytree


def separate_roots(
    equations: AffineEquations, sample: Sample, params: tuple[Array, ...], size: int
) -> Array:
    """The root of equations that are each linear in their own component of θ."""

    def mean(theta: Array) -> Array:
        return empirical_mean(sample, equations.deviations(sample, params, theta))

    value, slope = jax.jvp(mean, (jnp.zeros(size),), (jnp.ones(size),))
    return -value / slope


@pytree
@dataclass(frozen=True)
class WeightedExpectation(Expectation):
    """E W(g(X) - θ) = 0. With positive weights, θ has the range of a plain expectation."""

    def at(self, value: Array, theta: Array, covariates: Any) -> Array:
        return covariates[0] * (value - theta)

    def start(self, sample: Sample, params: tuple[Array, ...]) -> Array:
        return separate_roots(self, sample, params, 1)


@pytree
@dataclass(frozen=True)
class RatioOfMeans(AffineEquations):
    """E(X - θD) = 0."""

    functional: Functional

    def at(self, value: Array, theta: Array, covariates: Any) -> Array:
        return value - theta * covariates[0]

    def start(self, sample: Sample, params: tuple[Array, ...]) -> Array:
        return separate_roots(self, sample, params, 1)

    @property
    def starts_at_root(self) -> bool:
        return True

    def divergence(self, tail: Tail) -> Array:
        return jnp.array([1.0 * tail.side])
