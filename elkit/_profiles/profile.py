"""What every profile answers, and how a user's question reaches it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from elkit._answers import ConfidenceSet, LikelihoodRatioTest
from elkit._data import validation
from elkit._profiles.design_effect import Influence, chi_squared_pvalue
from elkit._runtime.arrays import (
    Array,
    namespace,
    select,
    side_by_side,
    special_functions,
    unflatten,
)
from elkit._runtime.placement import require_float64

_jitted = cache(lambda function, *static: jax.jit(function, static_argnums=static))

LEAST_CRITICAL = 1e-12  # stands for a critical value of zero, at which a limit is the estimate
WAYS = (-1, 1)  # toward the lower limit, and toward the upper


@dataclass(frozen=True, eq=False)
class Profile(ABC):
    """One quantity in each sample of a flattened batch. Under a trace it is a pytree.

    Questions come as columns: the `rows` of the batch that they are about, and whether each is
    `wanted`. An answer is NaN if it is not wanted, its sample is not usable, or its solve fails.
    """

    estimate: Array  # a vector's components lie along a second axis
    centre: Array  # where solves start: the estimate, or a finite value on the way to it
    usable: Array

    is_smooth: ClassVar[bool] = False  # whether its limits have no ripples as the level changes

    @abstractmethod
    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        """l(value); infinite if the model cannot reach it."""

    @abstractmethod
    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        """The least and greatest scalar with l ≤ `critical`. They and `wanted` have two columns."""

    def confidence_set(self, rows: Array, critical: Array, wanted: Array) -> Array:
        """Four columns: the limits, and the ends of any gap between them."""
        limits = self.limits(rows, critical, wanted[:, None].repeat(2, axis=1))
        return self.xp.concatenate([limits, np.full(limits.shape, np.nan)], axis=1)

    def limit(self, rows: Array, critical: Array, way: Array, wanted: Array) -> Array:
        """The upper limit where `way` is positive, and the lower one where it is negative."""
        both = self.xp.stack([wanted & (way < 0), wanted & (way > 0)], axis=1)
        found = self.limits(rows, self.xp.maximum(critical, LEAST_CRITICAL), both)
        return self.xp.where(way > 0, found[:, 1], found[:, 0])

    @abstractmethod
    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        """On the host: the statistics, and an `Optimum` for each sample that they rest on."""

    def using(self, route: Any) -> "Profile":
        """The same profile, solved by a user's jaxopt solver. That needs one smooth problem."""
        raise NotImplementedError

    def influence(self) -> Influence | None:
        """Each row's influence on the estimate, if the rows are dependent."""
        return None

    @property
    def design_effect(self) -> Array:
        """For each sample, and each component of a vector."""
        return select(self.usable, self.xp.ones(self.estimate.shape), np.nan)

    @property
    def unscaled(self) -> "Profile":
        """The profile that takes the rows as independent."""
        return self

    def scaled_alike(self, part: "Profile") -> "Profile":
        """One of `parts`, with this profile's design effect."""
        return part

    def calibrated(self, rows: Array, critical: Array) -> Array:
        """The critical values on this statistic that have the levels of these chi-squared ones."""
        return critical

    def unscaled_critical(self, rows: Array, critical: Array) -> Array:
        """The same, on the statistic of `unscaled`."""
        return critical

    def critical_of_parts(self, rows: Array, critical: Array) -> Array:
        """The critical values on the statistics of `parts` that go with these on this one."""
        return critical

    def pvalue(self, rows: Array, statistic: Array) -> Array:
        return chi_squared_pvalue(math.prod(self.value_shape), statistic)

    @property
    def anchor(self) -> Array:
        """A value whose statistic is zero: the estimate, or if that is undefined, the centre.

        So a / 0 has an infinite one. For 0 / 0 any value will do.
        """
        xp = self.xp
        centre = xp.where(xp.isnan(self.centre), 1.0, self.centre)
        return xp.where(xp.isnan(self.estimate), centre, self.estimate)

    def without_gaps(self) -> "Profile":
        """A profile whose statistic only rises away from the anchor, with the same limits."""
        return self

    @property
    def has_steps(self) -> bool:
        """Whether the statistic may be a step function."""
        return False

    @property
    def parts(self) -> tuple["Profile", ...]:
        """The likelihoods that are joined here, the modelled one first."""
        return (self,)

    def map(self, function: Callable[[Any], "Profile"]) -> "Profile":
        """Another quantity from the same likelihoods."""
        return function(self)

    def select(self, indices: Array) -> "Profile":
        """One component of a vector, or a vector of some, with the others profiled out."""
        return self

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.estimate.shape[1:]

    @property
    def xp(self) -> Any:
        return namespace(self.usable)

    def blank(self, rows: Array, *shape: int) -> Array:
        return self.xp.full((len(rows), *shape), np.nan)


class Questions(NamedTuple):
    """Checks a user's question, broadcasts it against the batch, and shapes the answer."""

    profile: Profile
    shape: tuple[int, ...]  # of the batch
    # What to do about rows whose answers are NaN. `elkit.pure` can do nothing, and has None.
    check: Callable[[Array, Array], None] | None = None

    def confidence_set(self, level: Any, alternative: str = "two-sided") -> ConfidenceSet:
        direction, level = validation.alternative(alternative), self.level(level)
        shape, rows = rows_of(self.shape, confidence_level=level.shape)
        xp, special, level = (
            self.profile.xp,
            special_functions(level),
            validation.flat(level, shape),
        )
        if not direction:
            found = self.put(_sets, rows, chi_squared_quantile(level))
        else:
            # At a level of one half the bound is the estimate, and below that it lies beyond it.
            z = special.ndtri(level)
            found = self.put(_sets, rows, xp.maximum(z**2, LEAST_CRITICAL))
            is_low = ((z < 0) == (direction < 0)).reshape(-1, *[1] * len(self.profile.value_shape))
            limit = xp.where(is_low, found[..., 0], found[..., 1])
            ends = (limit, xp.where(xp.isnan(limit), np.nan, direction * np.inf))[::direction]
            found = xp.concatenate([xp.stack(ends, axis=-1), found[..., 2:]], axis=-1)
        self.checked(rows, found[..., :2])
        return ConfidenceSet(*(unflatten(found[..., column], shape) for column in range(4)))

    def test(self, value: Any, alternative: str = "two-sided") -> LikelihoodRatioTest:
        profile, direction = self.profile, validation.alternative(alternative)
        if direction and math.prod(profile.value_shape) > 1:
            raise ValueError(
                "A one-sided test needs one parameter, but this is a vector. Test a component: "
                f"result.profile(0).test(value, alternative={alternative!r})."
            )
        shape, rows, values = self.to_test(value)
        statistic = self.checked(rows, self.put(_statistic, rows, values))
        pvalue = profile.pvalue(rows, statistic)
        if direction:  # a one-sided test takes ±√l as normal
            above = (profile.anchor[rows] > values).ravel()
            pvalue = profile.xp.where(above == (direction > 0), pvalue / 2, 1 - pvalue / 2)
        return LikelihoodRatioTest(unflatten(statistic, shape), unflatten(pvalue, shape))

    def equality(self, difference: Profile) -> Array:
        """The p-value for a = b, if this is a / b. That stays well posed if both are infinite."""
        shape, rows = rows_of(self.shape)
        return unflatten(self.checked(rows, self.put(_equal, difference, rows)), shape)

    def level(self, given: Any) -> Array:
        return validation.confidence_level(given, traced=self._is_pure())

    def to_test(self, given: Any) -> tuple[tuple[int, ...], Array, Array]:
        """The shape of the questions, and the sample and the value of each."""
        values = validation.value_to_test(given, traced=self._is_pure())
        own = self.profile.value_shape
        leading = values.shape[: values.ndim - len(own)]
        if leading + own != values.shape:
            raise ValueError(
                f"The value to test has shape {values.shape}, but the parameter has shape {own}. "
                "Give its components along the last axis."
            )
        shape, rows = rows_of(self.shape, value=leading)
        values = namespace(values).broadcast_to(values, shape + own)
        return shape, rows, values.reshape(len(rows), *own)

    def put(self, function: Callable[..., Array], *given: Any, static: Any = ()) -> Array:
        if self.profile.xp is not np:
            return _jitted(function, *static)(self.profile, *given)
        with np.errstate(all="ignore"):  # the questions that are passed over may hold anything
            return function(self.profile, *given)

    def checked(self, rows: Array, answers: Array) -> Array:
        if self.check is not None:
            self.check(rows, answers)
        return answers

    def _is_pure(self) -> bool:
        if self.check is None:
            require_float64("elkit.pure")
        return self.check is None


def chi_squared_quantile(level: Array) -> Array:
    """With one degree of freedom."""
    return 2 * special_functions(level).erfinv(level * (level > 0)) ** 2


def rows_of(batch: tuple[int, ...], **shapes: tuple[int, ...]) -> tuple[tuple[int, ...], Array]:
    """The shape to which a batch broadcasts, and the sample at each place in it."""
    shape = validation.broadcast(batch, **shapes)
    return shape, validation.flat(np.arange(math.prod(batch)).reshape(batch), shape)


def _sets(profile: Profile, rows: Array, critical: Array) -> Array:
    """Each component of a vector has its own set, with the others profiled out."""
    xp = profile.xp
    if not profile.value_shape:
        wanted = profile.usable[rows] & (critical > 0) & (critical < np.inf)
        return profile.confidence_set(rows, profile.calibrated(rows, critical), wanted)
    each = range(*profile.value_shape)
    return side_by_side(lambda index: _sets(profile.select(index), rows, critical), each, xp).mT


def _statistic(profile: Profile, rows: Array, values: Array) -> Array:
    is_number = ~profile.xp.isnan(values).reshape(len(rows), -1).any(axis=1)
    return profile.statistic(rows, values, profile.usable[rows] & is_number)


def _equal(ratio: Profile, difference: Profile, rows: Array) -> Array:
    xp, usable = ratio.xp, ratio.usable[rows]
    found = ratio.statistic(rows, xp.ones(len(rows)), usable)
    again = usable & xp.isnan(found)
    instead = difference.statistic(rows, xp.zeros(len(rows)), again)
    return xp.where(again, difference.pvalue(rows, instead), ratio.pvalue(rows, found))
