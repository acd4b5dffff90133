"""`mean` and `moment`."""

from typing import Any

from elkit._data import validation
from elkit._data.preparation import prepare
from elkit._data.table import Columns
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._model.functionals import Power
from elkit._model.sample import LEFT, RIGHT
from elkit._results.expectation import expectation_of
from elkit._results.result import Result
from elkit._tails.pareto import PARETO


def mean(
    x: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    weights: Any = None,
    counts: Any = None,
    censored: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Result:
    """Estimate the mean of heavy-tailed data, with tests and intervals (Peng 2004).

    The k largest and m smallest values are modelled by Pareto tails, and the rest by free masses
    p_i. Minus twice the log of the likelihood ratio, l(μ), is then chi-squared with one degree of
    freedom in large samples, even if the variance is infinite. With k = m = 0 this is Owen's
    empirical likelihood.

    Args:
        x: Independent observations: a list, a NumPy, JAX or Dask array, a memory map, or a
            pandas, polars or Dask column.
        k: The number of values in the right tail: 0 or at least 2, an array that broadcasts
            against the batch, a rule ("auto", "fixed", "gomes", "double-bootstrap"), or a
            function from a sample to a number.
        m: The same for the left tail.
        weights: A weight W ≥ 0 for each value, such as a survey's. The result is then for
            E[WX] / E[W]. Weights are part of the data: for repeats, use `counts`.
        counts: How many times each value occurs. The answer is that for `np.repeat(x, counts)`.
        censored: True where the real value is known only to be at least `x`, as at a policy limit.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies; the others form a batch. None flattens `x`.
        nan_policy: Whether NaN raises an error ("raise"), is left out ("omit"), or makes its
            sample's result NaN ("propagate").

    Returns:
        A `Result`. If a fitted tail has no mean, the estimate is infinite, with a warning.

    Raises:
        ValueError: For bad arguments or an unusable sample. In a batch such a sample gets its
            own `status` and NaN instead, with one warning for the batch.

    Examples:
        >>> import elkit
        >>> result = elkit.mean(elkit.datasets.danish(), k=58, m=0)
        >>> low, high = result.confidence_interval(0.95)
        >>> print(f"{result.estimate:.6f}, from {low:.6f} to {high:.6f}")
        3.376043, from 3.099198 to 3.922157
    """
    columns = {"weights": weights, "counts": counts, "censored": censored}
    return moment(x, 1, k, m, **columns, tail=tail, axis=axis, nan_policy=nan_policy)


@joinable
def moment(
    x: Any,
    order: float,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    absolute: bool = False,
    weights: Any = None,
    counts: Any = None,
    censored: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Result:
    """Estimate the raw moment E X^r, or E |X|^r, with tests and intervals (Remark 1).

    A Pareto tail with threshold u and index α contributes u^r α/(α - r), so the moment exists
    only if α > r.

    Args:
        x: Independent observations, as for `mean`.
        order: Any r > 0. A fractional order needs `absolute` if any value is negative.
        k: The size of the right tail, as for `mean`.
        m: The size of the left tail, as for `mean`.
        absolute: Whether to take the moment of |X|.
        weights: A weight W ≥ 0 for each value, such as a survey's. The result is then for
            E[W X^r] / E[W]. Weights are part of the data: for repeats, use `counts`.
        counts: How many times each value occurs. The answer is that for `np.repeat(x, counts)`.
        censored: True where the real value is known only to be at least `x`, as at a policy limit.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies.
        nan_policy: "raise", "omit" or "propagate".

    Returns:
        A `Result`.

    Examples:
        >>> import elkit
        >>> result = elkit.moment(elkit.datasets.danish(), 0.5, k=58, m=0)
        >>> round(result.estimate, 4)
        1.6095
    """
    r = validation.order(order)
    growth = {RIGHT: r, LEFT: r}
    prepared = prepare(
        x,
        columns=Columns(counts, censored, None if weights is None else {"weights": weights}),
        k=k,
        m=m,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
        growth=growth,
        homogeneity=r,
    )
    if r % 1 and not absolute:
        prepared.faults.flag(
            "negative_data",
            (prepared.census.least < 0) | (prepared.sides[LEFT].size > 0),
            lambda _: (
                f"The fractional order {r:g} has no real value at negative numbers, which the data "
                "or a left tail reach. Pass absolute=True for E|X|^r, or use a whole order."
            ),
        )
    title = "mean" if r == 1 and not absolute else f"{'absolute ' * absolute}moment of order {r:g}"
    return expectation_of(prepared, Power.of(r, absolute=absolute), title)
