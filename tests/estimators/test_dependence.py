"""Design effects, against statsmodels and against the estimates' own changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import fft, signal, stats

import elkit

pytestmark = pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")

N, K = 1000, 60
RNG = np.random.default_rng(11)
IDS = RNG.permutation(np.repeat(np.arange(100), RNG.multinomial(N - 100, np.full(100, 0.01)) + 1))
DOSE = RNG.normal(size=100)[IDS] + RNG.normal(size=N)
X = np.exp(0.5 * RNG.normal(size=100)[IDS]) * (1 + RNG.pareto(3, N))
DESIGN = np.column_stack([np.ones(N), DOSE])
SERIES = signal.lfilter([1], [1, -0.6], RNG.pareto(3, N))


def by_statsmodels(model, labels=IDS):
    """The ratio of its cluster-robust covariance to that for independent rows."""
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": labels}).cov_params()
    return clustered, model.fit(cov_type="HC1").cov_params()


def effect_of(influence, labels=IDS):
    clustered, plain = by_statsmodels(sm.OLS(influence, np.ones(len(influence))), labels)
    return (clustered / plain).item()


def test_with_no_tail_the_effect_of_a_mean_is_that_of_statsmodels():
    result, plain = elkit.mean(X, 0, 0, clusters=IDS), elkit.mean(X, 0, 0)
    assert result.design_effect == pytest.approx(effect_of(X), 1e-10)
    assert result.statistic(1.5) == pytest.approx(plain.statistic(1.5) / effect_of(X), 1e-10)
    assert plain.design_effect == 1
    assert elkit.mean(X, K, 0, clusters=np.arange(N)).design_effect == pytest.approx(1, 1e-12)


def test_equal_clusters_take_the_f_law_with_one_degree_fewer():
    result = elkit.mean(np.repeat(X[:20], 50), 0, 0, clusters=np.arange(N) // 50)
    levels = np.array([1e-4, 0.5, 0.95, 0.999])
    for limits in result.confidence_interval(levels):
        statistic, pvalue = result.test(limits)
        assert statistic == pytest.approx(stats.f.ppf(levels, 1, 19), 1e-4)
        assert pvalue == pytest.approx(1 - levels, 1e-6)
    bound = result.confidence_interval(0.9, alternative="greater").low
    assert result.test(bound, alternative="greater").pvalue == pytest.approx(0.1, 1e-6)


def test_a_tail_value_acts_through_its_logarithm():
    """The estimate is the mean of the middle and of u α/(α - 1), with Hill's α."""
    threshold = np.sort(X)[-K]
    logs = np.log(X / threshold)
    gamma = logs[logs >= 0].mean()
    in_tail = threshold / (1 - gamma) + threshold / (1 - gamma) ** 2 * (logs - gamma)
    result = elkit.mean(X, K, 0, clusters=IDS)
    assert result.design_effect == pytest.approx(effect_of(np.where(logs >= 0, in_tail, X)), 1e-6)
    mirrored = elkit.mean(-X, 0, K, clusters=IDS)
    assert mirrored.design_effect == pytest.approx(result.design_effect, 1e-9)


@pytest.mark.slow
def test_an_index_a_quantile_and_a_shortfall_have_their_own_effects():
    threshold, median = np.sort(X)[[-K, N // 2 - 1]]
    logs = np.log(X / threshold)
    gamma = logs[logs >= 0].mean()
    scores, depth = np.where(logs >= 0, logs - gamma, 0), np.log(K / N / 1e-4)
    found = [
        elkit.mean(X, K, 0, clusters=IDS, tail=elkit.Pareto(alpha=3)).tail_index(),
        elkit.quantile(X, 0.5, K, 0, clusters=IDS),
        elkit.quantile(X, 1 - 1e-4, K, 0, clusters=IDS),
        elkit.expected_shortfall(X, 0.5, 0, 0, clusters=IDS),
        elkit.expected_shortfall(-X, 0.5, 0, 0, clusters=IDS, side="left"),
        elkit.quantile(-X, 1e-20, 0, K, clusters=IDS),
    ]
    far, excess = gamma * (logs >= 0) + depth * scores, np.maximum(X - median, 0)
    farther = far + np.log(1e16) * scores
    expected = list(map(effect_of, (scores, np.sign(X - median), far, excess, excess, farther)))
    assert [each.design_effect for each in found] == pytest.approx(expected, 1e-6)


@pytest.mark.slow
def test_each_target_of_a_regression_has_its_own_effect():
    clustered, plain = by_statsmodels(sm.OLS(X, DESIGN))
    result, free = (elkit.regression(X, DESIGN, 0, 0, clusters=each) for each in (IDS, None))
    assert result.design_effect == pytest.approx(np.diag(clustered / plain), 1e-9)
    assert result.profile(1).design_effect == pytest.approx(result.design_effect[1], 1e-12)
    assert result.confidence_interval().low[1] == result.profile(1).confidence_interval().low
    slope = result.estimate[::-1]
    product = result.profile(lambda beta: beta[0] * beta[1])
    assert product.design_effect == pytest.approx(
        slope @ clustered @ slope / (slope @ plain @ slope)
    )

    joint, value = np.trace(np.linalg.solve(plain, clustered)) / 2, result.estimate + 0.05
    assert result.statistic(value) == pytest.approx(free.statistic(value) / joint, 1e-9)
    assert result.test(result.confidence_region(0.9, points=6)).pvalue == pytest.approx(0.1, 1e-4)


@pytest.mark.exhaustive
def test_a_traced_regression_gives_each_coefficient_its_effect():
    def slope(x):
        fit = elkit.pure.regression(x, DESIGN, K, 0, clusters=IDS.astype(str))
        return fit.design_effect, fit.profile(1).design_effect, fit.test(np.array([1.6, 0])).pvalue

    samples = np.stack([X, X[::-1]])
    with jax.enable_x64(True):
        each, own, pvalue = jax.device_get(jax.jit(jax.vmap(slope))(samples))
    result = elkit.regression(samples, DESIGN, K, 0, clusters=IDS, axis=1)
    np.testing.assert_allclose(each, result.design_effect, rtol=1e-8)
    np.testing.assert_allclose(own, each[:, 1], rtol=1e-8)
    np.testing.assert_allclose(pvalue, result.test([1.6, 0]).pvalue, rtol=1e-6)


@pytest.mark.slow
def test_a_coefficient_for_each_cluster_is_refused():
    labels = np.arange(N) % 2
    with pytest.raises(ValueError, match="cancel within every cluster"):
        elkit.regression(X, np.column_stack([labels, 1 - labels]), 0, 0, clusters=labels)


@pytest.mark.exhaustive
def test_side_information_has_its_own_effect_and_changes_that_of_theta():
    def g(x, theta, z):
        return jnp.stack([x - theta, z])

    z = DOSE + X - (DOSE + X).mean() + 0.1
    result, plain = (
        elkit.estimating_equations(X, g, 2.0, 0, 0, covariates=z, clusters=each)
        for each in (IDS, None)
    )
    ratio = plain.overidentification_test().statistic / result.overidentification_test().statistic
    assert ratio == pytest.approx(effect_of(z), 1e-6)
    assert result.design_effect == pytest.approx(effect_of(X - np.polyfit(z, X, 1)[0] * z), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("treated", [IDS % 2 == 0, np.arange(N) % 3 == 0], ids=["apart", "crossed"])
def test_compare_has_the_effect_of_a_regression_on_the_arm(treated):
    clustered, plain = by_statsmodels(sm.OLS(X, np.column_stack([np.ones(N), treated])))
    labels = (
        [f"user {each}" for each in IDS[treated]],
        np.char.add("user ", IDS[~treated].astype(str)),
    )
    result = elkit.compare(X[treated], X[~treated], 0, 0, clusters=labels)
    found = result.control.design_effect, result.design_effect
    assert found == pytest.approx(np.diag(clustered / plain), 1e-9)
    assert result.pvalue == pytest.approx(result.ratio.test(1).pvalue, 1e-12)
    with pytest.raises(ValueError, match="for the control, every row has the same label"):
        elkit.compare(X, X[:5], clusters=(None, ["a"] * 5))


@pytest.mark.slow
def test_a_contrast_adds_the_scaled_statistics():
    a, b = elkit.mean(X, K, 0, clusters=IDS), elkit.mean(SERIES, K, 0)
    result, grid = elkit.difference(a, b), np.linspace(0.9, 1.7, 4001)
    value = result.estimate + 0.2
    expected = np.min(a.statistic(grid + value) + b.statistic(grid))
    assert result.statistic(value) == pytest.approx(expected, 1e-4)
    assert 1 < result.design_effect < a.design_effect
    for each in (result, elkit.ratio(a, b)):
        assert each.test(each.confidence_interval()).pvalue == pytest.approx(0.05, 1e-5)


def test_the_effect_of_a_series_is_a_mean_of_squared_cosine_sums():
    result = elkit.mean(SERIES, 0, 0, time_series=True)
    limit = result.confidence_interval().high
    count = np.argmin(abs(stats.f.ppf(0.95, 1, np.arange(1, 101)) - result.statistic(limit))) + 1
    sums = fft.dct(SERIES, norm="ortho")[1 : count + 1]
    assert result.design_effect == pytest.approx(np.mean(sums**2) / SERIES.var(ddof=1), 2e-3)


def test_the_effect_of_a_series_is_close_to_that_of_newey_and_west():
    x = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(30, 20000)))
    found = [elkit.mean(each, 0, 0, time_series=True).design_effect for each in x]
    models = [sm.OLS(each, np.ones(len(each))) for each in x]
    hac = [(m.fit(cov_type="HAC", cov_kwds={"maxlags": 80}).bse / m.fit().bse) ** 2 for m in models]
    assert np.mean(found) == pytest.approx(np.mean(hac), 0.07)


@pytest.mark.slow
def test_counts_are_repeats_and_an_omitted_row_is_a_dropped_one():
    counts = np.resize([2, 0, 1, 1], N)
    gaps = np.where(counts == 0, np.nan, SERIES)
    for labels, options in ((IDS, {}), (None, {"time_series": True})):

        def effect(x, repeats, labels=labels, options=options, **more):
            own = None if labels is None else np.repeat(labels, repeats)
            return elkit.mean(
                np.repeat(x, repeats), K, 0, clusters=own, **options, **more
            ).design_effect

        assert effect(SERIES, 1, counts=counts) == pytest.approx(effect(SERIES, counts), 1e-9)
        assert effect(gaps, 1, nan_policy="omit") == pytest.approx(effect(SERIES, counts > 0), 1e-9)
    unlabelled = elkit.mean(X, K, 0, clusters=np.where(counts, IDS, np.nan), nan_policy="omit")
    kept = elkit.mean(X[counts > 0], K, 0, clusters=IDS[counts > 0])
    assert unlabelled.confidence_interval() == pytest.approx(kept.confidence_interval(), 1e-7)


@pytest.mark.parametrize(
    "labels",
    [
        [f"user {each}" for each in IDS],
        [(each // 10, str(each % 10)) for each in IDS.tolist()],
        [each // 2 if each % 2 else f"no. {each // 2}" for each in IDS.tolist()],
        2**62 + IDS,
        IDS / 7,
        np.datetime64("2020-01-01") + IDS.astype("timedelta64[D]"),
        pd.Series(IDS.astype(str), dtype="category"),
        pd.Series(2**62 + IDS, dtype="Int64"),
        pl.Series(IDS.astype(str)),
    ],
)
def test_labels_may_be_of_any_type(labels):
    assert elkit.mean(X, 0, 0, clusters=labels).design_effect == pytest.approx(effect_of(X), 1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": ["a", None, "b", "b"]}, "missing label in 1 of its 4 rows.*index 1"),
        ({"clusters": [1, 2, 2, np.nan]}, "missing label"),
        ({"clusters": ["a", " ", "b", "b"]}, "missing label"),
        ({"clusters": pd.Series([1, None, 2, 2], dtype="Int64")}, "missing label"),
        ({"clusters": np.array(["2020", "NaT", "2021", "2021"], "M8[Y]")}, "missing label"),
        ({"clusters": np.ma.array([1, 1, 2, 2], mask=[0, 1, 0, 0])}, "missing label"),
        ({"clusters": ["a"] * 4}, "Every row has the same label"),
        ({"clusters": [1, 1, 1, 2], "counts": [1, 1, 1, 0]}, "Every row has the same label"),
        ({"clusters": [1, 2]}, "one entry for each observation"),
        ({"clusters": "user"}, "Pass the column itself"),
        ({"clusters": [{}, {}, {}, {}]}, "cannot be compared"),
        ({"clusters": [1, 1, 2, 2], "time_series": True}, "not both"),
        ({"time_series": "date"}, "True or False"),
    ],
)
def test_bad_dependence_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        elkit.mean([1.0, 4.0, 2.0, 8.0], 0, 0, **options)


@pytest.mark.slow
def test_a_vector_of_labels_serves_a_batch_whose_samples_differ_in_their_tails():
    batch = elkit.mean(np.stack([X, SERIES, 0 * X], axis=1), [K, 0, 0], 0, clusters=IDS)
    alone = [elkit.mean(x, k, 0, clusters=IDS).design_effect for x, k in ((X, K), (SERIES, 0))]
    np.testing.assert_allclose(batch.design_effect, [*alone, np.nan], rtol=1e-9)
    assert batch.to_pandas()["design_effect"][0] == batch.design_effect[0]


@pytest.mark.exhaustive
def test_two_unlike_clusters_allow_all_that_the_model_can_reach():
    labels = np.arange(N) % 2
    x = X * (1 + 9 * labels) + 20 * labels
    limits = elkit.mean(x, 0, 0, clusters=labels).confidence_interval()
    assert limits == pytest.approx((x.min(), x.max()), 1e-3)
    assert elkit.quantile(x, 0.7, K, 0, clusters=labels).confidence_interval().high == np.inf
    for function in (elkit.quantile, elkit.expected_shortfall):
        result = function(x, 0.7, K, 0, clusters=labels, bounds=(0, 1e4))
        assert result.confidence_interval(alternative="less").high == pytest.approx(1e4, 1e-6)


def test_one_event_in_several_rows_is_no_cap():
    x = np.repeat(X[:250], 4)
    assert elkit.mean(x).k == 0
    for options in ({"clusters": np.arange(N) // 4}, {"time_series": True}):
        result = elkit.mean(x, **options)
        assert result.k > 0
        assert "cap" not in [each.kind for each in result.cautions]
        assert elkit.mean(np.minimum(x, np.sort(x)[-20]), **options).k == 0


def test_the_summary_gives_the_effect_and_cautions_when_it_is_poorly_known():
    def kinds(x, **options):
        return [each.kind for each in elkit.mean(x, 0, 0, **options).cautions]

    result = elkit.mean(X, 0, 0, clusters=IDS)
    assert f"{result.design_effect:.3g}; known to" in result.summary()
    assert f"{N / result.design_effect:.0f} independent observations" in result.summary()
    assert "within 100 clusters" in result.summary()
    assert "few_clusters" not in kinds(X, clusters=IDS)
    assert "few_clusters" in kinds(X, clusters=IDS % 10)
    assert "few_clusters" in kinds(X, clusters=np.maximum(IDS, 60))
    assert "short_series" not in kinds(SERIES, time_series=True)
    assert "short_series" in kinds(np.cumsum(SERIES - SERIES.mean()), time_series=True)


@pytest.mark.exhaustive
def test_a_traced_series_equals_the_eager_one_and_has_derivatives():
    def high(scale, level):
        fit = elkit.pure.mean(scale * SERIES, "auto", time_series=True)
        limit = fit.confidence_interval(level).high
        return limit, (fit.design_effect, fit.test(limit).pvalue)

    result = elkit.mean(SERIES, "auto", 0, time_series=True)
    lower, limit, upper = result.confidence_interval(0.95 + np.array([-1e-5, 0, 1e-5])).high
    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(jax.value_and_grad(high, (0, 1), has_aux=True))(1.0, 0.95))
    expected = [limit, result.design_effect, 0.05, limit, (upper - lower) / 2e-5]
    assert jax.tree.leaves(found) == pytest.approx(expected, 1e-5)
