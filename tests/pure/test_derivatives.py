"""Derivatives of the traceable forms, against differences of the eager ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elkit
from elkit._solver.implicit import with_slope_of

pytestmark = pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")

RNG = np.random.default_rng(0)
X, Y, W = 1 + RNG.pareto(3, 90), 1 + RNG.pareto(3, 90), RNG.uniform(0.5, 2, 90)
STEP = 1e-3


def shortfall(front, t):
    return front.expected_shortfall(X**t, 0.6, 15, 0).confidence_interval(0.9).high


def weighted_quantile(front, t):
    return front.quantile(X, 0.5, 15, 0, weights=W**t).statistic(1.4)


def far_quantile(front, t):
    return front.quantile(X**t, 0.99, 15, 0).confidence_interval(0.8 + t / 10).high


def slope(front, t):
    design = jnp.stack([jnp.ones(90), W**t], axis=1)
    return front.regression(X * W, design, 15, 0).profile(1).confidence_interval().low


def median_less_mean(front, t):
    a, b = front.quantile(X**t, 0.5, 0, 0), front.mean(Y**t, 0, 0)
    return front.difference(a, b).confidence_interval(0.8 + t / 10).low


def mean_less_median(front, t):
    a, b = front.mean(Y**t, 0, 0), front.quantile(X**t, 0.5, 0, 0)
    return front.difference(a, b).statistic(0.1 * t)


def differences(function):
    below, at, above = (function(elkit, 1 + step) for step in (-STEP, 0.0, STEP))
    return at, (above - below) / (2 * STEP), (above - 2 * at + below) / STEP**2


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "function",
    [weighted_quantile, far_quantile, slope, shortfall, median_less_mean, mean_less_median],
)
def test_the_hessian(function):
    def with_slope(t):
        value, first = jax.value_and_grad(lambda at: function(elkit.pure, at))(t)
        return first, (value, first)

    with jax.enable_x64(True):
        second, (value, first) = jax.jit(jax.jacfwd(with_slope, has_aux=True))(1.0)
        expected = differences(function)
    assert abs(expected[2]) > 1e-2  # or there would be nothing to get wrong
    np.testing.assert_allclose([value, first, second], expected, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["mean", "variance"])
def test_an_unreachable_value_has_an_infinite_statistic(name):
    values = jnp.array([-np.inf, -1e30, -1.0, 0.0, 1e3, 1e30, np.inf])
    with jax.enable_x64(True):
        statistic, pvalue = jax.jit(lambda x: getattr(elkit.pure, name)(x, 0).test(values))(X)
    assert (statistic.tolist(), pvalue.tolist()) == ([np.inf] * 7, [0.0] * 7)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: elkit.mean(t * X, 15, 0).estimate,
        lambda t: elkit.mean([t, 2.0, 3.0], 0, 0).estimate,
        lambda t: elkit.mean(X, 15, 0, weights=t * W).estimate,
        lambda t: elkit.mean(X, 15, 0).statistic(t),
        lambda t: elkit.mean(X, 15, 0).confidence_interval(t / 2).low,
        lambda t: elkit.mean(X, 15, 0).profile(lambda mean: t * mean).estimate,
        lambda t: elkit.moment(X, t, 15, 0).estimate,
        lambda t: elkit.quantile(X, t / 2, 15, 0).estimate,
        lambda t: elkit.expectation(X, lambda x: t * x, 15, 0).estimate,
        lambda t: elkit.estimating_equations(X, lambda x, at: t * x - at, 1, 15, 0).estimate,
        lambda t: elkit.compare(t * X, Y).difference.estimate,
    ],
)
def test_the_gradient_of_an_eager_result_points_to_the_traceable_form(call):
    with pytest.raises(ValueError, match=r"elkit\.pure"):
        jax.grad(call)(1.0)


def test_a_value_that_was_searched_for_gets_both_derivatives_of_its_expression():
    def square(x):
        return with_slope_of(jnp.exp, jax.lax.stop_gradient(jnp.exp(x)), x) ** 2

    with jax.enable_x64(True):
        assert [jax.grad(square)(0.5), jax.hessian(square)(0.5)] == pytest.approx(
            [2 * np.e, 4 * np.e]
        )


@pytest.mark.slow
def test_a_regression_that_is_summed_in_strips_has_the_gradient_of_least_squares():
    rng = np.random.default_rng(0)
    y, design = rng.exponential(size=1024), np.column_stack([np.ones(1024), rng.normal(size=1024)])
    with jax.enable_x64(True):
        found = jax.jit(jax.grad(lambda y: elkit.pure.regression(y, design, 0, 0).estimate[1]))(y)
    assert np.asarray(found) == pytest.approx(np.linalg.pinv(design)[1], rel=1e-8)
