"""A sample as the likelihood sees it: a weighted middle, and up to two tails."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from elkit._arrays import Array, namespace
from elkit._tails.protocol import TailModel

RIGHT, LEFT = 1, -1


class Middle(NamedTuple):
    """Weighted points that stand for g(X_i) over the middle of the sample."""

    values: Array
    weights: Array  # they sum to n - k - m; padding has weight zero
    low: Array  # the least and greatest g(X_i)
    high: Array
    degree: Array  # the points give exact sums of polynomials below this degree; may be infinite


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tail:
    """The most extreme values on one side, reflected so that they form a right tail."""

    model: TailModel = field(metadata={"static": True})
    side: int = field(metadata={"static": True})
    threshold: Array
    count: Array
    values: Array
    weights: Array  # they sum to count; padding has weight zero
    unit: Array  # functionals are applied to x / unit, so that powers cannot overflow


class Sample(NamedTuple):
    """All that the likelihood needs of the data."""

    n: Array
    middle: Middle
    tails: tuple[Tail, ...]


def make_tail(model: TailModel, side: int, largest: Array, count: Array, unit: Array) -> Tail:
    """The tail of the first `count` of `largest`, which descend along their last axis."""
    xp = namespace(largest)
    condense = getattr(model, "_condense", None)
    rank, size = xp.arange(largest.shape[-1]), count[..., None]
    rank = rank.reshape((1,) * count.ndim + (-1,))
    inside = rank < size
    threshold = xp.where(inside, largest, xp.inf).min(axis=-1)
    weights = inside.astype(float)
    if condense is None:
        # Padding repeats the tail, so that a model's starting point may ignore the weights.
        values = xp.take_along_axis(largest, rank % size, axis=-1)
    else:
        values = condense(xp.where(inside, largest, threshold[..., None]), weights, threshold)
        values, weights = values[..., None], size.astype(float)
    return Tail(model, side, threshold, count.astype(float), values, weights, unit)


def exact_middle(values: Array, keep: Array) -> Middle:
    """Every point of the middle: the `values` where `keep` holds. The rest must be finite."""
    xp = namespace(values)
    low = xp.min(xp.where(keep, values, xp.inf), axis=-1)
    high = xp.max(xp.where(keep, values, -xp.inf), axis=-1)
    values = xp.where(keep, values, low[..., None])
    return Middle(values, keep.astype(float), low, high, xp.full_like(low, xp.inf))
