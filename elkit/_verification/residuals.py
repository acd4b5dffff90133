"""The residuals of (4.1)-(4.7): the gradient of the paper's H, by automatic differentiation.

H is the likelihood's own Lagrangian, over every observation and with no mass eliminated.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from elkit._data.split import SIDE_NAME
from elkit._model import likelihood
from elkit._model.equations import Equations
from elkit._model.likelihood import Distribution, Support
from elkit._model.sample import LEFT, RIGHT, Sample, Tail, exact_middle
from elkit._model.targets import Target
from elkit._results.result import Result, facts_of
from elkit._runtime.arrays import Array, take
from elkit._runtime.placement import float64

_MASS_EQUATION = {RIGHT: "(4.1)", LEFT: "(4.2)"}
_SHAPE_EQUATION = {RIGHT: "(4.3)", LEFT: "(4.4)"}


class _Point(NamedTuple):
    distribution: Distribution
    lambda1: Array
    lambda2: Array
    theta: Array


def _h(point: _Point, sample: Sample, equations: Equations) -> Array:
    """H of Section 4.

    The paper writes (2.4) as Σ p_i w_i = 0, which mixes in a multiple of (2.3). So its λ1 differs
    from the Lagrangian's first multiplier by the terms of (4.11).
    """
    distribution, lambda1, lambda2, theta = point
    deviation = equations.deviations(sample, distribution.params, theta)

    def in_tails(quantity: tuple[Array, ...]) -> Array:
        nothing = jnp.zeros_like(deviation.middle)
        return likelihood.expect(sample, distribution, Support(nothing, quantity))

    g1 = 1 - in_tails((jnp.ones((1, 1)),) * len(sample.tails))[0]
    mass_multiplier = lambda1 + lambda2 @ in_tails(deviation.tails) / g1
    return likelihood.lagrangian(sample, distribution, deviation, mass_multiplier, lambda2)


_gradient = jax.jit(jax.grad(_h))


@jax.jit
def _on_middle(equations: Equations, sample: Sample, theta: Array) -> Array:
    return equations.deviations(sample._replace(tails=()), (), theta).middle


@jax.jit
def _with_slopes(target: Target, coordinates: Array) -> tuple[Array, Array]:
    return target.theta(coordinates), jax.jacfwd(target.theta)(coordinates)


def on_bounds(tail: Tail, params: Array) -> tuple[Array, Array]:
    """Which params lie on their model's lower bounds, and which on its upper ones."""
    lower, upper = (-np.inf, np.inf) if tail.bounds is None else tail.bounds
    return params - lower < 1e-12, upper - params < 1e-12


class Stationarity:
    """The equations for one sample, given in increasing order, at one tested value."""

    def __init__(self, result: Result, x: Array, value: float) -> None:
        facts = facts_of(result)
        self._quantity, fitted = facts.modelled.quantity, facts.modelled.fitted
        self._equations, self._fitted = fitted.equations, fitted
        self._target = take(self._quantity.target(fitted, np.zeros(1, int), 0), 0)
        # Of the quantity and of θ. If θ has any, each equation has that of its own component.
        self._unit, self._units = np.exp2(facts.modelled.bits[0, 0]), np.exp2(fitted.bits[0])
        self._g_units = self._units if fitted.bits.any() else 1.0
        self._value = value / self._unit
        n, k, m = result.n, result.k, result.m
        observed = {RIGHT: x[n - k :], LEFT: -x[:m]}
        tails = tuple(
            replace(tail, values=observed[tail.side], counts=np.ones(len(observed[tail.side])))
            for tail in take(fitted.groups[0].sample.tails, 0)
        )
        g = np.asarray(self._equations.in_middle(x[m : n - k] / facts.prepared.unit[0]))
        self.sample = Sample(np.float64(n), exact_middle(g, np.ones(len(g), bool)), tails)
        self._sizes = np.mean(abs(self._g(fitted.centre[0])), axis=1)
        self._sizes = np.where(self._sizes > 0, self._sizes, abs(self._value) or 1.0)

    @property
    def natural_sizes(self) -> dict[str, Any]:
        """Of the quantities that may be zero. A difference is relative to no less than these."""
        spread = np.sqrt(self.sample.n) * self._quantity.errors(self._fitted)[0, 0]
        estimate = self._unit * (self._sizes[0] if self._fitted.is_scalar else spread)
        return {"estimate": estimate, "lambda2": 1 / (self._g_units * self._sizes)}

    def _g(self, theta: Array) -> Array:
        with float64():
            return np.asarray(_on_middle(self._equations, self.sample, theta))

    def _slope(self, at: Mapping[str, Any], theta: Array) -> tuple[_Point, tuple[Array, ...]]:
        """The gradient of H at a point with the fields of an `Optimum`, and the params there."""
        n, tails = self.sample.n, self.sample.tails
        names = [SIDE_NAME[tail.side] for tail in tails]
        with np.errstate(all="ignore"), float64():
            masses = (at[f"mass_{s}"] * n / t.count for s, t in zip(names, tails, strict=True))
            log_mass = Support(np.log(n * at["weights"]), tuple(np.log([q]) for q in masses))
            params = tuple(np.asarray(at[f"params_{name}"], float) for name in names)
            multipliers = np.float64(at["lambda1"]), np.ravel(at["lambda2"]) * self._g_units
            point = _Point(Distribution(log_mass, params), *multipliers, theta)
            return jax.device_get(_gradient(point, self.sample, self._equations)), params

    def _root(self, at: Mapping[str, Any]) -> Array:
        """The θ of a distribution, at which (2.4) holds."""
        centre, error = self._fitted.centre[0], self._fitted.error[0]

        def mean(steps: Array) -> Array:
            return self._slope(at, centre + error * steps)[0].lambda2 / self._sizes

        if not np.isfinite(mean(0 * centre)).all():
            return np.nan * centre
        exact = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        return centre + error * least_squares(mean, 0 * centre, "3-point", **exact).x

    def _theta(self, at: Mapping[str, Any]) -> tuple[Array, Array]:
        """That θ, moved to the tested value; and the directions in which it is free there."""
        held = self._target.held
        with float64():
            free = 0.0 if held.all() else self._target.coordinates(self._root(at))
            theta, ways = _with_slopes(self._target, np.where(held, self._value, free))
        return np.asarray(theta), np.asarray(ways)[:, ~held] * self._fitted.error[0, ~held]

    def parameters(self, at: Mapping[str, Any]) -> Array:
        return self._theta(at)[0] * self._units

    def estimate(self, at: Mapping[str, Any]) -> float:
        """The quantity under a distribution whose masses sum to one."""
        return float(self._quantity.of(self._root(at)[None])[0, 0] * self._unit)

    def masses(self, at: Mapping[str, Any]) -> Array:
        """(4.5) solved for the masses: 1/(λ1 + λ2 w_i), where w_i is g less the middle's mean."""
        g = self._g(self._theta(at)[0])
        w = g - (g @ at["weights"] / np.sum(at["weights"]))[:, None]
        return 1 / (at["lambda1"] + (np.ravel(at["lambda2"]) * self._g_units) @ w)

    def residuals(self, at: Mapping[str, Any]) -> dict[tuple[str, str], float]:
        """Each equation's residual, free of units, at a point with the fields of an `Optimum`.

        The keys name the equation and its variable. NaN marks a point that breaks (2.2).
        """
        theta, ways = self._theta(at)
        (slope, params), found = self._slope(at, theta), {}
        for j, tail in enumerate(self.sample.tails):
            name = SIDE_NAME[tail.side]
            by_mass = slope.distribution.log_mass.tails[j][0] / tail.count
            by_shape = slope.distribution.params[j] / tail.count
            # On a bound, a slope that points out of the box is no fault.
            lowest, highest = on_bounds(tail, params[j])
            by_shape = np.where(lowest & (by_shape < 0) | highest & (by_shape > 0), 0.0, by_shape)
            mass, shape = f"mass_{name}", f"params_{name}"
            if tail.model.is_power_law:
                # The paper holds c fixed as α moves, which moves the mass c |u|^-α too.
                drag = np.exp(-params[j][0]) * np.log(tail.threshold)
                by_shape = (by_shape + drag * by_mass) / (1 + abs(drag))
                mass, shape = f"c_{name}", f"alpha_{name}"
            found[_MASS_EQUATION[tail.side], mass] = by_mass
            found[_SHAPE_EQUATION[tail.side], shape] = by_shape
        found["(4.5)", "weights"] = slope.distribution.log_mass.middle
        found["(4.6)", "lambda1"] = slope.lambda1
        found["(4.7)", "lambda2"] = slope.lambda2 / self._sizes
        if ways.size:  # H is also stationary in the parameters that are profiled out
            found["profile", "parameters"] = slope.theta @ ways / np.sqrt(self.sample.n)
        return {key: float(np.max(np.abs(found[key]))) for key in sorted(found)}
