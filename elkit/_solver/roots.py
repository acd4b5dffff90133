"""The θ that solves the equations under the empirical masses, and their behaviour near it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from elkit._arrays import Array
from elkit._model import likelihood
from elkit._model.equations import Equations, empirical_mean
from elkit._model.likelihood import Support
from elkit._model.sample import Sample
from elkit._solver import algebra, newton

_ROUNDS, _STEPS = 20, 60


class Linearised(NamedTuple):
    """The mean of g under the empirical masses. All but `size` are in units of `size`."""

    size: Array  # the root mean square of each equation
    mean: Array
    covariance: Array
    by_params: tuple[Array, ...]
    by_theta: Array
    largest: Array  # the greatest |g| of any row
    middle_is_finite: Array


def peak(sample: Sample, deviation: Support) -> Array:
    """For each equation, the greatest |g| of any row that counts; one if that is zero."""
    each = jax.tree.map(
        lambda w, g: jnp.max(jnp.where(w[None] != 0, jnp.abs(g), 0.0), axis=1),
        likelihood.counts(sample),
        deviation,
    )
    largest = each.middle
    for in_tail in each.tails:
        largest = jnp.maximum(largest, in_tail)
    return jnp.where(largest == 0, 1.0, largest)


def linearise(
    equations: Equations, sample: Sample, params: tuple[Array, ...], theta: Array
) -> Linearised:
    def mean(flat: Array) -> tuple[Array, Support]:
        shapes, at = unravel(flat)
        deviation = equations.deviations(sample, shapes, at)
        return empirical_mean(sample, deviation), deviation

    flat, unravel = ravel_pytree((params, theta))
    slopes, deviation = jax.jacfwd(mean, has_aux=True)(flat)
    largest = peak(sample, deviation)  # squares of g itself might overflow
    scaled = jax.tree.map(lambda g: g / largest[:, None], deviation)
    centre = empirical_mean(sample, scaled)
    centred = jax.tree.map(lambda g: g - centre[:, None], scaled)
    covariance = empirical_mean(sample, jax.tree.map(lambda g: g[:, None] * g[None], centred))
    size = jnp.sqrt(jnp.abs(jnp.diagonal(covariance)) + centre**2)
    size = jnp.where(size == 0, 1.0, size)
    by_params, by_theta = jax.vmap(unravel)(slopes / (largest * size)[:, None])
    return Linearised(
        size=largest * size,
        mean=centre / size,
        covariance=covariance / jnp.outer(size, size),
        by_params=by_params,
        by_theta=by_theta,
        largest=1 / size,
        middle_is_finite=jnp.all(jnp.isfinite(deviation.middle)),
    )


def column_sizes(matrix: Array) -> Array:
    largest = jnp.max(jnp.abs(matrix), axis=0)
    return jnp.where(largest > 0, largest, 1.0)


def locate(
    equations: Equations, sample: Sample, params: tuple[Array, ...], theta: Array, active: Array
) -> tuple[Array, Array]:
    """The root nearest `theta`, and whether it was found. With surplus equations, the best fit.

    This minimises the squared mean of g by Gauss-Newton steps. Each equation is measured against
    its own size, which is known only near the root, so the search is renewed until that settles.
    """
    equations, sample, params, theta = jax.lax.stop_gradient((equations, sample, params, theta))

    def residuals(at: Array) -> tuple[Array, Array, Array]:
        def mean(at: Array) -> tuple[Array, Support]:
            deviation = equations.deviations(sample, params, at)
            return empirical_mean(sample, deviation), deviation

        slopes, deviation = jax.jacfwd(mean, has_aux=True)(at)
        size = empirical_mean(sample, jax.tree.map(jnp.abs, deviation))
        return empirical_mean(sample, deviation), slopes, jnp.where(size == 0, 1.0, size)

    def search(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, start, _, _ = state
        _, slopes, size = residuals(start)

        def objective(at: Array, scale: Array) -> newton.Local:
            mean, slopes, now = residuals(at)
            weight = jnp.sqrt(sample.n) / size
            mean, slopes = weight * mean, weight[:, None] * slopes * scale[None]
            value, gradient = jnp.sum(mean**2) / 2, jnp.sum(slopes * mean[:, None], axis=0)
            change = jnp.max(jnp.abs(jnp.log(now / size)))
            return newton.Local(
                value, gradient, algebra.product(slopes.T, slopes), 1e-14 * value, change
            )

        far = jnp.full_like(start, jnp.inf)
        region = newton.Region(-far, far, start, 1 / column_sizes(slopes / size[:, None]))
        walk = newton.Walk(jnp.zeros(len(start), bool), start, radius=10.0)
        found = newton.solve(objective, region, start, walk, bounded=0, maxiter=_STEPS, extra=0.0)
        steady = found.extra < 0.5
        solved = found.converged & steady & ((len(size) > len(start)) | (found.value < 1e-4))
        stuck = steady & (found.converged | (rounds > 3))
        return rounds + 1, found.point, solved, solved | stuck | ~jnp.isfinite(found.value)

    state = (0, theta, jnp.array(False), ~jnp.asarray(active))
    _, theta, solved, _ = jax.lax.while_loop(lambda s: (s[0] < _ROUNDS) & ~s[3], search, state)
    return theta, solved
