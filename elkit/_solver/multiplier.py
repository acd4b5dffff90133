"""The λ at which the masses (4.5) meet the constraints, for given shapes and θ.

This is the concave problem of ordinary empirical likelihood, so Newton's steps need only stay where
every mass is positive.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from elkit._model import likelihood
from elkit._model.likelihood import Support
from elkit._model.sample import Sample
from elkit._model.shapes import Flag, PerEquation, Scalar
from elkit._solver import algebra, roots, strips

_MOST_STEPS = 200  # each at least doubles λ while it is far too small
_GAIN = 1e-10  # the squared Newton decrement. The caller's next step squares it again
_MOST_OF_THE_WAY = 0.9  # to where a mass would be infinite


class Multiplier(NamedTuple):
    value: PerEquation
    unit: PerEquation  # a λ of this size changes the largest term by about one
    converged: Flag  # false if no masses can meet the constraints


def ridge(multiplier: PerEquation, slack: PerEquation | None) -> Scalar:
    """What the dual loses if each equation need hold only to within its `slack`."""
    return 0.0 if slack is None else jnp.sum((slack * multiplier) ** 2) / 2


def maximise(
    sample: Sample,
    deviation: Support,
    slack: PerEquation | None,
    on_strip: Callable[[Sample], Support] | None = None,
) -> Multiplier:
    """`deviation` is g at every row. With `on_strip`, it is g on the first of the `strips` only."""
    sample, deviation = jax.lax.stop_gradient((sample, deviation))
    head = sample if on_strip is None else strips.head(sample)

    def over_rows(measure: Callable[[Sample, Support], Any], combine: Any, first: Any) -> Any:
        if on_strip is None:
            return measure(*first)
        rest = lambda strip: measure(strip, jax.lax.stop_gradient(on_strip(strip)))  # noqa: E731
        return strips.with_rest(measure(*first), sample, rest, combine)

    largest = over_rows(roots.greatest, jnp.maximum, (head, deviation))
    unit = 1 / jnp.where(largest == 0, 1.0, largest)
    # To λ, the rows of the tails are like those of the middle.
    weights = jnp.concatenate(jax.tree.leaves(likelihood.counts(head)))
    rows = head._replace(middle=head.middle._replace(counts=weights), tails=())
    first = rows, Support(jnp.concatenate(jax.tree.leaves(deviation), axis=1), ())

    def advance(state: tuple[Scalar, PerEquation, Flag, Flag]) -> tuple:
        steps, at, _, _ = state

        def slopes(rows: Sample, g: Support) -> tuple[Any, ...]:
            g = Support(g.middle * unit[:, None], ())
            _, gradient, hessian, _ = algebra.expand(
                lambda move: (likelihood.dual(rows, g, (), at + move), ()), len(at)
            )
            return gradient, hessian

        def greatest_share(_: Sample, g: Support) -> Scalar:
            scaled = g.middle * unit[:, None]
            return jnp.max(-likelihood.along(step, scaled) / (1 + likelihood.along(at, scaled)))

        gradient, hessian = over_rows(slopes, jnp.add, first)
        if slack is not None:
            _, pull, stiffness, _ = algebra.expand(
                lambda move: (ridge((at + move) * unit, slack), ()), len(at)
            )
            gradient, hessian = gradient - pull, hessian - stiffness
        step = algebra.solve(-hessian, gradient)
        gain, share = jnp.sum(step * gradient), over_rows(greatest_share, jnp.maximum, first)
        # If the step lowers every mass, then so does any multiple of it, without end.
        feasible = ((share > 0) | (slack is not None and jnp.any(slack > 0))) & (gain >= 0)
        converged = jnp.abs(gain) < _GAIN
        at += step * _MOST_OF_THE_WAY / jnp.maximum(share, _MOST_OF_THE_WAY)
        return steps + 1, at, converged, converged | ~feasible

    zero = 0 * unit
    state = (zero[0], zero, zero[0] > 0, zero[0] > 0)
    _, at, converged, _ = jax.lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[3], advance, state)
    return Multiplier(at * unit, unit, converged)
