"""`variance`: two estimating equations, with the mean profiled out."""

from functools import cache, partial
from typing import Any

import numpy as np

from elkit._arrays import Array
from elkit._data.preparation import prepare
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._functions import estimating as tracing
from elkit._inference.estimating.fitting import Fitted
from elkit._inference.estimating.results import ProfileResult
from elkit._inference.estimating.targets import Components
from elkit._model.equations import Equations
from elkit._model.sample import LEFT, RIGHT, Middle
from elkit._results.result import Result
from elkit._tails.protocol import PARETO

_TWO_VALUES = (
    "The data take only two distinct values, counting a modelled tail as one, so their variance is "
    "a function of their mean. Use elkit.mean, or smaller tails."
)


def _g(x: Array, theta: Array) -> list[Array]:
    deviation = x - theta[0]
    return [deviation, deviation**2 - theta[1]]


@cache
def _equations() -> Equations:
    theta, powers = np.zeros(2), np.array([1.0, 2.0])
    no_kinks = tracing.trace_kinks((), np.zeros(0), theta.shape)
    return Equations(tracing.trace_equations(_g, theta), no_kinks, powers, powers)


def _initial(middle: Middle) -> Array:
    mean = np.average(middle.values, weights=middle.weights, axis=1)
    variance = np.average((middle.values - mean[:, None]) ** 2, weights=middle.weights, axis=1)
    return np.stack([mean, variance], axis=1)


class VarianceResult(ProfileResult):
    """See `Result`."""


def variance(
    x: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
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
        x, k=k, m=m, tail=tail, axis=axis, nan_policy=nan_policy, growth=growth, homogeneity=2.0
    )
    prepared.faults.flag(
        "overflow",
        np.abs(np.log2(prepared.cuts.unit)) > 480,
        lambda _: "The variance is too large or too small for a float. Rescale x.",
    )
    fitted = Fitted(prepared, _equations(), _initial, _TWO_VALUES)
    unit = np.where(prepared.faults.usable, prepared.cuts.unit, 1.0) ** 2
    second = partial(Components, indices=(1,), floor=0.0)
    result = VarianceResult(fitted, second, "variance", unit=unit)
    result._warn()
    return result
