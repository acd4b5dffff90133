"""The profile of a share 1 - 1/r, from that of the ratio r. An infinite ratio is a share of one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elkit._arrays import Array, namespace
from elkit._profiles.design_effect import Influence
from elkit._profiles.profile import Profile
from elkit._runtime.pytrees import pytree


def _share(ratio: Array, lift: Array) -> Array:
    return namespace(ratio).minimum(1 - 1 / ratio + lift, 1.0)


@pytree
@dataclass(frozen=True, eq=False)
class ShareOfTotal(Profile):
    ratio: Profile
    lift: Array  # for each sample. It is added to the share, which stops at one

    @staticmethod
    def of(ratio: Profile, lift: Array) -> "ShareOfTotal":
        estimate, centre = (_share(each, lift) for each in (ratio.estimate, ratio.centre))
        return ShareOfTotal(estimate, centre, ratio.usable, ratio, lift)

    def _ratio(self, rows: Array, share: Array) -> Array:
        """For a share above one it is negative, and so out of reach."""
        if share is None:
            return None
        xp, lift = self.xp, self.lift[rows]
        # The masses may reach a share of one, as a tail does, so that takes a search too.
        whole = xp.where(lift > 0, self.ratio.estimate[rows], 4 / np.finfo(float).eps)
        return xp.where(share == 1, whole, 1 / xp.where(share < 1, 1 - share + lift, -1.0))

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.ratio.statistic(rows, self._ratio(rows, values), wanted)

    def limits(self, rows: Array, cuts: Array, wanted: Array) -> Array:
        return _share(self.ratio.limits(rows, cuts, wanted), self.lift[rows, None])

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        return self.ratio.optimum(rows, self._ratio(rows, values))

    def by_stock(
        self, rows: Array, values: Array | None, solver: Any, *, alone: bool
    ) -> tuple[Array, Callable[[], Any]] | None:
        return self.ratio.by_stock(rows, self._ratio(rows, values), solver, alone=alone)

    def influence(self) -> Influence | None:
        return self.ratio.influence()
