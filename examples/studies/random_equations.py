"""Seeded random problems for estimating equations, the variance, differences and ratios.

    python examples/studies/random_equations.py --problems 1000

A solve may fail, since that raises an error. An answer that disagrees with another route to the
same number is a silent fault, and makes the exit status non-zero.
"""

import argparse
import warnings
from collections import Counter

import jax.numpy as jnp
import numpy as np
from scipy import special

import elkit


class Disagreement(Exception):
    pass


def agree(what, found, expected, scale, tolerance=1e-6):
    found, expected = np.asarray(found), np.asarray(expected)
    close = np.isclose(found, expected, rtol=tolerance, atol=tolerance * scale, equal_nan=True)
    if not close.all():
        raise Disagreement(f"{what} is {found}, not {expected}")


def draw(rng, order, sides=None):
    """A sample with its k and m. Each tail index is from 0.8 to 15 times the order."""
    n = int(np.exp(rng.uniform(np.log(25), np.log(1000))))
    sides = rng.choice(3, p=[0.1, 0.5, 0.4]) if sides is None else sides
    right, left = order * np.exp(np.log(0.8) + np.log(15 / 0.8) * rng.random(2) ** 2)
    x = rng.pareto(right, n) + rng.choice([0.0, 1.0])
    if sides == 2:
        x[::2] = -(rng.pareto(left, n)[::2] + 0.1) * np.exp(rng.normal())
    style = rng.random()
    if style < 0.1:
        x = np.where(np.abs(x) < np.quantile(np.abs(x), 0.7), np.round(x, 1), x)
    elif style < 0.2:
        x[rng.random(n) < 0.4] = 0.0
    counts = np.sum(x > 0), np.sum(x < 0)
    k, m = (int(np.exp(rng.uniform(np.log(3), np.log(max(c / 3, 4))))) for c in counts)
    return x * 10 ** rng.uniform(-6, 6), k * (sides > 0), m * (sides > 1)


def check_limits(result, level):
    """The statistic is at the cut at a finite limit, and below it far toward an infinite one."""
    cut, limits = special.chdtri(1, 1 - level), np.array(result.confidence_interval(level))
    finite = np.isfinite(limits) & (limits != 0)
    for limit in limits[finite]:
        agree("the statistic at a limit", result.statistic(limit), cut, 1.0, 1e-5)
    for limit in limits[~finite]:
        agree("the excess at an unbounded end", max(result.statistic(limit) - cut, 0), 0, 1.0)
    return limits


def location(rng, level):
    """x - θ is the mean."""
    x, k, m = draw(rng, 1)
    result = elkit.estimating_equations(x, lambda x, theta: x - theta, 0.0, k, m)
    mean, scale = elkit.mean(x, k, m), np.abs(x).mean()
    agree("the estimate", result.estimate, mean.estimate, scale)
    agree("the interval", result.confidence_interval(level), mean.confidence_interval(level), scale)
    value = np.median(x) + scale * rng.standard_cauchy() / 3
    agree(f"the statistic at {value}", result.statistic(value), mean.statistic(value), 1.0)


def variance(rng, level):
    """The variance is unbounded when the second moment is, and cannot exceed it."""
    x, k, m = draw(rng, 2)
    result = elkit.variance(x, k, m)
    limits = check_limits(result, level)
    square = np.array(elkit.moment(x, 2, k, m).confidence_interval(level))
    agree("whether a limit is infinite", np.isinf(limits), np.isinf(square), 0.0)
    agree("the lesser of each pair of limits", np.minimum(limits, square), limits, 0.0)
    result.statistic(limits[0] * np.exp(2 * rng.normal()))


def skewness(rng, level):
    """As a component, and as a function of the central moments."""

    def central(x, theta):
        d = x - theta[0]
        return [d, d**2 - theta[1], d**3 - theta[2]]

    def standardised(x, theta):
        z = (x - theta[0]) / jnp.exp(theta[1])
        return [z, z**2 - 1, z**3 - theta[2]]

    x, k, m = draw(rng, 3, sides=1)
    first = elkit.estimating_equations(x, central, [0, 1, 0], k, m)
    second = elkit.estimating_equations(x, standardised, [x.mean(), np.log(x.std()), 0], k, m)
    function = first.profile(lambda theta: theta[2] / theta[1] ** 1.5)
    agree("the interval", check_limits(function, level), check_limits(second.profile(2), level), 1)
    means = (each.profile(0).confidence_interval(level) for each in (first, second))
    agree("the mean's interval", *means, x.mean())


def side_information(rng, level):
    """E X² given E X, which is made plausible."""
    x, k, m = draw(rng, 2, sides=1)
    known = x.mean() + rng.normal() * x.std() / np.sqrt(len(x))
    result = elkit.estimating_equations(x, lambda x, t: [x - known, x**2 - t], 0.0, k, m)
    check_limits(result, level)
    # Without the second equation, the tail may be heavier too.
    alone, found = elkit.mean(x, k, m), result.overidentification_test().statistic
    if alone.optimum().alpha_right > 2 and alone.optimum(known).alpha_right > 2:
        agree("the test", found, alone.statistic(known), 1.0)


def difference(rng, level):
    (x, k, m), (y, *sizes) = draw(rng, 1), draw(rng, 1)
    y *= np.abs(x).mean() / np.abs(y).mean() * np.exp(2 * rng.normal())
    check_limits(elkit.difference(elkit.mean(x, k, m), elkit.mean(y, *sizes)), level)


def ratio(rng, level):
    result = elkit.ratio(elkit.mean(*draw(rng, 1)), elkit.mean(*draw(rng, 1)))
    found, cut = result.confidence_set(level), special.chdtri(1, 1 - level)
    if found.is_interval:
        check_limits(result, level)
        return
    for end in found.gap_low, found.gap_high:
        if end:
            agree("the statistic at an end of the gap", result.statistic(end), cut, 1.0, 1e-5)


# Each check, with its share of the problems.
CHECKS = {location: 7, variance: 7, skewness: 1, side_information: 1, difference: 2, ratio: 2}
CYCLE = [check for check, share in CHECKS.items() for _ in range(share)]


def run(number, seed=0, cycle=CYCLE):
    """The kind of one problem, its outcome, and any message."""
    rng, check = np.random.default_rng([seed, number]), cycle[number % len(cycle)]
    with warnings.catch_warnings(action="ignore", category=elkit.ElkitWarning):
        try:
            check(rng, rng.choice([0.5, 0.9, 0.95, 0.95, 0.99, 0.999]))
        except Disagreement as error:
            return check.__name__, "wrong", str(error)
        except elkit.ConvergenceError as error:
            return check.__name__, "failed", str(error)
        except ValueError as error:
            return check.__name__, "refused", str(error)
    return check.__name__, "agreed", ""


def main(description=__doc__, cycle=CYCLE):
    parser = argparse.ArgumentParser(description=description.partition("\n")[0])
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments, counts = parser.parse_args(), Counter()
    for number in range(arguments.problems):
        kind, outcome, message = run(number, arguments.seed, cycle)
        counts[kind, outcome] += 1
        if message:
            print(f"{number} {kind} {outcome}: {message}", flush=True)
    for (kind, outcome), count in sorted(counts.items()):
        print(f"{kind:18}{outcome:9}{count:6}")
    return any(outcome == "wrong" for _, outcome in counts)


if __name__ == "__main__":
    raise SystemExit(main())
