"""Estimating equations E g(X, θ) = 0, which take the place of the constraint (2.4)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax

from elkit._arrays import Array
from elkit._model import quadrature
from elkit._model.likelihood import Support
from elkit._model.sample import RIGHT, Sample, Tail
from elkit._tracing.traced import Traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """A vector g(x, θ). As g changes with θ, the sample's middle holds x itself, over its unit."""

    g: Traced
    kinks: Traced  # from θ to the values of x at which g is not smooth
    right_growth: Array  # one power for each equation
    left_growth: Array

    def growth(self, side: int) -> Array:
        return self.right_growth if side == RIGHT else self.left_growth

    def at_middle(self, sample: Sample, theta: Array) -> Array:
        return jax.vmap(self.g, (0, None))(sample.middle.values, theta)

    def deviations(self, sample: Sample, params: tuple[Array, ...], theta: Array) -> Support:
        """g at each middle point, and averaged over each tail."""
        means = (self._tail_mean(*pair, theta) for pair in zip(sample.tails, params, strict=True))
        return Support(self.at_middle(sample, theta), tuple(means))

    def _tail_mean(self, tail: Tail, params: Array, theta: Array) -> Array:
        return quadrature.tail_expectation(tail, params, *self._integrand(tail, theta))

    def finer_tail_mean(self, tail: Tail, params: Array, theta: Array) -> tuple[Array, Array]:
        return quadrature.finer_expectation(tail, params, *self._integrand(tail, theta))

    def _integrand(self, tail: Tail, theta: Array) -> tuple[Callable[[Array], Array], Array, Array]:
        """g as a function of x in the data's units, with its growth and kinks."""
        kinks = self.kinks(theta) * tail.unit
        return lambda x: self.g(x / tail.unit, theta), self.growth(tail.side), kinks
