"""Equations fitted to a batch, with a status for each sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from elkit._data import faults
from elkit._data.faults import Faults
from elkit._data.middles import Middles
from elkit._data.split import SIDE_NAME
from elkit._model import user_tail
from elkit._model.equations import Equations
from elkit._model.quadrature import NOTICEABLE_ERROR, RUINOUS_ERROR
from elkit._model.sample import Sample, Tail
from elkit._model.tail_model import TailModel
from elkit._profiles import influence
from elkit._profiles.influence import OnEquations
from elkit._profiles.lone import LoneProgram
from elkit._profiles.running import every_row
from elkit._runtime.arrays import Array, may_hold, namespace, pytree, select, take
from elkit._solver.fit import Defect, fit
from elkit._solver.problem import SampleFit
from elkit._solver.tail_fit import TailFit
from elkit._text import number

# For each defect, the status and the message, in which {theta} stands for where the search ended.
Wording = Mapping[Defect, tuple[str, str]]
WORDING: Wording = {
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


@pytree
@dataclass(frozen=True, eq=False)
class Fitted:
    """What every profile on the same equations and data shares. Under a trace it is a pytree."""

    equations: Equations
    groups: tuple[Group, ...]
    group_of: Array  # each sample's group, and its row there
    row_in_group: Array
    middles: Any  # `Middles`; under a trace, only what undoes their compression
    usable: Array
    bits: Array  # for each sample and component of θ: one of the solver's units is worth 2^bits
    costs: tuple[int, ...] = field(metadata={"static": True})  # each group's: see `map_rows`
    is_scalar: bool = field(metadata={"static": True})  # whether λ is shown as one number
    influence: OnEquations | None = None  # if the rows are dependent
    program: LoneProgram | None = None  # on the host, if the sample is alone and one has fitted it

    @staticmethod
    def of(
        middles: Middles,
        equations: Equations,
        powers: ArrayLike,
        wording: Wording | None = None,
        *,
        is_scalar: bool = False,
        expect: Callable[["Fitted"], None] | None = None,
        program: LoneProgram | None = None,
        guesses: Array = None,
    ) -> "Fitted":
        """Fit a prepared batch, and flag the samples that have no fit.

        Args:
            middles: The batch, and its middles.
            equations: The equations, shared by the batch.
            powers: For each component of θ, the power of the data's unit that it is measured in. If
                any is not zero, each equation must have the power of its own component.
            wording: What to say of a defect, if the words for a user's own equations will not do.
            is_scalar: Whether the one equation is the paper's (2.4).
            expect: What to do while the fit compiles, given one like it that holds only zeros.
            program: The one that is to fit a lone sample, and to answer its questions.
            guesses: A θ for each sample, from which to seek the root.
        """
        prepared = middles.prepared
        groups: list[Group] = []
        costs: list[int] = []
        xp, (group_of, row_in_group) = namespace(prepared.n), np.zeros((2, len(prepared.n)), int)
        bits = xp.log2(prepared.unit).round()[:, None] * np.asarray(powers, float)[None]

        def look_ahead(sample: Sample, zeros: SampleFit) -> None:
            if expect is not None:
                rows = np.arange(len(sample.n))
                group = Group(rows, sample, zeros)
                every = 0 * rows, rows, None, rows >= 0
                expect(Fitted(equations, (group,), *every, bits, (costs[-1],), False))

        if known := program and program.fitted(prepared):
            groups.append(Group(np.zeros(1, int), *known))
            costs.append(max(map(equations.cost, known[0].tails), default=0))
        for members, tails in () if known else middles.groups():
            sample = Sample(prepared.n[members].astype(float), middles.quick(members), tails)
            group_of[members], row_in_group[members] = len(groups), np.arange(len(members))
            costs.append(max(map(equations.cost, tails), default=0))
            meanwhile = partial(look_ahead, sample)
            own = () if guesses is None else (guesses[members],)
            found = every_row(fit, equations, sample, *own, cost=costs[-1], meanwhile=meanwhile)
            groups.append(Group(members, sample, found))
        for side, extremes in prepared.sides.items():
            fits = [
                (members, own)
                for members, sample, found in groups
                for tail, own in zip(sample.tails, found.tails, strict=True)
                if tail.side == side
            ]
            flag_flaws(prepared.faults, extremes.model, fits)
        for group in groups:
            _flag(prepared.faults, group, {**WORDING, **(wording or {})})
        kept = middles.uncompressed() if prepared.is_traced else middles
        usable = prepared.faults.usable
        fitted = Fitted(
            equations,
            tuple(groups),
            group_of,
            row_in_group,
            kept,
            usable,
            bits,
            tuple(costs),
            is_scalar,
            program=program if known else None,
        )
        if not prepared.is_dependent:
            return fitted
        return replace(fitted, influence=influence.on_equations(prepared, equations, fitted.centre))

    @property
    def xp(self) -> Any:
        return namespace(self.usable)

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.bits.shape[1]

    @property
    def surplus(self) -> int:
        """How many more equations there are than θ needs."""
        return self.equations.count(self.size) - self.size

    def by_sample(self, of: Callable[[Group], Array], shape: tuple[int, ...] = ()) -> Array:
        """Something of every group, with a row for each sample; NaN for one that is not usable."""
        if self.xp is not np:
            return select(self.usable, of(self.groups[0]), np.nan)
        values = np.full((len(self.usable), *shape), np.nan)
        for group in self.groups:
            values[group.members] = of(group)
        values[~self.usable] = np.nan
        return values

    def tails(self, row: int) -> dict[int, tuple[Tail, TailFit]]:
        """A usable sample's tails and their fits, by side."""
        _, sample, found = self.groups[self.group_of[row]]
        pairs = take(list(zip(sample.tails, found.tails, strict=True)), self.row_in_group[row])
        return {tail.side: (tail, own) for tail, own in pairs}

    @property
    def centre(self) -> Array:
        return self.by_sample(lambda group: group.fit.spread.centre, (self.size,))

    @property
    def error(self) -> Array:
        return self.by_sample(lambda group: group.fit.spread.error, (self.size,))

    def spread_in(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The centre, the standard errors and the correlations of `matrix @ θ`, for each sample."""
        xp, loadings = self.xp, matrix[None] * self.error[:, None]
        size = xp.abs(loadings).max(axis=-1)  # squares of the errors themselves might overflow
        loadings /= size[..., None]
        own = self.by_sample(lambda group: group.fit.spread.correlation, (self.size, self.size))
        total = loadings @ own @ loadings.mT
        length = xp.sqrt(xp.diagonal(total, axis1=1, axis2=2))
        return self.centre @ matrix.T, size * length, total / (length[:, None] * length[..., None])


def flag_flaws(found: Faults, model: TailModel, fits: list[tuple[Array, TailFit]]) -> None:
    """A model that breaks its contract on every sample is at fault. On some, they may be."""
    for members, own in fits:
        if found.is_quiet or not own.flaw.any():  # the fit has not converged either
            continue
        message = user_tail.explain_flaw(model, int(own.flaw.max()))
        if not any(each.converged.any() for _, each in fits):
            raise ValueError(message)
        found.flag_among(members, faults.FAILED, own.flaw > 0, lambda _, text=message: text)  # type: ignore[misc]


def _flag(found: Faults, group: Group, wording: Wording) -> None:
    members, sample, fitted = group
    xp = namespace(sample.n)

    def flag(status: str, holds: Array, message: str, **columns: Any) -> None:
        def explain(row: int) -> str:
            return message.format(**{name: number(c[row], 4) for name, c in columns.items()})

        found.flag_among(members, status, holds, explain)

    flag(
        "not_finite",
        ~xp.isfinite(sample.middle.low + sample.middle.high),
        "g returns NaN or infinity on some of the data. Make it finite on all of x.",
    )
    for defect, (status, message) in wording.items() if may_hold(fitted.defect) else ():
        flag(status, fitted.defect == defect.value, message, theta=fitted.spread.centre)
    for tail, error in zip(sample.tails, fitted.quadrature_error.T, strict=True):
        if not may_hold(error):
            continue
        where = f"over the {SIDE_NAME[tail.side]} tail"
        message = (
            f"g is too rough to integrate {where}: two rules differ by {{error}} of the result."
        )
        flag("rough_function", ~(error <= RUINOUS_ERROR), f"{message} {_NAME_KINKS}", error=error)
        if found.is_quiet:
            continue
        worst = np.max(error, where=found.usable[members], initial=0.0)
        if worst > NOTICEABLE_ERROR:
            faults.warn(f"The mean of g {where} is good to only {worst:.0e}. {_NAME_KINKS}")
