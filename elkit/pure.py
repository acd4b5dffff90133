"""The traceable core, for use inside `jit`, `vmap` and `grad`.

Nothing here calls back to the host, so a bad sample cannot raise an error: its results are NaN.
The functions take one sample and need 64-bit JAX. Derivatives come from the implicit function
theorem, in reverse mode (`grad`, `vjp`, `jacrev`).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from elkit import _choice
from elkit._arrays import Array
from elkit._data import validation
from elkit._data.split import SIZE_NAME, SMALLEST_MIDDLE
from elkit._data.validation import Tails
from elkit._functions import estimating, integrand
from elkit._model.expectation import Expectation
from elkit._model.functionals import IDENTITY, Functional, Power
from elkit._model.sample import LEFT, RIGHT
from elkit._model.variance import Variance
from elkit._pure.fit import Fit, fit
from elkit._pure.preparing import Bounded, Split, split_sample
from elkit._runtime.precision import require_float64
from elkit._tails.pareto import PARETO

__all__ = ["Fit", "estimating_equations", "expectation", "mean", "moment", "variance"]

Size: TypeAlias = ArrayLike | str


def _size(size: Any, name: str) -> Any:
    """A tail size: a Python int if it is known while tracing."""
    if isinstance(size, Bounded) or (isinstance(size, str) and size in _choice.TRACEABLE):
        return size
    if validation.is_rule(size) or jnp.ndim(size):
        raise ValueError(
            f"In elkit.pure, {name} must be one integer, 'auto' or 'fixed'. Use jax.vmap for "
            f"several, or take elkit.mean(x, {name}=rule).{name} for another rule."
        )
    return size if isinstance(size, jax.core.Tracer) else int(validation.tail_size(size, name))


def _sizes(k: Size, m: Size) -> dict[int, Any]:
    require_float64("elkit.pure")
    return {side: _size(size, SIZE_NAME[side]) for side, size in ((RIGHT, k), (LEFT, m))}


def _modelled(sizes: Mapping[int, Any]) -> list[int]:
    return [side for side, size in sizes.items() if not isinstance(size, int) or size]


def _split(
    x: ArrayLike,
    sizes: Mapping[int, Any],
    tail: Tails,
    equations: Any,
    functional: Functional,
    **how: Any,
) -> Split:
    models = validation.tail_models(tail)
    if jnp.ndim(x) != 1 or jnp.iscomplexobj(x):
        raise ValueError("elkit.pure takes one real sample, as a vector. Use jax.vmap for a batch.")
    x, known = jnp.asarray(x, float), sum(size for size in sizes.values() if isinstance(size, int))
    if known > len(x) - SMALLEST_MIDDLE:
        raise ValueError(
            f"k + m = {known} leaves no middle in {len(x)} values. Keep k + m well below n."
        )
    growth = {side: equations.growth(side) for side in sizes}
    sizes = {
        side: Bounded(size, len(x)) if isinstance(size, jax.core.Tracer) else size
        for side, size in sizes.items()
    }
    return split_sample(x, sizes, models, growth, functional, **how)


def _expectation(
    x: ArrayLike,
    functional: Functional,
    sizes: Mapping[int, Any],
    tail: Tails,
    is_sound: Callable[[Array, Split], Array],
) -> Fit:
    equations, power = Expectation(functional), functional.homogeneity
    split = _split(x, sizes, tail, equations, functional, homogeneity=power, compress=True)
    return fit(
        equations,
        split._replace(valid=split.valid & is_sound(jnp.asarray(x, float), split)),
        (0,),
        power=0.0 if power is None else power,
    )


def mean(x: ArrayLike, k: Size, m: Size = 0, *, tail: Tails = PARETO) -> Fit:
    """The traceable form of `elkit.mean`.

    Args:
        x: One sample, as a vector.
        k: The size of the right tail, or the rule "auto" or "fixed". A size may be traced, and
            must then be at least 2; only a plain 0 or a rule leaves the tail out.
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
    k: Size,
    m: Size = 0,
    *,
    absolute: bool = False,
    tail: Tails = PARETO,
) -> Fit:
    """The traceable form of `elkit.moment`. `order` is a plain number; the rest is as in `mean`."""
    r, sizes = validation.order(order), _sizes(k, m)

    def is_real(x: Array, split: Split) -> Array:
        return absolute or not r % 1 or (jnp.min(x) >= 0) & (split.sizes[1] == 0)

    return _expectation(x, Power.of(r, absolute=absolute), sizes, tail, is_real)


def expectation(
    x: ArrayLike,
    g: Callable[[Array], Array],
    k: Size,
    m: Size = 0,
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
    sizes = _sizes(k, m)
    stated, named = integrand.stated_growth(growth), integrand.named_kinks(kinks)
    functional = integrand.describe(integrand.trace(g), stated, named, _modelled(sizes), 1.0)
    return _expectation(x, functional, sizes, tail, lambda x, _: jnp.isfinite(functional(x)).all())


def variance(x: ArrayLike, k: Size, m: Size = 0, *, tail: Tails = PARETO) -> Fit:
    """The traceable form of `elkit.variance`; the arguments are as in `mean`."""
    split = _split(x, _sizes(k, m), tail, Variance(), IDENTITY, homogeneity=2.0, compress=True)
    return fit(Variance(), split, (1,), power=2.0)


def estimating_equations(
    x: ArrayLike,
    g: Callable[[Array, Array], Array],
    initial: ArrayLike,
    k: Size,
    m: Size = 0,
    *,
    growth: ArrayLike | None = None,
    kinks: ArrayLike | Sequence[ArrayLike] | Callable[[Array], Array] = (),
    tail: Tails = PARETO,
) -> Fit:
    """The traceable form of `elkit.estimating_equations`; `k`, `m` and `tail` are as in `mean`.

    `initial` may be traced, and g may close over traced values. Such a g cannot be probed, so
    `growth` must then give the power of |x| at which each equation grows, and `kinks` any that it
    has. Any other g is probed as if the data were of magnitude one.
    """
    sizes = _sizes(k, m)
    equations = estimating.describe_traced(g, initial, growth, kinks, _modelled(sizes))
    split = _split(x, sizes, tail, equations, IDENTITY, homogeneity=None, compress=False)
    return fit(
        equations, split, tuple(range(len(equations.initial))), is_vector=jnp.ndim(initial) > 0
    )
