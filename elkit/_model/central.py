"""Moments about the mean, which is one more component of θ."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elkit._model import quadrature
from elkit._model.coordinates import Box
from elkit._model.equations import Equations, mean_of_g
from elkit._model.functionals import Power
from elkit._model.sample import RIGHT, Sample, Tail
from elkit._model.shapes import AllParams, Floats, Kinks, Params, PerEquation, Scalar, Theta
from elkit._runtime.arrays import pytree

_POWERS = np.array([1.0, 2.0])


class Moments(Equations):
    """Equations whose roots and tails have closed forms, which spares `estimator` a search."""

    starts_at_root = True
    are_moments = True

    @property
    @abstractmethod
    def powers(self) -> dict[str, Scalar]:
        """The parameters, each with the power of x's unit that it is measured in."""


@pytree
@dataclass(frozen=True)
class CentralMoment(Moments):
    """E(X - μ) = 0 and E (X - μ)^r = m, with θ = (μ, m). The order r is above one."""

    power: Power

    @property
    def powers(self) -> dict[str, Scalar]:
        return {"mean": 1, "moment": self.power.order}

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        deviation = value - theta[0]
        # Below r = 2 the second derivative is infinite at a value that equals the mean.
        moment = jnp.where(deviation == 0, 0.0, self.power(jnp.where(deviation == 0, 1, deviation)))
        return jnp.stack([deviation, moment - theta[1]])

    def growth(self, side: int) -> Scalar:
        return self.power.order

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        """A fractional power is not smooth on either side of the mean, so the rule is the finer."""
        g, order, _ = self.integrand(tail, theta, None)
        about = jnp.array([1.0, order]), theta[0] * tail.unit
        mean = quadrature.tail_expectation(tail, params, g, *about, order=quadrature.FINER_ORDER)
        return lambda _: mean

    def start(self, sample: Sample, params: AllParams) -> Theta:
        mean = mean_of_g(self, sample, params, jnp.zeros(2))[0]
        return jnp.stack([mean, mean_of_g(self, sample, params, jnp.stack([mean, 0.0]))[1]])

    def span(self, sample: Sample, theta: Theta) -> Box:
        least = jnp.where(self.power.left_sign > 0, 0.0, -jnp.inf)
        return Box(jnp.array([-jnp.inf, least]), jnp.full(2, jnp.inf))

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([0.0, 1.0 if tail.side == RIGHT else self.power.left_sign])


@pytree
@dataclass(frozen=True)
class StandardisedMoment(Moments):
    """E(X - μ) = 0, E(X - μ)² = σ² and E((X - μ)/σ)^r = c + γ, with θ = (μ, σ², γ).

    The order r is 3 or 4, and c is that moment of a normal law. Both share one kernel.
    """

    order: Scalar

    @property
    def powers(self) -> dict[str, Scalar]:
        return {"mean": 1, "variance": 2, "skewness" if self.order == 3 else "kurtosis": 0}

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        mean, variance, gamma = theta
        deviation = value - mean
        z = deviation / jnp.sqrt(variance)
        moment = jnp.where(self.order == 3, z**3, z**4 - 3)
        return jnp.stack([deviation, deviation**2 - variance, moment - gamma])

    def growth(self, side: int) -> Scalar:
        return self.order

    def integrand(
        self, tail: Tail, theta: Theta, covariates: Any
    ) -> tuple[Callable, Floats, Kinks]:
        g, order, kinks = super().integrand(tail, theta, covariates)
        return g, jnp.array([1.0, 2.0, order]), kinks

    def start(self, sample: Sample, params: AllParams) -> Theta:
        def about(mean: Scalar, variance: Scalar) -> PerEquation:
            return mean_of_g(self, sample, params, jnp.array([mean, variance, 0.0]))

        mean = about(0.0, 1.0)[0]
        variance = about(mean, 0.0)[1]
        # Far from zero the mean is rounded, by what is left of the first equation.
        at_mean, slope = jax.jvp(lambda at: about(at, variance), (mean,), (jnp.ones(()),))
        return jnp.stack([mean, variance, at_mean[2] + slope[2] * at_mean[0]])

    def span(self, sample: Sample, theta: Theta) -> Box:
        least = jnp.where(self.order == 3, -jnp.inf, -2.0)
        return Box(jnp.array([-jnp.inf, 0.0, least]), jnp.full(3, jnp.inf))

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([0.0, 0.0, jnp.where(self.order == 3, tail.side, 1.0)])


@pytree
@dataclass(frozen=True)
class Variance(Moments):
    """E(X - μ) = 0 and E(X - μ)² = σ², with θ = (μ, σ²)."""

    degree = 2
    is_linear_in_tails = True

    @property
    def powers(self) -> dict[str, Scalar]:
        return {"mean": 1, "variance": 2}

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        deviation = value - theta[0]
        return jnp.stack([deviation, deviation**2 - theta[1]])

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        distance = tail.threshold - (0.0 if tail.origin is None else tail.origin)
        first, second = (tail.law.power_excess(params, distance, r) for r in _POWERS)
        if first is None or second is None or tail.ceiling is not None:
            mean = quadrature.tail_expectation(
                tail, params, lambda x: self.at(x / tail.unit, theta, None), _POWERS
            )
        else:
            centre = tail.side * (tail.threshold + distance * first) / tail.unit
            spread = (distance / tail.unit) ** 2 * (second - first * (2 + first))
            mean = self.at(centre, theta, None) + jnp.stack([0.0, spread])
        return lambda _: mean

    def growth(self, side: int) -> Scalar:
        return 2.0

    def start(self, sample: Sample, params: AllParams) -> Theta:
        def about(centre: Scalar) -> PerEquation:
            return mean_of_g(self, sample, params, jnp.stack([centre, 0.0]))

        mean = about(0.0)[0]
        return jnp.stack([mean, about(mean)[1]])

    def span(self, sample: Sample, theta: Theta) -> Box:
        return Box(jnp.array([-jnp.inf, 0.0]), jnp.full(2, jnp.inf))

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([0.0, 1.0])

    def cost(self, tail: Tail) -> int:
        return Power(2.0, 1.0).cost(tail)
