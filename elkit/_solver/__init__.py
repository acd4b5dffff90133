"""The traceable core: it fits one sample, and finds its statistics and limits.

Only this folder imports jaxopt. Nothing in it raises on data or calls back to the host.
"""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    import jaxopt  # noqa: F401
