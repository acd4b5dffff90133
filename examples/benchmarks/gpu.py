"""Check that an accelerator gives the CPU's answers, and time both.

    python examples/benchmarks/gpu.py

It fails if the answers differ, or if there is no accelerator. With --cpu-devices, several CPU
devices take the accelerator's place. Each case has a process of its own, so that the cases compile
side by side and share the accelerator as workers would. They are timed one at a time.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from joblib import cpu_count

import elkit

N = 1000
SAMPLES, FEWEST = 16000, 5000  # elkit would keep fewer on the CPU
TOLERANCE = 1e-6
TAILS: dict[str, dict[str, Any]] = {
    "pareto": {"tail": elkit.Pareto(), "k": 37, "m": 0},
    "robust": {"tail": "robust", "k": "auto", "m": 0},
}
Work = Callable[[], Any]


def frechet(samples: int) -> np.ndarray:
    return np.random.default_rng(0).exponential(size=(samples, N)) ** (-1 / 1.5)


def answers(estimator: Callable[..., Any], x: Any, **options: Any) -> tuple[Any, ...]:
    result = estimator(x, **options)
    return result.estimate, *result.confidence_interval()


def single(options: dict[str, Any], _samples: int) -> Work:
    """The sample lies on the device, but elkit solves so small a problem on the CPU."""
    return partial(answers, elkit.mean, jax.device_put(frechet(1)[0]), **options)


def batch(options: dict[str, Any], samples: int) -> Work:
    return partial(answers, elkit.mean, frechet(samples), axis=1, **options)


def pure(options: dict[str, Any], samples: int) -> Work:
    program = jax.jit(jax.vmap(partial(answers, elkit.pure.mean, **options)))
    return partial(program, jax.device_put(frechet(samples)))


def simulate(options: dict[str, Any], samples: int) -> Work:
    def work() -> list[float]:
        law, method = elkit.distributions.Frechet(1.5), partial(elkit.mean, **options)
        (row,) = elkit.simulate(law, n=N, methods=method, replications=samples, progress=False)
        shares = row.coverage, row.miss_below, row.unbounded
        return [*shares, row.median_low, row.median_high, np.nan if row.failed else 0.0]

    return work


WORK = {each.__name__: each for each in (single, batch, pure, simulate)}


class Case(NamedTuple):
    work: str
    tail: str
    samples: int


class Run(NamedTuple):
    answers: np.ndarray
    seconds: float
    allocations: int | None  # made on the device meanwhile, if it counts them
    peak_bytes: int


@cache
def prepared(case: Case, _on_cpu: bool) -> Work:
    return WORK[case.work](TAILS[case.tail], case.samples)


def run(case: Case, on_cpu: bool) -> Run:
    """A CPU keeps no count of its memory, so its peak is that of the whole process."""
    device = jax.local_devices(backend="cpu")[-1] if on_cpu else None

    def counted(name: str) -> Any:
        return ((device or jax.local_devices()[0]).memory_stats() or {}).get(name)

    warnings.simplefilter("ignore", elkit.ElkitWarning)  # of the estimates that are infinite
    with jax.enable_x64(True), jax.default_device(device):
        work = prepared(case, on_cpu)
        before, start = counted("num_allocs"), time.perf_counter()
        found = np.array(work())
        seconds = time.perf_counter() - start
    allocations = None if before is None else counted("num_allocs") - before
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)
    return Run(found, seconds, allocations, counted("peak_bytes_in_use") or peak)


def difference(a: np.ndarray, b: np.ndarray) -> float:
    """The largest, in the arctangent: a limit loses its digits as it nears infinity.

    It is NaN if either side has a failure.
    """
    return float(np.max(np.abs(np.arctan(a) - np.arctan(b))))


def faults(case: Case, theirs: Run, ours: Run) -> list[str]:
    found = []
    if not difference(theirs.answers, ours.answers) <= TOLERANCE:
        found.append("the answers differ, or some are missing")
    if theirs.allocations == 0 and case.work != "single":
        found.append("the accelerator was not used")
    return [f"{case.work} with the {case.tail} tail: {each}" for each in found]


def check(cases: list[Case]) -> list[str]:
    """Print two rows for each case, and return what is wrong."""
    spawn, wrong = multiprocessing.get_context("spawn"), []
    with ExitStack() as stack:
        workers = {case: stack.enter_context(ProcessPoolExecutor(1, spawn)) for case in cases}

        def both(case: Case) -> list[Run]:
            return [workers[case].submit(run, case, on_cpu).result() for on_cpu in (False, True)]

        with ThreadPoolExecutor(cpu_count()) as threads:
            firsts = list(threads.map(both, cases))
        print("work      tail    device  compile, s  samples a second  peak MB  difference")
        for case, first in zip(cases, firsts, strict=True):
            second, samples = both(case), 1 if case.work == "single" else case.samples
            gap = difference(*(each.answers for each in second))
            for name, cold, warm in zip(("tested", "CPU"), first, second, strict=True):
                print(
                    f"{case.work:8}  {case.tail:6}  {name:6}  {cold.seconds - warm.seconds:10.1f}  "
                    f"{samples / warm.seconds:16,.0f}  {warm.peak_bytes / 1e6:7,.0f}  {gap:10.1e}",
                    flush=True,
                )
            wrong += dict.fromkeys(faults(case, *first) + faults(case, *second))
    return wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--cpu-devices", type=int, metavar="COUNT", help="test so many CPU devices instead"
    )
    parser.add_argument("--samples", type=int, default=SAMPLES, help="in a batch or a simulation")
    parser.add_argument("--tail", choices=TAILS, help="only this one")
    args = parser.parse_args()
    if args.samples < FEWEST and not args.cpu_devices:
        parser.error(f"an accelerator needs --samples of {FEWEST} or more")
    # The workers inherit these. Code from a cache would hide the time to compile.
    os.environ.setdefault("ELKIT_CACHE_DIR", "")
    if args.cpu_devices:
        os.environ.update(JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(args.cpu_devices))
        tested = f"{args.cpu_devices} CPU devices, and no accelerator"
    elif (devices := jax.local_devices())[0].platform == "cpu":
        sys.exit('JAX finds no accelerator. Install ".[cuda]", or pass --cpu-devices 2.')
    else:
        tested = f"{len(devices)} x {devices[0].device_kind}"
    print(f"Tested: {tested}. CPU: {cpu_count()} cores. jax {jax.__version__}, n = {N}", flush=True)

    start = time.perf_counter()
    pairs = product([args.tail] if args.tail else TAILS, WORK)
    if wrong := check([Case(work, tail, args.samples) for tail, work in pairs]):
        sys.exit("\n".join(["Failed:", *wrong]))
    print(f"All answers agree to {TOLERANCE:g}. That took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
