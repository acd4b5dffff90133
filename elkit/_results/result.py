"""The result that every eager function of elkit returns."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from elkit._answers import (
    ConfidenceInterval,
    ConfidenceSet,
    LikelihoodRatioTest,
    Optimum,
    TemperedOptimum,
)
from elkit._data import faults, validation
from elkit._data.validation import Alternative
from elkit._errors import ConvergenceError
from elkit._model import user_tail
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles import regions, smooth
from elkit._profiles.jaxopt_route import JaxoptRoute
from elkit._profiles.profile import Profile, Questions, rows_of
from elkit._results import remarks, text
from elkit._results.cautions import checks
from elkit._results.facts import Facts
from elkit._results.headline import Headline
from elkit._results.summary import summary_lines
from elkit._results.text import Line, Note
from elkit._runtime.arrays import Array, unflatten
from elkit._solver.primal import Solver
from elkit._text import phrase


class Result:
    """An estimate and its likelihood, from which tests and intervals are computed on demand.

    For a batch, each attribute and each answer is an array of the batch's shape, and levels and
    tested values broadcast against that shape.

    Attributes:
        estimate: The value at which the statistic is zero (Remark 3 of the paper).
        n: The number of observations.
        k: How many of the largest form the right tail.
        m: How many of the smallest form the left tail.
        k_reason: Why k has that value, in words.
        m_reason: Why m has that value, in words.
        status: "ok"; "infinite_estimate" or "undefined_estimate" if a fitted tail is too heavy
            for the expectation to exist; or, in a batch, the fault that leaves a sample NaN. In a
            table, a row whose limit could not be solved has the status "failed".
        cautions: A tuple with a `Caution` for each reason to doubt the 95% interval. A batch has
            an array of such tuples.
        design_effect: How many times its variance with independent rows the estimate has, under
            `clusters` or `time_series`; otherwise 1. A vector has one for each component.
    """

    _headline: Headline | None = None
    _find_facts: Callable[[], Facts]

    def __init__(self, facts: Facts) -> None:
        self._facts, self._shape = facts, facts.shape
        columns = (facts.profile.estimate, *facts.sizes(), facts.status())
        self.estimate, self.n, self.k, self.m, self.status = (
            unflatten(np.array(column), self._shape) for column in columns
        )

    @cached_property
    def _facts(self) -> Facts:
        return self._find_facts()

    @property
    def _profile(self) -> Profile:
        return self._facts.profile

    @property
    def k_reason(self) -> Array:
        return unflatten(self._facts.reason(RIGHT), self._shape)

    @property
    def m_reason(self) -> Array:
        return unflatten(self._facts.reason(LEFT), self._shape)

    @property
    def design_effect(self) -> Array:
        return unflatten(np.array(self._profile.design_effect), self._shape)

    @cached_property
    def cautions(self) -> Any:
        found = np.empty(len(self._profile.usable), object)
        for row in range(len(found)):
            found[row] = tuple(
                each.as_caution() for each in checks(self._facts, row) if each.is_caution
            )
        return unflatten(found, self._shape)

    def confidence_interval(
        self,
        confidence_level: ArrayLike = 0.95,
        *,
        alternative: Alternative = "two-sided",
        solver: Solver | None = None,
    ) -> ConfidenceInterval:
        """The values that the likelihood-ratio test does not reject: {μ : l(μ) ≤ χ² quantile}.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.
            alternative: As in SciPy: "greater" gives a lower bound, with `high` infinite, and
                "less" an upper one. A 95% bound is a limit of the two-sided 90% interval.
            solver: A jaxopt minimiser, as for `statistic`. Each finite limit is then where that
                solver's statistic reaches the quantile. The likelihood has no maximiser at an
                infinite limit, so the default solver still says which limits are infinite.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        is_plain = solver is None and not validation.alternative(alternative)
        if is_plain and self._headline and (limits := self._headline.interval(confidence_level)):
            return limits
        found = questions(self._facts, solver).confidence_set(confidence_level, alternative)
        _warn_of_gaps(np.ravel(found.gap_low), np.ravel(found.gap_high))
        return ConfidenceInterval(found.low, found.high)

    def confidence_set(self, confidence_level: ArrayLike = 0.95) -> ConfidenceSet:
        """The values that the test does not reject: the interval, less a gap if there is one.

        Only a ratio whose denominator may be zero has a gap, as in Fieller's theorem.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.
        """
        return questions(self._facts).confidence_set(confidence_level)

    def statistic(self, value: ArrayLike, *, solver: Solver | None = None) -> Array:
        """l(value), minus twice the log likelihood ratio; infinite if the model cannot reach it.

        Args:
            value: The value to test, or an array of them.
            solver: A jaxopt minimiser such as `jaxopt.LBFGS`, or a subclass or `functools.partial`
                of one. It then solves the paper's problem as written, over every mass and with no
                closed form. The default is elkit's own Newton solver, which is far faster.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        return self.test(value, solver=solver).statistic

    def test(
        self,
        value: ArrayLike,
        *,
        alternative: Alternative = "two-sided",
        solver: Solver | None = None,
    ) -> LikelihoodRatioTest:
        """The likelihood-ratio test that the true value is `value` (Theorem 1).

        Args:
            value: The value to test, or an array of them.
            alternative: As in SciPy: "greater" or "less" if the truth is suspected to lie above or
                below `value`. The p-value then takes ±√l as normal. The statistic is still l.
            solver: As for `statistic`.
        """
        return questions(self._facts, solver).test(value, alternative)

    def profile(self, of: int | str | Callable[[Array], Array]) -> "Result":
        """The scalar result for one component or function h of θ, with the rest profiled out.

        θ is what this result estimates. The statistic at v is the least joint statistic over
        h(θ) = v, with one degree of freedom.

        Args:
            of: The index of a component, the name of a parameter or of a regression's column, or
                a smooth function from θ to one number, written with `jax.numpy`. Its gradient must
                not vanish within the confidence region.

        Raises:
            ValueError: If the function is not traceable or not scalar, or if at the estimate it is
                not finite or does not depend on θ. Also for a quantile, a shortfall, a tail index
                or a contrast of two results, none of which has a θ.
        """
        return Result(self._facts.component(of))

    def tail_index(self, side: Literal["right", "left"] = "right") -> "Result":
        """The index α of one tail, which decays as x^-α, with its own tests and intervals.

        It comes from that tail's likelihood alone. For a Pareto tail it is the Hill estimate (2.5),
        whatever `min_alpha` or `alpha` was stated, so it can check that assumption. The robust
        tail has no one index, so a robust result gives that of a Pareto tail on the same data.

        Raises:
            ValueError: If that side has no tail, or its model has no one index.

        Examples:
            >>> import elkit
            >>> index = elkit.mean(elkit.datasets.danish(), k=58, m=0).tail_index()
            >>> low, high = index.confidence_interval()
            >>> print(f"{index.estimate:.2f}, from {low:.2f} to {high:.2f}")
            1.89, from 1.45 to 2.42
        """
        return Result(self._facts.tail_index(validation.side(side)))

    def optimum(self, value: ArrayLike | None = None, *, solver: Solver | None = None) -> Any:
        """The `Optimum` of l0 under (2.2)-(2.4) at `value`; with no value, under (2.2)-(2.3).

        A contrast has a pair, for a and for b. A robust result has that of its tempered tail; for
        Owen's, estimate again with k = m = 0. `solver` is as for `statistic`.
        """
        if value is None and solver is None and self._facts.operands:
            return tuple(Result(each).optimum() for each, _ in self._facts.operands)
        return optimum(self._facts, value, solver)[1]

    def summary(self, confidence_level: float = 0.95) -> str:
        """The estimate, the interval, the tails and any cautions, as text. `print` shows it too."""
        if np.ndim(confidence_level):
            raise ValueError("summary takes one confidence_level. Call it once for each level.")
        title = self._facts.title
        if not self._shape:
            return text.summary(title, *contents(self, confidence_level))
        columns, facts = self._columns(confidence_level), self._facts
        table = text.batch_summary(title, self._shape, columns, confidence_level)
        notes = remarks.offer_of_bounds(facts, ConfidenceInterval(columns["low"], columns["high"]))
        notes += remarks.averaged_in_batch(facts)
        return "\n\n".join([table, *(text.paragraph(note.text) for note in notes)])

    def to_pandas(self, confidence_level: float = 0.95) -> Any:
        """A DataFrame of estimate, low, high, n, k, m and status, and of cautions if there are any.

        It has a row for each sample of a batch, and for each component of a vector. Dependent rows
        add the column design_effect.
        """
        if np.ndim(confidence_level):
            raise ValueError("to_pandas takes one confidence_level. Call it once for each level.")
        names = None
        if self._profile.value_shape:
            names = tuple(map(self._facts.name_of, range(*self._profile.value_shape)))
        return text.frame(self._shape, names, self._columns(confidence_level), self.cautions)

    def _columns(self, level: float) -> dict[str, Array]:
        limits = self.confidence_interval(level)._asdict()
        sizes = {"n": self.n, "k": self.k, "m": self.m}
        if self._facts.is_dependent:
            sizes["design_effect"] = self.design_effect
        status = status_of_rows(self, *limits.values())
        return {"estimate": self.estimate, **limits, **sizes, "status": status}

    def _repr_html_(self) -> str:
        if self._shape:
            return text.preformatted(self.summary())
        return text.html(self._facts.title, *contents(self, 0.95))

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        if self._shape:
            return f"<elkit.Result: {self._facts.title}, batch of shape {self._shape}>"
        return (
            f"<elkit.Result: {self._facts.title}, estimate={self.estimate}, n={self.n}, "
            f"k={self.k}, m={self.m}, status={self.status!r}>"
        )


class EquationsResult(Result):
    """A `Result` for θ, with profiles, confidence regions and the test of side information.

    For a vector θ, `estimate` and tested values have the components along their last axis,
    `statistic` and `test` are joint, and `confidence_interval` gives each component's own interval
    with the others profiled out.
    """

    def confidence_region(
        self,
        confidence_level: ArrayLike = 0.95,
        *,
        components: Sequence[int] = (0, 1),
        points: int = 64,
    ) -> Array:
        """The rim of the joint region for two components, with any others profiled out.

        On the rim the statistic equals the χ² quantile with two degrees of freedom. It is found
        along rays from inside the region, so a part that no ray reaches directly is missed.

        Args:
            confidence_level: A level between 0 and 1, or an array of them.
            components: The indices of the two components.
            points: How many points to find.

        Returns:
            An array whose last two axes are `(points, 2)`, anticlockwise. A coordinate is infinite
            where the region is unbounded in it.

        Raises:
            ConvergenceError: If a solve fails. A batch gets NaN there, and one warning.
        """
        pair: tuple[int, ...] = ()
        if np.prod(self._profile.value_shape) > 1:
            pair = tuple(map(self._facts.index, np.ravel(np.array(components, object))))
        return regions.confidence_region(questions(self._facts), confidence_level, pair, points)

    def overidentification_test(self) -> LikelihoodRatioTest:
        """The test that some θ satisfies all the equations, when there are more than parameters.

        Its statistic is chi-squared, with a degree of freedom for each surplus equation. Every
        other statistic is measured from this one (Qin and Lawless 1994).

        Raises:
            ValueError: If there are only as many equations as parameters.
        """
        found = smooth.surplus_test(self._profile)
        return LikelihoodRatioTest(*(unflatten(each, self._shape) for each in found))


# For the rest of elkit. They are no methods, because all that a result has is public for good.


def of_headline(headline: Headline, find_facts: Callable[[], Facts]) -> Result:
    """A result whose facts are found only if more is asked of it."""
    result = object.__new__(Result)
    result._headline, result._find_facts, result._shape = headline, find_facts, ()
    result.estimate, result.n, result.k, result.m, *_ = headline
    result.status = faults.OK
    return result


def facts_of(result: Result) -> Facts:
    return result._facts


def status_of_rows(result: Result, *answers: Array) -> Array:
    """The status to set beside some answers: "failed" for a usable sample that lacks one."""
    usable = result._profile.usable
    lost = np.isnan(answers).reshape(len(answers), len(usable), -1).any(axis=(0, 2)) & usable
    return unflatten(np.where(lost, faults.FAILED, np.ravel(result.status)), result._shape)


def contents(result: Result, level: float) -> tuple[list[Line], list[Note]]:
    """The labelled lines and the paragraphs of one sample's summary."""
    facts, interval = facts_of(result), result.confidence_interval(level)
    label = f"{text.percent(level)} interval"
    if facts.names:
        rows = zip(
            facts.names,
            *(map(text.number, a) for a in (result.estimate, *interval)),
            strict=True,
        )
        lines = [(name, f"{value}; {label} {low} to {high}") for name, value, low, high in rows]
    else:
        limits = f"{text.number(interval.low)} to {text.number(interval.high)}"
        lines = [("Estimate", text.number(result.estimate)), (label, limits)]
    notes = remarks.notes(facts, interval, level) + remarks.next_steps(facts, interval, level)
    return lines + summary_lines(facts), notes


def questions(facts: Facts, solver: Solver | None = None) -> Questions:
    profile = facts.profile
    if solver is not None:
        try:
            profile = profile.using(JaxoptRoute.of(solver, raises=not facts.shape))
        except NotImplementedError:
            raise ValueError(
                f"The statistic for the {facts.title} is not one smooth problem over the masses, "
                "so no jaxopt solver can take it. Leave out solver=."
            ) from None
    return Questions(profile, facts.shape, partial(_check_solved, facts))


def optimum(facts: Facts, value: Any, solver: Solver | None) -> tuple[Array, Any]:
    """The statistic and the optimum, from the same solves."""
    ask = questions(facts, solver)
    shape, rows, values = (*rows_of(facts.shape), None) if value is None else ask.to_test(value)
    with np.errstate(all="ignore"):
        statistic, best = ask.profile.optimum(rows, values)
    ask.checked(rows, statistic)
    if not shape and np.isinf(statistic[0]):
        raise ValueError(
            f"No distribution in the model has a {facts.title} of {value}, so there is no "
            "optimum and the statistic is infinite. Pass a value nearer the estimate."
        )
    kind = TemperedOptimum if all(each.is_robust for each in facts.samples) else Optimum
    return unflatten(statistic, shape), _shaped(best, shape, kind)


def _shaped(best: Any, shape: tuple[int, ...], kind: type[Optimum]) -> Any:
    if isinstance(best, tuple):
        return tuple(_shaped(each, shape, kind) for each in best)
    return kind(**{n: a if a is None else unflatten(a, shape) for n, a in vars(best).items()})


def _check_solved(facts: Facts, rows: Array, answers: Array) -> None:
    """A solve that fails is an error for one sample, and one warning for a batch."""
    failed = np.isnan(answers).any(axis=tuple(range(1, answers.ndim)))
    count = np.count_nonzero(failed & facts.profile.usable[rows])
    if count and not facts.shape:
        raise ConvergenceError(
            "The solver did not converge, so there is no answer to give. Try another k or m, or a "
            f"less extreme level or value.{_convergence_hint(facts)}"
        )
    if count:
        faults.warn(f"{count} of {len(rows)} solves did not converge; their results are NaN.")


def _convergence_hint(facts: Facts) -> str:
    if not isinstance(facts.modelled, smooth.Smooth):
        return ""
    models = [each.model for each in facts.prepared.sides.values() if each.size[0]]
    for own in filter(user_tail.is_own, models):
        return (
            f" The optimum may lie where a parameter of {user_tail.name(own)} is infinite. If so, "
            "keep its digits with `log1p` and `expm1`, bound it with `parameter_bounds`, or "
            "write the model so that its limiting law has finite params."
        )
    middle = facts.modelled.fitted.groups[0].sample.middle
    if middle.low < middle.high or not any(model.may_end for model in models):
        return ""
    return (
        " g is constant outside the tails, and this tail model may end before g changes. "
        f"{phrase('tail=elkit.Pareto()', '--tail pareto')} never ends."
    )


def _warn_of_gaps(low: Array, high: Array) -> None:
    if len(split := np.flatnonzero(~np.isnan(low))):
        count = f" in {len(split)} of {len(low)} cases. In the first" * (len(low) > 1)
        source = phrase("`confidence_set` returns", "a two-sided comparison gives")
        faults.warn(
            f"The confidence set of the ratio is not an interval{count}: "
            f"{remarks.rays(low[split[0]], high[split[0]])} The limits given are those of the "
            f"whole line; {source} the gap."
        )
