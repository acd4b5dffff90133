"""What the data say of the assumptions behind a result."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from elkit._data import passes
from elkit._data.arms import ARM_NAMES, ArmMiddles
from elkit._data.dependence import Clusters
from elkit._data.middles import Middles
from elkit._data.preparation import Prepared
from elkit._data.reach import expected_beyond
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.design_effect import FEWEST_COSINES
from elkit._profiles.index import TailIndex
from elkit._profiles.ranked import Ranked
from elkit._profiles.scaled import Scaled
from elkit._profiles.transformed import Reciprocal
from elkit._results import outliers, row_checks
from elkit._results.diagnostics import diagnose
from elkit._results.facts import Facts
from elkit._results.summary import SAMPLE_NAMES
from elkit._results.text import Note, remark
from elkit._runtime.arrays import Array, take
from elkit._text import number, phrase

USUAL_LEVEL = 0.95  # of a check that a caution rests on, where no level is given
_FEW_BEYOND = 10  # observations beyond a quantile, whose plain mean then has too short an interval
_FEWEST_IN_TAIL = 5  # of an arm's values, below which its share of the tail is barely known
_FEWEST_CLUSTERS, _FEWEST_IN_EFFECT = 30, 10

_PASS_THE_END = {RIGHT: "exceed the largest", LEFT: "fall below the smallest"}
_ASSUMPTION = (
    "The arms are assumed to share one law beyond the threshold, and to differ there only in how "
    "often they reach it. That holds if the treatment does nothing, or rescales a Pareto tail. "
)
_UNSEEN = "A change in the largest values alone goes unseen."
_GUARDED = "Owen's likelihood assumes no such thing, and the interval spans his too."
_CENSORED = (
    "The censored values are extrapolated. The interval holds only if the right tail goes on as "
    "its model says, and real tails often do not."
)


def checks(
    facts: Facts, row: int, level: float = USUAL_LEVEL, interval: Any = None, *, quick: bool = False
) -> list[Note]:
    """Notes on one sample. `quick` may leave out all but `REJECTIONS`."""
    if not facts.profile.usable[row]:
        return []
    if facts.operands:
        return [
            note._replace(about=name)
            for name, (own, rows) in zip(SAMPLE_NAMES, facts.operands, strict=True)
            for note in checks(own, rows[row], level, quick=quick)
        ]
    one, modelled, title = facts.prepared.only(row), facts.modelled, facts.title
    params, inflation = modelled.tail_params(row), facts.inflation(row, level)
    of_tails = partial(diagnose, one, params=params, level=level, inflation=inflation)
    if isinstance(modelled, TailIndex):  # any misfit matters, and nothing that was assumed does
        notes = of_tails({modelled.side: np.inf}, title=title)
        notes = [note for note in notes if note.is_caution and note.kind != "assumption"]
    elif isinstance(modelled, Ranked):
        if interval is None and not modelled.is_mean:
            interval = facts.profile.estimate[[row, row]] if quick else _limits(facts, row, level)
        notes, growth = _of_ranks(one, modelled, facts.p[row], interval)
        notes += of_tails(growth, title=modelled.name, quick=quick) if any(growth.values()) else []
    else:
        growth = {side: modelled.growth(side) for side in (RIGHT, LEFT)}
        notes = of_tails(growth, title=title, g=facts.g, quick=quick)
        if not quick:
            own = (explain_outlier(facts, each) for each in facts.outliers if each.row == row)
            notes += [Note("driving_outlier", text) for text in own]
            if one.has_censoring and growth[RIGHT] > 0:
                notes.append(remark("extrapolation", _CENSORED))

    inflation = facts.inflation(row, USUAL_LEVEL)
    if one.settings.arms and not isinstance(modelled, TailIndex):
        notes += _of_shared_tails(modelled.fitted.middles, row, inflation)
    guarded = any(isinstance(p, Reciprocal) and p.usable[row] for p in facts.profile.parts)
    notes += row_checks.of_columns(one, facts.labels, inflation, have_tails=guarded)
    if quick:
        return notes
    if isinstance(facts.profile, Scaled):
        return notes + _of_design_effect(facts.profile, one, row)
    return notes + row_checks.of_order(facts.prepared, row)


def explain_outlier(facts: Facts, outlier: outliers.Outlier) -> str:
    return outliers.explain(facts.prepared, outlier, facts.title, facts.plain_estimate(outlier.row))


def _limits(facts: Facts, row: int, level: float) -> Array:
    rows = np.array([row])
    critical = facts.profile.calibrated(rows, np.array([special.chdtri(1, 1 - level)]))
    with np.errstate(all="ignore"):
        return facts.profile.limits(rows, critical, np.ones((1, 2), bool))[0]


def _of_ranks(
    one: Prepared, ranked: Ranked, p: float, interval: Any
) -> tuple[list[Note], dict[int, float]]:
    """Notes on too few values, and the growth by which to judge each tail."""
    notes, growth = [], {side: ranked.growth(side) for side in (RIGHT, LEFT)}
    for side in ranked.sides:
        size, threshold = one.sides[side].size[0], one.sides[side].threshold[0]
        if ranked.is_mean and not size and expected_beyond(one.n[0], p, side) < _FEW_BEYOND:
            message = (
                f"with no {SIDE_NAME[side]} tail the {ranked.name} rests on fewer than "
                f"{_FEW_BEYOND} values and cannot {_PASS_THE_END[side]}, so the interval may be "
                f"far too short. Give {SIZE_NAME[side]} a size."
            )
            notes.append(Note("few", message))
        if not ranked.is_mean and size and side * interval[int(side == RIGHT)] > threshold:
            growth[side] = np.inf  # any misfit matters to a quantile in the tail
    return notes, growth


def _of_shared_tails(middles: Middles, row: int, inflation: float) -> list[Note]:
    """What a comparison assumes, and a caution for each tail that speaks against it."""
    sides = [side for side, extremes in middles.prepared.sides.items() if extremes.size[row]]
    outcome = _GUARDED if middles.prepared.is_robust else _UNSEEN
    found = [remark("shared_tail", _ASSUMPTION + outcome)] * bool(sides)
    for side in sides:
        values, treated, weights = _tail_rows(middles, row, side)
        held = [weights @ treated, weights @ (1 - treated)]
        score, name = row_checks.dependence(values, treated, weights), SIDE_NAME[side]
        score /= np.sqrt(max(inflation, 1.0))
        if min(held) < _FEWEST_IN_TAIL:
            message = (
                f"the {ARM_NAMES[np.argmin(held)]} has only {number(min(held), 2)} of the "
                f"values in the {name} tail, so the interval may be too short. Try a larger "
                f"{SIZE_NAME[side]}."
            )
            found.append(Note("few", message))
        elif 2 * special.ndtr(-abs(score)) < row_checks.DEPENDENCE_LEVEL:
            cure = phrase(
                "with elkit.difference(elkit.mean(treatment), elkit.mean(control))",
                "with --no-shared-tail",
            )
            message = (
                f"the arms' {name} tails differ. The treatment's is "
                f"{'heavier' if score > 0 else 'lighter'} (p < {row_checks.DEPENDENCE_LEVEL}), "
                f"which a shared tail leaves out of the result. Give each arm its own, {cure}."
            )
            found.append(Note("dependence", message))
    return found


def _tail_rows(middles: Middles, row: int, side: int) -> tuple[Array, Array, Array]:
    """A tail's reflected values, which of them are treated, and how much of each lies in it."""
    one = middles.prepared.only(row)
    if isinstance(middles, ArmMiddles):
        parts, missing = [], one.may_have_gaps
        arms = zip((1, 0), middles.arms, middles.in_tail(side)[:, row], strict=True)
        for mark, (arm, own), held in arms:
            depth = max(int(np.ceil(held)), 1)
            values = passes.largest(arm, own[row : row + 1], side, depth, missing=missing)[0]
            parts.append([values, np.full(depth, mark), np.clip(held - np.arange(depth), 0, 1)])
        columns = tuple(np.hstack(parts))
    else:
        table: Any = one.table
        weights = table.in_tail(side, one.sides[side])[0]
        columns = side * table.values[0], table.covariates[0, :, 0], weights
    values, treated, weights = (column[columns[2] > 0] for column in columns)
    return values, treated, weights


def _of_design_effect(profile: Scaled, prepared: Prepared, row: int) -> list[Note]:
    """A caution if it is too poorly known."""
    *_, (top, bottom), units = take(profile.effect, row)
    if isinstance(prepared.observations.dependence, Clusters):
        return _few_clusters(units, bottom / top + 1)
    message = (
        "the series is short for how long its rows stay alike, so the design effect is poorly "
        "known and the interval may be too short. Use a longer series. If it has a trend or "
        "wanders, take its changes, as with returns in place of prices."
    )
    return [Note("short_series", message)] * int(units <= FEWEST_COSINES)


def _few_clusters(count: Array, in_effect: Array) -> list[Note]:
    if count < _FEWEST_CLUSTERS:
        few = f"there are only {count} clusters"
    elif in_effect < _FEWEST_IN_EFFECT:
        few = f"the {count} clusters are so uneven that they count as only {in_effect:.0f}"
    else:
        return []
    message = (
        f"{few}, too few to tell the design effect well, so the interval may be too short. Gather "
        "more clusters, or use smaller ones if those are independent."
    )
    return [Note("few_clusters", message)]
