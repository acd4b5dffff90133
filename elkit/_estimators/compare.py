"""`compare`: two arms of an experiment, with one tail between them."""

from typing import Any

import numpy as np

from elkit._data import arms, frames, validation
from elkit._data.arms import ARM_NAMES, CONSTANT_ARM, ArmMiddles
from elkit._data.middles import Middles
from elkit._data.opening import open_source
from elkit._data.pooled import PooledSource
from elkit._data.preparation import prepare
from elkit._data.source import Source
from elkit._data.table import Columns
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.robust import joinable
from elkit._model.arms import Arms
from elkit._model.functionals import IDENTITY
from elkit._model.sample import LEFT, RIGHT
from elkit._results.arms import SharedDifference, SharedRatio
from elkit._results.comparison import Comparison
from elkit._results.fitted import Defect, Fitted
from elkit._results.sample_result import ComponentsResult
from elkit._tails.pareto import PARETO


@joinable
def compare(
    treatment: Any,
    control: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    counts: tuple[Any, Any] | None = None,
    tail: Tails = PARETO,
    axis: int | None = 0,
    nan_policy: NanPolicy = "raise",
) -> Comparison:
    """Compare the means of two arms that share one tail: their difference, ratio and a p-value.

    The arms are pooled. Beyond one threshold they have one law, and each has its own chance of
    getting there; below it, each has free masses. Which arm the very largest values fell in then
    no longer decides the test. The assumption holds if the treatment does nothing, or rescales a
    Pareto tail. For a tail of its own in each arm, use `difference` or `ratio`.

    Args:
        treatment: Independent observations, of any kind that `mean` takes.
        control: The same, independent of those, and of any length. Batches broadcast, so one
            control can serve several treatments.
        k: How many of the pooled values form the right tail, as for `mean`. "auto" takes about
            twice what `mean` would for the pooled sample.
        m: The same for the left tail.
        counts: A pair: how many times each value of the treatment, and of the control, occurs.
        tail: The tail model, or a pair `(left, right)` of them.
        axis: The axis along which one sample lies. A vector is always one sample.
        nan_policy: "raise", "omit" or "propagate".

    Returns:
        A `Comparison`, whose `difference` and `ratio` are each a `Result`.

    Raises:
        ValueError: If an arm is constant or lies wholly in the tails, and as for `mean`.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> result = elkit.compare(1.2 * losses[::2], losses[1::2])
        >>> low, high = result.ratio.confidence_interval()
        >>> print(f"{result.ratio.estimate:.2f}, from {low:.2f} to {high:.2f}")
        1.08, from 0.94 to 1.23
    """
    given = (treatment, control)
    axes = [axis if axis in (None, 0) or _dimensions(x) != 1 else 0 for x in given]
    data: Any = PooledSource(*map(_open, ARM_NAMES, given, axes))
    columns = Columns()
    if counts is not None:
        data, columns = arms.with_counts(data, counts, [np.shape(x) for x in given], axes)
        for name, x, own, along, place in zip(ARM_NAMES, given, counts, axes, "01", strict=True):
            frames.warn_of_order({name: x, f"counts[{place}]": own}, along)
    prepared = prepare(
        data,
        columns=columns,
        k=k,
        m=m,
        tail=tail,
        axis=-1,
        nan_policy=nan_policy,
        growth={RIGHT: 1.0, LEFT: 1.0},
        homogeneity=1.0,
    )
    automatic = [
        s for s, size in ((RIGHT, k), (LEFT, m)) if isinstance(size, str) and size == "auto"
    ]
    prepared, grown = arms.widened(prepared, automatic)
    middles = ArmMiddles(prepared) if counts is None else Middles(prepared, IDENTITY, degree=1)
    sizes = arms.checked_sizes(middles)

    wording = dict.fromkeys((Defect.DEPENDENT, Defect.UNIDENTIFIED), ("constant", CONSTANT_ARM))
    fitted = Fitted(middles, Arms(IDENTITY), np.ones(2), wording)
    means = [ComponentsResult(fitted, (j,), f"{name}'s mean") for j, name in enumerate(ARM_NAMES)]
    contrasts = SharedDifference(fitted, grown), SharedRatio(fitted, grown, means)
    return Comparison(*contrasts, means[0], means[1], sizes)


def _dimensions(x: Any) -> int:
    return x.ndim if hasattr(x, "ndim") else validation.numbers(x).ndim


def _open(name: str, x: Any, axis: int | None) -> Source:
    try:
        return open_source(x, axis)
    except ValueError as error:
        raise ValueError(f"In the {name}: {error}") from error
