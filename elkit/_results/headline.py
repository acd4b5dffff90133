"""The estimate and the intervals of one short sample, straight from its programs.

That is all that most calls ask for. The rest of a result is made when it is asked for, and by the
same programs, so the two agree to the last digit.
"""

from typing import Any, NamedTuple

import numpy as np

from elkit._answers import ConfidenceInterval
from elkit._data.validation import Settings
from elkit._model.equations import Equations
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles import lone
from elkit._profiles.lone import SIDES, Form, Gist, LoneProgram, Outcome
from elkit._profiles.profile import chi_squared_quantile
from elkit._profiles.union import TINY
from elkit._results.cautions import USUAL_LEVEL
from elkit._results.diagnostics import may_misfit
from elkit._results.outliers import may_drive
from elkit._results.tail_rows import from_values
from elkit._runtime.arrays import Array
from elkit._runtime.placement import float64

_last_forms: dict[object, Form] = {}  # by what was asked. The next sample is likely to be alike


class Headline(NamedTuple):
    estimate: float
    n: int
    k: int
    m: int
    usual: ConfidenceInterval
    programs: list[LoneProgram]

    def interval(self, level: Any) -> ConfidenceInterval | None:
        """None if a limit has to be solved again, or this is no one usual level."""
        if not (isinstance(level, float) and 0.5 < level < 1):
            return None
        if level == USUAL_LEVEL:
            return self.usual
        with float64():
            return _hull([each.gist.unpack() for each in _start(self.programs, level)])


def remember(form: Form) -> None:
    _last_forms[form.asked] = form


def of(x: Array, settings: Settings, equations: Equations) -> Headline | None:
    """None unless the sample is of the last one's form, and there is nothing to warn of."""
    form, model, n = _last_forms.get(lone.asked_by(settings)), settings.models[RIGHT], len(x)
    if form is None or model != settings.models[LEFT] or (n < TINY and not form.tails):
        return None
    data = lone.data_of(x, settings)
    reaches_below_zero = data[0] < 0 or LEFT in dict(form.tails)
    if np.isnan(data[n - 1]) or (reaches_below_zero and not settings.any_sign):
        return None
    forms = (form, lone.OWEN) if model.joins_owen and form.tails else (form,)
    programs = [LoneProgram(each, equations, data) for each in forms]
    with float64():
        first, *others = _start(programs, USUAL_LEVEL)
        modelled = first.gist.unpack()
    if not modelled.is_final[0] or (not model.joins_owen and may_drive(modelled.leverage)):
        return None
    for (side, _), params in zip(form.tails, modelled.params, strict=True):
        size, origin = (each[0, SIDES.index(side)] for each in (modelled.sizes, modelled.origins))
        if may_misfit(from_values(side * data[:n][::-side][:size]), model, params[0], origin):
            return None
    parts = [modelled, *(each.gist.unpack() for each in others)]
    if (interval := _hull(parts)) is None:
        return None
    estimate = parts[-1].estimate.item()  # as in `Union`, it is Owen's
    k, m = modelled.sizes[0].tolist()
    return Headline(estimate, n, k, m, interval, programs)


def _start(programs: list[LoneProgram], level: float) -> list[Outcome]:
    both_limits = np.array([-np.inf, np.inf, chi_squared_quantile(np.array(level)), 1, 1])
    return [each.start(both_limits) for each in programs]


def _hull(parts: list[Gist]) -> ConfidenceInterval | None:
    if not all(part.is_final[0] for part in parts):
        return None
    low, high = zip(*(part.limits[0].tolist() for part in parts), strict=True)
    return ConfidenceInterval(min(low), max(high))
