"""elkit against solvers that share no code with it."""

import json
import warnings

import numpy as np
import pytest
from oracles import BruteForce, primal
from places import FIXTURES
from scipy import special
from statsmodels.emplike.descriptive import DescStat

import elkit

CASES = json.loads((FIXTURES / "values.json").read_text())


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", elkit.ElkitWarning)
        return function(*args, **kwargs)


@pytest.mark.parametrize("case", CASES, ids=[f"{c['shows']}, k={c['k']}" for c in CASES])
def test_reference_values(case, reference):
    name = case["data"]
    x = reference(name.removesuffix(".csv")) if name.endswith(".csv") else elkit.datasets.danish()
    result = quietly(elkit.moment, x, case["order"], k=case["k"], m=case["m"])
    values, statistics = np.array(case["statistic"], dtype=object).astype(float).T

    assert result.estimate == pytest.approx(float(case["estimate"]), rel=1e-7)
    assert result.confidence_interval() == pytest.approx(
        [*map(float, case["interval_95"])], rel=1e-7
    )
    assert result.statistic(values) == pytest.approx(statistics, rel=1e-7)
    optimum = result.optimum()
    indices = [optimum.alpha_right, optimum.alpha_left][: len(case["hill"])]
    # Under (2.2) an index at or below the order is held at the order.
    assert indices == pytest.approx(np.maximum(case["hill"], case["order"]), rel=1e-7)


@pytest.mark.filterwarnings("ignore:DescStatUV.test_mean:FutureWarning")
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("name", ["frechet", "student"])
def test_no_tails_is_owens_likelihood(name, level, reference):
    x = reference(name)
    result, peer = elkit.mean(x, k=0, m=0), DescStat(x)
    assert result.confidence_interval(level) == pytest.approx(peer.ci_mean(1 - level), rel=1e-6)
    value = np.quantile(x, 0.6)
    assert result.test(value) == pytest.approx(peer.test_mean(value), rel=1e-6)


@pytest.mark.parametrize(("order", "k", "m"), [(1, 6, 0), (1, 6, 5), (2, 6, 5), (3, 6, 5)])
def test_optimum_solves_the_primal_problem(order, k, m):
    x = np.random.default_rng(1).standard_t(12, 40) + 0.2
    result = quietly(elkit.moment, x, order, k=k, m=m)
    value = result.confidence_interval(0.8).low if order == 2 else 0.9 * np.mean(x**order)
    direct, ours = primal(x, value, k=k, m=m, order=order), result.optimum(value)
    assert result.statistic(value) == pytest.approx(direct.statistic, abs=1e-7)
    assert ours.weights == pytest.approx(direct.weights, rel=1e-4)


def test_optimum_meets_the_constraints_of_section_2(reference):
    x, k, m, value = np.sort(reference("student")), 12, 10, -0.3
    best = elkit.mean(x, k=k, m=m).optimum(value)
    right = best.c_right * x[-k] ** -best.alpha_right
    left = best.c_left * (-x[m - 1]) ** -best.alpha_left
    tails = right * x[-k] * best.alpha_right / (best.alpha_right - 1)
    tails += left * x[m - 1] * best.alpha_left / (best.alpha_left - 1)

    assert np.array_equal(best.points, x[m:-k])
    assert (best.mass_right, best.mass_left) == pytest.approx((right, left), rel=1e-12)
    assert best.weights.sum() + right + left == pytest.approx(1, abs=1e-10)
    assert best.weights @ best.points + tails == pytest.approx(value, abs=1e-10)
    w = best.points - (value - tails) / (1 - right - left)
    assert best.weights == pytest.approx(1 / (best.lambda1 + best.lambda2 * w), rel=1e-9)


@pytest.mark.parametrize("value", [1.8, 2.2, 3.0, 10.0, 1e4])
def test_statistic_is_global_where_a_short_tail_folds_the_curve(value):
    x = np.random.default_rng(5).pareto(9, 60) + 1.5
    expected = BruteForce(x, k=3, m=0).statistic(value)
    assert elkit.mean(x, k=3, m=0).statistic(value) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_a_small_tail_does_not_cap_the_statistic_of_a_vast_one(order):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.pareto(0.7, 60) + 1, -1e-12 * (rng.pareto(6, 60) + 1)])
    result = quietly(elkit.moment, x, order, k=20, m=20)
    value = np.mean(np.sort(x)[:-20] ** order) * 3
    expected = BruteForce(x, k=20, m=20, order=order).statistic(value)
    assert result.statistic(value) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("margin", [1.001, 1.05, 1.5])
def test_a_limit_just_below_the_cost_of_two_cancelling_tails(margin):
    rng = np.random.default_rng(2)
    x = np.concatenate([rng.pareto(0.6, 100) + 1, -rng.pareto(2, 100) - 1])
    oracle = BruteForce(x, k=14, m=10)
    level = special.chdtr(1, oracle.boundary[1] / margin)
    found = quietly(elkit.mean, x, k=14, m=10).confidence_interval(level)
    assert found == pytest.approx(oracle.interval(level), rel=1e-7)


@pytest.mark.parametrize("order", [3, 4])
def test_two_tails_that_trade_vast_means(order):
    rng = np.random.default_rng(3)
    x = np.concatenate([rng.pareto(1.5, 400) + 1, -0.1 * (rng.pareto(3.5, 100) + 1)])
    result, oracle = (
        quietly(elkit.moment, x, order, k=200, m=30),
        BruteForce(x, k=200, m=30, order=order),
    )
    values = [1e5, 1e8] if order == 4 else [-1e3, 1e2]
    expected = [oracle.statistic(value) for value in values]
    assert result.statistic(values) == pytest.approx(expected, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("level", [0.995, 0.998, 0.999])
def test_a_short_light_tail_can_carry_a_limit_from_afar(level):
    tails = [1.53, 1.58, 1.65, 1.81, -0.353, -0.37, -0.418]
    x = np.concatenate([tails, [1.4, 1.45, 1.5, -0.3], np.zeros(22)])
    expected = BruteForce(x, k=4, m=3).interval(level)
    assert elkit.mean(x, k=4, m=3).confidence_interval(level) == pytest.approx(expected, rel=1e-7)
