"""The result for a tail's index, from that tail's own likelihood.

Under (2.2)-(2.3) a tail's shape is free of all else in l0. The model's first parameter sets the
index, so the solver holds that one and profiles out any others.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from elkit._answers import ConfidenceInterval, Optimum
from elkit._arrays import Array, unflatten, with_first
from elkit._data import faults
from elkit._data.preparation import Prepared
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model.likelihood import tail_log_likelihood
from elkit._model.sample import LEFT, RIGHT, Tail
from elkit._reports import narration
from elkit._results.result import Result
from elkit._runtime.devices import map_rows, take
from elkit._solver import algebra, newton
from elkit._solver.stock import Solver
from elkit._solver.tail_fit import maximise
from elkit._tails import user
from elkit._tails.coordinates import Box
from elkit._tails.pareto import Pareto
from elkit._tails.tempered_pareto import TemperedPareto

_REACH = 40.0  # of the first parameter, which varies on a scale of one


class _Answers(NamedTuple):
    estimate: Array
    low: Array
    high: Array
    statistic: Array


def _kernel(_: None, tail: Tail, value: Array, cut: Array) -> _Answers:
    model = tail.model
    start = jnp.asarray(model.initial(tail.values, tail.threshold), float)
    stated = tail.bounds or Box(start - jnp.inf, start + jnp.inf)
    start = jnp.clip(start, *stated)
    box = Box(*(jnp.clip(end, *stated) for end in user.computable(model, start, tail.threshold)))
    best = maximise(tail, start, box)

    def index(first: Array) -> Array:
        return model.tail_index(with_first(best.point, first))

    def objective(params: Array, scale: Array) -> newton.Local:
        loss, gradient, hessian, _ = algebra.expand(
            lambda step: (-tail_log_likelihood(tail, params + scale * step), ()), len(params)
        )
        noise = 1e-14 * (jnp.abs(loss) + tail.count)
        return newton.Local(loss - best.value, gradient, hessian, noise)

    def walk(goal: Array, height: Array) -> newton.Solution:
        region = newton.Region(*box, best.point, jnp.ones_like(start))
        route = newton.Walk(jnp.arange(len(start)) == 0, with_first(best.point, goal), height)
        return newton.solve(objective, region, best.point, route, bounded=len(start))

    def halve(_: Array, pair: Array) -> Array:
        middle = pair.mean()
        return jnp.where(jnp.arange(2) == (index(middle) >= value), middle, pair)

    ends = jnp.clip(best.point[0] + jnp.array([-_REACH, _REACH]), box.lower[0], box.upper[0])
    ends = jnp.where(index(ends[0]) <= index(ends[1]), ends, ends[::-1])
    tested = jax.lax.fori_loop(0, 70, halve, ends)[1]
    found = jax.vmap(walk)(jnp.append(ends, tested), jnp.array([cut / 2, cut / 2, jnp.inf]))
    estimate = jnp.where(best.converged, index(best.point[0]), jnp.nan)
    low, high, _ = jnp.where(found.converged, jax.vmap(index)(found.point[:, 0]), jnp.nan)
    statistic = jnp.where(found.converged[2], 2 * jnp.maximum(found.value[2], 0.0), jnp.nan)
    reached = (value > 0) & (index(ends[0]) <= value) & (value <= index(ends[1]))
    statistic = jnp.where(value == estimate, 0.0, jnp.where(reached, statistic, jnp.inf))
    return _Answers(estimate, low, high, statistic)


class TailIndex(Result):
    """See `Result`."""

    def __init__(self, prepared: Prepared, side: int) -> None:
        self._prepared, self._side, model = prepared, side, prepared.sides[side].model
        self._shape, self._title = prepared.faults.shape, f"{SIDE_NAME[side]} tail index"
        if isinstance(model, TemperedPareto):
            raise ValueError(
                'A tempered tail, as in tail="robust", has no one index: it rises with x. Call '
                "tail_index on a result with the default tail."
            )
        self._groups = [
            (members, replace(tail, bounds=None) if isinstance(model, Pareto) else tail)
            for members, tails in prepared.groups()
            for tail in tails
            if tail.side == side
        ]
        found = faults.Faults(self._shape)
        found.usable &= prepared.faults.usable
        found.status[~found.usable] = prepared.faults.status[~found.usable]
        found.flag(
            "no_tail",
            prepared.sides[side].size == 0,
            lambda _: (
                f"No {SIDE_NAME[side]} tail is modelled, so there is no index. Give "
                f"{SIZE_NAME[side]} a size."
            ),
        )
        self._usable = found.usable
        estimate = self._ask(np.arange(len(found.usable))).estimate
        found.flag(
            "no_index",
            np.isnan(estimate),
            lambda _: (
                f"The tail model {user.name(model)} gives no index for these data. If it decays "
                "as a power, define its method tail_index."
            ),
        )
        found.warn()
        found.status[np.isinf(estimate)] = faults.INFINITE
        sizes = (prepared.sides[each].size for each in (RIGHT, LEFT))
        self.estimate, self.n, self.k, self.m, self.status = (
            unflatten(np.array(column), self._shape)
            for column in (estimate, prepared.n, *sizes, found.status)
        )

    def _ask(self, rows: Array, values: Array = 1.0, cuts: Array = 1.0) -> _Answers:
        answers = np.full((len(_Answers._fields), len(rows)), np.nan)
        given = np.broadcast_arrays(values, cuts, rows)[:2]
        for members, tail in self._groups:
            if len(places := np.flatnonzero(np.isin(rows, members) & self._usable[rows])):
                own = take(tail, np.searchsorted(members, rows[places]))
                answers[:, places] = map_rows(_kernel, None, own, *take(given, places))
        return _Answers(*answers)

    def _limits(self, rows: Array, cuts: Array) -> tuple[Array, Array]:
        found = self._ask(rows, cuts=cuts)
        return found.low, found.high

    def _statistic(self, rows: Array, values: Array) -> Array:
        return self._ask(rows, values).statistic

    def optimum(self, value: ArrayLike | None = None, *, solver: Solver | None = None) -> Optimum:
        raise ValueError("A tail index has no optimum of its own. Ask the result it came from.")

    def _reason(self, size: str) -> Array:
        return narration.reason(self._prepared, size)

    def _details(self) -> list[tuple[str, str]]:
        return narration.details(self._prepared, {})

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        lighter = "An infinite index stands for a tail that is lighter than every power."
        return ["Moments exist only for orders below the index."] + [lighter] * bool(
            np.isinf(interval.high)
        )
