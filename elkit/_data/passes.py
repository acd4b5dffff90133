"""The passes over the data. Each measures blocks and merges them, so it suits any source."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elkit._data.in_memory import Pass
from elkit._data.sources import Source
from elkit._data.split import Clipping
from elkit._model import compression
from elkit._model.functionals import Functional, Power
from elkit._model.sample import RIGHT, Middle
from elkit._runtime import placement
from elkit._runtime.arrays import Array, frozen, namespace

_LONG_SAMPLE = 2**16
_SIEVE = 16  # a long block is sieved by a bar from one part in this many, before it is partitioned
_WORTH_SORTING = 8  # a block of which more than one part in this many is wanted
_MARGIN, _SWEEPS = 2, 3


class Census(NamedTuple):
    least: Array  # these two ignore NaN
    greatest: Array
    missing: Array
    positive: Array  # these two are counted only on request
    negative: Array


def _census(block: Array, *, signs: bool) -> Census:
    xp = namespace(block)
    least, greatest = block.min(axis=1), block.max(axis=1)
    missing = positive = negative = xp.zeros(len(block), int)
    if xp is not np or np.isnan(least).any():
        absent = xp.isnan(block)
        missing = xp.sum(absent, axis=1)
        least = xp.min(xp.where(absent, xp.inf, block), axis=1)
        greatest = xp.max(xp.where(absent, -xp.inf, block), axis=1)
    if signs and xp is np and (least > 0).all():
        positive = block.shape[1] - missing
    elif signs:
        positive, negative = xp.sum(block > 0, axis=1), xp.sum(block < 0, axis=1)
    return Census(least, greatest, missing, positive, negative)


def census(source: Source, rows: Array, *, signs: bool) -> Census:
    def merge(a: Census, b: Census) -> Census:
        counts = (mine + theirs for mine, theirs in zip(a[2:], b[2:], strict=True))
        return Census(np.minimum(a.least, b.least), np.maximum(a.greatest, b.greatest), *counts)

    return source.reduce(Pass(_census, merge, rows, (), {"signs": signs}))


def census_of_whole(data: Array) -> Census:
    """Of traced samples that one NaN makes unusable, so that none need be passed over."""
    xp, least = namespace(data), data.min(axis=1)
    signs = xp.sum(data > 0, axis=1), xp.sum(data < 0, axis=1)
    return Census(least, data.max(axis=1), xp.isnan(least).astype(int), *signs)


def _sieve(row: Array, side: int, depth: int) -> Array:
    """Few of the values, but for certain the `depth` most extreme."""
    part = side * row[: len(row) // _SIEVE]
    rank = int(depth / _SIEVE + 5 * (depth / _SIEVE) ** 0.5) + 2
    part.partition(-rank)
    passed = row[np.flatnonzero(row >= part[-rank] if side == RIGHT else row <= -part[-rank])]
    return passed if len(passed) >= depth else row  # sorted data can set the bar too high


def _largest(block: Array, side: int, depth: int, missing: bool) -> Array:
    xp = namespace(block)
    if xp is np and len(block) == 1 and block.size > max(_SIEVE * depth, 2**12) and not missing:
        block = _sieve(block[0], side, depth)[None]
    values = block * side if side != RIGHT else block.copy()
    if missing:
        values = xp.where(xp.isnan(values), -xp.inf, values)
    if xp is not np:
        return top(values, min(depth, values.shape[1]))
    if values.shape[1] > depth:
        values.partition(-depth, axis=1)
    return np.sort(values[:, -depth:], axis=1)[:, ::-1]


def _extremes(block: Array, *, sides: tuple[int, ...], depth: int, missing: bool) -> list[Array]:
    xp = namespace(block)
    sorts_well = xp is np or not placement.is_cpu(placement.current())
    if sorts_well and not missing and _WORTH_SORTING * depth > block.shape[1]:
        ordered = xp.sort(block, axis=1)
        return [side * ordered[:, ::-side][:, :depth] for side in sides]
    return [_largest(block, side, depth, missing) for side in sides]


def extremes(
    source: Source, rows: Array, sides: tuple[int, ...], depth: int, *, missing: bool
) -> list[Array]:
    """For each side, the `depth` largest of side × sample, descending. A missing one is -inf."""
    if source.is_sorted:
        x, rank = source.gather(rows)[0], jnp.arange(depth)  # type: ignore[index]
        n = jnp.sum(~jnp.isnan(x))
        found = (x[jnp.maximum(n - 1 - rank, 0)] if s == RIGHT else -x[:depth] for s in sides)
        return [jnp.where(rank < n, values, -jnp.inf)[None] for values in found]

    def merge(a: list[Array], b: list[Array]) -> list[Array]:
        return [_largest(np.hstack(pair), RIGHT, depth, False) for pair in zip(a, b, strict=True)]

    fixed = {"sides": sides, "depth": depth, "missing": missing}
    width = min(256 * depth, max(2**22, 8 * depth))
    return source.reduce(Pass(_extremes, merge, rows, (), fixed, width))


def largest(source: Source, rows: Array, side: int, depth: int, *, missing: bool) -> Array:
    return extremes(source, rows, (side,), depth, missing=missing)[0]


def _clipped(
    block: Array,
    least: Array,
    greatest: Array,
    unit: Array,
    *,
    functional: Functional,
    missing: bool = True,
    left: bool = True,
    scaled: bool = True,
) -> Array:
    """g on a block that is clipped to the middle. A flag that is false spares a step."""
    xp = namespace(block)
    block = (xp.fmin if missing else xp.minimum)(block, greatest[:, None])
    if left:
        block = xp.maximum(block, least[:, None])
    return functional(block / unit[:, None] if scaled else block)


def _range(block: Array, *clipping: Array, **how: Any) -> tuple[Array, Array]:
    values = _clipped(block, *clipping, **how)
    return values.min(axis=1), values.max(axis=1)


def range_in_middle(
    source: Source, rows: Array, clipping: Clipping, **how: Any
) -> tuple[Array, Array]:
    """The least and the greatest value in each middle of a `functional` that need not increase."""

    def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])

    return source.reduce(Pass(_range, merge, rows, clipping[:3], how))


def _power_sums(
    block: Array, low: Array, high: Array, *clipping: Array, degree: int, is_lone: bool, **how: Any
) -> Array:
    """The power sums of g on a clipped block, with [low, high] mapped onto [-1, 1]."""
    z = compression.standardise(_clipped(block, *clipping, **how), low, high)
    return (compression.power_sums_by_product if is_lone else compression.power_sums)(z, degree)


def compressed_middle(
    source: Source, rows: Array, clipping: Clipping, functional: Functional, *, missing: bool
) -> Middle:
    """The middle of each sample on Chebyshev nodes. Its range is NaN or infinite if g is."""
    # In a longer sample λ is smaller, so the pole is further off and fewer moments do.
    degree = 32 if source.length < 500 else 16 if source.length < 2**22 else 8
    xp, nodes = namespace(clipping.least), max(degree, 16)
    if len(rows) == 1 and (xp is np or source.is_sorted):
        # All single samples share one kernel, and should seldom wait for another, on all points.
        degree, nodes = 32 if source.length < _LONG_SAMPLE else degree, 32
    left = xp is not np or bool(clipping.below.any())
    scaled = xp is not np or bool((clipping.unit != 1).any())
    how = {"functional": functional, "missing": missing, "left": left, "scaled": scaled}

    ends = clipping.at_ends(functional)
    low, high = ends.T if functional.increasing else range_in_middle(source, rows, clipping, **how)
    low, high = frozen((low, high), xp)  # the nodes may lie anywhere, so need not follow the data
    how |= {"degree": degree, "is_lone": source.is_sorted}
    job = Pass(_power_sums, np.add, rows, (low, high, *clipping[:3]), how)
    # XLA takes power sums some five times as fast as NumPy. But data that need scaling may be
    # subnormal, which it reads as zero.
    is_quicker_compiled = isinstance(functional, Power) and not scaled
    sums = source.reduce(job._replace(is_quicker_compiled=is_quicker_compiled))
    copies = xp.stack([clipping.below, clipping.above], axis=1)[..., None]
    powers = compression.powers(compression.standardise(ends, low, high), degree)
    return compression.compressed_middle(sums - (copies * powers).sum(axis=1), low, high, nodes)


def full_middle(block: Array, clipping: Clipping, functional: Functional) -> Middle:
    """Every point of each middle, with no sort: two rows of negative weight undo the clipping."""
    xp = namespace(block)
    values = _clipped(block, *clipping[:3], functional=functional, missing=False)
    values = xp.hstack([values, clipping.at_ends(functional)])
    copies = xp.stack([clipping.below, clipping.above], axis=1)
    weights = xp.hstack([xp.ones(block.shape), -1.0 * copies])
    return Middle(values, weights, values.min(axis=1), values.max(axis=1))


def top(values: Array, depth: int) -> Array:
    """The `depth` largest of each row, descending."""
    ways = {"cpu": _top_by_rough_ranks, "default": top_by_groups}
    return jax.lax.platform_dependent(values, **{n: partial(f, depth) for n, f in ways.items()})


def top_by_groups(depth: int, values: Array) -> Array:
    """On a GPU, XLA selects by sorting the whole row. Two short sorts will do instead.

    However a row is cut into groups, its largest values lie in the groups with the largest maxima.
    """
    rows, length = values.shape
    if (size := math.isqrt(length // depth)) > 1:
        padded = jnp.pad(values, ((0, 0), (0, -length % size)), constant_values=-jnp.inf)
        groups = padded.reshape(rows, -1, size)
        best = jax.lax.top_k(jax.lax.stop_gradient(groups).max(axis=2), depth)[1]
        values = jnp.take_along_axis(groups, best[..., None], axis=1).reshape(rows, -1)
    return jax.lax.top_k(values, depth)[0]


def _top_by_rough_ranks(depth: int, values: Array) -> Array:
    """On a CPU, XLA selects ten times faster in single precision.

    That ranks the values but for near ties, which a few exchanges of neighbours put right. The
    outcome is checked, and the rare row that fails is selected again in double precision.
    """
    index = jax.vmap(_ranking, (0, None))(jax.lax.stop_gradient(values), depth)
    return jnp.take_along_axis(values, index, axis=1)


def _ranking(row: Array, depth: int) -> Array:
    rough = jax.lax.top_k(row.astype(jnp.float32), min(depth + _MARGIN, len(row)))[1]
    # If `rough` were sliced, XLA would no longer see a selection, and would sort the whole row.
    found, index = row[rough], jnp.arange(len(rough))
    for sweep in range(_SWEEPS):
        pairs = np.arange(len(index)) % 2 == sweep % 2
        down = pairs & jnp.append(found[:-1] < found[1:], False)
        up = jnp.roll(down, 1)
        index, found = (
            jnp.where(down, jnp.roll(a, -1), jnp.where(up, jnp.roll(a, 1), a))
            for a in (index, found)
        )
    index, found = rough[index[:depth]], found[:depth]
    wrong = jnp.any(found[:-1] < found[1:]) | (
        jnp.sum(row > found[-1]) != jnp.sum(found > found[-1])
    )

    def exact(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Reading the state keeps XLA from hoisting the selection out of the loop.
        return jnp.array(False), jax.lax.top_k(jnp.where(state[0], row, 0.0), depth)[1]

    # Under vmap a `cond` runs both branches always, but this loop runs only if some row needs it.
    return jax.lax.while_loop(lambda state: state[0], exact, (wrong, index))[1]
