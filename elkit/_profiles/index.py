"""The profile of a tail's index, from that tail's own likelihood.

Under (2.2)-(2.3) a tail's shape is free of all else in l0. The model's first parameter sets the
index, so the solver holds that one and profiles out any others.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit import _solver
from elkit._data.faults import Faults
from elkit._data.preparation import Prepared
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model import scalar_roots, user_tail
from elkit._model.equations import Equations
from elkit._model.sample import Sample, Tail
from elkit._model.shapes import AllParams, Params, PerEquation, Scalar, Theta
from elkit._profiles import influence
from elkit._profiles.design_effect import Influence
from elkit._profiles.profile import Profile
from elkit._profiles.running import pick, solve_rows
from elkit._runtime.arrays import Array, pytree, where_wanted, with_first
from elkit._solver import continuation, tail_fit
from elkit._text import option

_REACH = 40.0  # of the first parameter, which varies on a scale of one


class _Answers(NamedTuple):
    low: Array
    high: Array
    statistic: Array


def _kernel(_: None, tail: Tail, value: Array, critical: Array) -> tuple[Any, ...]:
    """The estimate, the best params, and the `_Answers`."""
    start, box = tail_fit.start_and_bounds(tail)
    best = tail_fit.maximise(tail, start, box)

    def index(first: Array) -> Array:
        return tail.model.tail_index(with_first(best.point, first))

    def loss(params: Array, scale: Array) -> continuation.Local:
        local = tail_fit.objective(tail, params, scale)
        return local._replace(value=local.value - best.value, extra=())

    def path(goal: Array, height: Array) -> continuation.Solution:
        region = continuation.Region(*box, best.point, jnp.ones_like(start))
        route = continuation.Path(jnp.arange(len(start)) == 0, with_first(best.point, goal), height)
        return _solver.newton.solve(loss, region, best.point, route, bounded=len(start))

    ends = jnp.clip(best.point[0] + jnp.array([-_REACH, _REACH]), box.lower[0], box.upper[0])
    ends = jnp.where(index(ends[0]) <= index(ends[1]), ends, ends[::-1])
    tested = scalar_roots.halve(lambda at: ~(index(at) >= value), ends[0], ends[1], steps=70)[1]
    found = jax.vmap(path)(
        jnp.append(ends, tested), jnp.array([critical / 2, critical / 2, jnp.inf])
    )
    estimate = jnp.where(best.converged, index(best.point[0]), jnp.nan)
    low, high = jnp.where(found.converged, jax.vmap(index)(found.point[:, 0]), jnp.nan)[:2]
    statistic = jnp.where(found.converged[2], 2 * jnp.maximum(found.value[2], 0.0), jnp.nan)
    reached = (value > 0) & (index(ends[0]) <= value) & (value <= index(ends[1]))
    statistic = jnp.where(value == estimate, 0.0, jnp.where(reached, statistic, jnp.inf))
    return estimate, best.point, _Answers(low, high, statistic)


@pytree
@dataclass(frozen=True)
class _FirstParam(Equations):
    """An equation that a row moves only through one tail's first parameter."""

    side: int = field(metadata={"static": True})

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return -theta

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        change = (params[:1] - jax.lax.stop_gradient(params[:1])) * (tail.side == self.side)
        return lambda covariates: change - theta

    def growth(self, side: int) -> Scalar:
        return 0.0

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return jnp.zeros(1)


@pytree
@dataclass(frozen=True, eq=False)
class TailIndex(Profile):
    side: int = field(metadata={"static": True})
    tails: Tail | None  # of the samples that have one
    params: Array  # of those
    place: Array  # each sample's row among those
    influences: Influence | None = None

    is_smooth = True

    @staticmethod
    def of(prepared: Prepared, side: int, found: Faults) -> "TailIndex":
        """The samples that have no index are flagged in `found`."""
        model, size, *_ = prepared.sides[side]
        if not model.has_one_index:
            raise ValueError(
                f"A tempered tail, as in {option('tail', 'robust')}, has no one index: it rises "
                "with x. Call tail_index on a result with the default tail."
            )
        found.flag(
            "no_tail",
            size == 0,
            lambda _: (
                f"No {SIDE_NAME[side]} tail is modelled, so there is no index. Give "
                f"{SIZE_NAME[side]} a size."
            ),
        )
        tails, place = prepared.tails_on(side)
        if tails is not None and model.is_power_law:  # whatever index was stated
            tails = replace(tails, bounds=None)
        xp, estimate, params = prepared.xp, np.nan * size, None
        if tails is not None:
            ones = xp.ones(len(tails.count))
            each, params, _ = solve_rows(_kernel, None, tails, ones, ones, wanted=found.usable)
            estimate = xp.where(found.usable, each[place], np.nan)
        found.flag(
            "no_index",
            xp.isnan(estimate),
            lambda _: (
                f"The tail model {user_tail.name(model)} gives no index for these data. If it "
                "decays as a power, define its method tail_index."
            ),
        )
        unstated = {side: prepared.sides[side]._replace(model=user_tail.law(model))}
        prepared = replace(prepared, faults=found, sides=prepared.sides | unstated)
        own = influence.on_one_equation(prepared, _FirstParam(side), np.zeros((len(size), 1)))
        return TailIndex(estimate, estimate, found.usable, side, tails, params, place, own)

    def tail_params(self, row: int) -> dict[int, Array]:
        return {self.side: self.params[self.place[row]]}

    def influence(self) -> Influence | None:
        return self.influences

    def ask(self, rows: Array, values: Array, critical: Array, wanted: Array) -> _Answers:
        def solve(wanted: Array, rows: Array, *asked: Array) -> _Answers:
            tails = pick(self.tails, self.place[rows])
            return solve_rows(_kernel, None, tails, *asked, wanted=wanted)[2]

        zeros, blank = self.xp.zeros(len(rows)), _Answers(*[self.blank(rows)] * 3)
        asked = wanted & self.usable[rows], solve, rows, values + zeros, critical + zeros
        return where_wanted(*asked, otherwise=blank)

    def limits(self, rows: Array, critical: Array, wanted: Array) -> Array:
        found = self.ask(rows, 1.0, critical, wanted.any(axis=1))
        return self.xp.where(wanted, self.xp.stack([found.low, found.high], axis=1), np.nan)

    def statistic(self, rows: Array, values: Array, wanted: Array) -> Array:
        return self.ask(rows, values, 1.0, wanted).statistic

    def optimum(self, rows: Array, values: Array | None) -> tuple[Array, Any]:
        raise ValueError("A tail index has no optimum of its own. Ask the result it came from.")
