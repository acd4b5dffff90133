"""The difference and the ratio of any two scalar profiles, from independent samples.

A ratio's confidence set can have a gap, as in Fieller's theorem. The ratios are the directions of
lines through the origin of the (a, b) plane. The solver follows a / b where b keeps clear of zero,
and b / a where a does. Between them they reach every direction, so a confidence set that passes
through infinity needs nothing more.
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, cast

import numpy as np

from elkit._model.targets import Contrast
from elkit._profiles import scaled
from elkit._profiles.apportioned import Apportioned, Operand
from elkit._profiles.design_effect import Influence
from elkit._profiles.optimum import Gathered
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Smooth, Solved
from elkit._profiles.solving import Subject
from elkit._profiles.union import Union
from elkit._runtime.arrays import Array, frozen, pytree, select, side_by_side

_JUST_PAST_ZERO = 1e-300
_ALMOST = 1.01  # times the critical value


@pytree
@dataclass(frozen=True, eq=False)
class Ratio(Profile):
    forward: Profile  # a / b
    inverse: Profile  # b / a
    a: Operand
    b: Operand
    positive: Array | None  # where neither can be zero or less; None if a and b are independent

    @staticmethod
    def of(
        forward: Profile, inverse: Profile, a: Operand, b: Operand, positive: Array = None
    ) -> "Ratio":
        shown = forward.estimate, forward.centre, forward.usable
        return Ratio(*shown, forward, inverse, a, b, positive)

    @property
    def has_steps(self) -> bool:
        return self.forward.has_steps

    def influence(self) -> Influence | None:
        """That on b / a is in proportion, and serves where b is zero."""
        forward, inverse = self.forward.influence(), self.inverse.influence()
        if forward is None or inverse is None:
            return None
        values = select(self.xp.isfinite(self.centre), forward.values, inverse.values)
        return forward._replace(values=values)

    def without_gaps(self) -> Profile:
        xp, rows = self.xp, np.arange(len(self.usable))
        with np.errstate(all="ignore"):
            ends = side_by_side(
                lambda end: self.statistic(rows, end + xp.zeros(len(rows)), self.usable),
                (-np.inf, np.inf),
                xp,
            )
        whole_line = xp.where(xp.isinf(ends).any(axis=1), np.inf, ends.max(axis=1))
        return Filled(self.estimate, self.centre, self.usable, self, whole_line)

    def _is_positive(self, rows: Array) -> Array:
        return self.xp.zeros(len(rows), bool) if self.positive is None else self.positive[rows]

    def _costs(self, rows: Array, values: tuple[float, ...], wanted: Array, most: Array) -> Any:
        """The statistics of a and of b at some values. One above `most` may be infinite."""
        xp = self.xp

        def of(operand: Operand) -> Array:
            low, high, first = -np.inf, np.inf, operand.profile.parts[0]
            # Such equations are not searched beyond the limits at `most`.
            if isinstance(first, Smooth) and first.fitted.equations.may_end_anywhere:
                asked = (wanted & (most < np.inf))[:, None].repeat(2, axis=1)
                critical = frozen(xp.where(asked[:, 0], most + 1, 1.0), xp)
                low, high = (
                    frozen(operand.profile, xp).limits(operand.rows[rows], critical, asked).T
                )

            def cost(at: Array) -> Array:
                at = at + xp.zeros(len(rows))
                is_beyond = (at < low) | (at > high)
                return xp.where(is_beyond, np.inf, operand.statistic(rows, at, wanted & ~is_beyond))

            return side_by_side(cost, values, xp).T

        return of(self.a), of(self.b)

    def _without_a_search(self, rows: Array, values: Array, wanted: Array, most: Array) -> Array:
        """Two infinite means have any ratio of their sign. 0 and ∞ need one, or a zero."""
        xp = self.xp
        (a_zero, a_low, a_high), (b_zero, b_low, b_high) = self._costs(
            rows, (0.0, -np.inf, np.inf), wanted, most
        )
        alike = xp.minimum(a_low + b_low, a_high + b_high)
        unlike = xp.minimum(a_low + b_high, a_high + b_low)
        known = xp.minimum(xp.where(values > 0, alike, unlike), a_zero + b_zero)
        a_vast = xp.where(xp.sign(values) * self.b.sign[rows] > 0, a_high, a_low)
        # For the infinity of the other sign, b must pass zero. A quantile may only reach it.
        opposite = wanted & (values * (self.a.sign * self.b.sign)[rows] == -np.inf)
        b_past = self.b.statistic(rows, -_JUST_PAST_ZERO * self.b.sign[rows], opposite)
        b_enough = xp.where(opposite, xp.minimum(b_past, a_zero + b_zero), b_zero)
        known = xp.where(xp.isinf(values), xp.minimum(a_vast, b_enough), known)
        known = xp.where(values == 0, xp.minimum(a_zero, xp.minimum(b_low, b_high)), known)
        # Either may be anything at no cost, as a mean is if both of its tails are too heavy.
        return xp.where((a_low + a_high == 0) | (b_low + b_high == 0), 0.0, known)

    def _each_way(self, rows: Array, values: Array, wanted: Array) -> tuple[Array, Array]:
        """The statistics from following a / b and b / a. Positive means seldom need the second."""
        xp, values = self.xp, self.xp.where(wanted, values, 1.0)
        first = self.forward.statistic(rows, values, wanted)
        if not isinstance(self.forward, Solved):  # its search passes through zero
            return first, first
        again = wanted & (~self._is_positive(rows) | xp.isnan(first))
        return first, xp.where(again, self.inverse.statistic(rows, 1 / values, again), first)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        xp, wanted = self.xp, wanted & self.usable[rows]
        if self._has_users_solver:
            return self.forward.statistic(rows, values, wanted)
        if self.positive is None:
            searched = wanted & xp.isfinite(values) & (values != 0)
        else:
            searched = wanted & ~(self.positive[rows] & (values <= 0))
        first, second = self._each_way(rows, values, searched)
        # That one way is blocked shows nothing if the other has failed.
        least = xp.fmin(first, second)
        least = xp.where(xp.isinf(least), first + second, least)
        least = xp.where(searched, least, np.inf)
        if self.positive is None:
            known = self._without_a_search(rows, values, wanted, least)
            least = xp.where(known == 0, 0.0, xp.minimum(known, least))
        return xp.where(wanted, least, np.nan)

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        found = self.confidence_set(rows, critical, wanted.any(axis=1))[:, :2]
        return self.xp.where(wanted, found, np.nan)

    def confidence_set(self, rows: Array, critical: Array, wanted: Array) -> Array:
        xp, wanted, positive = self.xp, wanted & self.usable[rows], self._is_positive(rows)
        costs = frozen(self, xp).costs_of_zero(rows, wanted & ~positive, _ALMOST * critical)
        a_zero, b_zero = (xp.where(positive, np.inf, each) for each in costs)
        a_may, b_may = a_zero <= critical, b_zero <= critical
        wanted &= ~xp.isnan(a_zero + b_zero)
        whole, sign = a_zero + b_zero <= critical, (self.a.sign * self.b.sign)[rows]

        def ends(profile: Profile, toward: Array, away: Array) -> Array:
            """With the estimate taken as positive: the ends toward zero and away from it."""
            asked = xp.stack([toward, away], axis=1) & (wanted & ~whole)[:, None]
            found = profile.limits(rows, critical, select(sign > 0, asked, asked[:, ::-1]))
            return select(sign > 0, found, -found[:, ::-1]).T

        # The set runs from `near`, through the estimate, to `far`. A path loses its digits as its
        # denominator nears zero, so the other one takes over a little before that.
        margin = _ALMOST if isinstance(self.forward, Solved) else 1.0
        a_small, b_small = a_zero <= margin * critical, b_zero <= margin * critical
        forward = ends(self.forward, a_small, ~b_small)
        inverse = ends(self.inverse, b_small, ~a_small)
        least = xp.where(~a_may & (forward[0] <= 0), 0.0, forward[0])  # in spite of rounding
        least_inverse = xp.where(~b_may & (inverse[0] <= 0), 0.0, inverse[0])
        near = xp.where(a_small, least, 1 / inverse[1])
        far = xp.where(b_small, 1 / least_inverse, forward[1])
        # If both may be zero, the limits are infinite. A gap too slight for the paths is left out.
        lost = xp.isnan(near + xp.where(xp.isinf(far), 0.0, far))
        whole |= lost & a_may & b_may & isinstance(self.forward, Solved)
        wanted &= whole | ~lost
        # A denominator that can reach zero but not pass it, as a quantile may, adds no second ray.
        passes = whole | (b_may & (far > -np.inf))
        low, high = xp.where(passes, -np.inf, near), xp.where(whole | b_may, np.inf, far)
        gap = select(passes & ~whole & (far < near), xp.stack([far, near], axis=1), np.nan)
        pairs = xp.stack([xp.stack([low, high], axis=1), gap], axis=1)
        found = select(sign > 0, pairs, -pairs[..., ::-1]).reshape(-1, 4)
        return select(wanted, found + 0.0, np.nan)

    def costs_of_zero(self, rows: Array, wanted: Array, most: Array) -> list[Array]:
        return [each[0] for each in self._costs(rows, (0.0,), wanted, most)]

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        forward, inverse = self.forward, cast(Solved, self.inverse)
        if values is None or self._has_users_solver or not isinstance(forward, Solved):
            return forward.optimum(rows, values)
        usable = self.usable[rows]
        statistic = self.statistic(rows, values, usable)
        first, second = (
            np.abs(each - statistic) < 1e-7 * (1 + statistic)
            for each in self._each_way(rows, values, usable)
        )
        if (np.isfinite(statistic) & ~first & ~second).any():
            raise ValueError(
                "No one pair of distributions in the model is best at that ratio, so there is no "
                "optimum. Pass a value nearer the estimate."
            )
        found: Gathered = {}
        forward.gather(rows, values, first, found)
        inverse.gather(rows, 1 / values, second & ~first, found)
        return statistic, forward.assemble(rows, found)

    def using(self, route: Any) -> Profile:
        return replace(self, forward=self.forward.using(route), inverse=self.inverse.using(route))

    @property
    def _has_users_solver(self) -> bool:
        """Its statistic is then that solver's for a / b alone."""
        return isinstance(self.forward, Solved) and self.forward.route is not None


@pytree
@dataclass(frozen=True, eq=False)
class Filled(Profile):
    """A ratio as the operand of a further contrast, where two rays count as the whole line."""

    ratio: Ratio
    whole_line: Array  # the least critical value at which its set reaches both infinities

    @property
    def has_steps(self) -> bool:
        return self.ratio.has_steps

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.xp.minimum(self.ratio.statistic(rows, values, wanted), self.whole_line[rows])

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        return self.ratio.limits(rows, critical, wanted)

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        statistic, best = self.ratio.optimum(rows, values)
        if (statistic > self.whole_line[rows]).any():
            raise ValueError(
                "The statistic there rests on a denominator that may be zero, so there is no "
                "optimum. Pass a value nearer the estimate."
            )
        return statistic, best


def contrast(a: Operand, b: Operand, *, is_ratio: bool) -> Profile:
    """If a or b joins several likelihoods, so does the contrast: one for each pair of them."""
    parts = (
        [each.profile.scaled_alike(part.without_gaps()) for part in each.profile.parts]
        for each in (a, b)
    )
    pairs = [
        (_ratio if is_ratio else _difference)(Operand(one, a.rows), Operand(other, b.rows))
        for one, other in product(*parts)
    ]
    found = pairs[0]
    if any(isinstance(each.profile.unscaled, Union) for each in (a, b)):
        (of_a, first), (of_b, second) = map(_terms_of_union, (a, b))
        may_show = (of_a[:, :, None] & of_b[:, None]).reshape(len(of_a), -1)
        found = Union.of(pairs, a.usable & b.usable, may_show, a.profile.xp.maximum(first, second))
    return scaled.of_contrast(found, a, b, is_ratio=is_ratio)


def _terms_of_union(operand: Operand) -> tuple[Array, Array]:
    own, xp = operand.profile.unscaled, operand.profile.xp
    if isinstance(own, Union):
        return own.may_show[operand.rows], own.divisor[operand.rows]
    return xp.ones((len(operand.rows), 1), bool), xp.ones(len(operand.rows))


def _difference(a: Operand, b: Operand) -> Profile:
    return _joined(a, b, a.estimate - b.estimate, a.centre - b.centre, is_ratio=False)


def _ratio(a: Operand, b: Operand) -> Profile:
    xp = a.profile.xp

    def quotient(top: Operand, bottom: Operand) -> Profile:
        estimate = xp.where(bottom.estimate == 0, np.nan, top.estimate / bottom.estimate) + 0.0
        return _joined(top, bottom, estimate, top.centre / bottom.centre, is_ratio=True)

    return Ratio.of(quotient(a, b), quotient(b, a), a, b)


def _joined(a: Operand, b: Operand, estimate: Array, centre: Array, *, is_ratio: bool) -> Profile:
    xp, usable = a.profile.xp, a.usable & b.usable
    if not (isinstance(a.profile, Solved) and isinstance(b.profile, Solved)):
        return Apportioned(estimate, centre, usable, a, b, is_ratio)
    own = xp.hstack([a.profile.bits[a.rows], b.profile.bits[b.rows]])
    bits = own[:, :1] - own[:, 1:] if is_ratio else own.max(axis=1, keepdims=True)
    units = xp.ones_like(own) if is_ratio else xp.exp2(own - bits)
    return Joint(estimate, centre, usable, bits, a, b, units, is_ratio)


@pytree
@dataclass(frozen=True, eq=False)
class Joint(Solved):
    """Two smooth profiles, solved as one problem."""

    a: Operand
    b: Operand
    units: Array  # see `Contrast`
    is_ratio: bool = field(metadata={"static": True})

    def subject(self, rows: Array, attempt: Array = 0) -> Subject:
        a, b = (each.profile.subject(each.rows[rows], attempt) for each in (self.a, self.b))
        target = Contrast(a.target, b.target, self.units[rows], self.is_ratio)
        return Subject(a.samples + b.samples, target)

    @property
    def attempts(self) -> int:
        return max(self.a.profile.attempts, self.b.profile.attempts)

    def assemble(self, rows: Array, found: Gathered) -> Any:
        return tuple(each.profile.assemble(each.rows[rows], found) for each in (self.a, self.b))
