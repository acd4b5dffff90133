"""`difference` and `ratio`, against the primal problem and against searches by brute force."""

import warnings

import numpy as np
import pytest
from equation_oracles import Model, primal_statistic
from scipy import special

import elkit

CUT = special.chdtri(1, 0.05)


def pareto(alpha, n):
    """A sample without noise: the quantiles at the midpoints of n cells."""
    return ((np.arange(n) + 0.5) / n) ** (-1 / alpha)


def mean(x, k):
    with warnings.catch_warnings(action="ignore", category=elkit.ElkitWarning):
        return elkit.mean(x, k=k, m=0)


X, Y = pareto(2.5, 18), 0.7 * pareto(3.0, 15)
STRADDLING = pareto(4.0, 20) - 1.25


def line(contrast, value):
    if contrast is elkit.difference:
        return lambda a, b: a[1] - b[1] - value
    return lambda a, b: a[1] - value * b[1]


@pytest.mark.parametrize("contrast", [elkit.difference, elkit.ratio])
def test_limits_and_statistic_match_the_primal(contrast):
    result = contrast(mean(X, 7), mean(Y, 6))
    assert result.statistic(result.estimate) == pytest.approx(0, abs=1e-12)
    for limit in result.confidence_interval():
        primal = primal_statistic(line(contrast, limit), Model(X, 7), Model(Y, 6))
        assert primal == pytest.approx(CUT, rel=1e-7)
        assert result.test(limit).pvalue == pytest.approx(0.05, rel=1e-6)


def test_the_optimum_is_a_pair_that_meets_the_constraint():
    def mean_of(optimum, x, k):
        tail = np.sort(x)[-k] * optimum.alpha_right / (optimum.alpha_right - 1)
        return optimum.weights @ optimum.points + optimum.mass_right * tail

    a, b = elkit.difference(mean(X, 7), mean(Y, 6)).optimum(1.0)
    assert mean_of(a, X, 7) - mean_of(b, Y, 6) == pytest.approx(1.0, rel=1e-8)


@pytest.mark.parametrize("scale", [0.8, 1.0, 1.25])
@pytest.mark.slow
def test_the_better_of_two_competing_tails_wins(scale):
    # Both tails push the upper limit, and either can take nearly the whole cut.
    a, b = mean(pareto(1.6, 200), 20), elkit.mean(-scale * pareto(1.6, 200), k=0, m=20)
    cut = 0.8 * a.statistic(np.inf)
    levels = special.chdtr(1, cut * special.expit(np.linspace(-14, 14, 71)))
    sums = np.array(
        [
            a.confidence_interval(first).high - b.confidence_interval(second).low
            for first, second in zip(levels, levels[::-1], strict=True)
        ]
    )
    assert np.sum((sums[1:-1] > sums[:-2]) & (sums[1:-1] > sums[2:])) == 2
    high = elkit.difference(a, b).confidence_interval(special.chdtr(1, cut)).high
    assert sums.max() <= high <= sums.max() * (1 + 1e-4)
    assert elkit.difference(a, b).statistic(high) == pytest.approx(cut, rel=1e-7)


def test_swapping_reflects_a_difference_and_inverts_a_ratio():
    a, b = mean(X, 7), mean(1e-5 * Y, 6)
    low, high = elkit.difference(a, b).confidence_interval()
    assert elkit.difference(b, a).confidence_interval() == pytest.approx((-high, -low), rel=1e-9)
    low, high = elkit.ratio(a, b).confidence_interval()
    assert elkit.ratio(b, a).confidence_interval() == pytest.approx((1 / high, 1 / low), rel=1e-8)


@pytest.mark.parametrize(("first", "second"), [(1, -1), (-1, 1), (-1, -1)])
def test_a_ratio_follows_the_signs(first, second):
    expected = np.array(elkit.ratio(mean(STRADDLING, 0), mean(Y, 0)).confidence_interval())
    assert expected[0] < 0 < expected[1]
    found = elkit.ratio(mean(first * STRADDLING, 0), mean(second * Y, 0))
    assert found.confidence_interval() == pytest.approx(np.sort(first * second * expected))
    assert found.statistic(found.confidence_interval()) == pytest.approx(CUT, rel=1e-6)


def test_an_unbounded_arm_makes_one_limit_infinite_or_zero():
    heavy, light = mean(pareto(1.2, 18), 7), mean(Y, 6)
    low, high = elkit.difference(heavy, light).confidence_interval()
    assert high == np.inf
    assert elkit.difference(heavy, light).statistic([low, np.inf]) == pytest.approx(
        [CUT, heavy.statistic(np.inf)], rel=1e-6
    )
    assert elkit.ratio(heavy, light).confidence_interval().high == np.inf
    assert elkit.ratio(light, heavy).confidence_interval().low == 0
    assert "Sample a: The upper limit is infinite" in str(elkit.difference(heavy, light))


@pytest.mark.parametrize("contrast", [elkit.difference, elkit.ratio])
def test_an_infinite_estimate_keeps_its_finite_limit(contrast):
    x = pareto(0.7, 18)
    result = contrast(mean(x, 7), mean(Y, 6))
    low, high = result.confidence_interval()
    assert (result.estimate, result.status, high) == (np.inf, "infinite_estimate", np.inf)
    assert result.statistic(low) == pytest.approx(CUT, rel=1e-6)
    primal = primal_statistic(line(contrast, low), Model(x, 7), Model(Y, 6))
    assert primal == pytest.approx(CUT, rel=1e-6)


@pytest.mark.parametrize(("contrast", "low"), [(elkit.difference, -np.inf), (elkit.ratio, 0)])
def test_two_infinite_estimates_say_nothing(contrast, low):
    with pytest.warns(elkit.ElkitWarning, match="undefined"):
        result = contrast(mean(pareto(0.7, 18), 7), mean(pareto(0.6, 18), 7))
    assert result.status == "undefined_estimate"
    assert result.confidence_interval() == (low, np.inf)
    assert result.statistic(2.0) == 0


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, -1), (-1, 1)])
@pytest.mark.slow
def test_a_ratio_that_is_two_rays_says_so(first, second):
    x, y = first * X, second * STRADDLING
    result = elkit.ratio(mean(x, 0), mean(y, 0))
    found = result.confidence_set()
    assert not found.is_interval
    for end in found.gap_low, found.gap_high:
        primal = primal_statistic(line(elkit.ratio, end), Model(x), Model(y))
        assert primal == pytest.approx(CUT, rel=1e-6)
    assert result.statistic((found.gap_low + found.gap_high) / 2) > CUT
    assert max(result.statistic([2 * found.gap_low, 2 * found.gap_high, np.inf])) < CUT
    with pytest.warns(elkit.ElkitWarning, match="not an interval"):
        assert result.confidence_interval() == (-np.inf, np.inf)
    with pytest.warns(elkit.ElkitWarning, match="not an interval"):
        assert "confidence set is not an interval" in str(result)


def test_a_ratio_of_two_plausible_zeros_is_the_whole_line():
    result = elkit.ratio(mean(STRADDLING, 0), mean(-2 * STRADDLING, 0))
    assert result.confidence_set().is_interval
    assert result.confidence_interval() == (-np.inf, np.inf)
    assert "rule out no ratio" in str(result)


@pytest.mark.exhaustive
def test_a_difference_beyond_both_hulls_has_an_infinite_statistic():
    result = elkit.difference(mean(X, 0), mean(Y, 0))
    inside, outside = result.statistic((X.max() - Y.min()) * np.array([0.99, 1.01]))
    assert 100 < inside < outside == np.inf


@pytest.mark.parametrize("contrast", [elkit.difference, elkit.ratio])
def test_a_batch_broadcasts_and_confines_a_bad_sample(contrast):
    with pytest.warns(elkit.ElkitWarning, match="constant"):
        a = elkit.mean([X, np.ones_like(X), 2 * X], k=7, m=0, axis=1)
    b = mean(Y, 6)
    result = contrast(a, b)
    low, high = result.confidence_interval()
    assert result.status.tolist() == ["ok", "constant", "ok"]
    assert np.isnan([low[1], high[1], result.estimate[1], result.statistic(1.5)[1]]).all()
    single = contrast(mean(2 * X, 7), b)
    assert (low[2], high[2]) == pytest.approx(single.confidence_interval(), rel=1e-8)
    assert "3 samples" in str(result)


@pytest.mark.parametrize("contrast", [elkit.difference, elkit.ratio])
def test_bad_arguments_name_their_cause(contrast):
    a, b = mean(X, 7), mean(Y, 6)
    for arguments, message in [
        ((a, a), "same data"),
        ((a, mean(list(X), 5)), "same data"),
        ((elkit.difference(a, b), b), "same data"),
        ((X, b), "elkit.mean"),
        ((mean(X, [5, 6]), mean(Y, [4, 5, 6])), "cannot be paired"),
    ]:
        with pytest.raises(ValueError, match=message):
            contrast(*arguments)
