"""Peak memory per Dask worker for the mean of 10^9 Fréchet values, generated in chunks.

    python examples/benchmarks/dask_memory.py
    python examples/benchmarks/dask_memory.py --values 1e8 --workers 4

The values are never stored: each pass generates them again from their seeds. It needs Linux or
macOS, where the system reports the peak resident memory of a process.
"""

import argparse
import math
import resource
import sys
import time

import dask.array as da
from distributed import Client, LocalCluster

import elkit

ALPHA = 1.5


def usage():
    """This process's peak resident memory in GB, and its CPU seconds."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), time.process_time()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--values", type=float, default=1e9)
    parser.add_argument("--chunk", type=float, default=1e7, help="values in a chunk")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()

    cluster = LocalCluster(
        n_workers=args.workers,
        threads_per_worker=1,
        memory_limit=None,  # with a limit, spilling to disk could hide the true need
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        rng = da.random.default_rng(0)
        x = rng.standard_exponential(int(args.values), chunks=int(args.chunk)) ** (-1 / ALPHA)
        start = time.perf_counter()
        result = elkit.mean(x, tail=elkit.Pareto())
        low, high = result.confidence_interval(0.95)
        seconds = time.perf_counter() - start
        processes = {f"worker {i}": used for i, used in enumerate(client.run(usage).values())}

    print(f"n = {result.n:,} ({x.nbytes / 1e9:.1f} GB), k = {result.k:,}, m = {result.m}")
    print(f"mean {result.estimate:.6f}, from {low:.6f} to {high:.6f}")
    print(f"true {math.gamma(1 - 1 / ALPHA):.6f}")
    print(f"{seconds:.0f} s, with generating the data and compiling")
    for name, (peak, cpu) in (processes | {"client": usage()}).items():
        print(f"{name:<9} peak {peak:.2f} GB, {cpu:.0f} CPU s")


if __name__ == "__main__":
    main()
