"""`ratio_of_means`: E X / E D, from paired columns."""

from typing import Any

from elkit._data.preparation import prepare
from elkit._data.table import Columns
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._model.functionals import IDENTITY
from elkit._model.sample import LEFT, RIGHT
from elkit._model.weighted import RatioOfMeans
from elkit._results.expectation import QuotientResult
from elkit._results.result import Result
from elkit._tails.pareto import PARETO


@joinable
def ratio_of_means(
    x: Any,
    denominator: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    counts: Any = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Result:
    """Estimate E X / E D from paired columns, such as revenue per session or loss per exposure.

    The equation is E(X - θD) = 0. Only X has modelled tails, and within a tail its law is taken not
    to depend on D. For two independent samples, use `ratio` or `compare`.

    Args:
        x: The numerator of each independent row, in memory; otherwise as for `mean`.
        denominator: D for each row. It may be zero, but not negative. It has the shape of `x`, or
            is one vector for the whole batch.
        k: The size of the right tail of x, as for `mean`.
        m: The size of its left tail, as for `mean`.
        counts: How many times each row occurs.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies.
        nan_policy: "raise", "omit" or "propagate". A NaN in any column makes its row missing.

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
    prepared = prepare(
        x,
        columns=Columns(counts, covariates={"denominator": denominator}),
        k=k,
        m=m,
        tail=tail,
        axis=axis,
        nan_policy=nan_policy,
        growth={RIGHT: 1.0, LEFT: 1.0},
        homogeneity=1.0,
    )
    column = prepared.table.covariates  # type: ignore[union-attr]
    least, greatest = (end(axis=(1, 2))[prepared.rows] for end in (column.min, column.max))  # type: ignore[union-attr]
    prepared.faults.flag(
        "bad_denominator",
        (least < 0) | (greatest == 0),
        lambda row: (
            f"denominator holds the negative value {least[row]:g}, so its mean might be zero. It "
            "must be an amount, such as a count or an exposure. Correct or remove those rows."
            if least[row] < 0
            else "denominator is zero in every row, so there is no ratio. Check that column."
        ),
    )
    return QuotientResult(prepared, RatioOfMeans(IDENTITY), "ratio of means", "the denominator")
