"""Weights and censoring in each estimator, and contrasts of any results, against brute force."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
import risk_oracles
import weighted_oracles as oracles
from scipy import optimize, stats
from weighted_oracles import Profile, Tail, Weighted, smooth_statistic

import elkit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")]

CUT = stats.chi2.ppf(0.95, 1)
RNG = np.random.default_rng(0)
N, K = 80, 20
Z, D = RNG.uniform(size=N), 1.0 + RNG.poisson(2, N)
Y = (1 + Z) * (1 + RNG.pareto(5, N))  # light enough for a variance to have two finite limits
W = RNG.lognormal(0, 0.5, N) * (0.5 + Z)  # related to Y, so that ignoring them shows
DESIGN = np.column_stack([np.ones(N), Z])
TREATED = RNG.permutation(N) < 35
SIGNED = RNG.standard_t(3, N)
OTHER = 1 + RNG.pareto(3, N)
# Ties in the middle only, as the oracles do not split one at a threshold.
TIED = np.where(Tail.of(Y, K).rows, Y, np.floor(5 * Y) / 5)
# Two limits, each for some rows only, so that censored and observed values interleave.
LIMITS = np.resize([np.sort(Y)[-10] + 1e-3, np.sort(Y)[-6] + 1e-3, np.inf], N)
CAPPED, CENSORED = np.minimum(Y, LIMITS), Y > LIMITS

with_and_without_a_tail = pytest.mark.parametrize("k", [K, 0])
each_contrast = pytest.mark.parametrize("kind", ["difference", "ratio"])
each_case = pytest.mark.parametrize(
    ("y", "k", "columns"),
    [
        pytest.param(Y, K, {"weights": W}, id="weights"),
        pytest.param(Y, 0, {"weights": W}, id="weights-no-tail"),
        pytest.param(CAPPED, K, {"censored": CENSORED}, id="censored"),
        pytest.param(CAPPED, K, {"weights": W, "censored": CENSORED}, id="both"),
    ],
)


def close(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6)


def check_smooth(result, estimate, statistic):
    """The estimate, both limits, and a statistic to either side."""
    assert result.estimate == pytest.approx(estimate, 1e-7)
    limits = np.array(result.confidence_interval())
    assert limits[0] < estimate < limits[1] < np.inf
    assert [statistic(limit) for limit in limits] == close([CUT, CUT])
    values = estimate + np.array([0.5, 1.3]) * (limits - estimate)
    assert result.statistic(values) == close([statistic(value) for value in values])


def check_steps(result, statistic, values):
    """Where the statistic may jump, a limit is told by the values just inside and just beyond."""
    assert result.statistic(values) == close([statistic(value) for value in values])
    for way, limit in zip((-1, 1), result.confidence_interval(), strict=True):
        step = way * 1e-6 * max(abs(limit), 1)
        assert statistic(limit - step) <= CUT < statistic(limit + step)


@pytest.mark.exhaustive
@with_and_without_a_tail
def test_a_weighted_variance(k):
    tail = Tail.of(Y, k)
    mean, square = (np.average(tail.power(Y, j), weights=W) for j in (1, 2))

    def statistic(value):
        def g(x, free):
            return W * np.array([x[1] - free[0], x[2] - 2 * free[0] * x[1] + free[0] ** 2 - value])

        return smooth_statistic(Y, tail, g, [mean], order=2)

    check_smooth(elkit.variance(Y, k, 0, weights=W), square - mean**2, statistic)


@with_and_without_a_tail
@pytest.mark.parametrize("x", [Y, TIED], ids=["continuous", "ties"])
def test_a_weighted_quantile_in_the_middle(x, k):
    result, oracle = elkit.quantile(x, 0.4, k, 0, weights=W), Weighted(x, W, k)
    assert result.estimate == pytest.approx(oracle.quantile(0.4), 1e-12)
    atoms = oracle.middle[1:-1]
    values = np.append(atoms, (atoms[1:] + atoms[:-1]) / 2)
    expected = np.array([oracle.quantile_statistic(0.4, value) for value in values])
    assert result.statistic(values) == close(expected)
    accepted = values[expected <= CUT]
    assert result.confidence_interval() == pytest.approx((accepted.min(), accepted.max()), 1e-12)


@pytest.mark.exhaustive(but=["censored-0.97"])
@pytest.mark.parametrize("p", [0.7, 0.97, 0.999])
@pytest.mark.parametrize(
    ("x", "censored"), [(Y, None), (CAPPED, CENSORED)], ids=["observed", "censored"]
)
def test_a_weighted_quantile_in_and_about_the_tail(x, censored, p):
    result = elkit.quantile(x, p, K, 0, weights=W, censored=censored)
    oracle = Weighted(x, W, K, censored=censored)
    assert result.estimate == pytest.approx(oracle.quantile(p), 1e-7)
    values = np.outer([oracle.quantile(p), oracle.right.threshold], [0.9, 1.05, 1.4]).ravel()
    check_steps(result, partial(oracle.quantile_statistic, p), values)


@pytest.mark.parametrize("p", [0.01, 0.19, 0.51, 0.98])
def test_a_weighted_quantile_with_a_left_tail_too(p):
    result, oracle = elkit.quantile(SIGNED, p, K, 16, weights=W), Weighted(SIGNED, W, K, 16)
    assert result.estimate == pytest.approx(oracle.quantile(p), 1e-7)
    check_steps(result, partial(oracle.quantile_statistic, p), np.array([-4, -1.5, 0.1, 1.5, 4]))


@pytest.mark.exhaustive(but=["tail"])
@pytest.mark.parametrize(
    ("x", "k", "p", "censored"),
    [
        pytest.param(Y, K, 0.4, None, id="middle"),
        pytest.param(TIED, K, 0.4, None, id="ties"),
        pytest.param(Y, K, 0.7, None, id="threshold"),
        pytest.param(Y, K, 0.97, None, id="tail"),
        pytest.param(CAPPED, K, 0.9, CENSORED, id="censored"),
        pytest.param(Y, 0, 0.6, None, id="no-tail"),
    ],
)
def test_a_weighted_shortfall(x, k, p, censored):
    result = elkit.expected_shortfall(x, p, k, 0, side="right", weights=W, censored=censored)
    oracle = Weighted(x, W, k, censored=censored)
    check_smooth(result, oracle.shortfall(p), partial(oracle.shortfall_statistic, p))


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(6))
def test_a_shortfall_whose_quantile_a_heavy_row_draws_either_way(seed):
    rng = np.random.default_rng(seed)
    x, weights, p = 1 + rng.pareto(6, 40), rng.lognormal(0, 2, 40), rng.uniform(0.1, 0.6)
    shortfall = partial(elkit.expected_shortfall, x, p, side="right", weights=weights)
    result, oracle = shortfall(k=0, m=0), Weighted(x, weights, 0)
    low = result.confidence_interval().low
    assert [result.statistic(low), oracle.shortfall_statistic(p, low)] == close([CUT, CUT])
    with_tail = shortfall(k=10, m=0)
    assert with_tail.statistic(with_tail.confidence_interval().low) == close(CUT)


def test_a_weighted_left_shortfall():
    result, oracle = (
        elkit.expected_shortfall(-Y, 0.1, 0, K, side="left", weights=W),
        Weighted(Y, W, K),
    )
    check_smooth(result, -oracle.shortfall(0.9), lambda v: oracle.shortfall_statistic(0.9, -v))


def test_a_row_of_no_weight_is_not_in_the_tail():
    weights = np.where(np.isin(np.argsort(np.argsort(Y)), [3, 40, N - 9, N - 1]), 0.0, W)
    result, oracle = elkit.quantile(Y, 0.97, K, 0, weights=weights), Weighted(Y, weights, K)
    check_smooth(result, oracle.quantile(0.97), partial(oracle.quantile_statistic, 0.97))


@pytest.mark.exhaustive(but=["weights"])
@each_case
def test_a_ratio_of_means(y, k, columns):
    tail, w = Tail.of(y, k, columns.get("censored")), columns.get("weights", 1.0)
    check_smooth(
        elkit.ratio_of_means(y, D, k, 0, **columns),
        np.sum(w * tail.power(y, 1)) / np.sum(w * D),
        lambda value: smooth_statistic(y, tail, lambda x, _: w * (x[1] - value * D)),
    )


@pytest.mark.exhaustive(but=["both"])
@each_case
def test_a_regression(y, k, columns):
    tail, w = Tail.of(y, k, columns.get("censored")), columns.get("weights", 1.0)
    result = elkit.regression(y, DESIGN, k, 0, **columns)
    beta = np.linalg.solve(w * DESIGN.T @ DESIGN, w * DESIGN.T @ tail.power(y, 1))

    def g(x, beta):
        return w * DESIGN.T * (x[1] - DESIGN @ beta)

    def of_slope(slope):
        start = beta[0] + (beta[1] - slope) * Z.mean()
        return smooth_statistic(y, tail, lambda x, free: g(x, [free[0], slope]), [start])

    check_smooth(result.profile(1), beta[1], of_slope)
    both = beta + np.array([0.1, -0.15])
    assert result.statistic(both) == close(smooth_statistic(y, tail, lambda x, _: g(x, both)))


def mean_and_rate(x, theta, d):
    return jnp.stack([x - theta[0], x * x - theta[1] * d])


@pytest.mark.exhaustive
@each_case
def test_estimating_equations(y, k, columns):
    tail, w = Tail.of(y, k, columns.get("censored")), columns.get("weights", np.ones(N))
    result = elkit.estimating_equations(y, mean_and_rate, [2.0, 1.0], k, 0, covariates=D, **columns)
    mean, rate = w @ tail.power(y, 1) / w.sum(), w @ tail.power(y, 2) / (w @ D)
    assert result.estimate == pytest.approx([mean, rate], 1e-7)

    def of_rate(value):
        def g(x, free):
            return w * np.array([x[1] - free[0], x[2] - value * D])

        return smooth_statistic(y, tail, g, [mean], order=2)

    check_smooth(result.profile(1), rate, of_rate)


@pytest.mark.exhaustive(but=["weights"])
@each_case
def test_a_comparison(y, k, columns):
    tail, w = Tail.of(y, k, columns.get("censored")), columns.get("weights", np.ones(N))
    pairs = {name: (column[TREATED], column[~TREATED]) for name, column in columns.items()}
    result = elkit.compare(y[TREATED], y[~TREATED], k, 0, **pairs)
    means = [np.average(tail.power(y, 1), weights=w * arm) for arm in (TREATED, ~TREATED)]
    assert [result.treatment.estimate, result.control.estimate] == pytest.approx(means, 1e-7)

    def statistic(contrast, value):
        def g(x, free):
            treatment = contrast.a(value, free[0])
            return w * np.array([TREATED * (x[1] - treatment), ~TREATED * (x[1] - free[0])])

        return smooth_statistic(y, tail, g, means[1:])

    for name, contrast in oracles.CONTRASTS.items():
        check_smooth(getattr(result, name), contrast.of(*means), partial(statistic, contrast))
    equal = statistic(oracles.CONTRASTS["difference"], 0.0)
    assert result.pvalue == close(stats.chi2.sf(equal, 1))


def binomial(x, p):
    statistic = np.vectorize(lambda value: risk_oracles.binomial(x, p, value), otypes=[float])
    return Profile(statistic, np.sort(x)[int(len(x) * p)], np.unique(x))


@each_contrast
@pytest.mark.parametrize(
    "samples",
    [(Y, OTHER), (np.round(6 * Y), np.round(6 * OTHER))],
    ids=["continuous", "integers"],
)
def test_two_quantiles_by_enumeration(kind, samples):
    pairs = list(zip(samples, (0.43, 0.61), strict=True))
    result = getattr(elkit, kind)(*(elkit.quantile(x, p, 0, 0) for x, p in pairs))
    a, b = (binomial(x, p) for x, p in pairs)
    estimate = oracles.CONTRASTS[kind].of(a.estimate, b.estimate)
    assert result.estimate == pytest.approx(estimate, 1e-12)
    for level in (0.5, 0.95, 0.99):
        expected = oracles.enumerated_limits(kind, a, b, stats.chi2.ppf(level, 1))
        assert result.confidence_interval(level) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    # These are exact in binary, so that on integers an atom of a meets one of b.
    step = 0.5 if kind == "difference" and samples[0] is not Y else 0.125
    values = step * (np.round(estimate / step) + np.arange(-5, 6))
    assert result.statistic(values) == close([oracles.at_atoms(kind, a, b, v) for v in values])


@each_contrast
@pytest.mark.parametrize("levels", [(0.43, 0.97), (0.74, 0.77), (0.98, 0.96)], ids=str)
def test_two_quantiles_with_tails(kind, levels):
    pairs = list(zip((Y, OTHER), levels, strict=True))
    result = getattr(elkit, kind)(*(elkit.quantile(x, p, K, 0) for x, p in pairs))
    a, b = (oracles.quantile_profile(x, p, K) for x, p in pairs)
    estimate = oracles.CONTRASTS[kind].of(a.estimate, b.estimate)
    assert result.estimate == pytest.approx(estimate, 1e-7)
    statistic = partial(oracles.contrast_statistic, kind, a, b)
    check_steps(result, statistic, estimate + np.array([-0.08, 0.15]))


@pytest.mark.exhaustive
@each_contrast
@pytest.mark.parametrize("order", [1, -1], ids=["quantile-first", "mean-first"])
def test_a_quantile_and_a_mean(kind, order):
    mean = elkit.mean(OTHER, K, 0)
    result = getattr(elkit, kind)(*(elkit.quantile(Y, 0.43, 0, 0), mean)[::order])
    a, b = (binomial(Y, 0.43), Profile(mean.statistic, mean.estimate))[::order]
    estimate = oracles.CONTRASTS[kind].of(a.estimate, b.estimate)
    assert result.estimate == pytest.approx(estimate, 1e-9)
    statistic = partial(oracles.contrast_statistic, kind, a, b)
    check_steps(result, statistic, estimate + np.array([-0.2, -0.05, 0.1, 0.3]))


@pytest.mark.exhaustive
@each_contrast
@pytest.mark.parametrize(("k", "p"), [(K, 0.5), (K, 0.95), (0, 0.6)])
def test_two_shortfalls(kind, k, p):
    parts = [elkit.expected_shortfall(x, p, k, 0) for x in (Y, OTHER)]
    a, b = (Profile(part.statistic, part.estimate) for part in parts)
    check_smooth(
        getattr(elkit, kind)(*parts),
        oracles.CONTRASTS[kind].of(a.estimate, b.estimate),
        partial(oracles.contrast_statistic, kind, a, b),
    )


@pytest.mark.exhaustive
@each_contrast
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda x: elkit.mean(x, K, 0).tail_index(), id="tail-indices"),
        pytest.param(
            lambda x: elkit.ratio(elkit.mean(x, 0, 0), elkit.mean(D * x[0], 0, 0)), id="ratios"
        ),
    ],
)
def test_contrasts_of_indices_and_of_ratios(kind, make):
    a, b = make(Y), make(OTHER)
    result = getattr(elkit, kind)(a, b)

    def statistic(value):
        def total(t):
            return a.statistic(t * value if kind == "ratio" else t + value) + b.statistic(t)

        ends = b.estimate, a.estimate / value if kind == "ratio" else a.estimate - value
        bounds = np.clip(sorted(ends), *b.confidence_interval(0.9999))
        return optimize.minimize_scalar(total, bounds=bounds, options={"xatol": 1e-9}).fun

    estimate = a.estimate / b.estimate if kind == "ratio" else a.estimate - b.estimate
    check_smooth(result, estimate, statistic)
