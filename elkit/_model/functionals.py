"""The functional protocol, which supplies g in E g(X), and the moments."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp

from elkit._model import quadrature
from elkit._model.sample import Tail
from elkit._model.shapes import Floats, Params, Scalar
from elkit._runtime.arrays import is_traced, namespace, pytree


class Functional(Protocol):
    """A scalar function g, with what the likelihood needs to know of it in a tail.

    A functional is a JAX pytree, shared by all the samples of a batch.
    """

    @property
    def homogeneity(self) -> Scalar | None:
        """The r for which g(cx) = c^r g(x), if there is one: elkit may then rescale the data."""

    @property
    def increasing(self) -> bool:
        """Whether g is known never to decrease, which saves a pass over the data."""

    def __call__(self, x: Floats) -> Floats:
        """g at each element of a NumPy or JAX array, as the same kind of array."""

    def growth(self, side: int) -> Scalar:
        """The ρ for which |g| grows as |x|^ρ on that side; zero if it grows more slowly."""

    def tail_mean(self, tail: Tail, params: Params) -> Scalar:
        """The expectation of g(X / tail.unit), given that X falls in the tail."""

    def tail_range(self, tail: Tail) -> tuple[Scalar, Scalar]:
        """The infimum and supremum of g(x / tail.unit) over the tail; either may be infinite."""

    def quadrature_error(self, tail: Tail, params: Params) -> Scalar:
        """The relative error of `tail_mean`, judged by a finer rule; NaN if either is."""

    def cost(self, tail: Tail) -> int:
        """How many points `tail_mean` evaluates, by which the chunks of a batch are sized."""


@pytree
@dataclass(frozen=True)
class Power:
    """g(x) = x^r or |x|^r. Both fields are traced, so one compiled kernel serves every order."""

    order: Scalar
    left_sign: Scalar  # the sign of g below zero

    @staticmethod
    def of(order: float, *, absolute: bool) -> "Power":
        if order == 1 and not absolute:
            return IDENTITY
        return Power(float(order), -1.0 if order % 2 == 1 and not absolute else 1.0)

    @property
    def homogeneity(self) -> Scalar:
        return self.order

    @property
    def increasing(self) -> bool:
        return not is_traced(self.left_sign) and bool(self.left_sign < 0)

    def __call__(self, x: Floats) -> Floats:
        xp = namespace(x)
        magnitude = xp.abs(x) ** self.order
        return xp.where(x < 0, self.left_sign * magnitude, magnitude)

    def growth(self, side: int) -> Scalar:
        return self.order

    def tail_mean(self, tail: Tail, params: Params) -> Scalar:
        if tail.ceiling is None:
            excess = tail.model.power_excess(params, tail.threshold, self.order)
        else:
            is_simple = tail.model.scale_free
            excess = quadrature.capped_excess(tail, params, self.order) if is_simple else None
        if excess is None:
            return self._integrate(tail, params)
        return self(tail.side * tail.threshold / tail.unit) * (1 + excess)

    @jax.jit  # the solver meets this many times, and so traces it only once
    def _integrate(self, tail: Tail, params: Params) -> Scalar:
        return quadrature.tail_expectation(
            tail, params, lambda x: self(x / tail.unit), self.order, kinks=(0.0,)
        )

    def tail_range(self, tail: Tail) -> tuple[Scalar, Scalar]:
        # An even power on a tail that straddles zero dips to zero on its way out.
        x = jnp.stack([tail.threshold, jnp.maximum(tail.threshold, 0.0), jnp.inf])
        values = self(tail.side * tail.capped(x) / tail.unit)
        return values.min(), values.max()

    def quadrature_error(self, tail: Tail, params: Params) -> Scalar:
        return jnp.zeros(())

    def cost(self, tail: Tail) -> int:
        # One point can stand for the tail only in a family whose moments are simple too.
        is_simple = tail.values.shape[-1] == 1 and tail.ceiling is None
        return 1 if is_simple else quadrature.node_count(kinks=1)


@jax.tree_util.register_static
class _Identity(Power):
    """g(x) = x in a kernel of its own, which needs no power, no kink and often no quadrature."""

    def __call__(self, x: Floats) -> Floats:
        return x

    def tail_mean(self, tail: Tail, params: Params) -> Scalar:
        excess = tail.model.mean_excess(params, tail.threshold) if tail.ceiling is None else None
        if excess is None:
            return super().tail_mean(tail, params)
        return tail.side * (tail.threshold + excess) / tail.unit

    @jax.jit
    def _integrate(self, tail: Tail, params: Params) -> Scalar:
        return quadrature.tail_expectation(tail, params, lambda x: x / tail.unit, 1.0)


IDENTITY = _Identity(1.0, -1.0)
