"""The expectation of any function over a tail, by a quadrature that autodiff can pass through.

A tail value is Q(e^-t), where Q is the model's quantile function and the depth t is standard
exponential. So the expectation is ∫ g(Q(e^-t)) e^-t dt. For g ~ x^ρ on a tail of index α the
integrand falls as e^-δt, with slack δ = 1 - ρ/α. As δ nears zero almost all of the integral lies
beyond any node that a float can hold, and that part is added in closed form.

The closed form is exact if g ends as x^ρ (a + b log x). Terms of a lower power matter as much as
they do at the last node, where x has grown by e^50 or more, or g by e^200. For any other slowly
varying factor, such as (log x)², the error is about e^-100δ: small only while δ > 0.2.

A tail with a ceiling is integrated only up to the depth of that. All the rest is one atom there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss

from elkit._model import numerical
from elkit._model.limiting import Followed
from elkit._model.sample import Tail
from elkit._model.shapes import Floats, Kinks, Params, Scalar, Vector
from elkit._runtime.arrays import Array

NOTICEABLE_ERROR, RUINOUS_ERROR = 1e-7, 1e-3  # relative to the mean of |g|
ORDER, FINER_ORDER = 10, 17  # Gauss nodes in each panel
_LAST_NODES = np.array([0.8, 0.9, 1.0])  # as shares of the last depth
# The ends of the panels, as shares of a ceiling's depth.
_UP_TO_CEILING = np.array([0, 0.002, 0.01, 0.04, 0.12, 0.3, 0.55, 0.8, 1])
_UP_TO_LOG_CEILING = np.array([0, 0.01, 0.04, 0.12, 0.3, 0.5, 0.7, 0.87, 1])  # of log(ceiling / u)


def node_count(kinks: int = 0) -> int:
    """How many points `tail_expectation` evaluates."""
    return ORDER * (len(numerical.DEPTHS) - 1 + kinks) + len(_LAST_NODES)


class Nodes(NamedTuple):
    """Points of a tail. Those of the panels come first, and then three near the last depth."""

    x: Vector
    survival: Vector  # e^-t
    density: Vector  # of the depth t. It differs from e^-t only for a `Followed` model
    rule: Vector  # the Gauss weights of the panels' points
    last: Scalar
    fading: Scalar  # the rate at which the density falls behind e^-t


def _gauss(ends: Vector, order: int) -> tuple[Floats, Floats]:
    """The Gauss points and weights of the panels between these ends, with a row for each."""
    points, weights = leggauss(order)
    width = jnp.diff(ends)[:, None]
    return ends[:-1, None] + width * ((points + 1) / 2)[None], width * (weights / 2)[None]


def nodes(tail: Tail, params: Params, breaks: Kinks, order: int = ORDER) -> Nodes:
    """The points, in panels that end at the depths `breaks`, among others."""
    model, threshold = tail.model, tail.threshold
    if tail.ceiling is None:
        last = numerical.last_depth(model.quantile, params, threshold)
        ends = jnp.minimum(numerical.DEPTHS, last)
    else:
        last = depth_of_ceiling(tail, params)
        ends = last * _UP_TO_CEILING
    if len(breaks):
        ends = _insert(ends, jnp.where(breaks < last, breaks, last))

    inner, rule = _gauss(ends, order)
    # An empty panel would evaluate g on a kink, where its derivatives may be infinite.
    spare = numerical.DEPTHS[1] if tail.ceiling is None else last
    inner = jnp.where(jnp.diff(ends)[:, None] > 1e-13, inner, spare / np.pi).ravel()
    survival = density = jnp.exp(-jnp.concatenate([inner, last * _LAST_NODES]))
    x = tail.side * model.quantile(params, survival, threshold)
    if tail.ceiling is not None:  # exactly, as g may jump there
        is_atom = (np.arange(len(x)) >= len(inner)) & (last < numerical.DEPTHS[-1])
        x = jnp.where(is_atom, tail.side * tail.ceiling, x)
    fading = 0.0
    if isinstance(model, Followed):
        log_weight = model.log_weight(params, tail.side * x, threshold)
        density *= jnp.exp(log_weight)
        fading = (log_weight[-2] - log_weight[-1]) / (last * (_LAST_NODES[2] - _LAST_NODES[1]))
    return Nodes(x, survival, density, rule.ravel(), last, fading)


def tail_expectation(
    tail: Tail,
    params: Params,
    g: Callable[[Scalar], Floats],
    growth: Floats,
    kinks: Kinks = (),
    *,
    order: int = ORDER,
) -> Floats:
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
    breaks = tail.side * jnp.asarray(kinks, float).ravel()
    if len(breaks):
        beyond = jnp.where(breaks > threshold, breaks, threshold)
        breaks = -model.log_survival(params, beyond, threshold)
    x, survival, density, rule, last, fading = nodes(tail, params, breaks, order)
    values = jax.vmap(lambda at: jnp.asarray(g(at), float))(x)
    # Measuring from one of g's values makes a constant exact, however large it is.
    base = jax.lax.stop_gradient(values[0])
    integrand = jax.vmap(lambda value, mass: mass * (value - base))(values, density)

    near = jax.vmap(jnp.multiply)(rule, integrand[: len(rule)]).sum(axis=0)
    if tail.ceiling is not None:
        atom = survival[-1] - jnp.sum(rule * (density - survival)[: len(rule)])
        return base + (near + atom * (values[-1] - base))
    slack = jnp.vectorize(lambda power: model.remainder_rate(params, threshold, power, last))(
        jnp.asarray(growth, float)
    )
    return base + (near + remainder(integrand[len(rule) :], slack + fading, last))


def capped_excess(tail: Tail, params: Params, order: Scalar) -> Scalar:
    """E (X/u)^r - 1 under a ceiling, for a law of X/u. By parts it is r ∫ e^(rt) P(X > u e^t) dt.

    These nodes do not move with the params, so their derivatives cost far less than a quantile's.
    """
    model, threshold = tail.model, tail.threshold
    faded = model.quantile(jax.lax.stop_gradient(params), np.exp(-numerical.DEPTHS[-1]), 1.0)
    ends = jnp.log(jnp.fmin(tail.ceiling / threshold, faded)) * _UP_TO_LOG_CEILING
    t, rule = map(jnp.ravel, _gauss(ends, ORDER))
    integrand = jnp.exp(order * t + model.log_survival(params, jnp.exp(t), 1.0))
    return order * jnp.sum(rule * integrand)


def depth_of_ceiling(tail: Tail, params: Params) -> Scalar:
    """That depth, or the last of all if the tail ends or fades before it."""
    depth = -tail.model.log_survival(params, tail.ceiling, tail.threshold)
    return jnp.where(depth < numerical.DEPTHS[-1], depth, numerical.DEPTHS[-1])


def relative_error(
    tail: Tail, params: Params, g: Callable[[Scalar], Floats], growth: Floats, kinks: Kinks
) -> Floats:
    """How far `tail_expectation` is from a finer rule, over the mean of |g|; NaN if either is."""

    def with_size(x: Scalar) -> Floats:
        value = g(x)
        return jnp.stack([value, jnp.abs(value)])

    both = jnp.asarray(growth)[None]
    finer, size = tail_expectation(tail, params, with_size, both, kinks, order=FINER_ORDER)
    error = jnp.abs(tail_expectation(tail, params, g, growth, kinks) - finer)
    return jnp.where(error == 0, 0.0, error / size)


def remainder(integrand: Float[Array, "3 ..."], slack: Floats, last: Scalar) -> Floats:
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


def _insert(ends: Vector, depths: Kinks) -> Vector:
    """Merge depths into ascending panel ends. Each keeps its derivative, even in a tie."""
    if len(depths) > 2:
        return jnp.sort(jnp.concatenate([ends, depths]))
    for depth in depths:  # XLA's sort is slow on a CPU
        below, above = jnp.append(-jnp.inf, ends), jnp.append(ends, jnp.inf)
        ends = jnp.where(depth < below, below, jnp.where(depth < above, depth, above))
    return ends
