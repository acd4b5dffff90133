"""The tempered Pareto tail, which may bend away from a power law as real tails do."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from elkit._model import scalar_roots
from elkit._model.coordinates import Box, Coordinates
from elkit._model.tail_model import BuiltInTail, polynomial
from elkit._runtime.arrays import Array, namespace, pytree

_SERIES_FROM, _TERMS = 8.0, 12
_SERIES = tuple(np.cumprod([1.0, *(1 - 2 * j for j in range(1, _TERMS + 1))]).tolist())
_PULL = 0.3  # on β, in standard errors; set by coverage on Pareto laws with an index near one


@dataclass(frozen=True)
class TemperedPareto(BuiltInTail):
    """The tail P(X > x | X ≥ u) = exp(-αt - βt²), with t = log(x/u) and `params = [α, β]`.

    Neither is negative. At β = 0 it is the Pareto tail. Otherwise it is close to a lognormal tail,
    and has every moment. So a limit for the moment of order r is infinite only if the data allow
    β = 0 with α ≤ r. It needs a threshold beyond zero. `k="auto"` gives it three times the
    standard size. For real data use the default robust tail, which also allows for an end.

    Examples:
        >>> import elkit
        >>> result = elkit.mean(elkit.datasets.danish(), k=200, m=0, tail=elkit.TemperedPareto())
        >>> result.optimum().params_right.round(2).tolist()
        [1.16, 0.15]
    """

    needs_positive_threshold: ClassVar[bool] = True
    breadth: ClassVar[int] = 3
    scale_free: ClassVar[bool] = True
    has_one_index: ClassVar[bool] = False

    def log_density(self, params: Array, x: Array, threshold: Array) -> Array:
        """log(α + 2βt) - αt - βt² - log x."""
        t = jnp.log(x / threshold)
        log_hazard = jnp.log(params[0] + 2 * params[1] * t) - (t + jnp.log(threshold))
        return log_hazard + self.log_survival(params, x, threshold)

    def quantile(self, params: Array, survival: Array, threshold: Array) -> Array:
        """u e^t, where t is the root of αt + βt² = -log s."""
        depth = -jnp.log(survival)
        return threshold * jnp.exp(2 * depth / (params[0] + _hazard(params, depth)))

    def initial(self, x: Array, threshold: Array) -> Array:
        """A little tempering of the Hill estimate."""
        hill = 1 / jnp.mean(jnp.log(x / threshold))
        return jnp.stack([0.8 * hill, 0.1 * hill**2])

    def parameter_bounds(self) -> tuple[Array, Array]:
        return np.zeros(2), np.full(2, np.inf)

    def log_survival(self, params: Array, x: Array, threshold: Array) -> Array:
        t = namespace(params).log(x / threshold)
        return -(params[0] + params[1] * t) * t

    def tail_index(self, params: Array) -> Array:
        return namespace(params).where(params[..., 1] > 0, np.inf, params[..., 0])

    def local_index(self, params: Array, x: Array, threshold: Array) -> Array:
        return params[0] + 2 * params[1] * np.log(x / threshold)

    def power_excess(self, params: Array, threshold: Array, order: Array) -> Array:
        """r ∫ e^(rt) P(T > t) dt."""
        return order * jnp.exp(_log_integral(params[0] - order, params[1]))

    def remainder_rate(self, params: Array, threshold: Array, order: Array, depth: Array) -> Array:
        """Beyond any point the tail is tempered again, with its hazard there for α."""
        beyond = jnp.stack([_hazard(params, depth), params[1]])
        return 1 / (1 + self.power_excess(beyond, threshold, order))

    def solver_coordinates(
        self, params: Array, threshold: Array, order: Array, bounds: Box
    ) -> Coordinates:
        return _Coordinates(bounds, jnp.where(order > 0, order, jnp.inf), -jnp.ones(()))


@dataclass(frozen=True)
class RobustTail(TemperedPareto):
    """The modelled part of `tail="robust"`: this law, with a penalty that draws β toward zero."""

    joins_owen: ClassVar[bool] = True

    def penalty_on_params(self, x: Array, weights: Array, threshold: Array) -> Array:
        """0.3 β Σt²/√k. Without it, chance tempering makes a Pareto sample's upper limit short."""
        xp = namespace(x)
        squares = xp.sum(weights * xp.log(x / threshold[..., None]) ** 2, axis=-1)
        on_beta = _PULL * squares / xp.sqrt(weights.sum(axis=-1))
        return xp.stack([0 * on_beta, on_beta], axis=-1)


def _hazard(params: Array, depth: Array) -> Array:
    """α + 2βt at the t whose survival probability is e^-depth."""
    return jnp.sqrt(params[0] ** 2 + 4 * params[1] * depth)


@jax.jit  # the solver meets this many times, and so traces it only once
def _log_integral(a: Array, b: Array) -> Array:
    """log ∫ exp(-at - bt²) dt over t > 0: an erfcx, or its series as b vanishes."""
    nearly_linear = a > 2 * _SERIES_FROM * jnp.sqrt(jax.lax.stop_gradient(b))
    rate = jnp.where(nearly_linear, a, 1.0)
    ratio = jnp.where(nearly_linear, 2 * b / rate**2, 0.0)
    series = polynomial(_SERIES, ratio)
    root = jnp.sqrt(jnp.where(nearly_linear | (b <= 0), 1.0, b))
    z = jnp.where(nearly_linear, 0.0, a) / (2 * root)
    gaussian = jax.lax.erfc(z) * (np.sqrt(np.pi) / 2) / root
    finite = z**2 + jnp.log(jnp.where(nearly_linear, series / rate, gaussian))
    return jnp.where(nearly_linear | (b > 0), finite, jnp.inf)


@pytree
@dataclass(frozen=True)
class _Coordinates(Coordinates):
    """The position is [E (X/u)^r - 1, w], where α = s(1 - w) and β = s²w. `boundary` holds r.

    So s only rescales t, and follows from the first coordinate, while w runs from 0 to 1.
    """

    # With α < r the mean is vast well before β is zero, and doubles still resolve it.
    horizon: ClassVar[float] = 1e30
    # Toward the boundary, w matters on a scale of one over the square of the first coordinate.
    horizon_of_reversal: ClassVar[float] = 1e8
    is_tempered: ClassVar[bool] = True

    def exists(self, params: Array) -> Array:
        return super().exists(params) | (params[1] > 0)

    def boundary_box(self) -> Box:
        return Box(jnp.zeros(2), jnp.array([self._order(), 0.0]))

    def inward(self) -> Array:
        return jnp.array([0.0, 1.0])

    def params(self, position: Array) -> Array:
        # With no boundary the root goes unused, and an untempered one takes a single step.
        excess, share = jnp.where(self.is_reciprocal, position, np.array([0.5, 0.0]))
        scale = self._order() / _relative_order(excess, share)
        tempered = jnp.stack([scale * (1 - share), scale**2 * share])
        return jnp.where(self.is_reciprocal, tempered, position)

    def position(self, params: Array) -> Array:
        excess = TemperedPareto().power_excess(params, 1.0, self._order())
        scale = (params[0] + _hazard(params, 1.0)) / 2
        tempered = jnp.stack([jnp.minimum(excess, self.horizon), params[1] / scale**2])
        return jnp.where(self.is_reciprocal, tempered, params)

    def box(self) -> Box:
        upper = jnp.where(self.is_reciprocal, jnp.array([self.horizon, 1.0]), jnp.inf)
        return Box(jnp.zeros(2), upper)

    def _order(self) -> Array:
        return jnp.where(self.is_reciprocal, self.boundary, 1.0)


@jax.jit
def _relative_order(excess: Array, share: Array) -> Array:
    """The r/s at which E (X/u)^r - 1 is `excess`, with two exact derivatives."""

    def miss(excess: Array, share: Array, order: Array) -> Array:
        # A cumulant generating function, and so convex: Newton's steps need no safeguard.
        log_excess = jnp.log(order) + _log_integral(1 - share - order, share)
        return jnp.logaddexp(0.0, log_excess) - jnp.log1p(excess)

    frozen = jax.lax.stop_gradient((excess, share))
    size = jnp.log1p(frozen[0])
    untempered = (1 - 0.99 * frozen[1]) * frozen[0] / (1 + frozen[0])
    order, value, slope = scalar_roots.newton(
        partial(miss, *frozen), untempered, lambda _, value, __: jnp.abs(value) > 1e-7 * size
    )
    order = jnp.where(jnp.abs(value) < 1e-5 * size, order, jnp.nan)
    return scalar_roots.with_derivatives(partial(miss, excess, share), order, slope)


TEMPERED, ROBUST = TemperedPareto(), RobustTail()
