"""`compare`: two arms of an experiment, with one tail between them."""

from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from elkit._data import arms, validation
from elkit._data.arms import ARM_NAMES, CONSTANT_ARM, ArmMiddles
from elkit._data.dependence import Stated
from elkit._data.middles import Middles
from elkit._data.preparation import Prepared
from elkit._data.sources import Source, open_source, pooled_arms
from elkit._data.table import Columns
from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Estimand, Given, traced_result
from elkit._model.equations import AffineEquations, separate_roots
from elkit._model.functionals import IDENTITY, Functional
from elkit._model.sample import LEFT, RIGHT, Sample
from elkit._model.shapes import AllParams, Flag, PerEquation, Scalar, Theta, ThetaMask
from elkit._model.targets import Target
from elkit._profiles.apportioned import Operand
from elkit._profiles.contrast import Ratio
from elkit._profiles.fitted import Fitted
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Quantity, Selection, Smooth, expecting, repeated
from elkit._results.comparison import Comparison
from elkit._results.pure_fit import ComparedFits
from elkit._results.remarks import give_warnings
from elkit._results.result import Result
from elkit._runtime.arrays import Array, namespace, pytree
from elkit._solver.fit import Defect
from elkit._text import phrase

_TITLES = ("difference of the means", "ratio of the means", "treatment's mean", "control's mean")
_UNBOUNDED_DIFFERENCE = (
    "The difference's interval is unbounded: at the {level} level the data cannot rule out a tail "
    "so heavy that neither mean exists. The ratio may say more."
)
_UNBOUNDED_RATIO = (
    "The ratio's interval is unbounded: at the {level} level the control's mean may be zero, or "
    "nothing beside the treatment's."
)


@pytree
@dataclass(frozen=True)
class Arms(AffineEquations):
    """E Z(X - θ₀) = 0 and E (1 - Z)(X - θ₁) = 0, so θ is the treatment's mean and the control's.

    How a contrast diverges depends on each arm's share of the tail, so the solver follows θ there.
    """

    functional: Functional

    starts_at_root = True

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return jnp.append(covariates, 1 - covariates) * (value - theta)

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return separate_roots(self, sample, params, 2)


@pytree
@dataclass(frozen=True)
class Between:
    """The target θ₀ - θ₁, θ₀ / θ₁ or θ₁ / θ₀. Which one is data, so that they share a kernel."""

    held: (
        ThetaMask  # the first coordinate. The second is the mean that is subtracted, or divided by
    )
    is_ratio: Flag
    inverted: Flag

    def coordinates(self, theta: Theta) -> Theta:
        a, b = jnp.where(self.inverted, theta[::-1], theta)
        return jnp.stack([jnp.where(self.is_ratio, a / jnp.where(self.is_ratio, b, 1.0), a - b), b])

    def theta(self, coordinates: Theta) -> Theta:
        value, b = coordinates
        pair = jnp.stack([jnp.where(self.is_ratio, value * b, value + b), b])
        return jnp.where(self.inverted, pair[::-1], pair)


@pytree
@dataclass(frozen=True)
class OfMeans(Quantity):
    """The difference or the ratio of the arms' means."""

    is_ratio: bool = field(metadata={"static": True})
    inverted: bool = field(default=False, metadata={"static": True})

    def of(self, theta: Array) -> Array:
        a, b = (theta[..., :1], theta[..., 1:])[:: -1 if self.inverted else 1]
        return a / namespace(b).where(b == 0, np.nan, b) + 0.0 if self.is_ratio else a - b

    def errors(self, fitted: Fitted) -> Array:
        xp, order = fitted.xp, slice(None, None, -1 if self.inverted else 1)
        (top, bottom), (a, b) = fitted.error.T[order], fitted.centre.T[order]
        return (xp.hypot(top, a / b * bottom) / abs(b) if self.is_ratio else xp.hypot(top, bottom))[
            :, None
        ]

    def bits(self, fitted: Fitted) -> Array:
        return fitted.bits[:, :1] * (not self.is_ratio)

    def target(self, fitted: Fitted, rows: Array, attempt: Array) -> Target:
        return repeated(
            Between(np.array([True, False]), self.is_ratio, self.inverted), rows, fitted.xp
        )


class TwoMeans(Estimand):
    """Its x is the pair of arms."""

    def prepare(self, given: Given) -> Prepared:
        axis, clusters, traced = given["axis"], given["clusters"], given["traced"]
        pairs = Columns(given["counts"], given["censored"], None, given["weights"])
        axes = [axis if axis in (None, 0) or _dimensions(x) != 1 else 0 for x in self.x]
        data: Any = pooled_arms(*map(_open, ARM_NAMES, self.x, axes, [traced] * 2))
        columns, lengths = Columns(), tuple(arm.length for arm in data.arms)
        stated = Stated.of(self.x, axis, clusters, given["time_series"])
        if pairs.by_name() or clusters is not None or traced or stated.time_series:
            shapes = [np.shape(x) for x in self.x]
            if clusters is not None:
                stated = stated._replace(clusters=arms.pooled_labels(data, clusters, shapes, axes))
            data, columns = arms.as_one_table(data, pairs, shapes, axes)
        pooled = replace(self, x=data, covariates=columns.covariates)
        given = given | {"counts": columns.counts, "censored": columns.censored}
        given |= {"weights": columns.weights, "axis": -1}
        prepared = pooled.split(
            given, stated._replace(arms=lengths), growth={RIGHT: 1.0, LEFT: 1.0}, homogeneity=1.0
        )
        sides = prepared.settings.automatic
        return arms.widened(prepared, [s for s in sides if prepared.sides[s].reason is not None])

    def profile(self, prepared: Prepared) -> Profile:
        middles = Middles(prepared, IDENTITY, 1) if prepared.has_columns else ArmMiddles(prepared)
        arms.checked_sizes(middles)
        wording = dict.fromkeys((Defect.DEPENDENT, Defect.UNIDENTIFIED), ("constant", CONSTANT_ARM))
        expect = expecting(OfMeans(False))
        fitted = Fitted.of(middles, Arms(IDENTITY), np.ones(2), wording, expect=expect)
        return Smooth.of(fitted, Selection(np.arange(2)), is_vector=True)

    def _four(self, prepared: Prepared) -> list[Profile]:
        """The difference, the ratio, and each arm's mean."""
        means, rows = self.joined(prepared), np.arange(len(prepared.rows))
        # A left tail could take a mean below zero, whatever the data.
        positive = (prepared.census.least >= 0) & (prepared.sides[LEFT].size == 0)

        def ratio(part: Smooth) -> Profile:
            forward, inverse = (Smooth.of(part.fitted, OfMeans(True, way)) for way in (False, True))
            treatment, control = (Operand(part.select(arm), rows) for arm in range(2))
            return Ratio.of(forward, inverse, treatment, control, positive)

        difference = means.map(lambda part: Smooth.of(part.fitted, OfMeans(False)))
        return [difference, means.map(ratio), means.select(0), means.select(1)]

    def result(self, prepared: Prepared) -> Comparison:
        with np.errstate(all="ignore"):
            profiles = self._four(prepared)
        of_ratio = _UNBOUNDED_RATIO + phrase(" `confidence_set` gives any gap in it.")
        reasons = _UNBOUNDED_DIFFERENCE, of_ratio, "", ""
        facts = [
            replace(
                replace(self, title=title).facts(prepared, own), estimand=None, why_unbounded=why
            )
            for title, own, why in zip(_TITLES, profiles, reasons, strict=True)
        ]
        give_warnings(facts[0])
        return Comparison(*map(Result, facts))

    def fit(self, prepared: Prepared) -> ComparedFits:
        return ComparedFits(*(traced_result(prepared, each) for each in self._four(prepared)))


@with_options
def compare(
    treatment: Any,
    control: Any,
    k: TailSize = "auto",
    m: TailSize = "auto",
    **options: Unpack[Options],
) -> Comparison:
    """Compare the means of two arms that share one tail: their difference, ratio and a p-value.

    The arms are pooled. Beyond one threshold they have one law, and each has its own chance of
    getting there; below it, each has free masses. Which arm the very largest values fell in then
    no longer decides the test. The assumption holds if the treatment does nothing, or rescales a
    Pareto tail. The robust tail of the plain call guards against its failing, as it joins Owen's
    likelihood. For a tail of its own in each arm, use `difference` or `ratio`.

    Args:
        treatment: Independent observations, of any kind that `mean` takes.
        control: The same, independent of those, and of any length. Batches broadcast, so one
            control can serve several treatments.
        k: How many of the pooled values form the right tail, as for `mean`. With a Pareto tail,
            "auto" takes about twice what `mean` would for the pooled sample.
        counts: A pair: how many times each value of the treatment, and of the control, occurs.
        weights: A pair, likewise. Either may be None.
        censored: A pair, likewise.
        clusters: A pair, likewise. A label that both arms have is one cluster, as when a user
            sees both.
        time_series: Whether each arm is in time order. They may cover the same period.
        bounds: One `(low, high)` for both arms.
        axis: The axis along which one sample lies. A vector is always one sample.

    Returns:
        A `Comparison`, whose `difference` and `ratio` are each a `Result`.

    Raises:
        ValueError: If an arm is constant or lies wholly in the tails, and as for `mean`.

    Examples:
        >>> import elkit
        >>> losses = elkit.datasets.danish()
        >>> result = elkit.compare(1.2 * losses[::2], losses[1::2])
        >>> low, high = result.ratio.confidence_interval()
        >>> print(f"{result.ratio.estimate:.2f}, from {low:.2f} to {high:.2f}")
        1.03, from 0.81 to 1.27
    """
    estimand = TwoMeans(title="comparison of two means", x=(treatment, control), any_sign=True)
    return estimand.estimate(k, m, **options)


def _dimensions(x: Any) -> int:
    return x.ndim if hasattr(x, "ndim") else validation.numbers(x).ndim


def _open(name: str, x: Any, axis: int | None, traced: bool) -> Source:
    try:
        return open_source(x, axis, traced=traced)
    except ValueError as error:
        raise ValueError(f"In the {name}: {error}") from error
