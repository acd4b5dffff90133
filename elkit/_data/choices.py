"""The second step of `prepare`: each side's size, given or by a rule, and its extreme values."""

from functools import partial

import numpy as np

from elkit._data import automatic, censoring, passes, rules
from elkit._data.checks import Checked
from elkit._data.observations import Observations
from elkit._data.rule_names import TRACEABLE
from elkit._data.sizes import MIN_COUNT, Choice, Reason, Side, depth, largest_size
from elkit._data.split import RULED_OUT, SIZE_NAME, SMALLEST_MIDDLE, Bounded, Extremes
from elkit._model.sample import LEFT, RIGHT
from elkit._model.tail_model import TailModel
from elkit._model.user_functions import evaluate
from elkit._runtime.arrays import Array, frozen, namespace, select, take
from elkit._runtime.user_function import Traced

_LONGEST_EXPANDED = 10**8
_OUTWARD = np.exp2(np.append(np.arange(0, 12, 1 / 32), np.arange(12, 141)))
_INWARD = np.linspace(0, 1, 128)
_SHARE_IN_TAIL = 0.5  # of g's range, from which a tail decides the expectation


def most_in_tails(batch: Checked) -> dict[int, int]:
    """Under a trace, the most that each size can be. With counts, only zero matters."""
    settings, length, most = batch.settings, batch.observations.source.length, {}
    for side, size in ((RIGHT, settings.k), (LEFT, settings.m)):
        model = settings.models[side]
        if isinstance(size, Bounded):
            most[side] = min(size.most, length)
        elif size not in TRACEABLE:
            most[side] = 0 if size == RULED_OUT else size
        elif batch.observations.table is not None:
            most[side] = length
        else:
            most[side] = largest_size(
                length, shift_invariant=model.shift_invariant, breadth=model.breadth
            )
    return most


def choose_tails(batch: Checked, most: dict[int, int]) -> dict[int, Extremes]:
    """The right tail is chosen first, and the left gets none if it would leave no middle."""
    observations, settings, rows, n = batch.observations, batch.settings, batch.rows, batch.n
    xp, table, taken = namespace(n), observations.table, sum(batch.given.values(), 0 * n)
    plain = [side for side in (RIGHT, LEFT) if settings.is_plain(side)]
    read, views = _from_origins(batch, plain) if plain else ({}, {})
    sides = {}
    for side in (RIGHT, LEFT):
        model = settings.models[side]
        origin, own, other = views.get(side, (xp.zeros(len(observations.n)), None, None))
        size, reason = batch.given.get(side, 0 * n), None
        if side in batch.given:
            values = _largest(observations, side, 1 + (most[side] if most else size.max()))
        elif batch.rules[side] == RULED_OUT:
            values = _largest(observations, side, 1)
            batch.faults.refuse((own or values).count[rows] > 0, str)
        else:
            values = read.get(side) or _for_rule(observations, side, model)
            choice = _by_rule(batch, side, own or values, origin, other)
            if table is None and xp is np and choice.size.max() >= values.largest.shape[1]:
                values = _largest(observations, side, choice.size.max() + 1)
            size, reason = choice.size[rows], choice.reason[rows]
            size = xp.where(taken + size <= n - SMALLEST_MIDDLE, size, 0)
            if side == RIGHT and table is not None and table.censored is not None:
                size, reason = censoring.take_in(take(table, rows), model, size, reason, n - taken)
            taken = taken + size
        largest, repeats = values.largest, values.repeats
        if len(rows) != len(largest):  # arrays of k, m or p repeat them
            largest, repeats = take((largest, repeats), rows)
        beyond = (own or values).count[rows]
        sides[side] = Extremes(model, size, reason, largest, repeats, origin[rows], beyond)
    return sides


def _extremes(observations: Observations, sides: tuple[int, ...], deepest: int) -> dict[int, Side]:
    """At least so many of the most extreme values on some sides, for each row of the source."""
    source, table, census, n, _ = observations
    if table is not None:
        found = list(map(table.largest, sides))
    elif deepest > 1:
        missing = namespace(n) is np and bool(census.missing.any())
        rows, deepest = np.arange(len(n)), min(int(deepest), source.length)
        found = [(e, None) for e in passes.extremes(source, rows, sides, deepest, missing=missing)]
    else:
        found = [((census.greatest if s == RIGHT else -census.least)[:, None], None) for s in sides]
    return {
        side: Side(largest, census.positive if side == RIGHT else census.negative, n, repeats)
        for side, (largest, repeats) in zip(sides, found, strict=True)
    }


def _largest(observations: Observations, side: int, deepest: int) -> Side:
    return _extremes(observations, (side,), deepest)[side]


def _for_rule(observations: Observations, side: int, model: TailModel) -> Side:
    """The values that a rule reads. With none beyond zero, a Pareto tail needs no pass."""
    source, _, census, n, _ = observations
    count = census.positive if side == RIGHT else census.negative
    needs_pass = namespace(n) is not np or model.shift_invariant or model.joins_owen or count.any()
    return _largest(observations, side, 1 + depth(source.length) if needs_pass else 1)


def _from_origins(
    batch: Checked, plain: list[int]
) -> tuple[dict[int, Side], dict[int, tuple[Array, Side, Side]]]:
    """The values of both sides. For each plain one, its origin, and it and the other from there."""
    xp, deepest = namespace(batch.n), 1 + depth(batch.observations.source.length)
    read = _extremes(batch.observations, (RIGHT, LEFT), deepest)
    values, views = frozen(read, xp), {}
    with np.errstate(all="ignore"):  # a sample that is flagged may hold anything
        shared = automatic.right_origin(values[RIGHT], values[LEFT])
        for side in plain:
            may_move = batch.settings.any_sign | (values[side].count >= MIN_COUNT)
            origin = xp.where(may_move, side * shared + 0.0, 0.0)
            views[side] = origin, *automatic.seen_from(origin, values[side], values[-side])
    return read, views


def _by_rule(batch: Checked, side: int, values: Side, origin: Array, other: Side | None) -> Choice:
    """For each row of the source, from values less their origin. A plain side needs the `other`."""
    observations, growth = batch.observations, batch.settings.growth
    rule, model, xp = batch.rules[side], batch.settings.models[side], namespace(batch.n)
    if xp is np and not (model.shift_invariant or values.count.any()) and rule in TRACEABLE:
        return Choice(0 * values.count, 0 * values.count + Reason.EMPTY.value)
    values = values._replace(is_echo=observations.is_echo(side, np.arange(len(values.n))))
    # On the host, no rule meets a sample that is not finite.
    census = observations.census
    is_finite = xp is not np or np.isfinite(census.least) & np.isfinite(census.greatest)
    finite = values._replace(count=values.count * is_finite, n=values.n * is_finite)
    sample = partial(_whole_sample, observations, rule, side, values)

    def for_order(order: float) -> Choice:
        size, reason = rules.choose(
            rule,
            finite,
            order,
            sample,
            shift_invariant=model.shift_invariant,
            breadth=model.breadth,
        )
        return Choice(size, reason * is_finite)

    choice = for_order(growth[side])
    if isinstance(growth, Growths) and growth[side] == 0 and rule == "auto":
        # A g that does not grow gets the mean's tail, wherever it varies in that tail.
        longer = for_order(1.0)
        thresholds = origin + values.at_rank(xp.maximum(longer.size, 1))
        varies = (longer.size > 0) & growth.levels_off_beyond(side, thresholds)
        choice = select(varies, longer, choice)
    if other is None:
        return choice
    with np.errstate(all="ignore"):
        return automatic.if_needed(choice, values, other, growth[side], growth[-side])


def _whole_sample(
    observations: Observations, rule: rules.Rule, side: int, values: Side, row: int
) -> Array:
    """One sample, reflected, with its repeats written out."""
    if values.repeats is None:
        if (data := observations.source.gather(np.array([row]))) is not None:
            return side * data[~np.isnan(data)]
    elif values.n[row] <= _LONGEST_EXPANDED:
        return np.repeat(values.largest[row], values.repeats[row])
    raise ValueError(
        f"The rule {rule!r} needs the whole sample in memory. For data read in chunks, or vast "
        f"counts, use {SIZE_NAME[side]}='auto', 'fixed' or a number."
    )


class Growths(dict[int, float]):
    """The power at which g grows on each side, and g itself."""

    def __init__(self, powers: dict[int, float], g: Traced) -> None:
        super().__init__(powers)
        self.g = g

    def __reduce__(self) -> tuple[type, tuple[dict[int, float], Traced]]:
        return Growths, (dict(self), self.g)

    def levels_off_beyond(self, side: int, thresholds: Array) -> Array:
        """Whether g has a limit on that side, and moves mostly beyond each reflected threshold."""
        xp = namespace(thresholds)
        with np.errstate(all="ignore"):
            outer, inner = (_along(self.g, side * thresholds, at) for at in (_OUTWARD, _INWARD))
            within, whole = xp.ptp(outer, axis=1), xp.ptp(xp.hstack([inner, outer]), axis=1)
            settles = xp.ptp(outer[:, -40:], axis=1) <= 1e-6 * whole
            return settles & (within > _SHARE_IN_TAIL * whole)


def varies_beyond(g: Traced, point: float) -> bool:
    """Whether g takes other values further from zero than `point`."""
    with np.errstate(all="ignore"):
        return not np.ptp(_along(g, np.array([point]), _OUTWARD)) <= 1e-9 * abs(evaluate(g, point))


def _along(g: Traced, points: Array, multiples: Array) -> Array:
    return evaluate(g, points[:, None] * multiples[None])
