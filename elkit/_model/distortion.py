"""Quantities that rest on ranks: the distorted mean D = ∫ ψ(P(X > t)) dt, for X ≥ 0.

Beyond the threshold u the integral is ∫ ψ(q S(t)) dt, in the tail's mass q and its survival
function S. That is kept exact, with q as one more component of θ. Below u the integral is not
linear in the masses, so it is taken to first order about the empirical ones. That makes it the
mean of one number for each row, its *score*. So the estimate is D under the fitted law, and the
likelihood of the middle is Owen's for the scores.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from elkit._model import quadrature
from elkit._model.equations import Equations, mean_of_g
from elkit._model.functionals import IDENTITY
from elkit._model.sample import LEFT, RIGHT, Sample, Tail
from elkit._model.shapes import AllParams, Kinks, Params, PerEquation, Scalar, Theta
from elkit._runtime.pytrees import pytree
from elkit._tails.coordinates import Box
from elkit._tracing.traced import Traced

SCORE, MARK, SHIFT = range(3)  # a row's covariates
_TINY = 1e-8  # a probability below which a formula such as 1 - (1 - s)² has lost its digits


@pytree
@dataclass(frozen=True)
class Distortion:
    """ψ(s) = function(s - shift). Each sample has its own shift, such as the p of a top share."""

    function: Traced
    slope: Traced
    kinks: Kinks
    growth: Scalar  # 1/γ, if ψ(s) vanishes as s^γ. D exists for a tail index above this

    def excess(
        self, tail: Tail, params: Params, mass: Scalar, order: int = quadrature.ORDER
    ) -> Scalar:
        """∫ ψ(q S(t)) dt / q over a tail of mass q. By parts, it is E[(X - u) ψ'(q S(X))]."""
        shift = tail.covariates[0, SHIFT]
        kinks = self.kinks + shift
        corners = jnp.log(mass / jnp.where(kinks > 0, jnp.minimum(kinks, mass), mass))
        x, survival, density, rule, last, fading = quadrature.nodes(tail, params, corners, order)
        beyond, over = mass * survival, (x - tail.threshold) / tail.unit
        slope = jax.vmap(self.slope)(beyond - shift)
        integrand = over * slope * density
        near = jnp.sum(rule * integrand[: len(rule)])
        if tail.ceiling is not None:
            as_power = beyond[-1] * slope[-1] * self.growth
            atom = jnp.where(beyond[-1] < _TINY, as_power, self.function(beyond[-1] - shift))
            return near + over[-1] * atom / mass
        growth = jnp.where(self.growth > 0, self.growth, 1e-3)  # with none, nothing remains
        slack = tail.model.remainder_rate(params, tail.threshold, growth, last) / growth
        return near + quadrature.remainder(integrand[len(rule) :], slack + fading, last)


@pytree
@dataclass(frozen=True)
class DistortedMean(Equations):
    """P(X is in the tail) = q and E score = D, with θ = (logit q, D).

    A sample with no tail has some other rows marked, on whose mass nothing depends.
    """

    distortion: Distortion

    def second(self, value: Scalar, score: Scalar, theta: Scalar) -> Scalar:
        """The second equation, which is linear in all three."""
        return score - theta

    def _g(self, mark: Scalar, value: Scalar, score: Scalar, theta: Theta) -> PerEquation:
        return jnp.stack([mark - _mass(theta), self.second(value, score, theta[1])])

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return self._g(covariates[MARK], value, covariates[SCORE], theta)

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        if tail.side == LEFT:  # no usable sample has any mass there
            return lambda covariates: 0 * theta
        mean, excess = IDENTITY.tail_mean(tail, params), _excess(self, tail, params, theta)
        return lambda covariates: self._g(1.0, mean, covariates[SCORE] + excess, theta)

    def growth(self, side: int) -> Scalar:
        return self.distortion.growth * (side == RIGHT)

    def start(self, sample: Sample, params: AllParams) -> Theta:
        def mean(first: Scalar, second: Scalar) -> PerEquation:
            return mean_of_g(self, sample, params, jnp.array([first, second]))

        mass = 0.5 + mean(0.0, 0.0)[0]
        first = jnp.log(mass / (1 - mass))
        value, slope = jax.jvp(lambda second: mean(first, second)[1], (0.0,), (1.0,))
        return jnp.stack([first, -value / slope])

    @property
    def starts_at_root(self) -> bool:
        return True

    @property
    def is_linear_in_tails(self) -> bool:
        return True

    def span(self, sample: Sample, theta: Theta) -> Box:
        return Box(jnp.array([-jnp.inf, 0.0]), jnp.full(2, jnp.inf))

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([0.0, 1.0 * (tail.side == RIGHT)])

    def quadrature_error(self, tail: Tail, params: Params, theta: Theta) -> Scalar:
        if tail.side == LEFT:
            return jnp.zeros(())
        finer = self.distortion.excess(tail, params, _mass(theta), quadrature.FINER_ORDER)
        error = jnp.abs(_excess(self, tail, params, theta) - finer)
        return jnp.where(error == 0, 0.0, error / (finer + tail.covariates[0, SCORE]))

    def cost(self, tail: Tail) -> int:
        return quadrature.node_count(len(self.distortion.kinks))


@pytree
@dataclass(frozen=True)
class MeanOverDistorted(DistortedMean):
    """The same for θ = (logit q, E X / D), where ψ gives the far tail next to no weight.

    A share of the total is 1 - D / E X. Unlike the share, this ratio diverges with the mean.
    """

    def second(self, value: Scalar, score: Scalar, theta: Scalar) -> Scalar:
        return value - theta * score

    def growth(self, side: int) -> Scalar:
        return 1.0 * (side == RIGHT)


def _mass(theta: Theta) -> Scalar:
    return 1 / (1 + jnp.exp(-theta[0]))


@jax.jit  # the solver meets this many times, and so traces it only once
def _excess(equations: DistortedMean, tail: Tail, params: Params, theta: Theta) -> Scalar:
    return equations.distortion.excess(tail, params, _mass(theta))
