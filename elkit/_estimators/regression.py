"""`regression`: the mean of a heavy-tailed response, given covariates."""

from typing import Any, Literal

import numpy as np

from elkit._data import design, factors, frames
from elkit._data.middles import Middles
from elkit._data.preparation import prepare
from elkit._data.table import Columns, Matrix
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._model.functionals import IDENTITY
from elkit._model.regression import Regression
from elkit._model.sample import LEFT, RIGHT
from elkit._results.equations import EquationsResult
from elkit._results.fitted import Defect, Fitted
from elkit._results.regression import RegressionResult
from elkit._tails.pareto import PARETO

_EXACT_FIT = (
    "dependent",
    "Some coefficient fits its rows exactly, so the data say nothing about its sampling error. "
    "This happens if y is a function of X, or if a category has one row, one value of y, or rows "
    "only in a tail. Merge or drop such categories, or use smaller tails.",
)
_NO_ROOT = (
    "no_root",
    "The log link has no finite coefficients on these data. It needs y to have a positive mean "
    "everywhere, so look for a category in which y is always zero, or use link='identity'.",
)
_LOG_WORDING = dict.fromkeys(
    (Defect.MIDDLE_NOT_FINITE, Defect.SLOPE_NOT_FINITE, Defect.UNIDENTIFIED, Defect.NO_ROOT),
    _NO_ROOT,
)


@joinable
def regression(
    y: Any,
    X: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    link: Literal["identity", "log"] = "identity",
    counts: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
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
        k: The size of the right tail of y, as for `mean`.
        m: The size of its left tail, as for `mean`.
        counts: How many times each row occurs.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies.
        nan_policy: "raise", "omit" or "propagate". A NaN in any column makes its row missing.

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
    log_link = link == "log"
    matrix, names = factors.expand(X)
    given = prepare(
        y,
        name="y",
        columns=Columns(counts, covariates={"X": Matrix(matrix, X)}),
        k=k,
        m=m,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
        growth={RIGHT: 1.0, LEFT: 1.0},
        homogeneity=None if log_link else 1.0,
    )
    size = given.table.covariates.shape[-1]  # type: ignore[union-attr]
    labels = frames.column_labels(names, "X", size)
    prepared, basis = design.orthonormal(given, labels)
    fitted = Fitted(
        Middles(prepared, IDENTITY, degree=1),
        Regression(IDENTITY, log_link),
        np.full(size, 0.0 if log_link else 1.0),
        {Defect.DEPENDENT: _EXACT_FIT, **(_LOG_WORDING if log_link else {})},
    )
    return RegressionResult(fitted, basis, link, names, (given, labels))
