import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elkit

pytestmark = pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def answers(fit, value):
    """The estimate, both limits and a statistic, of a traced fit or an eager result."""
    return jnp.array([fit.estimate, *fit.confidence_interval(0.9), fit.statistic(value)])


def interval(fit):
    return jnp.array([fit.estimate, *fit.confidence_interval(0.9)])


@pytest.mark.exhaustive
def test_automatic_tails_match_the_eager_call_on_hard_samples(reference):
    rng, heavy = np.random.default_rng(0), reference("frechet")
    two_tails = rng.standard_t(2, 500)
    capped = np.minimum(rng.pareto(0.7, 500), 1e3)
    capped[:3] = 1e5  # no tail, and a middle that compression cannot follow
    good = [
        *(heavy, -heavy, reference("unbounded"), reference("boundary"), two_tails, capped),
        *(rng.random(500), heavy.round(1), heavy.round(1) * (1 + 1e-12 * rng.random(500))),
        *(heavy * 1e-250, heavy * 1e250, two_tails * 1e100, rng.random(500) * 1e-250),
    ]
    bad = [np.ones(500), np.r_[heavy[1:], np.nan], np.r_[heavy[1:], np.inf]]

    def run(x):
        fit = elkit.pure.mean(x, "auto", "auto")
        return interval(fit), fit.k, fit.m, fit.valid

    found, k, m, valid = map(np.asarray, jax.jit(jax.vmap(run))(np.array(good + bad)))
    assert valid.tolist() == [True] * len(good) + [False] * len(bad)
    assert np.isnan(found[len(good) :]).all()
    assert len(set(zip(k[valid] > 0, m[valid] > 0, strict=True))) == 4
    for row, x in enumerate(good):
        eager = elkit.mean(x)
        assert (k[row], m[row]) == (eager.k, eager.m), row
        assert found[row] == pytest.approx(np.asarray(interval(eager)), rel=1e-7, abs=0), row


@pytest.mark.slow
def test_a_traced_size_and_gradients_match_the_eager_call(reference):
    @jax.jit
    def run(x, k, value):
        def twice(x, value):
            return (answers(elkit.pure.mean(x, k, 0), value),) * 2

        return jax.jacrev(twice, (0, 1), has_aux=True)(x, value)

    def eager(x, value):
        return np.asarray(answers(elkit.mean(x, k=25, m=0), value))

    for name, value in (("frechet", 1.6), ("unbounded", 2.5), ("boundary", 6.0)):
        x = reference(name)
        (by_data, by_value), found = jax.tree.map(np.asarray, run(x, 25, value))
        assert found == pytest.approx(eager(x, value), rel=1e-8)
        finite = np.isfinite(found)

        def slope(step, shift, x=x, value=value, finite=finite):
            ahead, behind = (eager(x + s * step, value + s * shift) for s in (1e-6, -1e-6))
            return (ahead[finite] - behind[finite]) / 2e-6

        for i in np.argsort(x)[[0, 250, -26, -25, -3]]:  # the middle, the threshold and the tail
            expected = slope(np.eye(len(x))[i], 0)
            assert by_data[finite, i] == pytest.approx(expected, rel=1e-5, abs=1e-7)
        assert by_value[finite] == pytest.approx(slope(0, 1), rel=1e-5, abs=1e-7)

    x = reference("frechet")
    for sample, k in ((-x, 25), (np.minimum(x, 2), 25), (x, 1), (x, 499)):
        assert np.isnan(run(sample, k, 1.6)[1]).all()


@pytest.mark.slow
def test_a_second_derivative_matches_finite_differences(reference):
    x = reference("frechet")[:80]
    bend = jax.jit(jax.grad(jax.grad(lambda value: elkit.pure.mean(x, 10, 0).statistic(value))))
    around = elkit.mean(x, k=10, m=0).statistic(1.6 + 1e-3 * np.arange(-1, 2))
    assert float(bend(1.6)) == pytest.approx(np.diff(around, 2)[0] / 1e-6, rel=1e-3)


@pytest.mark.exhaustive
def test_the_variance_matches_the_eager_call(reference):
    x = np.sqrt(reference("frechet"))
    run = jax.jit(lambda x: interval(elkit.pure.variance(x, 25, 0)))
    for sample in (x, x * 1e100):
        expected = np.asarray(interval(elkit.variance(sample, k=25, m=0)))
        assert np.asarray(run(sample)) == pytest.approx(expected, rel=1e-7)
    assert np.isnan(run(x * 1e200)).all()  # it is too large for a float


@pytest.mark.exhaustive
def test_surplus_equations_that_close_over_a_traced_value():
    x = np.random.default_rng(0).normal(1.0, 2.0, 80)

    def run(estimator, variance):
        def g(x, mean):
            return jnp.array([x - mean, (x - mean) ** 2 - variance])

        return interval(estimator(x, g, 1.0, k=0, m=0))

    def twice(variance):
        return (run(elkit.pure.estimating_equations, variance),) * 2

    slope, found = map(np.asarray, jax.jit(jax.jacrev(twice, has_aux=True))(4.0))
    behind, at, ahead = (np.asarray(run(elkit.estimating_equations, v)) for v in (3.999, 4, 4.001))
    assert found == pytest.approx(at, rel=1e-7)
    assert slope == pytest.approx((ahead - behind) / 0.002, rel=1e-3, abs=1e-6)


@pytest.mark.exhaustive
def test_a_function_is_probed_inside_jit_unless_it_closes_over_a_traced_value(reference):
    x = reference("frechet")

    def premium(x, retention, **stated):
        return elkit.pure.expectation(x, lambda x: jnp.maximum(x - retention, 0), 25, **stated)

    @jax.jit
    def run(x, retention):
        root = elkit.pure.estimating_equations(x, lambda x, t: jnp.maximum(x - 9, 0) - t, 0.1, 25)
        traced = premium(x, retention, growth=1, kinks=retention)
        return premium(x, 9.0).estimate, traced.estimate, root.estimate

    tail = np.sort(x)[-25:]
    alpha = 1 / np.mean(np.log(tail / tail[0]))
    expected = 25 / len(x) * tail[0] ** alpha * 9 ** (1 - alpha) / (alpha - 1)
    assert np.array(run(x, 9.0)) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(ValueError, match="growth="):
        jax.jit(premium)(x, 9.0)


@pytest.mark.exhaustive
def test_two_tails_and_an_order(reference):
    run = jax.jit(lambda x: elkit.pure.moment(x, 2, k=60, m=60).confidence_interval())
    assert run(reference("competing")) == pytest.approx((1.768219923048469, 5.481286804530707))


def test_errors_while_tracing(reference):
    x = reference("frechet")
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit"):
        elkit.pure.mean(x, 25)
    with pytest.raises(ValueError, match="one integer"):
        elkit.pure.mean(x, "gomes")
    with pytest.raises(ValueError, match="vmap"):
        elkit.pure.mean(x.reshape(2, -1), 25)
