"""`distorted_mean`, `gini`, `top_share` and the Lorenz curve."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from rank_oracles import distorted, exact_statistic, fitted_law
from scipy import special, stats

import elkit

CUT = special.chdtri(1, 0.05)
LOSSES, K = elkit.datasets.danish(), 58
RNG = np.random.default_rng(0)
X, WEIGHTS = 1 + RNG.pareto(2.5, 600), RNG.lognormal(0, 0.5, 600)


def premium(s):
    return s**0.8


def mean_of(*law):
    return distorted(lambda s: s, *law)


def gini_of(*law):
    return distorted(lambda s: 2 * s - s**2, *law) / mean_of(*law) - 1


def top_of(p, *law):
    return distorted(lambda s: np.minimum(s, p), *law, kink=p) / mean_of(*law)


CASES = {
    "premium": (partial(elkit.distorted_mean, distortion=premium), partial(distorted, premium)),
    "gini": (elkit.gini, gini_of),
    "top 1%": (partial(elkit.top_share, p=0.01), partial(top_of, 0.01)),
    "top 30%": (partial(elkit.top_share, p=0.3), partial(top_of, 0.3)),
}
each_case = pytest.mark.parametrize(("estimator", "quantity"), CASES.values(), ids=CASES)


def answers(result):
    return [result.estimate, *result.confidence_interval()]


@each_case
def test_the_estimate_is_the_quantity_under_the_fitted_law(estimator, quantity):
    assert estimator(LOSSES, k=K).estimate == pytest.approx(quantity(*fitted_law(LOSSES, K)), 1e-9)


@pytest.mark.exhaustive
@each_case
def test_so_it_is_with_survey_weights_and_top_coding(estimator, quantity):
    cap = np.sort(X)[-8]
    x, coded = np.minimum(X, cap), cap <= X
    found = estimator(x, k=40, weights=WEIGHTS, censored=coded).estimate
    assert found == pytest.approx(quantity(*fitted_law(x, 40, WEIGHTS, coded)), 1e-9)


@pytest.mark.slow
@each_case
def test_the_limits_are_near_those_of_the_exact_constraint(estimator, quantity):
    """The terms that are left out are of relative order 1/√n, and far less in the tail."""
    x = ((np.arange(80) + 0.5) / 80) ** (-1 / 3)
    for limit in estimator(x, k=16).confidence_interval():
        assert exact_statistic(quantity, limit, x, 16, 1.3) == pytest.approx(CUT, 80**-0.5)


@pytest.mark.exhaustive
def test_with_no_distortion_it_is_the_mean():
    for k in (0, K):
        found = elkit.distorted_mean(LOSSES, lambda s: s, k=k)
        assert answers(found) == pytest.approx(answers(elkit.mean(LOSSES, k=k)), 1e-8)


@pytest.mark.slow
def test_with_no_tail_the_estimates_are_the_usual_ones():
    x = np.round(X, 1) - 1  # with ties, and zeros
    assert elkit.gini(x, k=0).estimate == pytest.approx(abs(x - x[:, None]).mean() / x.mean() / 2)
    tops = elkit.top_share(x, [0.1, 0.5], k=0).estimate
    assert tops == pytest.approx([np.sort(x)[-each:].sum() / x.sum() for each in (60, 300)])
    assert elkit.gini(np.arange(50) % 5 == 0, k=0).estimate == pytest.approx(0.8)


def wang(s):
    return jax.scipy.special.ndtr(jax.scipy.special.ndtri(s) + 0.3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("given", "known", "kink"),
    [
        (lambda s: jnp.minimum(s / 0.01, 1), lambda s: np.minimum(s / 0.01, 1), 0.01),
        (lambda s: jnp.clip(10 * s - 0.1, 0, 1), lambda s: np.clip(10 * s - 0.1, 0, 1), 0.01),
        (lambda s: 1 - (1 - s) ** 3, lambda s: s * (3 - 3 * s + s**2), None),
        (lambda s: s**2, np.square, None),
        (wang, lambda s: stats.norm.cdf(stats.norm.ppf(s) + 0.3), None),
    ],
    ids=["shortfall", "trimmed", "dual power", "convex", "Wang"],
)
def test_other_distortions(given, known, kink):
    result = elkit.distorted_mean(LOSSES, given, k=K)
    expected = distorted(known, *fitted_law(LOSSES, K), kink=kink)
    assert result.estimate == pytest.approx(expected, 1e-8)
    assert result.statistic(np.array(result.confidence_interval())) == pytest.approx(CUT, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("tail", [elkit.GeneralizedPareto(), "robust"], ids=str)
def test_other_tails_and_a_bound_agree_with_the_mean(tail):
    for options in ({}, {"bounds": (0, 400)}):
        found = elkit.distorted_mean(LOSSES, lambda s: s, k=100, tail=tail, **options)
        expected = elkit.mean(LOSSES, k=100, m=0, tail=tail, **options)
        assert answers(found) == pytest.approx(answers(expected), 1e-6)


def test_a_premium_needs_an_index_above_the_reciprocal_of_its_power():
    result, index = elkit.distorted_mean(LOSSES, premium, k=K), elkit.tail_index(LOSSES, k=K)
    edge = index.statistic(1.25)
    assert result.statistic([1e7, np.inf]) == pytest.approx(edge, 1e-5)
    near, past = result.confidence_interval(special.chdtr(1, edge + np.array([-1e-3, 1e-3]))).high
    assert 1e3 < near < past == np.inf


@pytest.mark.exhaustive
def test_a_share_tends_to_one_as_the_tail_loses_its_mean():
    x = LOSSES**1.6
    result = elkit.gini(x, k=K)
    assert result.estimate < result.confidence_interval().high == 1
    edge = elkit.tail_index(x, k=K).statistic(1)
    assert result.statistic([1, 1.01, -0.01]) == pytest.approx([edge, np.inf, np.inf])
    assert "The upper limit is 1" in result.summary()
    with pytest.warns(elkit.ElkitWarning, match="has no mean"):
        beyond = elkit.top_share(LOSSES**2, 0.01, k=K)
    assert 0 < beyond.confidence_interval().low < beyond.estimate == 1
    assert "does not exist under the fit" in " ".join(beyond.summary().split())


@pytest.mark.parametrize("k", [0, 8])
def test_a_top_group_that_may_hold_every_positive_value(k):
    result = elkit.top_share(np.append(np.zeros(500), LOSSES[:60]), 0.1, k)
    low, high = result.confidence_interval()
    assert 0.8 < low < result.estimate < high == 1
    assert result.statistic(low) == pytest.approx(CUT)
    assert result.statistic(1) == pytest.approx(result.statistic(1 - 1e-9), 1e-5)


@pytest.mark.exhaustive
def test_a_distortion_that_vanishes_just_inside_the_tail():
    def window(s):
        return jnp.clip((s - 0.0268) / 0.01, 0, 1)  # the tail's mass is 0.0269

    found = elkit.distorted_mean(LOSSES, window, k=K).confidence_interval()
    assert found == pytest.approx(
        elkit.distorted_mean(LOSSES, window, k=0).confidence_interval(), 0.01
    )


@pytest.mark.slow
def test_a_lower_limit_is_never_negative():
    result = elkit.distorted_mean(np.append(np.zeros(150), LOSSES[:8]), lambda s: s**3, k=0)
    low, high = result.confidence_interval()
    assert 0 == low < result.estimate < high


@pytest.mark.parametrize("scale", [1e-200, 1e-7, 1e200])
def test_a_share_ignores_the_scale_and_a_premium_follows_it(scale):
    for (estimator, _), unit in ((CASES["gini"], 1), (CASES["premium"], scale)):
        expected = np.array(answers(estimator(LOSSES, k=K)))
        assert np.array(answers(estimator(scale * LOSSES, k=K))) / unit == pytest.approx(expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["gini", "premium"])
def test_two_of_them_can_be_compared(name):
    a, b = (CASES[name][0](each, k=40) for each in (X[:300], X[300:]))
    grid = np.linspace(*b.confidence_interval(0.96), 2001)
    for contrast, undo in ((elkit.difference, np.add), (elkit.ratio, np.multiply)):
        for limit in contrast(a, b).confidence_interval():
            least = np.min(a.statistic(undo(grid, limit)) + b.statistic(grid))
            assert least == pytest.approx(CUT, 1e-3)


@pytest.mark.exhaustive
def test_a_traced_distortion_has_derivatives():
    def high(power):
        return (
            elkit.pure.distorted_mean(X, lambda s: s**power, k=40, m=0).confidence_interval().high
        )

    ends = [elkit.distorted_mean(X, lambda s, r=r: s**r, k=40) for r in (0.8999, 0.9001)]
    with jax.enable_x64(True):
        slope = float(jax.jit(jax.grad(high))(0.9))
    expected = np.diff([each.confidence_interval().high for each in ends]) / 2e-4
    assert slope == pytest.approx(expected[0], 1e-5)


@pytest.mark.parametrize(
    ("distortion", "message"),
    [
        (lambda s: 1 - s, "from 1 at 0 to 0 at 1"),
        (lambda s: s / 2, "to 0.5 at 1"),
        (lambda s: s + s * (1 - s) * 3, "decreases at 0.66"),
        (lambda s: s * (1 - jnp.log(s)), "NaN or infinite at 0"),
        (lambda s: 1.0 * (s > 0.05), "jumps at 0.05.*elkit.quantile"),
        (lambda s: jnp.where(s > 0, (1 + s) / 2, 0), "jumps at 0,"),
        (lambda s: [s, s], "one number"),
        (np.sqrt, "not traceable"),
        (0.8, "must be a function"),
    ],
)
def test_a_bad_distortion_is_refused(distortion, message):
    with pytest.raises(ValueError, match=message):
        elkit.distorted_mean(LOSSES, distortion, k=K)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: elkit.gini(LOSSES - 4), "positive total, but the mean is -0.60"),
        (lambda: elkit.distorted_mean(LOSSES - 2, premium), "not negative"),
        (
            lambda: elkit.distorted_mean(X, premium, 9, 9, tail=elkit.GeneralizedPareto()),
            "left tail.*m=0",
        ),
        (lambda: elkit.top_share(LOSSES, 1), "0.01 for the top 1%"),
        (lambda: elkit.top_share(LOSSES, 1e-4, k=0), "p = 0.0001 lies beyond"),
        (lambda: elkit.gini(LOSSES, k=K).profile(jnp.log), "no parameters"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_lorenz_curve_has_the_area_of_the_gini_coefficient_and_lies_in_its_band():
    ax = elkit.plot.lorenz(LOSSES, K, ax=Figure().subplots())
    below, curve = ax.lines[1].get_data()
    assert 1 - 2 * np.trapezoid(curve, below) == pytest.approx(elkit.gini(LOSSES, K).estimate, 0.01)
    band = ax.collections[0].get_paths()[0]
    assert band.contains_points(np.column_stack([below, curve])[1:-1]).all()
    edges = band.vertices[np.isclose(band.vertices[:, 0], 0.999), 1]
    expected = elkit.top_share(LOSSES, 0.001, K).confidence_interval()
    assert sorted(1 - edges) == pytest.approx(expected, 1e-6)


@pytest.mark.slow
def test_the_lorenz_curve_is_zero_over_the_zeros():
    ax = elkit.plot.lorenz(X * (np.arange(600) % 2), 30, ax=Figure().subplots())
    below, curve = ax.lines[1].get_data()
    assert np.array_equal(curve > 0, below > 0.5)
    assert np.isfinite(curve).all()
