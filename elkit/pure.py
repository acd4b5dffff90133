"""Every estimator in a form for use inside `jit`, `vmap` and `grad`.

Each takes the arguments of its namesake and returns a `Fit`, with these differences:

* It needs 64-bit JAX.
* `k` and `m` are each one integer, "auto" or "fixed". A size may be traced, and must then be at
  least 2. A trace cannot see that data are positive, so `m=0` saves the work of a left tail.
* `x` is one sample unless `axis` is given.
* Nothing calls back to the host, so a bad sample cannot raise an error: its results are NaN.
* A user's g may close over traced values. It cannot then be probed, so `growth` must be given, and
  `kinks` if it has any. Any other g is probed as if the data were of magnitude one.

Derivatives come from the implicit function theorem, in both modes and up to the second order.

Examples:
    >>> import jax, elkit
    >>> estimate = jax.jit(lambda x: elkit.pure.mean(x, k=58, m=0).estimate)
    >>> with jax.enable_x64(True):
    ...     print(f"{estimate(elkit.datasets.danish()):.6f}")
    3.376043
"""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import elkit
from elkit._results.pure_fit import ComparedFits
from elkit._results.pure_fit import Fit as Fit

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")
__all__ = ["Fit", "difference", "ratio"]


def _traceable(
    estimator: Callable[_Arguments, Any], _: type[_Answer]
) -> Callable[_Arguments, _Answer]:
    """The second argument tells a type checker what it returns."""
    __all__.append(estimator.__name__)
    return vars(estimator)["pure"]


mean = _traceable(elkit.mean, Fit)
moment = _traceable(elkit.moment, Fit)
variance = _traceable(elkit.variance, Fit)
skewness = _traceable(elkit.skewness, Fit)
kurtosis = _traceable(elkit.kurtosis, Fit)
lmoment = _traceable(elkit.lmoment, Fit)
expectation = _traceable(elkit.expectation, Fit)
layer = _traceable(elkit.layer, Fit)
quantile = _traceable(elkit.quantile, Fit)
expected_shortfall = _traceable(elkit.expected_shortfall, Fit)
distorted_mean = _traceable(elkit.distorted_mean, Fit)
gini = _traceable(elkit.gini, Fit)
top_share = _traceable(elkit.top_share, Fit)
tail_index = _traceable(elkit.tail_index, Fit)
ratio_of_means = _traceable(elkit.ratio_of_means, Fit)
regression = _traceable(elkit.regression, Fit)
estimating_equations = _traceable(elkit.estimating_equations, Fit)
compare = _traceable(elkit.compare, ComparedFits)
difference, ratio = elkit.difference, elkit.ratio
