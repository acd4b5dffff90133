"""The covariates of a distorted mean, from the ranks. `_model/distortion.py` has the method."""

import jax
import jax.numpy as jnp
import numpy as np

from elkit._data.preparation import Prepared
from elkit._data.table import Table
from elkit._model.distortion import DistortedMean, Distortion, Scored
from elkit._model.sample import RIGHT, Tail
from elkit._model.user_functions import evaluate
from elkit._profiles.running import every_row
from elkit._runtime.arrays import Array, may_hold, namespace
from elkit._solver.fit import best_shape

_ASIDE = 1e-9  # a slope is the mean of two, so that on a kink no rounding can pick one of them


def with_scores(prepared: Prepared, equations: DistortedMean, shift: Array) -> Prepared:
    """The batch with a `Scored` for each of its rows."""
    if prepared.source.is_streamed:
        raise ValueError(
            "A quantity that rests on ranks needs the sample in memory. Load it with "
            "numpy.array(x), or pass its distinct values with counts=."
        )
    table, xp, right = prepared.sorted_rows(), namespace(prepared.n), prepared.sides[RIGHT]
    has_tail, weights = right.size > 0, 1.0 if table.weights is None else table.weights
    threshold, masses = xp.where(has_tail, right.threshold, np.inf), table.counts * weights
    x = xp.where(table.values < threshold[:, None], table.values, threshold[:, None])
    scores, below = _scores(equations.distortion, x / prepared.unit[:, None], masses, shift)

    mass = xp.sum(table.in_tail(RIGHT, right) * weights, axis=1) / masses.sum(axis=1)
    mass, bend, above = xp.where(has_tail, mass, 0.5), 0 * shift, 0 * shift
    tails, place = prepared.tails_on(RIGHT)
    if tails is not None:
        members = slice(None) if prepared.is_traced else has_tail & prepared.faults.usable
        found = every_row(_in_tail, equations, tails, mass[members], shift[members])
        bend, above = (xp.where(has_tail, each[place], 0.0) for each in found)
    shared = (xp.broadcast_to(each[:, None], x.shape) for each in (shift, mass, bend, below, above))
    return _with(prepared, table, Scored(scores, 0 * scores, *shared))


def with_zeros_apart(prepared: Prepared) -> Prepared:
    """The scores of a Gini coefficient, in a form that holds where few values are above zero.

    D varies as the square of their share P, and the mean as P itself, so the first order of D
    would not do. Adding a term of mean zero to both leaves the first order of their ratio as it is.
    This one stops the mean of the middle from varying with P, so the ratio is linear in P.
    """
    if not may_hold(prepared.census.least == 0):
        return prepared
    xp, table, right = prepared.xp, prepared.sorted_rows(), prepared.sides[RIGHT]
    row, masses = _scored(table), _masses(table)
    x = table.values / prepared.unit[:, None]
    top = xp.where(right.size > 0, right.threshold / prepared.unit, np.inf)
    capped = xp.minimum(x, top[:, None])
    zeros, mean, capped_mean = (
        xp.sum(masses * each, axis=1, keepdims=True) for each in (x == 0, x, capped)
    )
    term = xp.where(x > 0, -zeros * capped, capped_mean)
    row = row._replace(score=row.score + term * (row.below + row.above) / mean, to_value=term)
    return _with(prepared, table, row)


def _with(prepared: Prepared, table: Table, scored: Scored) -> Prepared:
    return prepared.with_table(table._replace(covariates=prepared.xp.stack(scored, axis=-1)))


def _scored(table: Table) -> Scored:
    return Scored(*namespace(table.values).moveaxis(table.covariates, -1, 0))


def _masses(table: Table) -> Array:
    masses = table.counts * (1.0 if table.weights is None else table.weights)
    return masses / masses.sum(axis=1, keepdims=True)


def share_above_zero(prepared: Prepared) -> Array:
    table = prepared.sorted_rows()
    return prepared.xp.sum(_masses(table) * (table.values > 0), axis=1)


def for_top_share(
    prepared: Prepared, equations: DistortedMean, p: Array, is_whole: Array
) -> tuple[Prepared, Array]:
    """`with_scores` for the top p, and the multiple of the mean that has been added to D.

    Where the top holds every value above zero, D is zero and has no slope. It is then continued
    from a law with two standard errors more of them, below zero; so a multiple must lift it.
    """
    if not may_hold(is_whole):
        return with_scores(prepared, equations, p), 0 * p
    xp, above = prepared.xp, share_above_zero(prepared)
    nearer = xp.minimum(p / (1 + 2 / xp.sqrt(above * prepared.n)), above * (1 - 1e-6))
    prepared = with_scores(prepared, equations, p)
    table = prepared.sorted_rows()
    row, masses = _scored(table), _masses(table)
    x, from_here = table.values / prepared.unit[:, None], xp.cumsum(masses[:, ::-1], axis=1)
    pivot = xp.max(xp.where(from_here[:, ::-1] > nearer[:, None], x, 0.0), axis=1)
    scores = xp.minimum(x, pivot[:, None]) - (p * pivot)[:, None]
    lift = 1 - xp.sum(masses * scores, axis=1) / xp.sum(masses * x, axis=1)
    row = row._replace(score=xp.where(is_whole[:, None], scores + lift[:, None] * x, row.score))
    return _with(prepared, table, row), xp.where(is_whole, lift, 0.0)


def _scores(distortion: Distortion, x: Array, masses: Array, shift: Array) -> tuple[Array, Array]:
    """The scores of sorted samples, and their means.

    With S the share of the mass beyond t, the score of x is ∫ ψ(S) + ψ'(S) (1{x > t} - S) dt. S is
    constant on each gap between neighbouring values.
    """
    xp, shift = namespace(x), shift[:, None]
    from_here, is_gap = xp.cumsum(masses[:, ::-1], axis=1)[:, ::-1], masses[:, 1:] > 0
    beyond = xp.where(is_gap, from_here[:, 1:] / from_here[:, :1], 0.5)
    gaps = xp.where(is_gap, xp.diff(x, axis=1), 0.0)
    at, aside = beyond - shift, _ASIDE * xp.minimum(beyond, 1 - beyond)
    slope = (evaluate(distortion.slope, at - aside) + evaluate(distortion.slope, at + aside)) / 2
    integral = evaluate(distortion.function, 1 - shift)[:, 0] * x[:, 0]
    integral += xp.sum(gaps * evaluate(distortion.function, at), axis=1)
    rises = xp.pad(xp.cumsum(gaps * slope, axis=1), ((0, 0), (1, 0)))
    return rises + (integral - xp.sum(gaps * slope * beyond, axis=1))[:, None], integral


def _in_tail(
    equations: DistortedMean, tail: Tail, mass: Array, shift: Array
) -> tuple[Array, Array]:
    """The `bend` and `above` of one sample."""
    params = best_shape(tail, equations.growth(RIGHT))
    excess, slope = jax.jvp(
        lambda q: equations.distortion.excess(tail, params, q, shift), (mass,), (mass,)
    )
    return -slope / jnp.where(excess > 0, excess, 1.0), mass * excess
