"""`ratio_of_means`: E X / E D, from paired columns."""

from dataclasses import dataclass
from typing import Any, Unpack

import jax.numpy as jnp

from elkit._data.preparation import Prepared, prepare
from elkit._data.table import Columns
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Parameter
from elkit._estimators.moments import wording_for
from elkit._model.equations import AffineEquations, separate_roots
from elkit._model.functionals import IDENTITY, Functional
from elkit._model.sample import RIGHT, Sample, Tail
from elkit._model.shapes import AllParams, PerEquation, Scalar, Theta
from elkit._profiles.profile import Profile
from elkit._profiles.transformed import Reciprocal
from elkit._results.result import Result
from elkit._runtime.arrays import may_hold, pytree, select


@pytree
@dataclass(frozen=True)
class RatioOfMeans(AffineEquations):
    """E(X - θD) = 0."""

    functional: Functional

    starts_at_root = True

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return value - theta * covariates[0]

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return separate_roots(self, sample, params, 1)

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([1.0 * tail.side])


class Quotient(Parameter):
    def guards(self, prepared: Prepared) -> list[Profile]:
        """The inverse ratio's likelihood, which gives the denominator a tail, if x is an amount."""
        if not prepared.settings.is_plain(RIGHT):
            return []
        table = prepared.sorted_rows()
        is_amount = prepared.faults.usable & (prepared.census.least >= 0)
        if not may_hold(is_amount):
            return []
        x, d = (
            select(is_amount, each, 0 * table.counts + 1.0)
            for each in (table.values, table.covariates[..., 0])
        )
        weights = None if table.weights is None else select(is_amount, table.weights, d)
        columns = Columns(table.counts, None, {"denominator": x}, weights)
        split: Any = {"k": "auto", "m": 0, "tail": "robust", "axis": 1, "nan_policy": "raise"}
        split |= {"growth": prepared.settings.growth, "homogeneity": 1.0}
        inverse = prepare(d, columns=columns, traced=prepared.is_traced, **split)
        self.check(inverse)
        inverse.faults.flag("no_tail", inverse.sides[RIGHT].size == 0, str)
        if not may_hold(inverse.faults.usable):
            return []
        return [Reciprocal.of(self.smooth(inverse, self.fitted(inverse)))]

    def check(self, prepared: Prepared) -> None:
        column = prepared.table.covariates  # type: ignore[union-attr]
        least, greatest = column.min(axis=(1, 2)), column.max(axis=(1, 2))
        prepared.faults.flag(
            "bad_denominator",
            (least < 0) | (greatest == 0),
            lambda row: (
                f"denominator holds the negative value {least[row]:g}, so its mean might be zero. "
                "It must be an amount, such as a count or an exposure. Correct or remove those "
                "rows."
                if least[row] < 0
                else "denominator is zero in every row, so there is no ratio. Check that column."
            ),
        )


@with_options
def ratio_of_means(
    x: Any, denominator: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]
) -> Result:
    """Estimate E X / E D from paired columns, such as revenue per session or loss per exposure.

    The equation is E(X - θD) = 0. Within a tail of X, its law is taken not to depend on D. The
    plain call also joins a likelihood in which D has the tail, if X is never negative. For two
    independent samples, use `ratio` or `compare`.

    Args:
        x: The numerator of each independent row, in memory; otherwise as for `mean`.
        denominator: D for each row. It may be zero, but not negative. It has the shape of `x`, or
            is one vector for the whole batch.

    Returns:
        A `Result`. Its summary cautions if D is heavy-tailed and has no tail, or if the shape of
        X's tail depends on it.

    Raises:
        ValueError: If the columns differ in length, if D is negative or always zero, and as for
            `mean`.

    Examples:
        >>> import elkit
        >>> revenue, sessions = [0, 12, 3, 0, 40, 5], [1, 4, 2, 1, 5, 2]
        >>> round(elkit.ratio_of_means(revenue, sessions, k=0, m=0).estimate, 6)
        4.0
    """
    estimand = Quotient(
        title="ratio of means",
        x=x,
        covariates={"denominator": denominator},
        labels=("the denominator",),
        equations=RatioOfMeans(IDENTITY),
        powers=(1,),
        any_sign=True,
        wording=wording_for("ratio of means"),
    )
    return estimand.estimate(k, m, **options)
