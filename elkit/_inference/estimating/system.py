"""The equations on samples that have the same tails, and the local solves that can be run."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from elkit._arrays import Array
from elkit._devices import map_rows, take
from elkit._model.equations import Equations
from elkit._model.sample import Sample
from elkit._solver import equations as kernels
from elkit._solver.equations import Frame, Linearised, Outcome, Point, Task
from elkit._solver.newton import MAX_ITERATIONS
from elkit._tracing.traced import Traced

NEGLIGIBLE = 1e-6  # in half the statistic: above the noise of a tail at its horizon
PRESSED = 1e-3  # an overshoot that means the optimum lies beyond the horizon
_FIRST_STEPS = 60
_RIDGES, _DECISIVE_RIDGE = (1e-2, 1e-4, 1e-7, 1e-11, 1e-16, 1e-24), 1e-16
_POINTS_AT_ONCE = 2**22


def put(tree: Any, rows: Array, values: Any) -> None:
    """Write some rows of every array in a pytree."""
    for old, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        old[rows] = new


class System:
    """Every array has one row for each sample, and `rows` index them and may repeat."""

    frame: Frame  # these two are set once θ has been located
    correlation: Array

    def __init__(self, equations: Equations, sample: Sample) -> None:
        self.equations, self.sample, self.count = equations, sample, len(sample.n)
        self.ladders = tuple(
            map_rows(kernels.climb, float(equations.growth(tail.side).max()), tail)
            for tail in sample.tails
        )
        ends = np.cumsum([0, *(ladder.stride.shape[1] for ladder in self.ladders)])
        self.blocks = [slice(a, b) for a, b in pairwise(ends)]
        self.origin = np.hstack(
            [np.zeros((self.count, 0)), *(ladder.positions[:, 0] for ladder in self.ladders)]
        )

    @property
    def overidentified(self) -> bool:
        """Whether there are more equations than parameters."""
        return self.frame.size.shape[1] > self.frame.centre.shape[1]

    def run(self, kernel: Callable[..., Any], shared: Any, rows: Array, *each: Any) -> Any:
        """Apply a kernel to some rows, a bounded number of points at a time."""
        # These solves differ widely in length, so on a CPU none should wait for its chunk.
        cost = _POINTS_AT_ONCE if jax.default_backend() == "cpu" else 0
        step = max(1, _POINTS_AT_ONCE // self.sample.middle.values.shape[1])
        parts = [
            map_rows(
                kernel,
                shared,
                *take((self.sample, self.ladders), rows[part]),
                *take(each, part),
                cost=cost,
            )
            for part in (slice(start, start + step) for start in range(0, len(rows), step))
        ]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def linearise(self, rows: Array, theta: Array) -> Linearised:
        return self.run(kernels.linearise, self.equations, rows, self.origin[rows], theta)

    def standardise(self, rows: Array, theta: Array) -> Array:
        return np.arcsinh((theta - self.frame.centre[rows]) / self.frame.error[rows])

    def theta(self, rows: Array, z: Array) -> Array:
        return self.frame.centre[rows] + self.frame.error[rows] * np.sinh(z)

    def task(self, rows: Array, position: Array, theta: Array) -> Task:
        """A solve from here, with nothing held."""
        start = Point(np.zeros_like(self.frame.size[rows]), position.copy(), theta.copy())
        held = (np.zeros(array.shape, bool) for array in (position, theta))
        return Task(start, *held, *np.zeros((2, len(rows))))

    def blank(self, task: Task) -> Outcome:
        """Outcomes that are settled and infinite."""
        zeros = np.zeros(len(task.level))
        point = jax.tree.map(np.copy, task.start)
        return Outcome(point, zeros + np.inf, zeros == 0, zeros.copy(), zeros.copy())

    def solve(
        self, rows: Array, task: Task, h: Traced | None = None, steps: int = _FIRST_STEPS
    ) -> Outcome:
        if not len(rows):
            return self.blank(task)
        shared = (self.equations, h, steps)
        found = self.run(kernels.solve, shared, rows, take(self.frame, rows), task)
        # A solve ends with one unchecked step, which can cross a horizon with no need to.
        over = np.flatnonzero(found.converged & (found.overshoot >= PRESSED))
        if len(over):
            again = take(task._replace(start=found.point), over)
            frame = take(self.frame, rows[over])
            put(found, over, self.run(kernels.solve, shared, rows[over], frame, again))
        return found

    def settle(self, rows: Array, task: Task) -> Outcome:
        """Solve, and rescue what fails."""
        found = self.solve(rows, task)
        lost = np.flatnonzero(~found.converged)
        put(
            found, lost, self.rescue(rows[lost], take(task, lost), None, np.full(len(lost), np.inf))
        )
        return found

    def rescue(self, rows: Array, task: Task, h: Traced | None, ceiling: Array) -> Outcome:
        """Solve from starts at which the equations may be beyond the reach of any masses.

        A ridge relaxes the equations, and leads the free parameters to where they can hold. The
        value is infinite if the ridge still removes mass as it vanishes, and is also called so
        once the relaxed value, which is a lower bound, passes `ceiling`.
        """
        task, result = jax.tree.map(np.copy, task), self.blank(task)
        result.converged[:], finished = np.zeros((2, len(rows)), bool)
        for ridge in _RIDGES:
            pending = np.flatnonzero(~finished)
            if not len(pending):
                break
            task.ridge[:] = ridge
            relaxed = self.solve(rows[pending], take(task, pending), h, MAX_ITERATIONS)
            pending, relaxed = pending[relaxed.converged], take(relaxed, relaxed.converged)
            put(task.start, pending, relaxed.point)
            hopeless = relaxed.value > ceiling[pending] - NEGLIGIBLE
            finished[pending[hopeless]] = True
            # Rounding may defeat the weakest ridge, so a verdict need not wait for it.
            result.converged[pending] = hopeless | (relaxed.lost > 0.5) & (ridge <= _DECISIVE_RIDGE)

            ready = pending[~hopeless & (relaxed.lost <= 0.5)]
            task.ridge[:] = 0
            exact = self.solve(rows[ready], take(task, ready), h)
            put(result, ready[exact.converged], take(exact, exact.converged))
            finished[ready[exact.converged]] = True
        return result
