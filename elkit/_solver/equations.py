"""The saddle point for estimating equations: max over a vector λ, min over the shapes and θ.

Which coordinates are held is data, not code. So one kernel gives the estimate, a joint statistic,
a profile and a walk along a tail's path.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._arrays import Array
from elkit._model import likelihood
from elkit._model.equations import Equations
from elkit._model.likelihood import Support
from elkit._model.sample import Sample, Tail
from elkit._solver import newton
from elkit._solver.fit import HORIZON, TailFit, fit_tail, heavier_path
from elkit._tracing.traced import Traced

RUNGS = np.linspace(0, 1, 16) ** 2  # as shares of the way from a tail's fit to its horizon
_LEVEL_STEPS = 100


class Ladder(NamedTuple):
    """A fitted tail, and ever heavier ones."""

    fit: TailFit
    positions: Array  # one for each rung
    losses: Array  # of log-likelihood
    stride: Array  # one standard error up from the first rung


class Frame(NamedTuple):
    """The scales in which the solver works: θ = centre + error sinh(z), and g over `size`."""

    centre: Array
    error: Array
    size: Array


class Point(NamedTuple):
    multiplier: Array  # λ, times the scale of g
    position: Array  # of all the tails
    theta: Array


class Task(NamedTuple):
    """One solve. With a function h, the held component of θ moves so that h(θ) = `level`."""

    start: Point
    held_position: Array
    held_theta: Array
    level: Array
    ridge: Array  # a penalty on λ, which keeps the value finite where the equations cannot hold


class Outcome(NamedTuple):
    point: Point
    value: Array  # half the statistic
    converged: Array
    lost: Array  # how many observations' mass the ridge removes; at least one if none can stay
    overshoot: Array  # how far a tail is pressed beyond its horizon


class Linearised(NamedTuple):
    """The mean of g under the empirical masses. All but `size` are in units of `size`."""

    size: Array  # the root mean square of each equation
    mean: Array
    covariance: Array
    by_position: Array
    by_theta: Array
    middle_is_finite: Array
    quadrature_error: Array


def climb(growth: Array, tail: Tail) -> Ladder:
    """Fit a tail on which a function of this growth must have an expectation."""
    fit = fit_tail(tail, growth)
    path = heavier_path(tail, fit)
    positions = jax.vmap(lambda share: path.at(fit, share * path.length))(RUNGS)
    reached = jax.vmap(lambda at: likelihood.tail_log_likelihood(tail, fit.shape(at)))(positions)
    stride = path.at(fit, path.standard_error) - path.origin
    return Ladder(fit, positions, fit.log_likelihood - reached, stride)


def _split(ladders: tuple[Ladder, ...], position: Array) -> list[Array]:
    ends = accumulate((len(ladder.stride) for ladder in ladders), initial=0)
    return [position[a:b] for a, b in pairwise(ends)]


def _shapes(ladders: tuple[Ladder, ...], position: Array) -> tuple[Array, ...]:
    pairs = zip(ladders, _split(ladders, position), strict=True)
    return tuple(ladder.fit.shape(at) for ladder, at in pairs)


def _overshoots(ladders: tuple[Ladder, ...], position: Array) -> Array:
    beyond = [
        jnp.where(jnp.isfinite(ladder.fit.edge.position) & (at[0] > HORIZON), at[0] - HORIZON, 0.0)
        for ladder, at in zip(ladders, _split(ladders, position), strict=True)
    ]
    return jnp.array([0.0, *beyond])


def linearise(
    equations: Equations, sample: Sample, ladders: tuple[Ladder, ...], position: Array, theta: Array
) -> Linearised:
    """What is needed to approach a root of the equations, and to find their scales there."""
    counts = jnp.array([tail.count for tail in sample.tails], float)
    masses = jnp.concatenate([sample.middle.weights, counts]) / sample.n

    def mean(at: Array) -> tuple[Array, tuple[Array, Support]]:
        params = _shapes(ladders, at[: len(position)])
        support = equations.deviations(sample, params, at[len(position) :])
        values = jnp.vstack([support.middle, *support.tails])
        return masses @ values, (values, support)

    slopes, (values, support) = jax.jacfwd(mean, has_aux=True)(jnp.append(position, theta))
    peak = jnp.maximum(jnp.max(jnp.abs(values), axis=0), 1e-300)  # squares of g might overflow
    size = peak * jnp.sqrt(masses @ (values / peak[None]) ** 2)
    size = jnp.where(size == 0, 1.0, size)
    values, slopes = values / size[None], slopes / size[:, None]
    centred = values - (masses @ values)[None]

    errors = [jnp.zeros_like(size)]
    for tail, shape, usual in zip(
        sample.tails, _shapes(ladders, position), support.tails, strict=True
    ):
        finer, magnitude = equations.finer_tail_mean(tail, shape, theta)
        errors.append(jnp.where(finer == usual, 0.0, jnp.abs(finer - usual) / magnitude))
    return Linearised(
        size=size,
        mean=masses @ values,
        covariance=centred.T @ (masses[:, None] * centred),
        by_position=slopes[:, : len(position)],
        by_theta=slopes[:, len(position) :],
        middle_is_finite=jnp.all(jnp.isfinite(support.middle)),
        quadrature_error=jnp.max(jnp.array(errors)),
    )


def _onto_level(function: Traced, theta: Array, axis: Array, level: Array) -> Array:
    """Move θ along `axis` to this level of a function, with two exact derivatives; else NaN."""

    def h(at: Array) -> Array:
        return function(at)[0]

    frozen = jax.lax.stop_gradient(theta)
    noise = 1e-15 * jnp.max(jnp.where(axis == 0, 0.0, jnp.abs(frozen / axis)))

    def unfinished(state: tuple[Array, ...]) -> Array:
        steps, t, miss, slope, _ = state
        return (steps < _LEVEL_STEPS) & ~(jnp.abs(miss / slope) < 1e-8 * (1 + jnp.abs(t)) + noise)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, t, miss, slope, step = state
        value, rate = jax.jvp(h, (frozen + (t + step) * axis,), (axis,))
        better = jnp.abs(value - level) < jnp.abs(miss)
        taken = jnp.array([t + step, value - level, rate, (level - value) / rate])
        return steps + 1, *jnp.where(better, taken, jnp.array([t, miss, slope, step / 4]))

    start = (0, *jnp.array([0.0, jnp.inf, 1.0, 0.0]))
    steps, t, _, slope, _ = jax.lax.while_loop(unfinished, advance, start)
    theta += jnp.where(steps < _LEVEL_STEPS, t, jnp.nan) * axis
    for _ in range(2):  # from the root, each chord step makes one more derivative exact
        theta -= (h(theta) - level) / slope * axis
    return theta


def _scale(sample: Sample, frame: Frame, deviation: Support) -> Array:
    """A size for each equation that follows a tail to its edge, so that λ need not."""
    pairs = zip(sample.tails, deviation.tails, strict=True)
    squares = sum(tail.count / sample.n * (mean / frame.size) ** 2 for tail, mean in pairs)
    return frame.size * jnp.sqrt(1.0 + squares)


class _Problem(NamedTuple):
    equations: Equations
    h: Traced | None
    sample: Sample
    ladders: tuple[Ladder, ...]
    frame: Frame
    task: Task

    def point(self, flat: Array) -> Point:
        start, frame, task = self.task.start, self.frame, self.task
        multiplier, position, z = jnp.split(flat, [len(frame.size), len(flat) - len(frame.centre)])
        theta = jnp.where(task.held_theta, start.theta, frame.centre + frame.error * jnp.sinh(z))
        if self.h is not None:
            theta = _onto_level(self.h, theta, task.held_theta * frame.error, task.level)
        return Point(multiplier, jnp.where(task.held_position, start.position, position), theta)


def _objective(flat: Array, data: tuple[_Problem, Array]) -> Array:
    problem, penalty = data
    equations, _, sample, ladders, frame, task = problem
    point = problem.point(flat)
    params = _shapes(ladders, point.position)
    deviation = equations.deviations(sample, params, point.theta)
    multiplier = point.multiplier / _scale(sample, frame, deviation)
    # The likelihood sees g only through λ·g, which XLA forms far faster term by term.
    along = jax.tree.map(
        lambda g: sum(g[..., j] * at for j, at in enumerate(multiplier)), deviation
    )
    half = likelihood.dual(sample, along, params, 1.0)
    half += sum(ladder.fit.log_likelihood for ladder in ladders)

    # A bowl keeps each held coordinate idle, and a wall ends a slide toward an edge.
    held = jnp.append(task.held_position, task.held_theta)
    idle = jnp.where(held, flat[len(multiplier) :], 0.0)
    walls = jnp.sum(idle**2) + jnp.sum(_overshoots(ladders, point.position) ** 2)
    return half + (walls - jnp.sum((penalty * multiplier) ** 2)) / 2


def solve(
    shared: tuple[Equations, Traced | None, int],
    sample: Sample,
    ladders: tuple[Ladder, ...],
    frame: Frame,
    task: Task,
) -> Outcome:
    """The local saddle point downhill of the task's start."""
    equations, h, maxiter = shared
    problem, start = _Problem(equations, h, sample, ladders, frame, task), task.start
    z = jnp.arcsinh((start.theta - frame.centre) / frame.error)
    held = jnp.append(task.held_position, task.held_theta)
    flat = jnp.append(start.multiplier, jnp.where(held, 0.0, jnp.append(start.position, z)))
    spread = jnp.mean(jnp.abs(equations.at_middle(sample, start.theta)), axis=0)
    penalty = jnp.sqrt(task.ridge * sample.n) * jnp.maximum(spread, frame.size)
    found = newton.solve(
        _objective, flat, (problem, penalty), multipliers=len(frame.size), maxiter=maxiter
    )

    point = problem.point(found.point)
    params = _shapes(ladders, point.position)
    deviation = equations.deviations(sample, params, point.theta)
    lost = jnp.sum((penalty * point.multiplier / _scale(sample, frame, deviation)) ** 2)
    overshoot = jnp.max(_overshoots(ladders, point.position))
    return Outcome(point, found.value, found.converged, lost, overshoot)


def distribution(
    equations: Equations, sample: Sample, ladders: tuple[Ladder, ...], frame: Frame, point: Point
) -> tuple[likelihood.Distribution, Array]:
    """The distribution at a solution, and its λ."""
    params = _shapes(ladders, point.position)
    deviation = equations.deviations(sample, params, point.theta)
    multiplier = point.multiplier / _scale(sample, frame, deviation)
    return likelihood.tilt(deviation, params, multiplier), multiplier
