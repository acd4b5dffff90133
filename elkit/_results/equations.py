"""The result for a parameter θ that estimating equations define."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from elkit._answers import ConfidenceInterval, LikelihoodRatioTest
from elkit._arrays import Array, unflatten
from elkit._data import validation
from elkit._reports import covariates
from elkit._reports.text import number
from elkit._results import regions
from elkit._results.fitted import Fitted
from elkit._results.sample_result import ComponentsResult


class EquationsResult(ComponentsResult):
    """A `Result` for θ, with profiles, confidence regions and the test of side information.

    For a vector θ, `estimate` and tested values have the components along their last axis,
    `statistic` and `test` are joint, and `confidence_interval` gives each component's own interval
    with the others profiled out.
    """

    _surplus = 0

    def __init__(
        self, fitted: Fitted, shape: tuple[int, ...], labels: tuple[str, ...] = ()
    ) -> None:
        size, self._column_labels = int(np.prod(shape)), labels
        self._surplus = fitted.equation_count - size
        super().__init__(fitted, tuple(range(size)), "parameter θ", value_shape=shape)
        self._warn()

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
        pair = tuple(map(self._index, np.ravel(components))) if len(self._indices) > 1 else ()
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                "A region needs two different components of θ. For one, use confidence_interval."
            )
        if not isinstance(points, int | np.integer) or points < 3:
            raise ValueError(f"points must be a whole number of at least 3, not {points!r:.40}.")
        level = validation.confidence_level(confidence_level)
        shape, rows = self._against(confidence_level=level.shape)
        cuts = np.broadcast_to(-2 * np.log1p(-level), shape).ravel()
        rim = regions.rim(self._fitted, pair, rows, cuts, points, self._basis_for(pair))
        self._check_solved(rows, rim)
        return unflatten(rim, shape)

    def _plane(self, pair: tuple[int, ...]) -> ComponentsResult:
        """The joint result for two components, with any others profiled out."""
        return ComponentsResult(self._fitted, pair, self._title, value_shape=(2,))

    def _basis_for(self, indices: Sequence[int]) -> tuple[Array, Array] | None:
        """The map from the solver's θ to coordinates with these components, and its inverse."""
        return None

    def overidentification_test(self) -> LikelihoodRatioTest:
        """The test that some θ satisfies all the equations, when there are more than parameters.

        Its statistic is chi-squared, with a degree of freedom for each surplus equation. Every
        other statistic is measured from this one (Qin and Lawless 1994).

        Raises:
            ValueError: If there are only as many equations as parameters.
        """
        if not self._surplus:
            raise ValueError(
                "There are only as many equations as parameters, so there is no side information "
                "to test. To test a value of θ, use test(value)."
            )
        statistic = 2 * np.maximum(self._fitted.field(lambda fit: fit.base), 0.0)
        pvalue = special.chdtrc(self._surplus, statistic)
        return LikelihoodRatioTest(*(unflatten(a, self._shape) for a in (statistic, pvalue)))

    def _details(self) -> list[tuple[str, str]]:
        lines = super()._details()
        if self._surplus:
            statistic, pvalue = self.overidentification_test()
            freedom = f"{self._surplus} degree{'s' * (self._surplus > 1)} of freedom"
            text = f"statistic {number(statistic, 4)} on {freedom}, p = {number(pvalue, 3)}"
            lines.insert(0, ("Side information", text))
        return lines

    def _cautions(self) -> list[str]:
        return covariates.cautions(self._prepared, self._column_labels)

    def _notes(self, interval: ConfidenceInterval, level: float) -> list[str]:
        return super()._notes(interval, level) + self._cautions()

    def _unbounded(self, interval: ConfidenceInterval, level: float) -> list[str]:
        if not self._value_shape:
            return super()._unbounded(interval, level)
        notes = ["Each component has its own interval, with the others profiled out."]
        for index, limits in enumerate(zip(*interval, strict=True)):
            notes += self._component(index)._unbounded(ConfidenceInterval(*limits), level)
        return notes
