"""From a user's g(x, θ) to `Equations`: its program, growth and kinks, or why there are none."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array
from elkit._data import validation
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._functions import integrand
from elkit._model.sample import LEFT, RIGHT
from elkit._model.user_equations import UserEquations
from elkit._runtime.precision import float64
from elkit._tracing import kinks
from elkit._tracing.growth import Growth, find_growth
from elkit._tracing.traced import Traced, trace_checked


def initial_theta(initial: Any) -> Array:
    theta = validation.numbers(initial, "initial").astype(float)
    if theta.ndim > 1 or not theta.size or not np.isfinite(theta).all():
        raise ValueError(
            f"initial must be a finite number, or a vector of them, not {initial!r:.40}. Pass a "
            "rough guess at θ; every sample of a batch starts from it."
        )
    return theta


def trace_in_theta(
    name: str,
    function: Any,
    shape: tuple[int, ...],
    *before: Array,
    after: tuple[Array, ...] = (),
    eager: bool = True,
) -> tuple[Traced, Any]:
    """Trace a function of θ between other arguments, so that it takes and returns vectors."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {function!r:.40}.")

    def on_vector(*arguments: Array) -> Array:
        theta, *rest = arguments[len(before) :]
        return jnp.asarray(function(*arguments[: len(before)], theta.reshape(shape), *rest)).ravel()

    traced, value = trace_checked(name, on_vector, *before, np.zeros(shape).ravel(), *after)
    if eager and not traced.concrete:
        raise ValueError(
            f"{name} closes over a traced value. Inside jit, vmap and grad, use elkit.pure."
        )
    return traced, value


def trace_equations(
    g: Any, theta: Array, *, row: tuple[int, ...] | None = None, eager: bool = True
) -> Traced:
    """`row` is the shape in which g takes one row's covariates. They are traced as a vector."""
    if row is None or not callable(g):
        traced, value = trace_in_theta("g", g, theta.shape, np.zeros(()), eager=eager)
    else:
        traced, value = trace_in_theta(
            "g(x, theta, z)",
            lambda x, at, z: g(x, at, z.reshape(row)),
            theta.shape,
            np.zeros(()),
            after=(np.zeros(row).ravel(),),
            eager=eager,
        )
    if value.size < theta.size:
        raise ValueError(
            f"The equations do not identify θ: g returns {value.size}, but θ has {theta.size} "
            "components. Return at least one equation for each."
        )
    return traced


def check_takes_one_number(g: Any, theta: Array, shape: tuple[int, ...]) -> None:
    """For a g that could not be traced: say so if it wants a whole row of an x of this shape."""
    attempts: list[Any] = [
        ((np.zeros(width),), ()) for width in set(shape) if len(shape) > 1 and width < 100
    ]
    attempts += [((np.zeros(()),), (np.zeros(row),)) for row in ((), (2,))]
    for before, after in attempts:
        try:
            trace_in_theta("g", g, theta.shape, *before, after=after)
        except ValueError:
            continue
        cause = "g takes a third argument" if after else f"x has shape {shape} and g reads its rows"
        raise ValueError(
            f"{cause}, but an observation is one number. Pass the heavy-tailed column as x and the "
            "others as covariates=, and write g(x, theta, z)."
        ) from None


def at_rows(g: Traced, covariates: Array, size: int) -> Traced:
    """g(x, θ) at a few rows of covariates, end to end, to be probed in g's place.

    They are the rows at which each column is least and greatest, and some spread over the rest.
    """
    rows = covariates[np.isfinite(covariates).all(axis=1)]
    rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
    spread = np.linspace(0, len(rows) - 1, 4).astype(int)
    few = rows[np.concatenate([rows.argmin(axis=0), rows.argmax(axis=0), spread])]
    return Traced.of(
        lambda x, theta: jax.vmap(g, (None, None, 0))(x, theta, few).ravel(),
        np.zeros(()),
        np.zeros(size),
    )


@jax.jit
def _at_each(g: Traced, x: Array, theta: Array) -> Array:
    return jax.vmap(g, (0, None))(x, theta)


def nudged(theta: Array, by: Array) -> Array:
    """A θ nearby, at which no coefficient of g vanishes by accident."""
    return theta + by * np.sqrt(np.arange(2, len(theta) + 2)) / np.pi


def growth_at(g: Traced, theta: Array, side: int, scale: float) -> Growth:
    with float64():
        return find_growth(lambda x: _at_each(g, x, theta), side, scale)


def _probes(theta: Array) -> list[Array]:
    size = np.where(theta == 0, 1.0, np.abs(theta))
    return [nudged(theta, share * size) for share in (1e-3, 2e-3)]


def rough_growth(g: Traced, theta: Array) -> dict[int, float]:
    """Growth for the choice of k and m, which comes before the scale of the data is known."""
    powers = {
        side: growth_at(g, _probes(theta)[0], side, 1.0).power.max() for side in (RIGHT, LEFT)
    }
    return {side: float(power) if np.isfinite(power) else 1.0 for side, power in powers.items()}


def describe(
    g: Traced,
    named: Any,
    theta: Array,
    sides: Collection[int],
    scale: float,
    probed: Traced | None = None,
) -> UserEquations:
    """The equations for data of this magnitude, with tails on these sides.

    If g takes covariates, `probed` is what `at_rows` makes of it.
    """
    probes, powers, probed = _probes(theta.ravel()), {}, probed or g
    for side in (RIGHT, LEFT):
        found = growth_at(probed, probes[0], side, scale)
        if side in sides:
            _check_growth(found, side)
        powers[side] = _for_each_equation(g, np.nan_to_num(found.power, posinf=1.0))

    fixed = _fixed_kinks(probed, probes, scale) if sides else np.zeros(0)
    moving = trace_kinks(named, fixed, theta.shape)
    return UserEquations(g, moving, powers[RIGHT], powers[LEFT], theta.ravel())


def _for_each_equation(g: Traced, powers: Array) -> Array:
    """The greatest power over the rows that were probed."""
    return powers.reshape(-1, g.program.jaxpr.outvars[0].aval.size).max(axis=0)


def describe_traced(
    g: Any, initial: Any, growth: Any, named: Any, sides: Collection[int]
) -> UserEquations:
    """`describe` inside a JAX program, where `initial` and what g closes over may be traced."""
    start = jnp.asarray(initial, float)
    known = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(initial))
    theta = initial_theta(initial if known else np.ones(start.shape))
    traced = trace_equations(g, theta, eager=False)
    if traced.concrete and growth is None:
        with jax.ensure_compile_time_eval():
            return replace(describe(traced, named, theta, sides, 1.0), initial=start.ravel())
    count = traced.program.jaxpr.outvars[0].aval.size
    if sides and (growth is None or np.size(growth) not in (1, count) or not np.min(growth) >= 0):
        raise ValueError(
            f"Pass growth=, with the power of |x| at which each of the {count} equations grows. "
            "elkit cannot probe a g that closes over a traced value."
        )
    powers = np.broadcast_to(np.asarray(0 if growth is None else growth, float), count)
    return UserEquations(
        traced, trace_kinks(named, np.zeros(0), theta.shape), powers, powers, start.ravel()
    )


def trace_kinks(named: Any, fixed: Array, shape: tuple[int, ...]) -> Traced:
    """The user's kinks and those that were found, as one function of θ."""
    if not callable(named):
        fixed = kinks.distinct(np.append(fixed, integrand.named_kinks(named)))

    def every_kink(theta: Array) -> Array:
        return jnp.append(fixed, jnp.asarray(named(theta) if callable(named) else [], float))

    return trace_in_theta("kinks", every_kink, shape, eager=False)[0]


def _fixed_kinks(g: Traced, probes: list[Array], scale: float) -> Array:
    """The kinks of g that do not move with θ."""
    slices = [Traced.of(lambda x, at=at: g(x, at), np.zeros(())) for at in probes]
    if not kinks.has_switches(slices[0]):
        return np.zeros(0)
    first, second = (kinks.find_kinks(each, scale) for each in slices)
    return first[np.isclose(first[:, None], second, rtol=1e-12, atol=0).any(axis=1)]


def _check_growth(found: Growth, side: int) -> None:
    integrand.check_power_growth(side, found)
    if np.isnan(found.power).any():
        raise ValueError(
            f"g returns NaN or infinity in the {SIDE_NAME[side]} tail, at x = "
            f"{found.breakdown[np.isnan(found.power)][0]:.3g} and θ near `initial`. A tail reaches "
            f"far beyond the data, so write g to stay finite there, {integrand.or_no_tail(side)}"
        )
    for power in found.power[~found.regular & (found.power > 0)][:1]:
        integrand.warn_of_unsettled_growth(side, power)


def check_steady_growth(
    equations: UserEquations, probed: Traced, theta: Array, sides: Collection[int], scale: float
) -> None:
    """Each tail's edge was fixed from g near `initial`, so g must grow alike at another θ."""
    for side in sides:
        after = _for_each_equation(equations.g, growth_at(probed, theta, side, scale).power)
        if np.any(np.abs(after - equations.growths(side)) > 1e-6):
            raise ValueError(
                f"The power at which g grows on the {SIDE_NAME[side]} changes with θ, so there is "
                "no one tail index at which its expectation stops existing. Keep θ out of the "
                f"exponent of x, or pass {SIZE_NAME[side]} = 0."
            )
