"""Joining, on likelihoods whose sets are known in closed form."""

import numpy as np
import pytest
from elkit._results.joined import join

from elkit._results.result import Result


class Fieller(Result):
    """The ratio of two normal means, a and b, with unit variances."""

    _shape, _usable, _title, status, n, k, m = (), np.ones(1, bool), "ratio", "ok", 2, 0, 0
    optimum = _reason = _details = _notes = _limits = None

    def __init__(self, a, b):
        self.a, self.b, self.estimate = a, b, a / b

    def _statistic(self, rows, values):
        return (self.a - values * self.b) ** 2 / (1 + values**2)

    def _set(self, rows, cuts):
        (cut,) = cuts
        roots = np.sort(np.roots([self.b**2 - cut, -2 * self.a * self.b, self.a**2 - cut]))
        fields = [-np.inf, np.inf, *([np.nan] * 2 if np.iscomplexobj(roots) else roots)]
        return tuple(np.array([*roots, np.nan, np.nan] if self.b**2 > cut else fields)[:, None])


@pytest.mark.parametrize("seed", range(30))
def test_the_set_is_what_the_test_does_not_reject(seed):
    parts = [Fieller(*pair) for pair in np.random.default_rng(seed).normal(0, 3, (3, 2))]
    result, grid = join(*parts), np.tan(np.linspace(-1.57, 1.57, 2001))
    low, high, gap_low, gap_high = result.confidence_set()
    inside = (low <= grid) & (grid <= high) & ~((gap_low < grid) & (grid < gap_high))
    np.testing.assert_array_equal(inside, result.test(grid).pvalue >= 0.05)
    for part in parts:
        assert inside[part.test(grid).pvalue >= 0.05].all()
