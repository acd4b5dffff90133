"""The difference and the ratio of any two scalar profiles, from independent samples."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from elkit._arrays import Array
from elkit._model.targets import Contrast
from elkit._profiles import scaled
from elkit._profiles.apportioned import Apportioned, Operand
from elkit._profiles.asking import Subject
from elkit._profiles.optimum import Gathered
from elkit._profiles.profile import Profile
from elkit._profiles.ratio import Ratio
from elkit._profiles.solved import Solved
from elkit._profiles.union import Union
from elkit._runtime.pytrees import pytree


def contrast(a: Operand, b: Operand, *, is_ratio: bool) -> Profile:
    """If a or b joins several likelihoods, so does the contrast: one for each pair of them."""
    parts = (
        [each.profile.scaled_alike(part.without_gaps()) for part in each.profile.parts]
        for each in (a, b)
    )
    pairs = [
        (_ratio if is_ratio else _difference)(Operand(one, a.rows), Operand(other, b.rows))
        for one, other in product(*parts)
    ]
    found = pairs[0]
    if any(isinstance(each.profile.unscaled, Union) for each in (a, b)):
        (of_a, first), (of_b, second) = map(_terms_of_union, (a, b))
        may_show = (of_a[:, :, None] & of_b[:, None]).reshape(len(of_a), -1)
        found = Union.of(pairs, a.usable & b.usable, may_show, a.profile.xp.maximum(first, second))
    return scaled.of_contrast(found, a, b, is_ratio=is_ratio)


def _terms_of_union(operand: Operand) -> tuple[Array, Array]:
    own, xp = operand.profile.unscaled, operand.profile.xp
    if isinstance(own, Union):
        return own.may_show[operand.rows], own.divisor[operand.rows]
    return xp.ones((len(operand.rows), 1), bool), xp.ones(len(operand.rows))


def _difference(a: Operand, b: Operand) -> Profile:
    return _walked(a, b, a.estimate - b.estimate, a.centre - b.centre, is_ratio=False)


def _ratio(a: Operand, b: Operand) -> Profile:
    xp = a.profile.xp

    def quotient(top: Operand, bottom: Operand) -> Profile:
        estimate = xp.where(bottom.estimate == 0, np.nan, top.estimate / bottom.estimate) + 0.0
        return _walked(top, bottom, estimate, top.centre / bottom.centre, is_ratio=True)

    return Ratio.of(quotient(a, b), quotient(b, a), a, b)


def _walked(a: Operand, b: Operand, estimate: Array, centre: Array, *, is_ratio: bool) -> Profile:
    xp, usable = a.profile.xp, a.usable & b.usable
    if not (isinstance(a.profile, Solved) and isinstance(b.profile, Solved)):
        return Apportioned(estimate, centre, usable, a, b, is_ratio)
    own = xp.hstack([a.profile.bits[a.rows], b.profile.bits[b.rows]])
    bits = own[:, :1] - own[:, 1:] if is_ratio else own.max(axis=1, keepdims=True)
    units = xp.ones_like(own) if is_ratio else xp.exp2(own - bits)
    return Joint(estimate, centre, usable, bits, a, b, units, is_ratio)


@pytree
@dataclass(frozen=True, eq=False)
class Joint(Solved):
    """Two smooth profiles, solved as one problem."""

    a: Operand
    b: Operand
    units: Array  # see `Contrast`
    is_ratio: bool = field(metadata={"static": True})

    def subject(self, rows: Array, attempt: Array = 0) -> Subject:
        a, b = (each.profile.subject(each.rows[rows], attempt) for each in (self.a, self.b))
        target = Contrast(a.target, b.target, self.units[rows], self.is_ratio)
        return Subject(a.samples + b.samples, target)

    @property
    def attempts(self) -> int:
        return max(self.a.profile.attempts, self.b.profile.attempts)

    def assemble(self, rows: Array, found: Gathered) -> Any:
        return tuple(each.profile.assemble(each.rows[rows], found) for each in (self.a, self.b))
