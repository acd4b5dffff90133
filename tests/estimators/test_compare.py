"""Two arms with one tail, against brute force, and the same by every route to the data."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from row_oracles import primal_statistic
from scipy import stats

import elkit

CUT = 3.841458820694124
RNG = np.random.default_rng(0)
TREATMENT, CONTROL = 1.3 * (1 + RNG.pareto(2.5, 25)), 1 + RNG.pareto(2.5, 40)
LONG = [np.round(4 * scale * RNG.pareto(2, n)) for scale, n in ((1.2, 700), (1, 1100))]  # with ties
TAILS = {"k": 16, "m": 0}


def primal(treatment, control, k, mean_of_treatment):
    treated = np.arange(len(treatment) + len(control)) < len(treatment)

    def g(x, free):
        return np.array([treated * (x - mean_of_treatment(free[0])), ~treated * (x - free[0])])

    return primal_statistic(np.append(treatment, control), k, g, [control.mean()])


def answers(result):
    far = result.ratio.statistic(10 * result.ratio.estimate)  # beyond what compression can do
    limits = (*result.difference.confidence_interval(), *result.ratio.confidence_interval())
    return [result.n, result.k, result.ratio.estimate, result.pvalue, far, *limits]


def words(result):
    return " ".join(result.summary().split())


def test_limits_and_the_pvalue_are_the_primal_optima():
    result = elkit.compare(TREATMENT, CONTROL, **TAILS)
    for limit in result.difference.confidence_interval():
        assert primal(TREATMENT, CONTROL, 16, lambda c, d=limit: c + d) == pytest.approx(CUT, 1e-6)
    for limit in result.ratio.confidence_interval():
        assert primal(TREATMENT, CONTROL, 16, lambda c, r=limit: c * r) == pytest.approx(CUT, 1e-6)
    expected = stats.chi2.sf(primal(TREATMENT, CONTROL, 16, lambda c: c), 1)
    assert result.pvalue == pytest.approx(expected, 1e-6)
    assert result.difference.test(0).pvalue == pytest.approx(expected, 1e-6)
    assert list(result.ratio.statistic([-1, 0])) == [np.inf] * 2


def test_swapping_the_arms_and_changing_the_unit():
    one, other = elkit.compare(*LONG), elkit.compare(*(1e150 * x for x in LONG[::-1]))
    low, high = other.ratio.confidence_interval()
    np.testing.assert_allclose(one.ratio.confidence_interval(), [1 / high, 1 / low], 1e-8)
    low, high = np.array(other.difference.confidence_interval()) / 1e150
    np.testing.assert_allclose(one.difference.confidence_interval(), [-high, -low], 1e-8)


def test_the_automatic_tail_is_twice_that_of_one_sample():
    result = elkit.compare(*LONG, tail=elkit.Pareto())
    assert result.k == 2 * elkit.mean(np.concatenate(LONG), tail=elkit.Pareto()).k
    assert "twice" in result.ratio.k_reason


@pytest.mark.exhaustive
def test_dask_counts_and_missing_values_give_one_answer():
    expected = answers(elkit.compare(*LONG))
    holed = np.insert(LONG[0], [3, 500], np.nan)
    with dask.config.set(scheduler="synchronous"):
        streamed = elkit.compare(da.from_array(holed, 200), LONG[1], nan_policy="omit")
        np.testing.assert_allclose(answers(streamed), expected, 1e-8)
        assert "n = 700" in streamed.summary()
    values, counts = zip(*(np.unique(x, return_counts=True) for x in LONG), strict=True)
    counted = elkit.compare(*values, counts=counts)
    np.testing.assert_allclose(answers(counted), expected, 1e-8)
    assert "n = 1100" in counted.summary()


def test_one_control_for_several_treatments_of_which_one_is_bad():
    treatments = np.stack([TREATMENT, 2 * TREATMENT, np.ones(25)])
    with pytest.warns(elkit.ElkitWarning, match="One arm is constant"):
        result = elkit.compare(treatments, CONTROL, axis=1, **TAILS)
    each = [elkit.compare(x, CONTROL, **TAILS).pvalue for x in treatments[:2]]
    table = pickle.loads(pickle.dumps(result)).to_pandas()
    np.testing.assert_allclose(table.pvalue, [*each, np.nan], 1e-9)
    assert list(table.status) == ["ok", "ok", "constant"]
    assert "3 samples" in result._repr_html_()


@pytest.mark.parametrize("value", [0.1, 0.7, 1 / 3, 1.1])
@pytest.mark.parametrize("counts", [None, (np.arange(25) % 3, None)])
def test_a_constant_arm_is_refused_however_its_mean_rounds(value, counts):
    with pytest.raises(ValueError, match="One arm is constant"):
        elkit.compare(np.full(25, value), CONTROL, counts=counts, **TAILS)


def test_the_ratio_outlives_the_means():
    treatment, control = TREATMENT**4, CONTROL**4
    with pytest.warns(elkit.ElkitWarning, match="does not exist"):
        result = elkit.compare(treatment, control, **TAILS)
    threshold = np.sort(np.append(treatment, control))[-16]
    shares = np.mean(treatment >= threshold) / np.mean(control >= threshold)
    assert result.ratio.estimate == pytest.approx(shares, 1e-6)
    assert result.difference.estimate == np.inf * np.sign(shares - 1)
    assert np.isfinite(result.ratio.confidence_interval()).all()


@pytest.mark.exhaustive
def test_with_no_tails_the_arms_are_independent_and_the_ratio_may_have_a_gap():
    arms = TREATMENT, CONTROL - CONTROL.mean() + 0.02
    ratio = elkit.compare(*arms, k=0, m=0).ratio
    expected = elkit.ratio(*(elkit.mean(x, k=0, m=0) for x in arms))
    assert not expected.confidence_set().is_interval
    np.testing.assert_allclose(ratio.confidence_set(), expected.confidence_set(), 1e-7)
    np.testing.assert_allclose(ratio.statistic([-20, 9]), expected.statistic([-20, 9]), 1e-7)


def test_the_optimum_has_both_arms_masses():
    best = elkit.compare(TREATMENT, CONTROL, **TAILS).difference.optimum(0.0)
    np.testing.assert_array_equal(best.points, np.sort(np.append(TREATMENT, CONTROL))[:-16])
    assert best.weights.sum() + best.mass_right == pytest.approx(1)


def test_the_summary_states_the_assumption_and_cautions():
    rng = np.random.default_rng(1)
    treatment, control = 1 + rng.pareto(2, (2, 3000))
    said = words(elkit.compare(1.5 * treatment, control))
    assert "assumed to share one law" in said
    assert "the treatment is ahead" in said
    assert "tails differ" not in said
    assert "the control is ahead" in words(elkit.compare(control, 1.5 * treatment))
    bent = np.where(treatment > 4, 4 * (treatment / 4) ** 2, treatment)
    assert "The treatment's is heavier" in words(elkit.compare(bent, control, k=200))
    assert "the treatment has only" in words(elkit.compare(treatment[:12], control))


@pytest.mark.parametrize(
    ("arms", "options", "message"),
    [
        ((TREATMENT, []), {}, "In the control: x is empty"),
        ((TREATMENT[:1], CONTROL), {}, "The treatment has too few"),
        ((TREATMENT[:5] + 100, CONTROL), TAILS, "0 outside the tails"),
        ((np.zeros(9), CONTROL), TAILS, "One arm is constant"),
        ((TREATMENT, np.append(CONTROL, np.nan)), {}, "NaN"),
        ((np.ones((9, 2)), np.ones((9, 3))), {}, "one control for each"),
        ((TREATMENT, CONTROL), {"counts": np.ones(25)}, "must be a pair"),
        ((TREATMENT, CONTROL), {"counts": (None, np.ones(25))}, "counts for the control"),
    ],
)
def test_errors(arms, options, message):
    with pytest.raises(ValueError, match=message):
        elkit.compare(*arms, **options)
