"""The result for some quantities of θ, with the rest profiled out."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit._arrays import Array
from elkit._data import faults
from elkit._data.preparation import SIDE_NAME
from elkit._devices import take
from elkit._inference.estimating import boundary
from elkit._inference.estimating.fitting import Fitted
from elkit._inference.estimating.system import System
from elkit._inference.estimating.targets import Target
from elkit._model.sample import Tail
from elkit._reports import narration
from elkit._reports.text import percent
from elkit._results.optimum import Maximiser, tail_index
from elkit._results.result import ConfidenceInterval
from elkit._results.sample_result import SampleResult
from elkit._solver import equations as kernels
from elkit._solver.fit import TailFit


class ProfileResult(SampleResult):
    """See `Result`."""

    def __init__(
        self,
        fitted: Fitted,
        make_target: Callable[[System], Target],
        title: str,
        *,
        value_shape: tuple[int, ...] = (),
        unit: ArrayLike = 1.0,
    ) -> None:
        """`unit` is what one of the solver's units is worth, for each sample."""
        prepared = self._prepared = fitted.prepared
        self._fitted, self._title, self._value_shape = fitted, title, value_shape
        self._shape, self._usable = prepared.faults.shape, prepared.faults.usable.copy()
        self._degrees_of_freedom = int(np.prod(value_shape))
        self._multiplier_shape = fitted.equations.right_growth.shape
        self._targets = [make_target(group.profiler.system) for group in fitted.groups]
        self._unit = np.broadcast_to(unit, self._usable.shape)[:, None]

        for places, _, target, rows in self._split(np.arange(len(self._usable))):
            sound = np.isfinite(target.centre[rows]) & (target.error[rows] > 0)
            self._usable[places] = sound.all(axis=1)

        estimate = np.full((len(self._usable), self._degrees_of_freedom), np.nan)
        for places, profiler, target, rows in self._split(np.arange(len(self._usable))):
            estimate[places] = profiler.estimate(target, rows) * self._unit[places]
        undefined = np.isnan(estimate).any(axis=1)
        status = np.select(
            [~prepared.faults.usable, ~self._usable, undefined, np.isinf(estimate).any(axis=1)],
            [prepared.faults.status, "not_finite", faults.UNDEFINED, faults.INFINITE],
            faults.OK,
        )
        self._publish(estimate.reshape(-1, *value_shape), status)

    def _split(self, rows: Array) -> list[tuple[Array, Any, Target, Array]]:
        return [
            (places, self._fitted.groups[index].profiler, self._targets[index], own)
            for index, places, own in self._fitted.split(rows, self._usable)
        ]

    def _too_heavy(self, row: int) -> list[str]:
        """A sentence on each tail of one sample that the estimate puts on its edge."""
        return [
            narration.too_heavy(
                self._title,
                tail.side,
                tail_index(tail.model, ladder.fit.free[own[0]]),
                self._growth(tail.side),
            )
            for _, profiler, target, own in self._split(np.array([row]))
            for tail, track, on_edge in zip(
                profiler.system.sample.tails, profiler.tracks, profiler.on_edge, strict=True
            )
            for ladder in [track.ladder]
            if on_edge[own[0]] and track.ends(target, own)[1].any()
        ]

    def _warn(self) -> None:
        """Give the one warning for all that is wrong in the batch."""
        for status in (faults.UNDEFINED, faults.INFINITE):
            where = np.ravel(self.status) == status
            self._prepared.faults.flag(status, where, lambda row: " ".join(self._too_heavy(row)))
        self._prepared.faults.warn()

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        ends = np.full((2, len(rows)), np.nan)
        for places, profiler, target, own in self._split(rows):
            ends[:, places] = boundary.limits(profiler, target, own, cuts[places])
        low, high = ends * self._unit[rows, 0]
        return low, high

    def _statistic(self, rows: Array, values: Array) -> Array:
        return self._held_maximisers(rows, values)[0]

    def _free_maximisers(self) -> Iterable[Maximiser]:
        rows = np.arange(len(self._usable))
        parts = [
            (places, profiler.system, own, take(profiler.free.point, own))
            for places, profiler, _, own in self._split(rows)
        ]
        return self._maximisers(rows, parts)

    def _held_maximisers(self, rows: Array, values: Array) -> tuple[Array, Iterable[Maximiser]]:
        with np.errstate(over="ignore"):
            values = values.reshape(len(rows), self._degrees_of_freedom) / self._unit[rows]
        statistic, parts = np.full(len(rows), np.nan), []
        for places, profiler, target, own in self._split(rows):
            found, best = profiler.statistic(target, own, values[places])
            statistic[places] = np.where(best.certain, found, np.nan)
            finite = np.isfinite(statistic[places])
            parts.append((places[finite], profiler.system, own[finite], take(best.point, finite)))
        return statistic, self._maximisers(rows, parts)

    def _maximisers(
        self, rows: Array, parts: list[tuple[Array, System, Array, kernels.Point]]
    ) -> Iterator[Maximiser]:
        """Lazily, the distributions at each part's points: its places, system, rows and points."""
        for places, system, own, point in (part for part in parts if len(part[0])):
            (log_mass, params), multiplier = system.run(
                kernels.distribution, system.equations, own, take(system.frame, own), point
            )
            n, middle, tails = take(system.sample, own)
            pairs = zip(tails, log_mass.tails, strict=True)
            masses = tuple(tail.count / n * np.exp(log_q) for tail, log_q in pairs)
            unit = self._prepared.cuts.unit[rows[places], None]
            # Only homogeneous equations are rescaled, and the growth of each is then its degree.
            lambda2 = n[:, None] * multiplier / unit**system.equations.right_growth
            points = np.where(middle.weights > 0, middle.values * unit, np.nan)
            weights = middle.weights * np.exp(log_mass.middle) / n[:, None]
            order = np.argsort(middle.weights == 0, axis=1, kind="stable")
            points, weights = (np.take_along_axis(a, order, axis=1) for a in (points, weights))
            yield Maximiser(places, tails, params, masses, lambda2, points, weights)

    def _tail_fits(self) -> list[tuple[Tail, TailFit]]:
        return [
            take((tail, ladder.fit), 0)
            for _, profiler in self._fitted.groups
            for tail, ladder in zip(
                profiler.system.sample.tails, profiler.system.ladders, strict=True
            )
        ]

    def _growth(self, side: int) -> float:
        return float(self._fitted.equations.growth(side).max())

    def _why_infinite(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return self._too_heavy(0) + self._unbounded(interval, level)

    def _unbounded(self, interval: ConfidenceInterval, level: float) -> list[str]:
        why = {}
        for _, profiler, target, own in self._split(np.zeros(1, int)):
            pairs = zip(profiler.system.sample.tails, profiler.tracks, strict=True)
            for tail, track in sorted(pairs, key=lambda pair: -pair[1].plateau[0]):
                why[float(track.ends(target, own)[1][0, 0])] = SIDE_NAME[tail.side]
        by_tail = [
            limit if way in why else 0.0 for way, limit in zip((-1, 1), interval, strict=True)
        ]
        notes = narration.unbounded(self._title, ConfidenceInterval(*by_tail), level, why)
        if np.isinf(interval).sum() > len(notes):
            notes.append(
                f"The interval is unbounded: at the {percent(level)} level the equations rule out "
                f"no {self._title} however far out, so they identify it only weakly. Some values "
                "between the limits may still be rejected: test them with `statistic`."
            )
        return notes
