"""`variance`: two estimating equations, with the mean profiled out."""

from typing import Any, Unpack

from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimator import estimand_of, estimator
from elkit._model.central import Variance
from elkit._results.result import Result

_VARIANCE = estimator("variance", Variance(), target="variance")


@with_options
def variance(
    x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]
) -> Result:
    """Estimate the variance of heavy-tailed data, with tests and intervals.

    The equations are E(X - μ) = 0 and E(X - μ)² = σ², with μ profiled out. The variance needs a
    tail index above 2, and the upper limit is infinite if the data cannot rule out an index that
    low. With k = m = 0 this is Owen's empirical likelihood, and the estimate divides by n.

    Args:
        x: Independent observations, in memory; otherwise as for `mean`.

    Returns:
        A `Result`. If a fitted tail has no variance, the estimate is infinite, with a warning.

    Raises:
        ValueError: As for `mean`.

    Examples:
        >>> import numpy as np, elkit
        >>> result = elkit.variance(np.log(elkit.datasets.danish()[:1000]), k=0, m=0)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.4f}, from {low:.4f} to {high:.4f}")
        0.4878, from 0.4198 to 0.5834
    """
    return estimand_of(_VARIANCE, x).estimate(k, m, **options)
