"""From a user's data to tails and a middle: `prepare`, and the batch that it gives.

The same steps run in NumPy and under a JAX trace. Only the shapes differ: a trace cannot see a
tail's size, so it works with a bound on it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np

from elkit._data import censoring, frames, lengths, passes, validation
from elkit._data.checks import Checked, checked
from elkit._data.choices import choose_tails, most_in_tails
from elkit._data.dependence import Stated
from elkit._data.observations import Observations, observe
from elkit._data.sources import Source, open_source
from elkit._data.split import SIZE_NAME, Clipping, Extremes, check_tail
from elkit._data.table import Columns, Outer, Table, read_table
from elkit._data.validation import Settings
from elkit._model.sample import LEFT, RIGHT, Tail, weighted_tail
from elkit._runtime.arrays import Array, may_hold, namespace, take
from elkit._runtime.placement import float64

_NO_COLUMNS, _INDEPENDENT = Columns(), Stated()
_SHORTEST_STAND_IN = 16  # a model of two parameters may have no best fit to fewer values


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
    against: dict[str, tuple[int, ...]] | None = None,
    bounds: Any = None,
    dependence: Stated = _INDEPENDENT,
    any_sign: bool = False,
    traced: bool = False,
) -> "Prepared":
    """Validate, choose k and m for a function of this `growth`, and find the tails.

    The batch is broadcast `against` the shapes of any other arguments, such as p. `any_sign` says
    that the quantity has a meaning for values of either sign, so that a tail may cross zero.
    """
    settings = Settings.of(
        k,
        m,
        tail,
        nan_policy,
        bounds=bounds,
        traced=traced,
        growth=growth,
        homogeneity=homogeneity,
        against=against,
        arms=dependence.arms,
        any_sign=any_sign,
    )
    signs = validation.is_rule(k) or validation.is_rule(m)
    observations = observe(
        x, columns, dependence, axis, nan_policy=nan_policy, signs=signs, traced=traced
    )
    return Prepared.of(observations, settings)


def few_values(x: Any, options: Mapping[str, Any]) -> Array | None:
    """A copy of x, if it is one short sample of independent values and these options keep it so."""
    axis, others = options.get("axis", 0), options.keys() - {"tail", "axis", "nan_policy"}
    if others or type(axis) is not int or axis not in (0, -1):
        return None
    if type(x) is list:
        is_vector = bool(x) and np.isscalar(x[0])
    else:
        is_series = frames.axes(x) and frames.date_order(x, axis) is None
        is_vector = (type(x) is np.ndarray or bool(is_series)) and x.ndim == 1
    is_few = is_vector and 0 < len(x) <= lengths.SHORT
    return np.array(validation.numbers(x), float) if is_few else None


def prepare_values(x: Array, settings: Settings) -> "Prepared":
    """`prepare` for what `few_values` gave."""
    how: Any = {"nan_policy": settings.nan_policy, "signs": True, "traced": False}
    return Prepared.of(observe(x, _NO_COLUMNS, _INDEPENDENT, 0, **how), settings)


def _split(batch: Checked, sides: dict[int, Extremes]) -> Clipping:
    """Flag the samples whose tails cannot be fitted, and find the ends of each middle."""
    settings, table = batch.settings, batch.observations.table
    for side, extremes in sides.items():
        growth = 0.0 if side in settings.bounds else settings.growth[side]
        check_tail(batch.faults, side, extremes, growth)
    if table is not None and table.censored is not None:
        censoring.check(batch.faults, take(table, batch.rows), sides[RIGHT])
    return Clipping.of(sides, batch.census.missing, settings.homogeneity)


@dataclass(frozen=True)
class Prepared(Checked):
    """A checked batch, split into tails and middles."""

    sides: dict[int, Extremes]
    clipping: Clipping
    most: dict[int, int]  # under a trace, a bound on each tail's size

    @staticmethod
    def of(observations: Observations, settings: Settings) -> "Prepared":
        batch = checked(observations, settings)
        most = {} if namespace(batch.n) is np else most_in_tails(batch)
        sides = choose_tails(batch, most)
        clipping = _split(batch, sides)
        for side, rule in batch.rules.items():
            if callable(rule):  # a user's function is asked only once
                size = sides[side].size.reshape(batch.faults.shape)
                batch = replace(batch, settings=batch.settings._replace(**{SIZE_NAME[side]: size}))
        return Prepared(**vars(batch), sides=sides, clipping=clipping, most=most)

    @property
    def unit(self) -> Array:
        return self.clipping.unit

    @property
    def source(self) -> Source:
        return self.observations.source

    @property
    def is_traced(self) -> bool:
        return namespace(self.n) is not np

    @property
    def xp(self) -> Any:
        return namespace(self.n)

    @cached_property
    def table(self) -> Table | None:
        """Each sample's rows, if x came with other columns."""
        return self.observations.table and self.table_of(np.arange(len(self.rows)))

    def table_of(self, members: Array) -> Table:
        """The rows of some samples that came with other columns."""
        table, rows = cast(Table, self.observations.table), self.rows[members]
        return table if np.array_equal(rows, np.arange(len(table.values))) else take(table, rows)

    def sorted_rows(self) -> Table:
        """`table`, which is made now if x came alone."""
        if self.table is not None:
            return self.table
        return take(read_table(self.source, Columns(), None, ()), self.rows)

    @property
    def is_alone(self) -> bool:
        return len(self.rows) == 1

    @property
    def is_short(self) -> bool:
        """Whether this is one usable sample of a few independent values, in their own units."""
        source, table, _, _, dependence = self.observations
        if self.is_traced or self.faults.shape or table is not None or dependence is not None:
            return False
        is_few = not source.is_streamed and source.length <= lengths.SHORT
        return bool(is_few and self.faults.usable[0] and self.unit[0] == 1)

    @property
    def has_columns(self) -> bool:
        return self.observations.table is not None

    @property
    def is_dependent(self) -> bool:
        return self.observations.dependence is not None

    @property
    def is_censored(self) -> Array:
        """For each sample, whether some value is."""
        table = self.observations.table
        if table is None or table.censored is None:
            return self.n < 0
        return (table.censored & (table.counts > 0)).any(axis=1)[self.rows]

    @property
    def has_censoring(self) -> bool:
        return bool(self.is_censored.any())

    @property
    def is_robust(self) -> bool:
        return any(each.model.joins_owen for each in self.sides.values())

    @property
    def needs_owen(self) -> bool:
        """Whether some sample has a robust tail, which is joined with Owen's likelihood."""
        return any(e.model.joins_owen and self.has_tail(side) for side, e in self.sides.items())

    def has_tail(self, side: int) -> bool:
        """Whether some usable sample may have a tail on that side."""
        if self.is_traced:
            return self.most[side] > 0
        return bool(self.sides[side].size[self.faults.usable].any())

    @property
    def may_have_gaps(self) -> bool:
        """Whether a pass over the source may meet a NaN that is to be left out."""
        return self.source.is_sorted if self.is_traced else bool(self.census.missing.any())

    def largest(self, side: int, depth: int, members: Array) -> Array:
        """The `depth` most extreme values of samples with no columns, reflected and descending."""
        depth, known = min(depth, self.source.length), self.sides[side].largest
        if known.shape[1] >= depth:
            return known[members, :depth]
        rows = self.rows[members]
        return passes.largest(self.source, rows, side, depth, missing=self.may_have_gaps)

    def weighs_tail(self, side: int) -> bool:
        """Whether a tail's shape follows the user's weights, which may well vary with the value."""
        table = self.observations.table
        return self.settings.is_plain(side) and table is not None and table.weights is not None

    def again(self, **changes: Any) -> "Prepared":
        """The same data with another `k`, `m` or `models`."""
        return Prepared.of(self.observations, self.settings._replace(**changes))

    def with_pareto_tails(self) -> "Prepared":
        """The batch with the paper's tail in the place of the robust one, whose index varies."""
        models = validation.with_one_index(self.settings.models)
        return self.again(models=models) if self.is_robust else self

    def resized(self, sizes: Mapping[int, Array], reasons: Mapping[int, Array]) -> "Prepared":
        """The batch with other tails on some sides, within the values that were read for them."""
        sides = {
            side: each._replace(size=sizes[side], reason=reasons[side]) if side in sizes else each
            for side, each in self.sides.items()
        }
        return replace(self, sides=sides, clipping=_split(self, sides))

    def for_owen(self) -> "Prepared":
        """The batch with no tail on its robust sides. Samples that need one are quietly lost.

        In the plain call, censored values are taken as they stand. That can only understate them.
        """
        sides = [side for side, each in self.sides.items() if each.model.joins_owen]
        most = self.most | dict.fromkeys(sides, 0)
        # The design effect is that of the modelled likelihood.
        rows = self.observations._replace(dependence=None)
        if rows.table is not None and self.settings.is_plain(RIGHT):
            rows = rows._replace(table=rows.table._replace(censored=None))
        quiet = replace(self, observations=rows, faults=self.faults.copy(is_quiet=True), most=most)
        return quiet.resized(dict.fromkeys(sides, 0 * self.n), dict.fromkeys(sides))

    def with_table(self, table: Table) -> "Prepared":
        """The batch with these rows, which come with an entry for each of its samples."""
        source = open_source(self.source.gather(self.rows), 1, traced=self.is_traced)
        stated = self.observations.dependence
        dependence = None if stated is None else stated.some(self.rows)
        observations = Observations(source, table, self.census, self.n, dependence)
        return replace(self, observations=observations, rows=np.arange(len(self.rows)))

    def only(self, row: int) -> "Prepared":
        """One sample of the batch, as a batch of its own."""
        if not self.faults.shape:
            return self
        one = slice(row, row + 1)
        names = ("rows", "census", "n", "given", "bounds", "clipping")
        own = take({name: getattr(self, name) for name in names}, one)
        sides = {side: each.some(one) for side, each in self.sides.items()}
        return replace(self, **own, faults=self.faults.only(row), sides=sides, most={})

    def groups(self) -> Iterator[tuple[Array, tuple[Tail, ...]]]:
        """The usable samples, grouped by which tails they have, with those tails.

        Under a trace they are one group, and a tail that a sample lacks has no mass.
        """
        if self.is_traced:
            every = np.arange(len(self.rows))
            yield every, self._tails([s for s in (RIGHT, LEFT) if self.has_tail(s)], every)
            return
        kind = (self.sides[RIGHT].size > 0) + 2 * (self.sides[LEFT].size > 0)
        for code in sorted(set(kind[self.faults.usable].tolist())):
            members = np.flatnonzero(self.faults.usable & (kind == code))
            present = [side for side, bit in ((RIGHT, 1), (LEFT, 2)) if code & bit]
            yield members, self._tails(present, members)

    def tails_on(self, side: int) -> tuple[Tail | None, Array]:
        """The tails of the usable samples that have one on a side, and each sample's row there."""
        has = np.ones(len(self.rows), bool)
        if not self.is_traced:
            has = self.faults.usable & (self.sides[side].size > 0)
        tails = self._tails([side], np.flatnonzero(has))[0] if self.has_tail(side) else None
        return tails, namespace(self.n).asarray(np.cumsum(has) - 1)

    def _tails(self, sides: list[int], members: Array) -> tuple[Tail, ...]:
        """These samples' tails on some sides, which they must have unless they are traced.

        On the host they are padded to one length, so that the solver's code for one serves both.
        """
        outers = {side: self._outer(side, members) for side in sides}
        length = 0
        for side, outer in {} if self.is_traced else outers.items():
            length = max(length, lengths.of_tail(outer.counts.shape[1]))
            if self.is_alone:
                usual = lengths.of_any_tail(self.source.length, self.sides[side].model)
                length = max(length, usual)
        return tuple(self._tail(side, members, outer, length) for side, outer in outers.items())

    def _outer(self, side: int, members: Array) -> Outer:
        extremes = self.sides[side]
        if self.has_columns:
            return self.table_of(members).outer(side, extremes.some(members))
        size = extremes.size[members]
        largest = extremes.largest[members, : self.most[side] if self.is_traced else size.max()]
        rank = namespace(size).arange(largest.shape[1])
        return Outer(largest, 1.0 * (rank[None] < size[:, None]))

    def _tail(self, side: int, members: Array, outer: Outer, length: int) -> Tail:
        (model, size, reason, *_), unit = self.sides[side], self.unit[members]
        bound, origin = take(self.bounds.get(side), members), self.sides[side].origin[members]
        if not (self.settings.is_plain(side) and may_hold(origin != 0)):
            origin = None
        own = {"ceiling": bound, "origin": origin, "is_weighted": self.weighs_tail(side)}
        outer = outer.censored_at(bound)
        if self.is_traced and reason is not None:
            return _standing_in(model, side, outer, unit, size[members] == 0, **own)
        outer = outer.padded(length) if length and outer.has_rows else outer
        with float64():  # for a user's `sufficient_points`
            columns = outer.columns() | own
            return weighted_tail(model, side, *outer[:2], unit, **columns, length=length)


def _standing_in(
    model: Any, side: int, outer: Outer, unit: Array, absent: Array, **own: Any
) -> Tail:
    """Tails under a trace. Where a rule gave none, one on made-up values has no mass."""
    xp, short = namespace(unit), max(_SHORTEST_STAND_IN - outer.largest.shape[1], 0)
    outer = jax.tree.map(lambda a: xp.pad(a, [(0, 0), (0, short)] + [(0, 0)] * (a.ndim - 2)), outer)
    width, lacks = outer.largest.shape[1], absent[:, None]
    light = 1 + np.log(width / np.arange(1.0, width + 1))[None] / 100
    if outer.censored is not None:
        outer = outer._replace(censored=outer.censored & ~lacks)
    largest, counts = xp.where(lacks, light, outer.largest), xp.where(lacks, 1.0, outer.counts)
    unit = xp.where(absent, 1.0, unit)
    if outer.weights is not None:
        outer = outer._replace(weights=xp.where(lacks, 1.0, outer.weights))
    for name, made_up in (("ceiling", 2.0), ("origin", 0.0)):
        own[name] = None if own[name] is None else xp.where(absent, made_up, own[name])
    tail = weighted_tail(model, side, largest, counts, unit, **outer.columns(), **own)
    rows = tail.rows and tail.rows._replace(counts=outer.counts)
    return replace(tail, count=outer.counts.sum(axis=1), rows=rows)
