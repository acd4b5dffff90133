"""`distorted_mean`, and what every quantity that rests on ranks shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

from elkit._data.faults import Faults
from elkit._data.preparation import Prepared
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Given, Parameter
from elkit._model.distortion import DistortedMean, Distortion
from elkit._model.sample import LEFT, RIGHT
from elkit._model.user_functions import evaluate
from elkit._profiles.fitted import Fitted, Wording
from elkit._profiles.scores import Ranks
from elkit._results.result import Result
from elkit._runtime import probing
from elkit._runtime.arrays import Array, is_traced, namespace
from elkit._runtime.user_function import Traced, check_concrete, trace_checked
from elkit._solver.fit import Defect
from elkit._text import option

_FAR = np.exp([-60.0, -61.0])  # probabilities between which the power of ψ is read
_GRID = np.concatenate([[0, 1e-300], 1 / (1 + np.exp(np.linspace(34, -34, 3000))), [1]])
_ROUNDING, _LEAST_JUMP = 1e-12, 1e-6
_EXAMPLE = "as lambda s: s**0.8 does. Its argument is the probability of exceeding a value"


def _slope(function: Traced, s: Array) -> Array:
    return jax.jvp(function, (s,), (1.0 + 0 * s,))[1]


def with_slope(given: Any) -> tuple[Traced, Traced]:
    function, value = trace_checked("distortion", given, np.zeros(()))
    if value.shape:
        raise ValueError(
            f"For one probability, distortion returns an array of shape {value.shape}. Return one "
            "number."
        )
    return function, trace_checked("distortion", partial(_slope, function), np.zeros(()))[0]


def _described(given: Callable[[Array], Array]) -> Distortion:
    """A user's ψ. If it closes over a traced value, so does its growth."""
    function, slope = with_slope(given)
    if not function.concrete and probing.has_switches(function):
        raise ValueError(
            "distortion closes over a traced value, so elkit cannot find its kinks. Make that "
            "value a constant, or write it without a comparison, a maximum or the like."
        )
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        found = probing.find_kinks(function, 1.0) if function.concrete else np.zeros(0)
        near, far = _values(slope, _FAR)
        xp = namespace(near)
        power = 1 + xp.log(near / far)
        growth = xp.where(far > 0, xp.round(1 / power, 12), 0.0)
    return Distortion(function, slope, found[(found > 0) & (found < 1)], growth[()])


def _values(function: Traced, s: Array) -> Array:
    return evaluate(function, s if function.concrete else jax.numpy.asarray(s))


def _check(distortion: Distortion, found: Faults) -> None:
    """Refuse a ψ that does not rise from 0 to 1 without a jump."""
    beside_kinks = np.outer(distortion.kinks, [1 - _ROUNDING, 1 + _ROUNDING])
    s = np.unique(np.append(_GRID, beside_kinks[beside_kinks < 1]))
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        values, slopes = _values(distortion.function, s), _values(distortion.slope, s)
    xp = namespace(values)
    refuse = (Faults(()) if xp is np else found).refuse
    rises, steepest = xp.diff(values), xp.fmax(slopes[1:], slopes[:-1])

    def at_any(bad: Array, message: str) -> None:
        refuse(bad.any(), lambda _: message.format(s[np.argmax(bad)]))

    rising = f"It must be increasing, from 0 at 0 to 1 at 1, {_EXAMPLE}."
    at_any(~xp.isfinite(values), f"distortion is NaN or infinite at {{:.3g}}. {rising}")
    refuse(
        (abs(values[0]) > _ROUNDING) | (abs(values[-1] - 1) > _ROUNDING),
        lambda _: f"distortion goes from {values[0]:g} at 0 to {values[-1]:g} at 1. {rising}",
    )
    at_any(rises < -_ROUNDING, f"distortion decreases at {{:.3g}}. {rising}")
    at_any(
        xp.append(rises[0] > _LEAST_JUMP, (rises > 2 * steepest * np.diff(s) + _LEAST_JUMP)[1:-1]),
        "distortion jumps at {:.3g}, which puts weight on a single quantile. Make it continuous, "
        "or use elkit.quantile.",
    )


def wording_for_ranks(title: str) -> Wording:
    constant = (
        f"The data say nothing about the sampling error of the {title}: the values that it rests "
        "on are all equal, or all zero. Check the data, and what is asked of them."
    )
    defects = (Defect.MIDDLE_NOT_FINITE, Defect.UNIDENTIFIED, Defect.DEPENDENT)
    return dict.fromkeys(defects, ("constant", constant))


@dataclass(frozen=True, kw_only=True)
class _UsersDistortion(Parameter):
    equations: DistortedMean

    def prepare(self, given: Given) -> Prepared:
        (distortion,) = self.equations.distortions
        check_concrete("distortion", distortion, traced=given["traced"])
        growth = 1.0 if is_traced(distortion.growth) else float(distortion.growth)
        return self.split(given, growth={RIGHT: growth, LEFT: 0.0}, homogeneity=1.0)

    def check(self, prepared: Prepared) -> None:
        _check(self.equations.distortions[0], prepared.faults)
        least, kind = (
            prepared.census.least,
            f"The {self.title} is for amounts that are not negative",
        )
        prepared.faults.flag(
            "negative_data",
            least < 0,
            lambda row: (
                f"{kind}, but the data hold {least[row]:g}. Remove the negative values, or set "
                "them to zero."
            ),
        )
        prepared.faults.flag(
            "negative_data",
            prepared.sides[LEFT].size > 0,
            lambda _: f"{kind}, and a left tail reaches below zero. Use {option('m', '0', '')}.",
        )

    def fitted(self, prepared: Prepared) -> Fitted:
        ranks = Ranks.of(prepared)
        return super().fitted(ranks.with_rows(ranks.scored(self.equations)[0]))


@with_options
def distorted_mean(
    x: Any,
    distortion: Callable[[Array], Array],
    k: TailSize = "auto",
    m: TailSize = "auto",
    **options: Unpack[Options],
) -> Result:
    """Estimate the distortion premium ∫ ψ(P(X > t)) dt, with tests and intervals.

    With ψ(s) = s it is the mean. If ψ(s) vanishes as s^γ, it needs a tail index above 1/γ, and the
    upper limit is infinite if the data cannot rule out an index that low. The tail's shape enters
    the constraint exactly, and the masses to first order.

    Args:
        x: Independent amounts that are not negative, in memory; otherwise as for `mean`.
        distortion: ψ, written with `jax.numpy`. It rises from 0 at 0 to 1 at 1, with no jump.

    Returns:
        A `Result`, whose estimate is the integral under the fitted law.

    Raises:
        ValueError: If a value is negative, if `distortion` is no such function, and as for `mean`.

    Examples:
        The proportional hazards premium of Wang (1995):

        >>> import elkit
        >>> result = elkit.distorted_mean(elkit.datasets.danish(), lambda s: s**0.8, k=58)
        >>> low, high = result.confidence_interval()
        >>> print(f"{result.estimate:.2f}, from {low:.2f} to {high:.2f}")
        5.33, from 4.46 to 9.31
    """
    title, equations = "distorted mean", DistortedMean((_described(distortion),))
    wording = wording_for_ranks(title)
    estimand = _UsersDistortion(title=title, x=x, equations=equations, powers=(1,), wording=wording)
    return estimand.estimate(k, m, **options)
