"""The same likelihood as pure JAX functions, for use inside `jit`, `vmap` and `grad`.

Nothing here calls back to the host, so a bad sample cannot raise an error: its results are NaN.
The functions take one sample, use every point of its middle, and need 64-bit JAX. Derivatives come
from the implicit function theorem, in reverse mode (`grad`, `vjp`, `jacrev`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from elkit._arrays import Array
from elkit._data import validation
from elkit._data.validation import Tails
from elkit._functions import integrand
from elkit._model.functionals import Functional, Power
from elkit._model.sample import LEFT, RIGHT, Sample, exact_middle, make_tail
from elkit._precision import require_float64
from elkit._results.result import ConfidenceInterval
from elkit._solver import limits, problem, statistic
from elkit._solver.newton import MAX_ITERATIONS
from elkit._tails.protocol import PARETO, needs_positive_threshold

__all__ = ["Fit", "expectation", "mean", "moment"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fit:
    """One sample's fitted likelihood. It is a pytree, so it can pass through `jit` and `vmap`.

    Attributes:
        estimate: The value at which the statistic is zero. It may be infinite.
        valid: False, with every result NaN, where `elkit.mean` would raise an error.
    """

    estimate: Array
    valid: Array
    _problem: problem.Problem
    _root_scale: Array  # of the solver's unit; the unit itself may not fit a float

    def statistic(self, value: ArrayLike) -> Array:
        """l(value), for a scalar or an array. It is NaN if the solve fails."""
        require_float64("elkit.pure")
        scaled = jnp.asarray(value, float) / self._root_scale / self._root_scale
        return jnp.where(
            self.valid, jnp.vectorize(lambda at: _statistic(self._problem, at))(scaled), jnp.nan
        )

    def confidence_interval(self, confidence_level: ArrayLike = 0.95) -> ConfidenceInterval:
        """The limits at a level, or an array of levels. They are NaN if a solve fails."""
        require_float64("elkit.pure")
        if not isinstance(confidence_level, jax.core.Tracer):
            validation.confidence_level(np.asarray(confidence_level))
        level = jnp.asarray(confidence_level, float)
        ends = jnp.vectorize(lambda at: _limits(self._problem, at))(level)
        sound = self.valid & (level > 0) & (level < 1)
        return ConfidenceInterval(
            *(jnp.where(sound, end * self._root_scale * self._root_scale, jnp.nan) for end in ends)
        )


@jax.jit
def _statistic(fitted: problem.Problem, value: Array) -> Array:
    found = statistic.constrain(fitted, value, MAX_ITERATIONS)
    return jnp.where(found.converged, found.statistic, jnp.nan)


@jax.jit
def _limits(fitted: problem.Problem, level: Array) -> tuple[Array, Array]:
    found = limits.limits(fitted, 2 * jax.scipy.special.erfinv(level) ** 2, MAX_ITERATIONS)
    low, high = (jnp.where(found.converged, end, jnp.nan) for end in (found.low, found.high))
    return low, high


def _size(size: ArrayLike, name: str) -> Array:
    """A tail size: a Python int if it is known while tracing."""
    if validation.is_rule(size) or jnp.ndim(size):
        raise ValueError(
            f"In elkit.pure, {name} must be one integer. Use jax.vmap for several, or take "
            f"elkit.mean(x).{name} for the automatic choice."
        )
    return size if isinstance(size, jax.core.Tracer) else int(validation.tail_size(size, name))


def _fit(x: ArrayLike, functional: Functional, k: ArrayLike, m: ArrayLike, tail: Tails) -> Fit:
    require_float64("elkit.pure")
    models, sizes = validation.tail_models(tail), {RIGHT: _size(k, "k"), LEFT: _size(m, "m")}
    if jnp.ndim(x) != 1 or jnp.iscomplexobj(x):
        raise ValueError("elkit.pure takes one real sample, as a vector. Use jax.vmap for a batch.")
    ordered = jnp.sort(jnp.asarray(x, float))
    n, known = len(ordered), sum(size for size in sizes.values() if isinstance(size, int))
    if known > n - 2:
        raise ValueError(
            f"k + m = {known} leaves no middle in {n} values. Keep k + m well below n."
        )

    rank = jnp.arange(n)
    keep = (rank >= sizes[LEFT]) & (rank < n - sizes[RIGHT])
    valid = jnp.isfinite(ordered).all() & (keep.sum() >= 2)
    unit = root_scale = jnp.ones(())
    if functional.homogeneity is not None:
        reach = (rank >= sizes[LEFT] - 1) & (rank <= n - sizes[RIGHT])
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(ordered), where=reach, initial=0.0))
        unit = jnp.ldexp(1.0, jnp.frexp(size)[1])
        root_scale = unit ** (functional.homogeneity / 2)

    tails = []
    for side, count in sizes.items():
        largest = ordered[::-1] if side == RIGHT else -ordered
        if isinstance(count, int) and not count:
            continue
        depth = count if isinstance(count, int) else n
        made = make_tail(models[side], side, largest[:depth], jnp.asarray(count).astype(int), unit)
        valid &= (count >= 2) & (count % 1 == 0) & (largest[0] > made.threshold)
        if needs_positive_threshold(made.model):
            valid &= made.threshold > 0
        tails.append(made)

    inside = jnp.where(keep, ordered, ordered[jnp.argmax(keep)])
    sample = Sample(
        jnp.asarray(float(n)), exact_middle(functional(inside / unit), keep), tuple(tails)
    )
    fitted = problem.Problem(functional, sample, _fitted(functional, sample))
    low, high = fitted.hull()
    valid &= fitted.fit.converged & (low < high) & jnp.isfinite(sample.middle.values).all()
    estimate = fitted.fit.estimate * root_scale * root_scale
    return Fit(jnp.where(valid, estimate, jnp.nan), valid, fitted, root_scale)


_fitted = jax.jit(problem.fit)


def _only_if(sound: Array, fit: Fit) -> Fit:
    return replace(fit, estimate=jnp.where(sound, fit.estimate, jnp.nan), valid=fit.valid & sound)


def mean(x: ArrayLike, k: ArrayLike, m: ArrayLike = 0, *, tail: Tails = PARETO) -> Fit:
    """The traceable form of `elkit.mean`.

    Args:
        x: One sample, as a vector.
        k: The size of the right tail. It may be traced, and must then be at least 2; only a
            plain 0 leaves the tail out.
        m: The same for the left tail.
        tail: The tail model, or a pair `(left, right)` of them.

    Examples:
        >>> import jax, elkit
        >>> with jax.enable_x64(True):
        ...     fit = elkit.pure.mean(elkit.datasets.danish(), k=58)
        ...     print(f"{fit.estimate:.6f}")
        3.376043
    """
    return moment(x, 1, k, m, tail=tail)


def moment(
    x: ArrayLike,
    order: float,
    k: ArrayLike,
    m: ArrayLike = 0,
    *,
    absolute: bool = False,
    tail: Tails = PARETO,
) -> Fit:
    """The traceable form of `elkit.moment`. `order` is a plain number; the rest is as in `mean`."""
    r = validation.order(order)
    models = validation.tail_models(tail).values()
    fit = _fit(x, Power.of(r, absolute=absolute, models=models), k, m, tail)
    if r % 1 and not absolute:
        real = (jnp.min(jnp.asarray(x)) >= 0) & (jnp.asarray(m) == 0)
        return _only_if(real, fit)
    return fit


def expectation(
    x: ArrayLike,
    g: Callable[[Array], Array],
    k: ArrayLike,
    m: ArrayLike = 0,
    *,
    growth: float | tuple[float, float] | None = None,
    kinks: ArrayLike | Sequence[ArrayLike] = (),
    tail: Tails = PARETO,
) -> Fit:
    """The traceable form of `elkit.expectation`; `x`, `k`, `m` and `tail` are as in `mean`.

    g may close over traced values, and results can be differentiated in them. Such a g cannot be
    probed, so `growth` must then be given, and `kinks`, which may be traced, if g has any. Any
    other g is probed as if the data were of magnitude one.
    """
    require_float64("elkit.pure")
    sizes = {RIGHT: _size(k, "k"), LEFT: _size(m, "m")}
    sides = [side for side, size in sizes.items() if not isinstance(size, int) or size]
    stated, named = integrand.stated_growth(growth), integrand.named_kinks(kinks)
    functional = integrand.describe(integrand.trace(g), stated, named, sides, 1.0)
    fit = _fit(x, functional, k, m, tail)
    errors = _quadrature_errors(
        *jax.lax.stop_gradient((functional, fit._problem.sample.tails, fit._problem.fit))
    )
    finite = jnp.isfinite(functional(jnp.asarray(x, float))).all()
    return _only_if(finite & jnp.all(jnp.array(errors) <= integrand.RUINOUS_ERROR), fit)


_quadrature_errors = jax.jit(integrand.quadrature_errors)
