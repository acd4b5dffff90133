"""Two arms of an experiment as one sample, whose covariate marks the treated rows."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model.equations import AffineEquations
from elkit._model.functionals import Functional
from elkit._model.sample import Sample
from elkit._model.weighted import separate_roots
from elkit._runtime.pytrees import pytree


@pytree
@dataclass(frozen=True)
class Arms(AffineEquations):
    """E Z(X - θ₀) = 0 and E (1 - Z)(X - θ₁) = 0, so θ is the treatment's mean and the control's.

    How a contrast diverges depends on each arm's share of the tail, so the solver follows θ there.
    """

    functional: Functional

    def at(self, value: Array, theta: Array, covariates: Any) -> Array:
        return jnp.append(covariates, 1 - covariates) * (value - theta)

    def start(self, sample: Sample, params: tuple[Array, ...]) -> Array:
        return separate_roots(self, sample, params, 2)

    @property
    def starts_at_root(self) -> bool:
        return True


@pytree
@dataclass(frozen=True)
class Between:
    """The target θ₀ - θ₁, θ₀ / θ₁ or θ₁ / θ₀. Which one is data, so that they share a kernel."""

    held: Array  # the first coordinate. The second is the mean that is subtracted, or divided by
    is_ratio: Array
    inverted: Array

    def coordinates(self, theta: Array) -> Array:
        a, b = jnp.where(self.inverted, theta[::-1], theta)
        return jnp.stack([jnp.where(self.is_ratio, a / jnp.where(self.is_ratio, b, 1.0), a - b), b])

    def theta(self, coordinates: Array) -> Array:
        value, b = coordinates
        pair = jnp.stack([jnp.where(self.is_ratio, value * b, value + b), b])
        return jnp.where(self.inverted, pair[::-1], pair)
