"""The tail-model protocol, and the paper's Pareto tail."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array, namespace

# A tail value's depth is -log P(X > x). These depths bound the panels of the quadrature.
DEPTHS = np.array([0, 0.05, 0.3, 1, 2, 3.5, 5.5, 8, 12, 18, 28, 50, 80, 125, 200])
_LOG_RISE = 100.0  # of a quantile over the threshold, so that g cannot overflow
_EDGE_STEPS = 75


class TailModel(Protocol):
    """The law of a value beyond a threshold, written in JAX.

    A model always describes a right tail: elkit reflects the left one. `params` is a vector
    of unconstrained numbers, such as logarithms of the natural parameters. If the tail decays
    as a power, `params[0]` alone must set that power.
    """

    def log_density(self, params: Array, x: Array, threshold: Array) -> Array:
        """The log-density at each `x`, given that the value is at least `threshold`."""

    def quantile(self, params: Array, survival: Array, threshold: Array) -> Array:
        """The point that a tail value exceeds with probability `survival`."""

    def initial(self, x: Array, threshold: Array) -> Array:
        """Rough `params` for the tail values `x`, from which the fit starts."""


class Edge(NamedTuple):
    """Where a tail becomes too heavy for an expectation to exist."""

    position: Array  # the value of params[0] there; infinite if the expectation always exists
    heavier: Array  # +1 if the tail grows heavier as params[0] rises, else -1


@dataclass(frozen=True)
class Pareto:
    """The paper's tail: P(X > x | X ≥ u) = (x/u)^-α, with `params = [-log α]`.

    It needs a threshold beyond zero, and it is invariant to scale but not to shifts.

    Examples:
        >>> import elkit
        >>> result = elkit.mean(elkit.datasets.danish(), k=58, m=0, tail=elkit.Pareto())
        >>> round(result.optimum().alpha_right, 4)
        1.8927
    """

    def log_density(self, params: Array, x: Array, threshold: Array) -> Array:
        """log(α u^α x^-(α + 1))."""
        log_alpha = -params[0]
        return log_alpha - jnp.exp(log_alpha) * jnp.log(x / threshold) - jnp.log(x)

    def quantile(self, params: Array, survival: Array, threshold: Array) -> Array:
        """u s^(-1/α)."""
        return threshold * survival ** -jnp.exp(params[0])

    def initial(self, x: Array, threshold: Array) -> Array:
        """Take 1/α to be the mean relative distance from the threshold."""
        return jnp.log(jnp.mean(2 * (x - threshold) / (x + threshold)))[None]

    # What follows is optional: shortcuts that elkit would otherwise find numerically.

    def _alpha(self, params: Array) -> Array:
        return namespace(params).exp(-params[..., 0])

    def _edge(self, growth: Array) -> Edge:
        return Edge(-jnp.log(growth), jnp.ones(()))

    def _slack(self, params: Array, growth: Array) -> Array:
        return -jnp.expm1(params[0] + jnp.log(growth))

    def _depth(self, params: Array, x: Array, threshold: Array) -> Array:
        return jnp.exp(-params[0]) * jnp.log(x / threshold)

    def _power_mean(self, params: Array, order: Array) -> Array:
        """E (X/u)^r = α/(α - r), in a form that keeps its digits as α nears r."""
        return -1 / jnp.expm1(params[0] + jnp.log(order))

    def _condense(self, x: Array, weights: Array, threshold: Array) -> Array:
        """The log-density is linear in log x, so the geometric mean stands for the whole tail."""
        xp = namespace(x)
        logs = xp.sum(weights * xp.log(x / threshold[..., None]), axis=-1)
        return threshold * xp.exp(logs / xp.sum(weights, axis=-1))


PARETO = Pareto()


def needs_positive_threshold(model: TailModel) -> bool:
    """Whether the model is known to be undefined unless its threshold lies beyond zero."""
    return isinstance(model, Pareto)


def last_depth(model: TailModel, params: Array, threshold: Array) -> Array:
    """A great depth, within `DEPTHS`, at which the tail is still far from overflow."""
    params, threshold = jax.lax.stop_gradient((params, threshold))
    if hasattr(model, "_slack"):  # x rises as e^(depth/α), and 1/α is what a mean takes up
        return _LOG_RISE / jnp.maximum(1 - model._slack(params, 1.0), _LOG_RISE / DEPTHS[-1])
    excess = model.quantile(params, jnp.asarray(np.exp(-DEPTHS[1:])), threshold) - threshold
    safe = (excess * np.exp(-_LOG_RISE) <= excess[0]) & (excess < 1e300)
    return jnp.max(jnp.where(safe, DEPTHS[1:], DEPTHS[1]))


def local_power(model: TailModel, params: Array, threshold: Array, depth: Array) -> Array:
    """1/α as it looks at this depth; it tends to zero in a tail that is lighter than any power.

    A ratio of spacings ignores shifts, and keeps two more digits than the quantile's derivative.
    """
    x = model.quantile(params, jnp.exp(-depth * np.array([0.75, 0.875, 1.0])), threshold)
    rising = x[2] - x[1] > 1e-3 * (x[2] - threshold)
    near, far = jnp.where(rising, jnp.diff(x), 1.0)
    return jnp.where(x[2] > threshold, jnp.log(far / near) * 8 / depth, jnp.nan)


def slack(model: TailModel, params: Array, threshold: Array, growth: Array, depth: Array) -> Array:
    """1 - growth/α, which is positive where x^growth has an expectation."""
    if hasattr(model, "_slack"):
        return model._slack(params, growth)
    return 1 - growth * local_power(model, params, threshold, depth)


def edge(model: TailModel, growth: Array, params: Array, threshold: Array) -> Edge:
    """The edge for a function that grows as x^growth; `params` is the fitted tail.

    Its position is NaN if the model breaks the rule that `params[0]` alone sets the power.
    """
    if hasattr(model, "_edge"):
        return model._edge(growth)
    growth, params, threshold = jax.lax.stop_gradient((growth, params, threshold))
    far = jnp.exp(-last_depth(model, params, threshold))
    heavier = jnp.where(jax.jacfwd(model.quantile)(params, far, threshold) < 0, -1.0, 1.0)
    distances = jax.vmap(lambda way: _distance_to_edge(model, growth, params, threshold, way))(
        jnp.diag(heavier)
    )
    position = params[0] + heavier[0] * distances[0]
    return Edge(jnp.where(jnp.isfinite(distances[1:]).any(), jnp.nan, position), heavier[0])


def _distance_to_edge(
    model: TailModel, growth: Array, params: Array, threshold: Array, way: Array
) -> Array:
    """The multiple of `way` that takes `params` to a power law with no slack; else infinity."""

    def loads(distance: Array) -> Array:
        """growth/α, as it looks at the last depth and at half of it."""
        moved = params + distance * way
        depths = last_depth(model, moved, threshold) * jnp.array([1.0, 0.5])
        return growth * jax.vmap(lambda at: local_power(model, moved, threshold, at))(depths)

    def narrow(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        light, heavy, _, _ = bracket
        # Start at the fit, stride away from it until the edge is passed, then halve.
        trial = jnp.where(jnp.isinf(heavy), 2 * light + 0.05, (light + heavy) / 2)
        trial = jnp.where(jnp.isinf(light), jnp.where(heavy > 0, 0.0, 2 * heavy - 0.05), trial)
        load = loads(trial)
        exists = load[0] < 1
        return jnp.where(exists, trial, light), jnp.where(exists, heavy, trial), *load

    start = tuple(jnp.full_like(params[0], value) for value in (-jnp.inf, jnp.inf, 0.0, 0.0))
    light, _, deep, shallow = jax.lax.fori_loop(0, _EDGE_STEPS, narrow, start)
    # A Weibull or lognormal tail can look this heavy at one depth, but not at two.
    power_law = (jnp.abs(deep - 1) < 1e-9) & (jnp.abs(shallow - 1) < 0.05)
    return jnp.where(power_law, light, jnp.inf)
