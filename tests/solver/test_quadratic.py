"""The step that the quadratic model proposes."""

import jax
import jax.numpy as jnp
import numpy as np

from elkit._solver import quadratic


def test_a_step_descends_and_stays_in_the_box_whatever_the_curvature():
    rng, count, size = np.random.default_rng(0), 2000, 5
    gradient = rng.normal(size=(count, size)) * 10.0 ** rng.integers(-2, 1, (count, 1))
    half, outward = rng.normal(size=(count, size, size)), rng.integers(-1, 2, (count, size))

    def step(gradient, hessian, outward):
        everywhere = jnp.ones(size, bool)
        return quadratic.minimise(gradient, hessian, np.zeros(size), everywhere, outward, 2.0, size)

    with jax.enable_x64(True):
        steps = np.asarray(jax.jit(jax.vmap(step))(gradient, half + half.mT, outward).newton)
    moves = steps.any(axis=1)
    assert moves.mean() > 0.9
    assert (np.sum(gradient * steps, axis=1)[moves] < 0).all()
    assert (outward * steps <= 0).all()
