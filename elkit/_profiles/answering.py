"""A user's questions, broadcast against a batch and put to its profile. Both fronts ask here."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from elkit._arrays import Array, namespace
from elkit._data import validation
from elkit._profiles import regions
from elkit._profiles.profile import LEAST_CUT, Profile
from elkit._profiles.reference import special_functions
from elkit._runtime.control import side_by_side

_jitted = cache(lambda function, *static: jax.jit(function, static_argnums=static))


class Answers(NamedTuple):
    shape: tuple[int, ...]  # of the batch, broadcast against the questions
    rows: Array  # the sample that each answer is about
    values: Array  # flattened; NaN where a solve has failed


def _put(function: Callable[..., Array], profile: Profile, *given: Any, static: Any = ()) -> Array:
    if profile.xp is not np:
        return _jitted(function, *static)(profile, *given)
    with np.errstate(all="ignore"):  # the questions that are passed over may hold anything
        return function(profile, *given)


def rows_of(batch: tuple[int, ...], **shapes: tuple[int, ...]) -> tuple[tuple[int, ...], Array]:
    shape = validation.broadcast(batch, **shapes)
    return shape, validation.flat(np.arange(math.prod(batch)).reshape(batch), shape)


def _sets(profile: Profile, rows: Array, cuts: Array) -> Array:
    """Each component of a vector has its own set, with the others profiled out."""
    xp = profile.xp
    if not profile.value_shape:
        wanted = profile.usable[rows] & (cuts > 0) & (cuts < np.inf)
        return profile.confidence_set(rows, profile.calibrated(rows, cuts), wanted)
    each = range(*profile.value_shape)
    return side_by_side(lambda index: _sets(profile.select(index), rows, cuts), each, xp).mT


def confidence_set(profile: Profile, batch: tuple[int, ...], level: Array) -> Answers:
    """The fields of `ConfidenceSet` lie along the last axis."""
    shape, rows = rows_of(batch, confidence_level=level.shape)
    cuts = 2 * special_functions(level).erfinv(level * (level > 0)) ** 2
    return Answers(shape, rows, _put(_sets, profile, rows, validation.flat(cuts, shape)))


def bound(profile: Profile, batch: tuple[int, ...], level: Array, direction: int) -> Answers:
    """The same for a lower bound, or for an upper one if `direction` is -1."""
    xp, (shape, rows) = profile.xp, rows_of(batch, confidence_level=level.shape)
    z = special_functions(level).ndtri(validation.flat(level, shape))
    # At a level of one half the bound is the estimate, and below that it lies beyond it.
    found = _put(_sets, profile, rows, xp.maximum(z**2, LEAST_CUT))
    is_low = ((z < 0) == (direction < 0)).reshape(-1, *[1] * len(profile.value_shape))
    limit = xp.where(is_low, found[..., 0], found[..., 1])
    ends = (limit, xp.where(xp.isnan(limit), np.nan, direction * np.inf))[::direction]
    return Answers(shape, rows, xp.concatenate([xp.stack(ends, axis=-1), found[..., 2:]], axis=-1))


def to_test(profile: Profile, batch: tuple[int, ...], values: Array) -> Answers:
    """The values themselves, one for each question."""
    own = profile.value_shape
    leading = values.shape[: values.ndim - len(own)]
    if leading + own != values.shape:
        raise ValueError(
            f"The value to test has shape {values.shape}, but the parameter has shape {own}. "
            "Give its components along the last axis."
        )
    shape, rows = rows_of(batch, value=leading)
    flat = namespace(values).broadcast_to(values, shape + own).reshape(len(rows), *own)
    return Answers(shape, rows, flat)


def _statistic(profile: Profile, rows: Array, values: Array) -> Array:
    is_number = ~profile.xp.isnan(values).reshape(len(rows), -1).any(axis=1)
    return profile.statistic(rows, values, profile.usable[rows] & is_number)


def statistic(profile: Profile, asked: Answers) -> Answers:
    return asked._replace(values=_put(_statistic, profile, asked.rows, asked.values))


def direction_of_test(profile: Profile, alternative: str) -> int:
    direction = validation.alternative(alternative)
    if direction and math.prod(profile.value_shape) > 1:
        raise ValueError(
            "A one-sided test needs one parameter, but this is a vector. Test a component: "
            f"result.profile(0).test(value, alternative={alternative!r})."
        )
    return direction


def pvalue(profile: Profile, asked: Answers, statistic: Array, direction: int) -> Array:
    """A one-sided test takes ±√l as normal."""
    both = profile.pvalue(asked.rows, statistic)
    if not direction:
        return both
    above = (profile.anchor[asked.rows] > asked.values).ravel()
    return profile.xp.where(above == (direction > 0), both / 2, 1 - both / 2)


def _equal(ratio: Profile, difference: Profile, rows: Array) -> Array:
    xp, usable = ratio.xp, ratio.usable[rows]
    found = ratio.statistic(rows, xp.ones(len(rows)), usable)
    again = usable & xp.isnan(found)
    instead = difference.statistic(rows, xp.zeros(len(rows)), again)
    return xp.where(again, difference.pvalue(rows, instead), ratio.pvalue(rows, found))


def equality(ratio: Profile, difference: Profile, batch: tuple[int, ...]) -> Answers:
    """The p-value for a = b. As a ratio of one, it stays well posed if both are infinite."""
    shape, rows = rows_of(batch)
    return Answers(shape, rows, _put(_equal, ratio, difference, rows))


def _rim(profile: Profile, pair: tuple[int, ...], points: int, rows: Array, cuts: Array) -> Array:
    cuts = profile.select(np.sort(pair)).unscaled_cuts(rows, cuts)
    return regions.rim(profile.unscaled, np.array(pair), rows, cuts, points)


def region(
    profile: Profile, batch: tuple[int, ...], level: Array, pair: tuple[int, ...], points: int
) -> Answers:
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(
            "A region needs two different components of θ. For one, use confidence_interval."
        )
    if not isinstance(points, int | np.integer) or points < 3:
        raise ValueError(f"points must be a whole number of at least 3, not {points!r:.40}.")
    shape, rows = rows_of(batch, confidence_level=level.shape)
    cuts = validation.flat(-2 * namespace(level).log1p(-level), shape)
    return Answers(shape, rows, _put(_rim, profile, pair, points, rows, cuts, static=(1, 2)))
