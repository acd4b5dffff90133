import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import elkit


def answers(result):
    return np.array([result.estimate, *result.confidence_interval()])


@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e-7, 3.0, 1e30, 1e100])
@pytest.mark.parametrize(
    ("name", "order", "k", "m"),
    [("frechet", 0.5, 25, 0), ("frechet", 1, 0, 0), ("competing", 2, 60, 60), ("odd", 3, 40, 40)],
)
def test_scaling(name, order, k, m, scale, reference):
    x = reference(name)
    plain, scaled = (elkit.moment(data, order, k=k, m=m) for data in (x, x * scale))
    assert answers(scaled) == pytest.approx(answers(plain) * scale**order, rel=1e-8, abs=0)
    value = 0.9 * plain.estimate
    assert scaled.statistic(value * scale**order) == pytest.approx(plain.statistic(value), rel=1e-8)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_an_answer_beyond_the_floats_is_refused(scale, reference):
    with pytest.raises(ValueError, match="Rescale"):
        elkit.moment(reference("odd") * scale, 4, k=40, m=40)


@pytest.mark.parametrize(("name", "order", "k", "m"), [("frechet", 1, 25, 0), ("odd", 3, 50, 30)])
def test_reflection(name, order, k, m, reference):
    x = reference(name)
    estimate, low, high = answers(elkit.moment(x, order, k=k, m=m))
    reflected = answers(elkit.moment(-x, order, k=m, m=k))
    assert reflected == pytest.approx([-estimate, -high, -low], rel=1e-8)


def test_absolute_moment_of_a_reflected_sample(reference):
    x = reference("odd")
    one, other = (elkit.moment(s * x, 1.5, k=40, m=40, absolute=True) for s in (1, -1))
    assert answers(one) == pytest.approx(answers(other), rel=1e-8)


def test_owens_likelihood_follows_a_large_shift(reference):
    x = np.round(reference("frechet"), 4)
    shifted = answers(elkit.mean(x + 1e9, k=0, m=0)) - 1e9
    assert shifted == pytest.approx(answers(elkit.mean(x, k=0, m=0)), abs=1e-6)


@pytest.mark.parametrize(
    "store",
    [
        list,
        tuple,
        np.sort,
        np.random.default_rng(0).permutation,
        lambda x: x.astype(np.int32),
        lambda x: x.astype(np.uint16),
        lambda x: x.astype(np.float32),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(object),
        jnp.asarray,
        pd.Series,
        lambda x: pd.Series(x, dtype="Int64"),
        pl.Series,
    ],
)
def test_storage_and_row_order(store, reference):
    x = np.round(reference("frechet") * 10)  # with ties at the threshold
    result = elkit.mean(store(x), k=25, m=0)
    assert answers(result) == pytest.approx(answers(elkit.mean(x, k=25, m=0)), rel=1e-12)
    assert isinstance(result.statistic([16.0, 17.0]), np.ndarray)


def test_the_callers_array_and_the_result_are_independent(reference):
    x = reference("frechet")
    before, result = x.copy(), elkit.mean(x, k=25, m=0)
    far = result.statistic(0.7)  # this needs every point of the middle
    assert np.array_equal(x, before)
    x[:] = 1
    assert result.statistic(0.7) == far


def test_the_callers_jax_settings_are_untouched(reference):
    before = dict(jax.config.values)
    str(elkit.mean(reference("frechet"), k=25))
    assert dict(jax.config.values) == before
    assert jnp.ones(1).dtype == jnp.float32  # so importing elkit did not enable 64 bits either
