"""The labelled lines that follow the interval in the summary of a single sample."""

import numpy as np

from elkit._data import design_matrix
from elkit._data.dependence import Clusters
from elkit._data.preparation import Prepared
from elkit._data.reach import expected_beyond, is_beyond_data
from elkit._data.split import SIDE_NAME, SIZE_NAME
from elkit._model import user_tail
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles import smooth
from elkit._profiles.index import TailIndex
from elkit._profiles.ranked import Ranked
from elkit._profiles.scaled import Scaled
from elkit._profiles.smooth import Smooth
from elkit._profiles.union import Union
from elkit._results.diagnostics import assumption
from elkit._results.facts import Facts
from elkit._results.text import Line
from elkit._text import number, percent

SAMPLE_NAMES = ("Sample a", "Sample b")


def summary_lines(facts: Facts) -> list[Line]:
    found, modelled = _dependence_lines(facts), facts.modelled
    if isinstance(facts.profile.unscaled, Union):
        method = "the tempered tail, joined with Owen's likelihood"
        if not any(part.usable[0] for part in facts.profile.parts[1:]):
            method = "no tail is modelled, which leaves Owen's likelihood"
            if any(size[0] for size in facts.sizes()[1:]):
                method = "the modelled tail alone, as these data need one"
        found.append(("Method", f"robust: {method}"))
    for name, (own, _) in zip(SAMPLE_NAMES, facts.operands, strict=False):
        n, k, m = (size[0] for size in own.sizes())
        estimate = number(own.profile.estimate[0])
        found.append((name, f"{own.title} {estimate}; n = {n}, k = {k}, m = {m}"))
    if facts.operands:
        return found
    if len(facts.parameters) > 1 and not facts.names:
        each = (
            f"{name} = {number(facts.component(name).profile.estimate[0])}"
            for name in facts.parameters
        )
        found.append(("Parameters", ", ".join(each)))
    if facts.link:
        found.append(("Link", facts.link))
        design = facts.prepared.table.covariates[0]
        if facts.profile.usable[0] and not design_matrix.spans_a_constant(design):
            found.append(("Intercept", "none, as no column of the design is constant"))
    if isinstance(modelled, Ranked):
        found += _rank_lines(facts)
    if isinstance(modelled, Smooth) and (surplus := modelled.fitted.surplus):
        statistic, pvalue = (each[0] for each in smooth.surplus_test(facts.profile))
        freedom = f"{surplus} degree{'s' * (surplus > 1)} of freedom"
        text = f"statistic {number(statistic, 4)} on {freedom}, p = {number(pvalue, 3)}"
        found.append(("Side information", text))
    return found + _sample_lines(facts)


def _dependence_lines(facts: Facts) -> list[Line]:
    profile, found = facts.profile, []
    if not (isinstance(profile, Scaled) and profile.usable[0]):
        return []
    if not facts.operands:
        kind = "between neighbours in a time series"
        if isinstance(facts.prepared.observations.dependence, Clusters):
            kind = f"within {profile.effect.units[0]} clusters"
        found.append(("Dependence", kind))
    effect, n = profile.design_effect[0], facts.sizes()[0][0]
    each = ", for each component in turn" * bool(profile.value_shape)
    freedom = number(profile.effect.reference.bottom[0] / profile.effect.reference.top[0], 3)
    degrees = f"{freedom} degree{'s' * (freedom != '1')} of freedom"
    return [
        *found,
        ("Design effect", f"{number(effect, 3)}{each}; known to {degrees}"),
        ("Effective size", f"{number(np.round(n / effect), 15)} independent observations"),
    ]


def _rank_lines(facts: Facts) -> list[Line]:
    """Which outcomes a shortfall is the mean of, and where the quantile lies."""
    ranked, p, found = facts.modelled, facts.p[0], []
    if ranked.is_mean:
        part, share, way = ("upper", 1 - p, "above") if ranked.sign > 0 else ("lower", p, "below")
        text = f"the {part} {percent(share)} of outcomes, {way} the {percent(p)} quantile"
        found.append(("Averages", text))
    if facts.profile.usable[0]:
        found.append(("Reach", _reach(facts.prepared, p, ranked.first_quantile())))
    return found


def is_past_censoring(prepared: Prepared, quantile: float) -> bool:
    """Whether a limit on the records hides the quantile, however common such values are."""
    return prepared.has_censoring and quantile > prepared.census.greatest[0]


def _reach(prepared: Prepared, p: float, quantile: float) -> str:
    n, ends = prepared.n[0], (prepared.census.least[0], prepared.census.greatest[0])
    side = RIGHT if p >= 0.5 else LEFT
    count, way = expected_beyond(n, p, side), "above" if side == RIGHT else "below"
    rarity = f"1 value in {number(n / count, 7 if n / count > 1000 else 4)} lies {way} the quantile"
    if not is_beyond_data(n, p, side):
        if is_past_censoring(prepared, quantile):
            return f"beyond the records, which stop at {number(ends[1], 4)}: {rarity}"
        return f"within the data: {rarity}, or about {count:.0f} of these {n}"
    most, value = ("largest", ends[1]) if side == RIGHT else ("smallest", ends[0])
    return (
        f"{number(1 / count, 3 if count > 1e-3 else 7)} times beyond the data: {rarity}, and there "
        f"are {n}. The quantile is {number(quantile, 4)}"
        f", and the {most} value is {number(value, 4)}"
    )


def _sample_lines(facts: Facts) -> list[Line]:
    prepared, indices = facts.prepared, {}
    if facts.profile.usable[0] and not isinstance(facts.modelled, TailIndex):
        indices = facts.tail_indices(0)
    omitted = prepared.census.missing[0]
    lines = [("Observations", f"{prepared.n[0]}" + (f" ({omitted} missing)" if omitted else ""))]
    if prepared.has_censoring:
        count = np.sum(prepared.table.counts * prepared.table.censored)
        lines.append(("Censored", f"{count:.0f}, known only to be at least their values"))
    if prepared.bounds:
        ends = sorted((side, side * each[0] + 0.0) for side, each in prepared.bounds.items())
        words = (f"at {'most' if side == RIGHT else 'least'} {number(at)}" for side, at in ends)
        lines.append(("Bounds", f"every value is {' and '.join(words)}"))
    for side, extremes in prepared.sides.items():
        name, size = SIZE_NAME[side], extremes.size[0]
        if side == LEFT and not size and prepared.census.least[0] >= 0:
            continue
        text = f"none modelled ({name} = 0)"
        if size:
            threshold = number(side * extremes.threshold[0], 4)
            text = (
                f"{user_tail.name(extremes.model)}, fitted to the {name} = {size} values "
                f"from {threshold} {'up' if side == RIGHT else 'down'}"
            )
            if origin := side * extremes.origin[0]:
                text += f", and measured from {number(origin, 4)}"
        if np.isfinite(indices.get(side, np.nan)):
            text += f"; tail index {number(indices[side], 4)}"
        lines.append((f"{SIDE_NAME[side].capitalize()} tail", text))
        if size and (assumed := assumption(extremes.model)):
            lines.append(("Assumed", f"the {SIDE_NAME[side]} tail index is {assumed}"))
        if extremes.reason is not None:
            lines.append((f"Choice of {name}", facts.reason(side)[0]))
    return lines
