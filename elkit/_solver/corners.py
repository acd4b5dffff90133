"""The starts from which a search looks for a second optimum.

The likelihood is not concave in the shapes. The move away from the estimate can be carried mostly
by the masses, or mostly by one tail, and each way can be a local optimum. A *corner* gives the cut
to one of them: to the masses, or to one tail, heavier or lighter. Two tails can also have an
optimum together, so each then gets a start with half of the cut too. If even that start lies beyond
a tested value, it *returns* there with the other tails held, so that none of them can take over the
move on the way. The start with the whole cut comes back freely.

A tail that can turn gets one more start, its *turn*: at its horizon, with the target held at its
estimate. The masses of its rows then balance, and the least tilt sends the target either way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from elkit._arrays import Array
from elkit._model.shapes import Flag, Mask, PerTail, PointMask, Scalar, TailMask
from elkit._solver.problem import Problem

# Near its edge a tail's last sliver of the cut buys the most, so none of it is held back.
_ALL, _HALF = 1.0, 0.55


class Corner(NamedTuple):
    """One start. Where it is called `every`, each field has a first axis over all of them."""

    walker: PointMask  # the coordinate that walks there from the estimate, if any
    way: Scalar  # +1 or -1
    share: Scalar  # of the cut, which it spends on the way
    held_on_way: PointMask
    held_there: PointMask  # while the target moves on, and all else makes way for it
    is_turn: Flag = False
    returns: Flag = False


def corners(problem: Problem, size: int) -> Corner:
    """Every start, along a first axis: the estimate, the masses' corner, the tails', the turns."""
    index = np.arange(size)
    shapes = index < problem.positions
    rows = [Corner(index < 0, 0.0, 0.0, shapes, shapes)] * 2
    for share in (_ALL, _HALF)[: len(problem.tails)]:
        for first, tail in zip(problem.firsts, problem.tails, strict=True):
            own = (first <= index) & (index < first + len(tail.params))
            walker = index == first
            held = (shapes & ~own) | walker
            rows += [
                Corner(walker, way, share, held, walker, returns=share == _HALF)
                for way in (1.0, -1.0)
            ]
    for first in np.array(problem.firsts, int)[problem.can_turn]:
        rows.append(Corner(index == first, 1.0, _ALL, index == first, index == first, True))
    return jax.tree.map(lambda *column: jnp.asarray(np.array(column)), *rows)


def _walking_tails(problem: Problem, every: Corner) -> Bool[Array, "i tails"]:
    return every.walker[:, np.array(problem.firsts, int)]


def worth_trying(problem: Problem, every: Corner, pulls: PerTail, behind: TailMask) -> Mask:
    """Which corners may help. `pulls` is +1 for a tail whose edge lies toward the goal, -1 away.

    A tail that enters through plain moments moves the target one way only. `behind` marks those
    whose edges take it the wrong way, if only to a finite value, as a denominator's does.
    """
    if not all(part.equations.is_linear_in_tails for part in problem.parts):
        return jnp.ones(len(every.way), bool)
    walks = _walking_tails(problem, every)
    futile = jnp.any(walks & behind[None], axis=1) & (every.way > 0)
    return (jnp.sum(walks * pulls[None], axis=1) * every.way >= 0) & ~futile


def turns_worth_trying(problem: Problem, every: Corner, pulls: PerTail, budget: Scalar) -> Mask:
    """The turns of the tails whose edges are within the budget, but do not lie toward the goal."""
    edge_costs = problem.joined(lambda fit: fit.edge_costs)
    open_to_it = jnp.isfinite(edge_costs) & (edge_costs <= budget) & (pulls <= 0)
    return every.is_turn & jnp.any(_walking_tails(problem, every) & open_to_it[None], axis=1)
