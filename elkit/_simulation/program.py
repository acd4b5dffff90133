"""A chunk of a simulation as one compiled program, from the seed to the limits.

Each device draws its own samples and solves them with `elkit.pure`. Only the limits come back.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from numpy.typing import NDArray

from elkit._data import validation
from elkit._data.middles import Uncompressed
from elkit._data.rule_names import TRACEABLE
from elkit._data.split import RULED_OUT, SMALLEST_MIDDLE, Bounded
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.union import Union
from elkit._runtime import placement
from elkit._runtime.arrays import Array
from elkit._runtime.batches import by_rows
from elkit._runtime.placement import Devices
from elkit._runtime.user_function import identity_of
from elkit._simulation.capacity import usual_chunk_size
from elkit._simulation.grid import Cell, Setting
from elkit._simulation.laws import Sampler, draw, drawn, root_of, sampler_of, width_of
from elkit._simulation.methods import Method

_PILOT = 1000


@dataclass(frozen=True)
class Plan:
    """All that a program is traced for. Integer sizes, levels and a law's numbers are data."""

    cell: Cell = field(compare=False)
    method: Method = field(compare=False)
    options: dict[str, Any] = field(compare=False)  # in the place of the method's own
    key: tuple[Any, ...]  # the study, and the names that tell these from others within it
    n: int
    sizes: tuple[int | str, int | str]  # for k and m: a rule, or the most that the size can be
    devices: Devices


@dataclass(frozen=True)
class _Traced:
    """A traced program, which equals another only if it has the same steps and numbers."""

    program: jax.stages.Traced = field(compare=False)
    identity: tuple[Any, ...]


def is_preferred() -> bool:
    """On one CPU device the host's passes are as quick, and their kernels serve every law and n."""
    first, *others = placement.chosen()
    return bool(others) or not placement.is_cpu(first)


def can_serve(cell: Cell, method: Method) -> bool:
    return method.is_traceable and all(sampler_of(law) is not None for law in cell.laws)


def labels(cell: Cell, method: Method) -> dict[str, Any]:
    """A law that is drawn on the device has the same clusters in every sample."""
    return method.labels_of(lambda: [drawn(law, cell.n, 0, 1, seed=0) for law in cell.laws])


def plans(cell: Cell, settings: list[Setting]) -> list[Plan | None]:
    """For each setting of a method that it `can_serve`: its plan, or None if the host must."""
    method = settings[0].method
    validation.nan_policy(method.bound.get("nan_policy", "raise"))
    # A sample with a NaN has no limits here, so the method itself gets to apply its policy.
    shared = {"nan_policy": "raise"} | labels(cell, method)
    pairs = [(setting.k, setting.m) for setting in settings]
    most = [max(s if isinstance(s, int) else 0 for s in side) for side in zip(*pairs, strict=True)]
    pilots = (np.asarray(drawn(law, _PILOT, 0, 1, seed=cell.seed).values) for law in cell.laws)
    positive = any(isinstance(m, str) for _, m in pairs) and all(x.min() >= 0 for x in pilots)

    def plan(pair: tuple[Any, Any]) -> Plan | None:
        if not all(isinstance(size, int) or size in TRACEABLE for size in pair):
            return None
        if sum(size for size in pair if isinstance(size, int)) > cell.n - SMALLEST_MIDDLE:
            return None
        k, m = (s if isinstance(s, str) or not s else b for s, b in zip(pair, most, strict=True))
        models = validation.tail_models(method.bound.get("tail", "auto"), *pair)
        # A left tail that no sample has would double the work.
        if positive and isinstance(m, str) and not models[LEFT].shift_invariant:
            m = RULED_OUT
        options = shared | {"tail": (models[LEFT], models[RIGHT])}
        key = cell.study, cell.name, method.label, models[RIGHT].joins_owen
        return Plan(cell, method, options, key, cell.n, (k, m), placement.chosen())

    return list(map(plan, pairs))


def function_for(plan: Plan) -> Any:
    """The limits by replication, side and level, with NaN for a sample that it cannot answer.

    The function is new each time, so JAX has no trace of it that could be out of date.
    """

    def on_device(numbers: Array, samplers: list[Sampler], roots: Array, *shared: Array) -> Array:
        stop, sizes, levels = shared
        k, m = (
            Bounded(size, most) if isinstance(most, int) and most else most
            for size, most in zip(sizes, plan.sizes, strict=True)
        )

        def one(arms: list[Array], number: Array) -> Array:
            fit = _at_first_try(plan.method(*arms, traced=True, k=k, m=m, **plan.options))
            # No solve is made for a level that is not one.
            return jnp.array(fit.confidence_interval(jnp.where(number < stop, levels, jnp.nan)))

        arms = [draw(*each, numbers, plan.n) for each in zip(samplers, roots, strict=True)]
        return jax.vmap(one)(arms, numbers)

    # Each device runs its own loops, so none waits on another between iterations.
    rows = by_rows(plan.devices)
    specs = (rows.spec, *[PartitionSpec()] * 5)
    return jax.jit(
        jax.shard_map(
            on_device, mesh=rows.mesh, in_specs=specs, out_specs=rows.spec, check_vma=False
        )
    )


def _at_first_try(fit: Any) -> Any:
    """A fit that gives NaN where a limit has to be solved again.

    Few do, and the host redoes those samples. Each way to try again would hold another copy of the
    solver.
    """

    def plain(node: Any) -> Any:
        if isinstance(node, Union):
            return replace(node, joined=_at_first_try(node.joined), tries_again=False)
        return None if isinstance(node, Uncompressed) else node

    return jax.tree.map(plain, fit, is_leaf=lambda node: isinstance(node, Union | Uncompressed))


def arguments(cell: Cell, setting: Setting, start: int, stop: int) -> tuple[Any, ...]:
    # All of a cell's chunks are padded to one size, and like studies get the same one.
    rows = usual_chunk_size(width_of(cell.laws, cell.n))
    while rows < min(cell.replications, cell.chunk_size):
        rows *= 2
    rows = min(rows, cell.chunk_size)
    rows += -rows % len(placement.chosen())
    sizes = np.array([size if isinstance(size, int) else 0 for size in (setting.k, setting.m)])
    numbers = np.arange(start, start + rows, dtype=np.uint64)
    roots = [root_of(cell.seed, arm) for arm in range(len(cell.laws))]
    samplers = list(map(sampler_of, cell.laws))
    return numbers, samplers, roots, np.uint64(stop), sizes, np.array(cell.levels)


@lru_cache(maxsize=32)
def code_for(plan: Plan) -> jax.stages.Compiled:
    """Each study traces anew. Nothing less shows all that a user's function reads."""
    cell = plan.cell
    program = function_for(plan).trace(*arguments(cell, cell.settings[0], 0, 0))
    return _compiled(_Traced(program, (identity_of(program.jaxpr), program.in_tree, plan.devices)))


@lru_cache(maxsize=32)
def _compiled(traced: _Traced) -> jax.stages.Compiled:
    return traced.program.lower().compile()


def limits(plan: Plan, setting: Setting, start: int, stop: int) -> NDArray[np.float64]:
    """The limits of replications `start` to `stop - 1`, by level, side and replication."""
    found = code_for(plan)(*arguments(plan.cell, setting, start, stop))
    return np.asarray(found)[: stop - start].T.copy()
