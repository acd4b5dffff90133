"""Results that rest on one sample, or a batch of them: components of θ, or a function of them."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from elkit._answers import ConfidenceInterval, Optimum
from elkit._arrays import Array, rescale, unflatten
from elkit._data import faults
from elkit._data.split import SIDE_NAME
from elkit._errors import ConvergenceError
from elkit._functions import estimating
from elkit._model.sample import LEFT, RIGHT, Tail
from elkit._model.targets import Components, Function
from elkit._reports import diagnostics, narration, outliers
from elkit._results import optimum
from elkit._results.asking import Subject
from elkit._results.fitted import Fitted
from elkit._results.result import Result
from elkit._results.solved import SolvedResult
from elkit._results.tail_index import TailIndex
from elkit._runtime.devices import map_rows, take
from elkit._solver.answers import with_divergence
from elkit._solver.problem import divergence, greatest_steps
from elkit._solver.stock import Solver
from elkit._solver.tail_fit import TailFit
from elkit._tails import user
from elkit._tracing.traced import Traced


class SampleResult(SolvedResult):
    """See `Result`."""

    def __init__(
        self, fitted: Fitted, title: str, value_shape: tuple[int, ...], sound: Array = True
    ) -> None:
        """A subclass has set `_bits` and `_centre`. `sound` marks the samples that it can use."""
        prepared = self._prepared = fitted.prepared
        self._fitted, self._title, self._value_shape = fitted, title, value_shape
        self._shape, self._usable = prepared.faults.shape, fitted.usable & sound
        self._degrees_of_freedom = self._bits.shape[1]

        # For each group, the sign with which each tail's edge takes each quantity to infinity.
        self._signs, estimate = [], np.full(self._bits.shape, np.nan)
        for members, _, fit in fitted.groups:
            with np.errstate(all="ignore"):
                signs = divergence(self._of(fit.ends), self._errors(members), greatest_steps(fit))
            self._signs.append(signs * np.isfinite(fit.edge_costs)[..., None])
            estimate[members] = with_divergence(
                self._of(fit.estimate), self._signs[-1], fit.on_edge
            )
        estimate = rescale(np.where(self._usable[:, None], estimate, np.nan), self._bits)

        status = prepared.faults.status.copy()
        if not np.isfinite(estimate).all():
            status[fitted.usable] = faults.OK
            status[self._usable & np.isinf(estimate).any(axis=1)] = faults.INFINITE
            status[self._usable & np.isnan(estimate).any(axis=1)] = faults.UNDEFINED
            status[fitted.usable & ~self._usable] = "not_finite"
        else:
            status[:] = faults.OK
        sizes = (prepared.sides[side].size for side in (RIGHT, LEFT))
        self.estimate, self.n, self.k, self.m, self.status = (
            unflatten(np.array(column), self._shape)
            for column in (estimate.reshape(-1, *value_shape), prepared.n, *sizes, status)
        )

    @abstractmethod
    def _of(self, theta: Array) -> Array:
        """The quantities, along a last axis in place of θ's."""

    @abstractmethod
    def _errors(self, rows: Array) -> Array:
        """Their rough standard errors."""

    @property
    def _multiplier_shape(self) -> tuple[int, ...]:
        return (self._fitted.equation_count,)

    def optimum(self, value: ArrayLike | None = None, *, solver: Solver | None = None) -> Optimum:
        if value is not None or solver is not None:
            return self._optimum(value, solver)
        shape, rows = self._against()
        subject = Subject(
            ((self._fitted, rows),), Components(np.zeros(self._fitted.bits.shape, bool))
        )
        return self._assemble(shape, rows, {self._fitted: list(optimum.at_fit(subject))})

    def _assemble(self, shape: tuple[int, ...], rows: Array, found: dict[Fitted, Any]) -> Optimum:
        return optimum.assemble(
            self._fitted, shape, rows, found.get(self._fitted, []), self._multiplier_shape
        )

    def _warn(self) -> None:
        """Give the one warning for all that is wrong in the batch."""
        for status in () if self._prepared.is_robust else (faults.UNDEFINED, faults.INFINITE):
            where = np.ravel(self.status) == status
            self._prepared.faults.flag(status, where, lambda row: " ".join(self._too_heavy(row)))
        self._prepared.faults.warn()
        if found := self._outliers():
            text = self._explain(found[0])
            if self._shape:
                place = ", ".join(map(str, np.unravel_index(found[0].row, self._shape)))
                faults.warn(
                    f"In {len(found)} of {len(self._usable)} samples, as in {place}, {text}"
                )
            else:
                faults.warn(text[0].upper() + text[1:])

    def _outliers(self) -> list[outliers.Outlier]:
        leverage = self._fitted.field(lambda fit: fit.leverage) * (
            np.ravel(self.status) == faults.OK
        )
        sides = [side for side in (RIGHT, LEFT) if self._growth(side) > 0]
        return [o for s in sides for o in outliers.driving_outliers(self._prepared, s, leverage)]

    def _explain(self, outlier: outliers.Outlier) -> str:
        plain = self._plain_estimate(outlier.row)
        return outliers.explain(self._prepared, outlier, self._title, plain)

    def _plain_estimate(self, row: int) -> float | None:
        """The estimate with no tail at all, if it takes no solve."""
        return None

    def _check_solved(self, rows: Array, *answers: Array) -> None:
        try:
            super()._check_solved(rows, *answers)
        except ConvergenceError as error:
            own = [tail.model for tail, _ in self._tail_fits() if user.is_own(tail.model)]
            if not own:
                raise
            raise ConvergenceError(
                f"{error} The optimum may lie where a parameter of {user.name(own[0])} is "
                "infinite. If so, bound it with `parameter_bounds`, or write the model so that its "
                "limiting law has finite params."
            ) from None

    def _tails(self, row: int) -> Iterator[tuple[Tail, TailFit, Array, bool, float]]:
        """Each tail of a usable sample: its fit, signs, whether it is on its edge, and the cost."""
        index, own = self._fitted.group_of[row], self._fitted.row_in_group[row]
        if not self._usable[row]:
            return iter(())
        _, sample, fit = self._fitted.groups[index]
        columns = (sample.tails, fit.tails, self._signs[index], fit.on_edge, fit.edge_costs)
        return zip(*take(columns, own), strict=True)

    def _tail_fits(self) -> list[tuple[Tail, TailFit]]:
        """Each tail of a single sample, with its fit."""
        return [(tail, fit) for tail, fit, *_ in self._tails(0)]

    def _growth(self, side: int) -> float:
        """The power of x that must have an expectation on that side."""
        return float(self._fitted.equations.growth(side))

    def _reason(self, size: str) -> Array:
        return narration.reason(self._prepared, size)

    def _details(self) -> list[tuple[str, str]]:
        indices = {t.side: float(optimum.tail_index(t, fit.free)) for t, fit in self._tail_fits()}
        return narration.details(self._prepared, indices)

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        growths = {side: self._growth(side) for side in (RIGHT, LEFT)}
        params = {tail.side: fit.free for tail, fit in self._tail_fits()}
        findings = diagnostics.diagnose(
            self._prepared, growths, params, self._title, level, self._g()
        )
        return [
            *self._too_heavy(0),
            *self._unbounded(interval, level),
            *(each.text for each in findings),
            *(f"Caution: {self._explain(outlier)}" for outlier in self._outliers()),
            *narration.past_censoring(self._prepared, growths[RIGHT]),
        ]

    def _g(self) -> Traced | None:
        """The user's function, if this is its expectation."""
        return getattr(getattr(self, "_functional", None), "g", None)

    def _tail_index(self, side: int) -> Result:
        return TailIndex(self._prepared, side)

    def _too_heavy(self, row: int) -> list[str]:
        """A sentence on each tail of one sample that makes the estimate infinite."""
        if self._prepared.is_robust:  # its estimate is not the one that is shown
            return []
        return [
            narration.too_heavy(
                self._title,
                tail.side,
                float(optimum.tail_index(tail, fit.free)),
                self._growth(tail.side),
            )
            for tail, fit, signs, on_edge, _ in self._tails(row)
            if on_edge and signs.any()
        ]

    def _unbounded(self, interval: ConfidenceInterval, level: float) -> list[str]:
        dearest_first = sorted(self._tails(0), key=lambda each: -each[-1])
        why = {float(signs[0]): SIDE_NAME[tail.side] for tail, _, signs, *_ in dearest_first}
        return narration.unbounded(self._title, interval, level, why)


class ComponentsResult(SampleResult):
    """See `Result`."""

    def __init__(
        self,
        fitted: Fitted,
        indices: tuple[int, ...],
        title: str,
        *,
        value_shape: tuple[int, ...] = (),
    ) -> None:
        self._fitted, self._indices = fitted, list(indices)
        self._bits, self._centre = self._of(fitted.bits), self._of(fitted.centre)
        super().__init__(fitted, title, value_shape)

    def _of(self, theta: Array) -> Array:
        return theta[..., self._indices]

    def _errors(self, rows: Array) -> Array:
        return self._of(self._fitted.error[rows])

    def _subject(self, rows: Array) -> Subject:
        held = np.zeros((len(rows), self._fitted.bits.shape[1]), bool)
        held[:, self._indices] = True
        return Subject(((self._fitted, rows),), Components(held))

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        if not self._value_shape:
            return super()._limits(rows, cuts)
        each = [self._component(index)._limits(rows, cuts) for index in range(len(self._indices))]
        low, high = np.stack(each, axis=-1)
        return low, high

    def _index(self, index: Any) -> int:
        size = len(self._indices)
        whole = isinstance(index, int | np.integer) and not isinstance(index, bool)
        if not whole or not -size <= index < size:
            raise ValueError(
                f"θ has no component {index!r:.40}. Pass an index from 0 to {size - 1}."
            )
        return int(index) % size

    def _component_title(self, index: int) -> str:
        return f"parameter {self._component_name(index)}"

    def _component(self, index: int) -> "ComponentsResult":
        return ComponentsResult(self._fitted, (self._indices[index],), self._component_title(index))

    def profile(self, of: int | Callable[[Array], Array]) -> Result:
        """The scalar result for one component or function h of θ, with the rest profiled out.

        θ is what this result estimates. The statistic at v is the least joint statistic over
        h(θ) = v, with one degree of freedom.

        Args:
            of: The index of a component, or a smooth function from θ to one number, written with
                `jax.numpy`. Its gradient must not vanish within the confidence region.

        Raises:
            ValueError: If the function is not traceable or not scalar, or if at the estimate it is
                not finite or does not depend on θ.
        """
        if not callable(of):
            return self._component(self._index(of))
        if self._bits.any():
            raise ValueError(
                f"The {self._title} is too large or too small for a function of it. Rescale x."
            )
        own, shape = np.array(self._indices), self._value_shape
        h, value = estimating.trace_in_theta(
            "h", lambda theta: of(theta[own].reshape(shape)), self._fitted.bits.shape[1:]
        )
        if value.size != 1:
            raise ValueError(f"h returns {value.size} numbers. Call profile once for each.")
        return FunctionResult(self._fitted, h, "function of θ")


def _value_and_gradient(h: Traced, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda at: h(at)[0])(theta)


class FunctionResult(SampleResult):
    """See `Result`."""

    def __init__(self, fitted: Fitted, h: Traced, title: str) -> None:
        self._h, self._bits = h, np.zeros((len(fitted.usable), 1))
        centre, gradient = map_rows(_value_and_gradient, h, fitted.centre)
        self._centre, self._pull = centre[:, None], np.abs(gradient * fitted.error)
        sound = np.isfinite(centre + self._pull.sum(axis=1)) & (self._pull > 0).any(axis=1)
        lost = faults.Faults(fitted.prepared.faults.shape)
        lost.flag(
            "not_finite",
            fitted.usable & ~sound,
            lambda _: (
                "Near the estimate, h is NaN or infinite, or does not change with θ. Pass a "
                "function that is finite there and has a slope."
            ),
        )
        lost.warn()
        super().__init__(fitted, title, (), sound)

    def _of(self, theta: Array) -> Array:
        flat = theta.reshape(-1, theta.shape[-1])
        values = map_rows(_value_and_gradient, self._h, flat)[0] if len(flat) else flat[:, 0]
        return values.reshape(*theta.shape[:-1], 1)

    def _errors(self, rows: Array) -> Array:
        return self._pull[rows].max(axis=1, keepdims=True)

    def _subject(self, rows: Array, rank: int = 0) -> Subject:
        """h takes the place of the component on which it depends most, or of a later one."""
        pull = np.nan_to_num(self._pull[rows])
        rank = np.minimum(rank, np.maximum(np.count_nonzero(pull, axis=1) - 1, 0))
        chosen = np.argsort(-pull, axis=1)[np.arange(len(rows)), rank]
        h = jax.tree.map(lambda a: np.broadcast_to(a, (len(rows), *a.shape)), self._h)
        held = np.arange(pull.shape[1])[None] == chosen[:, None]
        target = Function(held, h, self._fitted.centre[rows], self._fitted.error[rows])
        return Subject(((self._fitted, rows),), target)

    def _subjects(self, rows: Array) -> Iterator[Subject]:
        return (self._subject(rows, rank) for rank in range(min(self._pull.shape[1], 3)))
