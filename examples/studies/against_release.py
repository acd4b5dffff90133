"""Seeded random problems, answered by an older checkout and by the installed elkit.

    python examples/studies/against_release.py CHECKOUT --problems 1200 --seed 1 --old old.json

A public call must keep its answers, so estimates, sizes, statuses, limits, statistics and kinds of
error are compared. Only options that the first release has are drawn. A file named by --old or
--new is read if it exists and written if not, so that a side need run only once.

A disagreement is printed with its call and row. `--call I` runs that call alone, on the same data,
and in Python `draw(seed, problems, I)` gives its arguments. The exit code is 1 if there is any.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import elkit

N = 120  # one length, and few sizes of tail, so that the calls share their kernels
LEVELS = (0.8, 0.95)
NEAR, FAR = (-0.25, -0.08, 0.1, 0.4), (-1.5, 3.0)
FAR_ROWS = 4  # a value out of reach can take a second, so only a call's first rows test any
SIZES = {
    "right": {"k": 24, "m": 0},
    "both": {"k": 24, "m": 20},
    "none": {"k": 0, "m": 0},
    "auto": {"k": "auto", "m": "auto"},
    "auto right": {"k": "auto", "m": 0},
    "fixed": {"k": "fixed", "m": 0},
}
TAILS = {
    "pareto": elkit.Pareto,
    "generalized": elkit.GeneralizedPareto,
    "tempered": elkit.TemperedPareto,
    "robust": lambda: "robust",
}


def lomax(rng):
    return rng.pareto(rng.uniform(1.3, 5), N)


ONE_TAIL = {
    "pareto": lambda rng: 1 + lomax(rng),
    "frechet": lambda rng: rng.exponential(size=N) ** (-1 / rng.uniform(1.3, 5)),
    "very heavy": lambda rng: 1 + rng.pareto(rng.uniform(0.8, 1.3), N),
    "lognormal": lambda rng: rng.lognormal(0, rng.uniform(0.4, 1.5), N),
    "light": lambda rng: rng.gamma(rng.uniform(1, 6), size=N),
    "ties": lambda rng: np.ceil(6 * lomax(rng)),
    "zeros": lambda rng: (1 + lomax(rng)) * (rng.random(N) < rng.uniform(0.4, 0.8)),
}
TWO_TAILS = {
    "student": lambda rng: rng.standard_t(rng.uniform(1.5, 5), N) + rng.uniform(-0.3, 0.3),
    "skewed": lambda rng: np.where(rng.random(N) < 0.55, 1 + lomax(rng), -1 - lomax(rng)),
    "normal": lambda rng: rng.normal(rng.uniform(-0.3, 0.3), size=N),
    "signed ties": lambda rng: np.round(5 * rng.standard_t(rng.uniform(2, 4), N)),
}
FAULTS = {
    "constant": lambda x: np.full(N, 2.0),
    "missing": lambda x: np.where(np.arange(N) == 7, np.nan, x),
    "infinite": lambda x: np.where(np.arange(N) == 7, np.inf, x),
    "negative": lambda x: -1 - np.abs(x),
    "capped": lambda x: np.minimum(x, np.median(x)),
}


class Kind(NamedTuple):
    """What a family of calls has in common. Each costs a compilation or more."""

    estimator: str
    sizes: str = "right"
    tail: str = "pareto"
    column: str | None = None
    batch: bool = False  # a batch needs kernels of its own, so most samples are fitted alone


KINDS = [
    *(Kind("mean", sizes) for sizes in SIZES),
    *(Kind("mean", tail=tail) for tail in ("generalized", "tempered", "robust")),
    *(Kind("mean", column=column) for column in ("weights", "counts", "censored")),
    *(Kind("moment", sizes) for sizes in ("right", "fixed")),
    *(Kind("moment", column=column) for column in ("weights", "counts", "censored")),
    *(Kind("expectation", column=column) for column in (None, "weights", "counts", "censored")),
    *(Kind("variance", sizes) for sizes in ("right", "auto right")),
    Kind("variance", column="counts"),
    *(Kind("quantile", sizes) for sizes in ("right", "both", "none", "auto")),
    *(Kind("quantile", tail=tail) for tail in ("generalized", "robust")),
    *(Kind("quantile", column=column) for column in ("counts", "censored")),
    *(Kind("expected_shortfall", sizes) for sizes in ("right", "none", "auto right")),
    *(Kind("expected_shortfall", column=column) for column in ("counts", "censored")),
    *(
        Kind(estimator, column=column)
        for estimator in ("ratio_of_means", "regression", "estimating_equations", "compare")
        for column in (None, "counts")
    ),
    Kind("compare", "auto right"),
    Kind("difference"),
    Kind("ratio"),
    *(Kind("tail_index", sizes) for sizes in ("right", "both")),
    Kind("mean", batch=True),
    Kind("quantile", batch=True),
]


def excess(x):
    return jnp.maximum(x - 1.5, 0.0)


def root_mean(x, theta):
    return jnp.sqrt(jnp.abs(x)) - jnp.exp(theta)


class Call(NamedTuple):
    """Arguments with a sample in each row. The last sample is faulty."""

    kind: Kind
    laws: list
    arguments: list
    options: dict

    def digest(self):
        """Tells a saved side that was drawn otherwise. Rounding hides a platform's last digits."""
        arrays = [a for a in (*self.arguments, *self.options.values()) if np.ndim(a)]
        data = b"".join(np.asarray(a, np.float32).tobytes() for a in arrays)
        return hashlib.sha256(repr(self.kind).encode() + data).hexdigest()[:16]


def draw(seed, problems, index):
    """The call with this index. It has a random stream of its own."""
    kind, rng = KINDS[index], np.random.default_rng([seed, index])
    rows = max(-(-problems // len(KINDS)), 2)
    laws = {"both": TWO_TAILS, "auto": ONE_TAIL | TWO_TAILS, "none": ONE_TAIL | TWO_TAILS}
    laws = laws.get(kind.sizes, ONE_TAIL)
    names = [str(name) for name in rng.choice(list(laws), rows)]
    x, other = (np.array([laws[name](rng) for name in names]) for _ in range(2))
    x, other = (each * 2.0 ** rng.integers(-1, 3, (rows, 1)) for each in (x, other))
    z = rng.random(N)
    if kind.estimator == "regression":
        x *= 1 + z
    options = {**SIZES[kind.sizes], "axis": -1}
    if kind.batch:
        options["nan_policy"] = "propagate"
    if kind.column == "weights":
        options["weights"] = rng.lognormal(0, 0.6, x.shape)
    elif kind.column == "counts":
        counts = rng.integers(0, 4, (2, *x.shape))
        options["counts"] = tuple(counts) if kind.estimator == "compare" else counts[0]
    elif kind.column == "censored":
        limits = np.where(rng.random(x.shape) < 0.6, np.sort(x)[:, [-7]], np.inf)
        x, options["censored"] = np.minimum(x, limits), x > limits
    names[-1] = str(rng.choice(list(FAULTS)))
    x[-1] = FAULTS[names[-1]](x[-1])
    p = rng.choice([0.03, 0.25, 0.5, 0.75, 0.8, 0.9, 0.97, 0.995], rows)
    further = {
        "moment": [float(rng.choice([0.5, 1.5, 2]))],
        "expectation": [excess],
        "quantile": [p],
        "expected_shortfall": [p],
        "ratio_of_means": [1.0 + rng.poisson(2, x.shape)],
        "regression": [np.tile(np.column_stack([np.ones(N), z]), (rows, 1, 1))],
        "estimating_equations": [root_mean, 0.5],
        **{name: [other] for name in ("compare", "difference", "ratio")},
    }
    return Call(kind, names, [x, *further.get(kind.estimator, [])], options)


def fit(call, arguments, options):
    name, options = call.kind.estimator, options | {"tail": TAILS[call.kind.tail]()}
    if name in ("difference", "ratio"):
        return getattr(elkit, name)(*(elkit.mean(x, **options) for x in arguments))
    if name == "tail_index":
        side = "left" if call.kind.sizes == "both" else "right"
        return elkit.mean(*arguments, **options).tail_index(side)
    return getattr(elkit, name)(*arguments, **options)


def row_of(argument, row):
    if isinstance(argument, tuple):
        return tuple(row_of(each, row) for each in argument)
    return argument[row] if isinstance(argument, np.ndarray) else argument


def scalars(name, result):
    if name == "compare":
        return {f"{part} ": getattr(result, part) for part in ("difference", "ratio")}
    if name == "regression":
        return {f"profile({i}) ": result.profile(i) for i in range(2)}
    return {"": result}


def values_about(estimate, far=False):
    """Values about the estimate, on a coarse grid so that both sides test the same ones."""
    centre = np.where(np.isfinite(estimate), estimate, 5.0)
    centre = np.sinh(np.round(16 * np.arcsinh(centre) + 1 / np.pi) / 16)
    around = [centre + step * (np.abs(centre) + 0.2) for step in NEAR + FAR * far]
    atom = np.where(np.abs(centre) > 2, np.round(centre), centre)
    return [*around, atom, *[0 * centre] * far]  # zero is often a bound


def questions(name, result, far):
    """Each question in words, and the function that asks it."""
    for attribute in ("status", "n", "k", "m"):
        yield attribute, partial(getattr, result, attribute)
    parts = scalars(name, result)
    for label, part in parts.items():
        yield f"{label}estimate", partial(getattr, part, "estimate")
        for level in LEVELS:
            yield f"{label}limits at {level}", partial(part.confidence_interval, level)
        for index, value in enumerate(values_about(part.estimate, far)):
            yield f"{label}value {index}", partial(np.asarray, value)
            yield f"{label}statistic {index}", partial(part.statistic, value)
    if name == "compare":
        yield "pvalue", partial(getattr, result, "pvalue")
        yield "means", lambda: [result.treatment.estimate, result.control.estimate]
    elif name == "ratio":
        yield "confidence set", result.confidence_set
    elif name == "regression":
        yield (
            "joint statistic",
            partial(result.statistic, [values_about(b)[2] for b in result.estimate]),
        )


def ask(call, arguments, options, far):
    """The answer to each question. The kind of an error is an answer too."""
    found = {}
    try:
        for question, function in questions(
            call.kind.estimator, fit(call, arguments, options), far
        ):
            try:
                found[question] = np.asarray(function())
            except Exception as error:
                found[question] = np.asarray(type(error).__name__)
    except Exception as error:
        return {"error": np.asarray(type(error).__name__)}
    return found


def answer(call):
    """The answers for each sample, as plain values."""
    rows = range(len(call.laws))
    if call.kind.batch:
        found = ask(call, call.arguments, call.options, True)
        each = [{q: a[..., row] if a.ndim else a for q, a in found.items()} for row in rows]
    else:
        each = [
            ask(
                call,
                [row_of(argument, row) for argument in call.arguments],
                {name: row_of(option, row) for name, option in call.options.items()},
                row < FAR_ROWS,
            )
            for row in rows
        ]
    return [{question: a.tolist() for question, a in found.items()} for found in each]


def run(settings):
    calls = {}
    for index in settings.call or range(len(KINDS)):
        call, start = draw(settings.seed, settings.problems, index), time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=elkit.ElkitWarning):
            calls[str(index)] = {"digest": call.digest(), "answers": answer(call)}
        took = time.perf_counter() - start
        print(f"call {index}: {describe(call.kind)}, {took:.1f} s", file=sys.stderr)
    return {"package": str(Path(elkit.__file__).resolve().parent), "calls": calls}


def run_older(settings, path):
    checkout = settings.checkout.resolve()
    command = [sys.executable, __file__, checkout, "--answer-only", "--new", path]
    command += ["--seed", settings.seed, "--problems", settings.problems]
    command += [word for index in settings.call or () for word in ("--call", index)]
    subprocess.run(map(str, command), env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)


def describe(kind):
    return ", ".join(filter(None, [*kind[:-1], kind.batch and "batch"]))


def gap(old, new, question):
    """The greatest relative difference. Words, infinities and NaN must match exactly."""
    old, new = np.asarray(old), np.asarray(new)
    if old.shape != new.shape:
        return np.inf
    if "U" in (old.dtype.kind, new.dtype.kind):
        return 0.0 if np.array_equal(old, new) else np.inf
    old, new = old.astype(float), new.astype(float)
    least = 1.0 if "statistic" in question else 1e-3  # near zero, the difference is absolute
    with np.errstate(invalid="ignore"):
        gaps = np.abs(old - new) / np.maximum(np.maximum(np.abs(old), np.abs(new)), least)
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    return float(np.where(same, 0.0, np.where(np.isnan(gaps), np.inf, gaps)).max())


def pairs(old, new):
    """Each question with its two answers. If either fit raised an error, there is only that."""
    if "error" in old or "error" in new:
        return [("error", old.get("error", "none"), new.get("error", "none"))]
    return [(question, old[question], new[question]) for question in old]


def report(settings, old, new):
    """Print the disagreements and the table, and return how many problems disagree."""
    problems, errors = defaultdict(int), defaultdict(int)
    greatest, wrong = defaultdict(float), defaultdict(set)
    for index in settings.call or range(len(KINDS)):
        call = draw(settings.seed, settings.problems, index)
        sides = [side["calls"].get(str(index), {}) for side in (old, new)]
        if any(side.get("digest") != call.digest() for side in sides):
            sys.exit(f"A saved side lacks call {index} of this --seed and --problems. Delete it.")
        name = call.kind.estimator
        for row, (before, after) in enumerate(zip(*(s["answers"] for s in sides), strict=True)):
            problems[name] += 1
            errors[name] += "error" in before
            for question, a, b in pairs(before, after):
                difference = gap(a, b, question)
                if np.isfinite(difference):
                    greatest[name] = max(greatest[name], difference)
                if difference > settings.tolerance:
                    wrong[name].add((index, row))
                    at = before.get(question.replace("statistic", "value"))
                    where = f" at {at}" if "statistic" in question and at is not None else ""
                    print(
                        f"--call {index} ({describe(call.kind)}), row {row} ({call.laws[row]}), "
                        f"{question}{where}: old {a}, new {b}"
                    )
    print(f"\nold: {old['package']}\nnew: {new['package']}\nseed {settings.seed}\n")
    print("| Estimator | Problems | Refused | Greatest relative difference | Disagreements |")
    print("|---|--:|--:|--:|--:|")
    for name, count in problems.items():
        print(f"| {name} | {count} | {errors[name]} | {greatest[name]:.1e} | {len(wrong[name])} |")
    return sum(map(len, wrong.values()))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkout", type=Path, help="a folder that holds the older elkit/")
    parser.add_argument("--problems", type=int, default=1200, help="at least so many samples")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--old", type=Path, help="the older side's answers, as JSON")
    parser.add_argument("--new", type=Path, help="the installed side's answers, as JSON")
    parser.add_argument("--call", type=int, action="append", choices=range(len(KINDS)), metavar="I")
    parser.add_argument("--tolerance", type=float, default=1e-6)
    parser.add_argument("--answer-only", action="store_true", help=argparse.SUPPRESS)
    settings = parser.parse_args()
    package = settings.checkout.resolve() / "elkit"
    if settings.answer_only:
        if Path(elkit.__file__).resolve().parent != package.resolve():
            sys.exit(f"Python imported {elkit.__file__}, and not the elkit in {settings.checkout}.")
        settings.new.write_text(json.dumps(run(settings)))
        return
    with tempfile.TemporaryDirectory() as folder:
        old, new = (
            settings.old or Path(folder, "old.json"),
            settings.new or Path(folder, "new.json"),
        )
        if not old.exists():
            run_older(settings, old)
        if not new.exists():
            new.write_text(json.dumps(run(settings)))
        sides = [json.loads(path.read_text()) for path in (old, new)]
    if sides[0]["package"] != str(package.resolve()):
        print(f"Note: the saved old side is of {sides[0]['package']}.", file=sys.stderr)
    sys.exit(1 if report(settings, *sides) else 0)


if __name__ == "__main__":
    main()
