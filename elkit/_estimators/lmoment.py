"""`lmoment`. The L-moment λ_r is a distorted mean whose ψ is a polynomial of degree r."""

from dataclasses import dataclass
from functools import cache, partial
from math import comb
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from elkit._data import validation
from elkit._data.preparation import Prepared
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.distorted import with_slope, wording_for_ranks
from elkit._estimators.estimand import Given, Parameter
from elkit._estimators.moments import raw_moment
from elkit._model.distortion import Distortion, LMoment, LMomentRatio
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.profile import Profile
from elkit._profiles.scores import Ranks
from elkit._profiles.transformed import BetweenOnes
from elkit._results.result import Result
from elkit._runtime.arrays import Array, namespace

GREATEST_ORDER = 10  # beyond it, the polynomial's terms cancel to fewer than nine digits
_NAMES = {3: "L-skewness", 4: "L-kurtosis"}


def polynomial(order: int) -> Array:
    """The coefficients of s, s², ... in ψ. They are padded, so that all orders share a kernel."""
    terms = ((-1) ** j * comb(order - 1, j) * comb(order - 1 + j, j) for j in range(order))
    coefficients = [term // (j + 1) for j, term in enumerate(terms)]
    return np.pad(np.array(coefficients, float), (0, GREATEST_ORDER - order))


def distortion(coefficients: Array, s: Array, n: Array = np.inf) -> Array:
    """ψ(s). For a sample of n, each power becomes the same chance in draws without replacement."""
    xp, total = namespace(s), 0 * s
    for j in reversed(range(len(coefficients))):
        total = (coefficients[j] + total) * (s - j / n) / xp.where(j < n, 1 - j / n, 1.0)
    return total


def _described(right: Array, left: Array) -> Distortion:
    def of(coefficients: Array, mirror: Distortion | None = None) -> Distortion:
        function = partial(jnp.polyval, np.append(coefficients[::-1], 0.0))
        lowest = np.argmax(coefficients != 0) + 1
        return Distortion(*with_slope(function), np.zeros(0), 1 / lowest, mirror)

    return of(right, of(left))


def _polynomials(order: int, is_ratio: bool, side: int = RIGHT) -> list[Array]:
    """Those of the equation's distorted means; on the left, their mirror images."""
    own, second = (polynomial(r) * side ** (r - 1) for r in (order, 2))
    return [second + own, second - own] if is_ratio else [own]


@cache
def _equations(order: int, is_ratio: bool) -> LMoment:
    sides = (_polynomials(order, is_ratio, side) for side in (RIGHT, LEFT))
    least = 0.0 if order == 2 else -np.inf
    kind = LMomentRatio if is_ratio else LMoment
    return kind(tuple(map(_described, *sides)), (-1.0) ** order, least)


@dataclass(frozen=True, kw_only=True)
class _OfOrder(Parameter):
    equations: LMoment
    order: int

    def prepare(self, given: Given) -> Prepared:
        return self.split(given, growth={RIGHT: 1.0, LEFT: 1.0}, homogeneity=1.0)

    def profile(self, prepared: Prepared) -> Profile:
        n, is_ratio = prepared.n, isinstance(self.equations, LMomentRatio)
        prepared.faults.flag(
            "too_few",
            n <= self.order,
            lambda row: f"The {self.title} needs over {self.order} values, and there are {n[row]}.",
        )
        ranks, rows = Ranks.of(prepared), []
        for index, own in enumerate(_polynomials(self.order, is_ratio)):
            unbiased = partial(distortion, own, n=n[:, None])
            row, fitted = ranks.scored(self.equations, index, in_sample=unbiased)
            rows.append(row)
            prepared.faults.flag(
                "constant",
                is_ratio & ~(fitted > 1e-12 * ranks.mean(abs(ranks.x - ranks.mean(ranks.x))))[:, 0],
                lambda _: (
                    f"The sample's {self.title} is not between -1 and 1, as a law's is. It has too "
                    "few values that differ from the rest. Use a lower order, or more data."
                ),
            )
        found = self.smooth(prepared, self.fitted(ranks.with_rows(*rows)))
        return BetweenOnes.of(found) if is_ratio else found


def checked_order(order: Any) -> int:
    if np.ndim(order):
        raise ValueError("lmoment takes one order. Call it once for each.")
    return validation.whole_number("order", order, least=1, most=GREATEST_ORDER)


@with_options
def lmoment(
    x: Any,
    order: int,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    standardize: bool = True,
    **options: Unpack[Options],
) -> Result:
    """Estimate an L-moment (Hosking 1990), with tests and intervals.

    L-moments exist wherever the mean does, so they measure the spread and shape of heavy tails.
    With k = m = 0 the estimate is that of `scipy.stats.lmoment`, and it is found as
    `distorted_mean` is. A limit of a ratio is 1 or -1 if the data cannot rule out a tail that has
    no mean.

    Args:
        x: Independent observations, in memory; otherwise as for `mean`.
        order: A whole number up to 10. Order 1 is the mean, and 2 is half the mean distance
            between two values.
        standardize: Whether an order from 3 on is divided by the second. Order 3 then gives the
            L-skewness, and 4 the L-kurtosis.

    Raises:
        ValueError: If there are no more values than the order, and as for `mean`.

    Examples:
        >>> import elkit
        >>> result = elkit.lmoment(elkit.datasets.danish(), 3)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.3f}, from {low:.3f} to {high:.3f}")
        0.681, from 0.636 to 0.756
    """
    if (order := checked_order(order)) == 1:
        return raw_moment(x, 1.0, False).estimate(k, m, **options)
    is_ratio = bool(standardize) and order > 2
    title = f"L-moment{' ratio' * is_ratio} of order {order}"
    title = _NAMES.get(order, title) if is_ratio else title
    estimand = _OfOrder(
        title=title,
        x=x,
        order=order,
        equations=_equations(order, is_ratio),
        powers=(0 if is_ratio else 1,),
        wording=wording_for_ranks(title),
        any_sign=True,
    )
    return estimand.estimate(k, m, **options)
