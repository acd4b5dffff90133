"""`expectation`: the likelihood for E g(X), with any g that JAX can trace."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from elkit._data.choices import Growths
from elkit._data.preparation import Prepared
from elkit._data.sizes import Side
from elkit._data.validation import TailSize
from elkit._estimators import integrand
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Estimand, Given, Parameter
from elkit._estimators.moments import wording_for
from elkit._model.equations import Expectation
from elkit._model.user_functions import evaluate
from elkit._profiles.profile import Profile
from elkit._results.facts import Facts
from elkit._results.result import Result
from elkit._runtime.arrays import Array, namespace
from elkit._runtime.user_function import Traced, check_concrete


@dataclass(frozen=True, kw_only=True)
class MeanOfFunction(Estimand):
    g: Traced
    stated: dict[int, float] | None  # its growth
    kinks: Array

    def prepare(self, given: Given) -> Prepared:
        check_concrete("g", (self.g, self.kinks), traced=given["traced"])
        rough = Growths(self.stated, self.g) if self.stated else integrand.rough_growth(self.g)
        return self.split(given, growth=rough)

    def profile(self, prepared: Prepared) -> Profile:
        where = integrand.extent(prepared)
        for side in where.sides:
            self._check_tail_values(prepared, side)
        equations = Expectation(integrand.describe(self.g, self.stated, self.kinks, where))
        known: Any = {"title": self.title, "x": None, "wording": wording_for(self.title)}
        return Parameter(equations=equations, powers=(0,), **known).profile(prepared)

    def _check_tail_values(self, prepared: Prepared, side: int) -> None:
        """The likelihood never evaluates g at the observations in a tail, so do that here."""
        _, size, _, largest, repeats, *_ = prepared.sides[side]
        values = evaluate(self.g, side * largest)
        inside = Side(largest, None, None, repeats).among_first(size) > 0
        bad = inside & ~namespace(values).isfinite(values)

        def explain(row: int) -> str:
            at = np.argmax(bad[row])
            return (
                f"g returns {integrand.word(values[row, at])} on the data, at x = "
                f"{side * largest[row, at]:g}. Make it finite on all of x."
            )

        prepared.faults.flag("not_finite", bad.any(axis=1), explain)

    def facts(self, prepared: Prepared, profile: Profile) -> Facts:
        return replace(super().facts(prepared, profile), g=self.g)


@with_options
def expectation(
    x: Any,
    g: Callable[[Array], Array],
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    growth: float | tuple[float, float] | None = None,
    kinks: ArrayLike = (),
    **options: Unpack[Options],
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
        growth: The power ρ, or a pair `(left, right)` of them; zero for a g that is bounded or
            logarithmic. By default it is found from g's values far beyond the data.
        kinks: Values of x at which g jumps, has a corner or turns sharply. Up to 32 that come
            from a comparison, `maximum`, `abs`, `clip` or the like are found without being named.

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
    traced, stated, named = (
        integrand.trace(g),
        integrand.stated_growth(growth),
        integrand.named_kinks(kinks),
    )
    estimand = MeanOfFunction(title="expectation", x=x, g=traced, stated=stated, kinks=named)
    return estimand.estimate(k, m, **options)
