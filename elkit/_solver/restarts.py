"""The restarts, from which a search looks for a second optimum.

The likelihood is not concave in the shapes. The move away from the estimate can be carried mostly
by the masses, or mostly by one tail, and each way can be a local optimum. A restart gives the
critical value to one of them: to the masses, or to one tail, heavier or lighter. Two tails can also
have an optimum together, so each then gets a start with half of the critical value too. If even
that start lies beyond a tested value, it *returns* there with the other tails held, so that none of
them can take over the move on the way. The start with the whole critical value comes back freely.

A tail that can *reverse* gets one more restart: at its horizon, with the target held at its
estimate. The masses of its rows then balance, and the least tilt sends the target either way.

The masses alone can have two optima in a quantity that is far from linear in them: a kurtosis falls
if an outlier loses mass, and also if it gains some, and a line through a few points can turn about
either end. So each other component of θ gets two restarts.

A heavy tail of two params can dwarf the rest of the sample in several equations at once. If the
path from there stalls, the search starts again from *light* tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from elkit._model import user_tail
from elkit._model.shapes import Flag, Mask, PerTail, Point, PointMask, Scalar, TailMask
from elkit._runtime.arrays import Array
from elkit._solver.problem import Problem, Spread

# Near its boundary a tail's last sliver of the critical value buys the most, so it gets all.
_ALL, _HALF = 1.0, 0.55
_SLIGHT_TILT = 0.5  # while no mass changes by a greater share, a quantity is nearly linear in them
_SLIGHT_LOSS = 0.05  # of likelihood, for each row. Linear equations have shown one optimum below it
_DECISIVE = 10.0  # a loss beyond every usual level, so that a large sample is spared these

_MILD, _DOMINANT, _DOMINANT_WITH_CEILING = 0.45, 0.5, 1.0


class Restart(NamedTuple):
    """One start. Where it is called `every`, each field has a first axis over all of them."""

    mover: PointMask  # the coordinate that moves there from the estimate, if any
    way: Scalar  # +1 or -1
    share: Scalar  # of the critical value, which it spends on the way
    held_on_way: PointMask
    held_there: PointMask  # while the target moves on, and all else makes way for it
    is_reversal: Flag = False
    returns: Flag = False
    is_masses: Flag = False
    is_light: Flag = False


def restarts(problem: Problem, size: int) -> Restart:
    """Every start, along a first axis: the estimate, the light start, and then the restarts."""
    index = np.arange(size)
    shapes = index < problem.positions
    estimate = Restart(index < 0, 0.0, 0.0, shapes, shapes)
    rows = [estimate]
    rows += [estimate._replace(is_light=True)] * (problem.light() is not None)
    rows += [estimate._replace(is_masses=True)] * bool(problem.tails)
    for share in (_ALL, _HALF)[: len(problem.tails)]:
        for first, tail in zip(problem.firsts, problem.tails, strict=True):
            own = (first <= index) & (index < first + len(tail.params))
            mover = index == first
            held = (shapes & ~own) | mover
            rows += [
                Restart(mover, way, share, held, mover, returns=share == _HALF)
                for way in (1.0, -1.0)
            ]
    if size - problem.positions > (len(problem.parts) if is_linear(problem) else 1):
        for mover in np.eye(size, dtype=bool)[problem.positions :]:
            rows += [Restart(mover, way, _ALL, mover, mover) for way in (1.0, -1.0)]
    for first in np.array(problem.firsts, int)[problem.can_reverse]:
        rows.append(Restart(index == first, 1.0, _ALL, index == first, index == first, True))
    return jax.tree.map(lambda *column: jnp.asarray(np.array(column)), *rows)


def is_linear(problem: Problem) -> bool:
    return all(part.equations.is_linear_in_tails for part in problem.parts)


def _moving_tails(problem: Problem, every: Restart) -> Bool[Array, "i tails"]:
    return every.mover[:, np.array(problem.firsts, int)]


def in_theta(problem: Problem, every: Restart) -> Mask:
    return jnp.any(every.mover[:, problem.positions :], axis=1)


def worth_trying(problem: Problem, every: Restart, ways: PerTail, behind: TailMask) -> Mask:
    """The restarts of tails that may help. `ways` and `behind` are as in `Boundaries`.

    A tail that enters through plain moments moves the target one way only.
    """
    of_tails = ~every.is_reversal & ~in_theta(problem, every)
    if not is_linear(problem):
        return of_tails
    moving = _moving_tails(problem, every)
    futile = jnp.any(moving & behind[None], axis=1) & (every.way > 0)
    return of_tails & (jnp.sum(moving * ways[None], axis=1) * every.way >= 0) & ~futile


def thetas_worth_trying(problem: Problem, every: Restart, spent: Scalar) -> Mask:
    """The restarts of θ's free components, if the masses have moved far enough for two optima."""
    if is_linear(problem):
        rows = sum(part.sample.n for part in problem.parts)
        is_far = jnp.minimum(spent, _DECISIVE) > _SLIGHT_LOSS * rows
    else:
        leverage = jnp.max(jnp.array([part.fit.leverage for part in problem.parts]))
        is_far = ~(leverage * jnp.sqrt(2 * spent) < _SLIGHT_TILT)
    return is_far & in_theta(problem, every) & ~jnp.any(every.mover & problem.held[None], axis=1)


def reversals_worth_trying(problem: Problem, every: Restart, ways: PerTail, budget: Scalar) -> Mask:
    """Those of the tails whose boundaries are within the budget, but not toward the goal."""
    boundary_costs = problem.joined(lambda fit: fit.boundary_costs)
    open_to_it = jnp.isfinite(boundary_costs) & (boundary_costs <= budget) & (ways <= 0)
    return every.is_reversal & jnp.any(_moving_tails(problem, every) & open_to_it[None], axis=1)


def is_unique(problem: Problem, spread: Spread, point: Point, spent: Scalar) -> Flag:
    """A cheap test that the first optimum is the only one, which spares most searches the restarts.

    `point` is a local optimum for a scalar target, where half the statistic is `spent`.

    Let the root of the statistic be R. A tail that spends ρ of it, out of the ρe that takes it to
    its boundary, moves the target by about σρ/(1 - ρ/ρe), and all else moves it by about s√(R² -
    ρ²). That sum has a single maximum in ρ if R < 0.7ρe, or if σ > 0.25s. The test asks for both
    with a wide margin, and wider still where one observation has much leverage, as the masses are
    then far from normal. A tail that the optimum makes lighter adds no maximum: its cost only
    steepens.

    None of this is known of a user's model with several params. One of them may carry a small move
    while `params[0]` lies on a plateau, beyond which a heavier tail is cheaper. Nor is it known of
    a tail that may end short of its ceiling. Any other tail with a ceiling has no ρe, and must pass
    by its σ. In 100,000 random samples, those with a second optimum had σ < 0.7s.
    """
    simple = is_linear(problem)
    if not simple or not problem.tails:
        return jnp.array(simple)
    tails = [tail for part in problem.parts for tail in part.sample.tails]
    fits = zip(tails, problem.tails, strict=True)
    has_plateau = any(user_tail.is_own(tail.model) and len(fit.params) > 1 for tail, fit in fits)
    if has_plateau or any(tail.ceiling is not None and tail.model.may_end for tail in tails):
        return jnp.array(False)
    root = jnp.sqrt(2 * jnp.maximum(spent, 0.0))
    skew = root * jnp.max(jnp.array([part.fit.leverage for part in problem.parts]))
    counts = jnp.array([tail.count for tail in tails])
    costs = problem.joined(lambda fit: fit.boundary_costs)
    # A short tail is skewed even far from its boundary, and of one with none nothing is known.
    to_boundary = jnp.where(jnp.isfinite(costs), jnp.sqrt(jnp.minimum(2 * costs, counts)), 0.0)
    lighter = jnp.array(
        [
            tail.coordinates.is_reciprocal
            & (point[first] < tail.coordinates.position(tail.params)[0])
            for first, tail in zip(problem.firsts, problem.tails, strict=True)
        ]
    )
    mild = lighter | (counts == 0) | (root < to_boundary * (_MILD - 0.3 * skew))
    share = jnp.sum(jnp.diagonal(spread.shares, axis1=1, axis2=2) * problem.target.held[None], 1)
    # What a lighter tail has to give soon runs out, in just the way that a heavier one's grows.
    fading = (1 + 0.4 * root / jnp.maximum(to_boundary, 0.5)) ** -4.0
    spent_out = jnp.sum(jnp.where(lighter & jnp.isfinite(costs), share * (1 - fading), 0.0))
    least = np.array([_DOMINANT if t.ceiling is None else _DOMINANT_WITH_CEILING for t in tails])
    dominant = share > (1 - share - spent_out) * (least * (1 + skew)) ** 2
    return jnp.all(mild | dominant) & (jnp.sum(~mild) <= 1)
