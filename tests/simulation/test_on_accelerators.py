"""What a simulation's program does differently for an accelerator, run on the CPU."""

import jax
import numpy as np
import pytest

import elkit
from elkit._data import passes
from elkit._runtime import placement
from elkit._simulation import program


@pytest.mark.parametrize(("length", "depth"), [(1000, 38), (997, 5), (50, 50), (61, 15), (9, 1)])
def test_two_short_sorts_select_the_largest_values(length, depth):
    x = np.random.default_rng(length).standard_cauchy((4, length))
    x[1], x[2], x[3] = x[1].round(), np.sort(x[2]), -abs(x[3])
    with jax.enable_x64(True):
        found = passes.top_by_groups(depth, jax.numpy.asarray(x))
    np.testing.assert_array_equal(found, -np.sort(-x)[:, :depth])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")
def test_a_limit_is_the_hosts_or_is_left_to_it(monkeypatch):
    x = np.random.default_rng(0).standard_exponential((6, 600)) ** (-1 / 2.2)
    x[0, 0] = -1e4  # no few nodes can stand for a middle with this in it
    expected = np.array(elkit.mean(x, k=30, m=0, axis=1).confidence_interval())

    def limits(sample):
        fit = elkit.pure.mean(sample, k=30, m=0)
        return program._at_first_try(fit).confidence_interval()

    monkeypatch.setattr(placement, "is_cpu", lambda _: False)
    card = jax.local_devices()[0]
    with jax.enable_x64(True), jax.default_device(card):
        found = np.array(jax.jit(jax.vmap(limits))(x))
    assert np.isnan(found[:, 0]).any()
    assert found[:, 1:] == pytest.approx(expected[:, 1:], rel=1e-8)
