"""Regression for the mean: E Z(Y - μ(Z·θ)) = 0, where μ is the identity or the exponential."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model.equations import AffineEquations
from elkit._model.functionals import Functional
from elkit._model.likelihood import along
from elkit._model.sample import Sample
from elkit._model.targets import Target
from elkit._runtime.pytrees import pytree


@pytree
@dataclass(frozen=True)
class Regression(AffineEquations):
    """The equations of least squares, or with a log link those of Poisson regression."""

    functional: Functional
    log_link: bool = field(metadata={"static": True})

    def at(self, value: Array, theta: Array, covariates: Any) -> Array:
        predictor = along(theta, covariates)
        return covariates * (value - (jnp.exp(predictor) if self.log_link else predictor))

    def start(self, sample: Sample, params: tuple[Array, ...]) -> Array:
        """Least squares; for a log link, the θ that comes nearest to a constant mean."""
        design = [sample.middle.covariates] + [tail.rows.covariates for tail in sample.tails]  # type: ignore[union-attr]
        weights = [sample.middle.weights] + [tail.row_weights for tail in sample.tails]
        values = [sample.middle.values] + [
            jnp.full_like(tail.row_weights, self.functional.tail_mean(tail, shape))
            for tail, shape in zip(sample.tails, params, strict=True)
        ]
        z, w, y = (jnp.concatenate(parts) for parts in (design, weights, values))
        if self.log_link:
            y = jnp.log(w @ y / sample.n)
        return jnp.linalg.solve(z.T @ (w[:, None] * z), z.T @ (w * y))

    @property
    def starts_at_root(self) -> bool:
        return not self.log_link


@pytree
@dataclass(frozen=True)
class InBasis:
    """A target on `forward @ θ`."""

    inner: Target
    forward: Array
    backward: Array  # its inverse

    @property
    def held(self) -> Array:
        return self.inner.held

    def coordinates(self, theta: Array) -> Array:
        return self.inner.coordinates(along(theta, self.forward.T))

    def theta(self, coordinates: Array) -> Array:
        return along(self.inner.theta(coordinates), self.backward.T)
