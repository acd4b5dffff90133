"""Stated bounds, against closed forms for a capped Pareto tail and SciPy's optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from scipy.integrate import quad

import elkit
from elkit._model import quadrature
from elkit._model.sample import Tail
from elkit._runtime.placement import float64

pytestmark = pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")

N, K, CUT = 400, 30, stats.chi2.ppf(0.95, 1)
X = np.sort(1 + np.random.default_rng(3).pareto(0.9, N))
THRESHOLD, HIGH = X[-K], 3 * X[-1]


def capped_mean(alpha, start, high):
    """E[min(X, high) | X > start] in a Pareto tail."""
    span = np.log(high / start)
    return start * (1 + span * special.exprel((1 - alpha) * span))


def tail_cost(alpha, x, high):
    """Twice the log-likelihood lost. A value at the bound is known only to reach it."""
    exact, logs = np.sum(x[-K:] < high), np.log(x[-K:] / x[-K]).sum()
    return 2 * (exact * np.log(exact / logs / alpha) - exact + alpha * logs)


def least(function, grid):
    place = np.argmin([function(each) for each in grid])
    bracket = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
    return optimize.minimize_scalar(function, bounds=bracket, options={"xatol": 1e-10}).fun


def statistic_for_mean(x, high, value):
    counts = np.append(np.ones(N - K), K)

    def total(alpha):
        g = np.append(x[:-K], capped_mean(alpha, x[-K], high)) - value
        if g.max() <= 0:
            return 1e9
        ends = (1e-12 - 1) / g.max(), (1e-12 - 1) / g.min()
        tilt = optimize.brentq(lambda at: counts @ (g / (1 + at * g)), *ends, xtol=1e-16)
        return 2 * counts @ np.log1p(tilt * g) + tail_cost(alpha, x, high)

    return least(total, np.geomspace(0.1, 5, 60))


@pytest.mark.slow
@pytest.mark.parametrize("high", [X[-3], X[-1], HIGH, 1e6 * HIGH, 1e15 * HIGH])
def test_a_mean_has_the_limits_of_a_brute_force_solver(high):
    x = np.minimum(X, high)
    limits = elkit.mean(x, K, 0, bounds=(None, high)).confidence_interval()
    assert 0 < limits.low < limits.high < high
    assert [statistic_for_mean(x, high, each) for each in limits] == pytest.approx([CUT] * 2, 1e-6)
    mirrored = elkit.mean(-x, 0, K, bounds=(-high, None)).confidence_interval()
    assert mirrored == pytest.approx((-limits.high, -limits.low), 1e-8)


def shortfall(alpha, mass, beyond):
    start = THRESHOLD * (mass / beyond) ** (1 / alpha)
    return capped_mean(alpha, min(start, HIGH), HIGH)


def statistic_for_shortfall(value, beyond):
    def total(alpha):
        masses = beyond, 0.9
        if not shortfall(alpha, masses[0], beyond) < value < shortfall(alpha, masses[1], beyond):
            return 1e9
        mass = optimize.brentq(lambda q: shortfall(alpha, q, beyond) - value, *masses, xtol=1e-15)
        of_mass = special.kl_div(K, N * mass) + special.kl_div(N - K, N * (1 - mass))
        return 2 * of_mass + tail_cost(alpha, X, HIGH)

    return least(total, np.geomspace(0.2, 5, 200))


@pytest.mark.slow
def test_a_shortfall_meets_the_bound_and_stays_there():
    beyond = np.array([1e-2, 1e-3, 5e-4, 1e-12])
    result = elkit.expected_shortfall(X, 1 - beyond, K, 0, bounds=(None, HIGH))
    alpha = K / np.log(X[-K:] / THRESHOLD).sum()
    assert result.estimate == pytest.approx([shortfall(alpha, K / N, b) for b in beyond], 1e-8)
    low, high = result.confidence_interval()
    assert high[1:] == pytest.approx(HIGH, 1e-12)
    assert low[-1] == pytest.approx(HIGH, 1e-12)
    limits = [*zip(low[:3], beyond[:3], strict=True), (high[0], beyond[0])]
    assert [statistic_for_shortfall(*each) for each in limits] == pytest.approx([CUT] * 4, 1e-5)
    assert result.statistic(low)[:3] == pytest.approx(CUT, 1e-6)
    assert np.all(result.statistic(HIGH)[1:] < CUT)
    assert np.isinf(result.statistic(1.001 * HIGH)).all()
    left = elkit.expected_shortfall(-X, beyond, 0, K, side="left", bounds=(-HIGH, None))
    np.testing.assert_allclose(left.confidence_interval(), (-high, -low), rtol=1e-8)


@pytest.mark.slow
def test_a_quantile_is_that_with_no_bound_cut_off_there():
    p = np.array([0.5, 0.99, 0.999, 1 - 1e-9])
    bounded, free = (elkit.quantile(X, p, K, 0, bounds=(0, high)) for high in (HIGH, None))
    np.testing.assert_allclose(bounded.estimate, np.minimum(free.estimate, HIGH), rtol=1e-9)
    expected = np.minimum(free.confidence_interval(), HIGH)
    np.testing.assert_allclose(bounded.confidence_interval(), expected, rtol=1e-7)
    assert bounded.statistic(HIGH)[-1] == 0
    assert np.isinf(bounded.statistic(1.001 * HIGH)).all()


def test_a_bound_ends_the_interval_of_a_quantile_on_a_side_with_no_tail():
    assert elkit.quantile(X, 0.997, 0, 0).confidence_interval().high == np.inf
    assert elkit.quantile(X, 0.997, 0, 0, bounds=(0, HIGH)).confidence_interval().high == HIGH
    assert elkit.quantile(X, 0.003, 0, 0, bounds=(0, HIGH)).confidence_interval().low == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("tail", [elkit.GeneralizedPareto(), "robust"])
def test_other_tails_agree_with_the_expectation_of_the_capped_value(tail):
    capped = elkit.expectation(X, lambda x: jnp.minimum(x, HIGH), K, 0, tail=tail)
    bounded = elkit.mean(X, K, 0, tail=tail, bounds=(None, HIGH))
    assert bounded.confidence_interval() == pytest.approx(capped.confidence_interval(), 1e-6)


@pytest.mark.exhaustive
def test_a_g_that_outgrows_every_power_has_an_expectation_under_a_bound():
    x = np.log(X) + 1
    alpha, high = K / np.log(x[-K:] / x[-K]).sum(), 2 * x[-1]
    rise = integrate.quad(lambda at: np.exp(at) * (at / x[-K]) ** -alpha, x[-K], high)[0]
    expected = (np.exp(x[:-K]).sum() + K * (np.exp(x[-K]) + rise)) / N
    result = elkit.expectation(x, jnp.exp, K, 0, bounds=(None, high))
    assert result.estimate == pytest.approx(expected, 1e-8)
    assert np.isfinite(result.confidence_interval()).all()


@pytest.mark.exhaustive
def test_an_array_of_bounds_is_a_batch_and_a_limit_has_a_slope_in_its_bound():
    step = 1e-3 * HIGH
    limits = elkit.mean(X, K, 0, bounds=(0, HIGH + step * np.array([-1, 1]))).confidence_interval()

    def limit(high):
        return elkit.pure.mean(X, K, "auto", bounds=(0, high)).confidence_interval().high

    with jax.enable_x64(True):
        slope = float(jax.jit(jax.grad(limit))(HIGH))
    assert slope == pytest.approx(np.diff(limits.high)[0] / (2 * step), 1e-5)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((None, 8.5), "The value 9 lies above the upper bound, 8.5"),
        ((0, None), "The value -2.5 lies below the lower bound, 0"),
        ((20, -20), "not below the upper bound"),
        ((None, np.nan), "must be finite"),
        ((None, 1e300), "too far out"),
        ((None, [10, 5]), "The value 9 of sample 1 lies above"),
        (10, "must be a pair"),
        ((0, "10"), "must be numeric"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        elkit.mean([1, -2.5, 9, 4], 0, 0, bounds=bounds)


def paragraphs(result):
    return [" ".join(each.split()) for each in result.summary().split("\n\n")[2:]]


@pytest.mark.slow
def test_the_summary_offers_a_bound_first():
    marginal = X ** (K / np.log(X[-K:] / THRESHOLD).sum() / 1.5)  # with a Hill estimate of 1.5
    assert "only just" in elkit.mean(marginal, K, 0).summary().replace("\n", " ")
    unbounded = [
        elkit.mean(X, K, 0),
        elkit.mean(X, K, 0).profile(0),
        elkit.quantile(X, 0.997, 0, 0),
    ]
    for result in (*unbounded, elkit.mean(marginal, K, 0), elkit.mean(X, [K, K + 1], 0)):
        assert "bounds=(None, high)" in paragraphs(result)[0]
    assert "bounds=(low, None)" in paragraphs(elkit.mean(-X, 0, K))[0]
    assert "bounds=" not in elkit.mean(X**0.25, K, 0).summary()
    assert "bounds=" not in elkit.mean(X, K, 0).tail_index().summary()


def test_values_that_pile_up_at_a_stated_bound_are_no_cause_for_caution():
    x = np.minimum(X, X[-10])
    assert [each.kind for each in elkit.mean(x).cautions] == ["cap"]
    result = elkit.mean(x, bounds=(None, X[-10]))
    assert result.cautions == ()
    assert "every value is at most" in result.summary()


@pytest.mark.parametrize("order", [0.5, 1.0, 4.0])
@pytest.mark.parametrize("ceiling", [1.0, 1.5, 1e3, 1e12])
@pytest.mark.parametrize("params", [(0.4, 0.0), (1.0, 0.0), (1.5, 0.2), (0.0, 3.0), (900.0, 0.0)])
def test_a_capped_moment_is_its_integral(params, ceiling, order):
    (alpha, beta), end = params, np.log(ceiling)

    def with_density(t):
        return np.expm1(order * t) * (alpha + 2 * beta * t) * np.exp(-(alpha + beta * t) * t)

    atom = np.expm1(order * end) * np.exp(-(alpha + beta * end) * end)
    breaks = end * np.geomspace(1e-5, 0.9, 20) if end else None
    expected = (
        atom + quad(with_density, 0, end, points=breaks, epsabs=0, epsrel=1e-12, limit=200)[0]
    )
    tail = Tail(elkit.TemperedPareto(), 1, 2.0, 1.0, None, None, 1.0, ceiling=2 * ceiling)
    with float64():
        found = float(quadrature.capped_excess(tail, np.array(params), order))
    assert found == pytest.approx(expected, rel=1e-9)
