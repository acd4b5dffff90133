"""`variance`, `skewness` and `kurtosis`, each with the lower moments profiled out."""

from typing import Any, Unpack

from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimator import estimand_of, estimator
from elkit._model.central import StandardisedMoment, Variance
from elkit._results.result import Result

_VARIANCE = estimator("variance", Variance(), target="variance")
_SKEWNESS = estimator("skewness", StandardisedMoment(3.0), target="skewness")
_KURTOSIS = estimator("excess kurtosis", StandardisedMoment(4.0), target="kurtosis")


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

    Examples:
        >>> import numpy as np, elkit
        >>> result = elkit.variance(np.log(elkit.datasets.danish()[:1000]), k=0, m=0)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.4f}, from {low:.4f} to {high:.4f}")
        0.4878, from 0.4198 to 0.5834
    """
    return estimand_of(_VARIANCE, x).estimate(k, m, **options)


@with_options
def skewness(
    x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]
) -> Result:
    """Estimate the skewness E((X - μ)/σ)³, with tests and intervals.

    It needs a tail index above 3, and a limit is infinite if the data cannot rule out an index that
    low on its side. With k = m = 0 the estimate is that of `scipy.stats.skew`.

    Args:
        x: Independent observations, in memory; otherwise as for `mean`.

    Returns:
        A `Result`. If one fitted tail has no third moment the estimate is infinite, and if both
        have none it is NaN, with a warning.

    Examples:
        >>> import numpy as np, elkit
        >>> result = elkit.skewness(np.log(elkit.datasets.danish()[:1000]), k=0, m=0)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.2f}, from {low:.2f} to {high:.2f}")
        1.81, from 1.51 to 2.29
    """
    return estimand_of(_SKEWNESS, x).estimate(k, m, **options)


@with_options
def kurtosis(
    x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]
) -> Result:
    """Estimate the excess kurtosis E((X - μ)/σ)⁴ - 3, with tests and intervals.

    It needs tail indices above 4, and the upper limit is infinite if the data cannot rule out an
    index that low. With k = m = 0 the estimate is that of `scipy.stats.kurtosis`.

    Args:
        x: Independent observations, in memory; otherwise as for `mean`.

    Returns:
        A `Result`. If a fitted tail has no fourth moment, the estimate is infinite, with a warning.

    Examples:
        >>> import numpy as np, elkit
        >>> result = elkit.kurtosis(np.log(elkit.datasets.danish()[:1000]), k=0, m=0)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.2f}, from {low:.2f} to {high:.2f}")
        4.71, from 2.73 to 8.42
    """
    return estimand_of(_KURTOSIS, x).estimate(k, m, **options)
