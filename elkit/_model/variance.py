"""The equations of the variance: E(X - μ) = 0 and E(X - μ)² = σ², with θ = (μ, σ²)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array
from elkit._model import functionals, quadrature
from elkit._model.equations import Equations, mean_of_g
from elkit._model.sample import Sample, Tail
from elkit._runtime.pytrees import pytree
from elkit._tails.coordinates import Box

POWERS = np.array([1.0, 2.0])


@pytree
@dataclass(frozen=True)
class Variance(Equations):
    def at(self, value: Array, theta: Array, covariates: Any) -> Array:
        deviation = value - theta[0]
        return jnp.stack([deviation, deviation**2 - theta[1]])

    def over_tail(self, tail: Tail, params: Array, theta: Array) -> Callable[[Any], Array]:
        first, second = (tail.model.power_excess(params, tail.threshold, r) for r in POWERS)
        if first is None or second is None:
            mean = quadrature.tail_expectation(
                tail, params, lambda x: self.at(x / tail.unit, theta, None), POWERS
            )
        else:
            threshold = tail.side * tail.threshold / tail.unit
            spread = threshold**2 * (second - first * (2 + first))
            mean = self.at(threshold * (1 + first), theta, None) + jnp.stack([0.0, spread])
        return lambda _: mean

    def growth(self, side: int) -> Array:
        return 2.0

    def start(self, sample: Sample, params: tuple[Array, ...]) -> Array:
        def about(centre: Array) -> Array:
            return mean_of_g(self, sample, params, jnp.stack([centre, 0.0]))

        mean = about(0.0)[0]
        return jnp.stack([mean, about(mean)[1]])

    @property
    def starts_at_root(self) -> bool:
        return True

    @property
    def is_linear_in_tails(self) -> bool:
        return True

    def span(self, sample: Sample, theta: Array) -> Box:
        return Box(jnp.array([-jnp.inf, 0.0]), jnp.full(2, jnp.inf))

    def divergence(self, tail: Tail) -> Array:
        return jnp.array([0.0, 1.0])

    def cost(self, tail: Tail) -> int:
        return functionals.Power(2.0, 1.0).cost(tail)
