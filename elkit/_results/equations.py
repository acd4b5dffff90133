"""The two methods that only a parameter θ of estimating equations has."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from elkit._answers import LikelihoodRatioTest
from elkit._arrays import Array, unflatten
from elkit._data import validation
from elkit._profiles import answering, smooth
from elkit._results.result import Result, check_solved, description_of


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
        described, pair = description_of(self), ()
        if np.prod(self._profile.value_shape) > 1:
            pair = tuple(map(described.index, np.ravel(np.array(components, object))))
        level = validation.confidence_level(confidence_level)
        shape, rows, rim = answering.region(self._profile, self._shape, level, pair, points)
        check_solved(described, rows, rim)
        return unflatten(rim, shape)

    def overidentification_test(self) -> LikelihoodRatioTest:
        """The test that some θ satisfies all the equations, when there are more than parameters.

        Its statistic is chi-squared, with a degree of freedom for each surplus equation. Every
        other statistic is measured from this one (Qin and Lawless 1994).

        Raises:
            ValueError: If there are only as many equations as parameters.
        """
        found = smooth.surplus_test(self._profile)
        return LikelihoodRatioTest(*(unflatten(each, self._shape) for each in found))
