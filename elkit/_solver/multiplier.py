"""The λ at which the masses (4.5) meet the constraints, for given shapes and θ.

This is the concave problem of ordinary empirical likelihood, so Newton's steps need only stay where
every mass is positive.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from elkit._model import likelihood
from elkit._model.likelihood import Support
from elkit._model.sample import Sample
from elkit._model.shapes import Flag, PerEquation, Scalar
from elkit._solver import algebra, roots

_MOST_STEPS = 200  # each at least doubles λ while it is far too small
_GAIN = 1e-10  # the squared Newton decrement. The caller's next step squares it again
_MOST_OF_THE_WAY = 0.9  # to where a mass would be infinite


class Multiplier(NamedTuple):
    value: PerEquation
    unit: PerEquation  # a λ of this size changes the largest term by about one
    converged: Flag  # false if no masses can meet the constraints


def maximise(sample: Sample, deviation: Support) -> Multiplier:
    sample, deviation = jax.lax.stop_gradient((sample, deviation))
    unit = 1 / roots.peak(sample, deviation)
    # To λ, the rows of the tails are like those of the middle.
    weights = jnp.concatenate(jax.tree.leaves(likelihood.counts(sample)))
    g = jnp.concatenate(jax.tree.leaves(deviation), axis=1) * unit[:, None]
    rows = sample._replace(middle=sample.middle._replace(weights=weights), tails=())

    def advance(state: tuple[Scalar, PerEquation, Flag, Flag]) -> tuple:
        steps, at, _, _ = state
        _, gradient, hessian, _ = algebra.expand(
            lambda step: (likelihood.dual(rows, Support(g, ()), (), at + step), ()), len(at)
        )
        step = algebra.solve(-hessian, gradient)
        gain = jnp.sum(step * gradient)
        tilt = likelihood.along(at, g)
        share = jnp.max(-likelihood.along(step, g) / (1 + tilt))
        # If the step lowers every mass, then so does any multiple of it, without end.
        feasible = (share > 0) & (gain >= 0)
        converged = jnp.abs(gain) < _GAIN
        at += step * _MOST_OF_THE_WAY / jnp.maximum(share, _MOST_OF_THE_WAY)
        return steps + 1, at, converged, converged | ~feasible

    zero = 0 * unit
    state = (zero[0], zero, zero[0] > 0, zero[0] > 0)
    _, at, converged, _ = jax.lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[3], advance, state)
    return Multiplier(at * unit, unit, converged)
