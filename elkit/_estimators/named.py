"""The estimands of `estimator`: a target in named parameters, from a user's equations or ours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from elkit._data.preparation import Prepared
from elkit._estimators.estimand import Parameter
from elkit._estimators.estimating_equations import Root
from elkit._model.central import Moments
from elkit._profiles.fitted import Wording
from elkit._profiles.profile import Profile
from elkit._profiles.smooth import Selection, Smooth, expecting
from elkit._results.facts import Facts
from elkit._results.result import EquationsResult, Result
from elkit._runtime.arrays import Array
from elkit._runtime.placement import float64
from elkit._solver.fit import Defect

_NOT_FINITE = Defect.MIDDLE_NOT_FINITE, Defect.TAIL_NOT_FINITE, Defect.SLOPE_NOT_FINITE
_TWO_VALUES = (
    "The data take only two distinct values, counting a modelled tail as one, so their variance is "
    "a function of their mean, as is every other moment. Use elkit.mean, or smaller tails."
)
_TOO_FEW_VALUES = (
    "The data take too few distinct values, counting a modelled tail as one, so their {} is a "
    "function of their mean and variance. So it is, to rounding, if a bounded tail dwarfs the "
    "rest. Use elkit.mean or elkit.variance, smaller tails, or a nearer bound."
)


def overflowing(title: str) -> Wording:
    """A power is finite wherever it fits in a float."""
    message = (
        f"The powers in the {title} overflow a float over the range of x and any bounds. Use a "
        "lower order, or nearer bounds."
    )
    return dict.fromkeys(_NOT_FINITE, ("overflow", message))


@dataclass(frozen=True, kw_only=True)
class AboutMean(Parameter):
    """One of the parameters of some `Moments`."""

    @staticmethod
    def of(title: str, x: Any, equations: Moments, target: str) -> "AboutMean":
        names, powers = zip(*equations.powers.items(), strict=True)
        wording = {Defect.DEPENDENT: ("dependent", _TWO_VALUES), **overflowing(title)}
        if len(names) > 2:
            few = "dependent", _TOO_FEW_VALUES.format(title)
            wording = dict.fromkeys((Defect.DEPENDENT, Defect.MIDDLE_NOT_FINITE), few)
        known: Any = {"powers": powers, "parameters": names, "component": names.index(target)}
        return AboutMean(
            title=title, x=x, equations=equations, wording=wording, any_sign=True, **known
        )

    def check(self, prepared: Prepared) -> None:
        census, unit = prepared.census, prepared.unit
        deviation = (census.greatest / unit - census.least / unit) / 2
        prepared.faults.flag(
            "overflow",
            deviation < np.finfo(float).tiny ** (1 / self.powers[1]),
            lambda _: (
                f"The powers in the {self.title} are too small for a float, beside those of x "
                "itself. Use a lower order, or subtract a constant from x to bring it near zero."
            ),
        )


@dataclass(frozen=True, kw_only=True)
class NamedRoot(Root):
    """A user's target, at the root of their equations."""

    target: int | Callable[[Array], Array] | None  # a component, a function of θ, or all of θ
    guess: Callable[[Array], Array] | None  # from a sample to a rough θ

    @property
    def result_type(self) -> type[Result]:  # type: ignore[override]
        is_plain = self.target is not None and self.g.size == self.initial.size
        return Result if is_plain else EquationsResult

    def profile(self, prepared: Prepared) -> Profile:
        is_one = isinstance(self.target, int)
        chosen = Selection(np.array([self.target]) if is_one else np.arange(self.initial.size))
        fitted = self.fitted(
            prepared,
            wording=self._wording(),
            expect=None if callable(self.target) else expecting(chosen),
            guesses=self._guesses(prepared),
        )
        found = Smooth.of(fitted, chosen, is_vector=not is_one)
        if not callable(self.target):
            return found
        found = found.function(self.target)
        prepared.faults.flag(
            "not_finite",
            ~found.usable,
            lambda _: (
                f"Near the root of the equations, the target of the {self.title} is NaN or "
                "infinite, or does not change with the parameters. Check it, and that the data are "
                "of the kind that it is for."
            ),
        )
        return found

    def _guesses(self, prepared: Prepared) -> Array:
        if self.guess is None or prepared.source.is_streamed:
            return None
        table = prepared.table
        x: Any = prepared.source.gather(prepared.rows) if table is None else table.values
        if prepared.is_traced:
            return jax.vmap(self.guess)(x)
        present = ~np.isnan(x) if table is None else table.counts > 0
        guesses = np.zeros((len(x), self.initial.size))
        with float64():
            for row in np.flatnonzero(prepared.faults.usable):
                guesses[row] = self.guess(x[row, present[row]].astype(float))
        return guesses

    def _wording(self) -> Wording:
        own = f"The equations of the {self.title}", f"({', '.join(self.parameters)})"
        subject, names = (each.replace("{", "{{").replace("}", "}}") for each in own)
        where = f"{names} = {{theta}}"
        not_finite = (
            f"{subject}, or their slopes, are NaN or infinite at {where}. Check that the data are "
            "of the kind that it is for, or start from another `initial`."
        )
        no_root = (
            f"{subject} have no root that elkit can find: the search stopped at {where}. Check "
            "that their mean can be zero and changes smoothly with each parameter, or start from a "
            "nearer `initial`."
        )
        dependent = (
            f"{subject} are linearly dependent on these data at {where}: one is constant, or a "
            "combination of the others. Move what it says into `target`, or use smaller tails."
        )
        return (
            dict.fromkeys(_NOT_FINITE, ("not_finite", not_finite))
            | dict.fromkeys((Defect.UNIDENTIFIED, Defect.NO_ROOT), ("no_root", no_root))
            | {Defect.DEPENDENT: ("dependent", dependent)}
        )

    def facts(self, prepared: Prepared, profile: Profile) -> Facts:
        names = self.parameters if profile.value_shape else None
        return replace(super().facts(prepared, profile), names=names)
