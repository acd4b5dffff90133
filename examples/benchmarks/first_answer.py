"""Time a script that prints one result, in seconds and in times `python -c "import jaxopt"`.

    python examples/benchmarks/first_answer.py                  every estimator
    python examples/benchmarks/first_answer.py mean compiles    some rows

Each script runs in a new process with an empty cache, and then again. It has n = 2000 Fréchet(2.5)
values, with random signs for two tails; `short` takes half of them. The import is timed before and
after each pair of runs, and the two are averaged. Run it on an otherwise idle machine.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time

SCRIPT = """
import warnings
import numpy as np
import elkit
warnings.simplefilter("ignore")
rng, n, tail = np.random.default_rng(0), 2000, {tail}
x, y = rng.exponential(size=(2, n)) ** (-1 / {alpha}) * rng.choice({signs}, (2, n))
z = rng.uniform(1, 2, n)
print(elkit.{call})
"""
CALLS = {
    "mean": "mean(x, tail=tail)",
    "short": "mean(x[:1000], tail=tail)",
    "unbounded": "mean(x, tail=tail)",
    "weighted": "mean(x, weights=z, tail=tail)",
    "moment": "moment(x, 1.5, absolute=True, tail=tail)",
    "variance": "variance(x, tail=tail)",
    "expectation": "expectation(x, lambda x: abs(x) ** 0.5, tail=tail)",
    "equations": "estimating_equations(x, lambda x, theta: x - theta, 1.0, tail=tail)",
    "quantile": "quantile(x, 0.99, tail=tail)",
    "shortfall": "expected_shortfall(x, 0.99, tail=tail)",
    "ratio-of-means": "ratio_of_means(x, z, tail=tail)",
    "regression": "regression(x, np.column_stack([np.ones(n), z]), tail=tail)",
    "compare": "compare(x, y, tail=tail)",
    "difference": "difference(elkit.mean(x, tail=tail), elkit.mean(y, tail=tail))",
}
COUNT_COMPILES = """
import jax, numpy as np, elkit
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "backend_compile" in event and names.append(fun_name)
)
rng = np.random.default_rng(0)
for n in np.geomspace(200, 50_000, 17).astype(int):
    x, z = rng.exponential(size=n) ** (-1 / 2.5), rng.uniform(1, 2, n)
    elkit.{call}.confidence_interval()
print(len(names))
"""


def python(code, cache):
    """Run a new interpreter. Return its seconds and its output."""
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    command, start = [sys.executable, "-W", "ignore", "-c", code], time.perf_counter()
    output = subprocess.check_output(command, env=environment | {"ELKIT_CACHE_DIR": cache})
    return time.perf_counter() - start, output.decode()


def importing():
    return python("import jaxopt", "")[0]


def first_answers(name):
    alpha, before, cells = 1.1 if name == "unbounded" else 2.5, importing(), []
    for tail, signs in itertools.product(("elkit.Pareto()", "'robust'"), ([1], [-1, 1])):
        script = SCRIPT.format(call=CALLS[name], tail=tail, signs=signs, alpha=alpha)
        with tempfile.TemporaryDirectory() as cache:
            (first, answer), (second, again) = python(script, cache), python(script, cache)
        if answer != again:
            sys.exit(f"The two runs of {name} differ:\n{answer}\n{again}")
        after = importing()
        floor, before = (before + after) / 2, after
        cells.append(f"{first:.1f}, {second:.2f} s ({first / floor:.1f}, {second / floor:.2f})")
    print(f"{name:<16}" + "".join(f"{cell:>28}" for cell in cells) + f"{floor:9.1f} s", flush=True)


def compiles():
    for name in ("weighted", "ratio-of-means", "regression"):
        code = COUNT_COMPILES.format(call=CALLS[name].replace(", tail=tail", ""))
        print(f"{name}, n from 200 to 50,000: {python(code, '')[1].strip()} compiles", flush=True)


def main():
    rows = [*CALLS, "compiles"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of: {', '.join(rows)}")
    chosen = parser.parse_args().rows or rows
    if unknown := set(chosen) - set(rows):
        parser.error(f"there is no row {min(unknown)!r}. Choose from {', '.join(rows)}")
    python("import elkit; elkit.mean", "")  # so that Python has its bytecode
    columns = ("one tail", "two tails", "robust, one", "robust, two")
    print(f"{'first, second':<16}" + "".join(f"{each:>28}" for each in columns) + "     import")
    for name in chosen:
        compiles() if name == "compiles" else first_answers(name)


if __name__ == "__main__":
    main()
