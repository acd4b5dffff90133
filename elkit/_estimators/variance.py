"""`variance`: two estimating equations, with the mean profiled out."""

from typing import Any

import numpy as np

from elkit._data.middles import Middles
from elkit._data.preparation import Prepared, prepare
from elkit._data.table import Columns
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._model.functionals import IDENTITY
from elkit._model.sample import LEFT, RIGHT
from elkit._model.variance import POWERS, Variance
from elkit._results.fitted import Defect, Fitted
from elkit._results.result import Result
from elkit._results.sample_result import ComponentsResult
from elkit._tails.pareto import PARETO

_TWO_VALUES = (
    "The data take only two distinct values, counting a modelled tail as one, so their variance is "
    "a function of their mean. Use elkit.mean, or smaller tails."
)


class VarianceResult(ComponentsResult):
    """See `Result`."""

    def __init__(self, prepared: Prepared) -> None:
        middles = Middles(prepared, IDENTITY, degree=2)
        wording = {Defect.DEPENDENT: ("dependent", _TWO_VALUES)}
        super().__init__(Fitted(middles, Variance(), POWERS, wording), (1,), "variance")
        self._warn()


@joinable
def variance(
    x: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    counts: Any = None,
    censored: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Result:
    """Estimate the variance of heavy-tailed data, with tests and intervals.

    The equations are E(X - μ) = 0 and E(X - μ)² = σ², with μ profiled out. The variance needs a
    tail index above 2, and the upper limit is infinite if the data cannot rule out an index that
    low. With k = m = 0 this is Owen's empirical likelihood, and the estimate divides by n.

    Args:
        x: Independent observations, in memory; otherwise as for `mean`.
        k: The size of the right tail, as for `mean`.
        m: The size of the left tail, as for `mean`.
        counts: How many times each value occurs. The answer is that for `np.repeat(x, counts)`.
        censored: True where the real value is known only to be at least `x`, as at a policy limit.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies.
        nan_policy: "raise", "omit" or "propagate".

    Returns:
        A `Result`. If a fitted tail has no variance, the estimate is infinite, with a warning.

    Raises:
        ValueError: If the data take only two values, and as for `mean`.

    Examples:
        >>> import numpy as np, elkit
        >>> result = elkit.variance(np.log(elkit.datasets.danish()[:1000]), k=0, m=0)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.4f}, from {low:.4f} to {high:.4f}")
        0.4878, from 0.4198 to 0.5834
    """
    growth = {RIGHT: 2.0, LEFT: 2.0}
    prepared = prepare(
        x,
        columns=Columns(counts, censored),
        k=k,
        m=m,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
        growth=growth,
        homogeneity=2.0,
    )
    prepared.faults.flag(
        "overflow",
        np.abs(np.log2(prepared.cuts.unit)) > 480,
        lambda _: "The variance is too large or too small for a float. Rescale x.",
    )
    return VarianceResult(prepared)
