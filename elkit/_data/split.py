"""Where each sample of a batch splits into tails and a middle, and whether that split is usable."""

from typing import NamedTuple

import numpy as np

from elkit._data.faults import Faults
from elkit._data.sizes import Side
from elkit._model.functionals import Functional
from elkit._model.sample import LEFT, RIGHT
from elkit._model.tail_model import TailModel
from elkit._runtime.arrays import Array, may_hold, namespace, take
from elkit._text import generalized_pareto

BOUND_NAME = {RIGHT: "upper", LEFT: "lower"}
SIZE_NAME = {RIGHT: "k", LEFT: "m"}
SIDE_NAME = {RIGHT: "right", LEFT: "left"}
SMALLEST_MIDDLE = 2
RULED_OUT = "ruled out"  # a size of zero, for a sample to which "auto" could give no other
_SAFE_BITS = 200  # powers within 2^±200 are left unscaled


class Bounded(NamedTuple):
    """A traced size with a known bound, which spares sorting the whole sample."""

    size: Array
    most: int


class Extremes(NamedTuple):
    """One side of each sample, reflected so that it is a right tail."""

    model: TailModel
    size: Array  # k or m
    reason: Array | None  # the rule's code for each size; None if the user gave it
    largest: Array  # descending, and at least one deeper than the largest size
    repeats: Array | None  # how many times each of them occurs; None for once
    origin: Array  # from which the model measures them
    beyond: Array  # how many values lie beyond the origin, if a rule has asked

    def some(self, rows: Array) -> "Extremes":
        return Extremes(self.model, *take(self[1:], rows))

    def at(self, above: Array) -> Array:
        """The value with so many values above it."""
        xp, (count, depth) = namespace(self.largest), self.largest.shape
        if depth == 1:
            return self.largest[:, 0]
        row = xp.maximum(above, 0)
        if self.repeats is not None:
            row = Side(self.largest, None, None, self.repeats).row_of(row + 1)
        return self.largest[np.arange(count), xp.minimum(row, depth - 1)]

    @property
    def threshold(self) -> Array:
        return self.at(self.size - 1)


class Clipping(NamedTuple):
    """Where the middle of each sample ends.

    Clipping a sample to [least, greatest] turns it into the middle plus known copies of those
    two values. That takes exactly k and m values by rank, ties or not, with no sort and no mask.
    """

    least: Array
    greatest: Array
    unit: Array
    below: Array  # m
    above: Array  # k, and the missing values

    @staticmethod
    def of(sides: dict[int, Extremes], missing: Array, homogeneity: Array | None) -> "Clipping":
        """With a unit for the data in which a functional of this degree cannot overflow."""
        right, left = sides[RIGHT], sides[LEFT]
        xp = namespace(right.largest)
        unit = xp.ones(len(right.size))
        if homogeneity is not None:
            size = xp.maximum(xp.abs(right.threshold), xp.abs(left.threshold))
            size = xp.where(size > 0, size, xp.maximum(right.largest[:, 0], left.largest[:, 0]))
            bits = xp.minimum(xp.frexp(size)[1], 1023)  # a power of two divides without rounding
            unit = xp.where(xp.abs(bits) * homogeneity > _SAFE_BITS, xp.ldexp(1.0, bits), 1.0)
        least, greatest = -left.at(left.size), right.at(right.size)
        return Clipping(least, greatest, unit, left.size, right.size + missing)

    def at_ends(self, functional: Functional) -> Array:
        """g at the least and the greatest value of each middle."""
        ends = namespace(self.least).stack([self.least, self.greatest], axis=1)
        return functional(ends / self.unit[:, None])


def check_tail(found: Faults, side: int, extremes: Extremes, growth: float) -> None:
    """Flag the samples to whose tail the model cannot be fitted."""
    model, size, _, largest, repeats, origin, _ = extremes
    if not may_hold(size):
        return
    alpha = model.stated_indices()[1]
    found.refuse(
        (alpha <= growth) & (size > 0),
        lambda _: (
            f"With the index fixed at alpha = {alpha:g}, nothing that grows as x^{growth:g} has an "
            f"expectation. Assume an index above {growth:g}, or estimate a lower moment."
        ),
    )
    name, threshold = SIZE_NAME[side], extremes.threshold
    beyond = "positive" if side == RIGHT else "negative"

    def wrong_side(row: int) -> str:
        count = int(np.sum((largest[row] > 0) * (1 if repeats is None else repeats[row])))
        cure = f"{name} of at most {count}, " if count > 1 else ""
        return (
            f"With {name} = {size[row]} the {SIDE_NAME[side]} threshold is "
            f"{side * threshold[row] + 0:g}, but a Pareto tail needs a {beyond} "
            f"threshold, and {count} values are {beyond}. Use {cure}{name} = 0 for no "
            f"{SIDE_NAME[side]} tail, or {generalized_pareto()}, which needs no sign."
        )

    if model.needs_positive_threshold:
        found.flag("bad_threshold", (size > 0) & (threshold <= origin), wrong_side)
    found.flag(
        "tied_tail",
        (size > 0) & (threshold == largest[:, 0]),
        lambda row: (
            f"The {name} = {size[row]} values of the {SIDE_NAME[side]} tail are all tied at "
            f"{side * threshold[row]:g}, so no tail index can be estimated. If the "
            f"data are capped, use {name} = 0; otherwise use a larger {name}."
        ),
    )
