"""The profile of a monotone function of a ratio, from that of the ratio."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from elkit._model.sample import RIGHT
from elkit._profiles.design_effect import Influence
from elkit._profiles.fitted import Group
from elkit._profiles.profile import WAYS, Profile
from elkit._profiles.smooth import Smooth
from elkit._runtime.arrays import Array, namespace, pytree


@dataclass(frozen=True, eq=False)
class Transformed(Profile):
    ratio: Smooth

    is_smooth = True

    @abstractmethod
    def to_ratio(self, rows: Array, values: Array) -> Array: ...

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.ratio.statistic(rows, self.to_ratio(rows, values), wanted)

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        return self.ratio.optimum(rows, None if values is None else self.to_ratio(rows, values))

    def using(self, route: Any) -> Profile:
        return replace(self, ratio=self.ratio.using(route))

    def influence(self) -> Influence | None:
        return self.ratio.influence()


@pytree
@dataclass(frozen=True, eq=False)
class Reciprocal(Transformed):
    """1/r, for a positive r."""

    @staticmethod
    def of(ratio: Smooth) -> "Reciprocal":
        return Reciprocal(1 / ratio.estimate, 1 / ratio.centre, ratio.usable, ratio)

    def to_ratio(self, rows: Array, values: Array) -> Array:
        return self.xp.where(values == 0, np.inf, 1 / self.xp.where(values == 0, 1.0, values))

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        return 1 / self.ratio.limits(rows, critical, wanted[:, ::-1])[:, ::-1]

    def function(self, h: Callable[[Array], Array]) -> Smooth:
        return self.ratio.function(partial(_of_reciprocal, h))


def _of_reciprocal(h: Callable[[Array], Array], ratio: Array) -> Array:
    return h(1 / ratio)


@pytree
@dataclass(frozen=True, eq=False)
class ShareOfTotal(Transformed):
    """A share, from the θ of `MeanOverDistorted`. An infinite θ is a share of one."""

    lift: Array  # for each sample. It is added to the share, which stops at one
    sign: Array  # 1 if the estimate is below one, and -1 if negative values take it above
    past_one: Smooth | None  # for the other side of one. It is usable only with negative values

    @staticmethod
    def of(ratio: Smooth, lift: Array, sign: Array, past_one: Smooth | None) -> "ShareOfTotal":
        estimate, centre = (_share(each, lift, sign) for each in (ratio.estimate, ratio.centre))
        if past_one is not None:  # the fitted left tail may leave no positive total
            has_none = past_one.usable & ((estimate < 0) | ~(past_one.estimate < np.inf))
            estimate = ratio.xp.where(has_none, np.inf, estimate)
        return ShareOfTotal(estimate, centre, ratio.usable, ratio, lift, sign, past_one)

    def to_ratio(self, rows: Array, values: Array) -> Array:
        """On the other side of one it is below -1, and so out of reach."""
        xp, lift, sign = self.xp, self.lift[rows], self.sign[rows]
        # The masses may reach a share of one, as a tail does, so that takes a search too.
        whole = xp.where(lift > 0, self.ratio.estimate[rows], 4 / np.finfo(float).eps)
        gap = sign * (1 - values)
        theta = xp.where(gap > 0, 1 / xp.where(gap > 0, gap + lift, 1.0) - sign, -2.0)
        return xp.where(values == 1, whole, theta)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        xp, is_across = self.xp, wanted & self.usable[rows] & (self.sign[rows] * (values - 1) > 0)
        found = xp.where(is_across, np.inf, super().statistic(rows, values, wanted & ~is_across))
        cost = self.ratio.fitted.by_sample(_cost_of_right_boundary)[rows]
        found = xp.where(wanted & (values == 1), xp.fmin(found, cost), found)
        if self.past_one is None:
            return found
        is_past = self.past_one.usable[rows] & (self.sign[rows] * (values - 1) >= 0) & (values > 0)
        theta = 1 - 1 / xp.where(is_past, values, 1.0)
        past = self.past_one.statistic(rows, theta, wanted & is_past)
        return xp.where(is_past, xp.minimum(found, past), found)

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        xp, sign = self.xp, self.sign[rows, None]
        ends = self.ratio.limits(rows, critical, xp.where(sign > 0, wanted, wanted[:, ::-1]))
        found = _share(xp.where(sign > 0, ends, ends[:, ::-1]), self.lift[rows, None], sign)
        if self.past_one is None:
            return found
        goes_on = self.past_one.usable[rows, None] & (found == 1) & (sign == np.array([WAYS]))
        theta = self.past_one.limits(rows, critical, goes_on)
        goes_on &= ~(sign * theta < 0)
        past = 1 / (1 - xp.where(goes_on & ~(theta >= 1), theta, 0.0))
        return xp.where(goes_on, xp.where(theta >= 1, np.inf, past), found)

    def using(self, route: Any) -> Profile:
        past_one = self.past_one and self.past_one.using(route)
        return replace(self, ratio=self.ratio.using(route), past_one=past_one)


def _share(theta: Array, lift: Array, sign: Array) -> Array:
    xp = namespace(theta)
    above = xp.where(theta <= 1, np.inf, 1 + 1 / xp.where(theta <= 1, 1.0, theta - 1))
    below = 1 - 1 / (1 + theta) + lift
    return xp.where(sign > 0, xp.where(lift > 0, xp.minimum(below, 1.0), below), above)


def _cost_of_right_boundary(group: Group) -> Array:
    is_right = np.array([[tail.side == RIGHT for tail in group.sample.tails]], bool)
    return 2 * group.fit.boundary_costs.min(axis=1, where=is_right, initial=np.inf)


@pytree
@dataclass(frozen=True, eq=False)
class BetweenOnes(Transformed):
    """The τ between -1 and 1 for which r = τ/(1 - τ²)."""

    @staticmethod
    def of(ratio: Smooth) -> "BetweenOnes":
        return BetweenOnes(
            _within_one(ratio.estimate), _within_one(ratio.centre), ratio.usable, ratio
        )

    def to_ratio(self, rows: Array, values: Array) -> Array:
        xp, is_within = self.xp, abs(values) < 1
        within = xp.where(is_within, values, 0.0)
        beyond = xp.where(values > 0, np.inf, -np.inf)
        return xp.where(is_within, within / ((1 - within) * (1 + within)), beyond)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        is_beyond = wanted & self.usable[rows] & (abs(values) > 1)
        return self.xp.where(
            is_beyond, np.inf, super().statistic(rows, values, wanted & ~is_beyond)
        )

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        return _within_one(self.ratio.limits(rows, critical, wanted))


def _within_one(ratio: Array) -> Array:
    xp = namespace(ratio)
    return xp.tanh(xp.arcsinh(2 * ratio) / 2)
