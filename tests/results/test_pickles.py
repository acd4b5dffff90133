"""Results that hold a user's code, or other results. The contract suite has the plain ones."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import elkit

LOSSES = elkit.datasets.danish()


def copy_of(result):
    return pickle.loads(pickle.dumps(result))


class Exponential:
    def log_density(self, params, x, threshold):
        return -params[0] - (x - threshold) * jnp.exp(-params[0])

    def quantile(self, params, survival, threshold):
        return threshold - jnp.exp(params[0]) * jnp.log(survival)

    def initial(self, x, threshold):
        return jnp.log(jnp.mean(x - threshold))[None]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: elkit.mean(LOSSES, 58, 0).profile(lambda mean: jnp.log(mean)),
        lambda: elkit.mean(LOSSES, 58, 0).tail_index(),
        lambda: elkit.mean(LOSSES, tail="robust"),
        lambda: elkit.mean(np.log(LOSSES), 58, 0, tail=Exponential()),
        lambda: elkit.ratio(elkit.mean(LOSSES, 58, 0), elkit.quantile(LOSSES[1:], 0.5, 58, 0)),
        lambda: elkit.sweep(LOSSES, [40, 58]).result,
    ],
)
def test_a_copy_has_the_same_answers_and_summary(make):
    result = make()
    np.testing.assert_array_equal(
        copy_of(result).confidence_interval(), result.confidence_interval()
    )
    assert copy_of(result).summary() == result.summary()


def test_both_forms_of_an_estimator_pickle_by_name():
    for function in (elkit.quantile, elkit.pure.quantile):
        assert copy_of(function) is function
