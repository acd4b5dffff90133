"""One sample, from its raw values to its tails and middle, inside a JAX program."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from elkit import _choice
from elkit._arrays import Array
from elkit._data import passes, split
from elkit._data.source import TracedSource
from elkit._data.split import SMALLEST_MIDDLE, Cuts, Extremes
from elkit._model.functionals import Functional
from elkit._model.sample import RIGHT, Middle, Sample, Tail, make_tail
from elkit._runtime.devices import take
from elkit._tails.protocol import TailModel

_SHORTEST_COMPRESSED = 100
_SHORTEST_STAND_IN = 16  # a model of two parameters may have no best fit to fewer values


class Bounded(NamedTuple):
    """A traced size with a known bound, which spares sorting the whole sample."""

    size: Array
    most: int


Size = int | str | Bounded  # a string names a rule


class Exact(NamedTuple):
    """What gives every point of a middle. Few solves need that, so it is not made before."""

    x: Array
    cuts: Cuts  # for a batch of one
    functional: Functional

    def middle(self) -> Middle:
        return take(passes.full_middle(self.x[None], self.cuts, self.functional), 0)


class Split(NamedTuple):
    sample: Sample
    exact: Exact | None  # if the sample's middle is compressed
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
    given = {
        side: Bounded(size, size) if isinstance(size, int) else size
        for side, size in sizes.items()
        if not isinstance(size, str)
    }
    taken = sum(size for size, _ in given.values())
    size: Any
    for side, size in sizes.items():
        model = models[side]
        if isinstance(size, str):
            kind: dict[str, Any] = {
                "shift_invariant": model.shift_invariant,
                "breadth": model.breadth,
            }
            most = _choice.largest_size(n, **kind)
            largest = passes.largest(source, rows, side, _choice.depth(n), missing=False)
            seen = _choice.Side(largest[0], jnp.sum(side * x > 0), n)
            size = _choice.choose_traced(size, seen, growth[side], **kind).size
            size = jnp.where(taken + size <= n - SMALLEST_MIDDLE, size, 0)
            taken, may_lack = taken + size, True
        else:
            (size, most), may_lack = given[side], False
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
    exact = Exact(x, cuts, functional)
    if compress := compress and n >= _SHORTEST_COMPRESSED:
        middle = take(passes.compressed_middle(source, rows, cuts, functional, missing=False), 0)
    else:
        middle = exact.middle()
    made = tuple(_tail(side, sides[side], cuts.unit, *how) for side, how in tails.items())
    sample = Sample(jnp.array(float(n)), middle, take(made, 0))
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
    absent, width = size == 0, max(most, _SHORTEST_STAND_IN)
    light = 1 + jnp.log(width / jnp.arange(1.0, width + 1))[None] / 100
    largest = jnp.where(absent[:, None], light, jnp.pad(largest, ((0, 0), (0, width - most))))
    filled, unit = jnp.where(absent, width, size), jnp.where(absent, 1.0, unit)
    return replace(make_tail(extremes.model, side, largest, filled, unit), count=1.0 * size)
