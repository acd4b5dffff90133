"""The constraint (2.4) in general: equations E g(X, θ, Z) = 0 that define a parameter θ.

Everything that elkit estimates is a subclass of `Equations`. The solver knows no other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from elkit._model import likelihood, quadrature
from elkit._model.coordinates import Box
from elkit._model.functionals import IDENTITY, Functional
from elkit._model.likelihood import Support
from elkit._model.sample import Sample, Tail
from elkit._model.shapes import AllParams, Floats, Kinks, Params, PerEquation, PerRow, Scalar, Theta
from elkit._runtime.arrays import pytree


class Equations(ABC):
    """A JAX pytree that gives g on the middle and on the tails. θ and g are always vectors."""

    degree: ClassVar[int | None] = (
        None  # of g in the middle's values. If 1 or 2, they are compressed
    )
    starts_at_root: ClassVar[bool] = False  # whether `start` is the root, with nothing to seek
    fills_span: ClassVar[bool] = False  # whether the model reaches every θ within `span`
    # Whether what the model reaches may end at any value, where a search is slow and may fail.
    may_end_anywhere: ClassVar[bool] = False
    # Whether θ is the mean and then moments about it, which only tied data make dependent.
    are_moments: ClassVar[bool] = False

    @abstractmethod
    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        """g at one row of the middle."""

    @abstractmethod
    def growth(self, side: int) -> Scalar:
        """The greatest power of |x| at which g grows on that side."""

    @abstractmethod
    def start(self, sample: Sample, params: AllParams) -> Theta:
        """A θ from which to seek the root of the equations under the empirical masses."""

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        """The function from a row's covariates to the mean of g under the tail's law."""
        return lambda z: quadrature.tail_expectation(tail, params, *self.integrand(tail, theta, z))

    def integrand(
        self, tail: Tail, theta: Theta, covariates: Any
    ) -> tuple[Callable, Floats, Kinks]:
        """What `over_tail` integrates: g as a function of x alone, with its growth and kinks."""
        return lambda x: self.at(x / tail.unit, theta, covariates), self.growth(tail.side), ()

    def count(self, parameters: int) -> int:
        """How many equations there are for a θ of this length."""
        return parameters

    @property
    def in_middle(self) -> Functional:
        """The function of x whose values the middle holds."""
        return IDENTITY

    @property
    def is_linear_in_tails(self) -> bool:
        """Whether the tails enter g through plain moments, as the test of uniqueness assumes."""
        return False

    def span(self, sample: Sample, theta: Theta) -> Box:
        """Bounds that no component of θ reaches or passes. They need not be tight."""
        return Box(jnp.full_like(theta, -jnp.inf), jnp.full_like(theta, jnp.inf))

    def divergence(self, tail: Tail) -> Theta | None:
        """The sign with which each component of θ diverges at this tail's boundary, or zero.

        None has the solver find it by following the root there.
        """
        return None

    def quadrature_error(self, tail: Tail, params: Params, theta: Theta) -> Scalar:
        """The relative error of `over_tail`, judged by a finer rule."""
        return jnp.zeros(())

    def cost(self, tail: Tail) -> int:
        """How many points `over_tail` evaluates, by which the chunks of a batch are sized."""
        rows = 1 if tail.covariates is None else tail.row_counts.shape[-1]
        return rows * quadrature.node_count()

    def deviations(self, sample: Sample, params: AllParams, theta: Theta) -> Support:
        """g at each row of the middle, and its mean at each row of each tail, times the weights."""
        middle = sample.middle
        at_middle = jax.vmap(self.at, (0, None, 0), 1)(middle.values, theta, middle.covariates)
        at_tails = []
        for tail, shape in zip(sample.tails, params, strict=True):
            mean, z = self.over_tail(tail, shape, theta), tail.covariates
            at_rows = mean(None)[:, None] if z is None else jax.vmap(mean, 0, 1)(z)
            at_rows = _times(tail.weights, at_rows)
            at_tails.append(jnp.where(tail.row_counts[None] > 0, at_rows, 0.0))
        return Support(_times(middle.weights, at_middle), tuple(at_tails))


def _times(weights: PerRow | None, g: Floats) -> Floats:
    return g if weights is None else weights[None] * g


class AffineEquations(Equations):
    """Equations that are affine in one functional of x, whose values the middle holds.

    A row of a tail is then a row like any other, with the tail's mean for its value.
    """

    functional: Functional

    degree = 1

    @property
    def in_middle(self) -> Functional:
        return self.functional

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        mean = self.functional.tail_mean(tail, params)
        return lambda covariates: self.at(mean, theta, covariates)

    def growth(self, side: int) -> Scalar:
        return self.functional.growth(side)

    @property
    def is_linear_in_tails(self) -> bool:
        return self.functional.homogeneity is not None

    def quadrature_error(self, tail: Tail, params: Params, theta: Theta) -> Scalar:
        return self.functional.quadrature_error(tail, params)

    def cost(self, tail: Tail) -> int:
        return self.functional.cost(tail)


def empirical_mean(sample: Sample, of: Support) -> Floats:
    """The mean of a quantity under the masses 1/n and k/n of (2.5)."""
    return likelihood.total(likelihood.counts(sample), of) / sample.n


def mean_weight(sample: Sample) -> Scalar:
    """The mean of the user's weights, or one if there are none."""
    if sample.middle.weights is None:
        return 1.0
    return empirical_mean(sample, likelihood.weights(sample))


def mean_of_g(equations: Equations, sample: Sample, params: AllParams, theta: Theta) -> PerEquation:
    """E g under the fitted law: the empirical masses with their weights, and these tails."""
    deviation = equations.deviations(sample, params, theta)
    return empirical_mean(sample, deviation) / mean_weight(sample)


def separate_roots(equations: Equations, sample: Sample, params: AllParams, size: int) -> Theta:
    """The root of equations that are each linear in their own component of θ."""
    mean = partial(mean_of_g, equations, sample, params)
    value, slope = jax.jvp(mean, (jnp.zeros(size),), (jnp.ones(size),))
    return -value / slope


@pytree
@dataclass(frozen=True)
class Expectation(AffineEquations):
    """The paper's own constraint (2.4): E g(X) = μ."""

    functional: Functional

    starts_at_root = True
    fills_span = True

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return value - theta

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return mean_of_g(self, sample, params, jnp.zeros(1))

    def span(self, sample: Sample, theta: Theta) -> Box:
        low, high = sample.middle.low, sample.middle.high
        for tail in sample.tails:
            least, greatest = (
                jnp.where(tail.count > 0, end, low) for end in self.functional.tail_range(tail)
            )
            low, high = jnp.minimum(low, least), jnp.maximum(high, greatest)
        return Box(low[None], high[None])

    def divergence(self, tail: Tail) -> Theta:
        least, greatest = self.functional.tail_range(tail)
        return jnp.array([1.0 * jnp.isinf(greatest) - 1.0 * jnp.isinf(least)])
