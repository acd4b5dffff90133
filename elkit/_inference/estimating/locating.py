"""From the user's initial θ to a rough root, which sets the scales for every later solve."""

from collections.abc import Callable

import numpy as np

from elkit._arrays import Array
from elkit._data import faults
from elkit._devices import take
from elkit._functions.integrand import NOTICEABLE_ERROR, RUINOUS_ERROR
from elkit._inference.estimating.system import System, put
from elkit._reports.text import number
from elkit._solver.equations import Frame, Linearised

# `flag(status, where, explain)` is that of `Faults`, for the rows of a system.
Flag = Callable[[str, Array, Callable[[int], str]], None]

_MOST_TRIALS = 300
_CLOSE = 1e-4  # squared standard errors
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix


def _finite(local: Linearised) -> Array:
    return np.isfinite(local.mean).all(axis=1) & np.isfinite(local.by_theta).all(axis=(1, 2))


def _columns(matrices: Array) -> tuple[Array, Array]:
    """Matrices whose columns have a greatest entry of one, and what they were divided by."""
    peak = np.abs(matrices).max(axis=1)
    peak = np.where(peak > 0, peak, 1.0)
    return matrices / peak[:, None], peak


def _approach(system: System, rows: Array, theta: Array, local: Linearised) -> Array:
    """Damped Gauss-Newton steps, which need no scale, in place. Return the rows left far off."""
    damping = np.ones(system.count)
    for _ in range(_MOST_TRIALS):
        slopes, peak = _columns(local.by_theta[rows])
        step = -np.vecdot(np.linalg.pinv(slopes, rcond=1e-12), local.mean[rows, None])
        far = system.sample.n[rows] * np.sum(np.vecdot(slopes, step[:, None]) ** 2, axis=1) > _CLOSE
        rows, step = rows[far], (step / peak)[far]
        if not len(rows):
            break
        trial = theta[rows] + damping[rows, None] * step
        there = system.linearise(rows, trial)
        miss = np.sum((there.mean * (there.size / local.size[rows])) ** 2, axis=1)
        better = _finite(there) & (miss < np.sum(local.mean[rows] ** 2, axis=1))
        put((theta, local), rows[better], take((trial, there), better))
        damping[rows] = np.where(better, np.minimum(4 * damping[rows], 1.0), damping[rows] / 4)
    return rows


def _is_singular(products: Array) -> Array:
    spread = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
    scaled = np.nan_to_num(products / spread[:, None] / spread[:, :, None], posinf=0, neginf=0)
    return np.linalg.eigvalsh(scaled)[:, 0] < _SINGULAR


def locate(system: System, initial: Array, usable: Array, flag: Flag, dependent: str) -> Array:
    """Give the system its frame, and return the rows that have one.

    `dependent` is what to say if the equations are linearly dependent.
    """
    everyone, theta = np.arange(system.count), np.array(initial, float)
    local, usable = system.linearise(everyone, theta), usable.copy()

    def refuse(status: str, where: Array, message: str) -> None:
        flag(status, where & usable, lambda row: message.format(theta=number(theta[row], 4)))
        usable[where] = False

    refuse(
        "not_finite",
        ~local.middle_is_finite,
        "g returns NaN or infinity on the data at θ = {theta}. Make it finite on all of x, or "
        "start from another `initial`.",
    )
    refuse(
        "not_finite",
        ~np.isfinite(local.mean).all(axis=1),
        "g returns NaN or infinity in a tail at θ = {theta}, or has no finite expectation there. "
        "Make it finite at every x beyond the threshold.",
    )
    refuse(
        "not_finite",
        ~_finite(local),
        "The derivative of g in θ is NaN or infinite at θ = {theta}. Start from another `initial`.",
    )
    with np.errstate(all="ignore"):
        far = np.isin(everyone, _approach(system, everyone[usable], theta, local))
        slopes, _ = _columns(local.by_theta)
        refuse(
            "unidentified",
            _is_singular(slopes.mT @ slopes),
            "The equations do not identify θ: at θ = {theta} some change in θ leaves the mean of g "
            "as it is. Make g depend smoothly on each component (an indicator such as x < θ has no "
            "slope), add an equation, or start from another `initial`.",
        )
        refuse(
            "no_root",
            far & (slopes.shape[1] == slopes.shape[2]),
            "No θ that solves the equations was found: the search stopped at θ = {theta}. Check "
            "that they have a solution, and start from a nearer `initial`.",
        )
        flat = (np.diagonal(local.covariance, axis1=1, axis2=2) < 1e-26).any(axis=1)
        refuse("dependent", flat | _is_singular(local.covariance), dependent)

    cure = "Name the values of x at which it jumps or has a corner in kinks=, a function of θ."
    refuse(
        "rough_function",
        local.quadrature_error > RUINOUS_ERROR,
        f"g is too rough to integrate over a tail. {cure}",
    )
    worst = np.max(local.quadrature_error, where=usable, initial=0.0)
    if worst > NOTICEABLE_ERROR:
        faults.warn(f"The mean of g over a tail is good to only {worst:.0e}. {cure}")

    rows = everyone[usable]
    system.frame = Frame(theta, np.full_like(theta, np.nan), local.size)
    system.correlation = np.full((*theta.shape, theta.shape[1]), np.nan)
    system.frame.error[rows], system.correlation[rows] = _sampling_error(
        system, rows, take(local, rows)
    )
    return rows


def _sampling_error(system: System, rows: Array, local: Linearised) -> tuple[Array, Array]:
    """The standard errors and correlations of θ in the normal approximation."""
    root = np.linalg.cholesky(local.covariance)
    slopes, peak = _columns(np.linalg.solve(root, local.by_theta))
    response = np.linalg.pinv(slopes)
    sources = [response / np.sqrt(system.sample.n[rows, None, None])]
    for ladder, block in zip(system.ladders, system.blocks, strict=True):
        shift = local.by_position[..., block] @ ladder.stride[rows, :, None]
        sources.append(response @ np.linalg.solve(root, shift))
    loadings = np.concatenate(sources, axis=2)
    error = np.linalg.norm(loadings, axis=2)
    loadings /= error[..., None]
    return error / peak, loadings @ loadings.mT
