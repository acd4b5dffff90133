"""Equations fitted to a batch, with a status for each sample."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from elkit._arrays import Array
from elkit._data import faults
from elkit._data.middles import Middles
from elkit._data.split import SIDE_NAME
from elkit._model.equations import Equations
from elkit._model.quadrature import NOTICEABLE_ERROR, RUINOUS_ERROR
from elkit._model.sample import Sample
from elkit._reports.text import number
from elkit._runtime.devices import map_rows, take
from elkit._solver.fit import Defect, fit
from elkit._solver.problem import SampleFit
from elkit._tails import user

# For each defect, the status and the message, in which {theta} stands for where the search ended.
Wording = Mapping[Defect, tuple[str, str]]
_WORDING: Wording = {
    Defect.TAIL: (
        faults.FAILED,
        "The tail model could not be fitted: its likelihood has no maximum that the solver can "
        "find. Ties at the threshold or too few values can cause this; try another k or m.",
    ),
    Defect.MIDDLE_NOT_FINITE: (
        "not_finite",
        "g returns NaN or infinity on the data at θ = {theta}. Make it finite on all of x, or "
        "start from another `initial`.",
    ),
    Defect.TAIL_NOT_FINITE: (
        "not_finite",
        "g returns NaN or infinity in a tail at θ = {theta}, or has no finite expectation there. "
        "Make it finite at every x beyond the threshold.",
    ),
    Defect.SLOPE_NOT_FINITE: (
        "not_finite",
        "The derivative of g in θ is NaN or infinite at θ = {theta}. Start from another `initial`.",
    ),
    Defect.UNIDENTIFIED: (
        "unidentified",
        "The equations do not identify θ: at θ = {theta} some change in θ leaves the mean of g as "
        "it is. Make g depend smoothly on each component (an indicator such as x < θ has no "
        "slope), add an equation, or start from another `initial`.",
    ),
    Defect.NO_ROOT: (
        "no_root",
        "No θ that solves the equations was found: the search stopped at θ = {theta}. Check that "
        "they have a solution, and start from a nearer `initial`.",
    ),
    Defect.DEPENDENT: (
        "dependent",
        "The equations are linearly dependent on these data at θ = {theta}: one of them is "
        "constant, or a combination of the others. Remove it, or use smaller tails if the middle "
        "is all ties.",
    ),
    Defect.CONTRADICTED: (
        faults.FAILED,
        "The solver found no θ at which the equations can all hold: the data may flatly contradict "
        "them. Check the side information, or try another k, m or `initial`.",
    ),
}
_NAME_KINKS = (
    "Name the values of x at which it jumps, has a corner or turns sharply in kinks=. For "
    "estimating equations that may be a function of θ."
)


class Group(NamedTuple):
    """The samples of a batch that have the same tails, with one row for each."""

    members: Array
    sample: Sample
    fit: SampleFit


class Fitted:
    """What every result on the same equations and data shares.

    Args:
        middles: The prepared batch, and its middles.
        equations: The equations, shared by the batch.
        powers: For each component of θ, the power of the data's unit that it is measured in. If
            any is not zero, each equation must have the power of its own component.
        wording: What to say of a defect, where the words for a user's own equations will not do.
    """

    def __init__(
        self, middles: Middles, equations: Equations, powers: Array, wording: Wording | None = None
    ) -> None:
        self.middles, self.equations, self.prepared = middles, equations, middles.prepared
        self.bits = np.log2(self.prepared.cuts.unit)[:, None] * np.asarray(powers)[None]
        self.groups: list[Group] = []
        # Each sample's group, and its row there.
        self.group_of, self.row_in_group = np.zeros((2, len(self.bits)), int)
        for members, tails in middles.groups():
            sample = Sample(self.prepared.n[members].astype(float), middles.quick(members), tails)
            self.group_of[members], self.row_in_group[members] = (
                len(self.groups),
                np.arange(len(members)),
            )
            self.groups.append(
                Group(members, sample, map_rows(fit, equations, sample, cost=self.cost(sample)))
            )
        self._flag_flaws()
        for group in self.groups:
            self._flag(group, {**_WORDING, **(wording or {})})

    @property
    def usable(self) -> Array:
        return self.prepared.faults.usable

    def cost(self, sample: Sample) -> int:
        return max(map(self.equations.cost, sample.tails), default=0)

    def field(self, of: Callable[[SampleFit], Array], shape: tuple[int, ...] = ()) -> Array:
        """Part of every sample's fit, with a row for each; NaN for a sample that is not usable."""
        values = np.full((len(self.usable), *shape), np.nan)
        for group in self.groups:
            values[group.members] = of(group.fit)
        values[~self.usable] = np.nan
        return values

    @cached_property
    def centre(self) -> Array:
        return self.field(lambda fit: fit.spread.centre, self.bits.shape[1:])

    @cached_property
    def error(self) -> Array:
        return self.field(lambda fit: fit.spread.error, self.bits.shape[1:])

    @property
    def equation_count(self) -> int:
        return self.equations.count(self.bits.shape[1])

    def observed(self, row: int) -> tuple[Array, Array, Array]:
        """A usable sample with no tail modelled: the functional's values, counts and covariates."""
        prepared, functional = self.prepared, self.middles.functional
        unit = prepared.cuts.unit[row]
        if prepared.table is not None:
            x, counts, *_, z = take(prepared.table, prepared.rows[row])
            return functional(x / unit), counts, None if z is None else z.T
        middle = take(self.groups[self.group_of[row]].sample.middle, self.row_in_group[row])
        tails = [
            side * each.largest[row, : each.size[row]] for side, each in prepared.sides.items()
        ]
        outer = functional(np.concatenate(tails) / unit)
        return np.append(middle.values, outer), np.append(middle.weights, np.ones(len(outer))), None

    def _flag_flaws(self) -> None:
        """A model that breaks its contract on every sample is at fault. On some, they may be."""
        for side, extremes in self.prepared.sides.items():
            codes = [
                (group.members, fitted.flaw, fitted.converged)
                for group in self.groups
                for tail, fitted in zip(group.sample.tails, group.fit.tails, strict=True)
                if tail.side == side
            ]
            for members, flaws, _ in (each for each in codes if each[1].any()):
                message = user.explain_flaw(extremes.model, int(flaws.max()))
                if not any(sound.any() for *_, sound in codes):
                    raise ValueError(message)
                self.prepared.faults.flag_among(
                    members,
                    faults.FAILED,
                    flaws > 0,
                    lambda _, text=message: text,  # type: ignore[misc]
                )

    def _flag(self, group: Group, wording: Wording) -> None:
        members, sample, fitted = group

        def flag(status: str, holds: Array, message: str, **columns: Any) -> None:
            def explain(row: int) -> str:
                return message.format(**{name: number(c[row], 4) for name, c in columns.items()})

            self.prepared.faults.flag_among(members, status, holds, explain)

        flag(
            "not_finite",
            ~np.isfinite(sample.middle.low + sample.middle.high),
            "g returns NaN or infinity on some of the data. Make it finite on all of x.",
        )
        for defect in map(
            Defect, np.unique(fitted.defect[fitted.defect > 0]) if fitted.defect.any() else ()
        ):
            status, message = wording[defect]
            flag(status, fitted.defect == defect, message, theta=fitted.spread.centre)
        for tail, error in zip(sample.tails, fitted.quadrature_error.T, strict=True):
            if not error.any():
                continue
            where = f"over the {SIDE_NAME[tail.side]} tail"
            message = (
                f"g is too rough to integrate {where}: two rules differ by {{error}} of the result."
            )
            flag(
                "rough_function", ~(error <= RUINOUS_ERROR), f"{message} {_NAME_KINKS}", error=error
            )
            worst = np.max(error, where=self.usable[members], initial=0.0)
            if worst > NOTICEABLE_ERROR:
                faults.warn(f"The mean of g {where} is good to only {worst:.0e}. {_NAME_KINKS}")
