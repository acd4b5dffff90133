"""The profile of 1/r, from that of a positive r."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elkit._arrays import Array
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Smooth
from elkit._runtime.pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False)
class Reciprocal(Profile):
    inner: Smooth

    @staticmethod
    def of(inner: Smooth) -> "Reciprocal":
        return Reciprocal(1 / inner.estimate, 1 / inner.centre, inner.usable, inner)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.inner.statistic(rows, self._inverted(values), wanted)

    def limits(self, rows: Array, cuts: Array, wanted: Array) -> Array:
        return 1 / self.inner.limits(rows, cuts, wanted[:, ::-1])[:, ::-1]

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        return self.inner.optimum(rows, self._inverted(values))

    def by_stock(
        self, rows: Array, values: Array | None, solver: Any, *, alone: bool
    ) -> tuple[Array, Callable[[], Any]]:
        return self.inner.by_stock(rows, self._inverted(values), solver, alone=alone)

    def function(self, h: Callable[[Array], Array]) -> Smooth:
        return self.inner.function(_OfReciprocal(h))

    def _inverted(self, values: Array | None) -> Array:
        if values is None:
            return None
        return self.xp.where(values == 0, np.inf, 1 / self.xp.where(values == 0, 1.0, values))


@dataclass(frozen=True)
class _OfReciprocal:
    """Unlike a closure, it can be pickled."""

    h: Callable[[Array], Array]

    def __call__(self, r: Array) -> Array:
        return self.h(1 / r)
