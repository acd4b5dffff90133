"""A user's own g(x), g(x, θ) or g(x, θ, z), as a functional or as equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elkit._model import quadrature
from elkit._model.equations import Equations
from elkit._model.sample import RIGHT, Sample, Tail
from elkit._model.shapes import AllParams, Floats, Kinks, Params, PerEquation, Scalar, Theta
from elkit._runtime.arrays import pytree
from elkit._runtime.compiling import OPTIMISED, Kernel
from elkit._runtime.placement import float64
from elkit._runtime.user_function import Traced

_SMALL_BLOCK, _LARGE_BLOCK = 2**12, 2**16  # g meets NumPy data in these shapes only
_PROBES = np.exp2(np.arange(-80, 401) / 4)  # beyond the threshold, in units of the tail's range


@partial(Kernel, options=OPTIMISED)
def _at_each(g: Traced, x: Floats) -> Floats:
    return jax.vmap(g)(x.ravel()).reshape(x.shape)


def evaluate(g: Traced, x: Floats) -> Floats:
    """g at each element of a NumPy or JAX array, as the same kind of array."""
    with float64():
        if isinstance(x, jax.Array):
            return _at_each.jitted(g, x.astype(float))
        flat, values = np.ravel(x), np.empty(np.size(x))
        size = _SMALL_BLOCK if len(flat) <= _LARGE_BLOCK else _LARGE_BLOCK
        for start in range(0, len(flat), size):
            part, block = flat[start : start + size], np.zeros(size)
            block[: len(part)] = part
            values[start : start + size] = np.asarray(_at_each(g, block))[: len(part)]
    return values.reshape(np.shape(x))


@pytree
@dataclass(frozen=True)
class Expectand:
    """Any scalar g. Only its program is static, so one kernel serves all values of its numbers."""

    g: Traced
    kinks: Kinks
    right_growth: Scalar
    left_growth: Scalar

    homogeneity = None
    increasing = False

    def __call__(self, x: Floats) -> Floats:
        return evaluate(self.g, x)

    def growth(self, side: int) -> Scalar:
        return self.right_growth if side == RIGHT else self.left_growth

    @jax.jit  # the solver meets this many times, and so traces it only once
    def tail_mean(self, tail: Tail, params: Params) -> Scalar:
        return quadrature.tail_expectation(tail, params, self.g, self.growth(tail.side), self.kinks)

    def tail_range(self, tail: Tail) -> tuple[Scalar, Scalar]:
        # A grid may clip a smooth peak, but no law on the tail has its mean that close to one.
        kinks, margin = tail.side * self.kinks, 1e-12 * jnp.abs(self.kinks)
        breaks = jnp.concatenate([tail.threshold[None], kinks - margin, kinks, kinks + margin])
        probes = tail.threshold + (jnp.max(tail.values) - tail.threshold) * _PROBES
        if tail.ceiling is not None:
            breaks = jnp.append(breaks, tail.ceiling)
        x = tail.capped(jnp.maximum(jnp.append(breaks, probes), tail.threshold))
        values = self(tail.side * x)
        finite = jnp.isfinite(values)
        low = jnp.min(values, where=finite, initial=jnp.inf)
        high = jnp.max(values, where=finite, initial=-jnp.inf)
        if tail.ceiling is not None:
            return low, high

        last = values[jnp.max(jnp.where(finite, jnp.arange(len(values)), 0))]
        first_rise, second_rise = jnp.diff(values[-161::80])
        logarithmic = (second_rise / first_rise > 0.5) & (jnp.abs(second_rise / last) > 1e-3)
        trend = jnp.where(self.growth(tail.side) > 0, last, jnp.where(logarithmic, second_rise, 0))
        return jnp.where(trend < 0, -jnp.inf, low), jnp.where(trend > 0, jnp.inf, high)

    def cost(self, tail: Tail) -> int:
        return quadrature.node_count(len(self.kinks))

    def quadrature_error(self, tail: Tail, params: Params) -> Scalar:
        return quadrature.relative_error(tail, params, self.g, self.growth(tail.side), self.kinks)


@pytree
@dataclass(frozen=True)
class UserEquations(Equations):
    """As g changes with θ, the middle holds x itself."""

    g: Traced
    kinks: Traced  # from θ to the values of x at which g is not smooth
    right_growth: PerEquation  # one power for each equation
    left_growth: PerEquation
    initial: Theta

    may_end_anywhere = True

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return self.g(value, theta) if covariates is None else self.g(value, theta, covariates)

    def count(self, parameters: int) -> int:
        return len(self.right_growth)

    def growths(self, side: int) -> PerEquation:
        return self.right_growth if side == RIGHT else self.left_growth

    def growth(self, side: int) -> Scalar:
        return self.growths(side).max()

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return self.initial

    def quadrature_error(self, tail: Tail, params: Params, theta: Theta) -> Scalar:
        def error(covariates: Any) -> PerEquation:
            return quadrature.relative_error(tail, params, *self.integrand(tail, theta, covariates))

        return jnp.max(error(None) if tail.covariates is None else jax.vmap(error)(tail.covariates))

    def integrand(
        self, tail: Tail, theta: Theta, covariates: Any
    ) -> tuple[Callable, Floats, Kinks]:
        return lambda x: self.at(x, theta, covariates), self.growths(tail.side), self.kinks(theta)
