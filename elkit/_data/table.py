"""Samples whose rows carry more than a value: counts, weights, covariates or marks of censoring."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from elkit._data import validation
from elkit._data.passes import Census
from elkit._data.sources import Source
from elkit._data.split import Extremes
from elkit._model.sample import RIGHT, Middle, exact_middle
from elkit._runtime.arrays import Array, may_hold, namespace, take
from elkit._text import phrase

_MOST_OBSERVATIONS = 2**53


class Columns(NamedTuple):
    """What a user gave beside x. `covariates` maps the names of arguments to their data."""

    counts: Any = None
    censored: Any = None
    covariates: Mapping[str, Any] | None = None
    weights: Any = None

    def by_name(self) -> dict[str, Any]:
        named = {"counts": self.counts, "censored": self.censored, "weights": self.weights}
        return {n: c for n, c in named.items() if c is not None} | dict(self.covariates or {})


class Outer(NamedTuple):
    """The rows that a tail draws on, from the most extreme inward."""

    largest: Array
    counts: Array  # how much of each lies in the tail
    censored: Array = None
    covariates: Array = None
    weights: Array = None

    def columns(self) -> dict[str, Array]:
        """As `weighted_tail` takes them."""
        return dict(zip(("censored", "covariates", "weights"), self[2:], strict=True))

    @property
    def has_rows(self) -> bool:
        """Whether each row has a mass of its own."""
        return self.covariates is not None or self.weights is not None

    def censored_at(self, bound: Array | None) -> "Outer":
        """To the tail's model, a value at the bound is one that would have been at least that."""
        if bound is None:
            return self
        on_it = self.largest >= bound[:, None]
        return self._replace(censored=on_it if self.censored is None else on_it | self.censored)

    def padded(self, length: int) -> "Outer":
        """With copies of the last row that do not count."""
        rank, have = np.arange(length), self.counts.shape[1]
        longer = take(self, (slice(None), np.minimum(rank, have - 1)))
        return longer._replace(counts=longer.counts * (rank < have))


class Table(NamedTuple):
    """A batch of samples in memory or under a trace, each sorted in increasing order of value.

    A row that is left out has a count of zero, comes last, and repeats the first row's columns.
    """

    values: Array
    counts: Array
    censored: Array = None
    covariates: Array = None  # the arguments' columns, side by side along a last axis
    weights: Array = None
    missing: Array = None  # for each sample, how many observations a NaN has removed
    is_sound: Array = None  # false under a trace where the host would refuse a column
    place: Array = None  # of each row in the user's own order

    def census(self) -> Census:
        xp, present = namespace(self.values), self.counts > 0
        return Census(
            least=xp.min(self.values, axis=1, where=present, initial=np.inf),
            greatest=xp.max(self.values, axis=1, where=present, initial=-np.inf),
            missing=self.missing,
            positive=xp.sum(self.counts, axis=1, where=self.values > 0),
            negative=xp.sum(self.counts, axis=1, where=self.values < 0),
        )

    def order(self, side: int) -> tuple[Array, Array]:
        """An index: the rows from the most extreme on one side inward, then those left out."""
        xp, rank = namespace(self.values), np.arange(self.values.shape[1])[None]
        present = xp.sum(self.counts > 0, axis=1)[:, None]
        inward = xp.where((rank < present) & (side == RIGHT), present - 1 - rank, rank)
        return np.arange(len(inward))[:, None], inward

    def largest(self, side: int) -> tuple[Array, Array]:
        """One side's values, reflected and descending, with their counts."""
        order = self.order(side)
        counts = self.counts[order]
        return namespace(counts).where(counts > 0, side * self.values[order], -np.inf), counts

    def in_tail(self, side: int, extremes: Extremes) -> Array:
        """How much of each row lies in a tail.

        Rows that tie with the threshold share what is left of the tail's size, so that their order
        cannot matter.
        """
        if not may_hold(extremes.size):
            return np.zeros(self.counts.shape)
        values, threshold = side * self.values, extremes.threshold[:, None]
        beyond, tied = self.counts * (values > threshold), self.counts * (values == threshold)
        room = extremes.size - beyond.sum(axis=1)
        return beyond + tied * (room / namespace(room).maximum(tied.sum(axis=1), 1))[:, None]

    def outer(self, side: int, extremes: Extremes) -> Outer:
        """Any number of rows may tie with the threshold, so a trace has to keep them all."""
        counts, (samples, order) = self.in_tail(side, extremes), self.order(side)
        if namespace(counts) is np:
            order = order[:, : int(np.sum(counts > 0, axis=1).max())]
        counts = counts[samples, order]
        columns = take((self.censored, self.covariates, self.weights), (samples, order))
        return Outer(side * self.values[samples, order], counts, *columns)

    def middle(self, sides: Mapping[int, Extremes]) -> Middle:
        """The middle's rows, in the data's units. A row that is not in it copies one that is."""
        xp = namespace(self.values)
        counts = self.counts - sum(self.in_tail(*each) for each in sides.items())
        counts = xp.where(counts > 1e-12 * self.counts, counts, 0.0)
        first = np.arange(len(counts)), xp.argmax(counts > 0, axis=1)

        def within(column: Array) -> Array:
            if not may_hold(counts == 0):
                return column
            counted = (counts > 0).reshape(*counts.shape, *[1] * (column.ndim - 2))
            return xp.where(counted, column, column[first][:, None])

        columns = jax.tree.map(within, (self.covariates, self.weights))
        return exact_middle(self.values, counts, *columns)


def read_table(
    source: Source,
    columns: Columns,
    axis: int | None,
    shape: tuple[int, ...],
    lacking: Array = None,
) -> Table:
    """The table for the samples of `source`, which came from an x of this shape.

    `lacking` marks rows that are missing for some other reason than a NaN in these columns.
    """
    values, named = source.gather(np.arange(math.prod(source.batch_shape))), columns.by_name()
    if values is None:
        raise ValueError(
            f"With {' and '.join(named)}, the sample must be in memory. Load x with numpy.array(x)."
        )
    if np.isscalar(columns.censored):
        raise ValueError(
            "censored takes True or False for each observation, not one value. For a limit, pass "
            "censored=x >= limit."
        )
    xp = namespace(values)
    absent, is_sound, parts = xp.isnan(values), xp.ones(len(values), bool), {}
    absent = absent if lacking is None else absent | lacking
    for name, column in named.items():
        data = validation.numbers(column, name, traced=xp is not np)
        # These two may have several entries in each row, along their last axis.
        several = name == "X" or (name == "covariates" and data.ndim > 1 and data.shape != shape)
        part = parts[name] = align(name, xp.asarray(data), shape, axis, several)
        is_sound &= _is_sound(name, part)
        absent |= xp.isnan(part).any(axis=-1)
    counts, censored, weights = (
        parts.pop(name)[..., 0] if name in parts else None
        for name in ("counts", "censored", "weights")
    )
    covariates = xp.concatenate(list(parts.values()), axis=-1) if parts else None

    counts = xp.ones(values.shape) if counts is None else xp.where(xp.isnan(counts), 1, counts)
    counts = counts.astype(np.int64)
    if weights is not None:
        counts *= weights != 0  # such a row is left out, but is not missing
    missing, counts = xp.sum(counts * absent, axis=1), counts * ~absent
    order = xp.argsort(xp.where(counts > 0, values, np.nan), axis=1)
    samples = np.arange(len(order))[:, None]
    counts = counts[samples, order]
    rows = samples, xp.where(counts > 0, order, order[:, :1])
    further = None if censored is None else censored == 1, covariates, weights
    censored, covariates, weights = take(further, rows)
    return Table(values[rows], counts, censored, covariates, weights, missing, is_sound, order)


def align(
    name: str, column: Array, shape: tuple[int, ...], axis: int | None, several: bool = False
) -> Array:
    """A column as (samples, length, entries). It has the shape of x, or is shared by the batch."""
    xp, axis = namespace(column), validation.sample_axis(shape, axis)
    length = math.prod(shape) if axis is None else shape[axis]
    samples, column = math.prod(shape) // length, column.astype(float, copy=False)
    if several and not column.size:
        raise ValueError(
            f"{name} is empty (its shape is {column.shape}). Pass at least one column."
        )
    if column.shape[: column.ndim - several] == shape:
        column = column.reshape(*shape, -1)
        column = column if axis is None else xp.moveaxis(column, axis, -2)
        return column.reshape(samples, length, -1)
    if column.shape[:1] == (length,) and column.ndim <= 1 + several:
        column = column.reshape(1, length, -1)
        return xp.broadcast_to(column, (samples, *column.shape[1:]))
    raise ValueError(
        f"{name} has shape {column.shape}, but the data have shape {shape}, with {length} rows in "
        f"a sample. Give {name} one {'row' if several else 'entry'} for each observation, so that "
        "the lengths are equal."
    )


def _is_sound(name: str, column: Array) -> Array:
    """Whether each sample's entries suit the argument. On the host a bad one is an error."""
    xp, bad = namespace(column), namespace(column).isinf(column)
    message = f"{name} holds infinite values. Remove those rows, or correct them."
    if name == "counts":
        if xp is np and np.nansum(column, where=~bad, axis=1).max() >= _MOST_OBSERVATIONS:
            raise ValueError(
                "counts sum to more than 2^53, which a float cannot count. Check them."
            )
        bad |= (column < 0) | (column > xp.floor(column))
        message = (
            "counts says how many times each value occurs, so it must hold whole numbers that are "
            "not negative, not {:g}."
        ) + phrase(" For sampling weights, use weights=.", " For sampling weights, use --weights.")
    if name == "censored":
        bad = (column != 0) & (column != 1) & ~xp.isnan(column)
        message = (
            "censored must be True or 1 where the real value is at least x, and False or 0 "
            "elsewhere, not {:g}. For a limit, pass censored=x >= limit."
        )
    if xp is np and bad.any():
        where = f" The first is at index {np.argwhere(bad)[0, 1]}."
        raise ValueError(message.format(column[bad][0]) + where)
    return ~bad.any(axis=(1, 2))
