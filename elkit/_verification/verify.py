"""`verify`: the closed forms, checked against a jaxopt solver that has never seen them."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import elkit
from elkit._answers import Optimum
from elkit._data import validation
from elkit._data.split import SIDE_NAME
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._model.pareto import Pareto
from elkit._model.sample import LEFT, RIGHT, Tail
from elkit._profiles.smooth import Smooth
from elkit._results.result import Result, facts_of
from elkit._results.result import optimum as optimum_with_statistic
from elkit._runtime.arrays import Array
from elkit._runtime.placement import float64
from elkit._solver import jaxopt, primal
from elkit._solver.primal import Solver
from elkit._text import option, phrase
from elkit._verification import report
from elkit._verification.closed_forms import ClosedForms
from elkit._verification.report import CORRECTED, PAPER, PRINTED, USER, Check, Verification
from elkit._verification.residuals import Stationarity, on_bounds

# The equations that give each tail's α, λ2 and c.
_EQUATIONS = {"right": ("(2.6)", "(4.14)", "(4.15)"), "left": ("(2.7)", "(4.16)", "(4.17)")}
# The misprint is in w_i, and so in all that sums over the middle, and in the left tail's forms.
_FREE_OF_MISPRINT = ("(4.10)", "(4.14)", "(4.15)")
_SHOWN_AS_PRINTED = ("(2.8)", "(4.16)", "(4.17)")

Fields = dict[str, Any]  # named as in `Optimum`, with "statistic" and "estimate"


class Claim(NamedTuple):
    equation: str
    quantity: str
    form: str
    value: Array


@dataclass(frozen=True)
class Case:
    """What a user's closed form may draw on."""

    x: Array  # in increasing order
    n: int
    k: int
    m: int
    value: float
    optimum: Optimum
    parameters: dict[str, float]  # there, if the estimator names any


@dataclass(frozen=True, init=False, repr=False)
class _DisplacedPareto(Pareto):
    """Starts at three times Pareto's own rough α, which is never below the Hill estimate."""

    def initial(self, x: Array, threshold: Array) -> Array:
        return super().initial(x, threshold) - jnp.log(3.0)


def verify(
    x: Any,
    value: float | None = None,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    method: Callable[..., Result] | None = None,
    order: float = 1,
    absolute: bool = False,
    g: Callable[[Array], Array] | None = None,
    growth: float | tuple[float, float] | None = None,
    kinks: ArrayLike = (),
    tail: Tails = "auto",
    closed_form: Callable[[Case], Mapping[str, Any]] | None = None,
    tolerance: float = 1e-8,
    nan_policy: NanPolicy = "raise",
    solver: Solver | None = jaxopt.LBFGS,
) -> Verification:
    """Check closed forms for the maximiser of l0 against the numerical optimum.

    An unmodified jaxopt solver finds that optimum over every mass, with no closed form. The forms
    (2.5), (2.6)-(2.8), (4.5) and (4.14)-(4.17) of Peng (2004), generalised to order r, are
    evaluated by code that shares nothing with it, and elkit's fast solver is set beside both.
    The left-tail forms appear both corrected and as printed. Then (4.1)-(4.7) are evaluated at
    each answer, as the gradient of the full Lagrangian.

    Args:
        x: One sample, in memory.
        value: The μ of (2.4). By default, a finite limit of the 95% interval.
        k: The size of the right tail, as for `mean`.
        m: The size of the left tail, as for `mean`.
        method: An estimator in place of a moment: one from `estimator`, or another that smooth
            equations in x define, such as `elkit.variance`. Of the paper's forms only (2.5) and
            (4.5) apply. The gradient in the parameters that are profiled out is checked too.
        order: The order r of the moment.
        absolute: Whether to take the moment of |X|.
        g: A function for E g(X), in place of a moment. Of the paper's forms only (2.5) and
            (4.5) apply.
        growth: With `g`, as for `expectation`.
        kinks: With `g`, as for `expectation`.
        tail: The tail model, or a pair of them. The paper's forms apply to Pareto tails only, so
            that is what "auto" means here, whoever chooses the sizes.
        closed_form: Formulas of your own. It receives an object with `x` (in increasing order),
            `n`, `k`, `m`, `value`, the numerical `optimum` and a dict of the `parameters` there,
            and returns a dict. The keys are attributes of that optimum, such as "c_right" or
            "lambda2"; names of parameters; or "statistic" or "estimate".
        tolerance: The greatest relative difference, or residual, that counts as agreement.
        nan_policy: "raise" or "omit".
        solver: A jaxopt minimiser, or a subclass or `functools.partial` of one. None checks the
            forms against the fast solver alone.

    Returns:
        A `Verification`. Print it for the tables; `passed` is the verdict.

    Raises:
        ValueError: If l0 has no maximiser at `value`, and as for `moment` and `expectation`.
        ConvergenceError: If either solver fails.

    Examples:
        >>> import elkit
        >>> check = elkit.verify(elkit.datasets.danish(), 3.2, k=58, m=0)
        >>> check.passed
        True
    """
    _check_arguments(value, closed_form, tolerance, nan_policy)
    models = validation.tail_models(tail)
    if any(model.joins_owen for model in models.values()):
        raise ValueError(
            f"{option('tail', 'robust')} joins two likelihoods, and verify works with one. Pass "
            f"{phrase('tail=elkit.TemperedPareto()', '--tail tempered-pareto')}."
        )
    left, right = (
        _DisplacedPareto(min_alpha=own.min_alpha, alpha=own.alpha) if type(own) is Pareto else own
        for own in (models[LEFT], models[RIGHT])
    )
    options: dict[str, Any] = {"tail": (left, right), "nan_policy": nan_policy}
    is_plain = g is None and growth is None and not np.size(kinks)
    if method is not None and is_plain and order == 1 and not absolute:
        result = _by_method(method, x, k=k, m=m, **options)
    elif method is None and is_plain:
        result = elkit.moment(x, order, k, m, absolute=absolute, **options)
    elif method is None and g is not None and order == 1 and not absolute:
        result = elkit.expectation(x, g, k, m, growth=growth, kinks=kinks, **options)
    else:
        raise ValueError(
            "order and absolute describe a moment, while growth and kinks describe g. Pass "
            "arguments of one kind only, and g with the second; or `method`, with none of them."
        )
    facts = facts_of(result)
    x, is_moment = _sorted_sample(result), method is None and g is None
    value = _default_value(result) if value is None else float(value)

    optimum = result.optimum(value)
    fast = vars(optimum) | {"statistic": result.statistic(value), "estimate": result.estimate}
    if not np.any(optimum.lambda2) and (fast["statistic"] > 1e-12 or result.status != "ok"):
        raise ValueError(
            f"At {value:g} the likelihood has no maximiser: it is greatest as a tail becomes too "
            f"heavy for the {facts.title} to exist. Pass a value nearer the data, or another k "
            "or m."
        )
    if closed_form is not None and fast["statistic"] < np.sqrt(tolerance):
        raise ValueError(
            f"{value:g} is so near the estimate that the multiplier of (2.4) vanishes, and a wrong "
            "formula would pass. Pass a value further out, or none for a limit of the interval."
        )
    equations = Stationarity(result, x, value)
    if solver is None:
        numerical, unconstrained = fast, vars(result.optimum()) | {"estimate": result.estimate}
    else:
        statistic, optimum = optimum_with_statistic(facts, value, solver)
        unconstrained = dict(vars(result.optimum(solver=solver)))
        exists = result.status == "ok"
        estimate = equations.estimate(unconstrained) if exists else result.estimate
        unconstrained["estimate"] = estimate
        numerical = vars(optimum) | {"statistic": statistic, "estimate": estimate}

    parameters = dict(zip(facts.parameters, equations.parameters(numerical).tolist(), strict=False))
    numerical = parameters | numerical
    tails = equations.sample.tails
    names = [SIDE_NAME[each.side] for each in tails]
    bounded = any(
        np.any(on_bounds(each, at[f"params_{name}"]))
        for each, name in zip(tails, names, strict=True)
        for at in (numerical, unconstrained)
    )
    pareto = all(each.model.is_power_law for each in tails) and not bounded

    free: list[Claim] = []
    at_value: list[Claim] = []
    points = {"numerical": numerical}
    with np.errstate(all="ignore"):
        if pareto and is_moment:
            forms = ClosedForms.of(x, result.k, result.m, float(order), absolute)
            versions = {PAPER: forms}
            if any(each.g < 0 for each in forms.tails):
                versions = {CORRECTED: forms, PRINTED: forms.as_printed()}
            free += _unconstrained(forms, names)
            free += [
                Claim("Remark 3", "estimate", form, own.estimate())
                for form, own in versions.items()
            ]
            if tails:
                at_value, papers = _constrained(versions, names, value, numerical)
                points |= papers
        elif pareto and result.status == "ok" and not facts.modelled.fitted.surplus:
            # If the expectation exists, (2.5) is the same for every g as for the power zero.
            free += _unconstrained(ClosedForms.of(x, result.k, result.m, 0.0, True), names)
    if closed_form is not None:
        case = Case(
            x.copy(), result.n, result.k, result.m, value, copy.deepcopy(optimum), dict(parameters)
        )
        with float64():
            users, points[USER] = _users_claims(closed_form(case), tails, numerical, [*parameters])
        at_value += users

    against_free = partial(_compare, unconstrained, equations.natural_sizes, tolerance)
    compare = partial(_compare, numerical, equations.natural_sizes, tolerance)
    residuals = [
        report.Residual(*equation, form, residual, residual <= tolerance)
        for form, point in points.items()
        for equation, residual in equations.residuals(point).items()
    ]
    is_chosen = any(
        validation.is_automatic(asked) and size for asked, size in ((k, result.k), (m, result.m))
    )
    known = [claim for claim in free if claim.quantity == "estimate"] + at_value
    return Verification(
        value,
        result.n,
        result.k,
        result.m,
        tolerance,
        comparisons=(*map(against_free, free), *map(compare, at_value)),
        residuals=tuple(residuals),
        notes=_notes(
            result, is_chosen, papers_apply=pareto and is_moment, printed=PRINTED in points
        ),
        solver=None if solver is None else primal.name(solver),
        solvers=() if solver is None else tuple(_side_by_side(known, fast, names, compare)),
        masses=compare(Claim("(4.5)", "weights", PAPER, equations.masses(numerical))),
    )


def _check_arguments(value: Any, closed_form: Any, tolerance: Any, nan_policy: str) -> None:
    if value is not None and (np.ndim(value) or np.isinf(validation.value_to_test(value))):
        raise ValueError(f"verify takes one finite value, not {value!r:.40}. Call it for each.")
    if closed_form is not None and not callable(closed_form):
        raise ValueError("closed_form must be a function that returns a dict of its values.")
    if np.ndim(tolerance) or not 0 < validation.numbers(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, as 1e-8 does, not {tolerance!r}.")
    if nan_policy == "propagate":
        raise ValueError("verify has no NaN result to give. Pass nan_policy='raise' or 'omit'.")


def _by_method(method: Any, x: Any, **options: Any) -> Result:
    result = method(x, **options) if callable(method) else None
    facts = facts_of(result) if isinstance(result, Result) else None
    if not (facts and isinstance(facts.profile, Smooth) and not facts.prepared.has_columns):
        raise ValueError(
            "method must be a function that smooth equations in x alone define, such as "
            "elkit.variance or one from elkit.estimator. That rules out ranks and further columns."
        )
    if facts.profile.value_shape:
        raise ValueError("verify checks one number. Give the estimator a `target`.")
    return cast(Result, result)


def _sorted_sample(result: Result) -> Array:
    if np.ndim(result.status):
        raise ValueError("verify takes one sample, with one k and one m. Call it for each.")
    prepared = facts_of(result).prepared
    data = prepared.source.gather(prepared.rows)
    if data is None:
        raise ValueError(
            "verify needs a mass for every observation, so the sample must be in memory. Pass "
            "np.array(x), or a part of it."
        )
    return np.sort(data[0])[: result.n]


def _default_value(result: Result) -> float:
    for limit in result.confidence_interval(0.95):
        if np.isfinite(limit):
            return float(limit)
    raise ValueError("Both limits of the 95% interval are infinite. Name a value to verify at.")


def _scale(name: str, mass: float, alpha: float, threshold: float) -> tuple[str, float]:
    """c, or the mass in its place where c does not fit a float."""
    c = mass * np.abs(threshold) ** alpha
    return (f"c_{name}", c) if 1e-290 < abs(c) < 1e290 else (f"mass_{name}", mass)


def _unconstrained(forms: ClosedForms, names: list[str]) -> Iterator[Claim]:
    """(2.5)."""
    free = forms.free()
    for name, tail, alpha, mass in zip(names, forms.tails, free.alpha, free.mass, strict=True):
        yield Claim("(2.5)", f"alpha_{name}", PAPER, alpha)
        quantity, scale = _scale(name, mass, alpha, tail.threshold)
        yield Claim("(2.5)", quantity, PAPER, scale)
    yield Claim("(2.5)", "weights", PAPER, free.weights)


def _constrained(
    versions: dict[str, ClosedForms], names: list[str], value: float, numerical: Fields
) -> tuple[list[Claim], dict[str, Fields]]:
    """(2.6)-(2.8) and (4.14)-(4.17), and the whole optimum according to each version of them."""
    forms = next(iter(versions.values()))  # the right ones come first
    shapes = np.array([numerical[f"alpha_{name}"] for name in names])
    # Far from the estimate a root is easy to miss, so the search also starts beside the solver's.
    order = forms.tails[0].order
    root = forms.solve(value, near=[order + (shapes - order) * (1 + 1e-5)])
    alpha = shapes if root is None else root.alpha
    claims: dict[tuple[str, str], list[Claim]] = {}
    points = {}
    for form, version in versions.items():
        at, rows = version.at(alpha, value), []
        point: Fields = {"weights": at.weights, "lambda1": at.lambda1, "lambda2": at.lambda2[0]}
        for j, name in enumerate(names):
            of_alpha, of_lambda2, of_c = _EQUATIONS[name]
            rows.append((of_alpha, f"alpha_{name}", np.nan if root is None else alpha[j]))
            rows.append((of_lambda2, "lambda2", at.lambda2[j]))
            rows.append((of_c, *_scale(name, at.mass[j], alpha[j], forms.tails[j].threshold)))
            point |= {f"params_{name}": [-np.log(alpha[j])], f"mass_{name}": at.mass[j]}
        rows += [("(4.10)", "lambda1", at.lambda1), ("(2.8)", "weights", at.weights)]
        rows.append(("(2.8)", "statistic", version.statistic(at)))
        for equation, quantity, claimed in rows:
            whose = PAPER if equation in _FREE_OF_MISPRINT else form
            claim = Claim(equation, quantity, whose, claimed)
            if form != PRINTED:
                claims[equation, quantity] = [claim]
            elif equation in _SHOWN_AS_PRINTED and (equation, quantity) in claims:
                claims[equation, quantity].append(claim)
        points[form] = point
    return [claim for pair in claims.values() for claim in pair], points


def _users_claims(
    given: Any, tails: tuple[Tail, ...], numerical: Fields, parameters: list[str]
) -> tuple[list[Claim], Fields]:
    """A user's claims, and the numerical optimum with those in place of its own values."""
    known = ["weights", "lambda1", "lambda2", "statistic", "estimate", *parameters]
    fields = [
        [f"{field}_{SIDE_NAME[tail.side]}" for field in ("alpha", "c", "mass", "params")]
        for tail in tails
    ]
    known += [field for own in fields for field in own if not np.isnan(numerical[field]).any()]
    if not isinstance(given, Mapping) or not given:
        raise ValueError(
            f"closed_form returned {given!r:.40}. Return a dict with some of the keys {known}."
        )
    claimed = {}
    for quantity, value in given.items():
        if quantity not in known:
            raise ValueError(
                f"closed_form gives {quantity!r:.40}, which this model does not have. Use some "
                f"of the keys {known}."
            )
        claimed[quantity] = validation.numbers(value, f"closed_form's {quantity}").astype(float)
        if claimed[quantity].shape != np.shape(numerical[quantity]):
            raise ValueError(
                f"closed_form's {quantity} has shape {claimed[quantity].shape}. Give it the "
                f"shape {np.shape(numerical[quantity])}."
            )

    point = numerical | claimed
    with np.errstate(all="ignore"):
        for tail, (alpha, c, mass, params) in zip(tails, fields, strict=True):
            if tail.model.is_power_law and alpha in claimed:
                point[params] = [-np.log(claimed[alpha])]
            if tail.model.is_power_law and c in claimed:
                point[mass] = claimed[c] * tail.threshold ** -np.exp(-point[params][0])
    return [Claim("", quantity, USER, value) for quantity, value in claimed.items()], point


def _compare(numerical: Fields, sizes: Fields, tolerance: float, claim: Claim) -> Check:
    """A claim beside the numerical value; of a vector, the entry that differs most."""
    # These may be zero, so their differences are relative to no less than a natural size.
    sizes = sizes | {"statistic": 1.0, "params_right": 1.0, "params_left": 1.0}
    claimed, found = np.ravel(claim.value), np.ravel(numerical[claim.quantity])
    with np.errstate(all="ignore"):
        differences = abs(claimed - found) / np.maximum(abs(found), sizes.get(claim.quantity, 0))
    if claim.quantity == "estimate":  # which may rightly be infinite or undefined
        differences[np.isclose(claimed, found, rtol=0, atol=0, equal_nan=True)] = 0
    worst = int(np.argmax(differences))
    theirs, ours, difference = (float(column[worst]) for column in (claimed, found, differences))
    name = f"{claim.quantity}[{worst}]" if np.ndim(claim.value) else claim.quantity
    agrees = bool(difference <= tolerance)
    return Check(claim.equation, name, claim.form, theirs, ours, difference, agrees)


def _side_by_side(
    known: list[Claim], fast: Fields, names: list[str], compare: Callable[[Claim], Check]
) -> Iterator[report.Agreement]:
    """Each quantity by both solvers, and by the first of the paper's forms that gives it."""
    forms = {c.quantity: c.value for c in reversed(known) if c.form in (PAPER, CORRECTED)}
    quantities = ["estimate", "statistic", "lambda1", "lambda2", "weights"]
    for name in names:
        # c is NaN for a model other than Pareto, and may not fit a float.
        scale = f"c_{name}" if f"c_{name}" in forms else f"mass_{name}"
        quantities += [f"alpha_{name}" if f"alpha_{name}" in forms else f"params_{name}", scale]
    for quantity in quantities:
        row = compare(Claim("", quantity, "", fast[quantity]))
        entry = int(row.quantity.partition("[")[2].rstrip("]") or 0)
        form = float(np.ravel(forms[quantity])[entry]) if quantity in forms else np.nan
        yield report.Agreement(row.quantity, form, row.numerical, row.closed_form, *row[-2:])


def _notes(
    result: Result, is_chosen: bool, *, papers_apply: bool, printed: bool
) -> tuple[str, ...]:
    facts, notes = facts_of(result), []
    if is_chosen:
        notes.append("This is one tail model's likelihood, not the plain call's robust one.")
    for tail, fitted in facts.modelled.fitted.tails(0).values():
        name = SIDE_NAME[tail.side]
        if isinstance(tail.model, _DisplacedPareto):
            with float64():
                start = np.exp(-float(tail.model.initial(tail.values, tail.threshold)[0]))
            notes.append(f"The solver's fit of the {name} tail started at alpha = {start:.3g}.")
        if papers_apply and not fitted.exists:
            notes.append(
                f"That tail's Hill estimate is at or below the order of the {facts.title}, so "
                "(2.5) gives way to alpha = the order."
            )
    if printed:
        notes.append(
            "As printed, the left tail adds a positive amount to the moment, where it should add a "
            "negative one. Those forms are evaluated at the corrected alphas, and should fail."
        )
    if not papers_apply:
        notes.append(
            "(2.6)-(2.8) and (4.14)-(4.17) hold only for raw moments with Pareto tails, and for an "
            "alpha that is not held at a bound."
        )
    elif not result.k + result.m:
        notes.append("With no tail, the paper has no closed form for the optimum at a value.")
    return (" ".join(notes),) if notes else ()
