"""One short sample's likelihood as one program, from its sorted values to its limits.

On so few values, the steps of `prepare` take NumPy far longer than the solver takes. So here they
are traced, and compiled with the fit and the search. Which tails a sample has shapes that program,
which therefore also says whether the sample was of its `Form`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from elkit._data import lengths
from elkit._data.middles import Middles
from elkit._data.observations import observe_sorted
from elkit._data.preparation import Prepared
from elkit._data.rule_names import TRACEABLE
from elkit._data.split import Bounded
from elkit._data.validation import Settings
from elkit._model import user_tail
from elkit._model.equations import Equations
from elkit._model.pareto import PARETO
from elkit._model.sample import LEFT, RIGHT, Sample
from elkit._model.tail_model import TailModel
from elkit._model.targets import Components
from elkit._runtime import batches
from elkit._runtime.arrays import Array
from elkit._runtime.batches import Packed
from elkit._runtime.compiling import Kernel, for_one_sample
from elkit._runtime.placement import float64
from elkit._solver import continuation, solutions
from elkit._solver.fit import fit
from elkit._solver.problem import Part, Problem, SampleFit
from elkit._solver.solutions import Answer

LONGEST = lengths.SHORT
SIDES = RIGHT, LEFT
NO_QUESTION = np.zeros(5)  # a question is two goals, the critical value, and which goals are wanted


class OfSide(NamedTuple):
    """What a call says of one side."""

    size: str | int  # a rule, or a bound on the size that is stated
    model: TailModel
    is_plain: bool = False


class Form(NamedTuple):
    """All that a program is compiled for. Pairs follow `SIDES`."""

    asked: tuple[OfSide, ...]
    tails: tuple[tuple[int, bool], ...]  # the side of each, and whether it has an origin


_NO_TAIL = OfSide(0, PARETO)
OWEN = Form((_NO_TAIL, _NO_TAIL), ())


class Gist(NamedTuple):
    """What is quick to read of a program's outcome. Each array has a first axis of length one."""

    is_of_form: Array  # and usable, in its own units. If not, nothing else has a meaning
    is_final: Array  # and the estimate is finite, and no goal needs to be solved again
    estimate: Array
    limits: Array
    leverage: Array
    sizes: Array
    origins: Array
    params: tuple[Array, ...]  # of each tail


class Outcome(NamedTuple):
    gist: Packed
    whole: Packed  # the `Sample`, its fit and the `Answer`


def asked_by(settings: Settings) -> tuple[OfSide, ...] | None:
    """None for what would compile a program for each bound or model, or cannot be traced."""
    found = []
    for side, size in zip(SIDES, (settings.k, settings.m), strict=True):
        model = settings.models[side]
        if settings.bounds or user_tail.has_users_code(model) or model.stated_indices()[0]:
            return None
        if isinstance(size, str) and size in TRACEABLE:
            found.append(OfSide(size, model, settings.is_plain(side)))
        elif isinstance(size, np.ndarray) and not size.ndim and size < LONGEST:
            # One point stands for a power law's tail, however long that is.
            usual = LONGEST if model.is_power_law else lengths.of_any_tail(LONGEST, model)
            most = max(usual, lengths.of_tail(int(size)))
            found.append(OfSide(most, model) if size else _NO_TAIL)
        else:
            return None
    return tuple(found)


def data_of(x: Array, settings: Settings) -> Array:
    """A sample as a program takes it: sorted and padded, and then the numbers in its settings."""
    data = np.full(LONGEST + 3, np.nan)
    data[: len(x)] = np.sort(x)
    sizes = (0 if isinstance(size, str) else size for size in (settings.k, settings.m))
    data[LONGEST:] = *sizes, settings.any_sign
    return data


class LoneProgram(NamedTuple):
    """For a raw moment, with the sample that it is to run on."""

    form: Form
    equations: Equations
    data: Array

    @staticmethod
    def of(prepared: Prepared, equations: Equations) -> "LoneProgram | None":
        if not prepared.is_short or (asked := asked_by(prepared.settings)) is None:
            return None
        # Owen's part of a robust result has lost its tails, and the reasons for them.
        sides = [prepared.sides[side] for side in SIDES]
        is_kept = (each.size[0] or each.reason is not None for each in sides)
        asked = tuple(own if kept else _NO_TAIL for own, kept in zip(asked, is_kept, strict=True))
        tails = ((s, bool(e.origin[0])) for s, e in zip(SIDES, sides, strict=True) if e.size[0])
        data = data_of(prepared.source.gather(prepared.rows)[0], prepared.settings)  # type: ignore[index]
        return LoneProgram(Form(asked, tuple(tails)), equations, data)

    def start(self, question: Array, meanwhile: Callable[[Any], None] | None = None) -> Outcome:
        """It does not wait for the program to finish. Call it in `float64`."""
        return _kernel(self.form)(*self._arguments(question), meanwhile=meanwhile)

    def fitted(self, prepared: Prepared) -> tuple[Sample, SampleFit] | None:
        """None if rounding, or a value too small for XLA, has given the host other tails."""

        def expect_owen(_: Any) -> None:
            _kernel(OWEN).expect(*self._arguments(NO_QUESTION))

        with float64():
            found = self.start(NO_QUESTION, expect_owen if prepared.needs_owen else None)
            gist, (sample, fitted, _) = (each.unpack() for each in found)
        agrees = gist.sizes[0].tolist() == [prepared.sides[side].size[0] for side in SIDES]
        return (sample, fitted) if gist.is_of_form[0] and agrees else None

    def ask(self, goals: Array, critical: Array, wanted: Array) -> Answer:
        """For a few questions, with the arguments of `solutions.ask` for each."""
        questions = np.hstack([goals[..., 0], critical[:, None], wanted])
        with float64():
            answers = [self.start(question).whole.unpack()[-1] for question in questions]
        return Answer(*map(np.concatenate, zip(*answers, strict=True)))

    def _arguments(self, question: Array) -> tuple[Equations, Array]:
        steps = np.full(1, float(continuation.STEPS_COMPRESSED))
        return self.equations, np.concatenate([self.data, question, steps])


@lru_cache(maxsize=64)
def _kernel(form: Form) -> Kernel:
    """To optimise the search for a tail of two params would add a second to the first wait."""
    models = (form.asked[SIDES.index(side)].model for side, _ in form.tails)
    options = for_one_sample(is_optimised=all(each.is_power_law for each in models))
    program, simpler = (partial(_outcome, form, in_turn) for in_turn in (True, False))
    return Kernel(program, (_outcome, form), options, simpler)


def _outcome(form: Form, in_turn: bool, equations: Equations, given: Array) -> Outcome:
    ordered, stated, any_sign, question = jnp.split(given, LONGEST + np.array([0, 2, 3]))
    settings = _settings(form, equations, stated, any_sign[0] > 0)
    prepared, has_origin = Prepared.of(observe_sorted(ordered), settings), dict(form.tails)
    sizes = jnp.stack([prepared.sides[side].size for side in SIDES], axis=1)
    origins = jnp.stack([prepared.sides[side].origin for side in SIDES], axis=1)
    is_of_form = prepared.faults.usable & (prepared.unit == 1)
    for side, size, origin in zip(SIDES, sizes.T, origins.T, strict=True):
        is_of_form &= (
            (size > 0) & ((origin != 0) == has_origin[side]) if side in has_origin else size == 0
        )
    most = {side: prepared.most[side] * (side in has_origin) for side in SIDES}
    middles = Middles(replace(prepared, most=most), equations.in_middle, equations.degree)
    ((members, tails),) = middles.groups()
    tails = tuple(tail if has_origin[tail.side] else replace(tail, origin=None) for tail in tails)
    sample = Sample(prepared.n.astype(float), middles.quick(members), tails)
    # As two functions, these compile on two cores.
    found = batches.traced_rows(fit, equations, sample, in_turn=in_turn)
    is_sound = is_of_form & (found.defect == 0)
    asked = sample, found, question[None], is_sound
    answer = batches.traced_rows(_ask, equations, *asked, in_turn=in_turn)
    is_final = is_sound & ~found.on_boundary.any(axis=1) & ~answer.needs_all_points().any(axis=1)
    params, limits = tuple(tail.free for tail in found.tails), answer.coordinates[..., 0]
    gist = Gist(
        is_of_form, is_final, found.estimate, limits, found.leverage, sizes, origins, params
    )
    return Outcome(*(Packed(*batches.pack(each)) for each in (gist, (sample, found, answer))))


def _settings(form: Form, equations: Any, stated: Array, any_sign: Array) -> Settings:
    """Those of the call, with its numbers traced."""
    asked = dict(zip(SIDES, form.asked, strict=True))
    k, m = (
        Bounded(size, own.size) if isinstance(own.size, int) and own.size else own.size
        for own, size in zip(form.asked, stated, strict=True)
    )
    return Settings(
        k=k,
        m=m,
        models={side: own.model for side, own in asked.items()},
        nan_policy="omit",  # the padding
        growth={side: equations.growth(side) for side in SIDES},
        homogeneity=equations.functional.homogeneity,
        against={},
        bounds={},
        arms=(),
        automatic=tuple(side for side, own in asked.items() if own.is_plain),
        any_sign=any_sign,
        is_robust_plain=True,
    )


def _ask(
    equations: Equations, sample: Sample, found: SampleFit, question: Array, is_sound: Array
) -> Answer:
    problem = Problem((Part(equations, sample, found),), Components(jnp.ones(1, bool)))
    goals, critical, wanted = question[:2, None], question[2], (question[3:5] > 0) & is_sound
    steps = question[5].astype(int)
    return solutions.ask(problem, goals, critical, wanted, jnp.array(True), steps)
