"""`estimating_equations`: the likelihood for a θ that is defined by E g(X, θ) = 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit._arrays import Array
from elkit._data import faults, frames, validation
from elkit._data.middles import Middles
from elkit._data.preparation import prepare
from elkit._data.table import Columns, Matrix
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._functions import estimating, integrand
from elkit._model.functionals import IDENTITY
from elkit._results.equations import EquationsResult
from elkit._results.fitted import Fitted
from elkit._tails.pareto import PARETO
from elkit._tracing.traced import Traced


@joinable
def estimating_equations(
    x: Any,
    g: Callable[..., Any],
    initial: ArrayLike,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    covariates: Any = None,
    kinks: ArrayLike | Callable[[Array], Array] = (),
    counts: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> EquationsResult:
    """Estimate the θ for which E g(X, θ) = 0, with tests, intervals and regions.

    This is the likelihood of Peng (2004) with these equations in place of (2.4); with k = m = 0 it
    is that of Qin and Lawless (1994). Every tail is kept light enough for all of g to have an
    expectation. With g = x - θ it is `mean`.

    Args:
        x: Independent observations, in memory; otherwise as for `mean`.
        g: A function of one observation and θ, written with `jax.numpy` and smooth in θ, that
            returns at least as many numbers as θ has. The power of x at which it grows must not
            depend on θ. The values that it closes over are read once, now.
        initial: A rough θ, a number or a vector. If the equations have several roots, it picks one.
        k: The size of the right tail, as for `mean`.
        m: The size of the left tail, as for `mean`.
        covariates: The other columns of each row. g is then g(x, theta, z), where z is a number if
            `covariates` is a vector or has the shape of x, and otherwise one of its rows. Only x
            has tails, and within a tail its law is taken not to depend on z.
        kinks: Values of x at which g jumps or has a corner, or a function from θ to them. Those
            that stay put and come from a comparison, `maximum` or the like need not be named.
        counts: How many times each value occurs. The answer is that for `np.repeat(x, counts)`.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies.
        nan_policy: "raise", "omit" or "propagate".

    Returns:
        A `Result` that also has `profile`, `confidence_region` and `overidentification_test`. If a
        fitted tail is too heavy for g, parts of the estimate are infinite, with a warning.

    Raises:
        ValueError: If g is not traceable, returns NaN or has no finite expectation; if the
            equations do not identify θ, are dependent or have no root; and as for `mean`.

    Examples:
        The variance, with the mean profiled out:

        >>> import numpy as np, elkit
        >>> def g(x, theta):
        ...     deviation = x - theta[0]
        ...     return [deviation, deviation**2 - theta[1]]
        >>> x = np.log(elkit.datasets.danish()[:1000])
        >>> result = elkit.estimating_equations(x, g, [0, 1], k=0, m=0)
        >>> low, high = result.profile(1).confidence_interval()
        >>> print(f"{result.estimate[1]:.4f}, from {low:.4f} to {high:.4f}")
        0.4878, from 0.4198 to 0.5834
    """
    theta = estimating.initial_theta(initial)
    traced, probed, column, labels = _trace(x, g, theta, covariates)
    rough = estimating.rough_growth(probed, theta.ravel())
    prepared = prepare(
        x,
        columns=Columns(counts, covariates=None if column is None else {"covariates": column}),
        k=k,
        m=m,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
        growth=rough,
    )
    sides, scale = integrand.extent(prepared)
    equations = estimating.describe(traced, kinks, theta, sides, scale, probed)
    fitted = Fitted(Middles(prepared, IDENTITY, degree=None), equations, np.zeros(theta.size))
    for row in np.flatnonzero(prepared.faults.usable)[:1]:
        nearby = estimating.nudged(fitted.centre[row], fitted.error[row] / 10)
        estimating.check_steady_growth(equations, probed, nearby, sides, scale)
    return EquationsResult(fitted, theta.shape, labels)


def _trace(
    x: Any, g: Any, theta: Array, covariates: Any
) -> tuple[Traced, Traced, Any, tuple[str, ...]]:
    """g, the function of x and θ to probe in its place, and the covariates with their labels."""
    if covariates is None:
        try:
            traced = estimating.trace_equations(g, theta)
        except ValueError:
            shape = x.shape if hasattr(x, "shape") else validation.numbers(x).shape
            estimating.check_takes_one_number(g, theta, shape)
            raise
        return traced, traced, None, ()
    z = validation.numbers(covariates, "covariates").astype(float)
    if not z.size:
        raise ValueError(f"covariates is empty (its shape is {z.shape}). Pass at least one column.")
    for column in frames.series(covariates):
        if column.kind == "categories":
            faults.warn(
                "covariates holds categories, and g gets their labels as numbers. If g needs a "
                "column of 0 and 1 for each, pass those, as pandas.get_dummies makes them."
            )
            break
    row = () if z.ndim <= 1 or z.shape == np.shape(x) else z.shape[-1:]
    traced = estimating.trace_equations(g, theta, row=row)
    probed = estimating.at_rows(traced, z.reshape(-1, *row or (1,)), theta.size)
    if not row:
        return traced, probed, covariates, ("the covariate",)
    labels = frames.column_labels(frames.column_names(covariates), "covariates", *row)
    return traced, probed, Matrix(z, covariates), labels
