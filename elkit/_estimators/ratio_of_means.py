"""`ratio_of_means`: E X / E D, from paired columns."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from elkit._data.preparation import Prepared
from elkit._estimators.estimand import Estimand, Parameter
from elkit._estimators.fronts import estimator
from elkit._estimators.moments import wording_for
from elkit._model.equations import AffineEquations, separate_roots
from elkit._model.functionals import IDENTITY, Functional
from elkit._model.sample import Sample, Tail
from elkit._model.shapes import AllParams, PerEquation, Scalar, Theta
from elkit._runtime.pytrees import pytree


@pytree
@dataclass(frozen=True)
class RatioOfMeans(AffineEquations):
    """E(X - θD) = 0."""

    functional: Functional

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return value - theta * covariates[0]

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return separate_roots(self, sample, params, 1)

    @property
    def starts_at_root(self) -> bool:
        return True

    def divergence(self, tail: Tail) -> Theta:
        return jnp.array([1.0 * tail.side])


class Quotient(Parameter):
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


@estimator
def ratio_of_means(x: Any, denominator: Any) -> Estimand:
    """Estimate E X / E D from paired columns, such as revenue per session or loss per exposure.

    The equation is E(X - θD) = 0. Only X has modelled tails, and within a tail its law is taken not
    to depend on D. For two independent samples, use `ratio` or `compare`.

    Args:
        x: The numerator of each independent row, in memory; otherwise as for `mean`.
        denominator: D for each row. It may be zero, but not negative. It has the shape of `x`, or
            is one vector for the whole batch.

    Returns:
        A `Result`. Its summary cautions if D is heavy-tailed, or if the tail's shape depends on it.

    Raises:
        ValueError: If the columns differ in length, if D is negative or always zero, and as for
            `mean`.

    Examples:
        >>> import elkit
        >>> revenue, sessions = [0, 12, 3, 0, 40, 5], [1, 4, 2, 1, 5, 2]
        >>> round(elkit.ratio_of_means(revenue, sessions, k=0, m=0).estimate, 6)
        4.0
    """
    return Quotient(
        title="ratio of means",
        x=x,
        covariates={"denominator": denominator},
        labels=("the denominator",),
        equations=RatioOfMeans(IDENTITY),
        powers=(1,),
        wording=wording_for("ratio of means"),
    )
