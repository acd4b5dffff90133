"""The θ that solves the equations under the empirical masses, and their behaviour near it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from elkit import _solver
from elkit._model import likelihood
from elkit._model.equations import Equations, empirical_mean
from elkit._model.likelihood import Support
from elkit._model.sample import Sample, Tail
from elkit._model.shapes import (
    AllParams,
    Flag,
    Matrix,
    PerEquation,
    Scalar,
    TailMask,
    Theta,
    Vector,
)
from elkit._runtime.arrays import Array
from elkit._solver import algebra, continuation, strips

_ROUNDS, _STEPS = 20, 61
_FAINT, _LOST = 1e-3, 1e-13  # shares of an equation's slope that the others leave unexplained


class Linearised(NamedTuple):
    """The mean of g under the empirical masses. All but `size` are in units of `size`."""

    size: PerEquation  # the root mean square of each equation
    mean: PerEquation
    covariance: Float[Array, "equations equations"]
    by_params: tuple[Float[Array, "equations params"], ...]
    by_theta: Float[Array, "equations theta"]
    largest: PerEquation  # the greatest |g| of any row
    middle_is_finite: Flag
    collinear: TailMask  # for each tail, whether its rows leave out some mixture of the equations


def greatest(sample: Sample, deviation: Support) -> PerEquation:
    """For each equation, the greatest |g| of any row that counts."""
    each = jax.tree.map(
        lambda w, g: jnp.max(jnp.where(w[None] != 0, jnp.abs(g), 0.0), axis=1),
        likelihood.counts(sample),
        deviation,
    )
    largest = each.middle
    for in_tail in each.tails:
        largest = jnp.maximum(largest, in_tail)
    return largest


def _is_collinear(tail: Tail, g: Float[Array, "equations rows"]) -> Flag:
    """Whether a tail's rows make the equations that they enter proportional, as in one category."""
    if len(g) == 1 or tail.covariates is None:
        return jnp.array(False)
    products = jnp.sum(g[:, None] * g[None] * tail.row_counts[None, None], axis=2)
    return algebra.is_singular(products + jnp.diag(1.0 * (jnp.diagonal(products) == 0)))


def linearise(equations: Equations, sample: Sample, params: AllParams, theta: Theta) -> Linearised:
    flat, unravel = ravel_pytree((params, theta))

    def g_at(rows: Sample, flat: Vector) -> Support:
        shapes, at = unravel(flat)
        return equations.deviations(rows, shapes[: len(rows.tails)], at)

    def with_slopes(rows: Sample) -> tuple[Matrix, Support]:
        def mean(flat: Vector) -> tuple[PerEquation, Support]:
            deviation = g_at(rows, flat)
            return empirical_mean(rows, deviation), deviation

        return jax.jacfwd(mean, has_aux=True)(flat)

    def over_rows(measure: Callable[[Sample, Support], Any], combine: Any = jnp.add) -> Any:
        """Products of pairs of equations could fill the memory, so a strip is taken at a time."""
        of_head = measure(head, deviation)
        return strips.with_rest(of_head, sample, lambda s: measure(s, g_at(s, flat)), combine)

    def scaled(g: Support) -> Support:
        return jax.tree.map(lambda each: each / largest[:, None], g)

    def products(rows: Sample, g: Support) -> Matrix:
        centred = jax.tree.map(lambda each: each - centre[:, None], scaled(g))
        return empirical_mean(rows, jax.tree.map(lambda each: each[:, None] * each[None], centred))

    slopes, deviation = with_slopes(head := strips.head(sample))
    slopes = strips.with_rest(slopes, sample, lambda strip: with_slopes(strip)[0])
    largest = over_rows(greatest, jnp.maximum)  # squares of g itself might overflow
    largest = jnp.where(largest == 0, 1.0, largest)
    centre = over_rows(lambda rows, g: empirical_mean(rows, scaled(g)))
    covariance = over_rows(products)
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
        middle_is_finite=over_rows(lambda _, g: jnp.all(jnp.isfinite(g.middle)), jnp.logical_and),
        collinear=jnp.array(list(map(_is_collinear, sample.tails, scaled(deviation).tails)), bool),
    )


def column_sizes(matrix: Matrix) -> Float[Array, " j"]:
    largest = jnp.max(jnp.abs(matrix), axis=0)
    return jnp.where(largest > 0, largest, 1.0)


def _unmixing(slopes: Float[Array, "equations theta"]) -> Float[Array, "equations equations"]:
    """Combinations of the equations in which none is nearly explained by those before it.

    Near a tail's boundary, its rows swamp every equation that they enter. The rest of the sample
    then shows only in the equations' differences, which a sum of squares would lose to rounding.
    """
    count, size = slopes.shape

    def step(index: Scalar, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        """One step of Gram and Schmidt, on the slopes beside the combinations that give them."""
        rest, mixing = state
        length = jnp.sqrt(jnp.sum(rest[index, :size] ** 2))
        unit = jnp.where(length > _LOST, rest[index] / length, 0.0)
        is_faint = (jnp.arange(count) == index) & (length > _LOST) & (length < _FAINT)
        along = jnp.sum(rest[:, :size] * unit[None, :size], axis=1)
        return rest - jnp.outer(along, unit), jnp.where(
            is_faint[:, None], unit[size:][None], mixing
        )

    if count > size or size == 1:  # surplus equations keep the weights that define their best fit
        return jnp.eye(count)
    scaled = slopes / column_sizes(slopes)[None]
    start = jnp.concatenate([scaled, jnp.eye(count)], axis=1), jnp.eye(count)
    return algebra.for_each(range(count), step, start)[1]


def locate(
    equations: Equations, sample: Sample, params: AllParams, theta: Theta, active: Flag
) -> tuple[Theta, Flag]:
    """The root nearest `theta`, and whether it was found. With surplus equations, the best fit.

    This minimises the squared mean of g by Gauss-Newton steps. Each equation is measured against
    its own size, which is known only near the root, so the search is renewed until that settles.
    """
    equations, sample, params, theta = jax.lax.stop_gradient((equations, sample, params, theta))

    def sums(at: Theta, shapes: AllParams, rows: Sample) -> tuple[PerEquation, Matrix, PerEquation]:
        def mean(at: Theta) -> tuple[PerEquation, Support]:
            deviation = equations.deviations(rows, shapes, at)
            return empirical_mean(rows, deviation), deviation

        slopes, deviation = jax.jacfwd(mean, has_aux=True)(at)
        size = empirical_mean(rows, jax.tree.map(jnp.abs, deviation))
        return empirical_mean(rows, deviation), slopes, size

    def residuals(at: Theta) -> tuple[PerEquation, Matrix, PerEquation]:
        of_head = sums(at, params, strips.head(sample))
        mean, slopes, size = strips.with_rest(of_head, sample, partial(sums, at, ()))
        return mean, slopes, jnp.where(size == 0, 1.0, size)

    def search(state: tuple[Scalar, Theta, Flag, Flag]) -> tuple:
        rounds, start, _, _ = state
        _, slopes, size = residuals(start)
        mixing = jnp.sqrt(sample.n) * _unmixing(slopes / size[:, None])
        rounding = 1e-15 * jnp.max(jnp.abs(mixing))

        def objective(at: Theta, scale: Theta) -> continuation.Local:
            mean, slopes, now = residuals(at)
            mean = jnp.sum(mixing * (mean / size)[None], axis=1)
            slopes = algebra.product(mixing, slopes / size[:, None] * scale[None])
            value, gradient = jnp.sum(mean**2) / 2, jnp.sum(slopes * mean[:, None], axis=0)
            change = jnp.max(jnp.abs(jnp.log(now / size)))
            noise = 1e-14 * value + rounding**2
            return continuation.Local(
                value, gradient, algebra.product(slopes.T, slopes), noise, change
            )

        far = jnp.full_like(start, jnp.inf)
        region = continuation.Region(-far, far, start, 1 / column_sizes(slopes / size[:, None]))
        path = continuation.Path(jnp.zeros(len(start), bool), start, radius=10.0)
        found = _solver.newton.solve(
            objective, region, start, path, bounded=0, maxiter=_STEPS, extra=0.0
        )
        steady = found.extra < 0.5
        solved = found.converged & steady & ((len(size) > len(start)) | (found.value < 1e-4))
        stuck = steady & (found.converged | (rounds > 3))
        return rounds + 1, found.point, solved, solved | stuck | ~jnp.isfinite(found.value)

    state = (0, theta, jnp.array(False), ~jnp.asarray(active))
    _, theta, solved, _ = jax.lax.while_loop(lambda s: (s[0] < _ROUNDS) & ~s[3], search, state)
    return theta, solved
