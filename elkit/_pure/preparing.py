"""One sample, from its raw values to its tails and middle, inside a JAX program."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from elkit import _choice
from elkit._arrays import Array
from elkit._model.functionals import Functional
from elkit._model.sample import RIGHT, Middle, Sample, Tail, make_tail
from elkit._pure import passes, split
from elkit._pure.source import TracedSource
from elkit._pure.split import SMALLEST_MIDDLE, Extremes
from elkit._tails.protocol import TailModel

Size = int | str | Array  # a number, the name of a rule, or a traced number
_SHORTEST_COMPRESSED = 100


class Split(NamedTuple):
    sample: Sample
    exact: Middle | None  # every point of the middle, if the sample's is compressed
    unit: Array
    sizes: tuple[Array, Array]  # k and m
    valid: Array


def split_sample(
    x: Array,
    sizes: Mapping[int, Size],
    models: Mapping[int, TailModel],
    growth: Mapping[int, Array],
    functional: Functional,
    *,
    homogeneity: Array | None,
    compress: bool,
) -> Split:
    """The sample as the likelihood takes it. Its shapes depend only on those of the arguments."""
    n, source, rows = len(x), TracedSource(x[None]), jnp.zeros(1, int)
    valid, sides, tails = jnp.all(jnp.isfinite(x)), {}, {}
    taken = sum(size for size in sizes.values() if not isinstance(size, str))
    for side, size in sizes.items():
        model = models[side]
        if isinstance(size, str):
            most = _choice.largest_size(n, shift_invariant=model.shift_invariant)
            largest = passes.largest(source, rows, side, _choice.depth(n), missing=False)
            seen = _choice.Side(largest[0], jnp.sum(side * x > 0), n)
            size = _choice.choose_traced(
                size, seen, growth[side], shift_invariant=model.shift_invariant
            ).size
            size = jnp.where(taken + size <= n - SMALLEST_MIDDLE, size, 0)
            taken, may_lack = taken + size, True
        else:
            most, may_lack = size if isinstance(size, int) else n, False
            if most:
                largest = passes.largest(source, rows, side, most + 1, missing=False)
                valid &= (size >= 2) & (size % 1 == 0)
            else:
                largest = jnp.max(side * x)[None, None]
        sides[side] = Extremes(model, jnp.asarray(size).astype(int)[None], None, largest)
        valid &= ~(sides[side].has_bad_threshold() | sides[side].is_tied())[0]
        if most:
            tails[side] = most, may_lack

    cuts = split.cuts(sides, jnp.zeros(1, int), homogeneity)
    cuts = cuts._replace(unit=jax.lax.stop_gradient(cuts.unit))
    exact = middle = passes.full_middle(x[None], cuts, functional)
    if compress := compress and n >= _SHORTEST_COMPRESSED:
        middle = passes.compressed_middle(source, rows, cuts, functional, missing=False)
    made = tuple(_tail(side, sides[side], cuts.unit, *how) for side, how in tails.items())
    sample, exact = jax.tree.map(
        lambda a: a[0], (Sample(jnp.full(1, float(n)), middle, made), exact)
    )
    valid &= (taken <= n - SMALLEST_MIDDLE) & jnp.isfinite(sample.middle.low + sample.middle.high)
    return Split(
        sample,
        exact if compress else None,
        cuts.unit[0],
        (sides[RIGHT].size[0], sides[-RIGHT].size[0]),
        valid,
    )


def _tail(side: int, extremes: Extremes, unit: Array, most: int, may_lack: bool) -> Tail:
    """A side's tail. If a rule gives it none, one on made-up values stands in, with no mass."""
    largest, size = extremes.largest[:, :most], extremes.size
    if not may_lack:
        return make_tail(extremes.model, side, largest, size, unit)
    absent = size == 0
    light = 1 + jnp.log(most / jnp.arange(1.0, most + 1))[None] / 100
    largest, filled = jnp.where(absent[:, None], light, largest), jnp.where(absent, most, size)
    return replace(make_tail(extremes.model, side, largest, filled, unit), count=1.0 * size)
