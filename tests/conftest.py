import ctypes
import gc
import json
import os
from pathlib import Path

import numpy as np
import pytest

# Compiling dominates the suite, so its workers and subprocesses share one cache. JAX reads these
# when it is first imported.
CACHE = Path(__file__).parents[1] / ".pytest_cache"
os.environ.setdefault("ELKIT_CACHE_DIR", str(CACHE / "elkit"))
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

# Tracing makes many objects and little garbage, and a worker holds millions of them.
gc.set_threshold(200_000)

DATA = Path(__file__).parent / "fixtures"


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run the tests so marked too")


def is_exhaustive(item):
    mark = item.get_closest_marker("exhaustive")
    return mark is not None and case_of(item) not in mark.kwargs.get("but", ())


def case_of(item):
    return item.callspec.id if hasattr(item, "callspec") else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Leave out the exhaustive cases. A renamed case must not take the last of its kind along."""
    cases = {(item.path, item.name) for item in items}
    for item in items if not any("[" in each for each in config.args) else ():
        for mark in item.iter_markers("exhaustive"):
            for case in mark.kwargs.get("but", ()):
                if (item.path, f"{item.originalname}[{case}]") not in cases:
                    raise pytest.UsageError(f"{item.originalname} has no case {case!r}.")
    if not config.getoption("exhaustive"):
        config.hook.pytest_deselected(items=list(filter(is_exhaustive, items)))
        items[:] = [item for item in items if not is_exhaustive(item)]


def uses_more_than_its_share_of_memory():
    """The workers share half of the machine's. Only Linux is asked."""
    usage = Path("/proc/self/statm")
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    if not usage.exists():
        return False
    return int(usage.read_text().split()[1]) > os.sysconf("SC_PHYS_PAGES") / (2 * workers)


@pytest.fixture(autouse=True)
def bounded_memory():
    """JAX keeps all that it has compiled, which over the slow tests comes to more than 20 GB."""
    yield
    if uses_more_than_its_share_of_memory():
        import jax

        jax.clear_caches()
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)  # glibc keeps freed pages until it is asked


@pytest.fixture(scope="session")
def reference():
    """Load one of the reference samples in tests/fixtures by name, such as "frechet"."""
    return lambda name: np.loadtxt(DATA / f"{name}.csv", skiprows=1)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. It gives the exit code, stdout and stderr."""
    from elkit._cli.main import main  # after JAX's variables are set

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def run_json(run):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def run_json(*arguments):
        code, out, err = run(*arguments, "--json")
        assert code == 0, err
        return json.loads(out, parse_constant=refuse)

    return run_json
