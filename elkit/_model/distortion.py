"""Quantities that rest on ranks: the distorted mean D = ∫ Q(1 - s) dψ(s), for the quantiles Q.

D is not linear in the masses, so it is taken to first order in them, about the empirical ones.
The tails' shapes stay exact. So the estimate is D under the fitted law.

* D of the values clipped at the thresholds becomes the mean of each row's *score*.
* A right tail adds T = ∫ ψ(q S(t)) dt, in its mass q and its survival function S. Near the
  empirical mass q̂ that becomes (q/q̂) T̂ + (1 - q/q̂) b, where T̂ is its value at q̂ and the *drift* b
  is T - q dT/dq. The last term is zero at the fit, so any estimate of b will do.
* A left tail takes away the same, for the mirror image ψ(1) - ψ(1 - s).
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from elkit._model import quadrature
from elkit._model.coordinates import Box
from elkit._model.equations import Equations, mean_of_g, separate_roots
from elkit._model.functionals import IDENTITY
from elkit._model.sample import RIGHT, Sample, Tail
from elkit._model.shapes import AllParams, Kinks, Params, PerEquation, Scalar, Theta
from elkit._runtime.arrays import pytree
from elkit._runtime.user_function import Traced

_TINY = 1e-8  # a probability below which a formula such as 1 - (1 - s)² has lost its digits


@pytree
@dataclass(frozen=True)
class Distortion:
    """ψ(s) = function(s - shift). Each sample has its own shift, such as the p of a top share."""

    function: Traced
    slope: Traced
    kinks: Kinks
    growth: Scalar  # 1/γ, if ψ(s) vanishes as s^γ. D exists for a tail index above this
    # Its shift has the other sign. It is written out, as 1 - s would lose a far tail's digits.
    mirror: "Distortion | None" = None

    def added(
        self, tail: Tail, params: Params, mass: Scalar, shift: Scalar, order: int = quadrature.ORDER
    ) -> Scalar:
        """T/q, for a tail on either side. With no mirror, no usable sample has a left tail."""
        own = self if tail.side == RIGHT else self.mirror
        if own is None:
            return jnp.zeros(())
        reflected = replace(tail, side=RIGHT)
        return tail.side * own.excess(reflected, params, mass, tail.side * shift, order)

    @partial(jax.jit, static_argnums=5)  # the solver meets this many times, and so traces it once
    def excess(self, tail: Tail, params: Params, mass: Scalar, shift: Scalar, order: int) -> Scalar:
        """∫ ψ(q S(t)) dt / q over a right tail. By parts, it is E[(X - u) ψ'(q S(X))]."""
        kinks = self.kinks + shift
        breaks = jnp.log(mass / jnp.where(kinks > 0, jnp.minimum(kinks, mass), mass))
        x, survival, density, rule, last, fading = quadrature.nodes(tail, params, breaks, order)
        # Where a `Followed` model has a stand-in, S is that law's, which is then very close.
        beyond, over = mass * survival, (x - tail.threshold) / tail.unit
        slope = jax.vmap(self.slope)(beyond - shift)
        integrand = over * slope * density
        near = jnp.sum(rule * integrand[: len(rule)])
        if tail.ceiling is not None:
            as_power = beyond[-1] * slope[-1] * self.growth
            rise = self.function(beyond[-1] - shift) - self.function(-shift)
            return near + over[-1] * jnp.where(beyond[-1] < _TINY, as_power, rise) / mass
        growth = jnp.where(self.growth > 0, self.growth, 1e-3)  # with none, nothing remains
        slack = tail.model.remainder_rate(params, tail.threshold, growth, last) / growth
        return near + quadrature.remainder(integrand[len(rule) :], slack + fading, last)


class Scored(NamedTuple):
    """A row's covariates for one ψ. All but the first two are the same throughout a sample."""

    score: Scalar
    to_value: Scalar  # what is added to the row's value
    shift: Scalar  # see `Distortion`
    right_mass: Scalar  # q̂
    left_mass: Scalar
    right_drift: Scalar  # b; zero with no tail
    left_drift: Scalar
    sign: Scalar = 0.0  # of D, for a share of values that may be negative

    def of_tail(self, side: int) -> tuple[Scalar, Scalar]:
        if side == RIGHT:
            return self.right_mass, self.right_drift
        return self.left_mass, self.left_drift


@dataclass(frozen=True)
class OnRanks(Equations):
    """One equation in a row's value, and in what the row adds to each of some distorted means."""

    distortions: tuple[Distortion, ...]

    degree = 1
    starts_at_root = True
    is_linear_in_tails = True
    drifts_with_theta: ClassVar[bool] = False  # whether b is held as a share of θ

    @abstractmethod
    def g(self, value: Scalar, d: list[Scalar], theta: Theta, sign: Scalar) -> PerEquation: ...

    def _scored(self, covariates: Any) -> list[tuple[Distortion, Scored]]:
        rows = covariates.reshape(len(self.distortions), -1)
        return [(own, Scored(*row)) for own, row in zip(self.distortions, rows, strict=True)]

    def _g_with(self, more: list[Any], value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        rows, unit = [row for _, row in self._scored(covariates)], self._unit_of_drift(theta)
        d = [
            row.score + (row.right_drift + row.left_drift) * unit + own
            for row, own in zip(rows, more, strict=True)
        ]
        return self.g(value + rows[0].to_value, d, theta, rows[0].sign)

    def _unit_of_drift(self, theta: Theta) -> Any:
        return theta if self.drifts_with_theta else 1.0

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return self._g_with([0.0] * len(self.distortions), value, theta, covariates)

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        more = []
        for distortion, row in self._scored(tail.covariates[0]):
            mass, drift = row.of_tail(tail.side)
            added = distortion.added(tail, params, mass, row.shift)
            more.append(added - drift * self._unit_of_drift(theta) / mass)
        return partial(self._g_with, more, self.tail_value(tail, params), theta)

    def tail_value(self, tail: Tail, params: Params) -> Scalar:
        return IDENTITY.tail_mean(tail, params)

    def growth(self, side: int) -> Scalar:
        return 1.0

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return separate_roots(self, sample, params, 1)

    def quadrature_error(self, tail: Tail, params: Params, theta: Theta) -> Scalar:
        distortion, row = self._scored(tail.covariates[0])[0]
        usual, finer = (
            distortion.added(tail, params, row.of_tail(tail.side)[0], row.shift, order)
            for order in (quadrature.ORDER, quadrature.FINER_ORDER)
        )
        return jnp.where(usual == finer, 0.0, abs(usual - finer) / (abs(finer) + abs(row.score)))

    def cost(self, tail: Tail) -> int:
        return sum(quadrature.node_count(len(each.kinks)) for each in self.distortions)


@pytree
@dataclass(frozen=True)
class DistortedMean(OnRanks):
    """E(d - θ) = 0, for X ≥ 0. The drift of a ψ such as s^0.8 diverges with θ."""

    drifts_with_theta = True

    def g(self, value: Scalar, d: list[Scalar], theta: Theta, sign: Scalar) -> PerEquation:
        return d[0] - theta

    def growth(self, side: int) -> Scalar:
        return self.distortions[0].growth * (side == RIGHT)

    def span(self, sample: Sample, theta: Theta) -> Box:
        return Box(jnp.zeros(1), jnp.full(1, jnp.inf))

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([1.0 * (tail.side == RIGHT)])


@pytree
@dataclass(frozen=True)
class MeanOverDistorted(OnRanks):
    """θ = (E X - D)/|D|, for a ψ that gives the right tail so little weight that D stays finite.

    A share of the total is 1 - D / E X, or θ/(θ ± 1) with the sign of D. Unlike the share, θ
    diverges with the mean.
    """

    def g(self, value: Scalar, d: list[Scalar], theta: Theta, sign: Scalar) -> PerEquation:
        # D can change its sign, and a long step must not land on such a root.
        signed = jnp.where(sign == 0, d[0], jnp.where(theta < 0, abs(d[0]), sign * d[0]))
        return value - d[0] - jnp.where(theta < -1, -1.0, theta) * signed

    def span(self, sample: Sample, theta: Theta) -> Box:
        return Box(jnp.full(1, -1.0), jnp.full(1, jnp.inf))

    def divergence(self, tail: Tail) -> Theta:
        return jnp.full(1, 1.0 if tail.side == RIGHT else Scored(*tail.covariates[0]).sign)


@pytree
@dataclass(frozen=True)
class PastOne(OnRanks):
    """E(d + θ(X - d)) = 0, for a share 1/(1 - θ) that passes one, as D passes zero.

    A heavier right tail would only pull the share back to one, and trap a path there. So that tail
    adds its own values to the mean, which the scores hold. Near D = 0 that is of second order.
    """

    def g(self, value: Scalar, d: list[Scalar], theta: Theta, sign: Scalar) -> PerEquation:
        return d[0] + theta * (value - d[0])

    def tail_value(self, tail: Tail, params: Params) -> Scalar:
        return (
            tail.threshold / tail.unit if tail.side == RIGHT else super().tail_value(tail, params)
        )

    def divergence(self, tail: Tail) -> Theta:
        return jnp.full(1, 1.0 * (tail.side != RIGHT))


@pytree
@dataclass(frozen=True)
class LMoment(OnRanks):
    """E(d - θ) = 0, for an L-moment. A left tail adds to one of even order."""

    left_sign: Scalar
    least: Scalar

    def g(self, value: Scalar, d: list[Scalar], theta: Theta, sign: Scalar) -> PerEquation:
        return d[0] - theta

    def span(self, sample: Sample, theta: Theta) -> Box:
        return Box(jnp.full(1, self.least), jnp.full(1, jnp.inf))

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([1.0 if tail.side == RIGHT else self.left_sign])


@pytree
@dataclass(frozen=True)
class LMomentRatio(LMoment):
    """For τ = λ_r/λ_2, the two distorted means are λ_2 + λ_r and λ_2 - λ_r, and θ = τ/(1 - τ²).

    A tail that loses its mean takes τ to ±1. Unlike τ, θ diverges there.
    """

    def g(self, value: Scalar, d: list[Scalar], theta: Theta, sign: Scalar) -> PerEquation:
        root = jnp.exp(jnp.arcsinh(2 * theta) / 2)  # of (1 + τ)/(1 - τ)
        return d[0] / root - d[1] * root

    def start(self, sample: Sample, params: AllParams) -> Theta:
        # At θ = 0, g is the difference of the two, and its slope is minus their sum.
        mean = partial(mean_of_g, self, sample, params)
        difference, slope = jax.jvp(mean, (jnp.zeros(1),), (jnp.ones(1),))
        return -slope * difference / ((slope + difference) * (slope - difference))
