"""`mean` and `moment`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

from elkit._data import validation
from elkit._data.preparation import Prepared, few_values, prepare_values
from elkit._data.validation import Settings, TailSize
from elkit._estimators.decorator import DEFAULTS, Options, with_options
from elkit._estimators.estimand import Estimand, Parameter
from elkit._estimators.estimator import estimand_of, estimator
from elkit._estimators.named import overflowing
from elkit._model.central import CentralMoment, Variance
from elkit._model.equations import Expectation
from elkit._model.functionals import Power
from elkit._model.sample import LEFT, RIGHT
from elkit._profiles.fitted import Wording
from elkit._profiles.lone import LoneProgram
from elkit._results import headline
from elkit._results.facts import Facts
from elkit._results.result import Result, of_headline
from elkit._solver.fit import Defect
from elkit._text import phrase


def wording_for(title: str) -> Wording:
    """What to say if one equation that is affine in a function of x has no fit."""
    not_finite = (
        "g returns NaN or infinity in a tail, or has no finite expectation under the tail that was "
        "fitted. Make it finite at every x beyond the threshold."
    )
    constant = (
        f"Every observation contributes the same amount to the {title}, so the data say nothing "
        "about sampling error. Check the data and what is asked of them: a layer above a cap, for "
        "one, needs the capped values to be marked as censored."
    )
    return {
        **dict.fromkeys(
            (Defect.MIDDLE_NOT_FINITE, Defect.TAIL_NOT_FINITE), ("not_finite", not_finite)
        ),
        **dict.fromkeys((Defect.UNIDENTIFIED, Defect.DEPENDENT), ("constant", constant)),
    }


@dataclass(frozen=True, kw_only=True)
class Moment(Parameter):
    """A raw moment. A short sample needs no more than its programs, until more is asked of it."""

    def estimate(self, k: TailSize, m: TailSize, **options: Any) -> Any:
        if (x := few_values(self.x, options)) is not None:
            given: Any = DEFAULTS | options
            settings = Settings.of(
                k,
                m,
                given["tail"],
                given["nan_policy"],
                growth=dict.fromkeys((RIGHT, LEFT), self.powers[0]),
                homogeneity=self.powers[0],
                any_sign=self.any_sign,
            )
            if found := headline.of(x, settings, self.equations):
                return of_headline(found, partial(replace(self, x=x)._in_full, settings))
            # A user's tail model has been traced by now, and need not be again.
            options["tail"] = settings.models[LEFT], settings.models[RIGHT]
        return super().estimate(k, m, **options)

    def _in_full(self, settings: Settings) -> Facts:
        return self.solved(prepare_values(self.x, settings))

    def program(self, prepared: Prepared) -> LoneProgram | None:
        if found := LoneProgram.of(prepared, self.equations):
            headline.remember(found.form)
        return found

    def check(self, prepared: Prepared) -> None:
        if not self.any_sign:
            prepared.faults.flag(
                "negative_data",
                (prepared.census.least < 0) | (prepared.sides[LEFT].size > 0),
                lambda _: (
                    f"The fractional order {self.powers[0]:g} has no real value at negative "
                    "numbers, which the data or a left tail reach. Pass "
                    f"{phrase('absolute=True', '--absolute')} for E|X|^r, or use a whole order."
                ),
            )


def raw_moment(x: Any, order: float, absolute: bool) -> Moment:
    is_mean = order == 1 and not absolute
    title = "mean" if is_mean else f"{'absolute ' * absolute}moment of order {order:g}"
    return Moment(
        title=title,
        x=x,
        equations=Expectation(Power.of(order, absolute=absolute)),
        powers=(order,),
        wording={**wording_for(title), **overflowing(title)},
        any_sign=absolute or not order % 1,
    )


def _central(x: Any, order: float, absolute: bool) -> Estimand:
    if order % 1 and not absolute:
        raise ValueError(
            f"The fractional order {order:g} has no real value below the mean. Pass "
            f"{phrase('absolute=True', '--absolute')} for E|X - μ|^r, or use a whole order."
        )
    if order <= 1:
        raise ValueError(
            f"A central moment needs an order above 1, not {order:g}: E(X - μ) is always zero, and "
            "|X - μ|^r is not smooth in μ up to r = 1. For the deviation from a known centre c, "
            "take the absolute moment of x - c."
        )
    title = f"{'absolute ' * absolute}central moment of order {order:g}"
    equations = Variance() if order == 2 else CentralMoment(Power.of(order, absolute=absolute))
    return estimand_of(estimator(title, equations, target=[*equations.powers][1]), x)


@with_options
def mean(x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]) -> Result:
    """Estimate the mean of heavy-tailed data, with tests and intervals (Peng 2004).

    The k largest and m smallest values are modelled by tails, and the rest by free masses p_i.
    Minus twice the log of the likelihood ratio, l(μ), is then chi-squared with one degree of
    freedom in large samples, even if the variance is infinite. With k = m = 0 this is Owen's
    empirical likelihood.

    The plain call chooses k and m, and uses the robust tail, whose estimate is the sample mean.
    A stated k or m, or `tail=elkit.Pareto()`, gives the paper's Pareto tails.

    Args:
        x: Independent observations: a list, a NumPy, JAX or Dask array, a memory map, or a
            pandas, polars or Dask column.

    Returns:
        A `Result`. If a fitted tail has no mean, the estimate is infinite, with a warning.

    Raises:
        ValueError: For bad arguments or an unusable sample. In a batch such a sample gets its
            own `status` and NaN instead, with one warning for the batch.

    Examples:
        >>> import elkit
        >>> result = elkit.mean(elkit.datasets.danish(), k=58, m=0)
        >>> low, high = result.confidence_interval(0.95)
        >>> print(f"{result.estimate:.6f}, from {low:.6f} to {high:.6f}")
        3.376043, from 3.099198 to 3.922157
    """
    return raw_moment(x, 1.0, False).estimate(k, m, **options)


@with_options
def moment(
    x: Any,
    order: float,
    k: TailSize = "auto",
    m: TailSize = "auto",
    *,
    absolute: bool = False,
    central: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Estimate the moment E X^r, E |X|^r or E (X - μ)^r, with tests and intervals (Remark 1).

    A Pareto tail with threshold u and index α contributes u^r α/(α - r), so the moment exists
    only if α > r.

    Args:
        x: Independent observations, as for `mean`.
        order: Any r > 0, up to 500. A fractional one needs `absolute` if any value is negative.
        absolute: Whether to take the moment of |X|, or of |X - μ|.
        central: Whether to take the moment about the mean μ, which is then profiled out. The order
            must be above 1, and x in memory.

    Examples:
        >>> import elkit
        >>> result = elkit.moment(elkit.datasets.danish(), 0.5, k=58, m=0)
        >>> round(result.estimate, 4)
        1.6095
    """
    estimand = (_central if central else raw_moment)(x, validation.order(order), bool(absolute))
    return estimand.estimate(k, m, **options)
