"""Central moments, `skewness`, `kurtosis`, `layer` and `tail_index`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equation_oracles import Model, primal_statistic
from scipy import integrate, special, stats
from statsmodels.emplike.descriptive import DescStat

import elkit

LOSSES = elkit.datasets.danish()
GAMMA = np.random.default_rng(0).gamma(9.0, size=150)


def pareto(alpha, n):
    """A sample without noise: the quantiles at the midpoints of n cells."""
    return ((np.arange(n) + 0.5) / n) ** (-1 / alpha)


def two_sided(right, left, n):
    return np.append(pareto(right, n) - 0.9, 0.8 - pareto(left, n))


def central(order, raw):
    return sum(special.comb(order, j) * raw[j] * (-raw[1]) ** (order - j) for j in range(order + 1))


CASES = {
    "third": (partial(elkit.moment, order=3, central=True), 3, partial(central, 3)),
    "fourth": (partial(elkit.moment, order=4, central=True), 4, partial(central, 4)),
    "skewness": (elkit.skewness, 3, lambda raw: central(3, raw) / central(2, raw) ** 1.5),
    "kurtosis": (elkit.kurtosis, 4, lambda raw: central(4, raw) / central(2, raw) ** 2 - 3),
}


@pytest.mark.filterwarnings("ignore:DescStat.*plain tuple:FutureWarning")
@pytest.mark.parametrize(
    ("estimator", "plain", "test"),
    [(elkit.skewness, stats.skew, "test_skew"), (elkit.kurtosis, stats.kurtosis, "test_kurt")],
)
def test_with_no_tails_they_are_those_of_scipy_and_statsmodels(estimator, plain, test):
    result = estimator(GAMMA, k=0, m=0)
    assert result.estimate == pytest.approx(plain(GAMMA), 1e-10)
    for value in result.confidence_interval(0.8):
        expected = getattr(DescStat(GAMMA), test)(value)
        assert result.test(value) == pytest.approx(tuple(expected), 1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["third-x0-0", "skewness-x0-0"])
@pytest.mark.parametrize(("x", "m"), [(pareto(14, 24), 0), (two_sided(60, 30, 14), 7)])
@pytest.mark.parametrize(("estimator", "order", "quantity"), CASES.values(), ids=CASES)
def test_with_tails_they_match_the_fitted_law_and_the_primal(estimator, order, quantity, x, m):
    result, model = estimator(x, k=8, m=m), Model(x, 8, m, order)
    assert result.estimate == pytest.approx(quantity(model.moments(model.start(0))), 1e-7)
    limits = np.array(result.confidence_interval(0.6))
    assert np.isfinite(limits).all()
    for limit in limits:
        primal = primal_statistic(lambda raw, at=limit: quantity(raw) / at - 1, model)
        assert primal == pytest.approx(special.chdtri(1, 0.4), 1e-5)


@pytest.mark.slow
def test_an_absolute_central_moment_is_that_of_the_fitted_law():
    x = np.sort(pareto(3, 40))
    threshold, alpha = x[-9], 1 / np.log(x[-9:] / x[-9]).mean()
    mean = (x[:-9].sum() + 9 * threshold * alpha / (alpha - 1)) / 40
    density = stats.pareto(alpha, scale=threshold).pdf
    tail = integrate.quad(lambda at: abs(at - mean) ** 1.5 * density(at), threshold, np.inf)[0]
    found = elkit.moment(x, 1.5, 9, central=True, absolute=True).estimate
    assert found == pytest.approx((np.sum(abs(x[:-9] - mean) ** 1.5) + 9 * tail) / 40, 1e-7)


@pytest.mark.exhaustive
def test_tails_that_cannot_support_the_order():
    result = elkit.skewness(x := pareto(3.5, 200), 30, 0)
    assert result.statistic(np.inf) == pytest.approx(elkit.tail_index(x, 30).statistic(3))
    assert result.estimate < result.confidence_interval().high == np.inf
    assert "skewness does not exist" in " ".join(result.summary().split())
    with pytest.warns(elkit.ElkitWarning, match="left tail has index .* at or below 3"):
        assert elkit.skewness(-pareto(2, 200), 0, 30).estimate == -np.inf
    both = np.append(pareto(2, 100), -pareto(2.2, 100))
    with pytest.warns(elkit.ElkitWarning, match="does not exist"):
        odd, even = elkit.skewness(both, 30, 30), elkit.kurtosis(both, 30, 30)
    assert (odd.status, even.status) == ("undefined_estimate", "infinite_estimate")
    assert odd.confidence_interval() == (-np.inf, np.inf)
    assert "at or below 4" in " ".join(even.summary().split())


@pytest.mark.parametrize(("scale", "shift"), [(1e-100, 0), (-1e100, 0), (1, 1e6)])
def test_the_shape_ignores_scale_and_place(scale, shift):
    expected = np.sign(scale) * np.array(elkit.skewness(GAMMA, 0, 0).confidence_interval())
    found = elkit.skewness(scale * GAMMA + shift, 0, 0).confidence_interval()
    assert found == pytest.approx(np.sort(expected), 1e-6)


def test_the_second_central_moment_is_the_variance():
    found = elkit.moment(GAMMA, 2, 0, 0, central=True).confidence_interval()
    assert found == elkit.variance(GAMMA, 0, 0).confidence_interval()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: elkit.moment(GAMMA, -1), r"elkit.expectation\(x, lambda x: x \*\* -1\)"),
        (lambda: elkit.moment(GAMMA, 1, central=True), "always zero"),
        (lambda: elkit.moment(GAMMA, 2.5, central=True), "absolute=True"),
        (lambda: elkit.top_share(LOSSES, [0.1, 0.99]), "use p = 0.01.*majority=True"),
        (lambda: elkit.layer(LOSSES, np.nan), "attachment must be one finite"),
        (lambda: elkit.layer(LOSSES, 5, 0), "limit must be one number above 0"),
        (lambda: elkit.layer(LOSSES, [5, 6]), "attachment must be one"),
        (lambda: elkit.tail_index(LOSSES, side="left"), "No left tail"),
        (lambda: elkit.tail_index(LOSSES, tail=elkit.TemperedPareto()), "no one index"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_error_for_two_columns_points_to_the_recipe():
    with pytest.raises(ValueError, match=r"row's length.*Two heavy columns"):
        elkit.estimating_equations(np.ones((9, 2)), lambda x, t: x[0] * x[1] - t, 0.0)


@pytest.mark.exhaustive
def test_a_layer_is_an_expectation_and_its_ends_may_be_traced():
    result = elkit.expectation(LOSSES, lambda x: jnp.clip(x - 50, 0, 100), k=58)
    expected = pytest.approx(result.confidence_interval(), 1e-8)
    assert elkit.layer(LOSSES, 50, 100, k=58).confidence_interval() == expected

    @jax.jit
    def traced(*ends):
        fit = elkit.pure.layer(LOSSES, *ends, k=58, m=0)
        return fit.estimate, *fit.confidence_interval()

    with jax.enable_x64(True):
        assert tuple(map(float, traced(50.0, 100.0)[1:])) == expected
        assert np.isnan([traced(50.0, -1.0), traced(50.0, np.inf)]).all()


@pytest.mark.parametrize("limit", [None, np.inf, np.float32("inf"), np.array(np.inf)])
def test_an_unlimited_layer_is_the_stop_loss_premium_of_the_fitted_tail(limit):
    x = np.sort(LOSSES)
    alpha = 1 / np.log(x[-58:] / x[-58]).mean()
    premium = 58 / len(x) * (50 / x[-58]) ** -alpha * 50 / (alpha - 1)
    assert elkit.layer(x, 50, limit, k=58).estimate == pytest.approx(premium)


def test_the_tail_index_is_hills_even_with_no_mean():
    x = np.sort(LOSSES**3)
    result = elkit.tail_index(x, k=58)
    assert result.estimate == pytest.approx(1 / np.log(x[-58:] / x[-58]).mean())
    assert elkit.tail_index(-x, 0, 58, side="left").estimate == pytest.approx(result.estimate)
