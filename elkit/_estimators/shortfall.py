"""`expected_shortfall`."""

from typing import Any, Literal

from numpy.typing import ArrayLike

from elkit._data import validation
from elkit._data.reach import prepare_for
from elkit._data.table import Columns
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._results.result import Result
from elkit._results.shortfall import GROWTH, ShortfallResult
from elkit._tails.pareto import PARETO


@joinable
def expected_shortfall(
    x: Any,
    p: ArrayLike,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    side: Literal["right", "left"] = "right",
    counts: Any = None,
    censored: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Result:
    """Estimate the mean of the outcomes beyond the p-quantile, with tests and intervals.

    For a continuous law this is E[X | X > the p-quantile], also called the tail value at risk. In
    general it is the least value over θ of θ + E(X - θ)₊/(1 - p), which counts only the needed
    part of an atom at the quantile. It exists only for a right tail index above one, and the upper
    limit is infinite if the data cannot rule out an index that low.

    With `side="left"` it is E[X | X < the p-quantile], as for returns, and the left tail counts.

    Args:
        x: Independent observations, as for `mean`. They must be in memory.
        p: A probability strictly between 0 and 1, or an array that broadcasts against the batch.
        k: The size of the right tail, as for `mean`. A named rule gives even a light tail a model
            if fewer than two observations are expected beyond the quantile.
        m: The size of the left tail, as for `mean`.
        side: Which outcomes are averaged: "right" for the highest 1 - p, "left" for the lowest p.
        counts: How many times each value occurs. The answer is that for `np.repeat(x, counts)`.
        censored: True where the real value is known only to be at least `x`, as at a policy limit.
        tail: The tail model, "robust", or a pair `(left, right)` of them.
        axis: The axis along which one sample lies.
        nan_policy: "raise", "omit" or "propagate".

    Returns:
        A `Result`.

    Raises:
        ValueError: If p lies beyond the data on a side with no tail; and as for `mean`.

    Examples:
        >>> import elkit
        >>> result = elkit.expected_shortfall(elkit.datasets.danish(), 0.999, k=58, m=0)
        >>> low, high = result.confidence_interval(0.95)
        >>> print(f"{result.estimate:.1f}, from {low:.1f} to {high:.1f}")
        191.7, from 104.1 to 507.1
    """
    columns, sign = Columns(counts, censored), validation.side(side)
    prepared, p = prepare_for(
        x,
        p,
        {sign * each: growth for each, growth in GROWTH.items()},
        (sign,),
        k=k,
        m=m,
        columns=columns,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
    )
    return ShortfallResult(prepared, p, sign)
