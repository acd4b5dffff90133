"""Each estimator's plain estimate, in JAX, as a function of how often each row occurs.

Each function takes a `Resample`, or two, and the estimator's own arguments. None of it uses
elkit's likelihood or solver.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.stats import norm

import elkit
from elkit._data import validation
from elkit._estimators import lmoment
from elkit._estimators.estimator import Definition, definition_of
from elkit._runtime.arrays import Array

_STEPS, _SETTLED = 60, 1e-6  # of Newton's method; the last is in standard deviations of g


class Resample(NamedTuple):
    x: Array
    order: Array  # that sorts x
    masses: Array  # they sum to one
    n: Array
    known: Array  # of the original sample: the root of its equations, or the size of its tail

    def mean(self, values: Array) -> Array:
        return self.masses @ values

    def distorted(self, distortion: Callable[[Array], Array]) -> Array:
        """No rank is at 0 or 1, where ψ may have no slope."""
        x, beyond = self.x[self.order], jnp.cumsum(self.masses[self.order[:0:-1]])[::-1]
        return distortion(jnp.ones(())) * x[0] + jnp.diff(x) @ jax.vmap(distortion)(
            jnp.minimum(beyond, 1.0)
        )

    def quantile(self, p: Array) -> Array:
        below = jnp.cumsum(self.masses[self.order]) < p * (1 - 1e-12)
        return self.x[self.order[jnp.minimum(below.sum(), len(self.x) - 1)]]


def _moment(
    sample: Resample, order: float, absolute: bool = False, central: bool = False, **_: Any
) -> Array:
    x = sample.x - (sample.mean(sample.x) if central else 0.0)
    return sample.mean((abs(x) if absolute else x) ** (order if order % 1 else int(order)))


def _standardised(sample: Resample, order: int) -> Array:
    return _moment(sample, order, central=True) / _moment(sample, 2, central=True) ** (order / 2)


def _lmoment(sample: Resample, order: int, standardize: bool = True) -> Array:
    def of(order: int) -> Array:
        return sample.distorted(partial(lmoment.distortion, lmoment.polynomial(order), n=sample.n))

    return of(int(order)) / (of(2) if standardize and order > 2 else 1.0)


def _quantile(sample: Resample, p: float) -> Array:
    """Its value is a step function of the masses, so it is given the slope of a smooth law's."""
    found, z = sample.quantile(p), norm.ppf(p)
    width = (4.5 * norm.pdf(z) ** 4 / (2 * z**2 + 1) ** 2 / sample.n) ** 0.2  # Bofinger (1975)
    low, high = jnp.maximum(p - width, 0.0), jnp.minimum(p + width, 1.0)
    above = sample.mean(sample.x > found)
    sparsity = (sample.quantile(high) - sample.quantile(low)) / (high - low)
    return found + sparsity * (above - stop_gradient(above))


def _shortfall(sample: Resample, p: float, side: str | None = None) -> Array:
    sign, quantile = validation.side(side or "right"), sample.quantile(p)
    excess = sample.mean(jnp.maximum(sign * (sample.x - quantile), 0.0))
    return quantile + sign * excess / (1 - p if sign > 0 else p)


def _hill(sample: Resample, side: str = "right", **_: Any) -> Array:
    x, share = validation.side(side) * sample.x, sample.known / sample.n
    own = sample._replace(x=-x, order=sample.order[:: -validation.side(side)])
    threshold = -own.quantile(share)
    held = sample.mean(x >= threshold)
    return (share + held - stop_gradient(held)) / sample.mean(
        jnp.log(jnp.maximum(x / threshold, 1))
    )


def _root(sample: Resample, g: Callable[..., Array], *columns: Array) -> Array:
    """By Gauss-Newton steps. Any surplus equations are weighted as in two-step GMM."""

    def rows(theta: Array) -> Array:
        return jax.vmap(lambda x, *z: jnp.ravel(jnp.asarray(g(x, theta, *z))))(sample.x, *columns)

    start = sample.known.ravel()
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(jnp.atleast_2d(jnp.cov(rows(start).T))))

    def step_from(theta: Array, of: Resample) -> tuple[Array, Array]:
        """The step, and the part of the residual that it would remove."""
        mean, slope = jax.linearize(lambda at: whiten @ of.mean(rows(at)), theta)
        slopes = stop_gradient(jax.vmap(slope, out_axes=1)(jnp.eye(len(start))))
        step = jnp.linalg.solve(slopes.T @ slopes, -slopes.T @ mean)
        return step, jnp.linalg.norm(stop_gradient(slopes @ step))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """A step that does not help is halved."""
        count, theta, step, residual = state
        following, reached = step_from(theta + step, frozen)
        moved, halved = (theta + step, following, reached), (theta, step / 2, residual)
        return count + 1, *jax.tree.map(partial(jnp.where, reached < residual), moved, halved)

    frozen, first = stop_gradient(sample), (0, start, 0 * start, jnp.inf)
    _, theta, _, left = jax.lax.while_loop(
        lambda s: (s[0] < _STEPS) & (s[3] > _SETTLED), advance, first
    )
    # The last step carries the derivative in the masses.
    return jnp.where(left > _SETTLED, jnp.nan, theta + step_from(theta, sample)[0])


def _equations(sample: Resample, g: Any, covariates: Array = None, **_: Any) -> Array:
    shape, columns = sample.known.shape, () if covariates is None else (covariates,)
    return _root(sample, lambda x, theta, *z: g(x, theta.reshape(shape), *z), *columns).reshape(
        shape
    )


def _regression(sample: Resample, X: Array, link: str = "identity") -> Array:
    def g(y: Array, beta: Array, z: Array) -> Array:
        return z * (y - (jnp.exp(z @ beta) if link == "log" else z @ beta))

    return _root(sample, g, X)


def _defined(own: Definition, sample: Resample) -> Array:
    return own.h(_root(sample, own.g))


def _mean(sample: Resample) -> Array:
    return sample.mean(sample.x)


_PLAIN: dict[Any, Callable[..., Array]] = {
    elkit.mean: _mean,
    elkit.moment: _moment,
    elkit.variance: partial(_moment, order=2, central=True),
    elkit.skewness: partial(_standardised, order=3),
    elkit.kurtosis: lambda s: _standardised(s, 4) - 3,
    elkit.lmoment: _lmoment,
    elkit.expectation: lambda s, g, **_: s.mean(1.0 * jax.vmap(g)(s.x)),
    elkit.layer: lambda s, attachment, limit=None: s.mean(jnp.clip(s.x - attachment, 0, limit)),
    elkit.quantile: _quantile,
    elkit.expected_shortfall: _shortfall,
    elkit.distorted_mean: Resample.distorted,
    elkit.gini: lambda s: 1 - s.distorted(jnp.square) / _mean(s),
    elkit.top_share: lambda s, p, **_: p * _shortfall(s, 1 - p) / _mean(s),
    elkit.tail_index: _hill,
    elkit.ratio_of_means: lambda s, denominator: _mean(s) / s.mean(denominator),
    elkit.regression: _regression,
    elkit.estimating_equations: _equations,
    elkit.difference: lambda a, b: _mean(a) - _mean(b),
    elkit.ratio: lambda a, b: _mean(a) / _mean(b),
    elkit.compare: lambda a, b: jnp.stack([_mean(a) - _mean(b), _mean(a) / _mean(b)]),
}


def plain_estimate_of(estimator: Any) -> Callable[..., Array] | None:
    if own := definition_of(estimator):
        return partial(_defined, own)
    return next((plain for known, plain in _PLAIN.items() if known is estimator), None)
