"""`layer`: the expectation of what a layer of insurance pays."""

from functools import partial
from typing import Any, Unpack

import numpy as np

from elkit._data import validation
from elkit._data.validation import TailSize
from elkit._estimators import integrand
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.expectation import MeanOfFunction
from elkit._model.sample import LEFT, RIGHT
from elkit._results.result import Result
from elkit._runtime.arrays import Array, is_traced, namespace


def _payment(attachment: Any, limit: Any, loss: Array) -> Array:
    return (loss - attachment).clip(0.0, limit)


def _amount(name: str, given: Any, least: float, needed: str) -> Array:
    amount = validation.numbers(given, name, traced=True).astype(float)
    if amount.ndim or not (is_traced(amount) or least < amount < np.inf):
        raise ValueError(f"{name} must be one {needed}, not {given!r:.40}.")
    return amount


def _is_unlimited(limit: Any) -> bool:
    if limit is None:
        return True
    amount = validation.numbers(limit, "limit", traced=True)
    return not is_traced(amount) and np.array_equal(amount, np.inf)


@with_options
def layer(
    x: Any,
    attachment: float,
    limit: float | None = None,
    k: TailSize = "auto",
    m: TailSize = "auto",
    **options: Unpack[Options],
) -> Result:
    """Estimate the mean payment min(max(X - attachment, 0), limit), with tests and intervals.

    The mean is over all losses, including those that do not reach the layer. This is `expectation`
    for that function.

    Args:
        x: Independent losses, as for `mean`.
        attachment: The loss at which the layer starts to pay.
        limit: The most that it pays for one loss, so that it ends at `attachment + limit`. None or
            infinity is no limit. A traced limit must be finite.

    Examples:
        >>> import elkit
        >>> result = elkit.layer(elkit.datasets.danish(), 50, k=58)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.4f}, from {low:.4f} to {high:.4f}")
        0.1720, from 0.0570 to 0.5869
    """
    attachment = _amount("attachment", attachment, -np.inf, "finite number")
    if _is_unlimited(limit):
        limit, ends = None, [attachment]
    else:
        limit = _amount("limit", limit, 0.0, "number above 0, or None")
        ends = [attachment, attachment + limit]
        if is_traced(limit):  # a bad one cannot be refused there, so it leaves no result
            limit = namespace(limit).where((limit > 0) & (limit < np.inf), limit, np.nan)
    g, title = integrand.trace(partial(_payment, attachment, limit)), "mean payment of the layer"
    if g.concrete:  # it can be probed
        size = "unlimited layer" if limit is None else f"layer of {limit:.15g}"
        title, ends = f"mean payment of the {size} above {attachment:.15g}", []
    growth = {LEFT: 0.0, RIGHT: 1.0 * (limit is None)}
    estimand = MeanOfFunction(
        title=title, x=x, g=g, stated=growth, kinks=integrand.named_kinks(ends)
    )
    return estimand.estimate(k, m, **options)
