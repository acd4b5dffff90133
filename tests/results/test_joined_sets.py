"""Joining, on likelihoods whose sets are known in closed form."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from elkit._profiles.profile import Profile
from elkit._profiles.union import Union

CUT, YES = stats.chi2.ppf(0.95, 1), np.ones(1, bool)


@dataclass(frozen=True, eq=False)
class Fieller(Profile):
    """The ratio of two normal means, a and b, with unit variances."""

    a: float
    b: float
    optimum = limits = None

    def statistic(self, rows, values, wanted):
        return (self.a - values * self.b) ** 2 / (1 + values**2)

    def confidence_set(self, rows, cuts, wanted):
        (cut,) = cuts
        roots = np.sort(np.roots([self.b**2 - cut, -2 * self.a * self.b, self.a**2 - cut]))
        fields = [-np.inf, np.inf, *([np.nan] * 2 if np.iscomplexobj(roots) else roots)]
        return np.array([[*roots, np.nan, np.nan] if self.b**2 > cut else fields])


@pytest.mark.parametrize("seed", range(30))
def test_the_set_is_what_the_test_does_not_reject(seed):
    pairs = np.random.default_rng(seed).normal(0, 3, (3, 2))
    parts = [Fieller(np.array([a / b]), np.array([a / b]), YES, a, b) for a, b in pairs]
    union = Union.of(parts, YES, np.ones((1, 3), bool), np.ones(1))
    grid = np.tan(np.linspace(-1.57, 1.57, 2001))
    ((low, high, gap_low, gap_high),) = union.confidence_set(np.zeros(1, int), np.array([CUT]), YES)
    inside = (low <= grid) & (grid <= high) & ~((gap_low < grid) & (grid < gap_high))
    asked = np.zeros(len(grid), int), grid, np.ones(len(grid), bool)
    np.testing.assert_array_equal(inside, union.statistic(*asked) <= CUT)
    for part in parts:
        assert inside[part.statistic(*asked) <= CUT].all()
