"""The profile of a smooth function of θ: each statistic or limit is one question to the solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Self

import jax
import numpy as np

from elkit._data import faults
from elkit._model.targets import Components, Function, InBasis, Target
from elkit._profiles import design_effect, optimum, solving
from elkit._profiles.design_effect import Influence, chi_squared_pvalue, f_pvalue
from elkit._profiles.fitted import Fitted, Group
from elkit._profiles.jaxopt_route import JaxoptRoute, optima
from elkit._profiles.optimum import Gathered
from elkit._profiles.profile import Profile
from elkit._profiles.running import every_row
from elkit._profiles.solving import Subject
from elkit._runtime.arrays import (
    Array,
    frozen,
    in_order,
    may_hold,
    namespace,
    pytree,
    rescale,
    take,
)
from elkit._runtime.user_function import Traced, check_concrete, trace_in_theta
from elkit._solver.problem import divergence, greatest_steps
from elkit._solver.solutions import with_divergence

_MOST_ATTEMPTS = 3


class Quantity(ABC):
    """A JAX pytree. Its components lie along a last axis, even if there is only one."""

    @abstractmethod
    def of(self, theta: Array) -> Array: ...

    @abstractmethod
    def errors(self, fitted: Fitted) -> Array:
        """Rough standard errors, for each sample."""

    @abstractmethod
    def bits(self, fitted: Fitted) -> Array:
        """As `Fitted.bits` has them for θ."""

    @abstractmethod
    def target(self, fitted: Fitted, rows: Array, attempt: Array) -> Target: ...

    @property
    def attempts(self) -> int:
        return 1

    def select(self, indices: Array) -> "Quantity":
        return self


def repeated(tree: Any, rows: Array, xp: Any) -> Any:
    return jax.tree.map(lambda a: xp.asarray(a)[None].repeat(len(rows), axis=0), tree)


@pytree
@dataclass(frozen=True)
class Selection(Quantity):
    """Some components of θ."""

    indices: Array

    def of(self, theta: Array) -> Array:
        return theta[..., self.indices]

    def errors(self, fitted: Fitted) -> Array:
        return self.of(fitted.error)

    def bits(self, fitted: Fitted) -> Array:
        return self.of(fitted.bits)

    def held(self, size: int) -> Array:
        return (self.indices[:, None] == np.arange(size)[None]).sum(axis=0) > 0

    def target(self, fitted: Fitted, rows: Array, attempt: Array) -> Target:
        return Components(repeated(self.held(fitted.bits.shape[1]), rows, namespace(fitted.usable)))

    def select(self, indices: Array) -> "Selection":
        return Selection(namespace(indices).asarray(self.indices)[indices])

    def axes(self, size: int) -> tuple[Array, Array]:
        """Coordinates that hold the components: the map from θ to them, and the places there."""
        return np.eye(size), self.indices


@pytree
@dataclass(frozen=True)
class Combinations(Quantity):
    """`matrix @ θ`, such as a regression's coefficients for the solver's θ."""

    matrix: Array

    def of(self, theta: Array) -> Array:
        return theta @ self.matrix.T

    def errors(self, fitted: Fitted) -> Array:
        return fitted.spread_in(self.matrix)[1]

    def bits(self, fitted: Fitted) -> Array:
        return fitted.bits[:, : len(self.matrix)]

    def target(self, fitted: Fitted, rows: Array, attempt: Array) -> Target:
        held = np.arange(fitted.size) < len(self.matrix)
        basis = with_inverse(self.axes(fitted.size)[0])
        return repeated(InBasis(Components(held), *basis), rows, fitted.xp)

    def select(self, indices: Array) -> "Combinations":
        return Combinations(self.matrix[indices])

    def axes(self, size: int) -> tuple[Array, Array]:
        """The other coordinates are at right angles to these, which keeps profiling well posed."""
        xp, count = namespace(self.matrix), len(self.matrix)
        matrix = frozen(self.matrix, xp)
        scaled = matrix / xp.abs(matrix).max(axis=1, keepdims=True)
        others = xp.linalg.qr(scaled.T, mode="complete")[0].T[count:]
        return xp.concatenate([matrix, others]), np.arange(count)


def with_inverse(forward: Array) -> tuple[Array, Array]:
    xp = namespace(forward)
    lengths = xp.abs(forward).max(axis=1)
    return forward, xp.linalg.inv(forward / lengths[:, None]) / lengths[None]


def _value_and_gradient(h: Traced, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda at: h(at)[0])(theta)


@pytree
@dataclass(frozen=True)
class FunctionOf(Quantity):
    """A user's h(θ)."""

    h: Traced
    pull: Array  # for each sample, the change in h over a standard error of each component

    @staticmethod
    def near(h: Traced, fitted: Fitted) -> "FunctionOf":
        gradient = every_row(_value_and_gradient, h, fitted.centre)[1]
        return FunctionOf(h, frozen(fitted.xp.abs(gradient * fitted.error), fitted.xp))

    def of(self, theta: Array) -> Array:
        flat = theta.reshape(-1, theta.shape[-1])
        values = every_row(_value_and_gradient, self.h, flat)[0] if len(flat) else flat[:, 0]
        return values.reshape(*theta.shape[:-1], 1)

    def errors(self, fitted: Fitted) -> Array:
        return self.pull.max(axis=1, keepdims=True)

    def bits(self, fitted: Fitted) -> Array:
        return 0 * fitted.bits[:, :1]

    @property
    def attempts(self) -> int:
        return min(self.pull.shape[1], _MOST_ATTEMPTS)

    def target(self, fitted: Fitted, rows: Array, attempt: Array) -> Target:
        """h takes the place of the component on which it depends most, or of a later one."""
        xp = fitted.xp
        pull = xp.nan_to_num(self.pull[rows])
        rank = xp.minimum(attempt, xp.maximum(xp.count_nonzero(pull, axis=1) - 1, 0))
        chosen = xp.argsort(-pull, axis=1)[np.arange(len(rows)), rank]
        held = np.arange(fitted.size)[None] == chosen[:, None]
        return Function(held, repeated(self.h, rows, xp), fitted.centre[rows], fitted.error[rows])


def _composed(h: Callable[[Array], Array], quantity: Quantity, shape: Any, theta: Array) -> Array:
    """A user's function of a quantity, as a function of θ."""
    return h(quantity.of(theta).reshape(shape))


@dataclass(frozen=True, eq=False)
class Solved(Profile):
    """A target on one or more fitted samples."""

    bits: Array  # for each sample and component: one of the solver's units is worth 2^bits
    route: JaxoptRoute | None = field(default=None, kw_only=True, metadata={"static": True})

    is_smooth = True

    @abstractmethod
    def subject(self, rows: Array, attempt: Array = 0) -> Subject:
        """What to ask the solver about these rows."""

    @property
    def attempts(self) -> int:
        """In how many ways `subject` can put the same question, for where a solve fails."""
        return 1

    @abstractmethod
    def assemble(self, rows: Array, found: Gathered) -> Any:
        """The optima, from the distributions that were found."""

    def in_solver_units(self, rows: Array, values: Array) -> Array:
        return rescale(values.reshape(len(rows), self.bits.shape[1]), -self.bits[rows])

    def _until_solved(self, rows: Array, ask: Callable[..., Array], wanted: Array) -> Array:
        xp = self.xp

        def attempt(found: Array, number: Array) -> Array:
            if not may_hold(pending := wanted & xp.isnan(found)):
                return found
            return xp.where(pending, ask(self.subject(rows, number), pending), found)

        return in_order(attempt, xp.full(wanted.shape, np.nan, float), range(self.attempts), xp)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        values, wanted = self.in_solver_units(rows, values), wanted & self.usable[rows]
        if self.route is not None:
            return self.route.solve(self._ways(rows), values, wanted)[0]

        def ask(subject: Subject, pending: Array) -> Array:
            return solving.ask(subject, solving.at_values(subject, values, pending))[0][:, 0]

        return self._until_solved(rows, ask, wanted)

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        def ask(subject: Subject, pending: Array) -> Array:
            return solving.limits(subject, critical, pending)

        ends = self._until_solved(rows, ask, wanted := wanted & self.usable[rows, None])
        if self.route is not None:
            # An infinite limit has no maximiser for a user's solver to find, and stands as it is.
            estimate = self.in_solver_units(rows, self.estimate[rows])[:, 0]
            own = self.route.limits(self._ways(rows), estimate, critical, wanted & ~np.isinf(ends))
            ends = np.where(np.isinf(ends), ends, own)
        scaled = rescale(ends, self.bits[rows])
        if self.xp is np and scaled is not ends and (np.isinf(scaled) & np.isfinite(ends)).any():
            faults.warn("A limit is finite but too large for a float, so it is given as infinite.")
        return scaled

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        if self.route is not None:
            ways, at = (
                self._ways(rows),
                None if values is None else self.in_solver_units(rows, values),
            )
            statistic, solved = self.route.solve(ways, at, self.usable[rows])
            return statistic, optima(partial(self.assemble, rows), ways[0], solved)
        found: Gathered = {}
        if values is None:
            for fitted, own in self.subject(rows).samples:
                found[fitted] = list(optimum.at_fit(fitted, own))
            return np.zeros(len(rows)), self.assemble(rows, found)
        statistic = self.gather(rows, values, self.usable[rows], found)
        return statistic, self.assemble(rows, found)

    def gather(self, rows: Array, values: Array, wanted: Array, found: Gathered) -> Array:
        """The statistics. Where they are finite, their distributions are added to `found`."""
        values = self.in_solver_units(rows, values)

        def ask(subject: Subject, pending: Array) -> Array:
            statistic, question = self.blank(rows), solving.at_values(subject, values, pending)
            for batch, answers in solving.ask_on_host(subject, question):
                answer = take(answers, (slice(None), 0))
                statistic[batch.places] = answer.value
                if len(finite := np.flatnonzero(np.isfinite(answer.value))):
                    optimum.add(
                        found, batch.some(finite), answer.point[finite], answer.boundaries[finite]
                    )
            return statistic

        return self._until_solved(rows, ask, wanted)

    def using(self, route: JaxoptRoute) -> Self:
        return replace(self, route=route)

    def _ways(self, rows: Array) -> list[Subject]:
        return [self.subject(rows, attempt) for attempt in range(self.attempts)]


@pytree
@dataclass(frozen=True, eq=False)
class Smooth(Solved):
    fitted: Fitted
    quantity: Quantity

    @staticmethod
    def of(fitted: Fitted, quantity: Quantity, *, is_vector: bool = False) -> "Smooth":
        def estimate(group: Group) -> Array:
            finite = quantity.of(group.fit.estimate)
            if not may_hold(group.fit.on_boundary):
                return finite
            return with_divergence(finite, signs(fitted, quantity, group), group.fit.on_boundary)

        bits = quantity.bits(fitted)
        pair = fitted.by_sample(estimate, bits.shape[1:]), quantity.of(fitted.centre)
        found, centre = (rescale(each, bits)[:, slice(None) if is_vector else 0] for each in pair)
        return Smooth(found, frozen(centre, fitted.xp), fitted.usable, bits, fitted, quantity)

    def subject(self, rows: Array, attempt: Array = 0) -> Subject:
        return Subject(((self.fitted, rows),), self.quantity.target(self.fitted, rows, attempt))

    @property
    def attempts(self) -> int:
        return self.quantity.attempts

    def assemble(self, rows: Array, found: Gathered) -> Any:
        return optimum.assemble(self.fitted, rows, found.get(self.fitted, []))

    def influence(self) -> Influence | None:
        if self.fitted.influence is None:
            return None
        quantity, centre = frozen((self.quantity, self.fitted.centre), self.xp)
        return self.fitted.influence.on_quantity(every_row(_slopes, quantity, centre))

    def growth(self, side: int) -> float:
        """The power of x that must have an expectation on that side."""
        return float(self.fitted.equations.growth(side))

    def tail_params(self, row: int) -> dict[int, Array]:
        """The best params of each tail that a usable sample has."""
        _, sample, fit = self.fitted.groups[self.fitted.group_of[row]]
        pairs = zip(sample.tails, fit.tails, strict=True)
        return {tail.side: own.free[self.fitted.row_in_group[row]] for tail, own in pairs}

    def boundaries(self, row: int) -> list[tuple[int, Array, bool, float]]:
        """For each tail: its side, its `signs`, whether it is on its boundary, and the cost."""
        group = self.fitted.groups[self.fitted.group_of[row]]
        columns = (
            signs(self.fitted, self.quantity, group),
            group.fit.on_boundary,
            group.fit.boundary_costs,
        )
        sides = (tail.side for tail in group.sample.tails)
        return list(zip(sides, *take(columns, self.fitted.row_in_group[row]), strict=True))

    def select(self, indices: Array) -> "Smooth":
        if not self.value_shape:
            return self
        own = self.xp.atleast_1d(indices)
        estimate, centre = self.estimate[:, indices], self.centre[:, indices]
        quantity = self.quantity.select(own)
        return Smooth(estimate, centre, self.usable, self.bits[:, own], self.fitted, quantity)

    def parameter(self, index: int) -> "Smooth":
        """One component of θ itself."""
        return Smooth.of(self.fitted, Selection(np.array([index])))

    def function(self, h: Callable[[Array], Array]) -> "Smooth":
        """A function of this quantity. A sample is lost where it is not finite, or has no slope."""
        xp, fitted = self.xp, self.fitted
        composed = partial(_composed, h, self.quantity, self.value_shape)
        traced, value = trace_in_theta("h", composed, (fitted.size,))
        check_concrete("h", traced, traced=xp is not np)
        if value.size != 1:
            raise ValueError(f"h returns {value.size} numbers. Call profile once for each.")
        quantity = FunctionOf.near(traced, fitted)
        found, pull = Smooth.of(fitted, quantity), quantity.pull
        sound = xp.isfinite(found.centre + pull.sum(axis=1)) & (pull > 0).any(axis=1)
        sound &= self.usable & ~self.bits.any(axis=1)
        return replace(found, estimate=xp.where(sound, found.estimate, np.nan), usable=sound)


def _slopes(quantity: Quantity, theta: Array) -> Array:
    return jax.jacfwd(quantity.of)(theta)


def expecting(quantity: Quantity) -> Callable[[Fitted], None]:
    """For `Fitted.of`: nearly every fit is asked for an interval, so the two compile together."""

    def expect(fitted: Fitted) -> None:
        rows = np.arange(len(fitted.usable))
        solving.expect(Subject(((fitted, rows),), quantity.target(fitted, rows, 0)))

    return expect


def signs(fitted: Fitted, quantity: Quantity, group: Group) -> Array:
    """The sign with which each tail's boundary takes each component to infinity, or zero."""
    xp = fitted.xp
    fit, quantity, errors = frozen((group.fit, quantity, quantity.errors(fitted)), xp)
    with np.errstate(all="ignore"):
        found = divergence(quantity.of(fit.ends), errors[group.members], greatest_steps(fit))
    return found * xp.isfinite(fit.boundary_costs)[..., None]


def surplus_test(profile: Profile) -> tuple[Array, Array]:
    """The statistic and p-value for side information. Of joined likelihoods, the mildest counts."""
    xp, fits = profile.xp, [part.fitted for part in profile.parts]  # type: ignore[attr-defined]
    if not fits[0].surplus:
        raise ValueError(
            "There are only as many equations as parameters, so there is no side information to "
            "test. To test a value of θ, use test(value)."
        )
    least = reduce(xp.fmin, (each.by_sample(lambda group: group.fit.base) for each in fits))
    statistic = xp.where(profile.usable, 2 * xp.maximum(least, 0.0), np.nan)
    if fits[0].influence is None:
        return statistic, chi_squared_pvalue(fits[0].surplus, statistic)
    effect = design_effect.of(fits[0].influence.on_surplus())
    statistic /= effect.joint
    return statistic, f_pvalue(effect.reference, fits[0].surplus, statistic)
