"""What every profile answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elkit._arrays import Array, namespace
from elkit._profiles.design_effect import Influence
from elkit._profiles.reference import chi_squared_pvalue
from elkit._runtime.control import select

LEAST_CUT = 1e-12  # stands for a cut of zero, at which a limit is the estimate
WAYS = (-1, 1)  # toward the lower limit, and toward the upper


@dataclass(frozen=True, eq=False)
class Profile(ABC):
    """One quantity in each sample of a flattened batch. Under a trace it is a pytree.

    Questions come as columns: the `rows` of the batch that they are about, and whether each is
    `wanted`. An answer is NaN if it is not wanted, its sample is not usable, or its solve fails.
    """

    estimate: Array  # a vector's components lie along a second axis
    centre: Array  # where solves start: the estimate, or a finite value on the way to it
    usable: Array

    @abstractmethod
    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        """l(value); infinite if the model cannot reach it."""

    @abstractmethod
    def limits(self, rows: Array, cuts: Array, wanted: Array) -> Array:
        """The least and greatest scalar with l ≤ cut. They, and `wanted`, have two columns."""

    def confidence_set(self, rows: Array, cuts: Array, wanted: Array) -> Array:
        """Four columns: the limits, and the ends of any gap between them."""
        limits = self.limits(rows, cuts, wanted[:, None].repeat(2, axis=1))
        return self.xp.concatenate([limits, np.full(limits.shape, np.nan)], axis=1)

    def limit(self, rows: Array, cuts: Array, way: Array, wanted: Array) -> Array:
        """The upper limit where `way` is positive, and the lower one where it is negative."""
        both = self.xp.stack([wanted & (way < 0), wanted & (way > 0)], axis=1)
        found = self.limits(rows, self.xp.maximum(cuts, LEAST_CUT), both)
        return self.xp.where(way > 0, found[:, 1], found[:, 0])

    @abstractmethod
    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        """On the host: the statistics, and an `Optimum` for each sample that they rest on."""

    def by_stock(
        self, rows: Array, values: Array | None, solver: Any, *, alone: bool
    ) -> tuple[Array, Callable[[], Any]] | None:
        """`optimum` by a stock jaxopt solver, with the optima on demand.

        None if the statistic is not one smooth problem. A sample that is `alone` may raise.
        """
        return None

    def influence(self) -> Influence | None:
        """Each row's influence on the estimate, if the rows are dependent."""
        return None

    @property
    def design_effect(self) -> Array:
        """For each sample, and each component of a vector."""
        return select(self.usable, self.xp.ones(self.estimate.shape), np.nan)

    @property
    def unscaled(self) -> "Profile":
        """The profile that takes the rows as independent."""
        return self

    def scaled_alike(self, part: "Profile") -> "Profile":
        """One of `parts`, with this profile's design effect."""
        return part

    def calibrated(self, rows: Array, cuts: Array) -> Array:
        """The cuts on this statistic that have the levels of these chi-squared ones."""
        return cuts

    def unscaled_cuts(self, rows: Array, cuts: Array) -> Array:
        """The same, on the statistic of `unscaled`."""
        return cuts

    def cuts_of_parts(self, rows: Array, cuts: Array) -> Array:
        """The cuts on the statistics of `parts` that go with these on this one."""
        return cuts

    def pvalue(self, rows: Array, statistic: Array) -> Array:
        return chi_squared_pvalue(math.prod(self.value_shape), statistic)

    @property
    def anchor(self) -> Array:
        """A value whose statistic is zero: the estimate, or if that is undefined, the centre.

        So a / 0 has an infinite one. For 0 / 0 any value will do.
        """
        xp = self.xp
        centre = xp.where(xp.isnan(self.centre), 1.0, self.centre)
        return xp.where(xp.isnan(self.estimate), centre, self.estimate)

    def without_gaps(self) -> "Profile":
        """A profile whose statistic only rises away from the anchor, with the same limits."""
        return self

    @property
    def has_steps(self) -> bool:
        """Whether the statistic may be a step function."""
        return False

    @property
    def parts(self) -> tuple["Profile", ...]:
        """The likelihoods that are joined here, the modelled one first."""
        return (self,)

    def map(self, function: Callable[[Any], "Profile"]) -> "Profile":
        """Another quantity from the same likelihoods."""
        return function(self)

    def select(self, indices: Array) -> "Profile":
        """One component of a vector, or a vector of some, with the others profiled out."""
        return self

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.estimate.shape[1:]

    @property
    def xp(self) -> Any:
        return namespace(self.usable)

    def blank(self, rows: Array, *shape: int) -> Array:
        return self.xp.full((len(rows), *shape), np.nan)
