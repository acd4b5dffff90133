"""A user's tail model, frozen as it was when elkit received it, and the checks of its contract."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array
from elkit._tails.generalized_pareto import GeneralizedPareto
from elkit._tails.protocol import Pareto, TailModel
from elkit._tracing.traced import Traced, trace_checked

SOUND, MISMATCHED, MISPLACED_POWER = range(3)
_FLAWS = {
    MISMATCHED: (
        "its log_density and quantile do not describe one law. The density must integrate to one "
        "from the threshold up, and quantile(params, s, threshold) must be the point that is "
        "exceeded with probability s, so that s = 1 gives the threshold."
    ),
    MISPLACED_POWER: (
        "a parameter other than params[0] changes the power at which it decays, so elkit cannot "
        "tell where an expectation stops existing. Let params[0] alone set that power."
    ),
}


@dataclass(frozen=True)
class UserTail:
    """Equal to another if it computes the same, so the model itself need not be hashable."""

    name: str
    fingerprint: tuple[Any, ...] = field(repr=False)
    _shift_invariant: bool = field(repr=False)
    _model: TailModel = field(compare=False, repr=False)
    _log_density: Traced = field(compare=False, repr=False)
    _quantile: Traced = field(compare=False, repr=False)

    def log_density(self, params: Array, x: Array, threshold: Array) -> Array:
        return _at_each(self._log_density, params, x, threshold)

    def quantile(self, params: Array, survival: Array, threshold: Array) -> Array:
        return _at_each(self._quantile, params, survival, threshold)

    def initial(self, x: Array, threshold: Array) -> Array:
        return jnp.asarray(self._model.initial(x, threshold), float)


def _at_each(method: Traced, params: Array, points: Array, threshold: Array) -> Array:
    params, points, threshold = (jnp.asarray(each, float) for each in (params, points, threshold))
    values = jax.vmap(lambda at: method(params, at, threshold))(points.ravel())
    return values.reshape(points.shape)


def freeze(model: TailModel) -> TailModel:
    """The model as the static part of a compiled kernel. Raise if JAX cannot trace it."""
    if isinstance(model, UserTail):
        return model
    for known in (Pareto, GeneralizedPareto):
        # The shortcuts that a subclass inherits hold only while it keeps the law.
        kept = (
            getattr(type(model), f, None) is getattr(known, f) for f in ("log_density", "quantile")
        )
        if isinstance(model, known) and all(kept):
            return model

    label, number = type(model).__name__, np.zeros(())
    initial, start = trace_checked(f"{label}.initial", model.initial, np.zeros(64), number)
    if start.ndim != 1 or not start.size:
        raise ValueError(
            f"{label}.initial returns an array of shape {start.shape}. Return a vector with one "
            "entry for each parameter."
        )
    methods = []
    for method in ("log_density", "quantile"):
        examples = (np.zeros(start.shape), number, number)
        traced, value = trace_checked(f"{label}.{method}", getattr(model, method), *examples)
        if value.shape:
            raise ValueError(
                f"{label}.{method} returns an array of shape {value.shape} for a single point. "
                "Return one number for each point, as with params[0] in place of params."
            )
        methods.append(traced)
    if not all(each.concrete for each in (initial, *methods)):
        raise ValueError(f"The tail model {label} holds a traced value. Give it plain numbers.")
    fingerprint = tuple(
        (each.program, *(value.tobytes() for value in each.constants))
        for each in (initial, *methods)
    )
    shift_invariant = bool(getattr(model, "_shift_invariant", False))
    return UserTail(label, fingerprint, shift_invariant, model, *methods)


def name(model: TailModel) -> str:
    return model.name if isinstance(model, UserTail) else type(model).__name__


def flaw(model: TailModel, params: Array, threshold: Array, edge: Array) -> Array:
    """How the model breaks its contract at these params, if it does; else `SOUND`."""
    if not isinstance(model, UserTail):
        return jnp.asarray(SOUND)
    survival = jnp.array([1.0, 0.7, 0.3, 0.05])
    x, slope = jax.jvp(lambda s: model.quantile(params, s, threshold), (survival,), (jnp.ones(4),))
    misses = jnp.append(
        model.log_density(params, x[1:], threshold) + jnp.log(-slope[1:]),
        (x[0] - threshold) / (x[-1] - threshold),
    )
    matched = jnp.all(jnp.abs(misses) < 1e-5)
    return jnp.where(matched, jnp.where(jnp.isnan(edge), MISPLACED_POWER, SOUND), MISMATCHED)


def refuse_flaws(model: TailModel, flaws: Array) -> None:
    """Raise if `flaw` found one in any sample: it is the model's fault, not the sample's."""
    if np.any(flaws):
        raise ValueError(f"The tail model {name(model)} is faulty: {_FLAWS[int(np.max(flaws))]}")
