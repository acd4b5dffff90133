"""The constraints for a p-quantile θ, and for the expected shortfall beyond it.

The quantile is P(X > θ) = 1 - p. In the middle that leaves the shapes alone, and the likelihood
ratio is a binomial one. In a tail it is q S(θ) = 1 - p, where S is the model's survival function.

The expected shortfall is the least value over θ of θ + E(X - θ)₊/(1 - p), which the quantile
attains. For each θ up to the right threshold that is one expectation, of `Excess`. Beyond the
threshold the least value is again q S = 1 - p, at the point past which the tail has that mean.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from elkit._arrays import Array
from elkit._model import quadrature
from elkit._model.equations import Equations
from elkit._model.functionals import IDENTITY
from elkit._model.sample import RIGHT, Sample, Tail
from elkit._runtime.pytrees import pytree
from elkit._tails import numerical
from elkit._tails.protocol import TailModel

_MOST_STEPS = 60
_SHALLOWEST = 1e-14  # a depth that stands for zero, where a model's slope may be infinite


def binomial_statistic(below: Array, n: Array, p: Array) -> Array:
    """l for giving probability p to the `below` smallest of n observations."""
    return 2 * (special.kl_div(below, n * p) + special.kl_div(n - below, n * (1 - p)))


@dataclass(frozen=True)
class TailEquation(Equations):
    """q e^-d = 1 - p, where d is the depth in the tail that goes with θ.

    The sample is a right tail, and one row for all the rest. θ is on a logarithmic scale. The
    depth goes on below zero, so that a walk can start from an estimate that is not in the tail.
    """

    beyond: Array  # 1 - p
    scale: Array  # of the tail's excesses over its threshold

    @abstractmethod
    def depth(self, tail: Tail, params: Array, theta: Array) -> Array: ...

    @abstractmethod
    def theta(self, tail: Tail, params: Array, depth: Array) -> Array:
        """The inverse of `depth`."""

    @abstractmethod
    def to_theta(self, excess: Array) -> Array:
        """θ for a value that lies so far past the threshold, in NumPy."""

    @abstractmethod
    def to_excess(self, theta: Array) -> Array: ...

    def at(self, value: Array, theta: Array, covariates: Any) -> Array:
        return -jnp.ones_like(theta)

    def over_tail(self, tail: Tail, params: Array, theta: Array) -> Callable[[Any], Array]:
        mean = jnp.expm1(-self.depth(tail, params, theta[0]) - jnp.log(self.beyond))[None]
        return lambda covariates: mean

    def start(self, sample: Sample, params: tuple[Array, ...]) -> Array:
        (tail,) = sample.tails
        return self.theta(tail, params[0], jnp.log(tail.count / sample.n / self.beyond))[None]

    @property
    def starts_at_root(self) -> bool:
        return True

    def cost(self, tail: Tail) -> int:
        return 1


@pytree
@dataclass(frozen=True)
class TailQuantile(TailEquation):
    """The quantile is the threshold plus scale × (e^θ - 1)."""

    def depth(self, tail: Tail, params: Array, theta: Array) -> Array:
        x = tail.threshold + self.scale * jnp.expm1(jnp.where(theta > 0, theta, 1.0))
        return jnp.where(theta > 0, -tail.model.log_survival(params, x, tail.threshold), theta)

    def theta(self, tail: Tail, params: Array, depth: Array) -> Array:
        x = tail.model.quantile(params, jnp.exp(-jnp.where(depth > 0, depth, 1.0)), tail.threshold)
        return jnp.where(depth > 0, jnp.log1p((x - tail.threshold) / self.scale), depth)

    def to_theta(self, excess: Array) -> Array:
        return np.log1p(excess / self.scale)

    def to_excess(self, theta: Array) -> Array:
        return self.scale * np.expm1(np.maximum(theta, 0.0))

    def growth(self, side: int) -> Array:
        return 0.0

    def divergence(self, tail: Tail) -> Array:
        return jnp.zeros(1)


@pytree
@dataclass(frozen=True)
class TailShortfall(TailEquation):
    """The expected shortfall is the threshold plus scale × e^θ.

    At a negative depth it is that of a law whose middle has been moved up to the threshold.
    """

    def theta(self, tail: Tail, params: Array, depth: Array) -> Array:
        inside = depth > _SHALLOWEST
        excess = _excess_beyond(tail, params, jnp.where(inside, depth, _SHALLOWEST))
        return jnp.log(excess / self.scale) + jnp.where(inside, 0.0, depth)

    def depth(self, tail: Tail, params: Array, theta: Array) -> Array:
        """With two exact derivatives; infinite if the tail ends too soon."""
        equation, fixed, shape, goal = jax.lax.stop_gradient((self, tail, params, theta))

        def unfinished(state: tuple[Array, ...]) -> Array:
            steps, depth, step, _ = state
            return (steps < _MOST_STEPS) & (jnp.abs(step) > 1e-9) & (depth < numerical.DEPTHS[-1])

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            # θ is concave in the depth, or nearly so: from zero, Newton's steps need no safeguard.
            steps, depth, _, _ = state
            value, slope = jax.jvp(lambda at: equation.theta(fixed, shape, at), (depth,), (1.0,))
            step = (goal - value) / slope
            return steps + 1, depth + step, step, slope

        _, depth, step, slope = jax.lax.while_loop(unfinished, advance, (0, 0.0, jnp.inf, 1.0))
        for _ in range(2):  # from the root, each chord step makes one more derivative exact
            depth -= (self.theta(tail, params, depth) - theta) / slope
        return jnp.where(jnp.abs(step) < 1e-5, depth, jnp.inf)

    def to_theta(self, excess: Array) -> Array:
        return np.log(excess / self.scale)

    def to_excess(self, theta: Array) -> Array:
        return self.scale * np.exp(theta)

    def growth(self, side: int) -> Array:
        return 1.0

    def divergence(self, tail: Tail) -> Array:
        return jnp.ones(1)


@dataclass(frozen=True)
class _Deeper(TailModel):
    """What quadrature needs of the law of a tail's values beyond some depth."""

    tail: Tail
    depth: Array

    def quantile(self, params: Array, survival: Array, threshold: Array) -> Array:
        return self.tail.model.quantile(
            params, survival * jnp.exp(-self.depth), self.tail.threshold
        )

    def remainder_rate(self, params: Array, threshold: Array, order: Array, depth: Array) -> Array:
        return self.tail.model.remainder_rate(
            params, self.tail.threshold, order, depth + self.depth
        )


@jax.jit  # the solver meets this many times, and so traces it only once
def _excess_beyond(tail: Tail, params: Array, depth: Array) -> Array:
    """E[X | X > x] less the threshold, at the x whose survival probability is e^-depth."""
    model, threshold = tail.model, tail.threshold
    x = model.quantile(params, jnp.exp(-depth), threshold)
    if model.scale_free:  # its rate is exact at every depth
        return x / model.remainder_rate(params, threshold, jnp.ones(()), depth) - threshold
    deeper = replace(tail, model=_Deeper(tail, depth), threshold=x)
    return quadrature.tail_expectation(deeper, params, lambda at: at - threshold, 1.0)


@pytree
@dataclass(frozen=True)
class Excess:
    """The functional g(x) = (x - θ)₊, for a θ that is not beyond the right threshold."""

    theta: Array  # in the tails' unit
    in_left_tail: bool = field(metadata={"static": True})

    @property
    def homogeneity(self) -> float | None:
        return None if self.in_left_tail else 1.0

    @property
    def increasing(self) -> bool:
        return True

    def __call__(self, x: Array) -> Array:
        return jnp.maximum(x - self.theta, 0.0)

    def growth(self, side: int) -> Array:
        return 1.0 if side == RIGHT else 0.0

    def tail_mean(self, tail: Tail, params: Array) -> Array:
        if tail.side == RIGHT:
            return IDENTITY.tail_mean(tail, params) - self.theta
        kink = self.theta * tail.unit
        return quadrature.tail_expectation(tail, params, lambda x: self(x / tail.unit), 0.0, kink)

    def tail_range(self, tail: Tail) -> tuple[Array, Array]:
        nearest = self(tail.side * tail.threshold / tail.unit)
        return (nearest, jnp.inf) if tail.side == RIGHT else (0.0, nearest)

    def quadrature_error(self, tail: Tail, params: Array) -> Array:
        return jnp.zeros(())

    def cost(self, tail: Tail) -> int:
        return IDENTITY.cost(tail) if tail.side == RIGHT else quadrature.node_count(kinks=1)
