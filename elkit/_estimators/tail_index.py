"""`tail_index`."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

from elkit._data import validation
from elkit._data.preparation import Prepared
from elkit._data.split import SIDE_NAME
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Estimand, Given
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.index import TailIndex
from elkit._profiles.profile import Profile
from elkit._results.facts import Facts
from elkit._results.result import Result


@dataclass(frozen=True, kw_only=True)
class _IndexOfTail(Estimand):
    side: int

    def prepare(self, given: Given) -> Prepared:
        models = validation.with_one_index(validation.tail_models(given["tail"]))
        given = given | {"tail": (models[LEFT], models[RIGHT])}
        return self.split(given, growth={RIGHT: 1.0, LEFT: 1.0}, homogeneity=1.0)

    def profile(self, prepared: Prepared) -> Profile:
        return TailIndex.of(prepared, self.side, prepared.faults)

    def facts(self, prepared: Prepared, profile: Profile) -> Facts:
        # Weights have no part in a tail's shape.
        return replace(super().facts(prepared, profile), title=self.title)


@with_options
def tail_index(
    x: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    side: Literal["right", "left"] = "right",
    **options: Unpack[Options],
) -> Result:
    """Estimate the index α of a tail that decays as x^-α, with tests and intervals.

    It comes from that tail's likelihood alone, which is Pareto unless you name another model. The
    estimate is then Hill's (2.5). Moments exist only for orders below the index.

    Args:
        x: Independent observations, as for `mean`.
        side: Which tail.

    Raises:
        ValueError: If that side has no tail, or its model has no one index; and as for `mean`.

    Examples:
        >>> import elkit
        >>> result = elkit.tail_index(elkit.datasets.danish(), k=58)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.2f}, from {low:.2f} to {high:.2f}")
        1.89, from 1.45 to 2.42
    """
    sign = validation.side(side)
    estimand = _IndexOfTail(title=f"{SIDE_NAME[sign]} tail index", x=x, side=sign)
    return estimand.estimate(k, m, **options)
