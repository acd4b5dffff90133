"""What an estimator describes, and the steps from that to its result."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from elkit._data import faults
from elkit._data.dependence import Stated
from elkit._data.middles import Middles
from elkit._data.preparation import Prepared, prepare
from elkit._data.table import Columns
from elkit._data.validation import TailSize
from elkit._estimators.decorator import DEFAULTS
from elkit._model.equations import Equations
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles import scaled
from elkit._profiles.fitted import WORDING, Fitted, Wording
from elkit._profiles.lone import LoneProgram
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Selection, Smooth, expecting
from elkit._profiles.union import TINY, Union
from elkit._results.facts import Facts
from elkit._results.pure_fit import fit_of
from elkit._results.remarks import give_warnings
from elkit._results.result import Result
from elkit._runtime.arrays import Array, rescale, unflatten
from elkit._solver.fit import Defect

Given = dict[str, Any]  # k, m, every option, and whether the call is `traced`
# A user's own equations get advice on g and `initial` for these, which a named estimator lacks.
_OF_EQUATIONS = tuple(each for each in Defect if Defect.TAIL < each < Defect.CONTRADICTED)


@dataclass(frozen=True, kw_only=True)
class Estimand(ABC):
    """A quantity to estimate from x.

    Attributes:
        title: What it is called, in lower case.
        x: The user's data.
        covariates: Any other columns that the quantity needs, by the names of their arguments.
        labels: How a caution refers to each of those columns.
        any_sign: Whether it is defined for values of either sign, whatever the data's own are.
        parameters: The names of θ's components, if it has any.
    """

    title: str
    x: Any
    covariates: Mapping[str, Any] | None = None
    labels: tuple[str, ...] = ()
    any_sign: bool = False
    parameters: tuple[str, ...] = ()

    result_type: ClassVar[type[Result]] = Result

    def estimate(self, k: TailSize, m: TailSize, **options: Any) -> Any:
        """A `Result`, or under `elkit.pure` a `Fit`."""
        prepared = self.prepare(DEFAULTS | {"k": k, "m": m, "traced": False} | options)
        return self.fit(prepared) if prepared.is_traced else self.result(prepared)

    @abstractmethod
    def prepare(self, given: Given) -> Prepared:
        """The data, split into tails and a middle."""

    @abstractmethod
    def profile(self, prepared: Prepared) -> Profile:
        """The likelihood for one split. A sample that has none is flagged in `prepared.faults`."""

    def split(self, given: Given, stated: Stated | None = None, **more: Any) -> Prepared:
        """`prepare` for this x, its columns and the user's options."""
        rest = given | more
        own = {name: rest.pop(name) for name in ("counts", "censored", "weights")}
        rows = rest.pop("clusters"), rest.pop("time_series")
        stated = stated or Stated.of((self.x,), given["axis"], *rows)
        columns = Columns(**own, covariates=self.covariates)
        return prepare(self.x, columns=columns, dependence=stated, any_sign=self.any_sign, **rest)

    def joined(self, prepared: Prepared) -> Profile:
        """The profile, with any design effect."""
        return scaled.of_estimate(self._with_owen(prepared), prepared.faults)

    def _with_owen(self, prepared: Prepared) -> Profile:
        """A robust tail joins the profile with Owen's likelihood, where a sample has one."""
        parts = [self.profile(prepared)]
        if not prepared.is_robust:
            return parts[0]
        if prepared.needs_owen:
            untailed = prepared.for_owen()
            parts.append(self.profile(untailed))
            prepared.faults.flag(
                faults.FAILED,
                untailed.faults.failed,
                lambda _: "Owen's likelihood, which the robust tail needs, could not be solved.",
            )
        # Owen's likelihood understates censored values, so its estimate is not shown for them.
        shown = [prepared.n > 0, ~prepared.is_censored][: len(parts)]
        for guard in self.guards(prepared):
            parts, shown = [*parts, guard], [*shown, prepared.n < 0]
        may_show = prepared.xp.stack(shown, axis=1)
        return Union.of(parts, prepared.faults.usable, may_show, _small_sample_factor(prepared))

    def guards(self, prepared: Prepared) -> list[Profile]:
        """Any further likelihoods that the robust tail joins."""
        return []

    def facts(self, prepared: Prepared, profile: Profile) -> Facts:
        """What the result's summary and cautions are made from."""
        table = prepared.observations.table
        return Facts(
            title="weighted " * (table is not None and table.weights is not None) + self.title,
            profile=profile,
            shape=prepared.faults.shape,
            fault=prepared.faults.status,
            prepared=prepared,
            estimand=replace(self, x=None, covariates=None),
            labels=self.labels,
            parameters=self.parameters,
        )

    def result(self, prepared: Prepared) -> Any:
        """What the eager function returns."""
        give_warnings(facts := self.solved(prepared))
        return self.result_type(facts)

    def solved(self, prepared: Prepared) -> Facts:
        with np.errstate(all="ignore"):  # a sample that is flagged may hold anything
            return self.facts(prepared, self.joined(prepared))

    def fit(self, prepared: Prepared) -> Any:
        """What the traceable function returns."""
        return traced_result(prepared, self.joined(prepared), self.parameters)


def _small_sample_factor(prepared: Prepared) -> Array:
    """By how much Owen's statistic runs too high in a tiny sample, to which elkit gave no tail.

    The factor is near that between Student's t and the normal law, and was set by coverage.
    """
    xp, n, arms = prepared.xp, prepared.n, prepared.settings.arms
    if not any(map(prepared.settings.is_plain, prepared.sides)):
        return xp.ones(len(n))
    fewest = n * (len(arms) * min(arms) / sum(arms) if arms else 1.0)
    has_tail = sum(each.size for each in prepared.sides.values()) > 0
    return xp.where(has_tail, 1.0, xp.sqrt(TINY / xp.clip(fewest, 1, TINY)))


def traced_result(prepared: Prepared, profile: Profile, names: tuple[str, ...] = ()) -> Any:
    shape = prepared.faults.shape
    k, m = (unflatten(prepared.sides[side].size, shape) for side in (RIGHT, LEFT))
    return fit_of(profile, shape, k, m, names)


@dataclass(frozen=True, kw_only=True)
class Parameter(Estimand):
    """A component of the θ that smooth equations define.

    Attributes:
        equations: E g(X, θ) = 0.
        powers: For each component of θ, the power of x's unit that it is measured in. Each equation
            must have its own component's power. Otherwise give zeros, and x is never rescaled.
        component: Which one is estimated.
        wording: The status and the message for each `Defect` that these equations can explain.
    """

    equations: Equations
    powers: tuple[float, ...]
    component: int = 0
    wording: Wording = field(default_factory=dict)

    def prepare(self, given: Given) -> Prepared:
        growth = {side: float(self.equations.growth(side)) for side in (RIGHT, LEFT)}
        return self.split(given, growth=growth, homogeneity=max(self.powers) or None)

    def check(self, prepared: Prepared) -> None:
        """Flag the samples for which the quantity has no meaning."""

    def program(self, prepared: Prepared) -> LoneProgram | None:
        """One that does all the work on a short sample, if there is such a thing."""
        return None

    def fitted(self, prepared: Prepared) -> Fitted:
        equations = self.equations
        middles = Middles(prepared, equations.in_middle, equations.degree)
        is_scalar = len(self.powers) == 1 and equations.degree == 1
        undefined = (
            f"The {self.title} is not defined on these data: its equations are not finite, or have "
            "no single root. Check that the data are of the kind that it is for."
        )
        wording = {defect: (WORDING[defect][0], undefined) for defect in _OF_EQUATIONS}
        wording, expect = {**wording, **self.wording}, expecting(Selection(np.zeros(1, int)))
        return Fitted.of(
            middles,
            equations,
            self.powers,
            wording,
            is_scalar=is_scalar,
            expect=expect,
            program=self.program(prepared),
        )

    def profile(self, prepared: Prepared) -> Profile:
        self.check(prepared)
        return self.smooth(prepared, self.fitted(prepared))

    def smooth(self, prepared: Prepared, fitted: Fitted) -> Smooth:
        quantity = Selection(np.array([self.component]))
        if prepared.is_traced or fitted.bits.any():
            self._flag_overflow(prepared, quantity.of(fitted.centre), quantity.bits(fitted))
        return Smooth.of(replace(fitted, usable=prepared.faults.usable), quantity)

    def _flag_overflow(self, prepared: Prepared, centre: Array, bits: Array) -> None:
        size = rescale(abs(centre) + (centre == 0), bits)[:, 0]
        prepared.faults.flag(
            "overflow",
            (bits[:, 0] != 0) & ~((size > np.finfo(float).tiny) & (size < np.inf)),
            lambda _: f"The {self.title} is too large or too small for a float. Rescale x.",
        )
