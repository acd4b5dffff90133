"""Quantiles and expected shortfalls, against brute force and their invariances."""

import numpy as np
import pytest
import risk_oracles as oracles
from matplotlib.figure import Figure
from scipy import stats

import elkit

CUT = stats.chi2.ppf(0.95, 1)
LOSSES = np.sort(elkit.datasets.danish())
SMALL = np.sort(stats.lomax(3).rvs(60, random_state=1) + 1)
TWO_SIDED = np.sort(stats.t(3).rvs(60, random_state=2))
MEASURES = pytest.mark.parametrize("measure", [elkit.quantile, elkit.expected_shortfall])


def answers(result):
    return np.array([result.estimate, *result.confidence_interval()])


@pytest.mark.parametrize("x", [SMALL, np.round(LOSSES)], ids=["distinct", "tied"])
@pytest.mark.parametrize("p", [0.1, 0.5, 0.9])
def test_with_no_tail_a_quantile_has_the_binomial_interval(x, p):
    result, distinct = elkit.quantile(x, p, 0, 0), np.unique(x)
    values = np.sort(np.concatenate([distinct, distinct[:-1] + np.diff(distinct) / 2]))
    wanted = np.array([oracles.binomial(x, p, value) for value in values])
    np.testing.assert_allclose(result.statistic(values), wanted, rtol=1e-9, atol=1e-9)
    assert result.confidence_interval() == tuple(values[wanted <= CUT][[0, -1]])
    assert result.estimate == np.quantile(x, p, method="inverted_cdf")


def test_with_no_tail_a_quantile_near_the_end_is_unbounded():
    result = elkit.quantile(SMALL, 0.98, 0, 0)
    assert result.confidence_interval().high == np.inf
    assert result.statistic(1e9) == pytest.approx(-120 * np.log(0.98))
    assert "may lie beyond every observation" in " ".join(str(result).split())


@pytest.mark.parametrize("p", [0.97, 0.975, 0.999, 1 - 1e-9])
def test_a_quantile_across_and_beyond_the_threshold(p):
    result = elkit.quantile(LOSSES, p, 58, 0)
    low, high = result.confidence_interval()
    assert oracles.in_pareto_tail(LOSSES, p, high, 58, shortfall=False) == pytest.approx(CUT)
    if low > LOSSES[-58]:
        assert oracles.in_pareto_tail(LOSSES, p, low, 58, shortfall=False) == pytest.approx(CUT)
    else:
        assert oracles.binomial(LOSSES, p, low) <= CUT < oracles.binomial(LOSSES, p, low - 1e-9)
    wanted = oracles.in_pareto_tail(LOSSES, p, 10 * high, 58, shortfall=False)
    assert result.statistic([result.estimate, 10 * high]) == pytest.approx([0, wanted], abs=1e-6)
    at, past = result.statistic(LOSSES[-58] * np.array([1, 1 + 1e-12]))
    assert past == pytest.approx(at)


@pytest.mark.parametrize("p", [0.5, 0.972, 0.9999])
def test_a_left_tail_mirrors_a_right_one(p):
    p += 1e-7  # where n p is whole, a whole gap is a quantile
    right, left = elkit.quantile(LOSSES, p, 58, 0), elkit.quantile(-LOSSES, 1 - p, 0, 58)
    np.testing.assert_allclose(-answers(left)[[0, 2, 1]], answers(right), rtol=1e-9)
    np.testing.assert_allclose(left.statistic([-2, -500]), right.statistic([2, 500]), rtol=1e-7)


def check_shortfall(x, p, k, m=0):
    result = elkit.expected_shortfall(x, p, k, m, side="right")
    limits = result.confidence_interval()
    assert [oracles.shortfall(x, p, v, k, m) for v in limits] == pytest.approx([CUT] * 2, abs=1e-5)
    assert result.statistic([*limits, result.estimate]) == pytest.approx([CUT, CUT, 0], abs=1e-6)


@pytest.mark.parametrize("p", [0.6, 0.77, 0.83, 0.999])
@pytest.mark.slow
def test_an_expected_shortfall_agrees_with_brute_force(p):
    check_shortfall(SMALL, p, 12)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("x", "p", "k", "m"),
    [
        (SMALL, 0.8, 0, 0),
        (SMALL, 0.93, 0, 0),
        (np.round(SMALL, 1), 0.7, 0, 0),
        (TWO_SIDED, 0.12, 8, 8),
    ],
)
def test_so_does_one_with_no_tail_or_from_the_left_tail(x, p, k, m):
    result = elkit.expected_shortfall(x, p, k, m, side="right")
    for limit in result.confidence_interval(0.8):
        wanted = oracles.shortfall(x, p, limit, k, m)
        assert [wanted, result.statistic(limit)] == pytest.approx(
            [stats.chi2.ppf(0.8, 1)] * 2, abs=1e-5
        )


@pytest.mark.exhaustive
@MEASURES
def test_a_censored_generalized_pareto_tail(measure):
    x, observed, is_mean = np.minimum(LOSSES, 60), LOSSES < 60, measure is not elkit.quantile
    result = measure(x, 0.999, 109, 0, censored=~observed, tail=elkit.GeneralizedPareto())
    for limit in result.confidence_interval(0.9):
        wanted = oracles.in_generalized_tail(
            x, 0.999, limit, 109, shortfall=is_mean, observed=observed
        )
        assert wanted == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-6)


@pytest.mark.exhaustive
@MEASURES
def test_a_tempered_tail(measure):
    result, is_mean = (
        measure(LOSSES, 0.999, 200, 0, tail=elkit.TemperedPareto()),
        measure is not elkit.quantile,
    )
    for limit in result.confidence_interval():
        wanted = oracles.in_tempered_tail(LOSSES, 0.999, limit, 200, shortfall=is_mean)
        assert wanted == pytest.approx(CUT, abs=1e-6)


@pytest.mark.exhaustive
def test_the_robust_tail_joins_the_binomial_interval_only_within_the_data():
    low, high = elkit.quantile(LOSSES, [0.995, 0.99999], tail="robust").confidence_interval()
    binomial = elkit.quantile(LOSSES, 0.995, 0, 0).confidence_interval()
    assert low[0] <= binomial.low < binomial.high <= high[0]
    assert high[0] < high[1] < np.inf


def test_a_shortfall_that_may_not_exist_has_an_infinite_limit():
    x = stats.pareto(1.2).ppf((np.arange(60) + 0.5) / 60)
    for p in (0.6, 0.99):
        result = elkit.expected_shortfall(x, p, 12, 0)
        assert np.isfinite(result.estimate)
        assert result.confidence_interval().high == np.inf
        loss, _ = oracles.pareto_loss(x[-12:])
        assert result.statistic(np.inf) == pytest.approx(2 * loss(1.0))
        with pytest.warns(elkit.ElkitWarning, match="does not exist"):
            heavy = elkit.expected_shortfall(x**2, p, 12, 0)
        low, high = heavy.confidence_interval()
        assert (heavy.estimate, high, heavy.status) == (np.inf, np.inf, "infinite_estimate")
        assert heavy.statistic(low) == pytest.approx(CUT)
        assert np.isfinite(answers(elkit.quantile(x**2, p, 12, 0))).all()


@MEASURES
@pytest.mark.parametrize("p", [0.6, 0.8, 0.999])
def test_counts_and_units_change_nothing(measure, p):
    counts = np.arange(60) % 3
    wanted = answers(measure(np.repeat(SMALL, counts), p, 13, 0))
    np.testing.assert_allclose(answers(measure(SMALL, p, 13, 0, counts=counts)), wanted, rtol=1e-8)
    for unit in (1e-200, 1e200):
        found = answers(measure(np.repeat(SMALL, counts) * unit, p, 13, 0))
        np.testing.assert_allclose(found / unit, wanted, rtol=1e-8)


@MEASURES
def test_p_broadcasts_against_a_batch_with_a_bad_sample(measure):
    x, p = np.stack([SMALL, np.ones(60)]), np.array([[0.6], [0.999]])
    with pytest.warns(elkit.ElkitWarning, match="constant"):
        result = measure(x, p, 12, 0, axis=1)
    found = answers(result)
    assert result.status.tolist() == [["ok", "constant"]] * 2
    assert np.isnan(found[..., 1]).all()
    wanted = [answers(measure(SMALL, each, 12, 0)) for each in p[:, 0]]
    np.testing.assert_allclose(found[..., 0].T, wanted, rtol=1e-9)


@MEASURES
@pytest.mark.parametrize("p", [0.6, 0.99])
def test_the_optimum_has_the_value_and_the_statistic(measure, p):
    result = measure(SMALL, p, 12, 0)
    for value in result.confidence_interval(0.9):
        best, u = result.optimum(value), SMALL[-12]
        q, alpha = best.mass_right, best.alpha_right
        assert best.weights.sum() + q == pytest.approx(1)
        loss = oracles.pareto_loss(SMALL[-12:])[0](alpha) - 12 * np.log(5 * q)
        assert 2 * (loss - np.log(60 * best.weights).sum()) == pytest.approx(
            result.statistic(value)
        )
        if q > 1 - p:
            found = u * (q / (1 - p)) ** (1 / alpha)
            assert found * (
                1 if measure is elkit.quantile else alpha / (alpha - 1)
            ) == pytest.approx(value)
        elif measure is elkit.quantile:
            below, through = (
                best.weights[side].sum() for side in (best.points < value, best.points <= value)
            )
            assert below - 1e-12 <= p <= through + 1e-12
        else:
            kept = np.diff(np.maximum(np.cumsum(best.weights) - p, 0), prepend=0)
            assert (kept @ best.points + q * u * alpha / (alpha - 1)) / (1 - p) == pytest.approx(
                value
            )


@MEASURES
def test_beyond_the_data_there_is_a_tail_or_an_error(measure):
    light = 10 + stats.norm.ppf((np.arange(200) + 0.5) / 200)
    assert elkit.quantile(light, [0.5, 0.9999], tail=elkit.Pareto()).k.tolist() == [0, 16]
    result = measure(light, 0.9999, tail=elkit.Pareto())
    assert light.max() < result.estimate < result.confidence_interval().high < np.inf
    assert "50 times beyond the data" in str(result)
    with pytest.raises(ValueError, match=r"as at a cap.*censored="):
        measure(np.minimum(light, 11), 0.9999)
    with pytest.raises(ValueError, match="needs a right tail, but k = 0"):
        measure(light, 0.9999, 0)


def test_below_positive_data_the_error_names_a_model_that_reaches():
    with pytest.raises(ValueError, match=r"needs a left tail.*GeneralizedPareto"):
        elkit.quantile(SMALL, 1e-4)


@MEASURES
@pytest.mark.parametrize("p", [0, 1, 99, np.nan, [], "high", [0.5, -0.1]])
def test_a_bad_p_is_refused(measure, p):
    with pytest.raises(ValueError, match=r"^p "):
        measure(SMALL, p)


def test_return_levels_draws_the_quantiles_and_the_data():
    periods = np.array([0.1, 1, 10, 100])
    ax = elkit.plot.return_levels(LOSSES, 58, periods=periods, rate=196, ax=Figure().subplots())
    curves = {line.get_label(): line.get_xydata() for line in ax.lines}
    wanted = elkit.quantile(LOSSES, 1 - 1 / (196 * periods), 58, 0)
    np.testing.assert_allclose(curves["estimate"].T, [periods, wanted.estimate])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isin(wanted.confidence_interval(), band).all()
    np.testing.assert_allclose(curves["data"][0], [2157 / 196, LOSSES[-1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 0}, "rate must"),
        ({"periods": [0.5, 10]}, "periods must"),
        ({"k": [20, 30]}, "one sample"),
    ],
)
def test_return_levels_refuses_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        elkit.plot.return_levels(LOSSES, ax=Figure().subplots(), **options)
