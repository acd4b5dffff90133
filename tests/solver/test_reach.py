"""Values at the end of what the data reach, beyond it, and by way of a tail's edge."""

import importlib

import numpy as np
import pytest
from oracles import weighted_statistic
from places import EXAMPLES
from scipy import special, stats

import elkit

RNG = np.random.default_rng(0)
X, Y = 1 + RNG.pareto(3, (2, 100))
D, E = 2.0 ** RNG.integers(0, 3, (2, 100))
GROUPS = np.column_stack([np.ones(200), np.arange(200) < 100])  # the second is the intercept's
CUT = stats.chi2.ppf(0.95, 1)


def with_first(x, value):
    return np.append(value, x[1:])


def test_a_bound_that_one_row_attains_is_out_of_reach():
    assert elkit.ratio_of_means(with_first(X, 0), D, 10, 0).test(0.0) == (np.inf, 0)


@pytest.mark.exhaustive
def test_a_ratio_is_continuous_where_one_numerator_is_zero():
    second = elkit.ratio_of_means(Y, E, 10, 0)
    below, at, above = (
        elkit.ratio(elkit.ratio_of_means(with_first(X, value), D, 10, 0), second)
        for value in (-1e-6, 0, 1e-6)
    )
    around = np.mean([below.confidence_interval(), above.confidence_interval()], axis=0)
    np.testing.assert_allclose(at.confidence_interval(), around, rtol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("link", ["identity", "log"])
def test_an_intercept_has_owens_statistic_up_to_the_hull_and_none_beyond(link):
    control, scale = (Y * (D == 4), np.positive) if link == "identity" else (Y, np.log)
    intercept = elkit.regression(np.append(X, control), GROUPS, 0, 0, link=link).profile(0)
    low, high = control.min(), control.max()
    for value in (low, low / 2, high, 2 * high):
        assert intercept.test(scale(value)) == (np.inf, 0)
    wanted = weighted_statistic(control, np.ones(100), low + 1e-4)
    assert intercept.statistic(scale(low + 1e-4)) == pytest.approx(wanted, rel=1e-6)


def arms(treated):
    """Arms of 100 whose 12 largest values are a tail that may have no mean, `treated` in one."""
    tail = 10 * (12 / np.arange(12.0, 0, -1)) ** 1.3
    middle = np.linspace(0, 5, 100)
    return np.append(middle[treated:], tail[:treated]), np.append(
        middle[: 88 + treated], tail[treated:]
    )


def cost_of_turning(treatment, control):
    """The statistic for α = 1, plus that for the arms' having equal shares of the tail."""
    top = np.sort(np.append(treatment, control))[-12:]
    ratio = np.log(top / top[0]).mean()
    table = np.array([[np.sum(x >= 10), np.sum(x < 10)] for x in (treatment, control)])
    shares = 2 * special.rel_entr(table, table.mean(axis=0)[None]).sum()
    return 24 * (ratio - 1 - np.log(ratio)) * (ratio < 1) + shares


@pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")
@pytest.mark.parametrize("treated", [6, 7, 8])
def test_a_difference_is_unbounded_both_ways_if_the_arms_may_share_the_tail_equally(treated):
    pair = arms(treated)
    difference, cost = elkit.compare(*pair, 12, 0).difference, cost_of_turning(*pair)
    assert cost < CUT
    assert difference.confidence_interval() == (-np.inf, np.inf)
    assert difference.statistic([-1e12, -np.inf]) == pytest.approx(cost, abs=1e-6)


@pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")
def test_and_only_one_way_if_they_may_not():
    pair = arms(11)
    difference, cost = elkit.compare(*pair, 12, 0).difference, cost_of_turning(*pair)
    low, high = difference.confidence_interval()
    assert cost > CUT
    assert 0 < low < high == np.inf
    assert difference.statistic(-1e12) == pytest.approx(cost, abs=1e-6)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")
@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_group_with_no_row_in_the_tail_is_untouched_by_its_edge(link):
    treatment, control = arms(12)
    result = elkit.regression(np.append(treatment, control), GROUPS, 12, 0, link=link)
    scale, owen = np.log if link == "log" else np.positive, elkit.mean(control, 0, 0)
    assert result.estimate == pytest.approx([scale(2.5), np.inf], rel=1e-6)
    wanted = scale(owen.confidence_interval())
    np.testing.assert_allclose(result.profile(0).confidence_interval(), wanted, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")
@pytest.mark.parametrize("seed", range(6))
def test_nor_does_a_long_tail_take_that_group_to_infinity(seed):
    rng, treated = np.random.default_rng(seed), np.arange(5000) >= 1000
    y = np.where(treated, 5 * rng.random(5000) ** (-1 / 0.7), rng.uniform(1, 5, 5000))
    intercept = elkit.regression(y, np.column_stack([np.ones(5000), treated]), 1000, 0).profile(0)
    owen = elkit.mean(y[~treated], 0, 0)
    assert intercept.estimate == pytest.approx(owen.estimate, rel=1e-4)
    np.testing.assert_allclose(
        intercept.confidence_interval(), owen.confidence_interval(), rtol=1e-5
    )


@pytest.mark.slow
def test_a_far_ratio_that_the_edge_reaches_has_a_smooth_statistic():
    arms = 1.1 + np.random.default_rng(0).pareto(2, (2, 500))
    ratio = elkit.compare(*arms, tail=elkit.Pareto()).ratio
    near, middle, far = ratio.statistic([300, 1000, 1e4 / 3])
    assert near < middle < far
    assert middle == pytest.approx((near + far) / 2, rel=1e-3)  # it grows as the logarithm


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "studies")
    return importlib.import_module("random_equations").run, importlib.import_module("random_rows")


# The later ones have an optimum by way of the edge, or a group with no row in the tail.
@pytest.mark.slow
@pytest.mark.exhaustive(but=["2"])
@pytest.mark.parametrize("number", [n for n in range(18) if n % 6 != 1] + [21, 56, 76, 160, 226])
def test_random_rows(number, study):
    run, rows = study
    assert run(number, 0, rows.CYCLE)[1:] == ("agreed", "")


def test_the_checks_of_random_rows_can_fail(study):
    rows, result = study[1], elkit.ratio_of_means(X, D, 10, 0)
    group = rows.Group(X, D, rows.Tail.of(X, 10))
    rows.check_one(result, group)
    for other in (group._replace(x=X * 1.01), group._replace(x=with_first(X, -1))):
        with pytest.raises(rows.Disagreement):
            rows.check_one(result, other)
