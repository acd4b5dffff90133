"""What the results for a quantile and for an expected shortfall share."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from elkit._answers import ConfidenceInterval, Optimum
from elkit._arrays import Array, unflatten
from elkit._data import faults
from elkit._data.ordered import first_true
from elkit._data.preparation import Prepared
from elkit._data.split import SIDE_NAME
from elkit._model.risk import binomial_statistic
from elkit._model.sample import LEFT, RIGHT
from elkit._reports import narration, reach
from elkit._reports.text import percent
from elkit._results.fitted_law import FittedLaw, Outcome
from elkit._results.result import Result
from elkit._runtime.precision import float64
from elkit._solver.stock import Solver
from elkit._tails.pareto import Pareto


class RiskResult(Result):
    """See `Result`. A subclass sees only the law of sign × x, and the p that goes with it."""

    _name: str  # of the risk measure
    _growths: Mapping[int, float]

    def __init__(self, prepared: Prepared, p: Array, sign: int = 1) -> None:
        found = prepared.faults
        self._prepared, self._law = prepared, FittedLaw(prepared, self._growths, sign)
        self._asked, self._sign, self._beyond = p, sign, {sign * LEFT: p, sign * RIGHT: 1 - p}
        self._p, name = self._beyond[LEFT], "left " * (sign < 0) + self._name
        self._title = f"{percent(p[0])} {name}" if (p == p[0]).all() else name
        self._estimate, rows = np.full(len(p), np.nan), np.flatnonzero(found.usable)
        self._estimate[rows] = self._estimates(rows)
        found.flag(
            "overflow",
            self._law.exists & ~np.isfinite(self._estimate),
            lambda _: f"The {self._name} is too large for a float. Use a less extreme p.",
        )
        status = np.where(found.usable & ~self._law.exists, faults.INFINITE, found.status)
        if not prepared.is_robust:  # the joined result warns of the estimate that it shows
            found.flag(faults.INFINITE, ~self._law.exists, self._too_heavy)
        found.warn()
        self._shape, self._usable = found.shape, found.usable
        self._estimate[~self._usable] = np.nan
        sizes = (prepared.sides[side].size for side in (RIGHT, LEFT))
        columns = (sign * self._estimate + 0.0, prepared.n, *sizes, status)
        self.estimate, self.n, self.k, self.m, self.status = (
            unflatten(np.array(column), self._shape) for column in columns
        )

    @abstractmethod
    def _estimates(self, rows: Array) -> Array: ...

    @abstractmethod
    def _limit(self, rows: Array, cuts: Array, way: int) -> Array:
        """The lower limits of usable rows if `way` is -1, and the upper ones if it is 1."""

    @abstractmethod
    def _outcome(self, rows: Array, values: Array) -> Outcome:
        """The statistics of usable rows, with their distributions."""

    @abstractmethod
    def _tilt(self, beyond: Array) -> Array:
        """The g of `Outcome`, at values that lie so far above its pivot."""

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        limits, usable = np.full((2, len(rows)), np.nan), self._usable[rows]
        limits[:, usable] = [self._limit(rows[usable], cuts[usable], way) for way in (-1, 1)]
        low, high = self._sign * limits[:: self._sign] + 0.0
        return low, high

    def _outcomes(self, rows: Array, values: Array) -> Outcome:
        found, usable = self._law.at_fit(rows, np.nan), self._usable[rows]
        found.put(usable, self._outcome(rows[usable], self._sign * values[usable]))
        return found

    def _statistic(self, rows: Array, values: Array) -> Array:
        return self._outcomes(rows, values).value

    def _last_count(self, rows: Array, cuts: Array, way: int) -> Array:
        """The least or the greatest count below the quantile that the binomial test accepts."""
        n, p = self._law.n[rows], self._p[rows]

        def rejected(count: Array) -> Array:
            return (way * (count - n * p) > 0) & (binomial_statistic(count, n, p) > cuts)

        if way > 0:
            return first_true(rejected, np.zeros_like(n), n + 1) - 1
        return first_true(lambda count: ~rejected(count), np.zeros_like(n), n)

    def optimum(self, value: ArrayLike | None = None, *, solver: Solver | None = None) -> Optimum:
        """The maximiser of l0 with this value; with none, under (2.2)-(2.3) alone.

        Its `lambda2` is NaN, as the constraint takes a different form in a tail. With no tail on
        one side, the masses for a quantile past the data there sum to less than one: the rest lies
        beyond that quantile.
        """
        self._refuse_solver(solver)
        if value is None:
            shape, rows = self._against()
            found = self._law.at_fit(rows, 0.0)
        else:
            shape, rows, values = self._tested(value)
            found = self._outcomes(rows, values)
            self._check_solved(rows, found.value)
            if not shape and np.isinf(found.value[0]):
                raise ValueError(
                    f"No distribution in the model has a {self._title} of {value}, so there is no "
                    "optimum and the statistic is infinite. Pass a value nearer the estimate."
                )
        sound = self._usable[rows] & np.isfinite(found.value)
        with np.errstate(all="ignore"):
            fields = self._distribution(rows, found)
        for field in fields.values():
            field[~sound] = np.nan
        return Optimum(**{name: unflatten(field, shape) for name, field in fields.items()})

    def _distribution(self, rows: Array, found: Outcome) -> dict[str, Array]:
        law, n = self._law, self._law.n[rows]

        def mass(x: Array) -> Array:
            tilt = found.slope[:, None] * self._tilt(x - found.pivot[:, None])
            return 1 / (n[:, None] * (1 / found.ratio[:, None] + tilt))

        ranks = law.size[LEFT][rows], n - law.size[RIGHT][rows]
        points, counts = law.ordered.between(rows, *ranks, law.ordered.length(rows, *ranks).max())
        fields = {
            "points": np.where(counts > 0, points, np.nan),
            "weights": np.where(counts > 0, counts * mass(points), 0.0),
            "lambda2": np.full(len(rows), np.nan),
        }
        fields["lambda1"] = counts.sum(axis=1) / fields["weights"].sum(axis=1)
        if self._sign < 0:  # the points must still ascend, with any padding last
            order = np.argsort(-fields["points"], axis=1)
            fields["points"] = -np.take_along_axis(fields["points"], order, axis=1) + 0.0
            fields["weights"] = np.take_along_axis(fields["weights"], order, axis=1)
        for side in (RIGHT, LEFT):
            name = SIDE_NAME[self._sign * side]
            size, threshold = law.size[side][rows], law.threshold[side][rows]
            like_middle = np.where(
                size > 0, size * mass(np.full((len(n), 1), side * np.inf))[:, 0], 0
            )
            like_middle = np.where(found.slope == 0, size * found.ratio / n, like_middle)
            total = np.where(np.isnan(found.masses[side]), like_middle, found.masses[side])
            alpha = self._index(side, found.params[side])
            is_pareto = isinstance(law.sides[side].model, Pareto)
            c = total * ((side * threshold) ** alpha if is_pareto else np.nan)
            fields |= {f"alpha_{name}": alpha, f"c_{name}": np.where(size > 0, c, 0.0)}
            fields |= {f"mass_{name}": total, f"params_{name}": found.params[side]}
        return fields

    def _index(self, side: int, params: Array) -> Array:
        if not params.shape[1]:
            return np.full(len(params), np.nan)
        with float64():
            return np.array(self._law.sides[side].model.tail_index(params))

    def _too_heavy(self, row: int) -> str:
        index = self._index(RIGHT, self._law.free[RIGHT])[row]
        return narration.too_heavy(self._name, self._sign * RIGHT, index, self._growths[RIGHT])

    def _reason(self, size: str) -> Array:
        return narration.reason(self._prepared, size)

    def _quantile(self) -> float:
        """The estimated p-quantile of a single sample."""
        return self._sign * self._law.quantile(np.zeros(1, int), self._p)[0]

    def _details(self) -> list[tuple[str, str]]:
        if not self._usable[0]:
            return narration.details(self._prepared, {})
        indices = {self._sign * s: self._index(s, free)[0] for s, free in self._law.free.items()}
        line = reach.describe(self._prepared, self._asked[0], self._quantile())
        return [("Reach", line), *narration.details(self._prepared, indices)]

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        if not self._usable[0]:
            return []
        notes = [] if self._law.exists[0] else [self._too_heavy(0)]
        params = {self._sign * s: free[0] for s, free in self._law.free.items() if free.size}
        return notes + reach.notes(
            self._prepared,
            self._asked[0],
            self._quantile(),
            {self._sign * side: growth for side, growth in self._growths.items()},
            params,
            self._name,
            interval,
            level,
        )
