"""Time `elkit reproduce`, and a million replications of one cell of the paper's Table 1.

    python examples/benchmarks/simulation.py

Each runs in a fresh process with no compilation cache. Run it on an otherwise idle machine.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

BATCH = 10_000


def measure(*arguments):
    """Run Python with these arguments. Return its output, seconds, CPU seconds and peak MB."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"python {' '.join(arguments)} failed.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return output, seconds, usage.ru_utime + usage.ru_stime, megabytes


def time_one_cell(replications):
    """Print the warm rates of a batch and of a simulation, which also generates and counts."""
    import elkit

    law = elkit.distributions.Frechet(1.5)
    samples = law.sample(1000, replications=BATCH, seed=1)
    timings = []
    for _ in range(6):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=elkit.ElkitWarning):
            elkit.mean(samples, k=37, m=0, axis=1).confidence_interval(0.95)
        timings.append(time.perf_counter() - start)
    batch_rate = BATCH / statistics.median(timings[1:])
    del samples

    elkit.simulate(law, k=37, m=0, replications=BATCH)
    start = time.perf_counter()
    (row,) = elkit.simulate(law, k=37, m=0, replications=replications)
    seconds = time.perf_counter() - start
    rate = replications / seconds
    print(f"  batch of {BATCH:,}: {batch_rate:,.0f} intervals a second")
    print(f"  simulate: {seconds:.1f} s, {rate:,.0f} a second")
    print(f"  ratio of the rates: {rate / batch_rate:.2f}")
    print(f"  coverage {row.coverage:.4f} +- {row.coverage_error:.4f}, {row.failed} failed")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1_000_000)
    parser.add_argument("--cell", action="store_true", help="time only the cell, in this process")
    args = parser.parse_args()
    if args.cell:
        time_one_cell(args.replications)
        return

    with tempfile.TemporaryDirectory() as directory:
        _, seconds, cpu, peak = measure("-m", "elkit", "reproduce", "--out", directory)
    print("elkit reproduce, 500 replications, whole process")
    print(f"  {seconds:.1f} s, {cpu:.1f} CPU s, peak memory {peak:.0f} MB")

    print(f"Frechet(1.5), n = 1000, k = 37, level 0.95, {args.replications:,} replications")
    output, _, _, peak = measure(__file__, "--cell", "--replications", str(args.replications))
    print(f"{output}  peak memory {peak:.0f} MB")


if __name__ == "__main__":
    main()
