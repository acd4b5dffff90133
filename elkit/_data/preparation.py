"""From a user's data to tails and the cuts of the middle, with a status for each sample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from elkit import _choice
from elkit._arrays import Array
from elkit._data import censoring, faults, frames, passes, split, validation
from elkit._data.bounded import Growths
from elkit._data.opening import open_source
from elkit._data.source import Source
from elkit._data.split import SIDE_NAME, SIZE_NAME, SMALLEST_MIDDLE, Cuts, Extremes
from elkit._data.table import Columns, Table, read_table
from elkit._model.sample import LEFT, RIGHT, Middle, Tail, exact_middle, make_tail
from elkit._runtime.devices import take
from elkit._runtime.precision import float64
from elkit._tails.pareto import Pareto
from elkit._tails.protocol import TailModel
from elkit._tails.tempered_pareto import RobustTail

_NO_COLUMNS = Columns()
_LONGEST_EXPANDED = 10**8


@dataclass(frozen=True)
class Prepared:
    """A batch of samples, flattened. A single sample is a batch of shape ()."""

    source: Source
    rows: Array  # each sample's row in the source; arrays of k or m repeat them
    faults: faults.Faults
    census: passes.Census
    n: Array
    sides: dict[int, Extremes]
    cuts: Cuts
    table: Table | None  # with a row for each row of the source, if x came with other columns
    request: dict[str, Any]  # the arguments of `prepare` that `again` needs

    def again(self, **changes: Any) -> "Prepared":
        """The same data with another `k`, `m` or `tail`."""
        return prepare(self, **self.request | changes)

    def beyond_zero(self) -> dict[int, int]:
        """How many values of a single sample lie beyond zero on each side."""
        census = self.census
        if self.table is None:
            census = passes.census(self.source, self.rows[:1], signs=True)
        return {RIGHT: int(census.positive[0]), LEFT: int(census.negative[0])}

    @property
    def has_censoring(self) -> bool:
        table = self.table
        marked = table is not None and table.censored is not None
        return marked and bool(np.any(table.censored & (table.counts > 0)))  # type: ignore[union-attr]

    def groups(self) -> Iterator[tuple[Array, tuple[Tail, ...]]]:
        """The usable samples, grouped by which tails they have, with those tails."""
        kind = (self.sides[RIGHT].size > 0) + 2 * (self.sides[LEFT].size > 0)
        for code in sorted(set(kind[self.faults.usable].tolist())):
            members = np.flatnonzero(self.faults.usable & (kind == code))
            present = [side for side, bit in ((RIGHT, 1), (LEFT, 2)) if code & bit]
            yield members, tuple(self._tail(side, members) for side in present)

    def _some(self, side: int, members: Array) -> Extremes:
        model, *columns = self.sides[side]
        return Extremes(model, *take(columns, members))

    def _tail(self, side: int, members: Array) -> Tail:
        model, size, _, largest, _ = self.sides[side]
        unit, size = self.cuts.unit[members], size[members]
        with float64():  # for a user's `sufficient_points`
            if self.table is not None:
                table = take(self.table, self.rows[members])
                tail = table.tail(side, self._some(side, members), unit)
            else:
                tail = make_tail(model, side, largest[members, : size.max()], size, unit)
        return tail

    @property
    def is_robust(self) -> bool:
        """Whether this is the modelled part of a robust result, whose estimate is not shown."""
        return any(isinstance(each.model, RobustTail) for each in self.sides.values())

    def sorted_middle(self, members: Array) -> Middle | None:
        """Whole samples, sorted, with weight only in their middles; None if they are streamed."""
        if self.table is not None:
            sides = {side: self._some(side, members) for side in self.sides}
            return take(self.table, self.rows[members]).middle(sides)
        data = self.source.gather(self.rows[members])
        if data is None:
            return None
        rank = np.arange(self.source.length)[None]
        below, above = self.cuts.below[members, None], self.cuts.above[members, None]
        return exact_middle(
            np.sort(data, axis=1), (rank >= below) & (rank < self.source.length - above)
        )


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
    columns: Columns = _NO_COLUMNS,
    name: str = "x",
) -> Prepared:
    """Validate, choose k and m for a function of this `growth`, and find the tails.

    `name` is what the estimator calls x.
    """
    validation.nan_policy(nan_policy)
    models = validation.tail_models(tail)
    asked = {
        side: size if validation.is_rule(size) else validation.tail_size(size, SIZE_NAME[side])
        for side, size in ((RIGHT, k), (LEFT, m))
    }
    given: dict[int, Array] = {
        side: size for side, size in asked.items() if not validation.is_rule(size)
    }
    source = x.source if isinstance(x, Prepared) else open_source(x, axis)
    shape = validation.broadcast(
        source.batch_shape, **{SIZE_NAME[side]: np.shape(size) for side, size in given.items()}
    )
    if 0 in shape:
        raise ValueError("k or m is an empty array. Pass at least one size.")
    samples = np.arange(math.prod(source.batch_shape))
    rows = validation.flat(samples.reshape(source.batch_shape), shape)
    sizes = {side: validation.flat(size, shape) for side, size in given.items()}

    table = x.table if isinstance(x, Prepared) else None
    if columns.given:
        table = read_table(source, columns, axis, np.shape(x))
        frames.warn_of_order({name: x, **columns.as_given()}, axis)
    if table is None:
        counted = passes.census(source, samples, signs=len(given) < 2)
        present = source.length - counted.missing
    else:
        counted, present = table.census(), table.counts.sum(axis=1)
    census, n = passes.Census(*(column[rows] for column in counted)), present[rows]
    found = faults.Faults(shape)
    _check_values(found, census, n, nan_policy, columns)
    taken = sum(sizes.values(), np.zeros_like(n))
    _check_sizes(found, n, sizes, taken)

    def seen(side: int, depth: int) -> _choice.Side:
        """At least so many of each source row's most extreme values."""
        count = counted.positive if side == RIGHT else counted.negative
        if table is not None:
            largest, repeats = table.largest(side)
            return _choice.Side(largest, count, present, repeats)
        largest = (counted.greatest if side == RIGHT else -counted.least)[:, None]
        if depth > 1:
            depth, missing = min(depth, source.length), bool(counted.missing.any())
            largest = passes.largest(source, samples, side, depth, missing=missing)
        return _choice.Side(largest, count, present)

    sides = {}
    for side, model in ((RIGHT, models[RIGHT]), (LEFT, models[LEFT])):
        if side in sizes:
            size, reason, values = sizes[side], None, seen(side, int(sizes[side].max()) + 1)
        else:
            some = (
                model.shift_invariant
                or (counted.positive if side == RIGHT else counted.negative).any()
            )
            values = seen(side, _choice.depth(source.length) * some + 1)
            rule = partial(_choose, asked[side], source, side, values, counted, model)
            size, reason = rule(growth[side])
            if isinstance(growth, Growths) and growth[side] == 0 and asked[side] == "auto":
                size, reason = _for_bounded(growth, side, values, (size, reason), rule(1.0))
            size, reason = (
                np.where(taken + size[rows] <= n - SMALLEST_MIDDLE, size[rows], 0),
                reason[rows],
            )
            if table is None and size.max() >= values.largest.shape[1]:
                values = seen(side, int(size.max()) + 1)
            if side == RIGHT and table is not None and table.censored is not None:
                size, reason = censoring.take_in(take(table, rows), model, size, reason, n - taken)
            taken = taken + size
        repeats = None if values.repeats is None else values.repeats[rows]
        sides[side] = Extremes(model, size, reason, values.largest[rows], repeats)

    for side, extremes in sides.items():
        _check_tail(found, side, extremes, growth[side])
    if table is not None and table.censored is not None:
        censoring.check(found, take(table, rows), sides[RIGHT])
    cuts = split.cuts(sides, census.missing, homogeneity)
    request: dict[str, Any] = {
        "axis": axis,
        "nan_policy": nan_policy,
        "growth": growth,
        "homogeneity": homogeneity,
    }
    request["tail"] = models[LEFT], models[RIGHT]
    for side, size in asked.items():  # a user's function is asked only once
        request[SIZE_NAME[side]] = sides[side].size.reshape(shape) if callable(size) else size
    return Prepared(source, rows, found, census, n, sides, cuts, table, request)


def _for_bounded(
    growth: Growths, side: int, values: _choice.Side, own: Array, for_mean: Array
) -> tuple[Array, Array]:
    """A g that does not grow gets the mean's tail, in each sample where it varies in that tail."""
    size = for_mean[0]
    varies = (size > 0) & growth.levels_off_beyond(side, values.at_rank(np.maximum(size, 1)))
    return np.where(varies, size, own[0]), np.where(varies, for_mean[1], own[1])


def _choose(
    rule: Any,
    source: Source,
    side: int,
    values: _choice.Side,
    census: passes.Census,
    model: TailModel,
    growth: float,
) -> tuple[Array, Array]:
    """A rule's size and reason for each row of the source. It sees only the finite samples."""
    sound = np.flatnonzero(np.isfinite(census.least) & np.isfinite(census.greatest))

    def whole_samples() -> Iterator[Array]:
        for row in sound:
            if values.repeats is None:
                data = source.gather(np.array([row]))
            elif values.n[row] <= _LONGEST_EXPANDED:
                data = side * np.repeat(values.largest[row], values.repeats[row])
            else:
                data = None
            if data is None:
                raise ValueError(
                    f"The rule {rule!r} needs the whole sample in memory. For data read in chunks, "
                    f"or vast counts, use {SIZE_NAME[side]}='auto', 'fixed' or a number."
                )
            yield side * data[~np.isnan(data)]

    size, reason = np.zeros((2, len(values.n)), int)
    if len(sound):
        finite = values if len(sound) == len(size) else values.select(sound)
        size[sound], reason[sound] = _choice.choose(
            rule,
            finite,
            growth,
            whole_samples,
            shift_invariant=model.shift_invariant,
            breadth=model.breadth,
        )
    return size, reason


def _check_values(
    found: faults.Faults, census: passes.Census, n: Array, nan_policy: str, columns: Columns
) -> None:
    subject = "A row" if columns.given else "x"
    weighted = " whose weights are not zero" * ("weights" in (columns.covariates or ()))
    if nan_policy == "raise" and census.missing.any():
        raise ValueError(
            f"{subject} holds NaN or missing values ({census.missing.max()} in one sample). "
            "Remove them, or pass nan_policy='omit' to leave them out."
        )
    if nan_policy == "propagate":
        found.flag(faults.MISSING, census.missing > 0, str)
    found.flag(
        "too_few",
        n < SMALLEST_MIDDLE,
        lambda row: f"x has too few observations{weighted} ({n[row]}). Pass at least two.",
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
            f"The tails are too large: with {named}, fewer than {SMALLEST_MIDDLE} of the "
            f"n = {n[row]} observations are left for the middle. Keep k + m well below n."
        )

    found.flag("too_few", taken > n - SMALLEST_MIDDLE, explain)


def _check_tail(found: faults.Faults, side: int, extremes: Extremes, growth: float) -> None:
    model, size, _, largest, repeats = extremes
    if not size.any():
        return
    if isinstance(model, Pareto) and model.alpha is not None and model.alpha <= growth:
        raise ValueError(
            f"With the index fixed at alpha = {model.alpha:g}, nothing that grows as x^{growth:g} "
            f"has an expectation. Assume an index above {growth:g}, or estimate a lower moment."
        )
    name = SIZE_NAME[side]
    beyond = "positive" if side == RIGHT else "negative"

    def wrong_side(row: int) -> str:
        count = int(np.sum((largest[row] > 0) * (1 if repeats is None else repeats[row])))
        cure = f"{name} of at most {count}, " if count > 1 else ""
        return (
            f"With {name} = {size[row]} the {SIDE_NAME[side]} threshold is "
            f"{side * extremes.threshold[row] + 0:g}, but a Pareto tail needs a {beyond} "
            f"threshold, and {count} values are {beyond}. Use {cure}{name} = 0 for no "
            f"{SIDE_NAME[side]} tail, or tail=elkit.GeneralizedPareto(), which needs no sign."
        )

    found.flag("bad_threshold", extremes.has_bad_threshold(), wrong_side)
    found.flag(
        "tied_tail",
        extremes.is_tied(),
        lambda row: (
            f"The {name} = {size[row]} values of the {SIDE_NAME[side]} tail are all tied at "
            f"{side * extremes.threshold[row]:g}, so no tail index can be estimated. If the "
            f"data are capped, use {name} = 0; otherwise use a larger {name}."
        ),
    )
