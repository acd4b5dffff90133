"""The global optimum with a target held, from the best of several local solves.

As for the mean, the masses or any one tail may carry the move to a value. Each gets a start, and
so do two tails whose infinite contributions cancel.
"""

from typing import NamedTuple

import jax
import numpy as np

from elkit._arrays import Array
from elkit._devices import take
from elkit._inference.estimating.system import NEGLIGIBLE, PRESSED, System, put
from elkit._inference.estimating.targets import FARTHEST, Components, Target
from elkit._inference.estimating.tracks import Track
from elkit._solver.equations import Outcome, Point, Task

_ON_EDGE = 12.0  # a position
_CORNER_RUNG = 9


class Best(NamedTuple):
    value: Array  # half the statistic, before the least over all θ is taken off
    certain: Array  # false if a solve failed that might have found less
    point: Point


def _attained(found: Outcome) -> Array:
    return np.where(found.converged & (found.overshoot < PRESSED), found.value, np.inf)


class Profiler:
    """A located system, with its unconstrained optimum."""

    def __init__(self, system: System, rows: Array) -> None:
        self.system = system
        self.tracks = [Track(system, index) for index in range(len(system.ladders))]
        self._all = Components(system, tuple(range(system.frame.centre.shape[1])))
        start = system.task(np.arange(system.count), system.origin, system.frame.centre).start
        self.free = Best(np.full(system.count, np.nan), np.zeros(system.count, bool), start)
        nothing = np.zeros((len(rows), 0))
        put(self.free, rows, self.minimise(Components(system, ()), rows, nothing))

        self.on_edge = [~track.ladder.fit.exists for track in self.tracks]
        if not system.overidentified:
            self.free.certain[:] &= self.free.value < 100 * NEGLIGIBLE
            self.free.value[self.free.certain] = 0.0
        else:
            self.on_edge = [
                np.isfinite(track.ladder.fit.edge_loss)
                & (self.free.point.position[:, track.block.start] > _ON_EDGE)
                for track in self.tracks
            ]
        for track, on_edge in zip(self.tracks, self.on_edge, strict=True):
            heavy = np.flatnonzero(on_edge & self.free.certain)
            track.extend(heavy, np.full(len(heavy), np.inf))
            self.free.certain[heavy] = np.isfinite(track.plateau[heavy])

    def estimate(self, target: Target, rows: Array) -> Array:
        """Infinite where a tail on its edge makes it so, and NaN where two such tails oppose."""
        estimate = target.of(self.free.point.theta[rows])
        for track, on_edge in zip(self.tracks, self.on_edge, strict=True):
            sign = track.ends(target, rows)[1] * on_edge[rows, None]
            with np.errstate(invalid="ignore"):
                estimate = estimate + np.where(sign == 0, 0.0, np.copysign(np.inf, sign))
        return estimate

    def statistic(self, target: Target, rows: Array, values: Array) -> tuple[Array, Best]:
        """The least statistic that was found, and the optimum that gives it."""
        best = self.minimise(target, rows, values)
        gain = best.value - self.free.value[rows]
        # A value below the unconstrained one would show that to be no global optimum.
        best.certain[:] &= gain > -100 * NEGLIGIBLE
        return 2 * np.maximum(gain, 0.0), best

    def minimise(self, target: Target, rows: Array, values: Array) -> Best:
        away = target.standardise(rows, values)
        near = target.at(rows, np.clip(away, -FARTHEST, FARTHEST))
        possible = (values > target.floor).all(axis=1) | np.isinf(target.floor)
        values = np.where(np.abs(away) > FARTHEST, near, values)

        start = take(self.free.point, rows)
        best = Best(np.full(len(rows), np.inf), ~possible, start)
        for attempt in range(2):
            again = np.flatnonzero(~best.certain)
            if len(again):
                found = self._search(target, rows[again], values[again], attempt)
                no_worse = found.value <= best.value[again] + NEGLIGIBLE
                put(best, again[no_worse], take(found, no_worse))
        return best

    def _search(self, target: Target, rows: Array, values: Array, attempt: int) -> Best:
        system, count = self.system, len(rows)
        theta = system.frame.centre[rows] if attempt else target.predict(rows, values)
        first = system.task(rows, system.origin[rows], theta)
        target.hold(rows, first, values, attempt)
        outcome = system.solve(rows, first, target.h)
        bound = _attained(outcome)
        edge = Best(
            np.full(count, np.inf), np.ones(count, bool), take(first.start, np.arange(count))
        )

        places, tasks, outcomes = [np.arange(count)], [first], [outcome]
        for where, task in self._heavy_starts(target, rows, values, bound, edge):
            target.hold(rows[where], task, values[where], attempt)
            places.append(where)
            tasks.append(task)
            outcomes.append(system.solve(rows[where], task, target.h))
        place = np.concatenate(places)
        task, found = (jax.tree.map(lambda *a: np.concatenate(a), *e) for e in (tasks, outcomes))

        def least() -> Array:
            lowest = edge.value.copy()
            np.minimum.at(lowest, place, _attained(found))
            return lowest

        # Beyond a horizon, the start from the masses has nowhere to go.
        excused = (np.arange(len(place)) < count) & np.isfinite(edge.value[place])
        lost = np.flatnonzero(~found.converged & ~excused)
        ceiling = least()[place[lost]]
        put(found, lost, system.rescue(rows[place[lost]], take(task, lost), target.h, ceiling))

        self._cancel(target, rows, first, edge)
        lowest = least()
        pressed = (found.overshoot >= PRESSED) & (found.value < lowest[place])
        edge.certain[place[(~found.converged | pressed) & ~excused]] = False
        edge.certain[lowest < NEGLIGIBLE] = True  # no solve could have found less than zero
        wins = np.isfinite(lowest[place]) & (_attained(found) == lowest[place])
        put(edge.point, place[wins], take(found.point, wins))
        return edge._replace(value=lowest)

    def _cancel(self, target: Target, rows: Array, task: Task, edge: Best) -> None:
        """Lower `edge` to the cost of two opposed tails on their edges, which reach any value.

        A solve only approaches that cost: it stops when the first tail meets its horizon.
        """
        one_component = target.h is None and target.centre.shape[1] == 1
        if len(self.tracks) < 2 or not one_component or self.system.overidentified:
            return
        right, left = (track.ends(target, rows)[1][:, 0] for track in self.tracks)
        cost = np.add(*(track.plateau[rows] for track in self.tracks))
        wins = (right * left < 0) & (cost < edge.value)
        position = np.hstack([track.ladder.positions[rows, -1] for track in self.tracks])
        edge.value[wins] = cost[wins]
        put(edge.point, wins, take(task.start._replace(position=position), wins))

    def _heavy_starts(
        self, target: Target, rows: Array, values: Array, bound: Array, edge: Best
    ) -> list[tuple[Array, Task]]:
        """The starts that may beat `bound`. For values beyond a horizon, `edge` is set instead."""
        starts, open_ = [], np.flatnonzero(bound > 1e-12)
        rows, values, bound = rows[open_], values[open_], bound[open_]
        for track in self.tracks if len(rows) else ():
            track.extend(rows, bound)
            helps, task = track.start(target, rows, values)
            if values.shape[1] == 1:
                horizon, sign = track.ends(target, rows)
                # The track holds the other tail back, which at its best may reach further.
                estimate = target.of(self.free.point.theta[rows])
                beyond = ((sign * (values - horizon) > 0) & (sign * (values - estimate) >= 0))[:, 0]
                cheaper = beyond & (track.plateau[rows] < edge.value[open_])
                edge.value[open_[cheaper]] = track.plateau[rows[cheaper]]
                put(edge.point, open_[cheaper], take(task.start, cheaper))
                helps &= ~beyond
            starts.append((open_[helps], take(task, helps)))

        if len(self.tracks) == 2 and len(rows):
            right, left = (track.ends(self._all, rows)[1] for track in self.tracks)
            cost = sum(track.ladder.fit.edge_loss[rows] for track in self.tracks)
            opposed = (right * left < 0).any(axis=1) & (cost < bound)
            rows = rows[opposed]
            position = np.hstack([t.ladder.positions[rows, _CORNER_RUNG] for t in self.tracks])
            task = self.system.task(rows, position, self.system.frame.centre[rows])
            starts.append((open_[opposed], task))
        return starts
