"""What the contract suite leaves out of the traceable forms: rules, batches, gaps and contrasts."""

import jax
import numpy as np
import pytest

import elkit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")]

RNG = np.random.default_rng(0)
HEAVY, OTHER = 1 + RNG.pareto(2.5, (2, 3, 300))
LIGHT = RNG.uniform(1, 2, 300)


def assert_fronts_agree(function, *data):
    with jax.enable_x64(True):
        found = jax.jit(lambda *each: function(elkit.pure, *each))(*data)
    expected = function(elkit, *data)
    for own, wanted in zip(found, expected, strict=True):
        assert not np.isnan(wanted).any()
        np.testing.assert_allclose(own, wanted, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_batch_with_missing_values_and_automatic_tails():
    x = np.vstack([HEAVY, LIGHT])
    x[0, :40] = np.nan

    def answers(front, x):
        result = front.mean(x, "auto", 0, axis=1, nan_policy="omit")
        bound = result.confidence_interval([[0.4], [0.9]], alternative="less")
        return result.k, result.estimate, *bound, result.test(1.7, alternative="greater").pvalue

    assert_fronts_agree(answers, x)


@pytest.mark.exhaustive
def test_a_shortfall_with_both_tails_at_several_p():
    def answers(front, x):
        result = front.expected_shortfall(x, np.array([0.03, 0.5, 0.999]), side="right")
        return result.m, result.estimate, *result.confidence_interval()

    assert_fronts_agree(answers, RNG.standard_t(2, 400))


@pytest.mark.exhaustive
def test_a_ratio_whose_set_has_a_gap():
    def answers(front, x, y):
        return front.ratio(front.mean(x, 0, 0), front.mean(y, 0, 0)).confidence_set()

    assert_fronts_agree(answers, LIGHT[:50], LIGHT[50:100] - LIGHT[50:100].mean() + 0.01)


def test_a_difference_of_two_quantiles():
    def answers(front, x, y):
        result = front.difference(front.quantile(x, 0.5, 0, 0), front.quantile(y, 0.7, 0, 0))
        return result.estimate, *result.confidence_interval(), result.statistic(0.0)

    assert_fronts_agree(answers, HEAVY[0], OTHER[0])


@pytest.mark.exhaustive
def test_a_function_a_region_and_side_information():
    def g(x, theta):
        return [x - theta[0], x**2 - theta[1], 1 / x - 0.69]

    def answers(front, x):
        result = front.estimating_equations(x, g, np.array([1.5, 2.3]), 0, 0)
        spread = result.profile(lambda theta: theta[1] - theta[0] ** 2).confidence_interval()
        return *spread, result.confidence_region(points=4), *result.overidentification_test()

    assert_fronts_agree(answers, LIGHT)


@pytest.mark.exhaustive
def test_a_contrast_of_a_ratio_that_divides_by_zero():
    def answers(front, x, y):
        inner = front.ratio(front.quantile(x, 0.5, 0, 0), front.quantile(y, 0.5, 0, 0))
        result = front.difference(inner, front.quantile(x[::2] + 1, 0.5, 0, 0))
        return *result.confidence_interval(), *result.test(-10.0, alternative="greater")

    assert_fronts_agree(answers, HEAVY[0], OTHER[0] * (np.arange(300) > 152))


@pytest.mark.exhaustive
def test_a_contrast_that_no_distribution_reaches_has_an_infinite_statistic():
    def statistic(x, y, value):
        a, b = elkit.pure.expected_shortfall(x, 0.9, 0, 0), elkit.pure.mean(y, 0, 0)
        return elkit.pure.difference(a, b).statistic(value)

    with jax.enable_x64(True):
        found = jax.jit(statistic)(HEAVY[0], OTHER[0], np.array([-1e6, 1e6]))
    assert np.isposinf(found).all()
