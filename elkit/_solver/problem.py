"""One sample and one scalar functional, fitted: what every later solve starts from."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp

from elkit._arrays import Array
from elkit._model import likelihood
from elkit._model.functionals import Functional
from elkit._model.sample import Sample, Tail
from elkit._solver.fit import Path, TailFit, fit_tail, heavier_path

_BISECTIONS = 10


class Reach(NamedTuple):
    """What one tail can do to the expectation."""

    low: Array  # the range of g over the tail
    high: Array
    direction: Array  # +1 if a heavier tail raises the expectation, else -1
    shift: Array  # what a tail one standard error heavier adds to the expectation


class Fit(NamedTuple):
    """The maximum of l0 under (2.2)-(2.3)."""

    estimate: Array  # Remark 3; infinite or NaN if tails beyond their edge make it so
    converged: Array
    tails: tuple[TailFit, ...]
    paths: tuple[Path, ...]
    reaches: tuple[Reach, ...]


class Problem(NamedTuple):
    functional: Functional
    sample: Sample
    fit: Fit

    def shapes(self, position: Array) -> tuple[Array, ...]:
        """Each tail's params, from all their positions in one vector."""
        ends = pairwise(accumulate((len(tail.params) for tail in self.fit.tails), initial=0))
        return tuple(t.shape(position[a:b]) for t, (a, b) in zip(self.fit.tails, ends, strict=True))

    def position(self, distances: Array) -> Array:
        """The position that is so far along each tail's path."""
        along = zip(self.fit.paths, self.fit.tails, distances, strict=True)
        return jnp.concatenate([jnp.zeros(0), *(path.at(tail, d) for path, tail, d in along)])

    def tail_means(self, position: Array) -> tuple[Array, ...]:
        pairs = zip(self.sample.tails, self.shapes(position), strict=True)
        return tuple(self.functional.tail_mean(*pair) for pair in pairs)

    def half_statistic(
        self, multiplier: Array, position: Array, pivot: Array, offset: Array, scale: Array
    ) -> Array:
        """The function whose saddle value is l(μ)/2, at μ = pivot + offset.

        Measuring from a pivot keeps the digits of a μ close to it. The multiplier is λ × scale.
        """
        params = self.shapes(position)
        deviation = likelihood.deviations(self.sample, self.functional, params, pivot)
        deviation = jax.tree.map(lambda at: (at - offset) * (1 / scale), deviation)
        best = sum(tail.log_likelihood for tail in self.fit.tails)
        return best + likelihood.dual(self.sample, deviation, params, multiplier)

    def hull(self) -> tuple[Array, Array]:
        """The ends of the range of values that the model reaches."""
        low, high = self.sample.middle.low, self.sample.middle.high
        for reach in self.fit.reaches:
            low, high = jnp.minimum(low, reach.low), jnp.maximum(high, reach.high)
        return low, high

    def cost_of_infinity(self, direction: Array) -> Array:
        """The limit of l(μ)/2 as μ goes to infinity in that direction."""
        cost = jnp.full(jnp.shape(direction), jnp.inf)
        for tail, reach in zip(self.fit.tails, self.fit.reaches, strict=True):
            cost = jnp.where(reach.direction == direction, jnp.minimum(cost, tail.edge_loss), cost)
        return cost

    def cost_of_any_value(self) -> Array:
        """A cap on l(μ)/2, from two opposed tails whose infinite means cancel to any μ at all."""
        return self.cost_of_infinity(1.0) + self.cost_of_infinity(-1.0)


class Spread(NamedTuple):
    """The support points under their empirical masses."""

    mean: Array
    deviation: Array
    low: Array
    high: Array

    def multiplier(self, value: Array) -> tuple[Array, Array]:
        """A first λ for a value in the hull, as a numerator and a scale.

        It is exact for two points with this mean and variance, one at the nearer end of the hull.
        """
        end, move = jnp.where(value < self.mean, self.low, self.high), self.mean - value
        return move / (move + self.deviation * (self.deviation / (self.mean - end))), value - end


def empirical_mean(sample: Sample, middle: Array, tails: tuple[Array, ...]) -> Array:
    """The mean of a quantity under the masses 1/n and k/n."""
    total = jnp.sum(sample.middle.weights * middle)
    return sum((t.count * at for t, at in zip(sample.tails, tails, strict=True)), total) / sample.n


def spread(sample: Sample, tail_means: tuple[Array, ...]) -> Spread:
    low, high = sample.middle.low, sample.middle.high
    for at in tail_means:
        low, high = jnp.minimum(low, at), jnp.maximum(high, at)
    mean = empirical_mean(sample, sample.middle.values, tail_means)
    width = high - low  # squares of the values themselves might overflow
    squares = jax.tree.map(
        lambda at: ((at - mean) / width) ** 2, (sample.middle.values, tail_means)
    )
    return Spread(mean, width * jnp.sqrt(empirical_mean(sample, *squares)), low, high)


def bracket(reached: Callable[[Array], Array], length: Array) -> tuple[Array, Array]:
    """Distances along a path just before and just after a condition comes to hold."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        there = reached(length * middle**3)  # the cube resolves short distances finely
        return jnp.where(there, ends[0], middle), jnp.where(there, middle, ends[1])

    near, far = jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros(()), jnp.ones(())))
    return length * near**3, length * far**3


def fit(functional: Functional, sample: Sample) -> Fit:
    """Maximise l0 under (2.2)-(2.3)."""
    fits = tuple(fit_tail(tail, functional.growth(tail.side)) for tail in sample.tails)
    paths, reaches, means = [], [], []
    for tail, fitted in zip(sample.tails, fits, strict=True):
        frozen_tail, frozen_fit = jax.lax.stop_gradient((tail, fitted))
        path = heavier_path(frozen_tail, frozen_fit)
        reach = _reach(functional, frozen_tail, frozen_fit, path, sample.n)
        safe = jnp.where(fitted.exists, fitted.params, fitted.shape(path.origin))
        mean = functional.tail_mean(tail, safe)
        means.append(jnp.where(fitted.exists, mean, reach.direction * jnp.inf))
        paths.append(path)
        reaches.append(reach)
    converged = jnp.all(jnp.array([True, *(fitted.converged for fitted in fits)]))
    estimate = empirical_mean(sample, sample.middle.values, tuple(means))
    return Fit(estimate, converged, fits, tuple(paths), tuple(reaches))


def _reach(functional: Functional, tail: Tail, fitted: TailFit, path: Path, n: Array) -> Reach:
    def mean_at(distance: Array) -> Array:
        return functional.tail_mean(tail, fitted.shape(path.at(fitted, distance)))

    low, high = functional.tail_range(tail)
    shift = jax.jacfwd(mean_at)(0.0) * path.standard_error * tail.count / n
    diverges = jnp.isinf(high) != jnp.isinf(low)
    rises = jnp.where(diverges, jnp.isinf(high), shift >= 0)
    return Reach(low, high, jnp.where(rises, 1.0, -1.0), shift)
