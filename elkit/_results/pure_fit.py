"""What `elkit.pure` returns: a profile as a JAX value, with its statistics and limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from jax.typing import ArrayLike

from elkit._answers import ConfidenceInterval, ConfidenceSet, LikelihoodRatioTest
from elkit._data import validation
from elkit._data.validation import Alternative
from elkit._profiles import regions, smooth
from elkit._profiles.profile import Profile, Questions
from elkit._runtime.arrays import Array, pytree, unflatten
from elkit._runtime.placement import require_float64
from elkit._runtime.user_function import by_name, parameter_index


@pytree
@dataclass(frozen=True)
class Fit:
    """A fitted likelihood. It is a pytree, so it can pass through `jit` and `vmap`.

    Its methods are as in `Result` and `EquationsResult`, but give NaN if a solve fails.

    Attributes:
        estimate: The value at which the statistic is zero. It may be infinite.
        valid: False, with every result NaN, where the eager function would raise an error.
        k: The size of the right tail.
        m: The size of the left tail.
        design_effect: As in `Result`. Derivatives take it as fixed.
    """

    estimate: Array
    valid: Array
    k: Array
    m: Array
    design_effect: Array
    _profile: Profile
    _shape: tuple[int, ...] = field(metadata={"static": True})  # of the batch
    _names: tuple[str, ...] = field(default=(), metadata={"static": True})  # of θ's components

    def statistic(self, value: ArrayLike) -> Array:
        """l(value), for one value or an array of them; infinite if the model cannot reach it.

        For a vector θ this is the joint statistic, and the components lie along the last axis.
        """
        return self.test(value).statistic

    def test(
        self, value: ArrayLike, *, alternative: Alternative = "two-sided"
    ) -> LikelihoodRatioTest:
        """The statistic, and its p-value."""
        return questions(self).test(value, alternative)

    def confidence_interval(
        self, confidence_level: ArrayLike = 0.95, *, alternative: Alternative = "two-sided"
    ) -> ConfidenceInterval:
        """The limits at a level, or an array of levels.

        For a vector θ each component has its own, along a last axis, with the others profiled out.
        """
        return ConfidenceInterval(
            *questions(self).confidence_set(confidence_level, alternative)[:2]
        )

    def confidence_set(self, confidence_level: ArrayLike = 0.95) -> ConfidenceSet:
        """The interval, less the gap that a ratio can have."""
        return questions(self).confidence_set(confidence_level)

    def profile(self, of: int | str | Callable[[Array], Array]) -> "Fit":
        """The fit for one component or function of θ, with the rest profiled out."""
        require_float64("elkit.pure")
        if self._names and isinstance(of, str):
            index = parameter_index(self._names, of)
            found = self._profile.map(lambda part: part.parameter(index))
        elif not callable(of):
            found = self._profile.select(validation.component(of, self._profile.value_shape))
        else:
            is_named = self._names and self._profile.value_shape
            h = partial(by_name, of, self._names) if is_named else of
            found = self._smooth("profile").map(lambda part: part.function(h))
        return fit_of(found, self._shape, self.k, self.m, self._names)

    def confidence_region(
        self,
        confidence_level: ArrayLike = 0.95,
        *,
        components: Sequence[int] = (0, 1),
        points: int = 64,
    ) -> Array:
        """The rim of the joint region for two components of θ, with any others profiled out."""
        pair = tuple(validation.component(each, self._profile.value_shape) for each in components)
        return regions.confidence_region(questions(self), confidence_level, pair, points)

    def overidentification_test(self) -> LikelihoodRatioTest:
        """The test that some θ satisfies all the equations, when there are more than parameters."""
        found = smooth.surplus_test(self._smooth("overidentification_test"))
        return LikelihoodRatioTest(*(unflatten(each, self._shape) for each in found))

    def _smooth(self, method: str) -> Profile:
        if not isinstance(self._profile.parts[0], smooth.Smooth):
            raise ValueError(f"{method} needs a parameter that smooth equations define.")
        return self._profile


def fit_of(
    profile: Profile, shape: tuple[int, ...], k: Array, m: Array, names: tuple[str, ...] = ()
) -> Fit:
    columns = profile.estimate, profile.usable, profile.design_effect
    estimate, valid, effect = (unflatten(each, shape) for each in columns)
    return Fit(estimate, valid, k, m, effect, profile, shape, names)


def questions(fit: Fit) -> Questions:
    """For the rest of elkit: a fit's profile, and the shape of its batch."""
    return Questions(fit._profile, fit._shape)


class ComparedFits(NamedTuple):
    """What `elkit.pure.compare` returns: a `Fit` for each `Result` of a `Comparison`."""

    difference: Fit
    ratio: Fit
    treatment: Fit
    control: Fit

    @property
    def pvalue(self) -> Any:
        """Of the two-sided likelihood-ratio test that the means are equal."""
        return questions(self.ratio).equality(questions(self.difference).profile)

    @property
    def design_effect(self) -> Any:
        """That of `difference`."""
        return self.difference.design_effect
