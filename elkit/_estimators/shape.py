"""`skewness` and `kurtosis`: three equations, with the mean and the variance profiled out."""

from typing import Any, Unpack

from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimator import estimand_of, estimator
from elkit._model.central import StandardisedMoment
from elkit._results.result import Result

_SKEWNESS = estimator("skewness", StandardisedMoment(3.0), target="skewness")
_KURTOSIS = estimator("excess kurtosis", StandardisedMoment(4.0), target="kurtosis")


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

    Raises:
        ValueError: As for `mean`.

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

    Raises:
        ValueError: As for `mean`.

    Examples:
        >>> import numpy as np, elkit
        >>> result = elkit.kurtosis(np.log(elkit.datasets.danish()[:1000]), k=0, m=0)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.2f}, from {low:.2f} to {high:.2f}")
        4.71, from 2.73 to 8.42
    """
    return estimand_of(_KURTOSIS, x).estimate(k, m, **options)
