"""From a user's data to tails and the cuts of the middle, with a status for each sample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elkit import _choice
from elkit._arrays import Array
from elkit._data import faults, passes, validation
from elkit._data.sources import Source, open_source
from elkit._model.sample import LEFT, RIGHT, Tail, make_tail
from elkit._tails.protocol import TailModel, needs_positive_threshold

SIZE_NAME = {RIGHT: "k", LEFT: "m"}
SIDE_NAME = {RIGHT: "right", LEFT: "left"}
_SMALLEST_MIDDLE = 2
_SAFE_BITS = 200  # powers within 2^±200 are left unscaled


class Extremes(NamedTuple):
    """One side of each sample, reflected so that it is a right tail."""

    model: TailModel
    size: Array  # k or m
    reason: Array | None  # the rule's code for each size; None if the user gave it
    largest: Array  # descending, and at least one deeper than the largest size

    def at(self, rank: Array) -> Array:
        """The value with `rank` values above it."""
        within = np.minimum(np.maximum(rank, 0), self.largest.shape[1] - 1)
        return self.largest[np.arange(len(rank)), within]


@dataclass(frozen=True)
class Prepared:
    """A batch of samples, flattened. A single sample is a batch of shape ()."""

    source: Source
    rows: Array  # each sample's row in the source; arrays of k or m repeat them
    faults: faults.Faults
    census: passes.Census
    n: Array
    sides: dict[int, Extremes]
    cuts: passes.Cuts

    def groups(self) -> Iterator[tuple[Array, tuple[Tail, ...]]]:
        """The usable samples, grouped by which tails they have, with those tails."""
        kind = (self.sides[RIGHT].size > 0) + 2 * (self.sides[LEFT].size > 0)
        for code in sorted(set(kind[self.faults.usable].tolist())):
            members = np.flatnonzero(self.faults.usable & (kind == code))
            present = [side for side, bit in ((RIGHT, 1), (LEFT, 2)) if code & bit]
            yield members, tuple(self._tail(side, members) for side in present)

    def _tail(self, side: int, members: Array) -> Tail:
        model, size, _, largest = self.sides[side]
        largest, size = largest[members, : size[members].max()], size[members]
        if not hasattr(model, "_condense"):
            # A few padded lengths serve every k, so that a new k seldom compiles.
            padding = max(64, 1 << (largest.shape[1] - 1).bit_length()) - largest.shape[1]
            largest = np.pad(largest, ((0, 0), (0, padding)))
        return make_tail(model, side, largest, size, self.cuts.unit[members])

    def sorted_middle(self, members: Array) -> tuple[Array, Array] | None:
        """Whole samples, sorted and clipped, and the mask of their middles; None if streamed."""
        data = self.source.gather(self.rows[members])
        if data is None:
            return None
        least, greatest, below, above, _ = (column[members, None] for column in self.cuts)
        rank = np.arange(self.source.length)[None]
        keep = (rank >= below) & (rank < self.source.length - above)
        return np.clip(np.fmin(np.sort(data, axis=1), greatest), least, greatest), keep


def prepare(
    x: Any,
    *,
    k: validation.TailSize,
    m: validation.TailSize,
    tail: validation.Tails,
    axis: int | None,
    nan_policy: str,
    growth: dict[int, float],
    homogeneity: float | None = None,
) -> Prepared:
    """Validate, choose k and m for a function of this `growth`, and find the tails."""
    validation.nan_policy(nan_policy)
    models = validation.tail_models(tail)
    asked = {
        side: size if validation.is_rule(size) else validation.tail_size(size, SIZE_NAME[side])
        for side, size in ((RIGHT, k), (LEFT, m))
    }
    given: dict[int, Array] = {
        side: size for side, size in asked.items() if not validation.is_rule(size)
    }
    source = open_source(x, axis)
    shape = validation.broadcast(
        source.batch_shape, **{SIZE_NAME[side]: np.shape(size) for side, size in given.items()}
    )
    if 0 in shape:
        raise ValueError("k or m is an empty array. Pass at least one size.")
    samples = np.arange(math.prod(source.batch_shape))
    rows = validation.flat(samples.reshape(source.batch_shape), shape)
    sizes = {side: validation.flat(size, shape) for side, size in given.items()}

    counted = passes.census(source, samples, signs=len(given) < 2)
    census = passes.Census(*(column[rows] for column in counted))
    n = source.length - census.missing
    found = faults.Faults(shape)
    _check_values(found, census, n, nan_policy)
    taken = sum(sizes.values(), np.zeros_like(n))
    _check_sizes(found, n, sizes, taken)

    sides = {}
    for side in (RIGHT, LEFT):
        extreme = (counted.greatest if side == RIGHT else -counted.least)[:, None]
        count = counted.positive if side == RIGHT else counted.negative
        anywhere = getattr(models[side], "_shift_invariant", False)
        for_rule = _choice.depth(source.length) * (anywhere or count.any())
        wanted = sizes[side].max() if side in sizes else for_rule
        largest = extreme
        if wanted:
            depth = int(min(wanted + 1, source.length))
            largest = passes.largest(
                source, samples, side, depth, missing=bool(counted.missing.any())
            )
        if side in sizes:
            sides[side] = Extremes(models[side], sizes[side], None, largest[rows])
            continue
        size, reason = _choose(asked[side], source, side, largest, counted, growth[side], anywhere)
        size = np.where(taken + size[rows] <= n - _SMALLEST_MIDDLE, size[rows], 0)
        if size.max() >= largest.shape[1]:
            largest = passes.largest(source, samples, side, int(size.max()) + 1, missing=True)
        sides[side] = Extremes(models[side], size, reason[rows], largest[rows])
        taken = taken + size

    for side, extremes in sides.items():
        _check_tail(found, side, extremes)
    return Prepared(source, rows, found, census, n, sides, _cuts(sides, census, homogeneity))


def _choose(
    rule: Any,
    source: Source,
    side: int,
    largest: Array,
    census: passes.Census,
    growth: float,
    anywhere: bool,
) -> tuple[Array, Array]:
    """A rule's size and reason for each row of the source. It sees only the finite samples."""
    sound = np.flatnonzero(np.isfinite(census.least) & np.isfinite(census.greatest))

    def whole_samples() -> Iterator[Array]:
        for row in sound:
            data = source.gather(np.array([row]))
            if data is None:
                raise ValueError(
                    f"The rule {rule!r} needs the whole sample in memory. For data read in chunks, "
                    f"use {SIZE_NAME[side]}='auto', 'fixed' or a number."
                )
            yield side * data[~np.isnan(data)]

    count = census.positive if side == RIGHT else census.negative
    seen = _choice.Side(largest[sound], count[sound], source.length - census.missing[sound])
    size, reason = np.zeros((2, len(largest)), int)
    if len(sound):
        size[sound], reason[sound] = _choice.choose(
            rule, seen, growth, whole_samples, shift_invariant=anywhere
        )
    return size, reason


def _check_values(found: faults.Faults, census: passes.Census, n: Array, nan_policy: str) -> None:
    if nan_policy == "raise" and census.missing.any():
        raise ValueError(
            f"x holds NaN or missing values ({census.missing.max()} in one sample). Remove them, "
            "or pass nan_policy='omit' to leave them out."
        )
    if nan_policy == "propagate":
        found.flag(faults.MISSING, census.missing > 0, str)
    found.flag(
        "too_few",
        n < _SMALLEST_MIDDLE,
        lambda row: f"x has too few observations ({n[row]}). Pass at least two.",
    )
    found.flag(
        "infinite_data",
        np.isinf(census.least) | np.isinf(census.greatest),
        lambda _: "x holds infinite values. Remove them, or correct whatever overflowed.",
    )
    found.flag(
        "constant",
        census.least == census.greatest,
        lambda row: (
            f"x is constant: every value is {census.least[row]:g}, so it says nothing about "
            "sampling error. Check that you passed the right data."
        ),
    )


def _check_sizes(found: faults.Faults, n: Array, sizes: dict[int, Array], taken: Array) -> None:
    def explain(row: int) -> str:
        named = " and ".join(f"{SIZE_NAME[side]} = {size[row]}" for side, size in sizes.items())
        return (
            f"The tails are too large: with {named}, fewer than {_SMALLEST_MIDDLE} of the "
            f"n = {n[row]} observations are left for the middle. Keep k + m well below n."
        )

    found.flag("too_few", taken > n - _SMALLEST_MIDDLE, explain)


def _check_tail(found: faults.Faults, side: int, extremes: Extremes) -> None:
    model, size, _, largest = extremes
    if not size.any():
        return
    threshold, name = extremes.at(size - 1), SIZE_NAME[side]
    beyond = "positive" if side == RIGHT else "negative"

    def wrong_side(row: int) -> str:
        count = int(np.sum(largest[row] > 0))
        cure = f"{name} of at most {count}, " if count > 1 else ""
        return (
            f"With {name} = {size[row]} the {SIDE_NAME[side]} threshold is "
            f"{side * threshold[row] + 0:g}, but a Pareto tail needs a {beyond} threshold, and "
            f"{count} values are {beyond}. Use {cure}{name} = 0 for no {SIDE_NAME[side]} tail, or "
            "tail=elkit.GeneralizedPareto(), which needs no sign."
        )

    if needs_positive_threshold(model):
        found.flag("bad_threshold", (size > 0) & (threshold <= 0), wrong_side)
    found.flag(
        "tied_tail",
        (size > 0) & (threshold == largest[:, 0]),
        lambda row: (
            f"The {name} = {size[row]} values of the {SIDE_NAME[side]} tail are all tied at "
            f"{side * threshold[row]:g}, so no tail index can be estimated. If the data are "
            f"capped, use {name} = 0; otherwise use a larger {name}."
        ),
    )


def _cuts(
    sides: dict[int, Extremes], census: passes.Census, homogeneity: float | None
) -> passes.Cuts:
    right, left = sides[RIGHT], sides[LEFT]
    unit = np.ones(len(right.size))
    if homogeneity is not None:
        size = np.maximum(np.abs(right.at(right.size - 1)), np.abs(left.at(left.size - 1)))
        size = np.where(size > 0, size, np.maximum(census.greatest, -census.least))
        bits = np.minimum(np.frexp(size)[1], 1023)  # a power of two divides without rounding
        unit = np.where(np.abs(bits) * homogeneity > _SAFE_BITS, np.ldexp(1.0, bits), 1.0)
    least, greatest = -left.at(left.size), right.at(right.size)
    return passes.Cuts(least, greatest, left.size, right.size + census.missing, unit)
