"""The laws that a statistic is referred to: chi-squared, or F if it has a design effect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from elkit._arrays import Array, namespace

_HALVINGS, _LOG_REACH = 60, 150.0


class Freedom(NamedTuple):
    """The degrees of freedom of an F law."""

    top: Array
    bottom: Array


def special_functions(array: Array) -> Any:
    return special if namespace(array) is np else jax.scipy.special


def _with_ends(survival: Any, statistic: Array) -> Array:
    """`survival(statistic)`, which is not asked at the ends, where its slope is not a number."""
    plain = (statistic > 0) & (statistic < np.inf)
    pvalue = survival(jnp.where(plain, statistic, 1.0))
    return jnp.where(plain, pvalue, jnp.where(jnp.isnan(statistic), np.nan, 1.0 * (statistic <= 0)))


def chi_squared_pvalue(freedom: int, statistic: Array) -> Array:
    if namespace(statistic) is np:
        return special.chdtrc(freedom, statistic)
    return _with_ends(lambda at: jax.scipy.stats.chi2.sf(at, freedom), statistic)


def f_pvalue(law: Freedom, size: int, statistic: Array) -> Array:
    """For a test of so many components, whose statistic over `size` has this F law."""
    if namespace(statistic) is np:
        return special.fdtrc(*law, statistic / size)
    top, bottom = jax.lax.stop_gradient(law)

    def survival(f: Array) -> Array:
        return jax.scipy.special.betainc(bottom / 2, top / 2, bottom / (bottom + top * f))

    return _with_ends(survival, statistic / size)


def f_cut(law: Freedom, size: int, cut: Array) -> Array:
    """The statistic whose `f_pvalue` is the p-value of a chi-squared `cut`."""
    pvalue = chi_squared_pvalue(size, cut)
    if namespace(cut) is not np:
        return _traced_cut(law, size, pvalue)
    below = special.betaincinv(law.top / 2, law.bottom / 2, special.chdtr(size, cut))
    above = special.betaincinv(law.bottom / 2, law.top / 2, pvalue)  # 1 - below, with its digits
    return size * law.bottom / law.top * np.where(pvalue < 0.5, 1 - above, below) / above


def _traced_cut(law: Freedom, size: int, pvalue: Array) -> Array:
    """JAX has no inverse of the beta function, so this one is found by halving."""

    def survival(log_cut: Array) -> Array:
        return f_pvalue(law, size, jnp.exp(log_cut))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = survival(middle) > jax.lax.stop_gradient(pvalue)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    far = jnp.full_like(jax.lax.stop_gradient(pvalue), _LOG_REACH)
    found = jax.lax.fori_loop(0, _HALVINGS, halve, (-far, far))[1]
    slope = jax.jvp(survival, (found,), (jnp.ones_like(found),))[1]
    for _ in range(2):  # from the root, each chord step makes one more derivative exact
        miss = survival(found) - pvalue
        found -= (miss - jax.lax.stop_gradient(miss)) / jnp.where(slope < 0, slope, -1.0)
    return jnp.exp(found)
