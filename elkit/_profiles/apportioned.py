"""A contrast of profiles that are not one smooth problem, such as two quantiles.

The statistics of independent samples add. So a limit is the best way to apportion the critical
value between a and b, and a statistic the cheapest way to apportion the move. The more a gets the
less b does, which bounds what any range of shares can give. The search splits the ranges that could
still beat the best share known. It needs no derivative, and so copes with a statistic that moves in
steps. Smooth profiles give a few broad peaks, so there it soon keeps to the highest.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from elkit._profiles.profile import WAYS, Profile
from elkit._runtime.arrays import Array, frozen, namespace, pytree, repeat, side_by_side
from elkit._solver import implicit

_PIECES = 4  # into which a range is split
_ROUNDS = 18  # the last ranges are 4^-18 wide
# So many of the most promising ranges go on. Once they are 4^-7 wide, a few do.
_KEPT, _ROUNDS_WITH_ALL, _KEPT_LATER = 24, 7, 4
_ROUNDS_TO_FIND_PEAK = 3
_LEVEL = 1e-9  # relative. A peak is found once the shares around it score within this of each other
_GREATEST_COST = 1e8
_HALVINGS = 60  # enough to use up a float's digits
_SLIGHTLY = 1e-9  # added to a critical value, to see whether its limit moves
_NUDGE = 1e-15  # so that rounding cannot push a value off the observation that it stands for


class Operand(NamedTuple):
    """A profile, broadcast to the batch of a contrast."""

    profile: Any
    rows: Array

    @property
    def estimate(self) -> Array:
        return self.profile.estimate[self.rows]

    @property
    def anchor(self) -> Array:
        return self.profile.anchor[self.rows]

    @property
    def centre(self) -> Array:
        return self.profile.centre[self.rows]

    @property
    def usable(self) -> Array:
        return self.profile.usable[self.rows]

    @property
    def sign(self) -> Array:
        return self.profile.xp.copysign(1.0, self.centre)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.profile.statistic(self.rows[rows], values, wanted)

    def limit(self, rows: Array, critical: Array, way: Array, wanted: Array) -> Array:
        return self.profile.limit(self.rows[rows], critical, way, wanted)

    def is_on_step(self, rows: Array, critical: Array, way: Array, wanted: Array) -> Array:
        """Whether a slightly greater critical value has the same limit."""
        if not self.profile.has_steps:
            return wanted & False
        xp = self.profile.xp
        own, critical = frozen((self, critical), xp)
        ends = side_by_side(
            lambda more: own.limit(rows, critical + more, way, wanted), (0.0, _SLIGHTLY), xp
        )
        return ends[:, 0] == ends[:, 1]


class _Ranges(NamedTuple):
    """The ranges of shares that are still in question, by question and range."""

    start: Array
    falling: Array  # at the start
    rising: Array  # at the end
    alive: Array


def _best_share(
    evaluate: Callable[[Array, Array, Array], tuple[Array, Array]],
    combine: Callable[[Array, Array], Array],
    wanted: Array,
    most: float,
    are_smooth: bool,
) -> tuple[Array, Array]:
    """The greatest `combine(rising, falling)` over shares from 0 to 1, and the share that has it.

    `evaluate(places, shares, wanted)` gives those two for the questions at these places. One rises
    with the share, to at most `most`, and the other falls. `combine` rises in both.
    """
    xp, count = namespace(wanted), len(wanted)
    steps, every = np.arange(_PIECES + 1), np.arange(count)[:, None]
    places = np.repeat(every, _KEPT * len(steps))

    def split(state: tuple[Any, ...], _: Array) -> tuple[tuple[Any, ...], Array]:
        number, ranges, best, share, threat = state
        at = ranges.start[..., None] + steps[None, None] * float(_PIECES) ** -(number + 1.0)
        asked = ranges.alive[..., None] & ((number == 0) | (steps % _PIECES > 0))[None, None]
        rising, falling = (a.reshape(at.shape) for a in evaluate(places, at.ravel(), asked.ravel()))
        failed = asked & (xp.isnan(rising) | xp.isnan(falling))
        rising = xp.where(asked, xp.where(xp.isnan(rising), most, rising), ranges.rising[..., None])
        falling = xp.where(
            asked, xp.where(xp.isnan(falling), np.inf, falling), ranges.falling[..., None]
        )

        scores = combine(rising, falling)
        threat = xp.maximum(threat, xp.where(failed, scores, -np.inf).max(axis=(1, 2)))
        worst = xp.where(asked, scores, np.inf).min(axis=(1, 2))
        scores = xp.where(asked & ~failed, scores, -np.inf).reshape(count, -1)
        top = every[:, 0], scores.argmax(axis=1)
        share = xp.where(scores[top] > best, at.reshape(count, -1)[top], share)
        best = xp.maximum(best, scores[top])

        bounds = combine(rising[..., 1:], falling[..., :-1])
        is_open = ranges.alive[..., None]
        if are_smooth:
            peak, is_rough = share[:, None, None], best - worst > _LEVEL * abs(best)
            is_beside = (at[..., :-1] <= peak) & (peak <= at[..., 1:]) & is_rough[:, None, None]
            is_open = is_open & (is_beside | (number + 1 < _ROUNDS_TO_FIND_PEAK))
        bounds = xp.where(is_open, bounds, -np.inf).reshape(count, -1)
        kept = every, xp.argsort(-bounds, axis=1)[:, :_KEPT]
        room = np.arange(_KEPT) < xp.where(number < _ROUNDS_WITH_ALL, _KEPT, _KEPT_LATER)
        alive = (bounds[kept] > best[:, None]) & room[None] & (number + 1 < _ROUNDS)
        pieces = (
            a.reshape(count, -1)[kept] for a in (at[..., :-1], falling[..., :-1], rising[..., 1:])
        )
        return (number + 1, _Ranges(*pieces, alive), best, share, threat), alive.any(axis=1)  # type: ignore[call-arg]

    zeros, lowest = xp.zeros((count, _KEPT)), xp.full(count, -np.inf, float)
    whole = _Ranges(zeros, zeros, zeros, wanted[:, None] & (np.arange(_KEPT) == 0)[None])
    state = (xp.zeros((), int), whole, lowest, zeros[:, 0], lowest)
    _, _, best, share, threat = repeat(split, state, wanted)
    # A solve that failed leaves no answer, unless it could not have been the best.
    return xp.where(wanted & ~(threat > best), best, np.nan), share


@pytree
@dataclass(frozen=True, eq=False)
class Apportioned(Profile):
    """a - b, or a / b as `Ratio` asks for it: at a finite value, or with b clear of zero."""

    a: Operand
    b: Operand
    is_ratio: bool = field(metadata={"static": True})

    @property
    def has_steps(self) -> bool:
        return self.a.profile.has_steps or self.b.profile.has_steps

    @property
    def _are_smooth(self) -> bool:
        return self.a.profile.unscaled.is_smooth and self.b.profile.unscaled.is_smooth

    def ways(self, rows: Array, way: Array) -> tuple[Array, Array]:
        """Which way a and b go, to take the contrast this way."""
        return (way * self.b.sign[rows], -self.b.sign[rows]) if self.is_ratio else (way, -way)

    def progress(self, of_a: Array, of_b: Array) -> Array:
        """How far the contrast has gone its way, from how far a and b have gone theirs."""
        xp = self.xp
        if not self.is_ratio:
            return xp.where(xp.isnan(of_a + of_b), np.inf, of_a + of_b)
        quotient = xp.where(of_a > 0, of_a, 0.0) / xp.where(of_a > 0, xp.maximum(-of_b, 0.0), 1.0)
        return xp.where(xp.isnan(quotient), np.inf, xp.abs(quotient))

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        xp, wanted = self.xp, wanted & self.usable[rows, None]

        def limit(way: Array) -> Array:
            asked, way = xp.where(way > 0, wanted[:, 1], wanted[:, 0]), way * xp.ones(len(rows))
            own, whole = frozen((self, critical), xp)
            way_a, way_b = own.ways(rows, way)

            def evaluate(at: Array, share: Array, live: Array) -> tuple[Array, Array]:
                spent = whole[at] * xp.sin(np.pi / 2 * share) ** 2
                of_a = own.a.limit(rows[at], spent, way_a[at], live)
                of_b = own.b.limit(rows[at], whole[at] - spent, way_b[at], live)
                return way_a[at] * of_a, way_b[at] * of_b

            best, share = _best_share(evaluate, own.progress, asked, np.inf, self._are_smooth)
            if xp is np:
                return way * best
            spent, data = whole * xp.sin(np.pi / 2 * share) ** 2, (self, rows, critical, way)
            finite = xp.isfinite(best)
            moving = implicit.envelope(_limit_at, best, spent, finite, (*data, finite))
            return way * xp.where(finite, moving, best)

        return side_by_side(limit, WAYS, xp)

    def a_for(self, b: Array, values: Array) -> Array:
        return b * values if self.is_ratio else b + values

    def b_for(self, rows: Array, a: Array, values: Array) -> Array:
        """The b that goes with a. Where a has gone further than it need, that is b's anchor."""
        xp, anchor = self.xp, self.b.anchor[rows]
        b, start = (x / values if self.is_ratio else x - values for x in (a, self.a.anchor[rows]))
        way = xp.sign(start - anchor)
        size = xp.abs(b) if self.is_ratio else xp.abs(a) + xp.abs(values)
        b -= way * _NUDGE * frozen(xp.where(xp.isfinite(size), size, 0.0), xp)
        return xp.where(way * (b - anchor) > 0, b, anchor)

    def cost_of_b(self, rows: Array, b: Array, wanted: Array) -> Array:
        moves = b != self.b.anchor[rows]
        return self.xp.where(moves, self.b.statistic(rows, b, wanted & moves), 0.0)

    def way_of_a(self, rows: Array, values: Array) -> Array:
        """Zero if the anchors already allow the value, as two infinite ones do any."""
        gap = self.a_for(self.b.anchor[rows], values) - self.a.anchor[rows]
        return self.xp.sign(self.xp.nan_to_num(gap))

    def is_out_of_reach(self, rows: Array, values: Array, wanted: Array) -> Array:
        """Whether the move can be split so that neither a nor b can make its part.

        Any other split asks more of one of them. It is `wanted` only where b cannot move alone. The
        search for the cheapest share could not tell, since solves fail at critical values of many
        times n.
        """
        xp = self.xp

        def halve(state: tuple[Any, ...], going: Array) -> tuple[tuple[Any, ...], Array]:
            number, near, far, found = state
            a = (near + far) / 2
            stops_a = xp.isinf(self.a.statistic(rows, a, going))
            stops_b = xp.isinf(self.cost_of_b(rows, self.b_for(rows, a, values), going))
            stops_b = stops_b | xp.isinf(values)  # which no finite move of a makes any easier
            found = found | (going & stops_a & stops_b)
            state = number + 1, xp.where(stops_b, a, near), xp.where(stops_a, a, far), found
            return state, going & (stops_a != stops_b) & xp.isfinite(a) & (number < _HALVINGS)

        near, far = self.a.anchor[rows], self.a_for(self.b.anchor[rows], values)
        state = xp.zeros((), int), near, far, wanted & False
        return repeat(halve, state, wanted & xp.isfinite(near))[-1]

    def _cheapest(self, rows: Array, values: Array, wanted: Array) -> tuple[Array, Array]:
        """The statistics, and how much of each a spends."""
        xp = self.xp
        own, values = frozen((self, values), xp)
        way = own.way_of_a(rows, values)
        asked = wanted & (way != 0)
        alone = own.cost_of_b(rows, own.b_for(rows, own.a.anchor[rows], values), asked)
        asked = asked & ~own.is_out_of_reach(rows, values, asked & xp.isinf(alone))
        reach = xp.log1p(xp.sqrt(xp.fmin(alone, _GREATEST_COST)))

        def evaluate(at: Array, share: Array, live: Array) -> tuple[Array, Array]:
            spent = xp.expm1(share * reach[at]) ** 2
            a = own.a.limit(rows[at], spent, way[at], live)
            cost = own.cost_of_b(rows[at], own.b_for(rows[at], a, values[at]), live)
            return xp.where(xp.isnan(a), np.nan, -cost), -spent

        best, share = _best_share(evaluate, xp.add, asked, 0.0, self._are_smooth)
        statistic = xp.where(asked, 0.0 - best, xp.where(way == 0, 0.0, np.inf))
        statistic = xp.where(wanted, statistic, np.nan)
        return statistic, xp.where(asked, xp.expm1(share * reach) ** 2, 0.0)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        xp = self.xp
        found, spent = self._cheapest(rows, values, wanted & self.usable[rows])
        if xp is np:
            return found
        moves = xp.isfinite(found) & (found > 0)
        moving = implicit.envelope(_statistic_at, found, spent, moves, (self, rows, values, moves))
        return xp.where(moves, moving, found)

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        statistic, a, b = np.zeros(len(rows)), None, None
        if values is not None:
            statistic, spent = self._cheapest(rows, values, self.usable[rows])
            moved = self.a.limit(rows, spent, self.way_of_a(rows, values), statistic > 0)
            a = np.where(statistic > 0, moved, self.a.anchor[rows])
            b = self.b_for(rows, a, values)
        pairs = ((self.a, a), (self.b, b))
        return statistic, tuple(each.profile.optimum(each.rows[rows], at)[1] for each, at in pairs)


# The answers as functions of what a spends, for their derivatives. A profile that is on a step
# spends just what that step costs, and leaves the rest to the other.


def _limit_at(spent: Array, data: tuple[Any, ...]) -> Array:
    contrast, rows, critical, way, wanted = data
    xp, a, b = contrast.xp, contrast.a, contrast.b
    way_a, way_b = contrast.ways(rows, way)

    def beside(other: Operand, its_share: Array, its_way: Array, share: Array) -> Array:
        """`share`, which moves as what the other leaves over, if that is on a step."""
        if not other.profile.has_steps:
            return share
        its_share = frozen(its_share, xp)
        on_step = other.is_on_step(rows, its_share, its_way, wanted)
        step = frozen(other, xp).limit(rows, its_share, its_way, wanted)
        left = critical - xp.where(on_step, other.statistic(rows, step, on_step), 0.0)
        return xp.where(on_step, frozen(share, xp) + left - frozen(left, xp), share)

    def gone(own: Operand, share: Array, its_way: Array) -> Array:
        return xp.where(wanted, its_way * own.limit(rows, share, its_way, wanted), -1.0)

    share_a = beside(b, critical - spent, way_b, spent)
    share_b = beside(a, spent, way_a, critical - spent)
    return contrast.progress(gone(a, share_a, way_a), gone(b, share_b, way_b))


def _statistic_at(spent: Array, data: tuple[Any, ...]) -> Array:
    contrast, rows, values, wanted = data
    xp, a, b = contrast.xp, contrast.a, contrast.b
    values = xp.where(wanted, values, 1.0)
    way_a = frozen(contrast.way_of_a(rows, values), xp)
    at_a = xp.where(wanted, a.limit(rows, spent, way_a, wanted), 1.0)
    at_b = contrast.b_for(rows, at_a, values)
    if b.profile.has_steps:
        # Where b is on a step and a is not, b stays there and a makes up the rest of the move.
        fixed, fixed_b, fixed_values = frozen((contrast, at_b, values), xp)
        b_alone = fixed.b_for(rows, fixed.a.anchor[rows], fixed_values)
        way_b = xp.sign(b_alone - fixed.b.anchor[rows])
        cost = fixed.cost_of_b(rows, fixed_b, wanted) + _SLIGHTLY
        stays = b.is_on_step(rows, cost, way_b, wanted) & ~a.is_on_step(rows, spent, way_a, wanted)
        step = xp.where(stays, b.limit(rows, cost, way_b, stays), 1.0)
        at_a = xp.where(stays, contrast.a_for(step, values), at_a)
        at_b = xp.where(stays, step, at_b)
    total = a.statistic(rows, at_a, wanted) + b.statistic(rows, at_b, wanted)
    return xp.where(wanted, total, 0.0)
