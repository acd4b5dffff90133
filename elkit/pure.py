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

from typing import TYPE_CHECKING, Any

import elkit
from elkit._exports import exported_from
from elkit._results.traced import Fit

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...


_EAGER = {name: getattr(elkit, name) for name in exported_from("_estimators")}
_FORMS = {name: each.traceable for name, each in _EAGER.items() if hasattr(each, "traceable")}
globals().update(_FORMS)
__all__ = ["Fit"]
__all__ += list(_FORMS)
