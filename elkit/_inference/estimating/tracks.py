"""The best θ as one tail is made ever heavier: where to start solves, and what can be infinite."""

import numpy as np

from elkit._arrays import Array
from elkit._devices import take
from elkit._inference.estimating.system import NEGLIGIBLE, System
from elkit._inference.estimating.targets import Target
from elkit._solver.equations import RUNGS, Task

_LAST = len(RUNGS) - 1
# Rows of weights that interpolate between the rungs.
_BETWEEN = np.array(
    [np.interp(np.arange(8 * _LAST + 1) / 8, np.arange(len(RUNGS)), e) for e in np.eye(len(RUNGS))]
).T


class Track:
    """One tail's rungs, with the other tail at its fit. They are solved only when needed."""

    def __init__(self, system: System, index: int) -> None:
        self._system, self.ladder, self.block = system, system.ladders[index], system.blocks[index]
        count, size = system.frame.centre.shape
        self.theta = np.full((count, len(RUNGS), size), np.nan)
        self._values = np.full((count, len(RUNGS)), np.inf)
        self._next = np.zeros(count, int)  # beyond the last rung once a solve has failed
        self.plateau = np.full(count, np.inf)  # half the least statistic with the tail on its edge

    def task(self, rows: Array, position: Array, theta: Array) -> Task:
        """A solve that starts with this tail at `position`."""
        task = self._system.task(rows, self._system.origin[rows], theta)
        task.start.position[:, self.block] = position
        return task

    def extend(self, rows: Array, bound: Array) -> None:
        """Solve every rung at which the tail loses less than `bound`, and one more."""
        losses = self.ladder.losses[rows]
        cheap = losses <= np.fmax(bound + NEGLIGIBLE, np.fmin.reduce(losses, axis=1))[:, None]
        wanted = np.full(self._system.count, -1)
        np.maximum.at(
            wanted, rows, np.minimum(_LAST + 1 - np.argmax(cheap[:, ::-1], axis=1), _LAST)
        )
        while len(rows := np.flatnonzero(self._next <= wanted)):
            self._climb(rows, self._next[rows])

    def _climb(self, rows: Array, rung: Array) -> None:
        system, back = self._system, np.maximum(rung - [[1], [2]], 0)
        last, before = np.nan_to_num(system.standardise(rows, self.theta[rows, back]))
        pace = (RUNGS[rung] - RUNGS[back[0]]) / np.maximum(RUNGS[back[0]] - RUNGS[back[1]], 1e-9)
        # θ may grow as a power or as a logarithm. Its last two steps tell which.
        theta = system.theta(rows, last + (last - before) * pace[:, None])
        recent = self.theta[rows, back]
        straight = recent[0] + (recent[0] - recent[1]) * pace[:, None]
        speeds = np.diff(self.theta[rows, np.maximum(rung - [[3], [2], [1]], 0)], axis=0)
        theta = np.where(np.abs(speeds[1]) < 1.5 * np.abs(speeds[0]), straight, theta)

        task = self.task(rows, self.ladder.positions[rows, rung], theta)
        task.held_position[:] = True
        found = system.settle(rows, task)
        solved = found.converged & np.isfinite(found.value)
        self._next[rows] = np.where(solved, rung + 1, _LAST + 1)
        rows, rung, found = rows[solved], rung[solved], take(found, solved)
        self.theta[rows, rung], self._values[rows, rung] = found.point.theta, found.value

        top = (rung == _LAST) & np.isfinite(self.ladder.fit.edge_loss[rows])
        rows, found = rows[top], take(found, top)
        self.plateau[rows] = self.ladder.fit.edge_loss[rows]
        if system.overidentified:
            # Side information costs something on the edge too, which other shapes can lessen.
            task = system.task(rows, found.point.position, found.point.theta)
            task.held_position[:, self.block.start] = True
            freed = system.settle(rows, task)
            self.plateau[rows] = np.fmin(
                found.value, np.where(freed.converged, freed.value, np.inf)
            )

    def ends(self, target: Target, rows: Array) -> tuple[Array, Array]:
        """The target at the horizon, and the sign with which each quantity diverges, or zero."""
        top = np.isfinite(self.plateau[rows])
        values = np.full((len(rows), 3, target.centre.shape[1]), np.nan)
        values[top] = target.of(self.theta[rows[top], -3:])
        with np.errstate(invalid="ignore"):
            before, last = np.moveaxis(np.diff(values, axis=1), 1, 0)
        diverges = (np.abs(last) > 0.9 * np.abs(before)) & (
            np.abs(last) > 1e-5 * target.error[rows]
        )
        return values[:, -1], np.where(diverges, np.sign(last), 0.0)

    def start(self, target: Target, rows: Array, values: Array) -> tuple[Array, Task]:
        """Where this tail alone comes nearest to the values, and whether it helps at all."""
        known = np.isfinite(self._values[rows])
        reached = np.zeros((*known.shape, values.shape[1]))
        at = np.broadcast_to(rows[:, None], known.shape)[known]
        reached[known] = target.standardise(at, target.of(self.theta[rows][known]))
        known &= np.isfinite(reached).all(axis=2)
        # With nothing held, the least statistic is sought; otherwise the tail may spend freely.
        cost = self._values[rows] - (
            np.where(known, self.ladder.losses[rows], 0) * bool(values.size)
        )
        misses = _BETWEEN @ np.nan_to_num(reached) - target.standardise(rows, values)[:, None]
        distance = np.where(known, cost, 0.0) @ _BETWEEN.T + np.sum(misses**2, axis=2) / 2
        distance = np.where(~known @ _BETWEEN.T > 0, np.inf, distance)
        nearest = np.argmin(distance, axis=1)

        weights = _BETWEEN[nearest][..., None]
        z = np.nan_to_num(self._system.standardise(rows[:, None], self.theta[rows]))
        position = np.sum(weights * self.ladder.positions[rows], axis=1)
        theta = self._system.theta(rows, np.sum(weights * z, axis=1))
        return nearest > 0, self.task(rows, position, theta)
