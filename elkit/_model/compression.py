"""A few Chebyshev nodes that stand for the whole middle, with a bound on the error.

The likelihood meets the middle only in sums of log(1 + λ(g - μ)), which is analytic on the range
of g. Weights that reproduce the middle's first moments therefore reproduce the sum. Moments add
across blocks of data, and the summary has the same shape for every n.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from elkit._model.sample import Blocks, Middle
from elkit._model.shapes import Floats, Matrix, Scalar, Vector
from elkit._runtime.arrays import namespace

TOLERANCE = 1e-9  # in the statistic
_BUFFER = 2**17  # doubles


def standardise(values: Floats, low: Scalar, high: Scalar) -> Floats:
    """Map each row's range [low, high] onto [-1, 1]."""
    xp = namespace(values)
    radius = high / 2 - low / 2
    scaled = values - (low / 2 + high / 2)[..., None]
    scaled *= 1 / xp.where(radius > 0, radius, 1.0)[..., None]
    return scaled


def powers(z: Floats, count: int) -> Floats:
    """z^j for j below `count`, along a new last axis."""
    xp = namespace(z)
    if xp is np:
        return np.vander(z.ravel(), count, increasing=True).reshape(*z.shape, count)
    return xp.stack([z**j for j in range(count)], axis=-1)


def _fill_with_powers(out: Floats, first: Floats, z: Floats) -> None:
    """first × z^j, along the first axis of `out`."""
    out[0] = first
    for j in range(1, len(out)):
        np.multiply(out[j - 1], z, out=out[j])


def power_sums(z: Floats, degree: int) -> Floats:
    """Σ z^j along a vector or the rows of a matrix, for j below `degree`, a multiple of four."""
    if namespace(z) is not np:
        return _traced_power_sums(z, degree)
    if z.ndim == 1:
        return power_sums(z[None], degree)[0]
    # One buffer serves a few rows at a time. Larger ones, or several, leave the processor's cache
    # and are given back to the system after each block, which is up to ten times slower.
    step = max(1, _BUFFER // ((4 + degree // 4) * max(z.shape[1], 1)))
    buffer = np.empty((4 + degree // 4, min(step, len(z)), z.shape[1]))
    sums = np.full((len(z), degree + 1), float(z.shape[1]))
    for start in range(0, len(z), step):
        rows = z[start : start + step]
        # Each sum is an inner product of a low and a high power, so one product gives them all.
        low, high = buffer[:4, : len(rows)], buffer[4:, : len(rows)]
        _fill_with_powers(low, rows, rows)
        _fill_with_powers(high, 1.0, low[3])
        products = high.swapaxes(0, 1) @ low.swapaxes(0, 1).mT
        sums[start : start + step, 1:] = products.reshape(len(rows), degree)
    return sums[:, :-1]


def power_sums_by_product(z: Floats, degree: int) -> Floats:
    """The same under a trace. A library does the work, so it is quick in unoptimised code too."""
    low, high = (
        jnp.stack([z**j for j in some], axis=1) for some in (range(4), range(0, degree, 4))
    )
    return (high @ low.mT).reshape(len(z), degree)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _traced_power_sums(z: Floats, degree: int) -> Floats:
    """One reduction with many outputs, which XLA makes in a single pass over z."""
    terms = tuple(z**j for j in range(degree))
    sums = jax.lax.reduce(
        terms, (0.0,) * degree, lambda a, b: tuple(map(jnp.add, a, b)), (z.ndim - 1,)
    )
    return jnp.stack(sums, axis=-1)


@_traced_power_sums.defjvp
def _(degree: int, z: tuple[Floats], tangent: tuple[Floats]) -> tuple[Floats, Floats]:
    # JAX cannot differentiate that reduction in reverse, so it differentiates the plain sums.
    return jax.jvp(lambda at: powers(at, degree).sum(axis=-2), z, tangent)


@cache
def _bases(degree: int, nodes: int) -> tuple[Vector, Matrix, Matrix]:
    """The nodes, and the maps from power sums to Chebyshev sums and from those to weights."""
    points = chebyshev.chebpts1(nodes)
    to_chebyshev = np.zeros((degree, degree))
    for j in range(degree):
        to_chebyshev[: j + 1, j] = chebyshev.cheb2poly(np.eye(j + 1)[j])
    to_weights = 2 / nodes * chebyshev.chebvander(points, degree - 1).T
    to_weights[0] /= 2
    return points, to_chebyshev, to_weights


def compressed_middle(sums: Vector, low: Scalar, high: Scalar, nodes: int) -> Middle:
    """The nodes and weights, which may be negative, that have these standardised power sums."""
    degree = sums.shape[-1]
    points, to_chebyshev, to_weights = _bases(degree, nodes)
    # Two steps confine the first map's rounding to high degrees, where it does not matter.
    # A product of matrices would wake the threads of BLAS, which then spin on the solver's cores.
    product = partial(namespace(sums).einsum, "...i,ij->...j")
    weights = product(product(sums, to_chebyshev), to_weights)
    points = points.reshape((1,) * low.ndim + (-1,))
    values = (low / 2 + high / 2)[..., None] + (high / 2 - low / 2)[..., None] * points
    size = sums[..., :1]
    block = Blocks(low[..., None], high[..., None], size, 0 * size + degree)
    return Middle(values, weights, low, high, blocks=block)


def error_bound(middle: Middle, tilt: Callable[[Scalar, Any], Scalar]) -> Scalar:
    """The most by which compression can move the statistic.

    `tilt(value, covariates)` is λ·g, and must be at most quadratic in the value. Each root of
    1 + λ·g is a pole of the logarithm. If it lies on the ellipse with foci ±1 and half-axis d, it
    adds 2/(j ρ^j) to the Chebyshev coefficients, where ρ = d + √(d² - 1). Truncation and aliasing
    each lose at most the sum of those left out, for each point, and the statistic doubles that.
    """

    def bound(block: Blocks) -> Scalar:
        points = jnp.array([block.low, block.low / 2 + block.high / 2, block.high])
        left, centre, right = jax.vmap(tilt, (0, None))(points, block.covariates)
        slope, bend = jnp.array([right - left, right + left - 2 * centre]) / (2 + 2 * centre)
        spread = slope**2 - 4 * bend
        real = jnp.abs(slope + jnp.array([-1.0, 1.0]) * jnp.sqrt(jnp.abs(spread))) / 2
        paired = 2 * jnp.sqrt(bend) / (jnp.sqrt(1 + slope + bend) + jnp.sqrt(1 - slope + bend))
        nearness = jnp.where(spread >= 0, real, paired)  # 1/d for each root
        decay = nearness / (1 + jnp.sqrt(1 - nearness**2))  # 1/ρ
        each = 8 * block.size * decay**block.degree / (block.degree * (1 - decay))
        return jnp.where((centre > -1) & jnp.all(nearness < 1), jnp.sum(each), jnp.inf)

    return jnp.zeros(()) if middle.blocks is None else jnp.sum(jax.vmap(bound)(middle.blocks))
