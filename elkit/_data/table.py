"""Samples whose rows carry more than a value: counts, covariates or marks of censoring."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from elkit._arrays import Array
from elkit._data import validation
from elkit._data.passes import Census
from elkit._data.source import Source
from elkit._data.split import Extremes
from elkit._model.sample import RIGHT, Middle, Tail, exact_middle, padded_length, weighted_tail

_MOST_OBSERVATIONS = 2**53


class Matrix(NamedTuple):
    """A covariate with several entries in each row, which lie along its last axis."""

    data: Any
    origin: Any = None  # the table that it was made from, if that is not `data` itself


class Columns(NamedTuple):
    """What a user gave beside x. `covariates` maps the names of arguments to their data."""

    counts: Any = None
    censored: Any = None
    covariates: Mapping[str, Any] | None = None

    def as_given(self) -> dict[str, Any]:
        """The user's own objects, by the names of their arguments."""
        given = {"counts": self.counts, "censored": self.censored, **(self.covariates or {})}
        for name, column in given.items():
            if isinstance(column, Matrix):
                given[name] = column.data if column.origin is None else column.origin
        return given

    @property
    def given(self) -> bool:
        return any(column is not None for column in self)


class Table(NamedTuple):
    """A batch of samples in memory, each sorted in increasing order of value.

    A row that is left out has a count of zero, comes last, and repeats the first row's covariates.
    """

    values: Array
    counts: Array
    missing: Array  # for each sample, how many observations a NaN has removed
    censored: Array  # None if no value is marked
    covariates: Array | None  # the arguments' columns, side by side along a last axis

    def census(self) -> Census:
        present = self.counts > 0
        return Census(
            least=np.min(self.values, axis=1, where=present, initial=np.inf),
            greatest=np.max(self.values, axis=1, where=present, initial=-np.inf),
            missing=self.missing,
            positive=np.sum(self.counts, axis=1, where=self.values > 0),
            negative=np.sum(self.counts, axis=1, where=self.values < 0),
        )

    def _order(self, side: int) -> Array:
        """The rows from the most extreme on one side inward, and then those that are left out."""
        rank, present = (
            np.arange(self.values.shape[1])[None],
            np.sum(self.counts > 0, axis=1)[:, None],
        )
        return np.where((rank < present) & (side == RIGHT), present - 1 - rank, rank)

    def largest(self, side: int) -> tuple[Array, Array]:
        """One side's values, reflected and descending, with their counts."""
        values, counts = (np.take_along_axis(a, self._order(side), axis=1) for a in self[:2])
        return np.where(counts > 0, side * values, -np.inf), counts

    def in_tail(self, side: int, extremes: Extremes) -> Array:
        """How much of each row lies in a tail.

        Rows that tie with the threshold share what is left of the tail's size, so that their order
        cannot matter.
        """
        values, threshold = side * self.values, extremes.threshold[:, None]
        beyond, tied = self.counts * (values > threshold), self.counts * (values == threshold)
        room = extremes.size - beyond.sum(axis=1)
        return beyond + tied * (room / np.maximum(tied.sum(axis=1), 1))[:, None]

    def tail(self, side: int, extremes: Extremes, unit: Array) -> Tail:
        weights = self.in_tail(side, extremes)
        most = int(np.sum(weights > 0, axis=1).max())
        order = self._order(side)[:, :most]
        if self.covariates is not None:
            # A few lengths serve every k, so that a new k seldom compiles.
            order = np.pad(order, ((0, 0), (0, padded_length(most) - most)), mode="edge")
        rows = np.arange(len(order))[:, None], order
        censored, covariates = (None if a is None else a[rows] for a in self[3:])
        weights = weights[rows] * (np.arange(order.shape[1]) < most)[None]
        return weighted_tail(
            extremes.model,
            side,
            side * self.values[rows],
            weights,
            unit,
            censored=censored,
            covariates=covariates,
        )

    def middle(self, sides: Mapping[int, Extremes]) -> Middle:
        """The middle's rows, in the data's units. A row of weight zero copies one that counts."""
        weights = self.counts - sum(self.in_tail(*each) for each in sides.items())
        weights = np.where(weights > 1e-12 * self.counts, weights, 0.0)
        own = np.where(
            weights > 0, np.arange(weights.shape[1])[None], np.argmax(weights > 0, axis=1)[:, None]
        )
        rows = np.arange(len(own))[:, None], own
        return exact_middle(
            self.values[rows], weights, None if self.covariates is None else self.covariates[rows]
        )


def read_table(source: Source, columns: Columns, axis: int | None, shape: tuple[int, ...]) -> Table:
    """The table for the samples of `source`, which came from an x of this shape."""
    values = source.gather(np.arange(int(np.prod(source.batch_shape))))
    if values is None:
        named = [n for n in ("counts", "censored") if getattr(columns, n) is not None]
        raise ValueError(
            f"With {' and '.join([*named, *(columns.covariates or ())])}, the sample must be in "
            "memory. Load x with numpy.array(x)."
        )

    def aligned(name: str, column: Any) -> Array:
        several = isinstance(column, Matrix)
        data = validation.numbers(column.data if several else column, name)
        return align(name, data, shape, axis, several)

    absent, counts, censored, covariates = np.isnan(values), np.ones(values.shape), None, None
    if columns.counts is not None:
        counts = _checked_counts(aligned("counts", columns.counts)[..., 0])
        absent |= np.isnan(counts)
    if columns.censored is not None:
        if np.isscalar(columns.censored):
            raise ValueError(
                "censored takes True or False for each observation, not one value. For a limit, "
                "pass censored=x >= limit."
            )
        censored = _checked_marks(aligned("censored", columns.censored)[..., 0])
        absent |= np.isnan(censored)
    if columns.covariates is not None:
        parts = {name: aligned(name, c) for name, c in columns.covariates.items()}
        for name, part in parts.items():
            if np.isinf(part).any():
                raise ValueError(
                    f"{name} holds infinite values. Remove those rows, or correct them."
                )
        covariates = np.concatenate(list(parts.values()), axis=-1)
        absent |= np.isnan(covariates).any(axis=-1)

    counts = np.where(np.isnan(counts), 1, counts).astype(np.int64)
    if columns.covariates is not None and "weights" in columns.covariates:
        counts *= parts["weights"][..., 0] != 0  # such a row is left out, but is not missing
    missing, counts = np.sum(counts * absent, axis=1), counts * ~absent
    order = np.argsort(np.where(counts > 0, values, np.nan), axis=1)
    samples = np.arange(len(order))[:, None]
    counts = counts[samples, order]
    rows = samples, np.where(counts > 0, order, order[:, :1])
    return Table(
        values[rows],
        counts,
        missing,
        None if censored is None else censored[rows] == 1,
        None if covariates is None else covariates[rows],
    )


def align(
    name: str, column: Array, shape: tuple[int, ...], axis: int | None, several: bool = False
) -> Array:
    """A column as (samples, length, entries). It has the shape of x, or is shared by the batch."""
    axis = validation.sample_axis(shape, axis)
    length = int(np.prod(shape)) if axis is None else shape[axis]
    samples, column = int(np.prod(shape)) // length, column.astype(float)
    if several and not column.size:
        raise ValueError(
            f"{name} is empty (its shape is {column.shape}). Pass at least one column."
        )
    if column.shape[: column.ndim - several] == shape:
        column = column.reshape(*shape, -1)
        return (column if axis is None else np.moveaxis(column, axis, -2)).reshape(
            samples, length, -1
        )
    if column.shape[:1] == (length,) and column.ndim <= 1 + several:
        column = column.reshape(1, length, -1)
        return np.broadcast_to(column, (samples, *column.shape[1:]))
    raise ValueError(
        f"{name} has shape {column.shape}, but the data have shape {shape}, with {length} rows in "
        f"a sample. Give {name} one {'row' if several else 'entry'} for each observation, so that "
        "the lengths are equal."
    )


def _checked_counts(counts: Array) -> Array:
    bad = (counts < 0) | np.isinf(counts) | (counts > np.floor(counts))
    if bad.any():
        raise ValueError(
            f"counts says how many times each value occurs, so it must hold whole numbers that are "
            f"not negative, not {counts[bad][0]:g}. For sampling weights, use weights=."
        )
    if np.nansum(counts, axis=1).max() >= _MOST_OBSERVATIONS:
        raise ValueError("counts sum to more than 2^53, which a float cannot count. Check them.")
    return counts


def _checked_marks(marks: Array) -> Array:
    bad = (marks != 0) & (marks != 1) & ~np.isnan(marks)
    if bad.any():
        raise ValueError(
            f"censored must be True or 1 where the real value is at least x, and False or 0 "
            f"elsewhere, not {marks[bad][0]:g}. For a limit, pass censored=x >= limit."
        )
    return marks
