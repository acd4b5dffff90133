import jax
import numpy as np
import pytest

import elkit


@pytest.fixture(scope="module")
def samples():
    return np.random.default_rng(0).exponential(size=(300, 600)) ** (-1 / 2.2)


def test_a_batch_of_several_chunks_equals_single_calls(samples):
    k, levels = 20 + np.arange(300) % 30, np.linspace(0.5, 0.99, 300)
    batch = elkit.mean(samples, k=k, m=0, axis=1)
    low, high = batch.confidence_interval(levels)
    statistic = batch.statistic(1.6)
    for i in (0, 111, 255, 256, 299):
        single = elkit.mean(samples[i], k=k[i], m=0)
        expected = (single.estimate, *single.confidence_interval(levels[i]), single.statistic(1.6))
        assert (batch.estimate[i], low[i], high[i], statistic[i]) == pytest.approx(
            expected, rel=1e-9
        )


def test_axes_sizes_and_levels_broadcast(samples):
    cube = samples[:6].reshape(2, 3, 600).transpose(0, 2, 1)
    result = elkit.mean(cube, k=np.array([20, 30])[:, None, None], m=0, axis=1)
    low, _ = result.confidence_interval(np.array([0.9, 0.95])[:, None, None, None])
    assert result.estimate.shape == result.status.shape == result.n.shape == (2, 2, 3)
    assert low[0, 1, 1, 2] == pytest.approx(
        elkit.mean(samples[5], k=30).confidence_interval(0.9).low
    )
    assert "12 samples" in str(result)
    with pytest.raises(ValueError, match="Cannot broadcast confidence_level"):
        result.confidence_interval([0.9, 0.95])


def test_the_default_axis_is_zero(samples):
    by_column = elkit.mean(samples[:3].T, k=25, m=0).estimate
    assert by_column == pytest.approx([elkit.mean(x, k=25, m=0).estimate for x in samples[:3]])
    assert elkit.mean(samples[:3], k=25, m=0, axis=None).n == 1800


def test_bad_samples_spoil_no_other(samples):
    x = samples[:10].copy()
    x[1], x[2, 0], x[3], x[4], x[5, 7] = 1.0, np.inf, -x[3], np.minimum(x[4], 1.5), np.nan
    with pytest.warns(elkit.ElkitWarning, match="5 have no result") as caught:
        result = elkit.mean(x, k=25, m=0, axis=1, nan_policy="propagate")
    assert len(caught) == 1
    faults = ["constant", "infinite_data", "bad_threshold", "tied_tail", "nan"]
    assert list(result.status) == ["ok", *faults, *["ok"] * 4]
    good, clean = result.status == "ok", elkit.mean(samples[:10], k=25, m=0, axis=1)
    for answer in (
        lambda r: r.estimate,
        lambda r: r.confidence_interval().low,
        lambda r: r.test(1.6).pvalue,
        lambda r: r.optimum(1.6).lambda2,
    ):
        assert answer(result)[good] == pytest.approx(answer(clean)[good], rel=1e-12)
        assert np.isnan(answer(result)[~good]).all()


@pytest.mark.slow
def test_samples_with_different_tails_share_a_batch(reference):
    x, k, m = reference("odd"), [0, 40, 40], [0, 0, 30]
    batch = elkit.mean(x, k=k, m=m)
    singles = [elkit.mean(x, k=a, m=b).confidence_interval() for a, b in zip(k, m, strict=True)]
    assert np.transpose(batch.confidence_interval()) == pytest.approx(np.array(singles), rel=1e-9)
    best = batch.optimum(0.01)
    assert best.weights.sum(axis=1) + best.mass_right + best.mass_left == pytest.approx(1)


def test_a_new_n_k_or_order_does_not_compile(samples, caplog):
    elkit.moment(samples[0], 1.1, k=20, m=0).confidence_interval()  # The mean has its own kernel.
    with jax.log_compiles():
        for n in range(200, 600, 37):
            elkit.moment(samples[0, :n], 300 / (n + 200), k=n // 15, m=0).confidence_interval()
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
    assert caplog.records  # the log does show a compile
