"""Time elkit against a peer on the same data in one run, and print each time as a ratio.

    python examples/benchmarks/intervals.py                 every row
    python examples/benchmarks/intervals.py batch single    some rows

The rates are against statsmodels' `DescStat.ci_mean` at n = 1000, from a raw array to both 95%
limits. elkit and its peer take turns, and each time is the best of five, after a first call that
compiles. It uses whatever devices JAX finds. Run it on an otherwise idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import statsmodels.api as sm
from statsmodels.emplike.descriptive import DescStat

import elkit

N, K = 1000, 37
ROWS = {}


def row(function):
    ROWS[function.__name__.replace("_", "-")] = function
    return function


def frechet(*shape, alpha=1.5, seed=0):
    x = np.random.default_rng(seed).standard_exponential(shape)
    x **= -1 / alpha
    return x


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(*works, repeats=5):
    """The best time of each. Taking turns keeps a slow spell of the machine from favouring one."""
    return np.min([[seconds(work) for work in works] for _ in range(repeats)], axis=0)


def peak_bytes(work):
    """The most that NumPy and Python hold at once. JAX's own buffers are not seen."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def means(x, **options):
    return elkit.mean(x, axis=-1, **options).confidence_interval()


def rate(label, work, x):
    """Print how many times statsmodels' rate `work` has. It gives limits for each row of x."""
    start = time.perf_counter()
    failed = np.isnan(work()).any(axis=0).sum()
    first = time.perf_counter() - start
    ours, theirs = in_turns(work, lambda: [DescStat(each).ci_mean() for each in x[:100]])
    theirs /= 100
    print(
        f"{label:<34}{theirs * len(x) / ours:6.1f} times statsmodels' rate: "
        f"{ours / len(x) * 1e6:.0f} µs against {theirs * 1e6:.0f}; "
        f"first call {first:.0f} s" + f"; {failed} of {len(x)} failed" * bool(failed)
    )


@row
def batch():
    x = frechet(10_000, N)
    rate("Batch, default", partial(means, x), x)
    rate("Batch, k stated", partial(means, x, k=K, m=0), x)
    rate("Batch, Pareto, automatic k and m", partial(means, x, tail=elkit.Pareto()), x)


@row
def bounds():
    x = frechet(2000, N)
    rate("Batch, default, with bounds", partial(means, x, bounds=(0, 2 * x.max())), x)


@row
def gini():
    x = frechet(1000, N)
    rate("Batch of Gini coefficients", lambda: elkit.gini(x, axis=1).confidence_interval(), x)


@row
def two_tails():
    x = frechet(5000, N) * np.random.default_rng(1).choice([-1, 1], (5000, N))
    rate("Batch, two tails", partial(means, x, k=K, m=K), x)


@row
def owen():
    x = frechet(2000, N, alpha=1.8)
    rate("Batch, k = m = 0, on Fréchet(1.8)", partial(means, x, k=0, m=0), x)


@row
def generalized_pareto():
    x = frechet(1000, N)
    work = partial(means, x, k=2 * K, m=0, tail=elkit.GeneralizedPareto())
    rate("Batch, generalized Pareto tail", work, x)


@row
def pure():
    x = frechet(2000, N)
    limits = jax.jit(jax.vmap(lambda each: elkit.pure.mean(each, K, 0).confidence_interval()))
    with jax.enable_x64(True):
        rate("jit(vmap(elkit.pure.mean))", lambda: jax.block_until_ready(limits(x)), x)


@row
def single():
    x = frechet(200, N)
    for label, sizes in ("One sample, default", {}), ("One sample, k stated", {"k": K, "m": 0}):
        rate(label, lambda sizes=sizes: np.transpose([means(each, **sizes) for each in x]), x)


@row
def variances():
    x = frechet(1000, N, alpha=3)
    rate("Batch of variances", lambda: elkit.variance(x, K, 0, axis=1).confidence_interval(), x)


@row
def ratios():
    x, y = frechet(1000, N), frechet(1000, N, seed=1)

    def work():
        return elkit.ratio(*(elkit.mean(z, K, 0, axis=1) for z in (x, y))).confidence_interval()

    rate("Batch of ratios", work, x)


@row
def compare():
    x, y = frechet(1000, N), frechet(1000, N, seed=1)

    def work():
        return elkit.compare(x, y, k=2 * K, m=0, axis=1).ratio.confidence_interval()

    rate("Batch of compare", work, x)


@row
def difference():
    pairs = frechet(20, 2, N)

    def operands():
        return [elkit.gini(x).confidence_interval() for pair in pairs for x in pair]

    def differences():
        return [elkit.difference(*map(elkit.gini, pair)).confidence_interval() for pair in pairs]

    operands(), differences()
    ours, theirs = in_turns(differences, operands, repeats=3)
    print(
        f"The difference of two Gini coefficients: {ours / theirs:.1f} times its operands "
        f"({ours / len(pairs) * 1e3:.0f} ms)"
    )


@row
def long():
    n = 10**7
    x, k = frechet(n), int((best := 2 * n ** (2 / 3)) / np.log(best))
    for label, sizes in (", default", {}), (", k stated", {"k": k, "m": 0}):
        work = partial(means, x, **sizes)
        work()
        ours, partition = in_turns(work, partial(np.partition, x, n - k))
        print(
            f"One sample of 10^7{label}: {ours / partition:.1f} times np.partition "
            f"({ours * 1e3:.0f} ms); extra memory {peak_bytes(work) / x.nbytes:.2f} times the data"
        )


@row
def regression():
    n, rng = 10**6, np.random.default_rng(1)
    design = np.column_stack([np.ones(n), rng.normal(size=(n, 4))])
    y = np.exp(design @ [1.0, 0.2, -0.1, 0.05, 0.0]) * frechet(n, alpha=2.5)
    family = sm.families.Gamma(sm.families.links.Log())

    def work(rows):
        return elkit.regression(
            y[:rows], design[:rows], link="log", m=0, tail=elkit.Pareto()
        ).confidence_interval()

    # The first call at each size compiles, and serves to measure the memory.
    quarter, whole = (peak_bytes(partial(work, rows)) for rows in (n // 4, n))
    ours, theirs = in_turns(partial(work, n), sm.GLM(y, design, family).fit, repeats=1)
    print(
        f"Regression of 10^6 rows on 5 columns: {ours / theirs:.1f} times one statsmodels GLM fit "
        f"({ours:.1f} s); {whole / quarter:.1f} times the memory of a quarter of the rows"
    )


def python(*arguments, **variables):
    """Run a fresh interpreter, which shares no cache of JAX's with this one. Return its output."""
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=environment | variables, text=True)


@row
def command():
    importing = partial(python, "-c", "import jaxopt")
    with tempfile.TemporaryDirectory() as cache:
        for label, line, repeats in (
            ("elkit --help", "--help", 5),
            ("elkit mean --dataset danish, the first ever", "mean --dataset danish", 1),
            ("elkit mean --dataset danish, warm", "mean --dataset danish", 5),
        ):
            work = partial(python, "-m", "elkit", *line.split(), XDG_CACHE_HOME=cache)
            ours, floor = in_turns(work, importing, repeats=repeats)
            print(f"{label}: {ours / floor:.2f} times importing jaxopt ({ours:.2f} s)")


FACTOR = """
import sys, time
import numpy as np, pandas as pd, elkit
n, rng = int(sys.argv[1]), np.random.default_rng(0)
level = rng.integers(50, size=n)
y = (1 + level / 50) * rng.standard_exponential(n) ** (-1 / 2.5)
start = time.perf_counter()
elkit.regression(y, pd.DataFrame({"level": pd.Categorical(level)}))
status = open("/proc/self/status").read()
print(time.perf_counter() - start, status.split("VmHWM:")[1].split()[0])
"""


@row
def factor():
    """The peak of the whole process, as Linux gives it."""
    for power in (5, 6):
        took, peak = map(float, python("-c", FACTOR, str(10**power)).split())
        print(
            f"Regression of 10^{power} rows on 50 levels: {peak * 1024 / 1e9:.1f} GB, {took:.0f} s"
        )


EQUATIONS = """
import time
import jax.numpy as jnp, numpy as np, elkit
x = np.random.default_rng(0).standard_exponential(1000) ** (-1 / 2.5)
start = time.perf_counter()
both = elkit.estimating_equations(x, lambda x, t: [x - t[0], jnp.log(x) - t[1]], [1.0, 0.0])
both.profile(lambda t: jnp.log(t[0]) - t[1]).confidence_interval()
print(time.perf_counter() - start)
"""


@row
def equations():
    took = float(python("-c", EQUATIONS, ELKIT_CACHE_DIR=""))
    floor = min(seconds(partial(python, "-c", "import jaxopt")) for _ in range(3))
    print(
        f"New equations' first interval: {took / floor:.1f} times importing jaxopt ({took:.1f} s)"
    )


def first_interval(name):
    """Print the time of this process's first interval, which is nearly all compiling."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from weibull_tail import WeibullTail

    x = np.random.default_rng(0).weibull(0.5, N)
    tail = WeibullTail() if name == "user" else elkit.Pareto()
    work = partial(elkit.mean, x, k=100, m=0, tail=tail)
    print(seconds(lambda: work().confidence_interval()))


@row
def user_tail():
    run = partial(python, __file__, JAX_ENABLE_COMPILATION_CACHE="false")
    own, pareto = (float(run("--first-interval", name)) for name in ("user", "pareto"))
    print(
        f"A user's two-parameter tail compiles in {own / pareto:.1f} times what the Pareto tail "
        f"takes ({own:.0f} s against {pareto:.0f})"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of: {', '.join(ROWS)}")
    parser.add_argument("--first-interval", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)!r}. Choose from {', '.join(ROWS)}")
    warnings.simplefilter("ignore", elkit.ElkitWarning)  # some samples have no finite estimate
    if arguments.first_interval:
        first_interval(arguments.first_interval)
        return
    print(f"jax {jax.__version__}, numpy {np.__version__}, {jax.devices()}, {os.cpu_count()} cores")
    for name in arguments.rows or ROWS:
        ROWS[name]()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
