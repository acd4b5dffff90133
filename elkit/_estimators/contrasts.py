"""`difference` and `ratio` of two independent results."""

import warnings
from itertools import product
from typing import Any

import numpy as np

from elkit._errors import ElkitWarning
from elkit._results.difference import Difference
from elkit._results.joined import Joined, join, parts
from elkit._results.ratio import Ratio
from elkit._results.result import Result
from elkit._results.solved import SolvedResult


def _batch_shape(a: Result, b: Result) -> tuple[int, ...]:
    """Check that two results can be compared."""
    for name, result in (("a", a), ("b", b)):
        if not isinstance(result, SolvedResult):
            raise ValueError(
                f"{name} must be a result of elkit, not a {type(result).__name__}. To compare two "
                "samples' means, pass elkit.mean(x) and elkit.mean(y)."
            )
        if result._value_shape:
            raise ValueError(f"{name} estimates a vector. Pass one component: {name}.profile(0).")
        if isinstance(result, Ratio):
            raise ValueError(
                f"{name} is a ratio, whose confidence set need not be an interval, so it cannot be "
                "compared further. Pass means, moments, expectations, variances or differences."
            )
    if any(mine is theirs for mine in a._samples() for theirs in b._samples()):
        raise ValueError(
            "a and b come from the same result, but they must be independent. For two parameters "
            "of one sample, use elkit.estimating_equations and profile a function of them."
        )
    try:
        return np.broadcast_shapes(a._shape, b._shape)
    except ValueError:
        raise ValueError(
            f"Batches of shapes {a._shape} and {b._shape} cannot be paired. Give them the same "
            "shape, or shapes that broadcast."
        ) from None


def _contrast(kind: type[Difference | Ratio], a: Result, b: Result) -> Any:
    """If a or b joins several likelihoods, so does the contrast: one for each pair of them."""
    shape = _batch_shape(parts(a)[0], parts(b)[0])
    if not isinstance(a, Joined) and not isinstance(b, Joined):
        return kind(a, b, shape)
    with warnings.catch_warnings(action="ignore", category=ElkitWarning):  # of unshown estimates
        pairs = [kind(*pair, shape) for pair in product(parts(a), parts(b))]
    return join(*pairs)


def difference(a: Result, b: Result) -> Result:
    """Estimate a - b from two independent samples, with tests and intervals.

    The statistic is l(δ) = min over t of l_a(t + δ) + l_b(t), and is chi-squared with one degree of
    freedom in large samples. A limit is infinite if the limit of a or of b that pushes its way is.

    Args:
        a: A scalar result, such as a mean, moment, expectation, variance or difference.
        b: The same from an independent sample. Batches broadcast against each other.

    Returns:
        A `Result`. Its `n`, `k` and `m` are totals, and its `optimum` is a pair.

    Raises:
        ValueError: If a and b are the same result, or either is not a scalar result.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> early, late = elkit.mean(losses[:1078], 40, 0), elkit.mean(losses[1078:], 40, 0)
        >>> low, high = elkit.difference(late, early).confidence_interval()
        >>> print(f"{low:.3f} to {high:.3f}")
        -1.154 to 1.617
    """
    return _contrast(Difference, a, b)


def ratio(a: Result, b: Result) -> Result:
    """Estimate a / b from two independent samples, with tests and confidence sets.

    The statistic is l(ρ) = min over t of l_a(ρt) + l_b(t). If b may be zero, the confidence set
    is unbounded, and can be two rays. `confidence_interval` then warns and gives the whole line,
    and `confidence_set` gives the gap between the rays.

    Args:
        a: The numerator: a scalar result, as for `difference`.
        b: The denominator, from an independent sample.

    Returns:
        A `Result` that also has `confidence_set`.

    Raises:
        ValueError: If a and b are the same result, or either is not a scalar result.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> early, late = elkit.mean(losses[:1078], 40, 0), elkit.mean(losses[1078:], 40, 0)
        >>> found = elkit.ratio(late, early).confidence_set()
        >>> print(f"{found.low:.3f} to {found.high:.3f}", found.is_interval)
        0.744 to 1.487 True
    """
    return _contrast(Ratio, a, b)
