"""A few Chebyshev nodes that stand for the whole middle, with a bound on the error.

The likelihood meets the middle only in sums of log(1 + λ(g - μ)), which is analytic on the range
of g. Weights that reproduce the middle's first moments therefore reproduce the sum. Moments add
across blocks of data, and the summary has the same shape for every n.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from elkit._arrays import Array, namespace
from elkit._model.sample import Middle

TOLERANCE = 1e-9  # in the statistic


def standardise(values: Array, low: Array, high: Array) -> Array:
    """Map each row's range [low, high] onto [-1, 1]."""
    xp = namespace(values)
    radius = high / 2 - low / 2
    scaled = values - (low / 2 + high / 2)[..., None]
    scaled *= 1 / xp.where(radius > 0, radius, 1.0)[..., None]
    return scaled


def _powers(z: Array, first: int, count: int) -> Array:
    """`count` successive powers of z, from the 0th or the 1st, along a new first axis."""
    if namespace(z) is not np:
        return jnp.stack([z**j for j in range(first, first + count)])
    powers = np.empty((count, *z.shape))
    powers[0] = z if first else 1.0
    for j in range(1, count):
        np.multiply(powers[j - 1], z, out=powers[j])
    return powers


def power_sums(z: Array, degree: int) -> Array:
    """Σ z^j along each row, for j below `degree`, which is a multiple of four."""
    xp = namespace(z)
    # Each sum is an inner product of a low and a high power, so one small product gives them all.
    low = _powers(z, 1, 4)
    high = _powers(low[3], 0, degree // 4)
    sums = (high.swapaxes(0, -2) @ low.swapaxes(0, -2).mT).reshape(*z.shape[:-1], degree)
    count = xp.full((*z.shape[:-1], 1), float(z.shape[-1]))
    return xp.concatenate([count, sums[..., :-1]], axis=-1)


@cache
def _bases(degree: int, nodes: int) -> tuple[Array, Array, Array]:
    """The nodes, and the maps from power sums to Chebyshev sums and from those to weights."""
    points = chebyshev.chebpts1(nodes)
    to_chebyshev = np.zeros((degree, degree))
    for j in range(degree):
        to_chebyshev[: j + 1, j] = chebyshev.cheb2poly(np.eye(j + 1)[j])
    to_weights = 2 / nodes * chebyshev.chebvander(points, degree - 1).T
    to_weights[0] /= 2
    return points, to_chebyshev, to_weights


def compressed_middle(sums: Array, low: Array, high: Array, nodes: int) -> Middle:
    """The nodes and weights, which may be negative, that have these standardised power sums."""
    degree = sums.shape[-1]
    points, to_chebyshev, to_weights = _bases(degree, nodes)
    # Two steps confine the first map's rounding to high degrees, where it does not matter.
    weights = (sums @ to_chebyshev) @ to_weights
    values = (low / 2 + high / 2)[..., None] + (high / 2 - low / 2)[..., None] * points
    return Middle(values, weights, low, high, np.full_like(low, degree))


def error_bound(middle: Middle, multiplier: Array, value: Array) -> Array:
    """The most by which compression can move the statistic at this λ and μ.

    With the pole of the logarithm at distance d from the centre of [-1, 1], its Chebyshev
    coefficients are 2/(j ρ^j), where ρ = d + √(d² - 1). Truncation and aliasing each lose at
    most the sum of those left out, for each point, and the statistic doubles the total.
    """
    centre, radius = middle.low / 2 + middle.high / 2, middle.high / 2 - middle.low / 2
    nearness = jnp.abs(multiplier * radius) / (1 + multiplier * (centre - value))  # 1/d
    decay = nearness / (1 + jnp.sqrt(1 - nearness**2))  # 1/ρ
    bound = 8 * jnp.sum(middle.weights) * decay**middle.degree / (middle.degree * (1 - decay))
    bound = jnp.where((nearness >= 0) & (nearness < 1), bound, jnp.inf)
    return jnp.where(jnp.isinf(middle.degree), 0.0, bound)
