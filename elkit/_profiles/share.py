"""The profile of a share 1 - 1/r, from that of the ratio r. An infinite ratio is a share of one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elkit._arrays import Array, namespace
from elkit._profiles.design_effect import Influence
from elkit._profiles.profile import Profile
from elkit._runtime.pytrees import pytree


def _ratio(share: Array) -> Array:
    """For a share above one it is negative, and so out of reach."""
    if share is None:
        return None
    # A share of one may be reached by the masses as well as by a tail, so it takes a search too.
    return 1 / namespace(share).where(share == 1, np.finfo(float).eps / 4, 1 - share)


@pytree
@dataclass(frozen=True, eq=False)
class ShareOfTotal(Profile):
    ratio: Profile

    @staticmethod
    def of(ratio: Profile) -> "ShareOfTotal":
        return ShareOfTotal(1 - 1 / ratio.estimate, 1 - 1 / ratio.centre, ratio.usable, ratio)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.ratio.statistic(rows, _ratio(values), wanted)

    def limits(self, rows: Array, cuts: Array, wanted: Array) -> Array:
        return 1 - 1 / self.ratio.limits(rows, cuts, wanted)

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        return self.ratio.optimum(rows, _ratio(values))

    def by_stock(
        self, rows: Array, values: Array | None, solver: Any, *, alone: bool
    ) -> tuple[Array, Callable[[], Any]] | None:
        return self.ratio.by_stock(rows, _ratio(values), solver, alone=alone)

    def influence(self) -> Influence | None:
        return self.ratio.influence()
