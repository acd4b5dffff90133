"""Ranks of values of either sign: `lmoment`, and the inequality of incomes that hold debts."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from equation_oracles import Model
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial
from rank_oracles import least_statistic, weighted_quantiles
from scipy import special, stats

import elkit

CUT, LOSSES = special.chdtri(1, 0.05), elkit.datasets.danish()
X = stats.t.ppf((np.arange(120) + 0.5) / 120, 5)
X = np.where(X > 0, 2 * X, X)
MODEL = Model(X + 0.7, 20, 12)
PSI = {1: [0, 1], 2: [0, 1, -1], 3: [0, 1, -3, 2], 4: [0, 1, -6, 10, -5]}


def l_moment(order, v, model=MODEL):
    return weighted_quantiles(Polynomial(PSI[order]), model, v)


def at_hills(model):
    return np.append(model.masses, np.log(model.best - 1))


def answers(result):
    return np.array([result.estimate, *result.confidence_interval()])


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 7, 10])
def test_with_no_tail_an_l_moment_is_scipys(order, standardize):
    x = np.round(np.random.default_rng(0).standard_t(3, 60), 1)  # with ties
    found = elkit.lmoment(x, order, 0, 0, standardize=standardize)
    assert found.estimate == pytest.approx(stats.lmoment(x, order, standardize=standardize), 1e-7)
    assert found.statistic(np.array(found.confidence_interval())) == pytest.approx(CUT, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("order", [3, 4])
def test_with_two_tails_it_is_near_the_exact_constraint(order, standardize):
    """It differs by the bias that is removed, of order 1/n, and by terms of relative order 1/√n."""

    def quantity(v):
        return l_moment(order, v) / (l_moment(2, v) if standardize else 1)

    found = elkit.lmoment(X + 0.7, order, 20, 12, standardize=standardize)
    bias = found.estimate - quantity(at_hills(MODEL))
    assert abs(bias) < order / len(X)
    for limit in found.confidence_interval(0.8):
        exact = least_statistic(quantity, limit - bias, MODEL)
        assert exact == pytest.approx(special.chdtri(1, 0.2), 2 * len(X) ** -0.5)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3, 4])
def test_reflecting_the_data_changes_only_the_sign_of_an_odd_order(order):
    found, mirrored = elkit.lmoment(X, order, 20, 12), elkit.lmoment(-X, order, 12, 20)
    expected = answers(found) if order % 2 == 0 else -answers(found)[[0, 2, 1]]
    assert answers(mirrored) == pytest.approx(expected, 1e-6)
    unit = 1e200 if order == 2 else 1
    assert answers(elkit.lmoment(1e200 * X, order, 20, 12)) / unit == pytest.approx(answers(found))


@pytest.mark.slow
def test_a_ratio_tends_to_one_as_a_tail_loses_its_mean():
    x = LOSSES**1.6
    result, edge = elkit.lmoment(x, 3, 58, 0), elkit.tail_index(x, 58).statistic(1)
    assert result.estimate < result.confidence_interval().high == 1
    assert result.statistic([1, 1.01, -1.01]) == pytest.approx([edge, np.inf, np.inf])
    assert "A limit is 1" in result.summary()
    with pytest.warns(elkit.ElkitWarning, match="left tail is so heavy that it has no mean"):
        assert elkit.lmoment(-(LOSSES**2), 3, 0, 58).estimate == -1


@pytest.mark.parametrize(
    ("x", "order", "message"),
    [
        (X, 0, "order"),
        (X, 2.5, "whole number"),
        (X, 11, "at most 10"),
        (X, [2, 3], "one order"),
        ([1.0, 2, 4, 8], 4, "needs over 4 values"),
        ([0.0] * 9 + [5], 3, "not between -1 and 1"),
    ],
)
def test_a_bad_order_or_sample_is_refused(x, order, message):
    with pytest.raises(ValueError, match=message):
        elkit.lmoment(x, order, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [2.0, 0.5, 0.1], ids=["below one", "near one", "above one"])
def test_with_debts_and_no_tail_the_shares_are_the_usual_ones(shift):
    x = X + shift
    for found, expected in (
        (elkit.gini(x, 0, 0), abs(x - x[:, None]).mean() / x.mean() / 2),
        (elkit.top_share(x, 0.25, 0, 0), x[-30:].sum() / x.sum()),
    ):
        assert found.estimate == pytest.approx(expected, 1e-9)
        assert found.statistic(np.array(found.confidence_interval())) == pytest.approx(CUT, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.9, 0.7, 0.45], ids=["passes up", "passes down", "above one"])
def test_with_two_tails_the_gini_coefficient_is_near_the_exact_constraint(shift):
    model, result = Model(X + shift, 20, 10), elkit.gini(X + shift, 20, 10)

    def gini(v):
        return l_moment(2, v, model) / l_moment(1, v, model)

    assert result.estimate == pytest.approx(gini(at_hills(model)), 1e-8)
    cut, limits = special.chdtri(1, 0.3), result.confidence_interval(0.7)
    assert result.statistic(np.array(limits)) == pytest.approx(cut, 1e-6)
    for limit in limits:
        assert least_statistic(gini, limit, model) == pytest.approx(cut, 2 * len(X) ** -0.5)


@pytest.mark.slow
def test_a_left_tail_that_may_cancel_the_total_leaves_no_upper_limit_until_it_is_bounded():
    x = np.append(LOSSES[:900], -(LOSSES[900:1000] ** 1.3) / 10)
    result = elkit.gini(x, 40, 8)
    assert result.estimate < result.confidence_interval().high == np.inf
    assert "negative values cancel the rest" in " ".join(result.summary().split())
    assert "upper bound" not in result.summary()
    assert elkit.gini(x, 40, 8, bounds=(2 * x.min(), None)).confidence_interval().high < 1


@pytest.mark.slow
def test_a_batch_of_any_signs_equals_its_rows_and_so_does_the_traceable_form():
    samples = X + np.array([[9.0], [2.0], [0.7], [0.45], [0.1], [-2.0]])
    gini = partial(elkit.gini, k=20, m=0)
    expected = np.transpose([answers(gini(x)) for x in samples[:-1]])
    with pytest.warns(elkit.ElkitWarning, match="needs a positive total"):
        batch = answers(gini(samples, axis=1))

    def traced(x):
        fit = elkit.pure.gini(x, 20, 0)
        return fit.estimate, *fit.confidence_interval()

    with jax.enable_x64(True):
        pure = np.array(jax.jit(jax.vmap(traced))(samples))
    for found in (batch, pure):
        np.testing.assert_allclose(found[:, :-1], expected, 1e-6)
        assert np.isnan(found[:, -1]).all()


@pytest.mark.slow
def test_debts_that_just_cancel_the_values_below_the_top():
    x = np.tile([-3.0, -1, 0, 1, 1, 2, 2, 4], 10)
    result = elkit.top_share(x, 0.25, 0, 0)
    low, high = result.confidence_interval()
    assert low < 1 < high
    assert result.estimate == pytest.approx(1)
    assert result.statistic([low, high]) == pytest.approx(CUT, 1e-6)
    for shift in (-1e-3, 1e-3):
        nearby = elkit.top_share(x + shift, 0.25, 0, 0).confidence_interval()
        assert nearby == pytest.approx((low, high), 0.01)


@pytest.mark.slow
def test_lorenz_curves_differ_in_colour_and_show_a_dip_below_zero():
    ax = elkit.plot.lorenz(X + 1, 0, m=0, label="$2019$", ax=Figure().subplots())
    elkit.plot.lorenz(X + 9, 0, label="_2024", ax=ax)
    _, first, second = ax.lines
    assert first.get_color() != second.get_color()
    assert ax.get_ylim()[0] < first.get_ydata().min() < 0
    labels = [text.get_text().split()[0] for text in ax.get_legend().get_texts()]
    assert labels == ["equality", r"\$2019\$", "95%", "_2024"]


@pytest.mark.slow
def test_a_fitted_left_tail_with_no_mean_leaves_an_infinite_estimate_and_no_curve():
    x = np.append(LOSSES[:900], -np.geomspace(1e-3, 30, 8))
    with pytest.warns(elkit.ElkitWarning, match="left tail"):
        result = elkit.gini(x, 40, 8)
    assert 0.3 < result.confidence_interval().low < result.estimate == np.inf
    with pytest.warns(elkit.ElkitWarning), pytest.raises(ValueError, match="no positive total"):
        elkit.plot.lorenz(x, 40, m=8)


@pytest.mark.slow
def test_the_test_and_the_interval_agree_on_either_side_of_one():
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, (60, 200)) + rng.uniform(0.3, 1.2, (60, 1))
    with warnings.catch_warnings(action="ignore", category=elkit.ElkitWarning):
        result = elkit.gini(x, 15, 8, axis=1)
    limits = np.array(result.confidence_interval())
    assert ((limits[0] < 1) & (result.estimate > 1)).any()
    assert ((limits[1] > 1) & (result.estimate < 1)).any()
    is_regular = (limits < np.inf) & (limits != 1)
    assert result.statistic(limits)[is_regular] == pytest.approx(CUT, 1e-5)
