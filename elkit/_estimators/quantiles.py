"""`quantile` and `expected_shortfall`."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

from numpy.typing import ArrayLike

from elkit._data import reach, validation
from elkit._data.preparation import Prepared
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Estimand, Given
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.profile import Profile
from elkit._profiles.ranked import Quantile, Ranked
from elkit._profiles.shortfall import Shortfall
from elkit._results.facts import Facts
from elkit._results.result import Result
from elkit._runtime.arrays import Array, namespace
from elkit._text import option, percent


@dataclass(frozen=True, kw_only=True)
class AtProbability(Estimand):
    kind: type[Ranked]
    p: Array
    needed: tuple[int, ...]  # the sides that must have a tail if p lies beyond the data
    any_sign: bool = True
    sign: int = 1  # -1 for minus the quantity of -x, at 1 - p

    def _each_p(self, prepared: Prepared) -> Array:
        return validation.flat(namespace(prepared.n).asarray(self.p), prepared.faults.shape)

    def prepare(self, given: Given) -> Prepared:
        models, own = validation.tail_models(given["tail"]), self.kind.powers
        growth = {side: reach.order_for_rules(models[side], own[self.sign * side]) for side in own}
        against = {"p": validation.numbers(self.p, "p", traced=given["traced"]).shape}
        prepared = self.split(given, growth=growth, homogeneity=1.0, against=against)
        return reach.extended(prepared, self._each_p(prepared), self.needed)

    def profile(self, prepared: Prepared) -> Profile:
        p = self._each_p(prepared)
        for side in self.needed:
            reach.check(prepared, p, side)
        return self.kind.of(prepared, p, self.sign)

    def facts(self, prepared: Prepared, profile: Profile) -> Facts:
        facts, p = super().facts(prepared, profile), self._each_p(prepared)
        title = f"{percent(p[0])} {facts.title}" if (p == p[0]).all() else facts.title
        return replace(facts, title=title, measure=facts.title, p=p)


@with_options
def quantile(
    x: Any, p: ArrayLike, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]
) -> Result:
    """Estimate the p-quantile, or value at risk, with tests and intervals.

    This is the likelihood of Peng (2004) with P(X > θ) = 1 - p in place of the constraint (2.4).
    Between the thresholds the statistic is the binomial likelihood ratio, a step function of θ, so
    a limit is an observation. In a tail it is smooth, and reaches beyond the data. On a side with
    no tail, a limit is infinite if the quantile may lie beyond every observation.

    Args:
        x: Independent observations, as for `mean`. They must be in memory.
        p: A probability strictly between 0 and 1, or an array that broadcasts against the batch.
            For a data frame, each p is taken of each column.
        k: The size of the right tail, as for `mean`. A named rule gives even a light tail a model
            if fewer than two observations are expected beyond the quantile.

    Raises:
        ValueError: If p lies beyond the data on a side with no tail; and as for `mean`.

    Examples:
        >>> import elkit
        >>> result = elkit.quantile(elkit.datasets.danish(), 0.999, k=58, m=0)
        >>> low, high = result.confidence_interval(0.95)
        >>> print(f"{result.estimate:.1f}, from {low:.1f} to {high:.1f}")
        90.4, from 60.8 to 158.2
    """
    estimand = AtProbability(
        title=Quantile.name, x=x, kind=Quantile, p=reach.probability(p), needed=(RIGHT, LEFT)
    )
    return estimand.estimate(k, m, **options)


def _which_side(p: float) -> str:
    return (
        f"p = {p:g} could mean the lowest {percent(p)} of outcomes, or all the others. For the "
        f"lowest, as with returns, pass {option('side', 'left')}. For the others, pass "
        f"{option('side', 'right')}. For the highest {percent(p)}, use p = {1 - p:.12g}."
    )


@with_options
def expected_shortfall(
    x: Any,
    p: ArrayLike,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    side: Literal["right", "left"] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Estimate the mean of the outcomes beyond the p-quantile, with tests and intervals.

    For a continuous law this is E[X | X > the p-quantile], also called the tail value at risk. In
    general it is the least value over θ of θ + E(X - θ)₊/(1 - p), which counts only the needed
    part of an atom at the quantile. It exists only for a right tail index above one, and the upper
    limit is infinite if the data cannot rule out an index that low.

    With `side="left"` it is E[X | X < the p-quantile], as for returns, and the left tail counts.

    Args:
        x: Independent observations, as for `mean`. They must be in memory.
        p: A probability strictly between 0 and 1, or an array that broadcasts against the batch.
            For a data frame, each p is taken of each column.
        k: The size of the right tail, as for `mean`. A named rule gives even a light tail a model
            if fewer than two observations are expected beyond the quantile.
        side: Which outcomes are averaged: "right" for the highest 1 - p, "left" for the lowest p.
            It is "right" by default, and must be stated for a p under 0.5.

    Raises:
        ValueError: If p lies beyond the data on a side with no tail; and as for `mean`.

    Examples:
        >>> import elkit
        >>> result = elkit.expected_shortfall(elkit.datasets.danish(), 0.999, k=58, m=0)
        >>> low, high = result.confidence_interval(0.95)
        >>> print(f"{result.estimate:.1f}, from {low:.1f} to {high:.1f}")
        191.7, from 104.1 to 507.1
    """
    sign, p = validation.side("right" if side is None else side), reach.probability(p)
    if side is None:
        p = reach.unless_doubtful(p, p < 0.5, _which_side)
    title = "left " * (sign < 0) + Shortfall.name
    estimand = AtProbability(title=title, x=x, kind=Shortfall, p=p, needed=(sign,), sign=sign)
    return estimand.estimate(k, m, **options)
