"""`expectation`: the likelihood for E g(X), with any g that JAX can trace."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit._arrays import Array
from elkit._choice import Side
from elkit._data.bounded import Growths
from elkit._data.preparation import Prepared, prepare
from elkit._data.table import Columns
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._functions import integrand
from elkit._model.expectand import evaluate
from elkit._results.expectation import expectation_of
from elkit._results.result import Result
from elkit._tails.pareto import PARETO
from elkit._tracing.traced import Traced


@joinable
def expectation(
    x: Any,
    g: Callable[[Array], Array],
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    growth: float | tuple[float, float] | None = None,
    kinks: ArrayLike = (),
    weights: Any = None,
    counts: Any = None,
    censored: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Result:
    """Estimate E g(X), with tests and intervals, for a function g written in JAX.

    This is the likelihood of Peng (2004) with g(x) in place of x in the constraint (2.4). A tail
    contributes ∫ g(Q(s)) ds, where Q is its model's quantile function. If |g| grows as |x|^ρ, the
    expectation exists only for a tail index above ρ, and a limit is infinite if the data cannot
    rule out an index that low.

    Args:
        x: Independent observations, as for `mean`.
        g: A function from one observation to one number, written with `jax.numpy`. The values
            that it closes over are read once, now; new values need no new compilation.
        k: The size of the right tail, as for `mean`.
        m: The size of the left tail, as for `mean`.
        growth: The power ρ, or a pair `(left, right)` of them; zero for a g that is bounded or
            logarithmic. By default it is found from g's values far beyond the data.
        kinks: Values of x at which g jumps, has a corner or turns sharply. Up to 32 that come
            from a comparison, `maximum`, `abs`, `clip` or the like are found without being named.
        weights: A weight W ≥ 0 for each value, such as a survey's. The result is then for
            E[W g(X)] / E[W]. Weights are part of the data: for repeats, use `counts`.
        counts: How many times each value occurs. The answer is that for `np.repeat(x, counts)`.
        censored: True where the real value is known only to be at least `x`, as at a policy limit.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies.
        nan_policy: "raise", "omit" or "propagate".

    Returns:
        A `Result`.

    Raises:
        ValueError: If g cannot be traced, is not scalar, is not finite on the data or in a tail,
            grows faster than any power, or is too rough to integrate; and as for `mean`.

    Examples:
        The stop-loss premium E max(X - 50, 0):

        >>> import jax.numpy as jnp, elkit
        >>> losses = elkit.datasets.danish()
        >>> result = elkit.expectation(losses, lambda x: jnp.maximum(x - 50, 0), k=58, m=0)
        >>> low, high = result.confidence_interval(0.95)
        >>> print(f"{result.estimate:.4f}, from {low:.4f} to {high:.4f}")
        0.1720, from 0.0570 to 0.5869
    """
    traced, stated = integrand.trace(g), integrand.stated_growth(growth)
    named = integrand.named_kinks(kinks)
    rough = Growths(stated, traced) if stated else integrand.rough_growth(traced)
    prepared = prepare(
        x,
        columns=Columns(counts, censored, None if weights is None else {"weights": weights}),
        k=k,
        m=m,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
        growth=rough,
    )
    sides, scale = integrand.extent(prepared)
    for side in sides:
        _check_tail_values(prepared, traced, side)
    functional = integrand.describe(traced, stated, named, sides, scale)
    return expectation_of(prepared, functional, "expectation")


def _check_tail_values(prepared: Prepared, g: Traced, side: int) -> None:
    """The likelihood never evaluates g at the observations in a tail, so do that here."""
    _, size, _, largest, repeats = prepared.sides[side]
    values = evaluate(g, side * largest)
    bad = ~np.isfinite(values) & (Side(largest, None, None, repeats).among_first(size) > 0)

    def explain(row: int) -> str:
        at = np.argmax(bad[row])
        return (
            f"g returns {integrand.word(values[row, at])} on the data, at x = "
            f"{side * largest[row, at]:g}. Make it finite on all of x."
        )

    prepared.faults.flag("not_finite", bad.any(axis=1), explain)
