"""The result for a quantile."""

import numpy as np

from elkit._arrays import Array
from elkit._model.risk import TailQuantile, binomial_statistic
from elkit._model.sample import LEFT, RIGHT
from elkit._results.fitted_law import Outcome
from elkit._results.risk import RiskResult

GROWTH = {RIGHT: 0.0, LEFT: 0.0}


class QuantileResult(RiskResult):
    """See `Result`. θ is a p-quantile if P(X < θ) ≤ p ≤ P(X ≤ θ), so an atom at θ may split."""

    _name, _growths = "quantile", GROWTH

    def _estimates(self, rows: Array) -> Array:
        return self._law.quantile(rows, self._p[rows])

    def _limit(self, rows: Array, cuts: Array, way: int) -> Array:
        law = self._law
        rank = self._last_count(rows, cuts, way) + (way > 0)
        limit = law.ordered.at(rows, rank)
        for side, outer in ((RIGHT, law.n[rows] - rank + 1), (LEFT, rank)):
            size = law.size[side][rows]
            if (inside := (size > 0) & (outer <= size)).any():
                own, goal = rows[inside], np.full(inside.sum(), way * np.inf)
                question = (own, self._beyond[side][own], goal, cuts[inside], len(rows))
                limit[inside] = law.ask_tail(TailQuantile, side, *question).value
        return limit

    def _outcome(self, rows: Array, values: Array) -> Outcome:
        law, n, p = self._law, self._law.n[rows], self._p[rows]
        found = self._binomial(rows, np.maximum(values, law.threshold[LEFT][rows]), n, p)
        for side in (RIGHT, LEFT):
            inside = side * values > side * law.threshold[side][rows]
            found.value[inside] = np.inf
            if (inside := inside & np.isfinite(values)).any():
                beyond = self._beyond[side][rows[inside]]
                question = (beyond, values[inside], np.full(inside.sum(), np.inf), len(rows))
                found.put(inside, law.ask_tail(TailQuantile, side, rows[inside], *question))
        return found

    def _binomial(self, rows: Array, values: Array, n: Array, p: Array) -> Outcome:
        """The outcome between the thresholds. The atom at a value goes where it is needed."""
        below, through = self._law.counts(rows, values)
        count = np.clip(n * p, below, through)
        inverse, above = count / (n * p), (n - count) / (n * (1 - p))
        inverse = np.where(count > 0, inverse, above)
        return self._law.at_fit(rows, np.nan)._replace(
            value=np.where(count == n * p, 0.0, np.maximum(binomial_statistic(count, n, p), 0.0)),
            pivot=np.where(count < through, np.nextafter(values, -np.inf), values),
            ratio=1 / inverse,
            slope=np.where(count < n, above - inverse, 0.0),
        )

    def _tilt(self, beyond: Array) -> Array:
        return beyond > 0
