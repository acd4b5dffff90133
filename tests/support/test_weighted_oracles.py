"""The weighted oracles against solvers of the primal problem, which reason in another way."""

import numpy as np
import pytest
import risk_oracles
import weighted_oracles as oracles
from row_oracles import primal_statistic
from scipy import optimize
from weighted_oracles import Profile, Tail, Weighted, smooth_statistic

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
N, K = 40, 12
X = np.sort(1 + RNG.pareto(4, N))
W, Z = RNG.lognormal(0, 0.5, N), RNG.uniform(size=N)


def close(expected):
    return pytest.approx(expected, rel=1e-7, abs=1e-7)


def primal(tail, equal, at_least=lambda *_: [1.0]):
    """The least statistic over the masses and α, by SLSQP. Constraints see the weighted masses."""

    def unpack(v):
        masses = W * np.exp(v[:N])
        return masses / masses.sum(), 1 + np.exp(v[N])

    def statistic(v):
        return 2 * (N * np.log(np.exp(v[:N]).mean()) - v[:N].sum()) + tail.statistic(unpack(v)[1])

    found = optimize.minimize(
        statistic,
        np.append(np.zeros(N), np.log(tail.alpha - 1)),
        method="SLSQP",
        bounds=[(-6, 4)] * (N + 1),
        constraints=[
            {"type": "eq", "fun": lambda v: equal(*unpack(v))},
            {"type": "ineq", "fun": lambda v: at_least(*unpack(v))},
        ],
        options={"ftol": 1e-12, "maxiter": 200},
    )
    at = unpack(found.x)
    return found.fun if abs(equal(*at)) < 1e-9 and min(at_least(*at)) > -1e-9 else np.inf


def test_smooth_equations_with_a_free_parameter():
    def g(x, free):
        return W * np.array([np.ones(N), Z]) * (x - free[0] - 0.3 * Z)

    found = smooth_statistic(X, Tail.of(X, K), lambda x, free: g(x[1], free), [1.2])
    assert found == close(primal_statistic(X, K, g, [1.2]))


def test_censoring():
    censored = np.isin(np.arange(N), [N - 1, N - 4, N - 5])
    found = smooth_statistic(X, Tail.of(X, K, censored), lambda x, _: x[1] - 1.7)
    assert found == close(risk_oracles.censored_mean(X, 1.7, K, ~censored))


@pytest.mark.parametrize(("p", "q"), [(0.4, X[9]), (0.4, X[22]), (0.7, 1.8), (0.95, 3.0)])
def test_a_quantile(p, q):
    tail = Tail.of(X, K)
    if q > tail.threshold:
        expected = primal(tail, lambda w, a: w[-K:].sum() * (tail.threshold / q) ** a - (1 - p))
    else:
        expected = min(
            primal(tail, lambda w, _, below=below: w @ below - p) for below in (q > X, q >= X)
        )
    assert Weighted(X, W, K).quantile_statistic(p, q) == close(expected)
    assert Weighted(-X, W, m=K).quantile_statistic(1 - p, -q) == close(expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("p", [0.4, 0.7, 0.95])
@pytest.mark.parametrize("factor", [0.92, 1.12])
def test_a_shortfall_with_each_place_for_its_quantile(p, factor):
    oracle = Weighted(X, W, K)
    tail, value = oracle.right, factor * oracle.shortfall(p)

    def in_tail(w, alpha):
        quantile = tail.threshold * (w[-K:].sum() / (1 - p)) ** (1 / alpha)
        return quantile * alpha / (alpha - 1) - value

    found = [primal(tail, in_tail, lambda w, _: [w[-K:].sum() - (1 - p)])]
    for i in range(N - K):
        if oracle.quantile_statistic(p, X[i]) < 8:

            def miss(w, alpha, i=i):
                return X[i] + w[i:] @ (tail.power(X, 1, alpha)[i:] - X[i]) / (1 - p) - value

            found.append(
                primal(tail, miss, lambda w, _, i=i: [p - sum(w[:i]), sum(w[: i + 1]) - p])
            )
    assert oracle.shortfall_statistic(p, value) == close(min(found))


@pytest.mark.parametrize("p", [0.13, 0.43, 0.77])
def test_whole_weights_give_the_estimates_of_repeated_rows(p):
    weights = 1 + np.arange(N) % 4
    oracle, repeated = Weighted(X, weights), np.repeat(X, weights)
    assert oracle.quantile(p + 1e-9) == repeated[round(100 * p)]
    assert oracle.shortfall(p) == close(repeated[round(100 * p) :].mean())


@pytest.mark.parametrize(("kind", "value"), [("difference", 2.0), ("ratio", 1.25)])
def test_contrasts_of_step_functions_on_a_dense_grid(kind, value):
    a, b = (
        Profile(np.vectorize(lambda q, x=x: risk_oracles.binomial(x, 0.5, q)), x[20], np.unique(x))
        for x in (np.round(12 * X), np.round(13 * X**1.2))
    )
    t = np.arange(8, 24, 1 / 16)
    t = np.append(t, oracles.CONTRASTS[kind].b(value, t))
    dense = np.min(a.statistic(oracles.CONTRASTS[kind].a(value, t).round(9)) + b.statistic(t))
    assert dense > 1
    assert oracles.at_atoms(kind, a, b, value) == close(dense)
    assert oracles.contrast_statistic(kind, a, b, value) == close(dense)


@pytest.mark.parametrize("p", [0.43, 0.72, 0.97])
def test_an_unweighted_quantile_by_its_closed_form(p):
    values, oracle = np.append(X[2::3], np.linspace(1.1, 4, 12)), Weighted(X, k=K)
    expected = [oracle.quantile_statistic(p, value) for value in values]
    assert oracles.quantile_profile(X, p, K).statistic(values) == close(expected)


def test_a_contrast_of_parabolas():
    a, b = Profile(lambda t: (t - 3) ** 2 / 0.5, 3.0), Profile(lambda t: (t - 2) ** 2 / 0.2, 2.0)
    assert oracles.contrast_statistic("difference", a, b, 2.5) == close(1.5**2 / 0.7)
    assert oracles.contrast_statistic("ratio", a, b, 2.5) == close(2**2 / (0.5 + 0.2 * 2.5**2))
