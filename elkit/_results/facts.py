"""What is known of a result. `summary` and `cautions` put it into words, and fit nothing."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from elkit._data import faults, validation
from elkit._data.preparation import Prepared
from elkit._data.sizes import explain
from elkit._data.split import SIDE_NAME
from elkit._model.equations import AffineEquations
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles import scaled
from elkit._profiles.contrast import Ratio
from elkit._profiles.index import TailIndex
from elkit._profiles.optimum import tail_index
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Selection, Smooth
from elkit._profiles.transformed import BetweenOnes, ShareOfTotal, Transformed
from elkit._results.outliers import Outlier, driving_outliers, may_drive
from elkit._runtime.arrays import Array, rescale, take
from elkit._runtime.user_function import Traced, by_name, parameter_index


@dataclass(frozen=True, kw_only=True, eq=False)
class Facts:
    """Arrays have a row for each sample of the flattened batch."""

    title: str  # what is estimated, in lower case: "mean"
    profile: Profile
    shape: tuple[int, ...]  # of the batch
    fault: Array  # the status of each sample that is not usable
    prepared: Any = None  # the `Prepared` batch. A contrast has `operands` instead
    operands: tuple[tuple["Facts", Array], ...] = ()  # a and b, and the row of each for each sample
    is_ratio: bool = False  # and not their difference
    estimand: Any = None  # if it can be estimated again, with other tails
    g: Traced | None = None  # the user's function, if this is its expectation
    labels: tuple[str, ...] = ()  # of the covariates that the model assumes something of
    names: tuple[str, ...] | None = None  # of the components of a vector
    parameters: tuple[str, ...] = ()  # the names of θ's components, if the equations give them any
    link: str = ""  # of a regression, in words
    p: Array = None  # of a quantile or an expected shortfall
    measure: str = ""  # the title, less any p
    why_unbounded: str = ""  # what to say if a limit is infinite, where no one tail explains it

    @property
    def modelled(self) -> Any:
        """The `Smooth`, `Ranked` or `TailIndex` profile with the tails that were asked for."""
        first = self.profile.parts[0]
        if isinstance(first, Transformed):
            return first.ratio
        return first.forward if isinstance(first, Ratio) else first

    @property
    def is_share(self) -> bool:
        return isinstance(self.profile.parts[0], ShareOfTotal)

    @property
    def tends_to_one(self) -> bool:
        """Whether a tail that loses its mean takes the quantity to ±1, and not to infinity."""
        return isinstance(self.profile.parts[0], ShareOfTotal | BetweenOnes)

    @property
    def samples(self) -> list[Prepared]:
        """The independent batches that the profile rests on."""
        return [each for own, _ in self.operands for each in own.samples] or [self.prepared]

    @property
    def is_dependent(self) -> bool:
        return any(each.is_dependent for each in self.samples)

    def sizes(self) -> tuple[Array, ...]:
        """n, k and m."""
        if self.operands:
            return tuple(np.add(*(np.array(own.sizes())[:, rows] for own, rows in self.operands)))
        return self.prepared.n, self.prepared.sides[RIGHT].size, self.prepared.sides[LEFT].size

    def reason(self, side: int) -> Array:
        """Why the tail on that side has its size."""
        if self.operands:
            a, b = (own.reason(side).astype(object)[rows] for own, rows in self.operands)
            return "a: " + a + "; b: " + b
        if (codes := self.prepared.sides[side].reason) is None:
            return np.full(len(self.fault), "given")
        distinct, which = np.unique(codes, return_inverse=True)
        return np.array([explain(int(code)) for code in distinct], object)[which]

    def status(self) -> Array:
        estimate = self.profile.estimate.reshape(len(self.fault), -1)
        status = np.where(self.profile.usable, faults.OK, self.fault)
        if not np.isfinite(estimate).all():
            status[self.profile.usable & np.isinf(estimate).any(axis=1)] = faults.INFINITE
            status[self.profile.usable & np.isnan(estimate).any(axis=1)] = faults.UNDEFINED
        return status

    def name_of(self, index: int) -> str:
        return self.names[index] if self.names else f"θ[{index}]"

    def tail_indices(self, row: int) -> dict[int, float]:
        """The fitted index of each tail that a usable sample has."""
        sides, params = self.prepared.sides, self.modelled.tail_params(row)
        return {side: float(tail_index(sides[side].model, own)) for side, own in params.items()}

    def inflation(self, row: int, level: float) -> float:
        """By how much dependence raises the critical value. Rows count as so many times fewer."""
        if not self.is_dependent:
            return 1.0
        critical = special.chdtri(math.prod(self.profile.value_shape), 1 - level)
        return float(
            self.profile.unscaled_critical(np.array([row]), np.array([critical]))[0] / critical
        )

    @cached_property
    def outliers(self) -> list[Outlier]:
        """Those that drive the estimate of a smooth quantity."""
        modelled = self.modelled
        groups = modelled.fitted.groups if isinstance(modelled, Smooth) else ()
        if not any(may_drive(group.fit.leverage) for group in groups):
            return []
        finite = np.isfinite(modelled.estimate).reshape(len(self.fault), -1).all(axis=1)
        leverage = modelled.fitted.by_sample(lambda group: group.fit.leverage) * finite
        sides = [side for side in (RIGHT, LEFT) if modelled.growth(side) > 0]
        return [o for s in sides for o in driving_outliers(self.prepared, s, leverage)]

    def observed(self, row: int) -> tuple[Array, Array, Array]:
        """A usable sample with no tail modelled: the functional's values, masses and covariates."""
        fitted, prepared = self.modelled.fitted, self.prepared
        functional, unit = fitted.middles.functional, prepared.unit[row]
        if prepared.has_columns:
            x, counts, _, z, weights, *_ = take(prepared.observations.table, prepared.rows[row])
            masses = counts if weights is None else counts * weights
            return functional(x / unit), masses, None if z is None else z.T
        middle = take(fitted.groups[fitted.group_of[row]].sample.middle, fitted.row_in_group[row])
        tails = [
            side * each.largest[row, : each.size[row]] for side, each in prepared.sides.items()
        ]
        outer = functional(np.concatenate(tails) / unit)
        return np.append(middle.values, outer), np.append(middle.counts, np.ones(len(outer))), None

    @property
    def is_expectation(self) -> bool:
        """Whether the quantity is θ itself, in one equation that is affine in a function of x."""
        fitted, quantity = self.modelled.fitted, self.modelled.quantity
        is_affine = isinstance(fitted.equations, AffineEquations)
        return is_affine and fitted.is_scalar and isinstance(quantity, Selection)

    def plain_estimate(self, row: int) -> float | None:
        """The estimate with no tail at all, if the equation's sums at two values of θ give it."""
        if not self.is_expectation:
            return None
        at, (values, masses, z) = self.modelled.fitted.equations.at, self.observed(row)
        at_zero = masses @ at(values, 0.0, z)
        step = 1 + abs(at_zero)  # a shorter one could be lost beside the outlier
        slope = (masses @ at(values, step, z) - at_zero) / step
        return rescale(np.array(-at_zero / slope), self.modelled.bits[row, 0]).item()

    def index(self, of: Any) -> int:
        """The position of a component, which may be given by its name."""
        names = self.names or ()
        if self.parameters and isinstance(of, str):
            return parameter_index(self.parameters, of)
        if names and isinstance(of, str):
            if names.count(of) != 1:
                raise ValueError(
                    f"X has {names.count(of)} columns named {of!r:.40}. Pass an index, or one of "
                    f"{', '.join(map(repr, names)):.200}."
                )
            return names.index(of)
        position = validation.component(of, self.profile.value_shape)
        if str(of) in names and names[position] != str(of):
            raise ValueError(
                f"{of} is both the name of a column and the position of {names[position]!r}. Pass "
                f"the name that you mean as a string: '{of}' or {names[position]!r}."
            )
        return position

    def at(self, index: int) -> "Facts":
        """Those of one component of a vector."""
        if not self.profile.value_shape:
            return self
        title = f"{'coefficient of' if self.link else 'parameter'} {self.name_of(index)}"
        profile = self.profile.select(index)
        return replace(self, title=title, profile=profile, names=None, estimand=None)

    def component(self, of: Any) -> "Facts":
        """Those of a component or a function of what is estimated."""
        if not isinstance(self.profile.parts[0], Smooth):
            raise ValueError(f"The {self.title} has no parameters to profile out.")
        if self.parameters and isinstance(of, str):
            profile = self.profile.map(partial(Smooth.parameter, index=self.index(of)))
            return replace(
                self, title=f"parameter {of}", profile=profile, names=None, estimand=None
            )
        if not callable(of):
            return self.at(self.index(of))
        if self.parameters and self.profile.value_shape:
            of = partial(by_name, of, self.parameters)
        if self.modelled.bits.any():
            raise ValueError(
                f"The {self.title} is too large or too small for a function of it. Rescale x."
            )
        with np.errstate(all="ignore"):
            profile = self.profile.map(lambda part: part.function(of))
        lost = faults.Faults(self.shape)
        lost.flag(
            "not_finite",
            self.profile.usable & ~profile.usable,
            lambda _: (
                "Near the estimate, h is NaN or infinite, or does not change with θ. Pass a "
                "function that is finite there and has a slope."
            ),
        )
        lost.warn()
        changes: Any = {"names": None, "estimand": None}
        fault = np.where(self.profile.usable, lost.status, self.fault)
        return replace(self, title="function of θ", profile=profile, fault=fault, **changes)

    def tail_index(self, side: int) -> "Facts":
        """Those of one tail's index."""
        if self.operands:
            raise ValueError(f"The {self.title} has no one tail. Ask each sample's own result.")
        prepared = self.prepared.with_pareto_tails()
        found = prepared.faults.copy()
        with np.errstate(all="ignore"):
            profile = scaled.of_estimate(TailIndex.of(prepared, side, found), found)
        found.warn()
        title, fault = f"{SIDE_NAME[side]} tail index", found.status
        return Facts(title=title, profile=profile, shape=self.shape, fault=fault, prepared=prepared)
