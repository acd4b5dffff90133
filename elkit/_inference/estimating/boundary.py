"""Where the global statistic reaches a cut: the limits of an interval, and the rim of a region."""

from collections.abc import Callable

import numpy as np

from elkit._arrays import Array
from elkit._inference.estimating.profiling import Profiler
from elkit._inference.estimating.targets import FARTHEST, Target

_CEILING = 1e3  # on the root of the statistic, which may be infinite
_MISS = 2e-6  # in the statistic, at an accepted crossing
_INWARD = (0.0, 0.05, 0.1, 0.2, 0.4, 0.7)
_LAST_DRAWN_RUNG = -3


def _crossings(
    profiler: Profiler,
    target: Target,
    rows: Array,
    cuts: Array,
    path: Callable[[Array, Array], Array],
    first: Array,
    length: Array,
) -> tuple[Array, Array]:
    """The distance along each path at which it leaves the confidence set, and if that is sure.

    `path(which, distance)` gives standardised values, and starts inside the set. The search tries
    `first` first. The distance is infinite if the path is still inside at `length`.
    """
    from scipy.optimize import elementwise

    count, height = len(rows), np.sqrt(cuts)
    closest, sure = np.full(count, np.inf), np.zeros(count, bool)
    near, far, below, above = np.zeros(count), np.minimum(first, length), -height, np.zeros(count)

    def excess(distance: Array, which: Array) -> Array:
        """The root of the statistic, less that of the cut: nearly linear in the distance."""
        at_near, at_far = distance == near[which], (distance == far[which]) & (above[which] > 0)
        result = np.where(at_near, below[which], above[which])
        new = ~at_near & ~at_far
        which, values = which[new], target.at(rows[which[new]], path(which[new], distance[new]))
        if len(which):
            statistic, best = profiler.statistic(target, rows[which], values)
            miss = np.abs(statistic - cuts[which])
            closer = miss < closest[which]
            closest[which[closer]], sure[which[closer]] = miss[closer], best.certain[closer]
            result[new] = np.minimum(np.sqrt(statistic), _CEILING) - height[which]
        return result

    which = np.arange(count)
    while len(which):
        there = excess(far[which], which)
        above[which] = np.maximum(there, 0.0)
        which, there = which[there <= 0], there[there <= 0]
        step = far[which] - near[which]
        secant = -there * step / np.maximum(there - below[which], 1e-12)
        near[which], below[which] = far[which], there
        far[which] += np.clip(1.5 * secant, 0.02 * step, np.minimum(2 * step + 0.5, 4.0))
        far[which] = np.minimum(far[which], length[which])
        which = which[near[which] < length[which]]

    distance, which = np.full(count, np.inf), np.flatnonzero(above > 0)
    if len(which):
        tolerances = {"xatol": 1e-11, "xrtol": 1e-11, "fatol": 1e-11}
        bracket = (near[which], far[which])
        distance[which] = elementwise.find_root(
            excess, bracket, args=(which,), tolerances=tolerances
        ).x
    return distance, np.isinf(distance) | (sure & (closest < _MISS * np.maximum(cuts, 1.0)))


def limits(profiler: Profiler, target: Target, rows: Array, cuts: Array) -> Array:
    """The lower and upper limits of one quantity, stacked; NaN where the search fails."""
    count = len(rows)
    rows, cuts, sign = np.tile(rows, 2), np.tile(cuts, 2), np.repeat([-1.0, 1.0], count)
    budget = profiler.free.value[rows] + cuts / 2
    ends, horizons = np.full(2 * count, np.nan), []
    for track in profiler.tracks:
        track.extend(rows, budget)
        horizon, diverges = track.ends(target, rows)
        affordable = track.plateau[rows] <= budget
        unbounded = affordable & (diverges[:, 0] == sign)
        ends[unbounded] = sign[unbounded] * np.inf
        horizons.append(np.where(affordable, target.standardise(rows, horizon)[:, 0], np.nan))

    place = np.flatnonzero(np.isnan(ends))
    at, way = rows[place], sign[place]
    inside = target.standardise(at, target.of(profiler.free.point.theta[at]))[:, 0]
    inside = np.clip(inside, 1 - FARTHEST, FARTHEST - 1)

    def path(which: Array, distance: Array) -> Array:
        return (inside[which] + way[which] * distance)[:, None]

    # From an estimate far out, the way back is first tried at the centre.
    first = np.maximum(1.05 * np.arcsinh(np.sqrt(cuts[place])), -way * inside)
    distance, sure = _crossings(
        profiler, target, at, cuts[place], path, first, FARTHEST - way * inside
    )
    reached = path(np.arange(len(at)), distance)
    for horizon in horizons:  # a quantity that stays finite on an edge may end there
        sure |= np.abs(reached[:, 0] - horizon[place]) < 1e-5 * (1 + np.abs(reached[:, 0]) ** 4)
    ends[place] = np.where(sure, target.at(at, reached)[:, 0], np.nan)

    # A θ that escapes to infinity with no tail's help may come back from the other side.
    other = (place[np.isinf(distance)] + count) % max(2 * count, 1)
    if len(other):
        statistic, _ = profiler.statistic(target, rows[other], sign[other, None] * np.inf)
        other = other[statistic <= cuts[other]]
        ends[other] = sign[other] * np.inf
    return ends.reshape(2, count)


def region(profiler: Profiler, target: Target, rows: Array, cuts: Array, points: int) -> Array:
    """Points round the region for two components, on rays from a point well inside it."""
    bounds = np.tile([[-FARTHEST], [FARTHEST]], (len(rows), 1, 2))
    budget = profiler.free.value[rows] + cuts / 2
    for track in profiler.tracks:
        track.extend(rows, budget)
        diverges = track.ends(target, rows)[1] * (track.plateau[rows] <= budget)[:, None]
        high_up = target.standardise(rows, target.of(track.theta[rows, _LAST_DRAWN_RUNG]))
        bounds[:, 0] = np.where(diverges < 0, np.fmax(bounds[:, 0], high_up), bounds[:, 0])
        bounds[:, 1] = np.where(diverges > 0, np.fmin(bounds[:, 1], high_up), bounds[:, 1])

    # An estimate on an edge is a poor place to look from, so move toward the centre.
    estimate = target.standardise(rows, target.of(profiler.free.point.theta[rows]))
    hub, pending = estimate.copy(), np.flatnonzero(np.abs(estimate).max(axis=1) > 1)
    for share in _INWARD:
        at, trial = rows[pending], share * estimate[pending]
        inside = profiler.statistic(target, at, target.at(at, trial))[0] < cuts[pending] / 2
        hub[pending[inside]], pending = trial[inside], pending[~inside]

    angle = 2 * np.pi * np.arange(points) / points
    circle = np.stack([np.cos(angle), np.sin(angle)]).round(15)
    rays = (np.linalg.cholesky(target.correlation(rows)) @ circle).mT.reshape(-1, 2)
    rows, cuts, hub, bounds = (
        np.repeat(each, points, axis=0) for each in (rows, cuts, hub, bounds)
    )

    def path(which: Array, distance: Array) -> Array:
        ahead = hub[which] + distance[:, None] * rays[which]
        return np.clip(ahead, bounds[which, 0], bounds[which, 1])

    length = 2 * FARTHEST / np.abs(rays).max(axis=1)
    first = 1.05 * np.arcsinh(np.sqrt(cuts))
    distance, sure = _crossings(profiler, target, rows, cuts, path, first, length)
    rim = path(np.arange(len(rows)), np.minimum(distance, length))
    values = np.select(
        [rim <= bounds[:, 0], rim >= bounds[:, 1]], [-np.inf, np.inf], target.at(rows, rim)
    )
    return np.where(sure[:, None], values, np.nan).reshape(-1, points, 2)
