"""The standard size of a tail, and the bounds on array shapes that follow from it."""

from functools import lru_cache

import numpy as np

from elkit._arrays import Array, namespace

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


def depth(n: int) -> int:
    """How many of a side's most extreme values the rules read, in a sample of size `n`."""
    return min(int(n), STEP**2 * _standard(int(n)))


def largest_size(n: int, *, shift_invariant: bool = True) -> int:
    """A size that "auto" and "fixed" never exceed, in a sample of at most `n` values.

    The default holds for every tail model. `shift_invariant=False` gives the bound for Pareto-like
    tails alone, which is about half as large.
    """
    if n < MIN_COUNT:
        return 0
    standard = _standard(int(n))
    if not shift_invariant:
        return standard
    return max(standard, min(PARAMETERS * standard + 1, (int(n) + 2) // 4))


def standard_bound(width: int) -> int:
    """The greatest standard size of any sample whose `depth` is at most `width`.

    A traced rule takes its shapes from this, since it can see the width of an array but not n.
    """
    return max(width // STEP**2, _standard(width))


@lru_cache(maxsize=256)
def _standard(n: int) -> int:
    return int(standard_size(n))
