"""`difference` and `ratio` of two independent results."""

from typing import Any, TypeVar

import numpy as np

from elkit._data import faults
from elkit._profiles.apportioned import Operand
from elkit._profiles.contrast import contrast
from elkit._profiles.profile import Questions, rows_of
from elkit._results import pure_fit
from elkit._results.facts import Facts
from elkit._results.pure_fit import Fit
from elkit._results.result import Result, facts_of, questions
from elkit._runtime.placement import require_float64
from elkit._text import number

Either = TypeVar("Either", Result, Fit)

_NOT_INDEPENDENT = (
    "a and b come from the same data, but they must be independent. For two parameters of one "
    "sample, use elkit.estimating_equations and profile a function of them."
)


def _opened(name: str, given: Any) -> Questions:
    if not isinstance(given, Result | Fit):
        raise ValueError(
            f"{name} must be a result of elkit, not a {type(given).__name__}. To compare two "
            "samples' means, pass elkit.mean(x) and elkit.mean(y)."
        )
    own = pure_fit.questions(given) if isinstance(given, Fit) else questions(facts_of(given))
    if own.profile.value_shape:
        raise ValueError(f"{name} estimates a vector. Pass one component: {name}.profile(0).")
    return own


def _contrast(a: Any, b: Any, *, is_ratio: bool) -> Any:
    pair = _opened("a", a), _opened("b", b)
    if isinstance(a, Fit) != isinstance(b, Fit):
        raise ValueError(
            "One of a and b is from elkit.pure, and the other is not. Make both alike."
        )
    try:
        shape = np.broadcast_shapes(pair[0].shape, pair[1].shape)
    except ValueError:
        raise ValueError(
            f"Batches of shapes {pair[0].shape} and {pair[1].shape} cannot be paired. Give them "
            "the same shape, or shapes that broadcast."
        ) from None
    first, second = (Operand(own.profile, rows_of(own.shape, other=shape)[1]) for own in pair)
    if isinstance(a, Fit):
        require_float64("elkit.pure")
        if a is b:  # no more than this can be seen under a trace
            raise ValueError(_NOT_INDEPENDENT)
        profile = contrast(first, second, is_ratio=is_ratio)
        return pure_fit.fit_of(profile, shape, a.k + b.k, a.m + b.m)

    a, b = facts_of(a), facts_of(b)
    if any(x.observations.are_same_as(y.observations) for x in a.samples for y in b.samples):
        raise ValueError(_NOT_INDEPENDENT)
    with np.errstate(all="ignore"):
        profile = contrast(first, second, is_ratio=is_ratio)
    name = "ratio" if is_ratio else "difference"
    # Each result has already warned of its own estimate.
    fresh = np.isnan(profile.estimate) & ~np.isnan(first.estimate) & ~np.isnan(second.estimate)
    for row in np.flatnonzero(fresh)[:1]:
        faults.warn(
            f"The {name} of {number(first.estimate[row])} and {number(second.estimate[row])} is "
            "undefined, so the estimate is NaN"
            + (f" in {fresh.sum()} of {len(fresh)} samples" if shape else "")
            + ". Tests and confidence sets are still valid."
        )
    title = f"{name} of the {a.title} of a and the {b.title} of b"
    if a.title == b.title:
        title = f"{name} of the {a.title} between two samples"
    fault = np.where(first.usable, b.fault[second.rows], a.fault[first.rows])
    operands = (a, first.rows), (b, second.rows)
    return Result(
        Facts(
            title=title,
            profile=profile,
            shape=shape,
            fault=fault,
            operands=operands,
            is_ratio=is_ratio,
        )
    )


def difference(a: Either, b: Either) -> Either:
    """Estimate a - b from two independent samples, with tests and intervals.

    The statistic is l(δ) = min over t of l_a(t + δ) + l_b(t), and is chi-squared with one degree of
    freedom in large samples. A limit is infinite if the limit of a or of b that pushes its way is.

    Args:
        a: Any scalar result, or any scalar `Fit` of `elkit.pure`.
        b: The same from an independent sample. Batches broadcast against each other.

    Returns:
        A `Result`, or a `Fit`. Its `n`, `k` and `m` are totals, and its `optimum` is a pair.

    Raises:
        ValueError: If a and b come from the same data, or either is not a scalar result.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> early, late = elkit.mean(losses[:1078], 40, 0), elkit.mean(losses[1078:], 40, 0)
        >>> low, high = elkit.difference(late, early).confidence_interval()
        >>> print(f"{low:.3f} to {high:.3f}")
        -1.154 to 1.617
    """
    return _contrast(a, b, is_ratio=False)


def ratio(a: Either, b: Either) -> Either:
    """Estimate a / b from two independent samples, with tests and confidence sets.

    The statistic is l(ρ) = min over t of l_a(ρt) + l_b(t). If b may be zero, the confidence set
    is unbounded, and can be two rays. `confidence_interval` then warns and gives the whole line,
    and `confidence_set` gives the gap between the rays.

    Args:
        a: The numerator: a scalar result, as for `difference`.
        b: The denominator, from an independent sample.

    Returns:
        A `Result`, or a `Fit`.

    Raises:
        ValueError: If a and b come from the same data, or either is not a scalar result.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> early, late = elkit.mean(losses[:1078], 40, 0), elkit.mean(losses[1078:], 40, 0)
        >>> found = elkit.ratio(late, early).confidence_set()
        >>> print(f"{found.low:.3f} to {found.high:.3f}", found.is_interval)
        0.744 to 1.487 True
    """
    return _contrast(a, b, is_ratio=True)


# They take fits as they take results, so each is its own namesake in `elkit.pure`.
for _function in (difference, ratio):
    vars(_function)["pure"] = _function
