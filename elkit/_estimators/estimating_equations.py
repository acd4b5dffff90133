"""`estimating_equations`: the likelihood for a θ that is defined by E g(X, θ) = 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from elkit._data import frames, validation
from elkit._data.middles import Middles
from elkit._data.preparation import Prepared
from elkit._data.validation import TailSize
from elkit._estimators import integrand, user_equations
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Estimand, Given
from elkit._model.functionals import IDENTITY
from elkit._profiles.fitted import Fitted
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Selection, Smooth, expecting
from elkit._results.result import EquationsResult
from elkit._runtime.arrays import Array
from elkit._runtime.user_function import Traced, check_concrete


@dataclass(frozen=True, kw_only=True)
class Root(Estimand):
    """The θ at which a user's equations hold."""

    g: Traced
    probed: Traced  # the function of x and θ alone that is probed in g's place
    initial: Array
    growth: Any
    kinks: Any

    result_type = EquationsResult

    def prepare(self, given: Given) -> Prepared:
        check_concrete("g", self.g, traced=given["traced"])
        check_concrete("initial", self.initial, traced=given["traced"])
        rough = user_equations.rough_growth(self.probed, self.initial, self.growth)
        return self.split(given, growth=rough)

    def fitted(self, prepared: Prepared, **more: Any) -> Fitted:
        """`more` is for `Fitted.of`."""
        where, middles = integrand.extent(prepared), Middles(prepared, IDENTITY, None)
        described = self.kinks, self.initial, where, self.probed, self.growth
        equations = user_equations.describe(self.g, *described)
        check_concrete("kinks", equations.kinks, traced=prepared.is_traced)
        fitted = Fitted.of(middles, equations, np.zeros(self.initial.size), **more)
        for row in () if prepared.is_traced else np.flatnonzero(fitted.usable)[:1]:
            nearby = user_equations.nudged(fitted.centre[row], fitted.error[row] / 10)
            user_equations.check_steady_growth(
                equations, self.probed, nearby, where.endless, where.scale
            )
        return fitted

    def profile(self, prepared: Prepared) -> Profile:
        every = Selection(np.arange(self.initial.size))
        fitted = self.fitted(prepared, expect=expecting(every))
        return Smooth.of(fitted, every, is_vector=self.initial.ndim > 0)


@with_options
def estimating_equations(
    x: Any,
    g: Callable[..., Any],
    initial: ArrayLike,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    covariates: Any = None,
    growth: ArrayLike | None = None,
    kinks: ArrayLike | Callable[[Array], Array] = (),
    **options: Unpack[Options],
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
        covariates: The other columns of each row. g is then g(x, theta, z), where z is a number if
            `covariates` is a vector or has the shape of x, and otherwise one of its rows. Only x
            has tails, and within a tail its law is taken not to depend on z.
        growth: The power of |x| at which each equation grows. By default it is found from g.
        kinks: Values of x at which g jumps or has a corner, or a function from θ to them. Those
            that stay put and come from a comparison, `maximum` or the like need not be named.

    Returns:
        An `EquationsResult`, with `confidence_region` and `overidentification_test`. If a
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
    theta = user_equations.initial_theta(initial)
    columns, labels = None, cast(tuple[str, ...], ())
    if covariates is None:
        try:
            traced = probed = user_equations.trace_equations(g, theta)
        except ValueError:
            shape = x.shape if hasattr(x, "shape") else validation.numbers(x).shape
            user_equations.check_takes_one_number(g, theta, shape)
            raise
    else:
        z = _as_numbers(covariates)
        row = () if z.ndim <= 1 or z.shape == np.shape(x) else z.shape[-1:]
        traced = user_equations.trace_equations(g, theta, row=row)
        probed = user_equations.at_rows(traced, z.reshape(-1, *row or (1,)), theta.size)
        columns, labels = {"covariates": z if row else covariates}, ("the covariate",)
        if row:
            labels = frames.column_labels(frames.column_names(covariates), "covariates", *row)
    known: Any = {"initial": theta, "growth": growth, "kinks": kinks, "labels": labels}
    root = Root(title="parameter θ", x=x, g=traced, probed=probed, covariates=columns, **known)
    return root.estimate(k, m, **options)


def _as_numbers(covariates: Any) -> Array:
    if any(column.kind == "categories" for column in frames.series(covariates)):
        raise ValueError(
            "covariates holds text or categories, but g gets numbers. Pass a column of 0 and 1 for "
            "each category, as pandas.get_dummies makes them, or convert quantities to floats."
        )
    z = validation.numbers(covariates, "covariates", traced=True).astype(float)
    if not z.size:
        raise ValueError(f"covariates is empty (its shape is {z.shape}). Pass at least one column.")
    return z
