"""Contrasts of which an operand is itself a ratio, and has a gap or no estimate."""

import numpy as np
import pytest
from scipy import special

import elkit

pytestmark = pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")

CUT = special.chdtri(1, 0.05)
RNG = np.random.default_rng(0)
X, Y, V = 1 + RNG.pareto(3, (3, 200))
NOISE = RNG.normal(size=200)
MOSTLY_ZEROS = np.concatenate([np.zeros(102), V[:98]])


def mean(x):
    return elkit.mean(x, 0, 0)


def median(x):
    return elkit.quantile(x, 0.5, 0, 0)


def near_zero(offset):
    return mean(NOISE - NOISE.mean() + offset)


def test_a_limit_grows_without_a_failure_as_the_denominator_comes_to_allow_zero():
    top, bottom = mean(X), near_zero(0.05)
    shortfalls = np.array([1e-2, 1e-4, 1e-6, 1e-8])
    levels = special.chdtr(1, bottom.statistic(0.0) * (1 - shortfalls))
    high = elkit.ratio(top, bottom).confidence_interval(levels).high
    # So near zero, the numerator has next to none of the cut.
    expected = top.estimate / bottom.confidence_interval(levels).low
    np.testing.assert_allclose(high, expected, rtol=1e-3)
    low = elkit.ratio(bottom, top).confidence_interval(levels).low
    np.testing.assert_allclose(1 / low, expected, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("contrast", [elkit.difference, elkit.ratio])
@pytest.mark.parametrize("order", [1, -1])
def test_two_rays_count_as_the_whole_line_in_the_interval_and_the_test(contrast, order):
    bottom = near_zero(0.05)
    result = contrast(*(elkit.ratio(mean(X), bottom), mean(Y))[::order])
    assert result.confidence_interval() == (-np.inf, np.inf)
    assert result.statistic([-1.0, 1.0]) == pytest.approx(bottom.statistic(0.0), rel=1e-6)
    assert "count as the whole line" in " ".join(result.summary().split())


@pytest.mark.slow
def test_dividing_by_a_ratio_is_multiplying_by_its_inverse():
    x, y, z = mean(X), mean(Y), near_zero(0.3)
    found = elkit.ratio(x, elkit.ratio(y, z)).confidence_interval()
    assert found == pytest.approx(elkit.ratio(z, elkit.ratio(y, x)).confidence_interval(), rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("contrast", [elkit.difference, elkit.ratio])
def test_an_operand_that_divides_by_zero_still_rules_values_out(contrast, sign):
    inner = elkit.ratio(median(sign * X), median(MOSTLY_ZEROS))
    result = contrast(inner, mean(Y))
    near, far = result.confidence_interval()[::sign]
    assert np.isnan(result.estimate)
    assert far == sign * np.inf
    inside, outside = result.statistic(near + sign * np.array([1e-6, -1e-6]))
    assert inside <= CUT < outside
    toward, away = ("greater", "less")[::sign]
    assert result.test(-10 * sign, alternative=toward).pvalue < 1e-10
    assert result.test(-10 * sign, alternative=away).pvalue > 0.5


def test_a_denominator_that_cannot_pass_zero_gives_only_one_infinity():
    result = elkit.ratio(median(X), median(MOSTLY_ZEROS))
    assert result.statistic(np.inf) == 0
    assert result.statistic(-np.inf) > 100


@pytest.mark.slow
def test_a_value_that_no_share_can_reach_has_an_infinite_statistic():
    a, b = elkit.expected_shortfall(X, 0.9, 0, 0), mean(Y)
    below = [-np.inf, -1000, X.min() - Y.max() - 0.01]
    above = [X.max() - Y.min() + 0.01, 1000, np.inf]
    assert np.isposinf(elkit.difference(a, b).statistic(below + above)).all()
    assert np.isfinite(elkit.difference(a, b).statistic(X.max() - Y.min() - 0.1))
    beyond = [-5, 0.99 * X.min() / Y.max(), 1.01 * X.max() / Y.min()]
    assert np.isposinf(elkit.ratio(a, b).statistic(beyond)).all()
