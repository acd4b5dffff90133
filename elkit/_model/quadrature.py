"""The expectation of any function over a tail, by a quadrature that autodiff can pass through.

A tail value is Q(e^-t), where Q is the model's quantile function and the depth t is standard
exponential. So the expectation is ∫ g(Q(e^-t)) e^-t dt. For g ~ x^ρ on a tail of index α the
integrand falls as e^-δt, with slack δ = 1 - ρ/α. As δ nears zero almost all of the integral lies
beyond any node that a float can hold, and that part is added in closed form.

The closed form is exact if g ends as x^ρ (a + b log x). Terms of a lower power matter as much as
they do at the last node, where x has grown by e^50 or more, or g by e^200. For any other slowly
varying factor, such as (log x)², the error is about e^-100δ: small only while δ > 0.2.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import leggauss

from elkit._arrays import Array
from elkit._tails import protocol as tails

if TYPE_CHECKING:
    from elkit._model.sample import Tail

_ORDER, _FINER_ORDER = 10, 17  # Gauss nodes in each panel
_LAST_NODES = np.array([0.8, 0.9, 1.0])  # as shares of the last depth
_BISECTIONS = 60


def node_count(kinks: int = 0) -> int:
    """How many points `tail_expectation` evaluates."""
    return _ORDER * (len(tails.DEPTHS) - 1 + kinks) + len(_LAST_NODES)


def tail_expectation(
    tail: "Tail",
    params: Array,
    g: Callable[[Array], Array],
    growth: Array,
    kinks: Array = (),
    *,
    order: int = _ORDER,
) -> Array:
    """E[g(X) | X falls in the tail], twice differentiable in `params` and in all that g holds.

    Args:
        tail: One sample's tail. Its `unit` is not applied.
        params: The tail model's parameters.
        g: Maps one value, with the data's own sign, to a scalar or an array.
        growth: The power ρ ≥ 0 at which |g| grows on this side; it broadcasts against g's value.
        kinks: The values at which g jumps or has a corner. They may be traced, and lie anywhere.
        order: The number of nodes in each panel.

    Returns:
        An array of the shape of g's value; infinite where the tail is too heavy.
    """
    model, threshold = tail.model, tail.threshold
    last = tails.last_depth(model, params, threshold)
    ends = jnp.minimum(tails.DEPTHS, last)
    kinks = jnp.asarray(kinks, float).ravel()
    if len(kinks):
        ends = _insert(ends, _depths(tail, params, tail.side * kinks, last))

    nodes, weights = leggauss(order)
    width = jnp.diff(ends)[:, None]
    inner = ends[:-1, None] + width * ((nodes + 1) / 2)[None]
    # An empty panel would evaluate g on a kink, where its derivatives may be infinite.
    inner = jnp.where(width > 1e-13, inner, tails.DEPTHS[1] / np.pi).ravel()
    survival = jnp.exp(-jnp.concatenate([inner, last * _LAST_NODES]))
    x = tail.side * model.quantile(params, survival, threshold)
    values = jax.vmap(lambda at: jnp.asarray(g(at), float))(x)
    # Measuring from one of g's values makes a constant exact, however large it is.
    base = jax.lax.stop_gradient(values[0])
    integrand = jax.vmap(lambda value, mass: mass * (value - base))(values, survival)

    near = jnp.tensordot((width * (weights / 2)[None]).ravel(), integrand[: len(inner)], 1)
    slack = tails.slack(model, params, threshold, jnp.asarray(growth, float), last)
    return base + (near + _remainder(integrand[len(inner) :], slack, last))


def finer_expectation(
    tail: "Tail", params: Array, g: Callable[[Array], Array], growth: Array, kinks: Array
) -> tuple[Array, Array]:
    """The means of g and of |g| over a tail by a finer rule, to judge the usual one."""

    def with_size(x: Array) -> Array:
        value = g(x)
        return jnp.stack([value, jnp.abs(value)])

    growth = jnp.asarray(growth)[None]
    mean, size = tail_expectation(tail, params, with_size, growth, kinks, order=_FINER_ORDER)
    return mean, size


def _remainder(integrand: Array, slack: Array, last: Array) -> Array:
    """The integral of (a + bt) e^-δt beyond the last depth, from its values at the last nodes."""
    step = last * (_LAST_NODES[2] - _LAST_NODES[1])
    rate = jnp.where(slack > 0, slack, 1.0)
    decay = jnp.exp(-rate * step)
    first, second, third = integrand[0] * decay**2, integrand[1] * decay, integrand[2]
    rise = third - second
    # b is divided by δ², so it must not be mere rounding, or the trace of a lower power.
    linear = jnp.abs(rise - (second - first)) < 1e-4 * jnp.abs(rise)
    linear &= jnp.abs(rise) > 1e-4 * jnp.abs(third)
    finite = (third + jnp.where(linear, rise, 0.0) / (step * rate)) / rate
    divergent = jnp.where(third > 0, jnp.inf, jnp.where(third < 0, -jnp.inf, third))
    return jnp.where(slack > 0, finite, divergent)


def _insert(ends: Array, depths: Array) -> Array:
    """Merge depths into ascending panel ends. Each keeps its derivative, even in a tie."""
    if len(depths) > 2:
        return jnp.sort(jnp.concatenate([ends, depths]))
    for depth in depths:  # XLA's sort is slow on a CPU
        below, above = jnp.append(-jnp.inf, ends), jnp.append(ends, jnp.inf)
        ends = jnp.where(depth < below, below, jnp.where(depth < above, depth, above))
    return ends


def _depths(tail: "Tail", params: Array, x: Array, last: Array) -> Array:
    """-log P(X > x) in the tail, kept within [0, last]."""
    model, threshold = tail.model, tail.threshold
    if hasattr(model, "_depth"):
        depth = model._depth(params, jnp.where(x > threshold, x, threshold), threshold)
        return jnp.where(depth < last, depth, last)

    def miss(depth: Array, params: Array, x: Array, threshold: Array) -> Array:
        return model.quantile(params, jnp.exp(-depth), threshold) - x

    frozen = jax.lax.stop_gradient((params, x, threshold))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        short = miss(middle, *frozen) < 0
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    bracket = (jnp.zeros_like(x), jnp.full_like(x, last))
    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, bracket)
    slope = jax.jvp(lambda at: miss(at, *frozen), (high,), (jnp.ones_like(high),))[1]
    inside = (low > 0) & (high < last) & (slope > 0)
    depth, gain = high, jnp.where(inside, 1 / slope, 0.0)
    for _ in range(2):  # from the root, each chord step makes one more derivative exact
        depth -= gain * miss(depth, params, x, threshold)
    return depth
