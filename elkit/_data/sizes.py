"""What the rules for k work with: the standard size, a side's largest values, and reasons."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from elkit._runtime.arrays import Array, column, entry, is_traced, namespace

MIN_COUNT = 10  # with fewer values beyond zero, a tail would rest on two spacings
STEP = 3  # the ratio between the ranks at which the tail index is compared
PARAMETERS = 2  # of a shift-invariant tail; each gets the standard number of values


def undersmooth(optimal: Array) -> Array:
    """k*/log k*, as in Section 3.1: Theorem 1 needs less than the Hill estimator's optimal k*."""
    xp = namespace(optimal)
    optimal = xp.maximum(optimal, np.e)
    return (optimal / xp.log(optimal)).astype(np.int64)


def standard_size(count: Array) -> Array:
    """The size for `count` values whose tail is like Fréchet's, where k* = 2 count^(2/3)."""
    xp = namespace(count)
    root = xp.cbrt(xp.asarray(count, dtype=np.float64))
    return undersmooth(2 * (root * root))


def broad_size(count: Array, breadth: int) -> Array:
    """`breadth` standard sizes, as far as they leave half of the values outside the tail."""
    xp, standard = namespace(count), standard_size(count)
    return xp.maximum(xp.minimum(breadth * standard, count // 2), standard)


def depth(n: Array) -> Array:
    """How many of a side's most extreme values the rules read, in a sample of size `n`."""
    return namespace(n).minimum(STEP**2 * standard_size(n), n)


def largest_size(n: int, *, shift_invariant: bool = True, breadth: int = 1) -> int:
    """A size that "auto" and "fixed" never exceed, in a sample of at most `n` values.

    The default holds for every tail model of that `breadth`. `shift_invariant=False` gives the
    bound for Pareto-like tails alone.
    """
    if n < MIN_COUNT:
        return 0
    standard = _standard(int(n))
    broad = int(broad_size(int(n), breadth)) if breadth > 1 else standard
    if not shift_invariant:
        return broad
    return max(broad, min(PARAMETERS * standard + 1, (int(n) + 2) // 4))


def standard_bound(width: int) -> int:
    """The greatest standard size of any sample whose `depth` is at most `width`.

    A traced rule takes its shapes from this, since it can see the width of an array but not n.
    """
    return max(width // STEP**2, _standard(width))


@lru_cache(maxsize=256)
def _standard(n: int) -> int:
    return int(standard_size(n))


class Side(NamedTuple):
    """One side of a batch of samples, reflected so that it is a right tail.

    Ranks count from 1 at the largest value, and a value that is repeated takes several. The
    methods work in NumPy and under a JAX trace, and also on a lone sample with no batch axis. A
    rank or size is one integer, or one for each sample, and must lie within the values held.

    Attributes:
        largest: Shape (batch, rows). The largest values, descending, in the data's units.
            A short sample is padded with -inf.
        count: Shape (batch,). How many values lie strictly beyond zero on this side.
        n: Shape (batch,). The sample sizes.
        repeats: Shape (batch, rows), or None for once each. How many times each value occurs, as
            integers; 0 for padding. Equal values may stand in several rows. The rows then hold the
            whole sample, whatever its signs, and `count` and `n` are totals of the repeats.
        is_echo: Shape (batch,), or None for independent rows. Whether any ties at the largest
            value come from too few clusters, or spells of a series, to show a cap.
    """

    largest: Array
    count: Array
    n: Array
    repeats: Array | None = None
    is_echo: Array | None = None

    def last_ranks(self) -> Array:
        """The rank of each row's last repeat, in a shape that broadcasts with `largest`."""
        if self.repeats is None:
            # The leading axes have length 1, as JAX may be set to refuse arrays of unequal rank.
            return np.array(np.arange(1, self.largest.shape[-1] + 1), ndmin=self.largest.ndim)
        return namespace(self.repeats).cumsum(self.repeats, axis=-1)

    def row_of(self, rank: Array) -> Array:
        """The index of the row that holds a rank. An empty sample of a batch gets its last."""
        if self.repeats is None:
            return rank - 1
        return (self.last_ranks()[..., :-1] < column(rank)).sum(axis=-1)

    def at_rank(self, rank: Array) -> Array:
        """The value at a rank."""
        return entry(self.largest, self.row_of(rank))

    def among_first(self, size: Array) -> Array:
        """How many times each row falls among the first `size` ranks. Shaped like `largest`."""
        xp = namespace(self.largest)
        if self.repeats is None:
            return self.last_ranks() <= column(size)
        return xp.clip(column(size) - (self.last_ranks() - self.repeats), 0, self.repeats)

    def total(self, terms: Array) -> Array:
        """The sum over the values of a finite term for each row. For a mask, how many meet it."""
        return (terms if self.repeats is None else terms * self.repeats).sum(axis=-1)

    def distinct(self, size: Array) -> Array:
        """How many different values the first `size` ranks hold, for a `size` of at least 1."""
        values, ranks = self.largest, self.last_ranks()[..., :-1]
        within = ranks < column(size)
        if self.repeats is not None:
            # A row that never occurs is no new value: let it copy the row before it.
            xp = namespace(values)
            values = xp.minimum.accumulate(xp.where(self.repeats > 0, values, np.inf), axis=-1)
            within = within & (ranks > 0)
        return 1 + (within & (values[..., :-1] > values[..., 1:])).sum(axis=-1)

    def top(self, size: Array, *, at_most: int) -> "Side":
        """Leading rows that hold at least the first `size` ranks, to save work on the others.

        A trace cannot see `size`. It keeps `at_most` rows, which must be no less, or every row if
        there are repeats.
        """
        if is_traced(self.largest):
            rows = at_most if self.repeats is None else self.largest.shape[-1]
        else:
            last = self.row_of(size)
            rows = 1 + (last.max() if isinstance(last, np.ndarray) else last)
        repeats = None if self.repeats is None else self.repeats[..., :rows]
        return self._replace(largest=self.largest[..., :rows], repeats=repeats)

    def select(self, samples: Array) -> "Side":
        """Some samples of the batch. An integer gives a lone sample, with no batch axis."""
        return Side(*(None if each is None else each[samples] for each in self))

    def measured_from(self, origin: Array) -> "Side":
        """The same rows, less each sample's `origin`. `count` still refers to the old zero."""
        return self._replace(largest=self.largest - column(origin))


class Choice(NamedTuple):
    """For each sample, the size of its tail (0 for none) and the code of a `Reason`."""

    size: Array
    reason: Array


class Reason(IntEnum):
    """Why a tail has its size."""

    GIVEN = 0
    EMPTY = 1
    TOO_FEW = 2
    CAPPED = 3
    TIED = 4
    LIGHT = 5
    STANDARD = 6
    DRIFT = 7
    HEAVIER_OUTSIDE = 8
    AMONG_TIES = 9
    FIXED = 10
    GOMES = 11
    DOUBLE_BOOTSTRAP = 12
    FUNCTION = 13
    NOT_HEAVY = 14
    CENSORED = 15
    BEYOND_DATA = 16
    SHARED = 17
    TAME = 18
    MINOR = 19
    ALL_IN_TOP = 20


_NO_TAIL = "so this side is left to the nonparametric likelihood"
_WORDS = {
    Reason.GIVEN: "given by the caller",
    Reason.EMPTY: "no values lie beyond zero on this side",
    Reason.TOO_FEW: f"fewer than {MIN_COUNT} values lie beyond zero, {_NO_TAIL}",
    Reason.CAPPED: f"the most extreme values are tied, as at a cap, {_NO_TAIL}",
    Reason.TIED: f"the tail would have too few distinct values to fit, {_NO_TAIL}",
    Reason.LIGHT: f"a Pareto tail would be too light to matter, {_NO_TAIL}",
    Reason.NOT_HEAVY: f"the tail looks no heavier than an exponential one, {_NO_TAIL}",
    Reason.TAME: f"no value of this small sample lies far out, {_NO_TAIL}",
    Reason.MINOR: f"its few values are slight beside those of the other side, {_NO_TAIL}",
    Reason.ALL_IN_TOP: f"the top group holds every value above zero, {_NO_TAIL}",
    Reason.STANDARD: "the standard size for this many values; nothing called for a smaller one",
    Reason.DRIFT: "below the standard size, because the tail index drifts with the threshold",
    Reason.HEAVIER_OUTSIDE: "below the standard size, because the tail gets heavier further out",
    Reason.AMONG_TIES: "below the standard size, to put the threshold midway in a run of ties",
    Reason.CENSORED: "enough to hold the censored values, and the standard size beside them",
    Reason.BEYOND_DATA: "the standard size, because only a tail reaches so far beyond the data",
    Reason.SHARED: "about twice the size for one sample, as the arms share the tail",
    Reason.FIXED: "the fixed rule",
    Reason.GOMES: "the plug-in rule of Gomes et al.",
    Reason.DOUBLE_BOOTSTRAP: "the double bootstrap",
    Reason.FUNCTION: "chosen by the caller's function",
}


def explain(reason: int) -> str:
    """A reason's code in plain words."""
    return _WORDS[Reason(int(reason))]
