"""The functional protocol, which supplies g in E g(X), and the moments."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp

from elkit._arrays import Array, namespace
from elkit._model import quadrature
from elkit._model.sample import RIGHT, Tail
from elkit._tails.protocol import TailModel


class Functional(Protocol):
    """A scalar function g, with what the likelihood needs to know of it in a tail.

    A functional is a JAX pytree, shared by all the samples of a batch.
    """

    @property
    def homogeneity(self) -> Array | None:
        """The r for which g(cx) = c^r g(x), if there is one: elkit may then rescale the data."""

    @property
    def increasing(self) -> bool:
        """Whether g is known never to decrease, which saves a pass over the data."""

    def __call__(self, x: Array) -> Array:
        """g at each element of a NumPy or JAX array, as the same kind of array."""

    def growth(self, side: int) -> Array:
        """The ρ for which |g| grows as |x|^ρ on that side; zero if it grows more slowly."""

    def tail_mean(self, tail: Tail, params: Array) -> Array:
        """The expectation of g(X / tail.unit), given that X falls in the tail."""

    def tail_range(self, tail: Tail) -> tuple[Array, Array]:
        """The infimum and supremum of g(x / tail.unit) over the tail; either may be infinite."""

    def cost(self, tail: Tail) -> int:
        """How many points `tail_mean` evaluates, by which the chunks of a batch are sized."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Power:
    """g(x) = x^r or |x|^r. Both fields are traced, so one compiled kernel serves every order."""

    order: Array
    left_sign: Array  # the sign of g below zero

    @classmethod
    def of(cls, order: float, *, absolute: bool, models: Iterable[TailModel] = ()) -> "Power":
        """The power, for tails of these models."""
        if order == 1 and not absolute and not all(hasattr(m, "_power_mean") for m in models):
            return _Identity(1.0, -1.0)
        return cls(float(order), -1.0 if order % 2 == 1 and not absolute else 1.0)

    @property
    def homogeneity(self) -> Array:
        return self.order

    @property
    def increasing(self) -> bool:
        return bool(self.left_sign < 0)

    def __call__(self, x: Array) -> Array:
        if isinstance(self.order, float) and (self.order, self.left_sign) == (1, -1):
            return x
        xp = namespace(x)
        magnitude = xp.abs(x) ** self.order
        return xp.where(x < 0, self.left_sign * magnitude, magnitude)

    def growth(self, side: int) -> Array:
        return self.order

    def tail_mean(self, tail: Tail, params: Array) -> Array:
        if hasattr(tail.model, "_power_mean"):
            ratio = tail.model._power_mean(params, self.order)
            return self(tail.side * tail.threshold / tail.unit) * ratio
        return self._integrate(tail, params)

    @jax.jit  # the solver meets this many times, and so traces it only once
    def _integrate(self, tail: Tail, params: Array) -> Array:
        return quadrature.tail_expectation(
            tail, params, lambda x: self(x / tail.unit), self.order, kinks=(0.0,)
        )

    def tail_range(self, tail: Tail) -> tuple[Array, Array]:
        nearest = self(tail.side * tail.threshold / tail.unit)
        # An even power on a tail that straddles zero dips to zero on its way out.
        nearest = jnp.where((tail.threshold < 0) & (self.left_sign > 0), 0.0, nearest)
        farthest = jnp.inf * (1.0 if tail.side == RIGHT else self.left_sign)
        return jnp.minimum(nearest, farthest), jnp.maximum(nearest, farthest)

    def cost(self, tail: Tail) -> int:
        return 1 if hasattr(tail.model, "_power_mean") else quadrature.node_count(kinks=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Identity(Power):
    """g(x) = x in a kernel of its own, which needs no kink at zero and often no quadrature."""

    @jax.jit
    def _integrate(self, tail: Tail, params: Array) -> Array:
        if hasattr(tail.model, "_mean"):
            return tail.side * tail.model._mean(params, tail.threshold) / tail.unit
        return quadrature.tail_expectation(tail, params, lambda x: x / tail.unit, 1.0)

    def cost(self, tail: Tail) -> int:
        return 1 if hasattr(tail.model, "_mean") else super().cost(tail)
