"""The expected shortfall on the left, and what a summary says of the side."""

import numpy as np
import pytest
import risk_oracles as oracles
from scipy import stats

import elkit

CUT = stats.chi2.ppf(0.95, 1)
RETURNS = np.sort(stats.t(3).rvs(60, random_state=2))
LOSSES = np.sort(elkit.datasets.danish())


def answers(result):
    return np.array([result.estimate, *result.confidence_interval()])


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("p", [0.001, 1e-18])
def test_in_the_tail_it_is_the_pareto_mean_below_the_quantile(p):
    result, top = elkit.expected_shortfall(-LOSSES, p, 0, 58, side="left"), LOSSES[-58:]
    alpha = 1 / np.log(top / top[0]).mean()
    quantile = -top[0] * (58 / len(LOSSES) / p) ** (1 / alpha)
    assert result.estimate == pytest.approx(quantile * alpha / (alpha - 1))
    assert (result.k, result.m, result.optimum().alpha_left) == (0, 58, pytest.approx(alpha))


def test_its_limits_are_the_brute_force_ones():
    result = elkit.expected_shortfall(-LOSSES, 0.001, 0, 58, side="left")
    for limit in result.confidence_interval():
        assert oracles.in_pareto_tail(LOSSES, 0.999, -limit, 58, shortfall=True) == pytest.approx(
            CUT
        )
        assert result.statistic(limit) == pytest.approx(CUT)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["None-0.25-8-10"])
@pytest.mark.parametrize(("p", "k", "m"), [(0.25, 0, 0), (0.25, 8, 10), (0.875, 20, 10)])
@pytest.mark.parametrize("counts", [None, np.resize([1, 2, 0], 60)])
def test_it_mirrors_the_right_one(p, k, m, counts):
    left = elkit.expected_shortfall(RETURNS, p, k, m, side="left", counts=counts)
    right = elkit.expected_shortfall(-RETURNS, 1 - p, m, k, side="right", counts=counts)
    np.testing.assert_allclose(answers(left), -answers(right)[[0, 2, 1]], rtol=1e-10)
    value = left.confidence_interval().high
    mine, theirs = left.optimum(value), right.optimum(-value)
    np.testing.assert_allclose(mine.points, -theirs.points[::-1])
    np.testing.assert_allclose(mine.weights, theirs.weights[::-1])
    assert (mine.mass_left, mine.c_right) == pytest.approx((theirs.mass_right, theirs.c_left))


def test_the_summary_says_which_side_is_averaged():
    left = words(elkit.expected_shortfall(-LOSSES, 0.001, 0, 58, side="left"))
    assert "0.1% left expected shortfall" in left
    assert "the lower 0.1% of outcomes" in left
    assert "Left tail Pareto" in left


def test_a_p_under_one_half_needs_its_side_stated():
    for p in (0.025, [0.9, 0.025]):
        with pytest.raises(ValueError, match=r'lowest 2.5%.*side="left".*p = 0.975'):
            elkit.expected_shortfall(RETURNS, p)
    right = elkit.expected_shortfall(RETURNS, 0.025, 0, 0, side="right")
    assert "the upper 97.5% of outcomes" in words(right)


def test_errors_name_the_side_as_the_user_sees_it():
    with pytest.raises(ValueError, match="needs a left tail, but m = 0"):
        elkit.expected_shortfall(RETURNS, 0.001, 0, 0, side="left")
    with pytest.raises(ValueError, match="side must be 'right' or 'left'"):
        elkit.expected_shortfall(RETURNS, 0.1, side="lower")
