"""The best way to share a burden between two results, for many problems at once.

A share is written by its logit u. One result's term rises with u and the other's falls, but their
sum can have several minima. Monotonicity bounds the sum from below between any two points, so the
search samples wherever that bound is lowest, and then polishes every dip that could still win.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from elkit._arrays import Array

# `terms(which, u)` gives the rising and the falling term of the problems `which`; NaN is a failure.
Terms = Callable[[Array, Array], tuple[Array, Array]]

_ROUNDS = 10  # of sampling, counted from the first finite sum
_MOST_ROUNDS = 70  # by then a window of finite sums would be narrower than a float resolves
_TOLERANCE = 1e-4  # of a bracket's width; the error in the sum is of the order of its square


def shares(u: Array, reach: float) -> tuple[Array, Array]:
    """Two shares that sum to one. At ±`reach` they are exactly zero and one."""
    u = np.where(np.abs(u) < reach, u, np.copysign(np.inf, u))
    return special.expit(u), special.expit(-u)


def _total(rising: Array, falling: Array) -> Array:
    """The sum, in which a term that rules a point out prevails over one that is unbounded."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isposinf(rising) | np.isposinf(falling), np.inf, rising + falling)


def least_sum(terms: Terms, size: int, reach: float) -> tuple[Array, Array]:
    """The least sum over |u| ≤ `reach` for each of `size` problems, and the u that gives it."""
    everyone, failed = np.arange(size), np.zeros(size, bool)

    def evaluate(which: Array, u: Array) -> Array:
        found = np.stack([u, *terms(which, u)])
        failed[which[np.isnan(found).any(axis=0)]] = True
        return np.where(np.isnan(found), np.inf, found)

    first = (-reach, -2.0, 0.0, 2.0, reach)
    nodes = np.stack([evaluate(everyone, np.full(size, u)) for u in first], axis=-1)
    rounds = np.zeros(size, int)
    for attempt in range(_MOST_ROUNDS + 1):
        u, rising, falling = nodes
        sums, bounds = _total(rising, falling), _total(rising[:, :-1], falling[:, 1:])
        best = sums.min(axis=1)
        open_cells = (bounds < best[:, None]) & (np.diff(u) > 1e-13)
        which = np.flatnonzero(open_cells.any(axis=1) & (rounds < _ROUNDS) & ~failed)
        if not len(which) or attempt == _MOST_ROUNDS:
            break
        rounds += np.isfinite(best)
        cell = np.argmin(np.where(open_cells, bounds, np.inf)[which], axis=1)
        fresh = nodes[..., -1].copy()  # the other problems repeat their last node
        middle = np.sinh((np.arcsinh(u[which, cell]) + np.arcsinh(u[which, cell + 1])) / 2)
        fresh[:, which] = evaluate(which, middle)
        nodes = np.concatenate([nodes, fresh[..., None]], axis=-1)
        nodes = np.take_along_axis(nodes, np.argsort(nodes[0])[None], axis=-1)

    where = u[everyone, sums.argmin(axis=1)]
    dips = (sums[:, 1:-1] < sums[:, :-2]) & (sums[:, 1:-1] < sums[:, 2:])
    dips |= (sums[:, 1:-1] == best[:, None]) & (sums[:, 1:-1] < sums[:, :-2])
    dips &= (open_cells[:, :-1] | open_cells[:, 1:]) & (u[:, 1:-1] < reach) & ~failed[:, None]
    which, at = np.nonzero(dips)
    if len(which):
        bracket = tuple(u[which, at + step] for step in range(3))
        polished, place = _polish(evaluate, which, bracket, sums[which, at + 1])
        np.minimum.at(best, which, polished)
        wins = polished == best[which]
        where[which[wins]] = place[wins]
    return np.where(failed, np.nan, best), where


def _polish(
    evaluate: Callable[[Array, Array], Array], which: Array, bracket: tuple[Array, ...], dip: Array
) -> tuple[Array, Array]:
    from scipy.optimize import elementwise

    def excess(step: Array, index: Array) -> Array:
        total = _total(*evaluate(which[index], centre[index] + step * width[index])[1:])
        return np.clip((total - dip[index]) / size[index], -1e6, 1e6)

    size = np.where(dip == 0, 1.0, np.abs(dip))
    centre, width = bracket[1], np.minimum(bracket[2] - bracket[0], 1.0)
    found = elementwise.find_minimum(
        excess,
        tuple((u - centre) / width for u in bracket),
        args=(np.arange(len(which)),),
        tolerances={"xatol": _TOLERANCE, "xrtol": 0, "fatol": 1e-14},
    )
    # Rounding can undo a bracket on a plateau, where there is nothing to gain anyway.
    gained = found.f_x < 0
    gain, step = np.where(gained, [found.f_x, found.x], 0.0)
    return dip + gain * size, centre + step * width
