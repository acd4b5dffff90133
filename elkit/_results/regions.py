"""The rim of a joint confidence region for two components of θ."""

import numpy as np

from elkit._arrays import Array
from elkit._model.targets import Standardised
from elkit._results import asking
from elkit._results.fitted import Fitted

_FAR = 60.0  # in z, where θ = centre + error sinh(z)


def rim(fitted: Fitted, pair: tuple[int, ...], rows: Array, cuts: Array, points: int) -> Array:
    """Points on rays from inside the region, evenly spread if the estimate is normal."""
    size, both = fitted.bits.shape[1], list(pair)
    correlation = fitted.field(lambda fit: fit.spread.correlation[:, pair[0], pair[1]])[rows, None]
    angle = 2 * np.pi * np.arange(points)[None] / points
    across, up = np.cos(angle).round(15) + 0 * correlation, np.sin(angle).round(15)
    rays = np.stack(
        [across, correlation * across + np.sqrt(1 - correlation**2) * up], axis=-1
    ).reshape(-1, 2)

    rows, cuts = np.repeat(rows, points), np.repeat(cuts, points)
    held = np.broadcast_to(np.isin(np.arange(size), both), (len(rows), size))
    centre, error = fitted.centre[rows], fitted.error[rows]
    hub = np.arcsinh((fitted.field(lambda fit: fit.home[1], (size,))[rows] - centre) / error)
    goals = np.zeros((len(rows), 2, size))
    goals[:, 0, both] = hub[:, both] + _FAR * rays / np.abs(rays).max(axis=1, keepdims=True)
    subject = asking.Subject(((fitted, rows),), Standardised(held, centre, error))
    z, wanted = np.full(centre.shape, np.nan), np.broadcast_to([True, False], goals.shape[:2])
    for batch, answer in asking.ask(subject, goals, cuts, wanted):
        z[batch.places] = answer.coordinates[:, 0]
    return (centre[:, both] + error[:, both] * np.sinh(z[:, both])).reshape(-1, points, 2)
