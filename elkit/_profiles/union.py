"""Several likelihoods for one quantity, joined: a value stands unless they all reject it.

The statistic is the least of theirs, and zero between their estimates. So the interval is the hull
of their intervals, and covers whenever one of those does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from elkit._profiles.design_effect import Influence
from elkit._profiles.profile import WAYS, Profile
from elkit._runtime.arrays import Array, each_of, frozen, may_hold, pytree, select

TINY = 36  # observations, below which Owen's statistic needs a divisor
_NO_VALUES = np.array([[np.inf, -np.inf, np.nan, np.nan]])  # the set of a part that does not exist


@pytree
@dataclass(frozen=True, eq=False)
class Union(Profile):
    joined: tuple[Profile, ...]
    may_show: Array  # by sample and part: whether its estimate may be the one that is shown
    divisor: Array  # of the statistic, for each sample
    tries_again: bool = field(default=True, metadata={"static": True})  # see `_hull`

    @staticmethod
    def of(parts: Sequence[Profile], sound: Array, may_show: Array, divisor: Array) -> "Union":
        """A sample needs the first part, and must be `sound`.

        Each of the others counts where it is usable, and the last that may gives the estimate.
        """
        usable, shown = parts[0].usable & sound, (parts[0].estimate, parts[0].centre)
        for part, may in zip(parts[1:], may_show.T[1:], strict=True):
            shown = select(part.usable & may, (part.estimate, part.centre), shown)
        estimate = select(usable, shown[0], np.nan)
        return Union(estimate, shown[1], usable, tuple(parts), may_show, divisor)

    @property
    def parts(self) -> tuple[Profile, ...]:
        return self.joined

    @property
    def has_steps(self) -> bool:
        return self.joined[0].has_steps

    def influence(self) -> Influence | None:
        return self.joined[0].influence()

    def map(self, function: Callable[[Any], Profile]) -> Profile:
        return Union.of(list(map(function, self.joined)), self.usable, self.may_show, self.divisor)

    def select(self, indices: Array) -> Profile:
        return self.map(lambda part: part.select(indices))

    def _span(self, rows: Array) -> tuple[Array, Array]:
        """The least and the greatest of the estimates. Those that do not exist are NaN."""
        estimates = [part.estimate[rows] for part in self.joined]
        return reduce(self.xp.fmin, estimates), reduce(self.xp.fmax, estimates)

    def _is_between(self, rows: Array, values: Array) -> Array:
        if values.size > len(rows):  # a region is the union of theirs, and no more
            return self.xp.zeros(len(rows), bool)
        least, most = self._span(rows)
        return ((least <= values) & (values <= most)).reshape(len(rows))

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        xp, wanted, between = self.xp, wanted & self.usable[rows], self._is_between(rows, values)

        def own(part: Profile) -> Array:
            found = part.statistic(rows, values, wanted & ~between)
            return xp.where(part.usable[rows], found, np.inf)

        each = each_of(own, self.joined, xp)
        least = reduce(xp.minimum, each) / self.divisor[rows]
        return xp.where(wanted, xp.where(between, 0.0, least), np.nan)

    def _each(self, rows: Array, ask: Callable[[Profile], Array]) -> Array:
        """The parts' limits or sets, by column, part and question."""
        found = each_of(lambda part: (part.usable[rows, None], ask(part)), self.joined, self.xp)
        each = [self.xp.where(ok, own, _NO_VALUES[:, : own.shape[1]]) for ok, own in found]
        return self.xp.stack(each).transpose(2, 0, 1)

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        xp, wanted = self.xp, wanted & self.usable[rows, None]
        critical = self.critical_of_parts(rows, critical)
        low, high = self._each(rows, lambda part: part.limits(rows, critical, wanted))
        return xp.where(wanted, self._hull(rows, critical, low, high, wanted), np.nan)

    def _hull(self, rows: Array, critical: Array, low: Array, high: Array, wanted: Array) -> Array:
        """The outermost limits, from those of each part.

        The modelled limit may lie where its tail dwarfs the data, and no solve can find it. It is
        not needed if it lies within the others, as it does when the model rejects their limit.
        """
        xp, modelled = self.xp, self.joined[0]
        hull = xp.stack([low.min(axis=0), high.max(axis=0)], axis=1)
        lost = wanted & xp.isnan(hull)
        if len(self.joined) == 1 or not (self.tries_again and may_hold(lost)):
            return hull
        others = xp.stack([low[1:].min(axis=0), high[1:].max(axis=0)], axis=1)
        outside = (others - modelled.anchor[rows, None]) * np.array([WAYS]) > 0
        asked, twice = (lost & outside).ravel(), np.repeat(np.arange(len(rows)), 2)
        values = frozen(xp.where(asked, others.ravel(), 0.0), xp)
        rejected = frozen(modelled, xp).statistic(rows[twice], values, asked) >= critical[twice]
        return xp.where(rejected.reshape(-1, 2), others, hull)

    def confidence_set(self, rows: Array, critical: Array, wanted: Array) -> Array:
        xp, wanted, critical = (
            self.xp,
            wanted & self.usable[rows],
            self.critical_of_parts(rows, critical),
        )
        low, high, gap_low, gap_high = self._each(
            rows, lambda part: part.confidence_set(rows, critical, wanted)
        )
        # A gap is what lies in every gap, clear of the other intervals and of the estimates.
        split, (least, most) = ~xp.isnan(gap_low), self._span(rows)
        least = xp.fmin(least, xp.where(split, np.inf, low).min(axis=0))
        most = xp.fmax(most, xp.where(split, -np.inf, high).max(axis=0))
        start, end = reduce(xp.fmax, gap_low), reduce(xp.fmin, gap_high)
        start, end = (
            xp.where(least <= start, xp.maximum(start, most), start),
            xp.where(most >= end, xp.minimum(end, least), end),
        )
        gap = (xp.where(start < end, each, np.nan) for each in (start, end))
        hull = self._hull(rows, critical, low, high, wanted[:, None])
        return select(wanted, xp.stack([*hull.T, *gap], axis=1), np.nan)

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        return self.joined[0].optimum(rows, values)

    def critical_of_parts(self, rows: Array, critical: Array) -> Array:
        return critical * self.divisor[rows]

    def using(self, route: Any) -> Profile:
        return self.map(lambda part: part.using(route))
