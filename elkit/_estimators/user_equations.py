"""From a user's g(x, θ) to `Equations`: its program, growth and kinks, or why there are none."""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elkit._data import validation
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._estimators import integrand
from elkit._model.sample import LEFT, RIGHT
from elkit._model.user_functions import UserEquations
from elkit._runtime import probing
from elkit._runtime.arrays import Array
from elkit._runtime.compiling import Kernel
from elkit._runtime.placement import float64
from elkit._runtime.probing import Growth, find_growth
from elkit._runtime.user_function import Traced, trace_in_theta


def initial_theta(initial: Any) -> Array:
    theta = validation.numbers(initial, "initial", traced=True).astype(float)
    if theta.ndim > 1 or not theta.size or not np.isfinite(_known(theta)).all():
        raise ValueError(
            f"initial must be a finite number, or a vector of them, not {initial!r:.40}. Pass a "
            "rough guess at θ; every sample of a batch starts from it."
        )
    return theta


def _known(array: Array) -> Array:
    """Values to probe g with: these, or if they are traced some that are nothing special."""
    if isinstance(array, jax.core.Tracer):
        return 1 + np.sin(1.0 + np.arange(array.size)).reshape(array.shape) / 2
    return array


def trace_equations(g: Any, theta: Array, *, row: tuple[int, ...] | None = None) -> Traced:
    """`row` is the shape in which g takes one row's covariates."""
    name = "g" if row is None or not callable(g) else "g(x, theta, z)"
    traced, value = trace_in_theta(name, g, theta.shape, np.zeros(()), row=row)
    if value.size < theta.size:
        raise ValueError(
            f"The equations do not identify θ: g returns {value.size}, but θ has {theta.size} "
            "components. Return at least one equation for each."
        )
    return traced


def check_takes_one_number(g: Any, theta: Array, shape: tuple[int, ...]) -> None:
    """For a g that could not be traced: say so if it wants a whole row of an x of this shape."""
    wide = set(shape) if len(shape) > 1 else ()
    attempts: list[Any] = [(np.zeros(width), None) for width in wide if width < 100]
    for x, row in [*attempts, (np.zeros(()), ()), (np.zeros(()), (2,))]:
        try:
            trace_in_theta("g", g, theta.shape, x, row=row)
        except ValueError:
            continue
        cause = (
            f"x has shape {shape} and g reads its rows"
            if row is None
            else "g takes a third argument"
        )
        raise ValueError(
            f"{cause}, but an observation is one number. Pass the heavy-tailed column as x and the "
            "others as covariates=, and write g(x, theta, z). If several columns are heavy-tailed, "
            "as for a covariance, that interval is far too short. Pass each row's length as x and "
            "its direction as covariates=: see 'Two heavy columns' in the manual."
        ) from None


def at_rows(g: Traced, covariates: Array, size: int) -> Traced:
    """g(x, θ) at a few rows of covariates, end to end, to be probed in g's place.

    They are the rows at which each column is least and greatest, and some spread over the rest.
    """
    covariates = _known(covariates)
    rows = covariates[np.isfinite(covariates).all(axis=1)]
    rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
    spread = np.linspace(0, len(rows) - 1, 4).astype(int)
    few = rows[np.concatenate([rows.argmin(axis=0), rows.argmax(axis=0), spread])]
    return Traced.of(partial(_at_rows, g, few), np.zeros(()), np.zeros(size))


def _at_rows(g: Traced, rows: Array, x: Array, theta: Array) -> Array:
    return jax.vmap(g, (None, None, 0))(x, theta, rows).ravel()


@Kernel
def _at_each(g: Traced, x: Array, theta: Array) -> Array:
    return jax.vmap(g, (0, None))(x, theta)


def nudged(theta: Array, by: Array) -> Array:
    """A θ nearby, at which no coefficient of g vanishes by accident."""
    return theta + by * np.sqrt(np.arange(2, len(theta) + 2)) / np.pi


def growth_at(g: Traced, theta: Array, side: int, scale: float) -> Growth:
    with float64(), jax.ensure_compile_time_eval():
        return find_growth(lambda x: _at_each(g, x, theta), side, scale)


def _probes(theta: Array) -> list[Array]:
    theta = _known(theta).ravel()
    size = np.where(theta == 0, 1.0, np.abs(theta))
    return [nudged(theta, share * size) for share in (1e-3, 2e-3)]


def rough_growth(g: Traced, theta: Array, stated: Any = None) -> dict[int, float]:
    """Growth for the choice of k and m, which comes before the scale of the data is known."""
    if stated is not None or not g.concrete:
        power = validation.numbers(1.0 if stated is None else stated, "growth").max()
        return dict.fromkeys((RIGHT, LEFT), float(power))
    powers = {s: growth_at(g, _probes(theta)[0], s, 1.0).power.max() for s in (RIGHT, LEFT)}
    return {side: float(power) if np.isfinite(power) else 1.0 for side, power in powers.items()}


def describe(
    g: Traced,
    named: Any,
    theta: Array,
    where: integrand.Extent,
    probed: Traced | None = None,
    stated: Any = None,
) -> UserEquations:
    """The equations for data of this extent.

    If g takes covariates, `probed` is what `at_rows` makes of it. `stated` is the user's `growth`.
    """
    probes, probed, fixed = _probes(theta), probed or g, np.zeros(0)
    sides, endless, scale = where
    if stated is not None or not g.concrete:
        powers = dict.fromkeys((RIGHT, LEFT), _as_stated(g, stated, endless))
    else:
        found = {side: growth_at(probed, probes[0], side, scale) for side in (RIGHT, LEFT)}
        for side in endless:
            _check_growth(found[side], side)
        powers = {
            s: _for_each_equation(g, np.nan_to_num(found[s].power, posinf=1.0)) for s in found
        }
    if sides and g.concrete:
        with jax.ensure_compile_time_eval():
            fixed = _fixed_kinks(probed, probes, scale)
    moving = trace_kinks(named, fixed, theta.shape)
    return UserEquations(g, moving, powers[RIGHT], powers[LEFT], theta.ravel())


def _for_each_equation(g: Traced, powers: Array) -> Array:
    """The greatest power over the rows that were probed."""
    return powers.reshape(-1, g.size).max(axis=0)


def _as_stated(g: Traced, growth: Any, sides: Collection[int]) -> Array:
    count = g.size
    if sides and (growth is None or np.size(growth) not in (1, count) or not np.min(growth) >= 0):
        raise ValueError(
            f"Pass growth=, with the power of |x| at which each of the {count} equations grows."
            + " elkit cannot probe a g that closes over a traced value." * (not g.concrete)
        )
    return np.broadcast_to(np.asarray(0 if growth is None else growth, float), count)


def trace_kinks(named: Any, fixed: Array, shape: tuple[int, ...]) -> Traced:
    """The user's kinks and those that were found, as one function of θ."""
    moving = named if callable(named) else None
    if moving is None:
        named = integrand.named_kinks(named)
        is_traced = isinstance(named, jax.Array)
        fixed = jnp.append(fixed, named) if is_traced else probing.distinct(np.append(fixed, named))
    return trace_in_theta("kinks", partial(_every_kink, fixed, moving), shape)[0]


def _every_kink(fixed: Array, moving: Any, theta: Array) -> Array:
    return jnp.append(fixed, jnp.asarray(moving(theta) if moving else [], float))


def _fixed_kinks(g: Traced, probes: list[Array], scale: float) -> Array:
    """The kinks of g that do not move with θ."""
    slices = [Traced.of(lambda x, at=at: g(x, at), np.zeros(())) for at in probes]
    if not probing.has_switches(slices[0]):
        return np.zeros(0)
    first, second = (probing.find_kinks(each, scale) for each in slices)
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
    """Each tail's boundary was fixed from g near `initial`, so g must grow alike at another θ."""
    for side in sides:
        after = _for_each_equation(equations.g, growth_at(probed, theta, side, scale).power)
        if np.any(np.abs(after - equations.growths(side)) > 1e-6):
            raise ValueError(
                f"The power at which g grows on the {SIDE_NAME[side]} changes with θ, so there is "
                "no one tail index at which its expectation stops existing; or it is not the "
                f"`growth` that was stated. Keep θ out of the exponent of x, or pass "
                f"{SIZE_NAME[side]} = 0."
            )
