"""The profile of a quantile. θ is a p-quantile if P(X < θ) ≤ p ≤ P(X ≤ θ), so an atom may split."""

from dataclasses import dataclass

import numpy as np

from elkit._arrays import Array
from elkit._model.risk import TailQuantile
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles import constraints
from elkit._profiles.constraints import Asked, Attained
from elkit._profiles.ranked import Ranked, last_count
from elkit._runtime.control import frozen
from elkit._runtime.pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False)
class Quantile(Ranked):
    name = "quantile"
    growth = {RIGHT: 0.0, LEFT: 0.0}  # noqa: RUF012

    @property
    def has_steps(self) -> bool:
        return True

    def estimates(self, wanted: Array, asked: Asked) -> Array:
        return self.law.quantile(asked.rows, asked.p, wanted)

    def limits_toward(self, wanted: Array, asked: Asked) -> Array:
        law, rows, way = self.law, asked.rows, self.xp.sign(asked.goal)
        rank = last_count(law, asked, way, wanted) + (way > 0)
        found = constraints.at_fit(law, rows, law.ordered.at(rows, rank))
        for side in law.fitted:
            inside = wanted & law.is_in_tail(side, rows, rank)
            found = constraints.in_tail(law, TailQuantile, side, asked, inside, found)
        return found.value

    def attained(self, wanted: Array, asked: Asked) -> Attained:
        xp, law, (rows, p, _, values, _) = self.xp, self.law, asked
        # Between the thresholds, the atom at a value goes where it is needed.
        below, through = law.counts(rows, values)
        expected = p * law.total[rows]
        too_few, too_many = (
            law.ordered.mass(rows, through) < expected,
            law.ordered.mass(rows, below) > expected,
        )
        moves, count = too_few | too_many, xp.where(too_few, through, below)
        statistic, offset, slope = (
            xp.where(moves, each, 0.0)
            for each in constraints.divide(law, rows, p, count, wanted & moves)
        )
        pivot = xp.maximum(frozen(values, xp), frozen(law.threshold[LEFT][rows], xp))
        pivot = xp.where(count < through, xp.nextafter(pivot, -np.inf), pivot)
        inside = {side: side * values > side * law.threshold[side][rows] for side in (RIGHT, LEFT)}
        found = constraints.at_fit(
            law, rows, xp.where(inside[RIGHT] | inside[LEFT], np.inf, statistic)
        )
        found = found._replace(pivot=pivot, offset=offset, slope=slope)
        for side in law.fitted:
            own = wanted & inside[side] & xp.isfinite(values)
            found = constraints.in_tail(law, TailQuantile, side, asked, own, found)
        return found

    def tilt(self, over: Array) -> Array:
        return over > 0
