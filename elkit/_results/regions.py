"""The rim of a joint confidence region for two components of θ."""

import numpy as np

from elkit._arrays import Array, rescale
from elkit._model.regression import InBasis
from elkit._model.targets import Standardised, Target
from elkit._results import asking
from elkit._results.fitted import Fitted

_FAR = 60.0  # in z, where θ = centre + error sinh(z)


def spread_in(fitted: Fitted, matrix: Array) -> tuple[Array, Array, Array]:
    """The centre, the standard errors and the correlations of `matrix @ θ`, for each sample."""
    loadings = matrix[None] * fitted.error[:, None]
    size = np.abs(loadings).max(axis=-1)  # squares of the errors themselves might overflow
    loadings /= size[..., None]
    total = loadings @ fitted.field(lambda fit: fit.spread.correlation, matrix.shape) @ loadings.mT
    length = np.sqrt(np.diagonal(total, axis1=1, axis2=2))
    return fitted.centre @ matrix.T, size * length, total / (length[:, None] * length[..., None])


def in_basis(target: Target, basis: tuple[Array, Array]) -> Target:
    """The same target on `basis[0] @ θ`, where `basis[1]` is the inverse."""
    return InBasis(target, *(np.broadcast_to(m, (len(target.held), *m.shape)) for m in basis))


def rim(
    fitted: Fitted,
    pair: tuple[int, ...],
    rows: Array,
    cuts: Array,
    points: int,
    basis: tuple[Array, Array] | None = None,
) -> Array:
    """Points on rays from inside the region, evenly spread if the estimate is normal."""
    size, both = fitted.bits.shape[1], list(pair)
    forward = np.eye(size) if basis is None else basis[0]
    centre, error, correlations = spread_in(fitted, forward)
    correlation = np.clip(correlations[rows, pair[0], pair[1]], -1, 1)[:, None]
    angle = 2 * np.pi * np.arange(points)[None] / points
    across, up = np.cos(angle).round(15) + 0 * correlation, np.sin(angle).round(15)
    rays = np.stack(
        [across, correlation * across + np.sqrt(1 - correlation**2) * up], axis=-1
    ).reshape(-1, 2)

    rows, cuts = np.repeat(rows, points), np.repeat(cuts, points)
    held = np.broadcast_to(np.isin(np.arange(size), both), (len(rows), size))
    centre, error = centre[rows], error[rows]
    home = fitted.field(lambda fit: fit.home[1], (size,)) @ forward.T
    hub = np.arcsinh((home[rows] - centre) / error)
    goals = np.zeros((len(rows), 2, size))
    goals[:, 0, both] = hub[:, both] + _FAR * rays / np.abs(rays).max(axis=1, keepdims=True)
    target = Standardised(held, centre, error)
    subject = asking.Subject(
        ((fitted, rows),), target if basis is None else in_basis(target, basis)
    )
    z, wanted = np.full(centre.shape, np.nan), np.broadcast_to([True, False], goals.shape[:2])
    for batch, answer in asking.ask(subject, goals, cuts, wanted):
        z[batch.places] = answer.coordinates[:, 0]
    found = centre[:, both] + error[:, both] * np.sinh(z[:, both])
    return rescale(found, fitted.bits[rows][:, both]).reshape(-1, points, 2)
