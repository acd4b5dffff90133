"""The covariates of a distorted mean, from the ranks. `_model/distortion.py` has the method."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from elkit._data.preparation import Prepared
from elkit._data.table import Table
from elkit._model.distortion import Distortion, OnRanks, Scored
from elkit._model.sample import LEFT, RIGHT, Tail
from elkit._model.user_functions import evaluate
from elkit._profiles.running import every_row
from elkit._runtime.arrays import Array, may_hold, namespace
from elkit._solver.fit import best_shape

_ASIDE = 1e-9  # a slope is the mean of two, so that on a kink no rounding can pick one of them


class Ranks(NamedTuple):
    """The sorted rows of a batch, in the solver's units."""

    prepared: Prepared
    table: Table
    masses: Array  # they sum to one
    x: Array
    clipped: Array  # at the thresholds

    @staticmethod
    def of(prepared: Prepared) -> "Ranks":
        if prepared.source.is_streamed:
            raise ValueError(
                "A quantity that rests on ranks needs the sample in memory. Load it with "
                "numpy.array(x), or pass its distinct values with counts=."
            )
        table, xp, unit = prepared.sorted_rows(), prepared.xp, prepared.unit[:, None]
        masses = table.counts * (1.0 if table.weights is None else table.weights)
        clipped = table.values
        for side in filter(prepared.has_tail, prepared.sides):
            own = prepared.sides[side]
            end = xp.where(own.size > 0, own.threshold, np.inf)[:, None]
            clipped = xp.where(side * clipped < end, clipped, side * end)
        masses = masses / masses.sum(axis=1, keepdims=True)
        return Ranks(prepared, table, masses, table.values / unit, clipped / unit)

    def mean(self, of: Array) -> Array:
        return (self.masses * of).sum(axis=1, keepdims=True)

    def with_rows(self, *scored: Scored) -> Prepared:
        """The batch, with these for its covariates."""
        xp = self.prepared.xp
        columns = [xp.broadcast_to(each, self.x.shape) for own in scored for each in own]
        return self.prepared.with_table(self.table._replace(covariates=xp.stack(columns, axis=-1)))

    def scored(
        self,
        equations: OnRanks,
        index: int = 0,
        shift: Array = None,
        in_sample: Callable[[Array], Array] | None = None,
    ) -> tuple[Scored, Array]:
        """For one of the distortions: the covariates, and D under the fitted law.

        `in_sample` takes the place of ψ at the sample's own ranks, to remove a bias.
        """
        xp, distortion = self.prepared.xp, equations.distortions[index]
        shift = 0.0 * self.prepared.n if shift is None else shift
        scores, fitted = _scores(distortion, self.clipped, self.masses, shift[:, None], in_sample)
        tails = [self._tail(equations, index, side, shift) for side in (RIGHT, LEFT)]
        masses, added, drifts = xp.stack(tails, axis=1)[..., None]
        fitted += added.sum(axis=0)
        if equations.drifts_with_theta:
            drifts /= xp.where(fitted > 0, fitted, 1.0)[None]
        return Scored(scores, 0 * fitted, shift[:, None], *masses, *drifts), fitted

    def _tail(self, equations: OnRanks, index: int, side: int, shift: Array) -> Array:
        """A tail's mass, its part of D, and its drift."""
        prepared, table, xp = self.prepared, self.table, self.prepared.xp
        (tails, place), none = (
            prepared.tails_on(side),
            xp.stack([0.5 + 0 * shift, *[0 * shift] * 2]),
        )
        if tails is None:
            return none
        shares = table.in_tail(side, prepared.sides[side]) / xp.maximum(table.counts, 1)
        has_tail = prepared.sides[side].size > 0
        mass = xp.where(has_tail, self.mean(shares)[:, 0], 0.5)
        members = slice(None) if prepared.is_traced else has_tail & prepared.faults.usable
        shared = equations.distortions[index], equations.growth(side)
        found = every_row(_in_tail, shared, tails, mass[members], shift[members])
        return xp.where(has_tail[None], xp.stack([mass, *(each[place] for each in found)]), none)


def with_zeros_apart(ranks: Ranks, row: Scored, fitted: Array) -> Scored:
    """The scores of a Gini coefficient, in a form that holds where most values are zero.

    D varies as the square of the others' share P, and the mean as P itself, so the first order of D
    would not do. Adding a term of mean zero to both leaves the first order of their ratio as it is.
    This one stops the mean of the middle from varying with P, so the ratio is linear in P.
    """
    if not may_hold(is_zero := ranks.x == 0):
        return row
    others = -ranks.mean(is_zero) * ranks.clipped
    term = ranks.prepared.xp.where(is_zero, ranks.mean(ranks.clipped), others)
    return row._replace(score=row.score + term * fitted / ranks.mean(ranks.x), to_value=term)


def for_whole_top(ranks: Ranks, row: Scored, is_whole: Array) -> tuple[Scored, Array]:
    """The scores of a top share, and the multiple of the mean that has been added to D.

    Where the top holds every value above zero, D is zero and has no slope. It is then continued
    from a law with two standard errors more of them, below zero; so a multiple must lift it.
    """
    if not may_hold(is_whole):
        return row, 0.0 * is_whole
    xp, x, p, above = ranks.prepared.xp, ranks.x, row.shift, ranks.mean(ranks.x > 0)
    nearer = p / (1 + 2 / xp.sqrt(above * ranks.prepared.n[:, None]))
    from_here = xp.cumsum(ranks.masses[:, ::-1], axis=1)[:, ::-1]
    is_within = from_here > xp.minimum(nearer, above * (1 - 1e-6))
    pivot = xp.max(xp.where(is_within, x, 0.0), axis=1, keepdims=True)
    scores = xp.minimum(x, pivot) - p * pivot
    lift = 1 - ranks.mean(scores) / ranks.mean(x)
    row = row._replace(score=xp.where(is_whole[:, None], scores + lift * x, row.score))
    return row, xp.where(is_whole, lift[:, 0], 0.0)


def _scores(
    distortion: Distortion, x: Array, masses: Array, shift: Array, in_sample: Callable | None
) -> tuple[Array, Array]:
    """The scores of sorted samples, and their means.

    With S the share of the mass beyond t, the score of x is ∫ ψ(S) + ψ'(S) (1{x > t} - S) dt. S is
    constant on each gap between neighbouring values.
    """
    xp, psi = namespace(x), in_sample or partial(evaluate, distortion.function)
    from_here, is_gap = xp.cumsum(masses[:, ::-1], axis=1)[:, ::-1], masses[:, 1:] > 0
    beyond = xp.where(is_gap, from_here[:, 1:] / from_here[:, :1], 0.5)
    gaps = xp.where(is_gap, xp.diff(x, axis=1), 0.0)
    at, aside = beyond - shift, _ASIDE * xp.minimum(beyond, 1 - beyond)
    slope = (evaluate(distortion.slope, at - aside) + evaluate(distortion.slope, at + aside)) / 2
    integral = evaluate(distortion.function, 1 - shift) * x[:, :1]
    integral += xp.sum(gaps * psi(at), axis=1, keepdims=True)
    rises = xp.pad(xp.cumsum(gaps * slope, axis=1), ((0, 0), (1, 0)))
    return rises + (integral - xp.sum(gaps * slope * beyond, axis=1, keepdims=True)), integral


def _in_tail(
    shared: tuple[Distortion, Array], tail: Tail, mass: Array, shift: Array
) -> tuple[Array, Array]:
    """T and its drift, for one sample."""
    distortion, growth = shared
    params = best_shape(tail, growth)
    added, slope = jax.jvp(lambda q: distortion.added(tail, params, q, shift), (mass,), (mass,))
    return mass * added, -mass * slope
