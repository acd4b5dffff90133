"""`estimating_equations`: the likelihood for a θ that is defined by E g(X, θ) = 0."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from elkit._arrays import Array
from elkit._data import faults, validation
from elkit._data.preparation import prepare
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._functions import estimating as tracing
from elkit._functions import integrand
from elkit._inference.estimating import boundary
from elkit._inference.estimating.fitting import Fitted
from elkit._inference.estimating.results import ProfileResult
from elkit._inference.estimating.targets import Components, Function
from elkit._reports.text import number
from elkit._results.result import ConfidenceInterval, LikelihoodRatioTest, Result, unflatten
from elkit._tails.protocol import PARETO

_DEPENDENT = (
    "The equations are linearly dependent on these data at θ = {theta}: one of them is constant, "
    "or a combination of the others. Remove it, or use smaller tails if the middle is all ties."
)


class EquationsResult(ProfileResult):
    """A `Result` for θ, with profiles, confidence regions and the test of side information.

    For a vector θ, `estimate` and tested values have the components along their last axis,
    `statistic` and `test` are joint, and `confidence_interval` gives each component's own interval
    with the others profiled out.
    """

    def __init__(self, fitted: Fitted, shape: tuple[int, ...]) -> None:
        self._size = int(np.prod(shape))
        self._surplus = len(fitted.equations.right_growth) - self._size
        everything = partial(Components, indices=tuple(range(self._size)))
        super().__init__(fitted, everything, "parameter θ", value_shape=shape)

    def _index(self, index: Any) -> int:
        whole = isinstance(index, int | np.integer) and not isinstance(index, bool)
        if not whole or not -self._size <= index < self._size:
            raise ValueError(
                f"θ has no component {index!r:.40}. Pass an index from 0 to {self._size - 1}."
            )
        return int(index) % self._size

    def profile(self, of: int | Callable[[Array], Array]) -> Result:
        """The scalar result for one component or function h of θ, with the rest profiled out.

        Its statistic at v is the least joint statistic over h(θ) = v, with one degree of freedom.

        Args:
            of: The index of a component, or a smooth function from θ to one number, written with
                `jax.numpy`. Its gradient must not vanish within the confidence region.

        Raises:
            ValueError: If the function is not traceable or not scalar, or if at the estimate it is
                not finite or does not depend on θ.
        """
        if not callable(of):
            index = self._index(of)
            target = partial(Components, indices=(index,))
            return ProfileResult(self._fitted, target, f"parameter θ[{index}]")
        h, value = tracing.trace_in_theta("h", of, self._value_shape)
        if value.size != 1:
            raise ValueError(f"h returns {value.size} numbers. Call profile once for each.")
        result = ProfileResult(self._fitted, partial(Function, h=h), "function of θ")
        lost = faults.Faults(self._shape)
        lost.flag(
            "not_finite",
            self._usable & ~result._usable,
            lambda _: (
                "Near the estimate, h is NaN or infinite, or does not change with θ. Pass a "
                "function that is finite there and has a slope."
            ),
        )
        lost.warn()
        return result

    def confidence_region(
        self,
        confidence_level: ArrayLike = 0.95,
        *,
        components: Sequence[int] = (0, 1),
        points: int = 64,
    ) -> Array:
        """The rim of the joint region for two components, with any others profiled out.

        On the rim the statistic equals the χ² quantile with two degrees of freedom. It is found
        along rays from inside the region, so a part that no ray reaches directly is missed.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.
            components: The indices of the two components.
            points: How many points to find.

        Returns:
            An array whose last two axes are `(points, 2)`, anticlockwise. A coordinate is infinite
            where the region is unbounded in it.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        pair = tuple(map(self._index, np.ravel(components))) if self._size > 1 else ()
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                "A region needs two different components of θ. For one, use confidence_interval."
            )
        if not isinstance(points, int | np.integer) or points < 3:
            raise ValueError(f"points must be a whole number of at least 3, not {points!r:.40}.")
        level = validation.confidence_level(confidence_level)
        shape, rows = self._against(confidence_level=level.shape)
        cuts = np.broadcast_to(-2 * np.log1p(-level), shape).ravel()
        rim = np.full((len(rows), points, 2), np.nan)
        for places, profiler, _, own in self._split(rows):
            target = Components(profiler.system, pair)
            rim[places] = boundary.region(profiler, target, own, cuts[places], points)
        self._check_solved(rows, rim)
        return unflatten(rim, shape)

    def overidentification_test(self) -> LikelihoodRatioTest:
        """The test that some θ satisfies all the equations, when there are more than parameters.

        Its statistic is chi-squared, with a degree of freedom for each surplus equation. Every
        other statistic is measured from this one (Qin and Lawless 1994).

        Raises:
            ValueError: If there are only as many equations as parameters.
        """
        if not self._surplus:
            raise ValueError(
                "There are only as many equations as parameters, so there is no side information "
                "to test. To test a value of θ, use test(value)."
            )
        statistic = np.full(len(self._usable), np.nan)
        for places, profiler, _, own in self._split(np.arange(len(statistic))):
            statistic[places] = 2 * np.maximum(profiler.free.value[own], 0.0)
        pvalue = special.chdtrc(self._surplus, statistic)
        return LikelihoodRatioTest(*(unflatten(a, self._shape) for a in (statistic, pvalue)))

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        if not self._value_shape:
            return super()._limits(rows, cuts)
        each = [self.profile(index)._limits(rows, cuts) for index in range(self._size)]
        low, high = np.stack(each, axis=-1)
        return low, high

    def _details(self) -> list[tuple[str, str]]:
        lines = super()._details()
        if self._surplus:
            statistic, pvalue = self.overidentification_test()
            freedom = f"{self._surplus} degree{'s' * (self._surplus > 1)} of freedom"
            text = f"statistic {number(statistic, 4)} on {freedom}, p = {number(pvalue, 3)}"
            lines.insert(0, ("Side information", text))
        return lines

    def _unbounded(self, interval: ConfidenceInterval, level: float) -> list[str]:
        if not self._value_shape:
            return super()._unbounded(interval, level)
        notes = ["Each component has its own interval, with the others profiled out."]
        for index, limits in enumerate(zip(*interval, strict=True)):
            part: Any = self.profile(index)
            notes += part._unbounded(ConfidenceInterval(*limits), level)
        return notes


def estimating_equations(
    x: Any,
    g: Callable[[Array, Array], Array],
    initial: ArrayLike,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    kinks: ArrayLike | Callable[[Array], Array] = (),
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
        kinks: Values of x at which g jumps or has a corner, or a function from θ to them. Those
            that stay put and come from a comparison, `maximum` or the like need not be named.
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
    theta = tracing.initial_theta(initial)
    traced = tracing.trace_equations(g, theta)
    rough = tracing.rough_growth(traced, theta.ravel())
    prepared = prepare(x, k=k, m=m, tail=tail, axis=axis, nan_policy=nan_policy, growth=rough)
    usable = prepared.faults.usable
    sides, scale = integrand.extent(prepared)
    equations = tracing.describe(traced, kinks, theta, sides, scale)

    def start(middle: Any) -> Array:
        return np.tile(theta.ravel(), (len(middle.low), 1))

    fitted = Fitted(prepared, equations, start, _DEPENDENT)
    for index, _, rows in fitted.split(np.arange(len(usable)), usable):
        centre, error, _ = (a[rows[0]] for a in fitted.groups[index].profiler.system.frame)
        tracing.check_steady_growth(equations, tracing.nudged(centre, error / 10), sides, scale)
    result = EquationsResult(fitted, theta.shape)
    result._warn()
    return result
