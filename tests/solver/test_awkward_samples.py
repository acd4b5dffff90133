"""Samples on which a walk has to bend, start again or do with few digits."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from weighted_oracles import owen_jointly

import elkit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")]

CUT = stats.chi2.ppf(0.95, 1)
WILD = [1, 6, 11, 15, 34, 48, 115, 222, 600, 665, 1904, 67650]


def standardised(values, masses, order):
    deviations = values - (masses @ values)[..., None]
    moment, variance = (np.sum(masses * deviations**r, axis=-1) for r in (order, 2))
    return variance if order == 2 else moment / variance ** (order / 2) - 3 * (order == 4)


def multinomial_limits(values, counts, order):
    """Over the rim of the region for three masses, by rays from the estimate."""
    shares = counts / counts.sum()

    def on_rim(angle):
        def masses(t):
            return special.softmax(np.log(shares) + t * np.array([np.cos(angle), np.sin(angle), 0]))

        return masses(
            optimize.brentq(lambda t: 2 * counts @ np.log(shares / masses(t)) - CUT, 0, 9)
        )

    found = standardised(values, np.array([on_rim(a) for a in np.arange(0, 6.3, 0.003)]), order)
    return found.min(), found.max()


@pytest.mark.parametrize(("estimator", "order"), [(elkit.skewness, 3), (elkit.kurtosis, 4)])
def test_three_values_have_the_multinomial_likelihood(estimator, order):
    values, counts = np.array([1.0, 2, 3]), np.array([240, 120, 40])
    result = estimator(values.repeat(counts))
    assert result.estimate == pytest.approx(standardised(values, counts / 400, order))
    expected = multinomial_limits(values, counts, order)
    assert result.confidence_interval() == pytest.approx(expected, abs=1e-5)


def binomial_limits(count, n):
    def excess(p):
        return 2 * (stats.binom.logpmf(count, n, count / n) - stats.binom.logpmf(count, n, p)) - CUT

    return np.array([optimize.brentq(excess, end, count / n) for end in (1e-9, 1 - 1e-9)])


def test_two_values_have_the_binomial_likelihood():
    x, p = np.repeat([0.0, 1.0], [390, 10]), binomial_limits(10, 400)
    assert elkit.variance(x).confidence_interval() == pytest.approx(p * (1 - p), rel=1e-5)
    assert elkit.gini(x).confidence_interval() == pytest.approx(1 - p[::-1])


def test_a_vast_limit_that_is_lost_does_not_give_way_to_a_nearer_optimum():
    """The kurtosis is about 1/p as p falls, and has a second optimum as p rises."""
    levels = stats.chi2.cdf([CUT, 18], 1)
    near, far = elkit.kurtosis([0, 0, 0, 0, 1], 0, 0).confidence_interval(levels).high
    p = binomial_limits(1, 5)[0]
    assert near == pytest.approx(1 / (p * (1 - p)) - 6, rel=1e-3)
    assert far > 1e5


def test_a_top_group_that_holds_every_amount_has_a_share_of_one():
    result = elkit.top_share(np.append(np.zeros(380), np.arange(1, 21)), 0.1)
    assert (result.estimate, *result.confidence_interval()) == (1, 1, 1)
    # With ones alone, the share is 0.1 over their own share, up to one.
    result = elkit.top_share(np.repeat([0.0, 1.0], [364, 36]), 0.1)
    assert result.confidence_interval() == pytest.approx((0.1 / binomial_limits(36, 400)[1], 1))
    assert result.statistic([1, 1.01]).tolist() == [0, np.inf]


def test_a_kurtosis_finds_the_optimum_in_which_its_outlier_loses_mass():
    x = np.random.default_rng(88).lognormal(0, 1, 120).round(3)
    low = elkit.kurtosis(x, k=0, m=0).confidence_interval([0.9, 0.95, 0.99, 0.999]).low
    assert low[2] == pytest.approx(4.967, abs=1e-3)  # by brute force
    assert (np.diff(low) < 0).all()


@pytest.mark.exhaustive
def test_a_line_through_a_few_points_turns_about_the_better_end():
    y = np.array([-0.02, 0.4, 4.61, 12.54, 12.03, 0.0, 0.19, -5.0, 0.15, 1.42, 9.07, 0.08])
    design = np.vander(1.0 + np.arange(12) % 3, 2)
    slope = elkit.regression(y, design, 0, 0).profile(0)
    high = slope.confidence_interval(stats.chi2.cdf(11.5, 1)).high
    least = min(owen_jointly(design.T * (y - design @ [high, b])) for b in np.arange(-20, 3, 0.02))
    assert least == pytest.approx(11.5, abs=1e-3)


@pytest.mark.parametrize("estimator", [elkit.mean, elkit.variance, elkit.skewness])
def test_data_far_from_zero_keep_their_digits(estimator):
    x = np.tile([0.0, 1, 1, 2, 2, 2, 3, 5, 8, 13], 40)
    near, far = (
        np.append(r.estimate, r.confidence_interval()) for r in map(estimator, (x, 1.7e12 + x))
    )
    if estimator is elkit.mean:
        np.testing.assert_allclose(far - 1.7e12, near, rtol=0, atol=8 * np.spacing(1.7e12))
    else:
        np.testing.assert_allclose(far, near, rtol=1e-6)


def test_an_outlier_that_dwarfs_the_rest_moves_a_skewness_as_two_values_would():
    x = np.append(np.random.default_rng(0).normal(size=89), 1e4)
    p = binomial_limits(1, 90)[::-1]
    expected = (1 - 2 * p) / np.sqrt(p * (1 - p))
    assert elkit.skewness(x, 0, 0).confidence_interval() == pytest.approx(expected, rel=1e-3)


@pytest.mark.exhaustive(but=["variance"])
@pytest.mark.parametrize("name", ["variance", "skewness", "kurtosis"])
def test_a_tail_that_dwarfs_the_rest_leaves_owens_lower_limit(name):
    estimator = getattr(elkit, name)
    low, high = estimator(WILD).confidence_interval()
    assert (low, high) == (pytest.approx(estimator(WILD, 0, 0).confidence_interval().low), np.inf)


@pytest.mark.exhaustive
def test_a_kurtosis_comes_down_from_a_start_far_above_its_cut():
    x = [1, 3, 5, 8, 29, 44, 128, 257, 626, 886, 2274, 48232]
    low, high = elkit.kurtosis(x).confidence_interval()
    assert (low, high) == (pytest.approx(elkit.kurtosis(x, 0, 0).confidence_interval().low), np.inf)


@pytest.mark.exhaustive
def test_a_statistic_that_stalls_on_a_vast_tail_is_the_cost_of_the_edges():
    tenths = (
        "-147 -99 -49 -37 -21 -19 -19 -16 -15 -11 -11 -10 -9 -9 -8 -6 -5 -5 2 2 2 2 2 2 2 2 2 3 "
        "3 3 3 3 3 3 3 4 4 4 4 5 5 5 5 5 6 6 6 6 6 6 6 7 7 8 9 9 9 9 9 10 10 10 12 12 13 13 14 "
        "15 15 15 17 18 22 24 29 31 34 42 43 54 59 60 64 80 93 273 433 665 792 2403"
    )
    near, far = elkit.mean(np.array(tenths.split(), float) / 10).statistic([0, -1e3])
    assert 0 < near == pytest.approx(far)


def test_a_shared_tail_that_may_have_no_mean_gives_infinite_limits():
    result = elkit.compare(
        [2.33, 2.42, 3.33, 7.33, 8.58], [0.01, 0.1, 6.33, 12.67, 24.17], 5, 0, tail="robust"
    )
    assert result.difference.confidence_interval() == (-np.inf, np.inf)


@pytest.mark.exhaustive
def test_a_limit_is_found_at_every_level_near_where_it_turns_infinite():
    a = [1035, 869, 1180, 998, 1053, 993, 1216, 1629, 1335, 976, 1087, 961]
    b = [885, 896, 967, 872, 1258, 1003, 1022, 1041, 930, 994, 927, 1002]
    levels = stats.chi2.cdf(np.arange(6.5, 6.8, 1e-4), 1)
    low = elkit.compare(a, b).difference.confidence_interval(levels).low
    assert np.isfinite(low[0])
    assert low[-1] == -np.inf
    assert (low[1:] <= low[:-1]).all()


def test_a_shared_tail_with_a_vast_mean_tests_the_arms_shares_of_it():
    """With the mean vast, the arms are equal if they reach the tail equally often."""
    arms = np.exp(np.random.default_rng(0).exponential(size=(2, 90)) ** 1.4) * [[1.0], [1.3]]
    result = elkit.compare(*arms, 45, 0, tail=elkit.TemperedPareto())
    in_tail = (arms >= np.sort(arms, axis=None)[-45]).sum(axis=1)
    expected = stats.chi2_contingency([in_tail, 90 - in_tail], False, "log-likelihood").statistic
    assert result.ratio.statistic(1.0) == pytest.approx(expected, abs=0.01)


@pytest.mark.exhaustive
def test_a_sharpe_ratio_near_zero_costs_no_more_than_an_infinite_variance():
    x = 0.15 + np.random.default_rng(0).standard_t(4, 500)
    result = elkit.estimating_equations(
        x, lambda x, t: jnp.stack([x - t[0], (x - t[0]) ** 2 - t[1]]), [0.0, 1.0], 20, 0
    )
    sharpe = result.profile(lambda t: t[0] / jnp.sqrt(t[1]))
    top = np.sort(x)[-20:]
    ratio = 2 * np.log(top / top[0]).mean()
    edge = 2 * 20 * (ratio - 1 - np.log(ratio))
    assert edge < sharpe.statistic(0.0)
    assert sharpe.statistic([1e-4, 1e-5, 1e-6, 1e-12]) == pytest.approx(edge, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "sizes"), list(product(["variance", "skewness", "kurtosis"], [0, "auto"]))
)
def test_levels_nest_on_heavy_samples(name, sizes):
    x = np.random.default_rng(0).lognormal(0, np.linspace(0.5, 2.5, 40)[:, None], (40, 90))
    result = getattr(elkit, name)(x, sizes, sizes, axis=1)
    low, high = result.confidence_interval([[0.8], [0.95], [0.99]])
    assert (low[1:] < low[:-1]).all()
    assert (high[1:] >= high[:-1]).all()
