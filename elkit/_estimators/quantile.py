"""`quantile`."""

from typing import Any

from numpy.typing import ArrayLike

from elkit._data.reach import prepare_for
from elkit._data.table import Columns
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._model.sample import LEFT, RIGHT
from elkit._results.quantile import GROWTH, QuantileResult
from elkit._results.result import Result
from elkit._tails.pareto import PARETO


@joinable
def quantile(
    x: Any,
    p: ArrayLike,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    counts: Any = None,
    censored: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Result:
    """Estimate the p-quantile, or value at risk, with tests and intervals.

    This is the likelihood of Peng (2004) with P(X > θ) = 1 - p in place of the constraint (2.4).
    Between the thresholds the statistic is the binomial likelihood ratio, a step function of θ, so
    a limit is an observation. In a tail it is smooth, and reaches beyond the data. On a side with
    no tail, a limit is infinite if the quantile may lie beyond every observation.

    Args:
        x: Independent observations, as for `mean`. They must be in memory.
        p: A probability strictly between 0 and 1, or an array that broadcasts against the batch.
        k: The size of the right tail, as for `mean`. A named rule gives even a light tail a model
            if fewer than two observations are expected beyond the quantile.
        m: The size of the left tail, as for `mean`.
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
        >>> result = elkit.quantile(elkit.datasets.danish(), 0.999, k=58, m=0)
        >>> low, high = result.confidence_interval(0.95)
        >>> print(f"{result.estimate:.1f}, from {low:.1f} to {high:.1f}")
        90.4, from 60.8 to 158.2
    """
    columns = Columns(counts, censored)
    prepared, p = prepare_for(
        x,
        p,
        GROWTH,
        (RIGHT, LEFT),
        k=k,
        m=m,
        columns=columns,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
    )
    return QuantileResult(prepared, p)
