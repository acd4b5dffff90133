"""Preparing a batch for a probability p, which may lie beyond the data and so need a tail."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elkit import _choice
from elkit._arrays import Array
from elkit._choice import Reason
from elkit._choice.sizes import PARAMETERS, standard_size
from elkit._data import validation
from elkit._data.preparation import Prepared, prepare
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model.sample import RIGHT
from elkit._tails.pareto import Pareto
from elkit._tails.tempered_pareto import RobustTail

# With fewer observations expected beyond a quantile, no order statistic bounds it at level 0.95.
_FEWEST_BEYOND = 2
_ROUNDING = 1e-9
_LIGHT = [Reason.LIGHT.value, Reason.NOT_HEAVY.value]


def probability(p: ArrayLike) -> Array:
    checked = validation.numbers(p, "p").astype(float)
    bad = ~((checked > 0) & (checked < 1))
    if not checked.size:
        raise ValueError("p is an empty array. Pass at least one probability.")
    if bad.any():
        raise ValueError(
            f"p must lie strictly between 0 and 1, such as 0.99 for 99%, not {checked[bad][0]:g}."
        )
    return checked


def expected_beyond(n: Array, p: Array, side: int) -> Array:
    """How many of n observations should lie beyond the p-quantile, on one side of it."""
    return n * (1 - p if side == RIGHT else p)


def is_beyond_data(n: Array, p: Array, side: int) -> Array:
    return expected_beyond(n, p, side) < 1 - _ROUNDING


def prepare_for(
    x: Any, p: ArrayLike, growth: Mapping[int, float], needed: tuple[int, ...], **options: Any
) -> tuple[Prepared, Array]:
    """The batch broadcast against p, and each row's p.

    Args:
        x: The data.
        p: The probabilities.
        growth: For each side, the power of x that must have an expectation.
        needed: The sides that must have a tail if p lies beyond the data.
        options: The other arguments of `prepare`.
    """
    p, models = probability(p), validation.tail_models(options["tail"])
    options |= {"growth": {side: _order(models[side], growth[side]) for side in models}}
    prepared = first = prepare(x, homogeneity=1.0, **options)
    shape = validation.broadcast(first.faults.shape, p=p.shape)
    own = validation.flat(np.arange(len(first.n)).reshape(first.faults.shape), shape)
    p, n = validation.flat(p, shape), first.n[own]

    sizes = {side: extremes.size[own] for side, extremes in first.sides.items()}
    reasons: dict[int, Array] = {
        s: None if e.reason is None else e.reason[own] for s, e in first.sides.items()
    }
    ruled = [side for side in needed if isinstance(options[SIZE_NAME[side]], str)]
    for side in ruled:
        # A tail that is too light to matter to a mean is still the only way past the data.
        wanted = np.isin(reasons[side], _LIGHT) & (expected_beyond(n, p, side) < _FEWEST_BEYOND)
        size = _standard(first, side)[own]
        wanted &= first.faults.usable[own] & (size >= 2) & (size + sizes[-side] <= n - 2)
        sizes[side] = np.where(wanted, size, sizes[side])
        reasons[side] = np.where(wanted, Reason.BEYOND_DATA.value, reasons[side])

    if shape != first.faults.shape or any((sizes[s] != first.sides[s].size).any() for s in ruled):
        prepared = first.again(**{SIZE_NAME[s]: size.reshape(shape) for s, size in sizes.items()})
        sides = {side: e._replace(reason=reasons[side]) for side, e in prepared.sides.items()}
        prepared = replace(prepared, sides=sides)
    for side in needed:
        _check_reach(prepared, p, side)
    return prepared, p


def _order(model: Any, growth: float) -> float:
    """The growth for which the rules choose a size: a mean's, as a far quantile has a like bias."""
    fixed = model.alpha if isinstance(model, Pareto) else None
    return growth or (1.0 if fixed is None or fixed > 1 else fixed / 2)


def _standard(prepared: Prepared, side: int) -> Array:
    if prepared.sides[side].model.shift_invariant:
        return np.minimum(PARAMETERS * standard_size(prepared.n), prepared.n // 4)
    count = prepared.census.positive if side == RIGHT else prepared.census.negative
    return np.minimum(prepared.sides[side].model.breadth * standard_size(count), (count - 1) // 2)


def _check_reach(prepared: Prepared, p: Array, side: int) -> None:
    extremes, n, name = prepared.sides[side], prepared.n, SIZE_NAME[side]
    beyond = is_beyond_data(n, p, side)
    if isinstance(extremes.model, RobustTail):  # to join an unbounded interval would say nothing
        beyond = expected_beyond(n, p, side) < _FEWEST_BEYOND

    def explain(row: int) -> str:
        reason = Reason.GIVEN if extremes.reason is None else extremes.reason[row]
        why, cure = f"{name} = 0", f"{name}='auto'"
        if reason not in (Reason.GIVEN, Reason.FUNCTION):
            why = f"the rule for {name} gave none: {_choice.explain(reason).partition(', so ')[0]}"
            cure = f"give {name} a size yourself"
        if reason == Reason.CAPPED and side == RIGHT:
            cure = "mark the values at a limit with censored="
        elif reason in (Reason.EMPTY, Reason.TOO_FEW) and not extremes.model.shift_invariant:
            cure = "tail=elkit.GeneralizedPareto(), which needs no sign"
        return (
            f"p = {p[row]:.15g} lies beyond the reach of {n[row]} observations, so it needs a "
            f"{SIDE_NAME[side]} tail, but {why}. Use a less extreme p, or {cure}."
        )

    prepared.faults.flag("beyond_data", (extremes.size == 0) & beyond, explain)
