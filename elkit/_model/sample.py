"""A sample as the likelihood sees it: the weighted rows of a middle, and up to two tails."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from elkit._model import user_tail
from elkit._model.coordinates import Box
from elkit._model.shapes import Floats, Params, PerBlock, PerRow, PerValue, Scalar
from elkit._model.tail_model import Shifted, TailModel
from elkit._runtime.arrays import namespace, pytree

RIGHT, LEFT = 1, -1


class Blocks(NamedTuple):
    """The parts of a middle that were compressed, each with covariates of its own."""

    low: PerBlock  # the range of each block's values
    high: PerBlock
    size: PerBlock  # how many observations it stands for
    degree: PerBlock  # its points give exact sums of polynomials below this degree
    covariates: Any = None


class Middle(NamedTuple):
    """Weighted rows that stand for the middle of the sample."""

    values: PerRow  # g(X_i) for equations in one expectation, otherwise X_i
    counts: PerRow  # how many observations each row counts as; padding has none
    low: Scalar  # the least and greatest value
    high: Scalar
    covariates: Any = None  # a pytree with the rows along its first axis
    blocks: Blocks | None = None  # None if the rows are exact
    weights: PerRow | None = None  # the user's, which multiply g


class Points(NamedTuple):
    values: PerValue
    counts: PerValue


class Rows(NamedTuple):
    """The rows of a tail. Each has its own mass and covariates, but they share one law for x."""

    counts: PerRow
    covariates: Any
    weights: PerRow | None = None


@pytree
@dataclass(frozen=True)
class Tail:
    """The most extreme values on one side, reflected so that they form a right tail."""

    law: TailModel = field(metadata={"static": True})
    side: int = field(metadata={"static": True})
    threshold: Scalar
    count: Scalar
    values: PerValue
    counts: PerValue  # with those of `censored` they sum to count at most; padding has none
    unit: Scalar  # functionals are applied to x / unit, so that powers cannot overflow
    bounds: Box | None = None  # on the model's params
    censored: Points | None = None  # values that are known only to be at least so much
    rows: Rows | None = None  # with no covariates or weights, the whole tail is one row
    penalty: Params | None = None  # the log-likelihood loses its inner product with the params
    ceiling: Scalar | None = None  # the user's bound. The model's mass beyond it lies at it
    origin: Scalar | None = None  # from which `law` measures the values, if that is not zero

    @property
    def model(self) -> TailModel:
        return self.law if self.origin is None else Shifted(self.law, self.origin)

    def needed(self, growth: Scalar) -> Scalar:
        """The power of x that must have an expectation, for a function of this growth."""
        return growth if self.ceiling is None else 0.0 * growth

    def capped(self, x: Floats) -> Floats:
        """Reflected values, with none beyond the ceiling."""
        if self.ceiling is None:
            return x
        return namespace(self.ceiling).where(x < self.ceiling, x, self.ceiling)

    @property
    def covariates(self) -> Any:
        return None if self.rows is None else self.rows.covariates

    @property
    def weights(self) -> PerRow | None:
        return None if self.rows is None else self.rows.weights

    @property
    def row_counts(self) -> PerRow:
        return self.count[..., None] if self.rows is None else self.rows.counts


class Sample(NamedTuple):
    """All that the likelihood needs of the data."""

    n: Scalar
    middle: Middle
    tails: tuple[Tail, ...]


def weighted_tail(
    model: TailModel,
    side: int,
    largest: PerValue,
    counts: PerValue,
    unit: Scalar,
    *,
    censored: PerValue = None,
    covariates: Any = None,
    weights: PerValue = None,
    ceiling: Scalar = None,
    origin: Scalar = None,
    is_weighted: bool = False,
    length: int = 0,
) -> Tail:
    """The tail in which each of `largest` occurs `counts` times. Zeros must come last.

    `censored` marks the values that are only lower bounds. They are padded to `length`. If the
    shape `is_weighted`, it is fitted to the law that the `weights` give the values.
    """
    xp = namespace(largest)
    inside, count = counts > 0, counts.sum(axis=-1)
    threshold = xp.where(inside, largest, xp.inf).min(axis=-1)
    shares = counts * (emphasis(counts, weights) if is_weighted else 1)

    def points(counts: PerValue) -> Points:
        values = xp.where(inside, largest, threshold[..., None])
        if (few := model.sufficient_points(values, counts, threshold)) is not None:
            return Points(*map(xp.asarray, few))
        # Padding repeats the tail, so that a model's starting point may ignore the counts.
        rank = xp.arange(max(length, largest.shape[-1])).reshape((1,) * count.ndim + (-1,))
        size = xp.maximum(inside.sum(axis=-1, keepdims=True), 1)
        values = xp.take_along_axis(values, rank % size, axis=-1)
        if length > largest.shape[-1]:
            counts = _pad(counts, length)
        return Points(values, counts)

    bounds = model.parameter_bounds()
    if bounds is not None:
        zeros = 0 * count[..., None]
        bounds = Box(
            *(zeros + xp.asarray(end, float).reshape((1,) * count.ndim + (-1,)) for end in bounds)
        )
    zero = 0 * count if origin is None else origin
    distances = xp.where(inside, largest, threshold[..., None]) - zero[..., None]
    return Tail(
        user_tail.law(model),
        side,
        threshold,
        count,
        *points(shares if censored is None else shares * ~censored),
        unit,
        bounds,
        None if censored is None else points(shares * censored),
        None if covariates is weights is None else Rows(counts, covariates, weights),
        model.penalty_on_params(distances, shares, threshold - zero),
        ceiling,
        origin,
    )


def emphasis(counts: PerValue, weights: PerValue) -> PerValue:
    """The weights, scaled so that a tail counts as its effective size (Kish 1965)."""
    weights = weights / weights.max(axis=-1, keepdims=True)
    first, second = ((counts * weights**r).sum(axis=-1, keepdims=True) for r in (1, 2))
    return weights * first / namespace(second).where(second > 0, second, 1.0)


def _pad(counts: PerValue, length: int) -> PerValue:
    padding = np.zeros((*counts.shape[:-1], length - counts.shape[-1]))
    return np.concatenate([counts, padding], axis=-1)


def exact_middle(
    values: PerRow, counts: PerRow, covariates: Any = None, weights: PerRow = None
) -> Middle:
    """Every row of the middle. Values with no count may be anything; covariates must be finite."""
    xp, keep = namespace(values), counts > 0
    low = xp.min(xp.where(keep, values, xp.inf), axis=-1)
    high = xp.max(xp.where(keep, values, -xp.inf), axis=-1)
    values = xp.where(keep, values, low[..., None])
    return Middle(values, counts.astype(float), low, high, covariates, None, weights)
