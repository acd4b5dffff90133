"""The rules "fixed" and "auto", for a Pareto tail, a shift-invariant one and the robust one.

They read only a side's largest values. They take a lone sample or a batch, with or without
repeats, in NumPy or under a JAX trace, and their answer means something only for a sample with at
least `MIN_COUNT` values beyond zero. The constants were set by simulated coverage;
docs/choosing-k.md has the reasoning, and docs/evidence.md the outcome.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from scipy import special

from elkit._data.sizes import (
    PARAMETERS,
    STEP,
    Choice,
    Reason,
    Side,
    broad_size,
    depth,
    standard_bound,
    standard_size,
)
from elkit._runtime.arrays import (
    Array,
    column,
    entry,
    is_traced,
    may_hold,
    namespace,
    only_where,
    repeat,
    where,
)

DRIFT_ALLOWED = 1.3  # the most that order × drift × √k may be
DRIFT_FLOOR = 16  # below this, the chi-squared limit costs more coverage than the bias does
OUTER_FLOOR = 8  # the least that following a heavier part may leave
SHIFT_FREE_FLOOR = 10
CAP_TIES = 3
MIN_DISTINCT = 5
LIGHT_INDEX = 8.0  # times the order: moments to spare for the nonparametric likelihood
LIGHT_INDEX_ACROSS_ZERO = 4.0
OUTER_LEVEL = 0.01
SMALL_SAMPLE = 100
FENCE = 2.0  # interquartile ranges beyond the quartile, over the order
MINOR_COUNT = 0.1  # of the other side's
MINOR_WEIGHT = 0.2  # of the other side's root sum of squares


def fixed(side: Side) -> Choice:
    """The standard size, unless the tail is all ties."""
    size = standard_size(side.count)
    tied = side.at_rank(1) == side.at_rank(size)
    return Choice(where(tied, 0, size), where(tied, Reason.TIED.value, Reason.FIXED.value))


def automatic(side: Side, order: Array, breadth: int = 1) -> Choice:
    """The standard size, cut back where the tail is not Pareto and dropped where there is none.

    A model with a `breadth` above one follows a drifting index, and takes so many standard sizes.
    """
    bound = breadth * standard_bound(side.largest.shape[-1])
    if breadth > 1:
        steady = standard = broad_size(side.count, breadth)
    else:
        standard = standard_size(side.count)
        steady = _limit_drift(side, standard, order)
    tail = side.top(steady, at_most=bound)
    hill_sum = _hill_sums(tail)
    outer = _follow_heavier_part(tail, hill_sum, steady)
    size = _centre_in_ties(side, outer, bound)

    # An infinite order, for a function that outgrows every power, finds no tail light.
    light = LIGHT_INDEX * order * hill_sum(size) < size
    light = light | _is_light_across_zero(side, tail, size)
    tied = _too_few_distinct(tail, size)
    capped = is_capped(tail)

    # Where several reasons apply, the last is given.
    reason = 0 * size + Reason.STANDARD.value  # one for each sample
    for cause, applies in (
        (Reason.DRIFT, steady < standard),
        (Reason.HEAVIER_OUTSIDE, outer < steady),
        (Reason.AMONG_TIES, (size < outer) & (outer == standard)),
        (Reason.LIGHT, light),
        (Reason.TIED, tied),
        (Reason.CAPPED, capped),
    ):
        if may_hold(applies):
            reason = where(applies, cause.value, reason)
    return Choice(where(light | tied | capped, 0, size), reason)


def is_capped(side: Side) -> Array:
    """Whether the `CAP_TIES` largest values are equal, and were reached independently."""
    tied = side.at_rank(1) == side.at_rank(CAP_TIES)
    return tied if side.is_echo is None else tied & ~side.is_echo


def _hill_sums(tail: Side) -> Callable[[Array], Array]:
    """The function from k ≥ 2 to the sum of the first k - 1 spacings i log(X_i / X_{i+1}).

    In a Pareto tail they are independent and exponential with mean 1/α. Their sum is k times the
    paper's Hill estimate of 1/α.
    """
    # The spacings between repeats of one value are zero, which leaves one after each row.
    ranks = tail.last_ranks()[..., :-1]
    xp = namespace(tail.largest)
    spacings = xp.log(tail.largest[..., :-1] / tail.largest[..., 1:]) * ranks
    if tail.repeats is None and not is_traced(spacings):
        # NumPy is quicker with one running sum, and XLA with a masked sum for each k.
        sums = spacings.cumsum(axis=-1)
        return lambda k: entry(sums, k - 2)
    return lambda k: xp.where(ranks < column(k), spacings, 0.0).sum(axis=-1)


def _limit_drift(side: Side, standard: Array, order: Array) -> Array:
    """Keep the bias, which grows like drift × √k standard errors, within bounds.

    The drift is the change in 1/α from ranks (k, 3k) to ranks (3k, 9k). Those spacings lie below
    the tail, so reading them does not select on the ones that go on to estimate α.
    """
    if not may_hold(standard > DRIFT_FLOOR):
        return standard
    xp = namespace(standard)
    # Above the floor, rank 9k is beyond zero. Other samples keep their size whatever they read.
    ranks = (xp.minimum(standard * STEP**j, side.count) for j in range(3))
    outer, middle, inner = (side.at_rank(rank) for rank in ranks)
    # Both ratios are positive already. Without `abs`, XLA turns the ratio of ratios into a ratio
    # of products, which overflow for data in very large or small units.
    drift = xp.log(abs(middle / inner) / abs(outer / middle)) / math.log(STEP)
    root = DRIFT_ALLOWED / (order * drift)
    return xp.fmin(xp.maximum(root * root, DRIFT_FLOOR), standard).astype(np.int64)


def _follow_heavier_part(tail: Side, hill_sum: Callable[[Array], Array], size: Array) -> Array:
    """Keep only the outer third of a tail for as long as that is clearly heavier than the rest.

    This finds a heavy tail that starts above the threshold, which no deeper rank can show.
    """
    smallest_tested = STEP * OUTER_FLOOR
    at_most = tail.largest.shape[-1] if tail.repeats is None else None
    if at_most is not None and at_most < smallest_tested:
        return size
    test = partial(outer_is_heavier, at_most=at_most)

    def cut_once(size: Array, tested: Array) -> tuple[Array, Array]:
        third = size // STEP
        inner_share = 1 - hill_sum(third + 1) / hill_sum(size)
        heavier = only_where(tested, test, size, inner_share, otherwise=tested)
        return where(heavier, third, size), heavier & (third >= smallest_tested)

    return repeat(cut_once, size, size >= smallest_tested)


def outer_is_heavier(size: Array, inner_share: Array, *, at_most: int | None) -> Array:
    """Whether the outer third of a tail is heavier than the rest. `at_most` bounds `size`.

    Of the k - 1 scaled spacings of a Pareto tail, the sum of the inner k - 1 - j, as a share of the
    sum of all, has the distribution Beta(k - 1 - j, j). The test takes j = ⌊k/3⌋ and rejects a
    share that is too small.
    """
    is_tabulated = is_traced(inner_share) and at_most is not None
    k = np.arange((at_most or 0) + 1) if is_tabulated else size
    shapes = k - 1 - k // STEP, k // STEP
    if is_tabulated:
        # XLA's incomplete beta function is slow to compile and to run.
        critical = np.nan_to_num(special.betaincinv(*shapes, OUTER_LEVEL))
        return inner_share < jnp.take(critical, size, mode="clip")
    library = jax.scipy.special if is_traced(inner_share) else special
    return library.betainc(*shapes, inner_share) < OUTER_LEVEL


def _centre_in_ties(side: Side, size: Array, bound: int) -> Array:
    """Move a tied threshold up to the nearest rank that is in the middle of its run of ties.

    Rounding has moved the values at the two ends of a run the most, in opposite directions. A
    threshold taken from either end biases every log-excess in the tail.
    """
    threshold = side.at_rank(size)
    tied = (side.at_rank(size - 1) == threshold) | (side.at_rank(size + 1) == threshold)
    if not may_hold(tied):
        return size
    # A run that goes on past rank 2k + 1 has its middle past rank k, wherever it ends.
    near = side.top(2 * size + 1, at_most=2 * bound + 1)
    return only_where(tied, _middle_at_or_above, near, size, otherwise=size)


def _middle_at_or_above(side: Side, size: Array) -> Array:
    xp = namespace(size)
    above, middle = _run_of_ties(side, size)
    _, middle_of_previous = _run_of_ties(side, xp.maximum(above, 1))
    moved = where(middle <= size, middle, middle_of_previous)
    return xp.minimum(xp.maximum(moved, 2), size)


def _run_of_ties(side: Side, rank: Array) -> tuple[Array, Array]:
    """How many values lie above the run of ties that holds `rank`, and the run's middle rank."""
    value = column(side.at_rank(rank))
    above, last = side.total(side.largest > value), side.total(side.largest >= value)
    return above, (above + 1 + last) // 2


def _too_few_distinct(tail: Side, size: Array) -> Array:
    """Whether a tail has under `MIN_DISTINCT` different values. A short one may have one tie."""
    first = tail.largest[..., :MIN_DISTINCT]
    if tail.repeats is None and not may_hold(first[..., :-1] == first[..., 1:]):
        return size < 3  # the first few values all differ, so there is no need to count
    distinct = tail.distinct(size)
    return (distinct < 3) | ((distinct < MIN_DISTINCT) & (distinct < size - 1))


def _is_light_across_zero(side: Side, tail: Side, size: Array) -> Array:
    """Whether the body of the sample lies across zero, and the tail is light when seen from it.

    The threshold is then near zero, where any tail looks heavy on a log scale.
    """
    quarter = side.n // 4
    possible = side.count < quarter
    if not may_hold(possible):
        return possible
    xp = namespace(size)
    body = side.at_rank(xp.minimum(STEP**2 * standard_size(side.n), quarter))
    across = body < 0
    return only_where(across, _is_light_from, tail, body, size, otherwise=across)


def _is_light_from(tail: Side, body: Array, size: Array) -> Array:
    hill_sum = _hill_sums(tail.measured_from(body))
    return LIGHT_INDEX_ACROSS_ZERO * hill_sum(size) < size


def _ends(side: Side, other: Side, parts: int, deepest: Array) -> tuple[Array, Array]:
    """The quantiles at 1/parts from each end, or the values at the `deepest` rank that is read."""
    xp = namespace(side.n)
    rank = xp.maximum(xp.minimum(side.n // parts + 1, deepest), 1)
    return -other.at_rank(rank), side.at_rank(rank)


def right_origin(right: Side, left: Side) -> Array:
    """Where to measure a robust tail from: zero, unless that lies well outside the sample's body.

    It is then just short of the body, or at its centre if a tail reaches out toward zero.
    """
    xp, deepest = namespace(right.n), depth(right.n)
    (low, high), (first, second) = (_ends(right, left, parts, deepest) for parts in (10, 2))
    spread, least, greatest = high - low, -left.largest[:, 0], right.largest[:, 0]
    above, below = low > spread / 2, high < -spread / 2
    two_sided = above & (least < low - spread) | below & (greatest > high + spread)
    near = xp.where(above, xp.maximum(xp.minimum(low - spread / 4, least), 0.0), 0.0)
    near = xp.where(below, xp.minimum(xp.maximum(high + spread / 4, greatest), 0.0), near)
    return xp.where(two_sided, first / 2 + second / 2, near)


def seen_from(origin: Array, side: Side, other: Side) -> tuple[Side, Side]:
    """Both sides, less an origin. A count that lies deeper than a rule reads is estimated."""
    if not may_hold(origin != 0):
        return side, other
    xp, deepest = namespace(side.n), depth(side.n)
    low, high = _ends(side, other, 10, deepest)

    def moved(each: Side, at: Array, is_central: Array) -> Side:
        shifted = each.measured_from(at)
        seen = shifted.total(shifted.largest > 0)
        count = xp.where(seen < deepest, seen, xp.where(is_central, each.n // 2, each.n))
        return shifted._replace(count=xp.where(at == 0, each.count, count))

    return moved(side, origin, low < origin), moved(other, -origin, origin < high)


def if_needed(choice: Choice, side: Side, other: Side, order: Array, other_order: Array) -> Choice:
    """No robust tail where it could only add doubt. The sides are `seen_from` its origin."""
    xp, extreme = namespace(side.n), side.largest[:, 0]
    if may_hold(tame := side.n < SMALL_SAMPLE):
        low, high = _ends(side, other, 4, depth(side.n))
        tame &= order * (extreme - high) < FENCE * (high - low)
    minor = (side.count < MINOR_COUNT * other.count) & (other_order >= order) & (choice.size > 0)
    if may_hold(minor):
        beyond = xp.maximum(other.largest / column(extreme), 0.0)
        squares = xp.sum(other.among_first(depth(side.n)) * beyond ** (2 * order), axis=-1)
        minor &= MINOR_WEIGHT**2 * squares > 1
    size, reason = choice
    for cause, applies in ((Reason.TAME, tame), (Reason.MINOR, minor)):
        reason = xp.where(applies & (choice.size > 0), cause.value, reason)
        size = xp.where(applies, 0, size)
    return Choice(size, reason)


def heaviness(side: Side) -> tuple[Array, Array]:
    """An estimate of 1/α that no shift changes, and the number of values that it rests on.

    This is the moment estimator of Dekkers, Einmahl and de Haan (1989), on distances from a value
    in the body of the sample. It is near zero for an exponential tail and negative for a bounded
    one. Only values strictly above the threshold count, as ties there would look like a spike.
    """
    xp = namespace(side.largest)
    body_rank = xp.minimum(xp.maximum(side.n // 2, 1), STEP**2 * standard_size(side.n))
    body = side.at_rank(body_rank)
    upper = side.top(body_rank, at_most=side.largest.shape[-1])
    beyond = upper.total(upper.largest > column(body))
    # Where the body is one repeated value, such as zero, the values beyond it are the sample.
    count = where(2 * beyond < body_rank, beyond, side.n)
    rank = xp.minimum(PARAMETERS * standard_size(count), beyond // 2) + 1
    with np.errstate(all="ignore"):
        heights = upper.top(rank, at_most=_size_bound(side)).measured_from(body)
        threshold = column(heights.at_rank(rank))
        used = heights.total(heights.largest > threshold)
        excess = xp.log(xp.maximum(heights.largest / threshold, 1))
        m1, m2 = heights.total(excess) / used, heights.total(excess * excess) / used
        return m1 + 1 - m2 / (2 * xp.maximum(m2 - m1 * m1, 0)), used


def shift_free(side: Side) -> Choice:
    """Twice the standard size, on each side that is heavier than an exponential tail."""
    shape, used = heaviness(side)
    size = used + 1
    distinct = side.top(size, at_most=_size_bound(side)).distinct(size)
    # Where several reasons apply, the last is given.
    reason = where(shape > 0, Reason.STANDARD.value, Reason.NOT_HEAVY.value)
    reason = where((2 * distinct < size) | (size < SHIFT_FREE_FLOOR), Reason.TIED.value, reason)
    reason = where(is_capped(side), Reason.CAPPED.value, reason)
    return Choice(where(reason == Reason.STANDARD.value, size, 0), reason)


def _size_bound(side: Side) -> int:
    return PARAMETERS * standard_bound(side.largest.shape[-1]) + 1
