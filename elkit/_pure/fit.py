"""One sample's fitted likelihood as a JAX value, with its statistics and limits."""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from elkit._answers import ConfidenceInterval, LikelihoodRatioTest
from elkit._arrays import Array
from elkit._model import compression
from elkit._model.equations import Equations
from elkit._model.quadrature import RUINOUS_ERROR
from elkit._model.targets import Components
from elkit._pure.preparing import Exact, Split
from elkit._runtime.devices import chunk_size
from elkit._runtime.grouping import where_needed
from elkit._runtime.precision import require_float64
from elkit._runtime.pytrees import pytree
from elkit._solver import answers, newton
from elkit._solver.fit import fit as fit_sample
from elkit._solver.problem import Part, Problem, divergence, greatest_steps
from elkit._solver.search import Found, search


@pytree
@dataclass(frozen=True)
class Fit:
    """One sample's fitted likelihood. It is a pytree, so it can pass through `jit` and `vmap`.

    Attributes:
        estimate: The value at which the statistic is zero. It may be infinite.
        valid: False, with every result NaN, where the eager function would raise an error.
        k: The size of the right tail.
        m: The size of the left tail.
    """

    estimate: Array
    valid: Array
    k: Array
    m: Array
    _part: Part
    _exact: Exact | None
    _root_scale: Array  # of the solver's unit; the unit itself may not fit a float
    _indices: tuple[int, ...] = field(metadata={"static": True})  # in θ, of what is estimated
    _is_vector: bool = field(metadata={"static": True})

    def statistic(self, value: ArrayLike) -> Array:
        """l(value), for one value or an array of them. It is NaN if the solve fails.

        For a vector θ this is the joint statistic, and the components lie along the last axis.
        """
        require_float64("elkit.pure")
        scaled = jnp.asarray(value, float) / self._root_scale / self._root_scale
        scaled, own = scaled if self._is_vector else scaled[..., None], np.array(self._indices)
        if scaled.shape[-1:] != own.shape:
            raise ValueError(
                f"θ has {len(own)} components. Give them along the last axis of the value."
            )
        size = len(self._part.fit.estimate)

        def one(at: Array) -> Array:
            goals = jnp.zeros((1, size)).at[0, own].set(at)
            return _solve(
                self._part,
                self._exact,
                np.isin(np.arange(size), own)[None],
                goals,
                jnp.inf,
                self.valid,
            )[0][0]

        return jnp.vectorize(one, signature="(p)->()")(scaled)

    def test(self, value: ArrayLike) -> LikelihoodRatioTest:
        """The statistic, and its p-value from the chi-squared distribution."""
        statistic = self.statistic(value)
        return LikelihoodRatioTest(
            statistic, jax.scipy.stats.chi2.sf(statistic, len(self._indices))
        )

    def confidence_interval(self, confidence_level: ArrayLike = 0.95) -> ConfidenceInterval:
        """The limits at a level, or an array of levels. They are NaN if a solve fails.

        For a vector θ each component has its own, along a last axis, with the others profiled out.
        """
        require_float64("elkit.pure")
        if not isinstance(confidence_level, jax.core.Tracer):
            check_level(np.asarray(confidence_level, float))
        held = np.repeat(
            np.eye(len(self._part.fit.estimate), dtype=bool)[list(self._indices)], 2, axis=0
        )
        goals = np.where(held, np.resize([-np.inf, np.inf], len(held))[:, None], 0.0)

        def one(level: Array) -> Array:
            cut, sound = (
                2 * jax.scipy.special.erfinv(level) ** 2,
                self.valid & (level > 0) & (level < 1),
            )
            found = _solve(self._part, self._exact, held, goals, cut, sound)[1]
            return jnp.sum(jnp.where(held, found, 0.0), axis=1)

        ends = jnp.vectorize(one, signature="()->(q)")(jnp.asarray(confidence_level, float))
        ends = ends * self._root_scale * self._root_scale
        low, high = ends[..., 0::2], ends[..., 1::2]
        return (
            ConfidenceInterval(low, high)
            if self._is_vector
            else ConfidenceInterval(low[..., 0], high[..., 0])
        )

    def profile(self, of: int) -> "Fit":
        """The fit for one component of θ, with the rest profiled out."""
        if not isinstance(of, int | np.integer) or not -len(self._indices) <= of < len(
            self._indices
        ):
            raise ValueError(
                f"θ has no component {of!r:.40}. Pass an index from 0 to {len(self._indices) - 1}."
            )
        estimate = self.estimate[..., of] if self._is_vector else self.estimate
        return replace(self, estimate=estimate, _indices=(self._indices[of],), _is_vector=False)


def check_level(level: Array) -> None:
    outside = ~((level > 0) & (level < 1))
    if outside.any():
        bad = level[outside][0]
        hint = f"For {bad:g}%, pass {bad / 100:g}." if 1 < bad < 100 else "For 95%, pass 0.95."
        raise ValueError(f"confidence_level must lie between 0 and 1, not {bad:g}. {hint}")


def _with_all_points(part: Part, exact: Exact | None) -> Part:
    if exact is None:
        return part
    return part._replace(sample=part.sample._replace(middle=exact.middle()))


@jax.jit
def _seek(data: tuple[Part, Exact | None], question: tuple[Array, ...]) -> Found:
    part, (held, goal, cut, thorough) = _with_all_points(*data), question
    steps = newton.MAX_ITERATIONS if part.sample.middle.blocks is None else newton.STEPS_COMPRESSED
    problem = Problem((part,), Components(held))
    return search(problem, goal, cut / 2, thorough=thorough, maxiter=steps)


def _group(part: Part, points: int) -> int:
    """How many questions to solve at once, for a middle of so many points."""
    costs = (max(part.equations.cost(t), t.values.shape[-1]) for t in part.sample.tails)
    return chunk_size(max([points, *costs]))


def _search(
    part: Part, exact: Exact | None, held: Array, goals: Array, cut: Array, valid: Array
) -> Found:
    """The quick answers, improved where a second optimum or the compression is in doubt."""
    count, compressed = len(goals), part.sample.middle.values.shape[-1]
    # Like goals take like numbers of steps, and more the nearer a tail is to its edge.
    effort = jnp.arange(count) + 1 / (2 + jnp.min(part.fit.edge_costs, initial=jnp.inf))
    ask = partial(where_needed, _seek, effort=effort)

    def questions(thorough: Array) -> tuple[Array, ...]:
        return held, goals, jnp.full(count, cut), jnp.full(count, thorough)

    def is_exact(found: Found) -> Array:
        return found.error_bound <= compression.TOLERANCE

    def improve(found: Found, thorough: Array) -> tuple[Found, None]:
        needed = valid & (~thorough | (found.doubtful & is_exact(found)))
        group = _group(part, compressed)
        return ask((part, None), questions(thorough), found, needed=needed, group=group), None

    first = jax.tree.map(lambda column: column[0], questions(jnp.array(True)))
    shapes = jax.eval_shape(_seek, (part, None), first)
    found = jax.tree.map(lambda each: jnp.zeros((count, *each.shape), each.dtype), shapes)
    # As a loop, the two passes share their compiled code.
    found = jax.lax.scan(improve, found, jnp.array([False, True]))[0]
    if exact is None:
        return found
    needed, group = valid & ~(found.converged & is_exact(found)), _group(part, len(exact.x))
    return ask((part, exact), questions(jnp.array(True)), found, needed=needed, group=group)


@jax.jit
def _solve(
    part: Part, exact: Exact | None, held: Array, goals: Array, cut: Array, valid: Array
) -> tuple[Array, Array]:
    """For each goal, the statistic and θ."""
    found = _search(*jax.lax.stop_gradient((part, exact, held, goals, cut)), valid)
    whole = _with_all_points(part, exact)

    def finish(held: Array, goal: Array, found: Found) -> tuple[Array, Array]:
        problem = Problem((whole,), Components(held))
        answer = answers.answer(jax.lax.stop_gradient(problem), goal, found)
        return answers.differentiable(problem, answer, goal, cut)

    return jax.vmap(finish)(held, goals, found)


_fit_sample = jax.jit(fit_sample)


def fit(
    equations: Equations,
    split: Split,
    indices: tuple[int, ...],
    *,
    power: Array = 0.0,
    is_vector: bool = False,
) -> Fit:
    """The fit for some components of θ, which are measured in this power of the data's unit."""
    found = _fit_sample(equations, split.sample)
    valid = split.valid & (found.defect == 0) & jnp.all(found.quadrature_error <= RUINOUS_ERROR)
    signs = divergence(found.ends, found.spread.error, greatest_steps(found))
    signs *= jnp.isfinite(found.edge_costs)[:, None]
    estimate = answers.with_divergence(found.estimate, signs, found.on_edge)[np.array(indices)]
    root_scale = split.unit ** (power / 2)
    size = jnp.abs(found.spread.centre[np.array(indices)])
    size = jnp.where(size > 0, size, 1.0) * root_scale * root_scale
    valid &= (split.unit == 1) | jnp.all((size > np.finfo(float).tiny) & (size < jnp.inf))
    estimate = jnp.where(valid, estimate * root_scale * root_scale, jnp.nan)
    part = Part(equations, split.sample, found)
    return Fit(
        estimate if is_vector else estimate[0],
        valid,
        *split.sizes,
        part,
        split.exact,
        root_scale,
        indices,
        is_vector,
    )
