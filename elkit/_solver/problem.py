"""Fitted samples and a target: the function that every statistic and limit minimises.

A *point* is each tail's *position* (its params in the solver's `Coordinates`), then θ in the
target's coordinates. The objective there is half the statistic with those shapes and that θ: the
masses are at their best, by (4.5). Independent samples add their terms, as a contrast needs.
"""

from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from elkit._model import compression, likelihood, user_tail
from elkit._model.coordinates import Box
from elkit._model.equations import Equations
from elkit._model.likelihood import Support
from elkit._model.sample import Sample
from elkit._model.shapes import (
    AllParams,
    Ends,
    Matrix,
    PerEquation,
    PerTail,
    Point,
    PointMask,
    Scalar,
    Signs,
    TailMask,
    Theta,
    Vector,
)
from elkit._model.targets import Target
from elkit._runtime.arrays import Array, namespace
from elkit._solver import algebra, continuation, multiplier, strips
from elkit._solver.multiplier import Multiplier
from elkit._solver.tail_fit import TailFit

STRIDE = 1e3  # the ratio of one position to the last, among the `ends` of a tail
_COLLINEAR_HORIZON, _FAR_BEYOND = 1e6, 1e60
_GRAIN = float(np.finfo(float).eps)
_WIDTH = 3.0  # standard errors of θ, in a step of length one


class Spread(NamedTuple):
    """The normal approximation to a vector's estimate."""

    centre: Theta
    error: Theta
    correlation: Float[Array, "theta theta"]
    shares: Float[Array, "tails theta theta"]  # the part of `correlation` due to each tail's shape


class SampleFit(NamedTuple):
    """The maximum of l0 under (2.2)-(2.3), and any side information, for one sample."""

    estimate: Theta  # with a tail that is on its boundary put at the last of `ends`
    tails: tuple[TailFit, ...]
    spread: Spread
    leverage: Scalar  # the greatest share of a standard error that one observation supplies
    span: Box
    starting_point: tuple[AllParams, Theta]  # the positions and θ from which paths start
    light: tuple[AllParams, Theta] | None  # the same with light tails, if heavy ones can stall them
    slack: PerEquation | None  # see `multiplier.ridge`
    base: Scalar  # the least value of the objective: zero, unless there are surplus equations
    ends: Ends
    boundary_costs: PerTail  # the least value with that tail on its boundary, less `base`
    on_boundary: TailMask
    collinear: TailMask  # for each tail, whether its rows leave out some mixture of the equations
    defect: Scalar  # a `Defect`, if the equations are unusable
    quadrature_error: PerTail


class Part(NamedTuple):
    equations: Equations
    sample: Sample
    fit: SampleFit

    def g_on_strip(self, theta: Theta, strip: Sample) -> Support:
        return self.equations.deviations(strip, (), theta)


def greatest_steps(fit: SampleFit) -> PerTail:
    """For each tail, how many standard errors its last step takes any component of θ."""
    last = abs(fit.ends[..., 2, :] - fit.ends[..., 1, :])
    return (last / fit.spread.error[..., None, :]).max(axis=-1)


def divergence(ends: Ends, error: Theta, greatest: PerTail) -> Signs:
    """The sign with which quantities diverge, or zero, from their values at a tail's `ends`."""
    xp = namespace(ends)
    before, last = ends[..., 1, :] - ends[..., 0, :], ends[..., 2, :] - ends[..., 1, :]
    # Rounding grows with the position, so the last step must be clearer by as much.
    moves = xp.maximum(xp.abs(before), xp.abs(last) / STRIDE) > 1e-5 * error[..., None, :]
    # Another tail's scale can dwarf all its steps. They count if they grow with the position,
    # and are too near its `greatest` step to be the rounding of that.
    in_proportion = xp.abs(last - STRIDE * before) < 1e-4 * xp.abs(last)
    moves |= in_proportion & (xp.abs(last) > 1e-3 * greatest[..., None] * error[..., None, :])
    diverges = (xp.abs(last) > 0.9 * xp.abs(before)) & moves
    return xp.where(diverges, xp.sign(last), 0.0)


def _pieces(vector: Vector | list[Any], sizes: list[int]) -> list[Any]:
    return [vector[a:b] for a, b in pairwise(accumulate(sizes, initial=0))]


class Problem(NamedTuple):
    parts: tuple[Part, ...]
    target: Target

    @property
    def tails(self) -> list[TailFit]:
        return [tail for part in self.parts for tail in part.fit.tails]

    @property
    def positions(self) -> int:
        """How many leading coordinates of a point belong to the tails."""
        return sum(len(tail.params) for tail in self.tails)

    @property
    def firsts(self) -> list[int]:
        """The index of each tail's first coordinate."""
        return list(accumulate((len(tail.params) for tail in self.tails), initial=0))[:-1]

    @property
    def can_reverse(self) -> TailMask:
        """For each tail, whether the masses of its rows decide which way its boundary takes θ.

        A difference of two arms, for one, goes to infinity with the sign of the difference between
        their shares of the tail.
        """
        flags = [
            tail.covariates is not None and part.equations.divergence(tail) is None
            for part in self.parts
            for tail in part.sample.tails
        ]
        return np.array(flags, bool)

    @property
    def horizons(self) -> PerTail:
        """For each tail, the greatest first coordinate that a search gives it.

        If its rows are collinear, the condition of λ's Hessian is the square of that coordinate, so
        the digits run out sooner.
        """
        each = zip((tail.coordinates for tail in self.tails), self.can_reverse, strict=True)
        own = jnp.array([c.horizon_of_reversal if can else c.horizon for c, can in each], float)
        own = jnp.where(self.joined(lambda fit: fit.collinear), _COLLINEAR_HORIZON, own)
        return jnp.maximum(own, self.starting_point()[np.array(self.firsts, int)])

    @property
    def held(self) -> PointMask:
        return jnp.append(jnp.zeros(self.positions, bool), self.target.held)

    @property
    def base(self) -> Scalar:
        return sum(part.fit.base for part in self.parts)

    def joined(self, field: Any) -> PerTail | TailMask | Theta:
        """`field(fit)` of every part, end to end."""
        return jnp.concatenate([field(part.fit) for part in self.parts])

    def starting_point(self) -> Point:
        return self._point([part.fit.starting_point for part in self.parts])

    def light(self) -> Point | None:
        if all(part.fit.light is None for part in self.parts):
            return None
        return self._point([part.fit.light or part.fit.starting_point for part in self.parts])

    def _point(self, starts: list[tuple[AllParams, Theta]]) -> Point:
        theta = jnp.concatenate([own for _, own in starts])
        positions = [each for own, _ in starts for each in own]
        return jnp.concatenate([*positions, self.target.coordinates(theta)])

    def spread(self) -> Spread:
        """The normal approximation, in the target's coordinates."""
        spreads = [part.fit.spread for part in self.parts]
        centre, error = (jnp.concatenate([s[j] for s in spreads]) for j in range(2))
        slopes = jax.jacfwd(self.target.coordinates)(centre) * error[None]
        size = jnp.max(jnp.abs(slopes), axis=1)
        blocks = [block.T for block in _pieces((slopes / size[:, None]).T, self._sizes())]

        def carried(block: Matrix, matrix: Matrix) -> Matrix:
            return algebra.product(algebra.product(block, matrix), block.T)

        pairs = list(zip(blocks, spreads, strict=True))
        total = sum(carried(block, spread.correlation) for block, spread in pairs)
        shares = jnp.concatenate([jax.vmap(carried, (None, 0))(b, s.shares) for b, s in pairs])
        length = jnp.sqrt(jnp.diagonal(total))
        lengths = jnp.outer(length, length)
        return Spread(
            self.target.coordinates(centre), size * length, total / lengths, shares / lengths[None]
        )

    def signs(self, spread: Spread) -> Signs:
        """For each tail, the sign with which each coordinate diverges at its boundary, or zero."""
        # One tail near its boundary has a vast error, beside which another's ends would look level.
        of_masses = 1 - jnp.sum(jnp.diagonal(spread.shares, axis1=1, axis2=2), axis=0)
        error = spread.error * jnp.sqrt(jnp.maximum(of_masses, 1e-6))
        signs = divergence(self.ends(), error, self.joined(greatest_steps))
        return jnp.where(
            jnp.isfinite(self.joined(lambda fit: fit.boundary_costs))[:, None], signs, 0.0
        )

    def ends(self) -> Ends:
        """For each tail, the target's coordinates at three positions ever nearer its boundary."""
        return jax.vmap(jax.vmap(self.target.coordinates))(self._theta_at_ends())

    def on_boundaries(self) -> Float[Array, "tails theta"]:
        """For each tail, the coordinates to which those `ends` tend, if they have a limit."""
        ends, error = self._theta_at_ends(), self.joined(lambda fit: fit.spread.error)
        signs = divergence(ends, error, self.joined(greatest_steps))
        return jax.vmap(self.target.coordinates)(
            ends[:, -1] + signs * _FAR_BEYOND * abs(ends[:, -1])
        )

    def _theta_at_ends(self) -> Ends:
        centres, ends = [part.fit.spread.centre for part in self.parts], []
        for index, part in enumerate(self.parts):
            alone = [jnp.broadcast_to(c, (*part.fit.ends.shape[:2], len(c))) for c in centres]
            alone[index] = part.fit.ends
            ends.append(jnp.concatenate(alone, axis=-1))
        return jnp.concatenate(ends)

    def region(self, spread: Spread) -> continuation.Region:
        regions = []
        for tail in self.tails:
            # A reciprocal coordinate is its own scale.
            own = tail.coordinates.is_reciprocal & (jnp.arange(len(tail.start)) == 0)
            lower, upper = tail.coordinates.box()
            horizon = own & (upper >= tail.coordinates.horizon)
            regions.append((lower, upper, jnp.where(own, 0.0, tail.start), 1.0 * ~own, horizon))
        far = jnp.full_like(spread.centre, jnp.inf)
        regions.append((-far, far, spread.centre, _WIDTH * spread.error, far < 0))
        return continuation.Region(*map(jnp.concatenate, zip(*regions, strict=True)))

    def _sizes(self) -> list[int]:
        return [len(part.fit.estimate) for part in self.parts]

    def thetas(self, coordinates: Theta) -> list[Theta]:
        """Each part's θ, from the target's coordinates."""
        return _pieces(self.target.theta(coordinates), self._sizes())

    def unpack(self, point: Point) -> list[tuple[AllParams, Theta]]:
        """Each part's params and θ."""
        positions = _pieces(point, [len(tail.params) for tail in self.tails])
        pairs = [(tail.coordinates, at) for tail, at in zip(self.tails, positions, strict=True)]
        params = algebra.for_alike(lambda pair: pair[0].params(pair[1]), pairs, at_once=True)
        shapes = _pieces(params, [len(part.fit.tails) for part in self.parts])
        return list(zip(map(tuple, shapes), self.thetas(point[self.positions :]), strict=True))

    def deviations(self, point: Point) -> list[tuple[AllParams, Support]]:
        """Each part's params, and its g at every row."""
        return [
            (params, part.equations.deviations(part.sample, params, theta))
            for part, (params, theta) in zip(self.parts, self.unpack(point), strict=True)
        ]

    def equation_counts(self) -> list[int]:
        return [part.equations.count(len(part.fit.estimate)) for part in self.parts]

    def half_statistic(
        self, at: list[tuple[AllParams, Support]], multipliers: list[PerEquation]
    ) -> Scalar:
        """The function of λ whose maximum is the objective, from the `deviations` at a point."""
        total = sum(tail.log_likelihood for tail in self.tails)
        for part, (params, deviation), own in zip(self.parts, at, multipliers, strict=True):
            total += likelihood.dual(part.sample, deviation, params, own)
            total -= multiplier.ridge(own, part.fit.slack)
        return total

    def _expansion(self, point: Point, scale: Point) -> tuple[list[Any], list[Multiplier]]:
        """The value, gradient and Hessian of `half_statistic`, and each part's best λ.

        They are taken at that λ, in a step that moves every λ and then the point.
        """
        counts = self.equation_counts()
        inner = sum(counts)
        heads = self._replace(
            parts=tuple(part._replace(sample=strips.head(part.sample)) for part in self.parts)
        )

        def moved(best: list[Multiplier], step: Vector) -> list[PerEquation]:
            steps = zip(best, _pieces(step, counts), strict=True)
            return [found.value + found.unit * own for found, own in steps]

        def on_heads(step: Vector) -> tuple[Scalar, list[Multiplier]]:
            at = heads.deviations(point + scale * step[inner:])
            thetas = self.thetas(point[self.positions :])
            best = [
                multiplier.maximise(part.sample, g, part.fit.slack, partial(part.g_on_strip, theta))
                for part, (_, g), theta in zip(self.parts, at, thetas, strict=True)
            ]
            return heads.half_statistic(at, moved(best, step)), best

        def on_strip(index: int, strip: Sample) -> list[Any]:
            def term(step: Vector) -> tuple[Scalar, Any]:
                theta = self.thetas((point + scale * step[inner:])[self.positions :])[index]
                g = self.parts[index].g_on_strip(theta, strip)
                return likelihood.dual(strip, g, (), moved(best, step)[index]), ()

            *expansion, _ = algebra.expand(term, inner + len(point))
            return expansion

        *expansion, best = algebra.expand(on_heads, inner + len(point))
        for index, part in enumerate(self.parts):
            expansion = strips.with_rest(expansion, part.sample, partial(on_strip, index))
        return expansion, best

    def objective(self, point: Point, scale: Point) -> continuation.Local:
        """The maximum over λ, with its derivatives in the point. `extra` holds each part's λ."""
        (value, gradient, hessian), best = self._expansion(point, scale)
        multipliers, found = [each.value for each in best], [each.converged for each in best]
        inner = sum(self.equation_counts())
        # Eliminating λ from the joint expansion leaves that of the maximum over λ.
        matrix = jnp.block([[hessian, gradient[:, None]], [gradient[None], 2 * value[None, None]]])
        matrix = algebra.reduce(matrix, inner)
        units = jnp.concatenate([each.unit for each in best])
        response, matrix = (
            -units[:, None] * matrix[:inner, inner:-1] / scale[None],
            matrix[inner:, inner:],
        )
        value = jnp.where(jnp.all(jnp.array(found)), matrix[-1, -1] / 2, jnp.inf)
        terms: Scalar = sum(jnp.abs(tail.log_likelihood) for tail in self.tails)
        terms += sum(jnp.sqrt(part.sample.n * (1 + jnp.abs(value))) for part in self.parts)
        noise = 4e-15 * (terms + jnp.abs(value)) + 1e-13 + self._noise_of_formulas(point)
        gradient, hessian = matrix[:-1, -1], matrix[:-1, :-1]
        # Far from zero, θ itself moves in steps that are not small beside its standard error.
        grain = jnp.where(np.arange(len(point)) < self.positions, 0.0, _GRAIN * abs(point) / scale)
        noise += jnp.sum(grain * (abs(gradient) + grain * abs(jnp.diagonal(hessian))))
        return continuation.Local(
            value, gradient, hessian, noise, multipliers, (multipliers, response)
        )

    def _noise_of_formulas(self, point: Point) -> Scalar:
        """From users' tail models. A tail's mean has a relative standard error of about 1/√k."""
        tails = [tail for part in self.parts for tail in part.sample.tails]
        positions = _pieces(point, [len(fit.params) for fit in self.tails])
        return sum(
            jnp.sqrt(tail.count)
            * user_tail.rounding_error(tail.model, fit.coordinates.params(at), tail.threshold)
            for tail, fit, at in zip(tails, self.tails, positions, strict=True)
            if user_tail.is_own(tail.model)
        )

    def error_bound(self, point: Point, multipliers: list[PerEquation]) -> Scalar:
        """The most by which compressing the middles can have moved the statistic here."""
        thetas = self.thetas(point[self.positions :])

        def bound(part: Part, theta: Theta, own: PerEquation) -> Scalar:
            return compression.error_bound(
                part.sample.middle, lambda at, z: jnp.sum(own * part.equations.at(at, theta, z))
            )

        return sum(map(bound, self.parts, thetas, multipliers))
