"""The result for an expected shortfall: a search over the quantile that goes with it.

Write h(θ, F) = θ + E(X - θ)₊/(1 - p), whose least value over θ is the expected shortfall of F. For
one θ, the *pivot*, it is an expectation, and the solver gives its statistic and limits. So

* the lower limit is the least over θ of the lower limits of h, and below the estimate the
  statistic is the least of those of h;
* the upper limit is the least of the upper limits of h, and above the estimate the statistic is
  the greatest of those of h. This exchanges a maximum and a minimum. Where a tail gives the
  likelihood two equal optima the exchange can widen the interval, but never narrow it.

Either way the best pivot is a p-quantile of the distribution that the solver finds for it, and that
distribution tells where to look next. All the pivots in the right tail are one smooth question.

The shortfall on the left is minus that of -x on the right, at 1 - p.
"""

import numpy as np

from elkit._answers import ConfidenceInterval
from elkit._arrays import Array
from elkit._model.risk import TailShortfall
from elkit._model.sample import LEFT, RIGHT
from elkit._reports import reach
from elkit._results.fitted_law import Outcome
from elkit._results.risk import RiskResult
from elkit._runtime.devices import take

GROWTH = {RIGHT: 1.0, LEFT: 0.0}
_MOST_PIVOTS = 60
_CLOSE = 1e-6  # in binomial standard errors. The error in the answer is of the order of its square


class ShortfallResult(RiskResult):
    """See `Result`."""

    _name, _growths = "expected shortfall", GROWTH

    def _estimates(self, rows: Array) -> Array:
        law, p = self._law, self._p[rows]
        estimate = law.quantile(rows, p)
        in_tail = law.rank(rows, p) > law.n[rows] - law.size[RIGHT][rows]
        nothing = np.full(len(rows), np.nan), np.full(len(rows), np.inf)
        own, chance, goal, cut = take((rows, self._beyond[RIGHT][rows], *nothing), in_tail)
        found = law.ask_tail(TailShortfall, RIGHT, own, chance, goal, cut, len(rows))
        estimate[in_tail] = found.estimate
        # With no tail, nothing exceeds the largest value, which is then its own expected shortfall.
        inner = ~in_tail & (estimate < self._greatest(rows))
        own, pivot, chance, goal, cut = take((rows, estimate, p, *nothing), inner)
        estimate[inner] = law.ask_excess(own, pivot, chance, goal, cut, len(rows)).estimate
        return estimate

    def _greatest(self, rows: Array) -> Array:
        """The most that the model allows."""
        law = self._law
        return np.where(law.size[RIGHT][rows] > 0, np.inf, law.ordered.at(rows, law.n[rows]))

    def _limit(self, rows: Array, cuts: Array, way: int) -> Array:
        return (
            _Search(self, rows, np.full(len(rows), way * np.inf), cuts, way, len(rows)).run().value
        )

    def _outcome(self, rows: Array, values: Array) -> Outcome:
        found, estimate = self._law.at_fit(rows, 0.0), self._estimate[rows]
        beyond = (values > self._greatest(rows)) | (values == -np.inf)
        found.value[beyond] = np.inf
        for way, asked in ((-1, values < estimate), (1, values > estimate)):
            if (asked := asked & ~beyond).any():
                cuts = np.full(asked.sum(), np.inf)
                found.put(
                    asked, _Search(self, rows[asked], values[asked], cuts, way, len(rows)).run()
                )
        return found

    def _tilt(self, beyond: Array) -> Array:
        return np.maximum(beyond, 0.0)

    def _details(self) -> list[tuple[str, str]]:
        return [("Averages", reach.averaged(self._asked[0], self._sign)), *super()._details()]

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return reach.wrong_side(self._asked, self._sign) + super()._notes(interval, level)

    def _batch_notes(self) -> list[str]:
        return [reach.averaged_in_batch(self._sign), *reach.wrong_side(self._asked, self._sign)]


class _Search:
    """The best pivots for some statistics, or some limits, on one side of their estimates.

    Methods take the places `at` of the questions that they are to work on.
    """

    def __init__(
        self, result: ShortfallResult, rows: Array, goal: Array, cut: Array, way: int, of: int
    ) -> None:
        self.result, self.law, self.rows = result, result._law, rows
        self.goal, self.cut, self.way, self.of = goal, cut, way, of
        self.n, self.p, self.is_limit = self.law.n[rows], result._p[rows], np.isfinite(cut).any()
        self.sign = -1 if way > 0 and not self.is_limit else 1  # of what is to be least
        self.best = self.law.at_fit(rows, np.inf if self.sign > 0 else 0.0)
        greatest = result._greatest(rows)
        if self.is_limit:
            self.best.value[:] = greatest
        # The rank of the last pivot that leaves some excess: the threshold's, if there is a tail.
        size = self.law.size[RIGHT][rows]
        self.top = np.where(size > 0, self.n - size + 1, self.law.ordered.counts(rows, greatest)[0])
        self.rank = self.law.rank(rows, self.p)
        self.has_tail, self.in_tail = size > 0, self.rank > self.n - size

    def run(self) -> Outcome:
        if len(self.rows):
            self._above() if self.way > 0 else self._below()
        return self.best

    def _above(self) -> None:
        """The upper limit of h is convex in the pivot, and least from the fitted quantile up."""
        at = np.flatnonzero(~self.in_tail)
        rows, top = self.rows[at], self.law.ordered.at(self.rows[at], self.top[at])
        rising = self._cross(at, np.minimum(self.law.quantile(rows, self.p[at]), top), top)
        self._try_tail(np.union1d(np.flatnonzero(self.in_tail), at[rising & self.has_tail[at]]))

    def _below(self) -> None:
        """The lower limit of h is concave between observations, so only they count."""
        law, rows = self.law, self.rows
        ceiling = np.full(len(rows), np.inf) if self.is_limit else self.goal  # h exceeds its pivot
        self._try_tail(np.flatnonzero(self.in_tail & (ceiling > law.threshold[RIGHT][rows])))
        high = np.minimum(self.rank, self.top - self.has_tail)
        high = np.minimum(high, law.ordered.counts(rows, ceiling)[0])
        low, from_above = np.maximum(law.size[LEFT][rows], 1), True
        # A higher pivot spares the values below it less, so its optimum has a higher quantile.
        # Each one that is tried thus rules out all the pivots from itself to that quantile.
        while len(at := np.flatnonzero((low := np.maximum(low, self._least_rank())) <= high)):
            pivot = law.ordered.at(rows[at], (high if from_above else low)[at])
            rank = law.rank(rows[at], self.p[at] / self._try(at, pivot))
            below, through = law.ordered.counts(rows[at], pivot)
            if from_above:
                high[at] = np.minimum(below, rank)
            else:
                low[at] = np.maximum(through + 1, rank)
            from_above = not from_above

        m = law.size[LEFT][rows]
        at = np.flatnonzero((m > 0) & (self._least_rank() <= m))
        end = np.minimum(law.threshold[LEFT][rows[at]], ceiling[at])
        start = law.quantile(rows[at], np.minimum(self.p[at], m[at] / self.n[at]))
        spread = law.ordered.at(rows[at], self.n[at]) - end
        open_end = end == ceiling[at]
        start = np.where(open_end & (start >= end), end - spread, start)
        self._cross(at, start, end, open_end)

    def _least_rank(self) -> Array:
        """A lower pivot would cost more than the cut, or the best so far, as a quantile alone."""
        cut = self.cut if self.is_limit else self.best.value
        rank = self.result._last_count(self.rows, cut, -1)
        return np.where(np.isnan(self.best.value), self.n + 1, rank)

    def _cross(self, at: Array, pivot: Array, end: Array, open_end: Array = False) -> Array:
        """Seek the pivot up to `end` that is its optimum's quantile; say if it lies past that."""
        law, rising = self.law, np.zeros(len(at), bool)
        places, low, high = (
            np.arange(len(at)),
            np.full(len(at), -np.inf),
            np.where(open_end, end, np.inf),
        )
        short, over = np.full((2, len(at)), np.inf)  # of n p, at the two ends of the bracket
        for step in range(_MOST_PIVOTS):
            if not len(at):
                break
            rows, n, p = self.rows[at], self.n[at], self.p[at]
            ratio = self._try(at, pivot)
            below, through = law.counts(rows, pivot)
            close = _CLOSE * np.sqrt(n * p * (1 - p))
            up, down = n * p - ratio * through > close, ratio * below - n * p > close
            rising[places] = up & (pivot == end)
            low, short = np.where(up, [pivot, n * p - ratio * through], [low, short])
            high, over = np.where(down, [pivot, ratio * below - n * p], [high, over])

            inner = (n - law.size[RIGHT][rows]) / n
            pivot = np.where(
                p / ratio > inner, end, law.quantile(rows, np.minimum(p / ratio, inner))
            )
            pivot = np.minimum(pivot, end)
            with np.errstate(invalid="ignore"):
                share = np.where(
                    np.isfinite(short + over) & (step % 3 < 2), short / (short + over), 0.5
                )
                within = self._observed_within(rows, low, high, low + share * (high - low))
            pivot = np.where((low < pivot) & (pivot < high), pivot, within)
            going = (up | down) & ~rising[places] & (low < pivot) & (pivot < high)
            going &= np.isfinite(self.best.value[at]) | (self.way < 0) & ~np.isnan(
                self.best.value[at]
            )
            at, places, pivot, end, low, high, short, over = take(
                (at, places, pivot, end, low, high, short, over), going
            )
        return rising

    def _observed_within(self, rows: Array, low: Array, high: Array, otherwise: Array) -> Array:
        """The median of the observations strictly inside a bracket, if there are any."""
        ordered = self.law.ordered
        first = np.maximum(ordered.counts(rows, low)[1] + 1, self.law.size[LEFT][rows])
        last = ordered.counts(rows, high)[0]
        return np.where(first <= last, ordered.at(rows, (first + last) // 2), otherwise)

    def _try(self, at: Array, pivot: Array) -> Array:
        """Try these pivots. Return the factors by which their optima tilt the mass up to them."""
        rows, p, goal, cut = take((self.rows, self.p, self.goal, self.cut), at)
        found = self.law.ask_excess(rows, pivot, p, goal, cut, self.of)
        if self.sign < 0:  # where the fit has h at or above the value, the pivot asks for nothing
            met = found.estimate >= goal
            found.put(met, self.law.at_fit(rows[met], 0.0))
        self._keep(at, found)
        ratio = self.law.mass_ratio(rows, found)
        return np.where(np.isfinite(found.value) & (ratio > 0), ratio, 1.0)

    def _try_tail(self, at: Array) -> None:
        rows, goal, cut = take((self.rows, self.goal, self.cut), at)
        beyond = self.result._beyond[RIGHT][rows]
        self._keep(at, self.law.ask_tail(TailShortfall, RIGHT, rows, beyond, goal, cut, self.of))

    def _keep(self, at: Array, found: Outcome) -> None:
        """Record what is better. A failed solve might have been, so it leaves no answer."""
        better = (self.sign * found.value < self.sign * self.best.value[at]) | np.isnan(found.value)
        self.best.put(at[better], take(found, better))
