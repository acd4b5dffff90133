"""One sample's fit: its tails, the θ that goes with them, and what every later path starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elkit import _solver
from elkit._model.coordinates import Box
from elkit._model.equations import Equations, empirical_mean, mean_of_g, mean_weight
from elkit._model.sample import RIGHT, Sample, Tail
from elkit._model.shapes import AllParams, Ends, Flag, Matrix, Params, PerEquation, Scalar, Theta
from elkit._model.targets import Components
from elkit._runtime.arrays import pytree, with_first
from elkit._solver import algebra, continuation, implicit, roots
from elkit._solver.problem import STRIDE, Part, Problem, SampleFit, Spread
from elkit._solver.search import search
from elkit._solver.solutions import Answer, differentiable
from elkit._solver.tail_fit import TailFit, fit_tail

_ENDS = STRIDE ** np.arange(1, 4)  # first coordinates of a tail that nears its boundary
_LEFT_OF_LEG = np.array([0, 0.3, 0.1, 0.03, 0.01, 0.003, 0])  # one stride, and then six
_DIVERGING = np.array([1e20, 1e40, 1e60])  # standard errors, for a θ that is known to diverge there
_ON_BOUNDARY = 1e5
_LIGHT = 1.0  # the first coordinate of a tail whose index is about twice the order
_SLACK = 3e-4  # of a standard error. A limit moves by its square
_ROUNDING = 4e-15  # of a correlation


class Defect(IntEnum):
    """Why a sample has no fit. Of several, the first here is reported."""

    NONE = 0
    TAIL = 1
    MIDDLE_NOT_FINITE = 2
    TAIL_NOT_FINITE = 3
    SLOPE_NOT_FINITE = 4
    UNIDENTIFIED = 5
    NO_ROOT = 6
    DEPENDENT = 7
    CONTRADICTED = 8


def fit(equations: Equations, sample: Sample, guess: Theta | None = None) -> SampleFit:
    """Maximise l0 under (2.2)-(2.3), and under any equations beyond those that θ needs.

    A `guess` of θ for this sample takes the place of the equations' own start.
    """
    followed = any(equations.divergence(tail) is None for tail in sample.tails)
    # A tail is reflected already, so both sides can share one piece of code.
    tasks = [(replace(t, side=RIGHT), t.needed(equations.growth(t.side))) for t in sample.tails]
    each = algebra.for_alike(
        lambda task: _with_stations(task[0], task[1], followed), tasks, at_once=False
    )
    tails, stations = tuple(own for own, _ in each), [own for _, own in each]
    best = tuple(_short_of_boundary(*own) for own in each)
    frozen, data, fits, shapes = jax.lax.stop_gradient((equations, sample, tails, best))
    stations = jax.lax.stop_gradient(stations)
    initial, light = (tuple(own[index] for own in stations) for index in range(2))
    near_boundaries = [own[2:] for own in stations] if followed else []
    # A tail of two params can dwarf the rest in several equations at once. See `restarts`.
    can_stall = equations.degree != 1 and any(len(each) > 1 for each in initial)
    centre, ends, estimate, at_light, located = _roots(
        frozen, data, fits, initial, near_boundaries, shapes, light if can_stall else None, guess
    )
    local = roots.linearise(frozen, data, initial, centre)
    slack = None
    if equations.are_moments:
        has_tail = jnp.any(jnp.array([tail.count > 0 for tail in data.tails], bool))
        local, slack = _loosened(local, frozen, data, at_light, can_stall | ~has_tail)
    spread, unidentified = _spread(local, data, fits, centre)

    for index, tail in enumerate(data.tails):
        if (sign := frozen.divergence(tail)) is not None:
            known = centre[None] + _DIVERGING[:, None] * (sign * spread.error)[None]
            ends = jnp.concatenate([ends[:index], known[None], ends[index + 1 :]])
    defects = {
        Defect.TAIL: ~jnp.all(jnp.array([tail.converged for tail in fits], bool)),
        Defect.MIDDLE_NOT_FINITE: ~local.middle_is_finite,
        Defect.TAIL_NOT_FINITE: ~jnp.all(jnp.isfinite(local.mean)),
        Defect.SLOPE_NOT_FINITE: ~jnp.all(jnp.isfinite(local.by_theta)),
        Defect.UNIDENTIFIED: unidentified,
        Defect.NO_ROOT: ~located,
        Defect.DEPENDENT: _is_dependent(local),
    }
    errors = [
        frozen.quadrature_error(*pair, centre) for pair in zip(data.tails, initial, strict=True)
    ]
    found = SampleFit(
        estimate=estimate,
        tails=tails,
        spread=spread,
        leverage=jnp.max(local.largest / jnp.sqrt(data.n * jnp.diagonal(local.covariance))),
        span=frozen.span(data, centre),
        starting_point=(tuple(tail.start for tail in fits), centre),
        light=(tuple(map(_light_position, fits)), at_light) if can_stall else None,
        slack=slack,
        base=jnp.zeros(()),
        ends=ends,
        boundary_costs=jnp.array([tail.boundary_loss for tail in tails], float),
        on_boundary=jnp.array([~tail.exists for tail in fits], bool),
        collinear=local.collinear,
        defect=jnp.select(list(defects.values()), [int(code) for code in defects], 0),
        quadrature_error=jnp.array(errors, float),
    )
    if len(local.mean) > len(centre):
        return _with_side_information(Part(equations, sample, found), local.mean * local.size)
    if equations.starts_at_root:
        return found._replace(estimate=equations.start(sample, best))
    given = {"equations": equations, "sample": sample, "params": best}
    root = implicit.attach(lambda theta, of: mean_of_g(theta=theta, **of), estimate, given)
    return found._replace(estimate=root)


def _is_dependent(local: roots.Linearised) -> Flag:
    is_constant = jnp.diagonal(local.covariance) < 1e-14 * local.largest**2
    return jnp.any(is_constant) | algebra.is_singular(local.covariance)


def _loosened(
    local: roots.Linearised, equations: Equations, sample: Sample, theta: Theta, allowed: Flag
) -> tuple[roots.Linearised, PerEquation]:
    """Moments with some slack, if the data take so few values that one follows from the others.

    θ is then confined to a surface. The slack is measured at a θ that no tail dominates.
    """
    middle = sample._replace(tails=())
    g = equations.deviations(middle, (), theta)
    # A moment's equation is constant if the data lie at one distance from their mean.
    size = jnp.maximum(empirical_mean(middle, jax.tree.map(abs, g)), with_first(abs(theta), 0.0))
    slack = jnp.where(allowed & _is_dependent(local), _SLACK * size, 0.0)
    covariance = local.covariance + jnp.diag((slack / local.size) ** 2)
    return local._replace(covariance=covariance), slack * jnp.sqrt(sample.n)


def _light_position(tail: TailFit) -> Params:
    first = jnp.clip(_LIGHT, tail.coordinates.box().lower[0], tail.start[0])
    return jnp.where(tail.coordinates.is_reciprocal, with_first(tail.start, first), tail.start)


def best_shape(tail: Tail, growth: Scalar) -> Params:
    """The params of a right tail at which `fit` takes the estimate."""
    return _short_of_boundary(*_with_stations(tail, tail.needed(growth), False))


def _short_of_boundary(found: TailFit, stations: Matrix) -> Params:
    """A fit that is on the boundary is put at the last of its ends."""
    return jnp.where(found.exists, found.params, stations[-1])


def _with_stations(tail: Tail, growth: Scalar, followed: bool) -> tuple[TailFit, Matrix]:
    """A tail's fit, and its stations: its params at its start, its light start and its ends.

    Only the last end is needed, unless θ is to be `followed` there.
    """
    found = fit_tail(tail, growth)
    frozen = jax.lax.stop_gradient(found)
    coordinates, initial, light = frozen.coordinates, frozen.start, _light_position(frozen)
    on_boundary = coordinates.position(frozen.boundary_params)
    ends = [with_first(on_boundary, first) for first in (_ENDS if followed else _ENDS[-1:])]
    return found, jax.lax.map(coordinates.params, jnp.stack([initial, light, *ends]))


def _roots(
    equations: Equations,
    sample: Sample,
    tails: tuple[TailFit, ...],
    initial: AllParams,
    near_boundaries: list[Matrix],
    best: AllParams,
    light: AllParams | None,
    guess: Theta | None,
) -> tuple[Theta, Ends, Theta, Theta, Flag]:
    """θ at the start, the ends, the fit and any light start, and whether it was found."""
    start = equations.start(sample, initial) if guess is None else jax.lax.stop_gradient(guess)
    stations, wanted = [initial], [jnp.array(True)]
    followed = bool(near_boundaries)
    for index, own in enumerate(near_boundaries):
        for params in own:
            stations.append((*initial[:index], params, *initial[index + 1 :]))
            wanted.append(tails[index].coordinates.has_boundary)
    ends = jnp.zeros((len(tails), len(_ENDS), len(start)))
    if equations.starts_at_root and not followed:
        at_light = start if light is None else equations.start(sample, light)
        return start, ends, start, at_light, jnp.array(True)
    count, further = len(stations), [best] if light is None else [best, light]

    def solve(state: tuple[Theta, Theta, Theta], task: tuple[Any, ...]) -> Any:
        (centre, last, boundary), (index, params, before, active) = state, task
        # A tail's ends follow one another, and the fit follows the ends of a tail on its boundary.
        theta = jnp.where(index % len(_ENDS) == 1, centre, last)
        theta = jnp.where(index == count, boundary, jnp.where(index > count, start, theta))
        if equations.starts_at_root:
            theta, found = equations.start(sample, params), active
        else:
            is_end = (index > 0) & (index < count)
            theta, found = _follow(equations, sample, (before, params), theta, active, is_end)
        leads = (index == 0) | on_boundary[jnp.maximum(index - 1, 0) // len(_ENDS)]
        state = jnp.where(index == 0, theta, centre), theta, jnp.where(leads, theta, boundary)
        return state, (theta, found | ~active)

    on_boundary = jnp.array([*(~tail.exists for tail in tails), False])
    stations += further
    sooner = [initial if j % len(_ENDS) == 1 else stations[j - 1] for j in range(len(stations))]
    legs = (jax.tree.map(lambda *each: jnp.stack(each), *own) for own in (stations, sooner))
    tasks = (jnp.arange(len(stations)), *legs, jnp.array(wanted + [True] * len(further)))
    _, (thetas, found) = jax.lax.scan(solve, (start,) * 3, tasks)
    if followed:
        ends = jnp.where(found[1:count, None], thetas[1:count], jnp.nan).reshape(ends.shape)
    return (
        thetas[0],
        ends,
        thetas[count],
        thetas[-1],
        found[0] & (found[count] | jnp.any(on_boundary)),
    )


def _follow(
    equations: Equations,
    sample: Sample,
    leg: tuple[AllParams, AllParams],
    theta: Theta,
    active: Flag,
    may_retry: Flag,
) -> tuple[Theta, Flag]:
    """The root at the end of a leg, from that at its start: in one stride, or else in several."""

    def advance(state: tuple[Scalar, Theta, Flag]) -> tuple[Scalar, Theta, Flag]:
        step, last, _ = state
        left = jnp.asarray(_LEFT_OF_LEG)[step]
        params = jax.tree.map(lambda start, end: end + left * (start - end), *leg)
        at = jnp.where(step > 1, last, theta)
        root, found = roots.locate(equations, sample, params, at, active)
        is_done = (step == 0) & (found | ~(active & may_retry))
        return jnp.where(is_done, len(_LEFT_OF_LEG), step + 1), root, found

    first = 0, theta, jnp.array(False)
    return jax.lax.while_loop(lambda state: state[0] < len(_LEFT_OF_LEG), advance, first)[1:]


def _spread(
    local: roots.Linearised, sample: Sample, tails: tuple[TailFit, ...], centre: Theta
) -> tuple[Spread, Flag]:
    """The normal approximation to θ, and whether some change in θ leaves the mean of g as it is."""
    size = roots.column_sizes(local.by_theta)
    slopes = local.by_theta / size[None]
    weighted = algebra.solve(local.covariance, slopes)
    response = algebra.solve(algebra.product(slopes.T, weighted), weighted.T)

    def carried(loadings: Matrix, covariance: Matrix) -> Matrix:
        return algebra.product(algebra.product(loadings, covariance), loadings.T)

    shares = [
        carried(algebra.product(response, by_params), tail.covariance)
        for by_params, tail in zip(local.by_params, tails, strict=True)
    ]
    total = sum(shares, carried(response, local.covariance) / sample.n)
    length = jnp.sqrt(jnp.diagonal(total))
    lengths = jnp.outer(length, length)
    stacked = jnp.array(shares, float).reshape(len(tails), *total.shape) / lengths[None]
    # A tail near its boundary swamps the rest. What it leaves alone must not get an error of zero.
    correlation = total / lengths + _ROUNDING * jnp.eye(len(total))
    spread = Spread(centre, length / size, correlation, stacked)
    return spread, algebra.is_singular(algebra.product(slopes.T, slopes))


@pytree
@dataclass(frozen=True)
class _Relaxed(Equations):
    """E g = τ × offset, with τ added to θ. The empirical masses meet this at τ = 1."""

    equations: Equations
    offset: PerEquation

    def at(self, value: Scalar, theta: Theta, covariates: Any) -> PerEquation:
        return self.equations.at(value, theta[:-1], covariates) - theta[-1] * self.offset

    def over_tail(self, tail: Tail, params: Params, theta: Theta) -> Callable[[Any], PerEquation]:
        mean = self.equations.over_tail(tail, params, theta[:-1])
        return lambda covariates: mean(covariates) - theta[-1] * self.offset

    def count(self, parameters: int) -> int:
        return len(self.offset)

    def growth(self, side: int) -> Scalar:
        return self.equations.growth(side)

    def start(self, sample: Sample, params: AllParams) -> Theta:
        return jnp.append(self.equations.start(sample, params), 1.0)


def _with_side_information(part: Part, offset: PerEquation) -> SampleFit:
    """The fit under surplus equations. Its cost is the statistic for τ = 0 in the relaxed ones."""
    equations, sample, found = jax.lax.stop_gradient(part)

    def with_tau(array: Theta | Ends, value: float) -> Theta | Ends:
        return jnp.concatenate([array, jnp.full((*array.shape[:-1], 1), value)], axis=-1)

    centre, error, *_ = found.spread
    size = len(centre) + 1
    relaxed = found._replace(
        estimate=with_tau(centre, 1.0),
        spread=Spread(
            with_tau(centre, 1.0),
            with_tau(error, 0.3),
            jnp.eye(size),
            jnp.zeros((len(found.tails), size, size)),
        ),
        span=Box(with_tau(found.span.lower, -jnp.inf), with_tau(found.span.upper, jnp.inf)),
        starting_point=(found.starting_point[0], with_tau(centre, 1.0)),
        light=None,
        ends=with_tau(found.ends, 1.0),
    )
    target = Components(jnp.arange(size) == size - 1)
    # The sample's weights multiply the offset too.
    loosened = _Relaxed(equations, offset / mean_weight(sample))
    problem = Problem((Part(loosened, sample, relaxed),), target)
    least = search(
        problem,
        jnp.zeros(size),
        jnp.inf,
        thorough=jnp.array(True),
        maxiter=continuation.MAX_ITERATIONS,
        active=found.defect == 0,
    )

    point = least.point[:-1]
    problem = Problem((Part(equations, sample, found),), Components(jnp.zeros(size - 1, bool)))
    region, firsts = problem.region(found.spread), np.array(problem.firsts, int)
    zeros = [jnp.zeros_like(offset)]

    def boundary_cost(task: tuple[Scalar, Flag]) -> Scalar:
        """Side information costs something on a boundary too."""
        first, has_boundary = task
        path = continuation.Path(jnp.arange(len(point)) == first, jnp.full_like(point, _ENDS[-1]))
        end = _solver.newton.solve(
            problem.objective,
            region,
            point,
            path,
            bounded=problem.positions,
            active=has_boundary,
            extra=zeros,
        )
        return jnp.where(end.converged, jnp.maximum(end.value - least.value, 0.0), jnp.inf)

    has_boundary = jnp.isfinite(found.boundary_costs) & (found.defect == 0)
    on_boundary = has_boundary & (point[firsts] > _ON_BOUNDARY)
    costs = (
        jax.lax.map(boundary_cost, (firsts, has_boundary)) if len(firsts) else found.boundary_costs
    )
    contradicted = (found.defect == 0) & ~(least.converged & jnp.isfinite(least.value))
    theta = point[problem.positions :]
    best = Answer(
        2 * least.value, theta, point, least.boundaries, least.doubtful, least.error_bound
    )
    statistic, estimate = differentiable(
        Problem((part,), problem.target), best, jnp.zeros(size - 1), jnp.inf
    )
    return part.fit._replace(
        estimate=estimate,
        starting_point=(
            tuple(point[a : a + len(t.params)] for a, t in zip(firsts, found.tails, strict=True)),
            theta,
        ),
        base=statistic / 2,
        boundary_costs=jnp.where(on_boundary, 0.0, costs),
        on_boundary=on_boundary,
        defect=jnp.where(contradicted, int(Defect.CONTRADICTED), found.defect),
    )
