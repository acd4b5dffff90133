"""`gini` and `top_share`. Each is 1 - D / E X, for a distorted mean D."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from elkit._data import reach, validation
from elkit._data.preparation import Prepared
from elkit._data.sizes import Reason
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.distorted import with_slope, wording_for_ranks
from elkit._estimators.estimand import Given, Parameter
from elkit._model.distortion import Distortion, MeanOverDistorted, OnRanks, PastOne, Scored
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles import scores
from elkit._profiles.profile import Profile
from elkit._profiles.scores import Ranks
from elkit._profiles.smooth import Smooth
from elkit._profiles.transformed import ShareOfTotal
from elkit._results.facts import Facts
from elkit._results.result import Result
from elkit._runtime.arrays import Array, is_traced, may_hold, namespace
from elkit._text import percent, phrase

_ROUNDED = 1 + 1e-8
_HAIR = 1e-6  # of the mean. It lifts a D that is so near zero that E X / D has no digits


@dataclass(frozen=True, kw_only=True)
class _Inequality(Parameter):
    equations: OnRanks
    powers: tuple[float, ...] = (0,)

    def prepare(self, given: Given, **more: Any) -> Prepared:
        return self.split(given, growth={RIGHT: 1.0, LEFT: 1.0}, homogeneity=1.0, **more)

    def scored(self, ranks: Ranks) -> tuple[Scored, Array]:
        """The covariates, and the `lift` of the share."""
        return scores.with_zeros_apart(ranks, *ranks.scored(self.equations)), 0.0 * ranks.prepared.n

    def profile(self, prepared: Prepared) -> Profile:
        self.check(prepared)
        (row, lift), past_one = self.scored(ranks := Ranks.of(prepared)), None
        sign = 1 + 0 * lift
        if may_hold(has_debts := (prepared.census.least < 0) | (prepared.sides[LEFT].size > 0)):
            past_one = self._past_one(ranks, row, has_debts)
            sign = prepared.xp.where(past_one.centre > _HAIR / 2, -1.0, 1.0)
            hair = _HAIR * (abs(past_one.centre) <= _HAIR / 2)
            row = row._replace(score=row.score + hair[:, None] * ranks.mean(ranks.x))
            lift = lift + hair
        fitted = self.fitted(ranks.with_rows(row._replace(sign=(sign * has_debts)[:, None])))
        return ShareOfTotal.of(self.smooth(prepared, fitted), lift, sign, past_one)

    def _past_one(self, ranks: Ranks, row: Scored, has_debts: Array) -> Smooth:
        mean, found = ranks.mean(ranks.x)[:, 0] * ranks.prepared.unit, ranks.prepared.faults
        found.flag(
            "negative_data",
            has_debts & ~(mean > 0),
            lambda row: (
                f"The {self.title} needs a positive total, but the mean is {mean[row]:g}. Check "
                "the signs, or measure the spread with the L-moment of order 2."
            ),
        )
        excess = (ranks.x - ranks.clipped).clip(min=0)
        rows = ranks.with_rows(row._replace(to_value=row.to_value + excess))
        quiet = replace(rows, faults=found.copy(is_quiet=True))
        quiet.faults.flag("no_debts", ~has_debts, str)
        own = replace(self, equations=PastOne(self.equations.distortions))
        return own.smooth(quiet, own.fitted(quiet))


@dataclass(frozen=True, kw_only=True)
class _TopShare(_Inequality):
    p: Array

    def shift(self, prepared: Prepared) -> Array:
        return validation.flat(namespace(prepared.n).asarray(self.p), prepared.faults.shape)

    def prepare(self, given: Given, **more: Any) -> Prepared:
        against = {"p": validation.numbers(self.p, "p", traced=given["traced"]).shape}
        prepared = super().prepare(given, against=against)
        prepared = reach.extended(prepared, 1 - self.shift(prepared), [RIGHT])
        if not may_hold(is_whole := self._is_whole(prepared)):
            return prepared
        _, size, reason, *_ = prepared.sides[RIGHT]
        reason = prepared.xp.where(
            is_whole, Reason.ALL_IN_TOP.value, 0 if reason is None else reason
        )
        return prepared.resized({RIGHT: size * ~is_whole}, {RIGHT: reason})

    def _is_whole(self, prepared: Prepared) -> Array:
        """Whether the top holds every value above zero."""
        if not may_hold(has_zeros := prepared.census.least == 0) or prepared.source.is_streamed:
            return prepared.n < 0
        with np.errstate(all="ignore"):
            ranks = Ranks.of(prepared)
            return has_zeros & (ranks.mean(ranks.x > 0)[:, 0] <= self.shift(prepared) * _ROUNDED)

    def scored(self, ranks: Ranks) -> tuple[Scored, Array]:
        row, _ = ranks.scored(self.equations, shift=self.shift(ranks.prepared))
        return scores.for_whole_top(ranks, row, self._is_whole(ranks.prepared))

    def check(self, prepared: Prepared) -> None:
        super().check(prepared)
        reach.check(prepared, 1 - (p := self.shift(prepared)), RIGHT, given=p)

    def facts(self, prepared: Prepared, profile: Profile) -> Facts:
        return replace(super().facts(prepared, profile), measure="top share")


@cache
def _of_gini() -> MeanOverDistorted:
    """D is the mean of the lesser of two values."""
    mirror = Distortion(*with_slope(lambda s: s * (2 - s)), np.zeros(0), 1.0)
    return MeanOverDistorted((Distortion(*with_slope(lambda s: s * s), np.zeros(0), 0.5, mirror),))


@cache
def _of_top_share() -> MeanOverDistorted:
    """D is what lies below the top."""
    mirror = Distortion(*with_slope(lambda s: jnp.where(s < 1, s, 1.0)), np.ones(1), 1.0)
    below = with_slope(lambda s: jnp.where(s > 0, s, 0.0))
    return MeanOverDistorted((Distortion(*below, np.zeros(1), 0.0, mirror),))


@with_options
def gini(x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]) -> Result:
    """Estimate the Gini coefficient E|X - X'| / (2 E X), with tests and intervals.

    It is one, less the mean distorted by ψ(s) = s² over the mean, and is found as `distorted_mean`
    is. With k = 0 the estimate is the usual one, without the factor n/(n - 1). The upper limit is 1
    if the data cannot rule out a tail that has no mean.

    Args:
        x: Independent amounts, in memory; otherwise as for `mean`. Some may be negative, if the
            mean is positive. The answer can then be above 1.

    Returns:
        A `Result`. If the fitted tail has no mean, the estimate is 1, with a warning.

    Raises:
        ValueError: If the mean is not positive, and as for `mean`.

    Examples:
        >>> import elkit
        >>> result = elkit.gini(elkit.datasets.danish(), k=58)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.3f}, from {low:.3f} to {high:.3f}")
        0.503, from 0.465 to 0.570
    """
    title, equations = "Gini coefficient", _of_gini()
    estimand = _Inequality(title=title, x=x, equations=equations, wording=wording_for_ranks(title))
    return estimand.estimate(k, m, **options)


def _which_group(p: float) -> str:
    return (
        f"p is the size of the top group, so p = {p:g} asks for the share of the top {percent(p)}. "
        f"For the top {percent(1 - p)}, use p = {1 - p:.12g}. If you do mean most of the sample, "
        f"pass {phrase('majority=True', '--majority')}."
    )


@with_options
def top_share(
    x: Any,
    p: ArrayLike,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    majority: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Estimate the share of the total that the top p hold, with tests and intervals.

    It is p times the expected shortfall at 1 - p, over the mean, and is found as `distorted_mean`
    is. The upper limit is 1 if the data cannot rule out a tail that has no mean.

    Args:
        x: Independent amounts, in memory; otherwise as for `mean`. Some may be negative, if the
            mean is positive. The answer can then be above 1.
        p: The size of the top group, such as 0.01 for the top 1%, or an array that broadcasts
            against the batch. For a data frame, each p is taken of each column.
        majority: Confirms a p above 0.5, which is otherwise refused as a likely slip for 1 - p.

    Returns:
        A `Result`. If the fitted tail has no mean, the estimate is 1, with a warning.

    Raises:
        ValueError: If the mean is not positive, if p lies beyond the data and there is no tail, and
            as for `mean`.

    Examples:
        >>> import elkit
        >>> result = elkit.top_share(elkit.datasets.danish(), 0.01, k=58)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.3f}, from {low:.3f} to {high:.3f}")
        0.168, from 0.127 to 0.267
    """
    p = reach.probability(p, "0.01 for the top 1%")
    p = p if majority else reach.unless_doubtful(p, p > 0.5, _which_group)
    is_one = not is_traced(p) and (p == p.flat[0]).all()
    title = f"share of the top {percent(p.flat[0])}" if is_one else "top share"
    equations = _of_top_share()
    estimand = _TopShare(
        title=title, x=x, p=p, equations=equations, wording=wording_for_ranks(title)
    )
    return estimand.estimate(k, m, **options)
