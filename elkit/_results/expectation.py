"""The results for one expectation E g(X), a weighted one, and a ratio of means."""

from typing import Any

import numpy as np

from elkit._answers import ConfidenceInterval
from elkit._arrays import Array, rescale
from elkit._data.middles import Middles
from elkit._data.preparation import Prepared
from elkit._errors import ConvergenceError
from elkit._model.equations import AffineEquations
from elkit._model.expectation import Expectation
from elkit._model.functionals import Functional
from elkit._model.weighted import WeightedExpectation
from elkit._reports import covariates
from elkit._results.fitted import Defect, Fitted
from elkit._results.sample_result import ComponentsResult
from elkit._tails.generalized_pareto import GeneralizedPareto

_NOT_FINITE = (
    "not_finite",
    "g returns NaN or infinity in a tail, or has no finite expectation under the tail that was "
    "fitted. Make it finite at every x beyond the threshold.",
)


class ScalarResult(ComponentsResult):
    """A result for one equation that is affine in a functional of x."""

    def __init__(self, prepared: Prepared, equations: AffineEquations, title: str) -> None:
        functional = equations.functional
        constant = (
            f"Every observation contributes the same amount to the {title}, so the data say "
            "nothing about sampling error. Check the data and what is asked of them: a layer above "
            "a cap, for one, needs the capped values to be marked as censored."
        )
        wording = dict.fromkeys((Defect.MIDDLE_NOT_FINITE, Defect.TAIL_NOT_FINITE), _NOT_FINITE)
        wording |= dict.fromkeys((Defect.UNIDENTIFIED, Defect.DEPENDENT), ("constant", constant))
        powers = np.array([functional.homogeneity or 0.0])
        fitted = Fitted(Middles(prepared, functional, degree=1), equations, powers, wording)
        if fitted.bits.any():
            size = rescale(
                np.where(np.abs(fitted.centre) > 0, np.abs(fitted.centre), 1.0), fitted.bits
            )[:, 0]
            prepared.faults.flag(
                "overflow",
                ~((size > np.finfo(float).tiny) & (size < np.inf)),
                lambda _: f"The {title} is too large or too small for a float. Rescale x.",
            )
        super().__init__(fitted, (0,), title)
        self._warn()

    @property
    def _multiplier_shape(self) -> tuple[int, ...]:
        return ()

    def _component_title(self, index: int) -> str:
        return self._title

    def _plain_estimate(self, row: int) -> float:
        """The equation is linear in θ, so its sums at two values give its root."""
        equations: Any = self._fitted.equations
        values, counts, covariates = self._fitted.observed(row)
        at_zero = counts @ equations.at(values, 0.0, covariates)
        step = 1 + abs(at_zero)  # a shorter one could be lost beside the outlier
        slope = (counts @ equations.at(values, step, covariates) - at_zero) / step
        return rescale(np.array(-at_zero / slope), self._bits[row, 0]).item()


class QuotientResult(ScalarResult):
    """See `Result`."""

    def __init__(
        self, prepared: Prepared, equations: AffineEquations, title: str, label: str
    ) -> None:
        self._label = label
        super().__init__(prepared, equations, title)

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return super()._notes(interval, level) + covariates.cautions(self._prepared, (self._label,))


class ExpectationResult(ScalarResult):
    """See `Result`."""

    def __init__(self, prepared: Prepared, functional: Functional, title: str) -> None:
        self._functional = functional
        super().__init__(prepared, Expectation(functional), title)

    def _check_solved(self, rows: Array, *answers: Array) -> None:
        try:
            super()._check_solved(rows, *answers)
        except ConvergenceError as error:
            _, (_, middle, tails), _ = self._fitted.groups[0]
            if middle.low < middle.high or not any(
                isinstance(t.model, GeneralizedPareto) for t in tails
            ):
                raise
            raise ConvergenceError(
                f"{error} g is constant outside the tails, and this tail model may end before g "
                "changes. tail=elkit.Pareto() never ends."
            ) from None


def expectation_of(prepared: Prepared, functional: Functional, title: str) -> ScalarResult:
    """The result for E g(X), or for E W g(X) / E W if the rows have weights."""
    table = prepared.table
    if table is None or table.covariates is None:
        return ExpectationResult(prepared, functional, title)
    least = table.covariates.min(axis=(1, 2))[prepared.rows]
    prepared.faults.flag(
        "bad_weights",
        least < 0,
        lambda row: (
            f"weights must be positive or zero, not {least[row]:g}. Correct those rows, or give "
            "them the weight zero, which leaves them out."
        ),
    )
    equations = WeightedExpectation(functional)
    return QuotientResult(prepared, equations, f"weighted {title}", "the weight")
