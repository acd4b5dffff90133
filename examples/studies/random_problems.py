"""Solve random problems through the public interface, and check every answer.

    python examples/studies/random_problems.py                 100,000 problems
    python examples/studies/random_problems.py --problems 3000
    python examples/studies/random_problems.py --replay 0:17:42

Sizes run from 20 to 10,000, tails from 3 values, tail indices from 0.8 to 30, orders from 0.5
to 4 and levels from 0.5 to 0.999, with one or two tails, ties, and samples that are mostly zeros.
Each bad case is printed with the SEED:BATCH:ROW that `--replay` takes, and the exit code is 1.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special
from tqdm import tqdm

import elkit

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests" / "support"))
from oracles import BruteForce

BATCH = 250  # problems that share n and the order, and are solved in one call
ORDERS = [0.5, 1, 1, 1, 1.5, 2, 2, 2.7, 3, 3, 4]
TOLERANCE = 1e-7
QUANTILES = {  # of the upper-tail probability
    "Pareto": lambda u, alpha: u ** (-1 / alpha),
    "Lomax": lambda u, alpha: u ** (-1 / alpha) - 1,
    "Frechet": lambda u, alpha: (-np.log1p(-u)) ** (-1 / alpha),
    "Burr": lambda u, alpha: (u**-2 - 1) ** (1 / (2 * alpha)),
}


class Design(NamedTuple):
    """What the problems of a batch share."""

    n: int
    order: float
    absolute: bool


class Problem(NamedTuple):
    x: np.ndarray
    k: int
    m: int
    level: float
    position: float  # of the tested value, in lengths of the interval
    traits: list[str]


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def draw_design(seed, batch):
    rng = np.random.default_rng([seed, batch])
    n = int(log_uniform(rng, 20, 10_001))
    return Design(n, ORDERS[rng.integers(len(ORDERS))], bool(rng.random() < 0.3))


def draw_sample(rng, design):
    """A sample, and the words that describe it."""
    n = design.n
    signed = design.absolute or design.order % 1 == 0
    positive_share = rng.choice([1, 0, rng.uniform(0.2, 0.8)], p=[0.3, 0.05, 0.65]) if signed else 1
    family = str(rng.choice(list(QUANTILES)))
    right, left = log_uniform(rng, 0.8, 30), log_uniform(rng, 0.8, 30)
    left_scale = log_uniform(rng, 0.1, 10)
    if rng.random() < 0.3:  # like tails compete for a limit
        left, left_scale = right, 1
    positive = rng.random(n) < positive_share
    x = QUANTILES[family](rng.random(n), np.where(positive, right, left))
    x *= np.where(positive, 1, -left_scale)
    traits = [family]
    if rng.random() < 0.25:
        step = np.median(np.abs(x)) * log_uniform(rng, 0.01, 1)
        x = np.round(x / step) * step
        traits.append("ties")
    if rng.random() < 0.2:
        x[rng.random(n) < rng.uniform(0.5, 0.95)] = 0
        traits.append("mostly zeros")
    return x * log_uniform(rng, 1e-6, 1e6), traits


def draw_tail_size(rng, x):
    """A size for the right tail, or 0 if that draw gives no tail that can be fitted."""
    top = np.sort(x[x > 0])[::-1][: int(0.45 * len(x))]
    if len(top) < 3:
        return 0
    size = int(log_uniform(rng, 3, len(top) + 1))
    return size if top[0] > top[size - 1] else 0


def draw_problem(seed, batch, row):
    design = draw_design(seed, batch)
    rng = np.random.default_rng([seed, batch, row + 1])
    k = m = 0
    while k + m == 0:
        x, traits = draw_sample(rng, design)
        k, m = (draw_tail_size(rng, side * x) * (rng.random() < 0.9) for side in (1, -1))
    traits.append("two tails" if k and m else "one tail")
    level = rng.choice([0.5, 0.95, 0.999, 1 - log_uniform(rng, 0.001, 0.5)], p=[0.1, 0.1, 0.1, 0.7])
    position = rng.choice([-1, 1]) * log_uniform(rng, 0.05, 5)
    return Problem(x, int(k), int(m), float(level), float(position), traits)


class Answer(NamedTuple):
    status: str
    estimate: float
    low: float
    high: float
    value: float
    at_low: float
    at_high: float
    at_value: float


def solve(design, problems):
    """elkit's answers, from one batched call."""
    x, k, m, level, position = (
        np.array(column) for column in list(zip(*problems, strict=True))[:5]
    )
    with warnings.catch_warnings():
        # Infinite estimates are expected, and a failed solve shows as NaN.
        warnings.simplefilter("ignore", elkit.ElkitWarning)
        result = elkit.moment(x, design.order, absolute=design.absolute, k=k, m=m, axis=1)
        low, high = result.confidence_interval(level)
        # An unbounded side has no limit to test at, so a finite stand-in takes its place.
        typical = np.quantile(np.abs(x), 0.99, axis=1) ** design.order
        anchor = np.select([np.isfinite(low), np.isfinite(high)], [low, high], 0.0)
        start = np.where(np.isfinite(low), low, anchor - np.maximum(abs(anchor), typical))
        end = np.where(np.isfinite(high), high, anchor + np.maximum(abs(anchor), typical))
        value = (start + end) / 2 + position * (end - start)
        statistics = result.statistic([start, end, value])
    columns = result.status, result.estimate, low, high, value, *statistics
    return [Answer(*row) for row in zip(*(np.asarray(c).tolist() for c in columns), strict=True)]


def one_tail_alone(oracle, value):
    """The least cost of reaching `value` through one shape, with all else as fitted."""
    parts = [tail.size * tail.point(tail.fitted) for tail in oracle.tails]
    costs = [np.inf]
    for j, tail in enumerate(oracle.tails):
        rest = oracle.middle[0] @ oracle.middle[1] + sum(parts[:j] + parts[j + 1 :])
        excess = (oracle.n * value - rest) / (tail.size * tail.edge) - 1
        if excess > 1e-6:
            costs.append(tail.cost(np.log(tail.order / excess)))
    return min(costs)


def faults(design, problem, answer, *, search):
    """Yield what is wrong with an answer. `search` adds the brute-force search, which is slow."""
    oracle = BruteForce(
        problem.x, k=problem.k, m=problem.m, order=design.order, absolute=design.absolute
    )
    cut = special.chdtri(1, 1 - problem.level)
    estimate = oracle.estimate
    g = np.concatenate([oracle.middle[0], [tail.edge for tail in oracle.tails]])
    grows = {side: [t for t in oracle.tails if side * t.edge > 0] for side in (-1, 1)}

    def differ(ours, theirs, scale):
        return not np.isclose(ours, theirs, rtol=TOLERANCE, atol=TOLERANCE * scale, equal_nan=True)

    status = "ok" if np.isfinite(estimate) else "infinite_estimate"
    if answer.status != ("undefined_estimate" if np.isnan(estimate) else status):
        yield f"status {answer.status} for an estimate of {estimate}"
    if np.isnan(answer[2:]).any():
        yield "failed solve"
        return
    if differ(answer.estimate, estimate, np.abs(g).mean()):
        yield f"the estimate should be {estimate}"
    if answer.low > estimate or estimate > answer.high or answer.low >= answer.high:
        yield "the estimate is outside the interval"

    for side, limit, statistic in (-1, answer.low, answer.at_low), (1, answer.high, answer.at_high):
        unbounded = any(tail.boundary <= cut for tail in grows[side])
        if unbounded != (limit == side * np.inf):
            yield f"limit {side:+} contradicts the tails' own statistics {oracle.boundary}"
        elif statistic > cut + TOLERANCE if unbounded else differ(statistic, cut, 1):
            yield f"l = {statistic} at limit {side:+}, where the cut is {cut}"

    inside = answer.low <= answer.value <= answer.high
    if answer.at_value < 0 or inside != (answer.at_value <= cut):
        yield f"l(value) contradicts the interval, whose cut is {cut}"
    for value, statistic in (
        (answer.low, answer.at_low),
        (answer.high, answer.at_high),
        answer[4::3],
    ):
        most = one_tail_alone(oracle, value) if np.isfinite(value) else np.inf
        if statistic > most and differ(statistic, most, 1):
            yield f"one tail alone reaches {value} for {most}"
    reachable = all(grows[side] or side * answer.value < (side * g).max() for side in (-1, 1))
    if reachable != np.isfinite(answer.at_value):
        yield f"the value is {'' if reachable else 'not '}reachable"

    if search:
        interval = np.array(oracle.interval(problem.level))
        scale = np.abs(interval[np.isfinite(interval)]).max(initial=0)
        if any(map(differ, (answer.low, answer.high), interval, (scale / 100,) * 2)):
            yield f"brute force gives the interval {interval.tolist()}"
        statistic = oracle.statistic(answer.value)
        if differ(answer.at_value, statistic, 1):
            yield f"brute force gives l(value) = {statistic}"


def check_batch(seed, batch, rows, searched):
    """Counts of what the problems held, and a line for each bad one."""
    design = draw_design(seed, batch)
    problems = [draw_problem(seed, batch, row) for row in rows]
    counts, lines = Counter(), []
    for row, problem, answer in zip(rows, problems, solve(design, problems), strict=True):
        counts.update(["problems", f"status {answer.status}", *problem.traits])
        counts["an unbounded limit"] += bool(np.isinf([answer.low, answer.high]).any())
        counts["an unreachable value"] += answer.at_value == np.inf
        counts["searched by brute force"] += row in searched
        if found := list(faults(design, problem, answer, search=row in searched)):
            lines.append(
                f"{seed}:{batch}:{row} {'; '.join(found)}\n    {design} k={problem.k} "
                f"m={problem.m} level={problem.level} {problem.traits}\n    {answer}"
            )
    return counts, lines


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problems", type=int, default=100_000)
    parser.add_argument("--searches", type=int, default=500, help="checked by brute force too")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replay", metavar="SEED:BATCH:ROW", help="check one problem again")
    args = parser.parse_args()

    if args.replay:
        seed, batch, row = map(int, args.replay.split(":"))
        jobs = [(seed, batch, [row], [row])]
    else:
        searched = np.linspace(0, args.problems - 1, args.searches).astype(int)
        jobs = [
            (
                args.seed,
                batch,
                range(min(BATCH, args.problems - first)),
                set(searched[searched // BATCH == batch] % BATCH),
            )
            for batch, first in enumerate(range(0, args.problems, BATCH))
        ]
    totals = Counter({"bad": 0})
    for job in tqdm(jobs, unit="batch", mininterval=5):
        counts, lines = check_batch(*job)
        totals.update(counts, bad=len(lines))
        for line in lines:
            tqdm.write(line)
    for name, count in sorted(totals.items(), key=lambda item: item[0].lower()):
        print(f"{count:>8,}  {name}")
    print(f"{time.process_time():8.0f}  CPU seconds")
    return int(totals["bad"] > 0)


if __name__ == "__main__":
    sys.exit(main())
