"""`regression`: the mean of a heavy-tailed response, given covariates."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from elkit._data import design_matrix, frames
from elkit._data.middles import Middles
from elkit._data.preparation import Prepared
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Estimand, Given
from elkit._model.equations import AffineEquations, mean_of_g
from elkit._model.functionals import IDENTITY, Functional
from elkit._model.likelihood import along, counts, weights
from elkit._model.sample import LEFT, RIGHT, Sample
from elkit._model.shapes import AllParams, PerEquation, Scalar, Theta
from elkit._profiles.fitted import Fitted, Wording
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Combinations, Smooth, expecting
from elkit._results.facts import Facts
from elkit._results.result import EquationsResult
from elkit._runtime.arrays import pytree
from elkit._solver import algebra, implicit, strips
from elkit._solver.fit import Defect
from elkit._text import option

_EXACT_FIT = (
    "Some coefficient fits its rows exactly, so the data say nothing about its sampling error. "
    "This happens if y is a function of X, or if a category has one row, one value of y, or rows "
    "only in a tail. Merge or drop such categories, or use smaller tails."
)


@pytree
@dataclass(frozen=True)
class Regression(AffineEquations):
    """The equations of least squares, or with a log link those of Poisson regression."""

    functional: Functional
    log_link: bool = field(metadata={"static": True})

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        predictor = along(theta, covariates)
        return covariates * (value - (jnp.exp(predictor) if self.log_link else predictor))

    def start(self, sample: Sample, params: AllParams) -> Theta:
        """Least squares; for a log link, the θ that comes nearest to a constant mean."""
        frozen, shapes = jax.lax.stop_gradient((sample, params))

        def sums(rows: Sample) -> tuple[Any, ...]:
            design = [rows.middle.covariates] + [tail.covariates for tail in rows.tails]
            values = [rows.middle.values] + [
                jnp.full_like(tail.row_counts, self.functional.tail_mean(tail, shape))
                for tail, shape in zip(rows.tails, shapes, strict=False)
            ]
            z, w, y = map(jnp.concatenate, (design, jax.tree.leaves(counts(rows)), values))
            if rows.middle.weights is not None:
                w *= jnp.concatenate(jax.tree.leaves(weights(rows)))
            # A column at a time, as the products of all pairs of columns could fill the memory.
            products = jax.lax.map(lambda column: along(w * column, z), z.T)
            return products, along(w * y, z), along(w, z), jnp.sum(w * y), jnp.sum(w)

        of_head = sums(strips.head(frozen))
        products, with_y, with_one, total, mass = strips.with_rest(of_head, frozen, sums)
        if self.log_link:
            return algebra.solve(products, jnp.log(total / mass) * with_one)
        # No gradient can flow back through the strips.
        root = algebra.solve(products, with_y)
        given = {"equations": self, "sample": sample, "params": params}
        return implicit.attach(lambda theta, of: mean_of_g(theta=theta, **of), root, given)

    @property
    def starts_at_root(self) -> bool:  # type: ignore[override]
        return not self.log_link


def _wording(log_link: bool) -> Wording:
    identity = option("link", "identity", "'")
    no_root = (
        "The log link has no finite coefficients on these data. It needs y to have a positive mean "
        f"everywhere, so look for a category in which y is always zero, or use {identity}."
    )
    defects = (
        Defect.MIDDLE_NOT_FINITE,
        Defect.SLOPE_NOT_FINITE,
        Defect.UNIDENTIFIED,
        Defect.NO_ROOT,
    )
    of_link = dict.fromkeys(defects * log_link, ("no_root", no_root))
    return {Defect.DEPENDENT: ("dependent", _EXACT_FIT), **of_link}


@dataclass(frozen=True, kw_only=True)
class Coefficients(Estimand):
    """They are `basis @ θ`, for the solver's θ in a design whose columns are orthonormal."""

    log_link: bool
    names: tuple[str, ...] | None
    basis: Any = None  # once the design has been restated

    result_type = EquationsResult

    def prepare(self, given: Given) -> Prepared:
        homogeneity = None if self.log_link else 1.0
        return self.split(given, growth={RIGHT: 1.0, LEFT: 1.0}, homogeneity=homogeneity)

    def _labels(self, prepared: Prepared) -> tuple[str, ...]:
        size = prepared.observations.table.covariates.shape[-1]  # type: ignore[union-attr]
        return frames.column_labels(self.names, "X", size)

    def joined(self, prepared: Prepared) -> Profile:
        restated, basis = design_matrix.orthonormal(prepared, self._labels(prepared))
        return Estimand.joined(replace(self, basis=basis), restated)

    def profile(self, prepared: Prepared) -> Profile:
        powers = np.full(len(self.basis), 0.0 if self.log_link else 1.0)
        equations, wording = Regression(IDENTITY, self.log_link), _wording(self.log_link)
        middles, coefficients = Middles(prepared, IDENTITY, 1), Combinations(self.basis)
        fitted = Fitted.of(middles, equations, powers, wording, expect=expecting(coefficients))
        return Smooth.of(fitted, coefficients, is_vector=True)

    def facts(self, prepared: Prepared, profile: Profile) -> Facts:
        labels = self._labels(prepared)
        link = "log: exp of a coefficient multiplies the mean" if self.log_link else "identity"
        names = self.names or tuple(f"X[{j}]" for j in range(len(labels)))
        return replace(super().facts(prepared, profile), labels=labels, names=names, link=link)


@with_options
def regression(
    y: Any,
    X: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    link: Literal["identity", "log"] = "identity",
    **options: Unpack[Options],
) -> EquationsResult:
    """Regress a heavy-tailed response on covariates, with tests, intervals and regions.

    The equations are E X(Y - X·β) = 0, those of least squares, or with a log link
    E X(Y - exp(X·β)) = 0, those of Poisson regression. They assume nothing of the variance. Only Y
    has modelled tails, and within a tail its law is taken not to depend on X. That is exact when X
    only rescales a Pareto tail.

    Args:
        y: The response of each independent row, in memory; otherwise as for `mean`.
        X: The whole design matrix, so an intercept needs a column of ones. A data frame's column
            names label the coefficients, and each of its columns of text or categories becomes a
            column of 0 and 1 for every category but the first; for the first too, if nothing
            before gives a constant. A batch shares one matrix, or X has the shape of `y` and a
            last axis for the columns.
        link: "identity" or "log".

    Returns:
        An `EquationsResult` for β, whose `profile` also takes a column's name.

    Raises:
        ValueError: If X is rank-deficient or of another length than `y`, and as for `mean`.

    Examples:
        >>> import elkit
        >>> design = [[1, 0], [1, 0], [1, 0], [1, 1], [1, 1], [1, 1]]
        >>> elkit.regression([1, 2, 6, 4, 5, 12], design, k=0, m=0).estimate.round(6)
        array([3., 4.])
    """
    if not isinstance(link, str) or link not in ("identity", "log"):
        raise ValueError(f"link must be 'identity' or 'log', not {link!r:.40}.")
    matrix, names = design_matrix.expand(X)
    covariates, is_log = {"X": matrix}, link == "log"
    estimand = Coefficients(
        title="regression",
        x=y,
        covariates=covariates,
        any_sign=not is_log,
        log_link=is_log,
        names=names,
    )
    return estimand.estimate(k, m, **options)
