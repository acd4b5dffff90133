"""How far each row moves the mean of g, to first order. It is all read from the likelihood.

A row of the middle adds its own g. A row of a tail adds the mean of g over that tail, and moves the
tail's shape by its score. For a Pareto tail the score is a logarithm, so these influence values
have a variance even where the data have none.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from elkit._arrays import Array
from elkit._model.equations import Equations
from elkit._model.likelihood import Support, tail_log_likelihood
from elkit._model.sample import Points, Sample, Tail
from elkit._model.shapes import Flag, Params, PerRow, Scalar, Theta
from elkit._solver import algebra, roots
from elkit._solver.tail_fit import TailFit


class Observed(NamedTuple):
    """The values in one tail's rows, and which of them are censored."""

    values: PerRow
    censored: PerRow
    emphasis: PerRow  # of each in the fit of the shape


def of_rows(
    equations: Equations,
    sample: Sample,
    fits: tuple[TailFit, ...],
    observed: tuple[Observed, ...],
    theta: Theta,
) -> tuple[Support, Float[Array, "equations theta"]]:
    """The influence of one observation at each row, and the slope of the mean of g in θ.

    Each tail must have a row for each of its values. The shapes are taken where solves start, at
    which g has an expectation even if it has none at the fit.
    """
    params = tuple(fit.coordinates.params(fit.origin) for fit in fits)
    local = roots.linearise(equations, sample, params, theta)
    own = equations.deviations(sample, params, theta)
    own = jax.tree.map(lambda g: g / local.size[:, None], own)
    in_tails = []
    for index, tail in enumerate(sample.tails):
        response = sample.n * algebra.product(local.by_params[index], fits[index].covariance)
        scores = _scores(tail, params[index], observed[index])
        in_tails.append(own.tails[index] + algebra.product(response, scores))
    return own._replace(tails=tuple(in_tails)), local.by_theta


def _scores(tail: Tail, params: Params, observed: Observed) -> Float[Array, "params rows"]:
    """They are centred, as they would be at a plain maximum of the likelihood."""

    def score(x: Scalar, is_censored: Flag) -> Params:
        marked = Points(x[None], 1.0 * is_censored[None])
        alone = replace(
            tail,
            values=marked.values,
            weights=1 - marked.weights,
            censored=tail.censored and marked,
            penalty=None,
        )
        return jax.grad(tail_log_likelihood, 1)(alone, params)

    weights = tail.row_weights
    values = jnp.where(weights > 0, observed.values, tail.threshold)
    scores = jax.vmap(score, out_axes=1)(values, observed.censored) * observed.emphasis[None]
    return scores - jnp.sum(scores * weights[None], 1, keepdims=True) / jnp.maximum(tail.count, 1)
