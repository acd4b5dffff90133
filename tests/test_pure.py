import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elkit


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@jax.jit
def answers(x, k, value):
    fit = elkit.pure.mean(x, k)
    return jnp.array([fit.estimate, *fit.confidence_interval(0.9), fit.statistic(value)])


def eager(x, k, value):
    result = elkit.mean(x, k=k, m=0)
    return np.array([result.estimate, *result.confidence_interval(0.9), result.statistic(value)])


@pytest.mark.slow
def test_jit_and_vmap_match_the_eager_calls_and_mark_bad_samples(reference):
    good, unbounded = reference("frechet"), reference("unbounded")
    bad = [-good, np.ones(500), np.r_[good[1:], np.nan], np.minimum(good, 2), good, good]
    x = np.array([good, unbounded * 1e90, *bad])
    k, value = np.array([25, 30, 25, 25, 25, 25, 1, 499]), np.array([1.6, 3e90, *[1.6] * 6])
    found = np.asarray(jax.vmap(answers)(x, k, value))
    for row in (0, 1):
        assert found[row] == pytest.approx(eager(x[row], k[row], value[row]), rel=1e-9)
    assert np.isnan(found[2:]).all()


@pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")
@pytest.mark.slow
def test_gradients_match_finite_differences(reference):
    jacobian = jax.jit(jax.jacrev(answers, argnums=(0, 2)))
    for name, value in (("frechet", 1.6), ("unbounded", 2.5), ("boundary", 6.0)):
        x = reference(name)
        by_data, by_value = map(np.asarray, jacobian(x, 25, value))
        finite = np.isfinite(eager(x, 25, value))

        def slope(step, shift, x=x, value=value, finite=finite):
            ahead, behind = (eager(x + s * step, 25, value + s * shift) for s in (1e-6, -1e-6))
            return (ahead[finite] - behind[finite]) / 2e-6

        for i in np.argsort(x)[[0, 250, -26, -25, -3]]:  # the middle, the threshold and the tail
            expected = slope(np.eye(len(x))[i], 0)
            assert by_data[finite, i] == pytest.approx(expected, rel=1e-5, abs=1e-7)
        assert by_value[finite] == pytest.approx(slope(0, 1), rel=1e-5, abs=1e-7)


@pytest.mark.slow
def test_two_tails_and_an_order(reference):
    fit = elkit.pure.moment(reference("competing"), 2, k=60, m=60)
    assert fit.confidence_interval() == pytest.approx((1.768219923048469, 5.481286804530707))


def test_nothing_calls_back_to_the_host(reference):
    assert "callback" not in str(jax.make_jaxpr(answers)(reference("frechet"), 25, 1.6))


def test_errors_while_tracing(reference):
    x = reference("frechet")
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit"):
        elkit.pure.mean(x, 25)
    with pytest.raises(ValueError, match="one integer"):
        elkit.pure.mean(x, "gomes")
    with pytest.raises(ValueError, match="vmap"):
        elkit.pure.mean(x.reshape(2, -1), 25)
    with pytest.raises(ValueError, match=r"elkit\.pure"):
        jax.jit(elkit.mean)(x)
