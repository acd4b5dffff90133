"""A chunk of a simulation as one compiled program, from the seed to the limits.

Each device draws its own samples and solves them with `elkit.pure`. Only the limits come back.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from numpy.typing import NDArray

import elkit
from elkit import _choice, pure
from elkit._arrays import Array
from elkit._data import validation
from elkit._data.split import SMALLEST_MIDDLE, Bounded
from elkit._model.sample import LEFT, RIGHT
from elkit._runtime.devices import by_rows
from elkit._studies.distribution import sampler_of
from elkit._studies.grid import Cell, Setting, usual_chunk_size
from elkit._studies.methods import Method
from elkit._studies.sampling import Sampler, draw, generate, root_of

_KEYWORDS = {"k", "m", "tail", "nan_policy", "order", "absolute"}
_PILOT = 1000


class Plan(NamedTuple):
    """All that a program is compiled for. Integer sizes, levels and a law's numbers are data."""

    function: Any  # from elkit.pure
    options: tuple[tuple[str, Any], ...]
    n: int
    sizes: tuple[int | str, int | str]  # for k and m: a rule, or the most that the size can be
    positive: bool  # whether a rule for m was left out, as the law seems never to be negative


def is_preferred() -> bool:
    """On one CPU device the host's passes are as quick, and their kernels serve every law and n."""
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


def _traceable_form(method: Method) -> Any:
    function: Any = method.function
    if isinstance(function, partial):
        function = None if function.args else function.func
    if set(method.bound) - _KEYWORDS:
        return None
    models = validation.tail_models(method.bound.get("tail", elkit.Pareto()))
    if any(model.joins_owen for model in models.values()):
        return None
    forms = ((elkit.mean, pure.mean), (elkit.moment, pure.moment), (elkit.variance, pure.variance))
    return next((form for eager, form in forms if function is eager), None)


def _seems_positive(cell: Cell) -> bool:
    pilot = generate(sampler_of(cell.laws[0]), _PILOT, 0, 1, seed=cell.seed)
    return bool(np.asarray(pilot).min() >= 0)


def plans(cell: Cell, settings: list[Setting]) -> list[Plan | None]:
    """For each setting of one method, its plan, or None if `elkit.pure` cannot serve it."""
    bound, function = settings[0].method.bound, _traceable_form(settings[0].method)
    if function is None or sampler_of(cell.laws[0]) is None:
        return [None] * len(settings)
    validation.nan_policy(bound.get("nan_policy", "raise"))
    models = validation.tail_models(bound.get("tail", elkit.Pareto()))
    options: dict[str, Any] = {"tail": (models[LEFT], models[RIGHT])}
    if function is pure.moment:
        options["order"] = validation.order(bound["order"])
        options["absolute"] = bool(bound.get("absolute"))

    pairs = [(setting.k, setting.m) for setting in settings]
    most = [max(s if isinstance(s, int) else 0 for s in side) for side in zip(*pairs, strict=True)]
    # A left tail that no sample has would double the work.
    positive = (
        any(isinstance(m, str) for _, m in pairs)
        and not models[LEFT].shift_invariant
        and _seems_positive(cell)
    )

    def plan(pair: tuple[Any, Any]) -> Plan | None:
        if not all(isinstance(size, int) or size in _choice.TRACEABLE for size in pair):
            return None
        if sum(size for size in pair if isinstance(size, int)) > cell.n - SMALLEST_MIDDLE:
            return None
        k, m = (s if isinstance(s, str) or not s else b for s, b in zip(pair, most, strict=True))
        dropped = positive and isinstance(m, str)
        return Plan(function, tuple(options.items()), cell.n, (k, 0 if dropped else m), dropped)

    return list(map(plan, pairs))


@lru_cache(maxsize=32)
def compiled(plan: Plan) -> Any:
    """The limits by replication, side and level, with NaN for a sample that it cannot answer."""

    def on_device(numbers: Array, sampler: Sampler, root: Array, *shared: Array) -> Array:
        stop, sizes, levels = shared
        k, m = (
            Bounded(size, most) if isinstance(most, int) and most else most
            for size, most in zip(sizes, plan.sizes, strict=True)
        )

        def one(x: Array, number: Array) -> Array:
            fit = plan.function(x, k=k, m=m, **dict(plan.options))
            wanted = (number < stop) & ~(plan.positive & jnp.any(x < 0))
            # No solve is made for a level that is not one.
            return jnp.array(fit.confidence_interval(jnp.where(wanted, levels, jnp.nan)))

        return jax.vmap(one)(draw(sampler, root, numbers, plan.n), numbers)

    # Each device runs its own loops, so none waits on another between iterations.
    rows = by_rows()
    specs = (rows.spec, *[PartitionSpec()] * 5)
    return jax.jit(
        jax.shard_map(
            on_device, mesh=rows.mesh, in_specs=specs, out_specs=rows.spec, check_vma=False
        )
    )


def arguments(cell: Cell, setting: Setting, start: int, stop: int) -> tuple[Any, ...]:
    # A program's rows come in few numbers, so that a shorter last chunk does not compile again.
    rows = usual_chunk_size(cell.n)
    while rows < stop - start:
        rows *= 2
    rows = min(rows, max(cell.chunk_size, stop - start))
    rows += -rows % jax.local_device_count()
    sizes = np.array([size if isinstance(size, int) else 0 for size in (setting.k, setting.m)])
    numbers, sampler = np.arange(start, start + rows, dtype=np.uint64), sampler_of(cell.laws[0])
    return numbers, sampler, root_of(cell.seed), np.uint64(stop), sizes, np.array(cell.levels)


def limits(plan: Plan, cell: Cell, setting: Setting, start: int, stop: int) -> NDArray[np.float64]:
    """The limits of replications `start` to `stop - 1`, by level, side and replication."""
    found = compiled(plan)(*arguments(cell, setting, start, stop))
    return np.asarray(found)[: stop - start].T.copy()
