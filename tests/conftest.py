import os
from pathlib import Path

import numpy as np
import pytest

# Compiling dominates the suite, so its workers and subprocesses share one cache. JAX reads these
# when it is first imported.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

DATA = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="session")
def reference():
    """Load one of the reference samples in tests/fixtures by name, such as "frechet"."""
    return lambda name: np.loadtxt(DATA / f"{name}.csv", skiprows=1)
