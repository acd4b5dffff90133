"""The traceable core: it fits one sample, and finds its statistics and limits.

Only this folder imports jaxopt. Nothing in it raises on data or calls back to the host.
"""

import warnings
from functools import cache
from typing import Any


def __getattr__(name: str) -> Any:
    """`jaxopt`, on first use. It imports most of SciPy, which a kernel from disk does not need."""
    if name != "jaxopt":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _jaxopt()


@cache
def _jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt.base
    return jaxopt
