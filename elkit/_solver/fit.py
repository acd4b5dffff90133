"""The maximum of l0 under (2.2)-(2.3), and the coordinates in which later solves move a tail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model.likelihood import tail_log_likelihood
from elkit._model.sample import Tail
from elkit._solver import newton
from elkit._tails import protocol as tails
from elkit._tails import user as user_tails

# A tail within e^-HORIZON of its edge is taken to be on it: doubles resolve little more.
HORIZON = 20.5


class TailFit(NamedTuple):
    """One tail at its best. Without (2.4) its mass is k/n, and only its shape is left to fit."""

    free: Array  # the best params, whether or not the expectation exists there
    params: Array  # the best params under (2.2): on the edge if `free` lies beyond it
    log_likelihood: Array  # at `params`
    edge: tails.Edge
    edge_params: Array  # the best params on the edge
    edge_loss: Array  # the log-likelihood lost there; infinite if there is no edge
    exists: Array  # whether the expectation exists at `free`
    converged: Array
    flaw: Array  # how a user's model breaks its contract, if it does

    def shape(self, position: Array) -> Array:
        """The params at `position`, in coordinates that move the edge to +∞."""
        first = jnp.where(
            jnp.isfinite(self.edge.position),
            _finite(self.edge.position) - self.edge.heavier * jax.nn.softplus(-position[0]),
            self.edge.heavier * position[0],
        )
        return jnp.concatenate([first[None], position[1:]])


class Path(NamedTuple):
    """A curve of ever heavier tails, along which solves are started."""

    origin: Array  # the fit, drawn back if it lies within a standard error of the edge
    toward: Array  # what the other params gain by the edge; with no edge, a direction
    length: Array  # the distance from the origin to the horizon
    drawn_back: Array  # the distance from the origin to the fit
    standard_error: Array  # of the distance, at the origin
    floor: Array | None = None  # the lightest position, if params[0] folds back beyond it

    def at(self, fit: TailFit, distance: Array) -> Array:
        """The position at a distance along the curve."""
        first = self.origin[:1] + distance
        if self.floor is not None:
            first = jnp.maximum(first, self.floor)
        bending = first
        if len(self.origin) > 1:
            gone = 1 - jax.nn.softplus(-first) / jax.nn.softplus(-self.origin[:1])
            bending = jnp.concatenate([first, self.origin[1:] + gone * self.toward[1:]])
        straight = self.origin + distance * self.toward
        return jnp.where(jnp.isfinite(fit.edge.position), bending, straight)


def _finite(position: Array) -> Array:
    return jnp.where(jnp.isfinite(position), position, 0.0)


def _position(gap: Array) -> Array:
    """The first coordinate of a tail whose params[0] is `gap` short of the edge."""
    return -gap - jnp.log(-jnp.expm1(-gap))


def _loss(params: Array, tail: Tail) -> Array:
    return -tail_log_likelihood(tail, params)


def _loss_on_edge(others: Array, data: tuple[Tail, Array]) -> Array:
    tail, first = data
    return _loss(jnp.concatenate([first, others]), tail)


def fit_tail(tail: Tail, growth: Array) -> TailFit:
    """Fit a tail on which a function that grows as x^growth must have an expectation."""
    start = jnp.asarray(tail.model.initial(tail.values, tail.threshold), float)
    solution = newton.solve(_loss, start, tail)
    point = getattr(tail.model, "_canonical", jnp.asarray)(solution.point)
    free = newton.implicit(_loss, point, tail)
    edge = jax.lax.stop_gradient(tails.edge(tail.model, growth, point, tail.threshold))
    flaw = user_tails.flaw(tail.model, point, tail.threshold, edge.position)
    flaw = jnp.where(solution.converged, flaw, user_tails.SOUND)
    has_edge = jnp.isfinite(edge.position)
    exists = ~has_edge | (edge.heavier * (edge.position - free[0]) > 0)

    edge_params, converged = jnp.where(has_edge, edge.position, free[:1]), solution.converged
    if len(start) > 1:
        data = (tail, edge_params)
        others = newton.solve(_loss_on_edge, start[1:], data, active=has_edge)
        best = newton.implicit(_loss_on_edge, jnp.where(has_edge, others.point, free[1:]), data)
        edge_params = jnp.concatenate([edge_params, best])
        converged &= others.converged

    params = jnp.where(exists, free, edge_params)
    best = tail_log_likelihood(tail, params)
    edge_loss = jnp.where(exists, jnp.maximum(best + _loss(edge_params, tail), 0.0), 0.0)
    edge_loss = jnp.where(has_edge, edge_loss, jnp.inf)
    converged &= flaw == user_tails.SOUND
    return TailFit(free, params, best, edge, edge_params, edge_loss, exists, converged, flaw)


def heavier_path(tail: Tail, fit: TailFit) -> Path:
    """The path from the fit to the best tail on the edge, or toward higher quantiles."""
    has_edge = jnp.isfinite(fit.edge.position)
    gap = fit.edge.heavier * (_finite(fit.edge.position) - fit.params[0])
    gaps = jnp.maximum(gap, jnp.array([0.5 / jnp.sqrt(tail.count), jnp.exp(-HORIZON)]))
    first, fitted = jnp.where(has_edge, _position(gaps), fit.edge.heavier * fit.params[0])
    origin = jnp.concatenate([first[None], fit.params[1:]])

    information = jax.jacfwd(jax.jacfwd(_loss))(fit.params, tail)
    toward = jnp.ones_like(origin)
    if len(origin) > 1:
        rise = jax.jacfwd(tail.model.quantile)(fit.params, jnp.asarray(0.01), tail.threshold)
        steepest = jnp.linalg.solve(information, rise)
        steepest = steepest.at[0].multiply(fit.edge.heavier) / jnp.max(jnp.abs(steepest))
        toward = jnp.where(has_edge, fit.edge_params - fit.params, steepest)

    path = Path(
        origin, toward, jnp.where(has_edge, HORIZON - first, 2 * HORIZON), fitted - first, 1.0
    )
    if hasattr(tail.model, "_canonical"):
        # Just past the fold at zero, so that a fit on the fold still has a velocity.
        path = path._replace(floor=_position(_finite(fit.edge.position) + 1e-3))
    velocity = jax.jacfwd(lambda distance: fit.shape(path.at(fit, distance)))(0.0)
    precision = jnp.abs(jnp.sum(information * jnp.outer(velocity, velocity)))
    return path._replace(standard_error=jnp.minimum(1 / jnp.sqrt(precision), 2.0))
