"""The delta method and the bootstraps of each estimator, against SciPy and statsmodels."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from own_estimators import mld, theil
from scipy import special, stats

import elkit
from elkit import baselines
from elkit._simulation.grid import lay_out
from elkit._simulation.plain_estimates import plain_estimate_of
from elkit.distributions import Frechet, Pareto

RNG, Z = np.random.default_rng(0), special.ndtri(0.975)
X, OTHER, D = 1 + RNG.pareto(3, 80), 1 + RNG.pareto(3, 50), RNG.uniform(1, 2, 80)
DESIGN = np.column_stack([np.ones(80), D])


def of(name, **keywords):
    return partial(getattr(elkit, name), **keywords)


def hill(x):
    top = np.sort(x)[-20:]
    return 1 / np.log(top / top[0]).mean()


def premium(x):
    return np.sort(x)[::-1] @ np.diff(np.linspace(0, 1, len(x) + 1) ** 0.8)


def top_mean(x, share):
    ends = np.minimum(np.linspace(0, 1, len(x) + 1), share)
    return np.sort(x)[::-1] @ np.diff(ends) / share


def slope(x, d):
    return np.polyfit(d, x, 1)[::-1]


CASES = {
    "mean": (elkit.mean, np.mean),
    "moment": (of("moment", order=3, central=True), lambda x: stats.moment(x, 3)),
    "variance": (elkit.variance, np.var),
    "skewness": (elkit.skewness, stats.skew),
    "kurtosis": (elkit.kurtosis, stats.kurtosis),
    "lmoment": (of("lmoment", order=3), lambda x: stats.lmoment(x, 3)),
    "expectation": (of("expectation", g=jnp.log), lambda x: np.log(x).mean()),
    "layer": (of("layer", attachment=1.2, limit=1), lambda x: np.clip(x - 1.2, 0, 1).mean()),
    "quantile": (of("quantile", p=0.8), lambda x: np.quantile(x, 0.8, method="inverted_cdf")),
    "expected_shortfall": (of("expected_shortfall", p=0.8), lambda x: top_mean(x, 0.2)),
    "distorted_mean": (of("distorted_mean", distortion=lambda s: s**0.8), premium),
    "gini": (elkit.gini, lambda x: abs(x - x[:, None]).mean() / x.mean() / 2),
    "top_share": (of("top_share", p=0.2), lambda x: 0.2 * top_mean(x, 0.2) / x.mean()),
    "tail_index": (of("tail_index", k=20), hill),
    "ratio_of_means": (of("ratio_of_means", denominator=D), lambda x, d: x.sum() / d.sum()),
    "regression": (of("regression", X=DESIGN), slope),
    "estimating_equations": (
        of("estimating_equations", g=lambda x, t, z: x - z * t**2, initial=1, covariates=D),
        lambda x, d: np.sqrt(x.sum() / d.sum()),
    ),
    "weights": (of("mean", weights=D), lambda x, d: np.average(x, weights=d)),
    "mld": (mld, lambda x: np.log(x.mean()) - np.log(x).mean()),
    "theil": (theil, lambda x: special.xlogy(x, x / x.mean()).mean() / x.mean()),
    "difference": (elkit.difference, lambda a, b: a.mean() - b.mean()),
    "ratio": (elkit.ratio, lambda a, b: a.mean() / b.mean()),
    "compare": (elkit.compare, lambda a, b: np.array([a.mean() - b.mean(), a.mean() / b.mean()])),
}
PAIRED = ("ratio_of_means", "regression", "estimating_equations", "weights")
TWO = ("difference", "ratio", "compare")


def test_every_estimator_has_a_plain_estimate_and_a_case():
    names = set(elkit.pure.__all__) - {"Fit"}
    assert names <= set(CASES)
    assert all(plain_estimate_of(getattr(elkit, name)) for name in names)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["lmoment", "quantile", "mld", "regression", "compare"])
@pytest.mark.parametrize("name", CASES)
def test_the_bootstraps_are_scipys(name):
    method, statistic = CASES[name]
    data = (X, D) if name in PAIRED else (X, OTHER) if name in TWO else (X,)
    for own, kind in (
        (baselines.percentile_bootstrap, "percentile"),
        (baselines.bca_bootstrap, "BCa"),
    ):
        found = own(data if name in TWO else X, method, resamples=300, rng=5)
        assert found.estimate == pytest.approx(statistic(*data), 1e-9)
        for part in np.ndindex(np.shape(found.estimate)):
            expected = stats.bootstrap(
                data,
                lambda *each, part=part: np.asarray(statistic(*each))[part],
                paired=name in PAIRED,
                n_resamples=300,
                rng=5,
                method=kind,
                confidence_level=0.9,
            )
            one = found.profile(*part) if part else found
            assert one.confidence_interval(0.9) == pytest.approx(expected.confidence_interval, 1e-7)


@pytest.mark.slow
def test_the_delta_method_gives_the_known_standard_errors():
    def error(x, method):
        return np.diff(baselines.delta_method(x, method).confidence_interval(), axis=0)[0] / (2 * Z)

    assert error(X, elkit.mean) == pytest.approx(stats.sem(X, ddof=0))
    assert error(X, mld) == pytest.approx(stats.sem(X / X.mean() - np.log(X), ddof=0))
    poisson = sm.GLM(X, DESIGN, sm.families.Poisson()).fit(cov_type="HC0")
    assert error(X, of("regression", X=DESIGN, link="log")) == pytest.approx(poisson.bse, 1e-6)
    both = np.hypot(stats.sem(X, ddof=0), stats.sem(OTHER, ddof=0))
    assert error((X, OTHER), elkit.difference) == pytest.approx(both)
    exact = stats.pareto.ppf((np.arange(20_000) + 0.5) / 20_000, 3)
    density = stats.pareto.pdf(stats.pareto.ppf(0.5, 3), 3)
    assert error(exact, of("quantile", p=0.5)) == pytest.approx(0.5 / density / 20_000**0.5, 0.03)
    assert error(exact, of("tail_index", k=2500)) == pytest.approx(3 / 2500**0.5, 0.01)


@pytest.mark.slow
def test_a_batch_equals_its_rows_and_a_bad_row_is_nan():
    batch = np.stack([X, X**2, np.full(80, 3.0)], axis=1)
    with pytest.warns(elkit.ElkitWarning, match="1 of 3 samples"):
        found = np.array(baselines.bca_bootstrap(batch).confidence_interval([[0.8], [0.95]]))
    for column in range(2):
        alone = baselines.bca_bootstrap(batch[:, column]).confidence_interval([0.8, 0.95])
        np.testing.assert_allclose(found[..., column], alone)
    assert np.isnan(found[..., 2]).all()


@pytest.mark.slow
def test_a_long_sample_is_resampled_in_blocks_and_needs_no_jackknife():
    x = Pareto(3).sample(6000)
    expected = stats.bootstrap((x,), np.mean, n_resamples=1000, rng=0, batch=100)
    assert baselines.bca_bootstrap(x).confidence_interval() == pytest.approx(
        expected.confidence_interval, 1e-7
    )


def test_a_row_of_no_weight_is_left_out():
    found = baselines.delta_method(X, of("lmoment", order=2, weights=np.arange(80) >= 30))
    alone = baselines.delta_method(X[30:], of("lmoment", order=2))
    assert found.confidence_interval() == pytest.approx(alone.confidence_interval())


def test_a_column_is_paired_by_its_index():
    found = baselines.delta_method(pd.Series(X), of("mean", weights=pd.Series(D)[::-1]))
    assert found.estimate == pytest.approx(np.average(X, weights=D))


@pytest.mark.parametrize(
    ("x", "method", "message"),
    [
        (X, np.mean, "must be an estimator"),
        (X, of("mean", clusters=D), "no use for clusters="),
        (X, of("mean", k=20), "no use for k="),
        (X, elkit.difference, "pair of samples"),
        (X, of("quantile", p=[0.5, 0.6]), "one p"),
        (np.append(X, np.nan), elkit.mean, "NaN"),
    ],
)
def test_bad_input_is_refused(x, method, message):
    with pytest.raises(ValueError, match=message):
        baselines.delta_method(x, method)


@pytest.mark.slow
def test_a_study_gives_each_estimator_its_baselines_and_resumes(tmp_path):
    law, names = Frechet(3), ["delta", "percentile", "bca"]
    methods = [mld, of("variance", tail=elkit.Pareto()), *names]
    study = partial(elkit.simulate, law, n=200, k=50, replications=20, checkpoint=tmp_path / "run")
    table = study(methods=methods)
    x = law.sample(200, replications=20)
    own = (baselines.delta_method, baselines.percentile_bootstrap, baselines.bca_bootstrap)
    for name, baseline in zip(names, own, strict=True):
        for label, method in (("mean log deviation", mld), ("variance", elkit.variance)):
            (row,) = table.where(method=f"{label} {name}")
            low, high = baseline(x, method, axis=1).confidence_interval()
            assert (row.k, row.truth) == (None, table.where(method=label).rows[0].truth)
            assert row.median_length == pytest.approx(np.median(high - low))
    assert study(methods=methods) == table
    other = elkit.estimator(mld.__name__, lambda x, t: x - t["mean"], initial={"mean": 1})
    with pytest.raises(ValueError, match="differs in its functions"):
        study(methods=[other, *methods[1:]])


def test_a_baseline_alone_is_for_the_mean():
    delta, normal = elkit.simulate(Pareto(3), n=50, methods=["delta", "normal"], replications=50)
    assert delta.method == "delta"
    assert delta[5:-1] == pytest.approx(normal[5:-1])


def test_a_baseline_is_run_once_for_each_quantity_and_takes_its_own_settings():
    def labels(methods):
        (cell,) = lay_out(Pareto(3), 50, 0, 0, 0.95, methods, None, 0)
        return [each.method.label for each in cell.settings]

    both = {"robust": "gini", "Pareto": of("gini", tail=elkit.Pareto()), "usual": "delta"}
    assert labels(both) == list(both)
    assert labels(["gini", "owen", "bca"]) == ["gini", "owen", "gini bca", "owen bca"]
    with pytest.raises(ValueError, match="'delta' needs an estimator"):
        labels([lambda x, k, m, axis: None, "delta"])
    few = partial(baselines.percentile_bootstrap, method=elkit.mean, resamples=20)
    (row,) = elkit.simulate(Pareto(3), n=50, methods=few, replications=9)
    low, high = few(Pareto(3).sample(50, replications=9), axis=1).confidence_interval()
    assert row.median_length == pytest.approx(np.median(high - low))
