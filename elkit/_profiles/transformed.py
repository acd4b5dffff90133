"""The profile of a monotone function of a ratio, from that of the ratio."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from elkit._profiles.design_effect import Influence
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Smooth
from elkit._runtime.arrays import Array, namespace, pytree


@dataclass(frozen=True, eq=False)
class Transformed(Profile):
    ratio: Smooth

    is_smooth = True

    @abstractmethod
    def to_ratio(self, rows: Array, values: Array) -> Array: ...

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.ratio.statistic(rows, self.to_ratio(rows, values), wanted)

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        return self.ratio.optimum(rows, None if values is None else self.to_ratio(rows, values))

    def using(self, route: Any) -> Profile:
        return replace(self, ratio=self.ratio.using(route))

    def influence(self) -> Influence | None:
        return self.ratio.influence()


@pytree
@dataclass(frozen=True, eq=False)
class Reciprocal(Transformed):
    """1/r, for a positive r."""

    @staticmethod
    def of(ratio: Smooth) -> "Reciprocal":
        return Reciprocal(1 / ratio.estimate, 1 / ratio.centre, ratio.usable, ratio)

    def to_ratio(self, rows: Array, values: Array) -> Array:
        return self.xp.where(values == 0, np.inf, 1 / self.xp.where(values == 0, 1.0, values))

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        return 1 / self.ratio.limits(rows, critical, wanted[:, ::-1])[:, ::-1]

    def function(self, h: Callable[[Array], Array]) -> Smooth:
        return self.ratio.function(partial(_of_reciprocal, h))


def _of_reciprocal(h: Callable[[Array], Array], ratio: Array) -> Array:
    return h(1 / ratio)


@pytree
@dataclass(frozen=True, eq=False)
class ShareOfTotal(Transformed):
    """1 - 1/r. An infinite ratio is a share of one."""

    lift: Array  # for each sample. It is added to the share, which stops at one

    @staticmethod
    def of(ratio: Smooth, lift: Array) -> "ShareOfTotal":
        estimate, centre = (_share(each, lift) for each in (ratio.estimate, ratio.centre))
        return ShareOfTotal(estimate, centre, ratio.usable, ratio, lift)

    def to_ratio(self, rows: Array, values: Array) -> Array:
        """For a share above one it is negative, and so out of reach."""
        xp, lift = self.xp, self.lift[rows]
        # The masses may reach a share of one, as a tail does, so that takes a search too.
        whole = xp.where(lift > 0, self.ratio.estimate[rows], 4 / np.finfo(float).eps)
        return xp.where(values == 1, whole, 1 / xp.where(values < 1, 1 - values + lift, -1.0))

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        return _share(self.ratio.limits(rows, critical, wanted), self.lift[rows, None])


def _share(ratio: Array, lift: Array) -> Array:
    return namespace(ratio).minimum(1 - 1 / ratio + lift, 1.0)
