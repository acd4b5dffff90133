"""A solver's answer, restated as the distribution of Section 2."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array
from elkit._data.preparation import SIDE_NAME, Prepared
from elkit._devices import map_rows
from elkit._model import likelihood
from elkit._model.functionals import Functional
from elkit._model.sample import LEFT, RIGHT, Sample, Tail
from elkit._precision import float64
from elkit._results.result import Optimum, unflatten
from elkit._tails.protocol import Pareto, TailModel


class Maximiser(NamedTuple):
    """Distributions that have the same tails, one to a row, in the data's units."""

    places: Array  # in the flattened answer
    tails: tuple[Tail, ...]
    params: tuple[Array, ...]
    masses: tuple[Array, ...]  # of the tails
    lambda2: Array
    points: Array | None  # these two are flush left and padded; None if the data are streamed
    weights: Array | None


class Solved(NamedTuple):
    """The solver's answers for an expectation, in its own units."""

    places: Array
    sample: Sample
    params: tuple[Array, ...]
    multiplier: Array
    value: Array


def tail_index(model: TailModel, params: Array) -> Array:
    """α for each row of `params`, or NaN if the model does not name one."""
    alpha = getattr(model, "_alpha", None)
    return np.full(params.shape[:-1], np.nan) if alpha is None else alpha(params)


def assemble(
    prepared: Prepared,
    shape: tuple[int, ...],
    rows: Array,
    maximisers: Iterable[Maximiser],
    multiplier_shape: tuple[int, ...],
) -> Optimum:
    """The optima for `rows`, NaN where there is no maximiser."""
    inner = (prepared.n - prepared.sides[RIGHT].size - prepared.sides[LEFT].size)[rows]
    width = inner.max(initial=0)
    last = {"points": (width,), "weights": (width,), "lambda2": multiplier_shape}
    last |= {"params_right": (0,), "params_left": (0,)}
    fields: dict[str, Array] = {
        name: np.full((len(rows), *last.get(name, ())), np.nan)
        for name in Optimum.__dataclass_fields__
    }
    for places, tails, params, masses, lambda2, points, weights in maximisers:
        fields["lambda1"][places] = inner[places] / (1 - sum(masses))
        fields["lambda2"][places] = lambda2
        for name, values in (("points", points), ("weights", weights)):
            if values is None:
                fields[name] = None
            else:
                fields[name][places] = values[:, :width]
        for name in ("c_right", "c_left", "mass_right", "mass_left"):
            fields[name][places] = 0.0
        for tail, shapes, mass in zip(tails, params, masses, strict=True):
            side, alpha = SIDE_NAME[tail.side], tail_index(tail.model, shapes)
            with np.errstate(over="ignore", under="ignore"):
                c = mass * (tail.threshold**alpha if isinstance(tail.model, Pareto) else np.nan)
            if not fields[f"params_{side}"].size:
                fields[f"params_{side}"] = np.full((len(rows), shapes.shape[1]), np.nan)
            for name, values in (("alpha", alpha), ("c", c), ("mass", mass), ("params", shapes)):
                fields[f"{name}_{side}"][places] = values
    return Optimum(**{n: a if a is None else unflatten(a, shape) for n, a in fields.items()})


def maximiser(
    prepared: Prepared, functional: Functional, members: Array, solved: Solved, per_unit: Array
) -> Maximiser:
    """The distributions at an expectation's solutions. `per_unit` rescales the multiplier."""
    places, sample, params, multiplier, _ = solved
    masses = map_rows(_tail_masses, functional, *solved[1:]) if sample.tails else ()
    middle = _middle(prepared, functional, members, solved)
    lambda2 = sample.n * multiplier * per_unit
    return Maximiser(places, sample.tails, params, masses, lambda2, *middle)


def _tail_masses(
    functional: Functional,
    sample: Sample,
    params: tuple[Array, ...],
    multiplier: Array,
    value: Array,
) -> tuple[Array, ...]:
    deviation = likelihood.deviations(sample, functional, params, value)
    # With λ = 0 the masses are the empirical ones, even where a tail's mean is infinite.
    deviation = jax.tree.map(lambda at: jnp.where(multiplier == 0, 0.0, at), deviation)
    log_masses = likelihood.tilt(deviation, params, multiplier).log_mass.tails
    return tuple(
        t.count / sample.n * jnp.exp(q) for t, q in zip(sample.tails, log_masses, strict=True)
    )


def _middle(
    prepared: Prepared, functional: Functional, members: Array, solved: Solved
) -> tuple[Array, Array]:
    """The middle's points and their masses."""
    gathered = prepared.sorted_middle(members)
    if gathered is None:
        return None, None
    points, keep = gathered
    shifted = (np.arange(keep.shape[1]) + prepared.cuts.below[members, None]) % keep.shape[1]
    points, keep = (np.take_along_axis(array, shifted, axis=1) for array in gathered)
    deviation = functional(points / prepared.cuts.unit[members, None]) - solved.value[:, None]
    with float64():
        log_mass = _log_masses(
            np.where(solved.multiplier[:, None] == 0, 0.0, deviation), solved.multiplier
        )
    weights = np.exp(np.asarray(log_mass)) / prepared.n[members, None]
    return np.where(keep, points, np.nan), np.where(keep, weights, 0.0)


@jax.jit
@jax.vmap
def _log_masses(deviation: Array, multiplier: Array) -> Array:
    return likelihood.tilt(likelihood.Support(deviation, ()), (), multiplier).log_mass.middle
