"""A study's arguments, checked and laid out as cells whose settings share samples."""

import math
import uuid
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from elkit import baselines
from elkit._data import validation
from elkit._data.validation import whole_number
from elkit._model.tail_model import TailModel
from elkit._model.tempered_pareto import ROBUST
from elkit._runtime import placement
from elkit._simulation import capacity
from elkit._simulation.laws import Distribution, width_of
from elkit._simulation.methods import Method, label_of, read_methods


class Setting(NamedTuple):
    """One way to treat a sample. k or m is None if the method has no use for it."""

    method: Method
    k: Any
    m: Any
    truth: float

    @property
    def labels(self) -> tuple[str, int | str | None, int | str | None]:
        k, m = (v if v is None or isinstance(v, int) else label_of(v) for v in (self.k, self.m))
        return self.method.label, k, m


class Cell(NamedTuple):
    """One law (two in a two-sample study) at one n, with everything to run on its samples."""

    name: str
    laws: tuple[Distribution, ...]
    n: int
    settings: tuple[Setting, ...]
    levels: tuple[float, ...]
    seed: int
    replications: int
    chunk_size: int  # how many samples are held at once
    study: uuid.UUID  # new at each call, since what a user's functions read may have changed
    plain_tail: TailModel = ROBUST  # what tail="auto" is where elkit chooses the sizes


def lay_out(
    distributions: Any,
    n: Any,
    k: Any,
    m: Any,
    levels: Any,
    methods: Any,
    truth: Any,
    seed: Any,
    chunk_size: Any = None,
    replications: Any = 1000,
    *,
    is_local: bool = True,
) -> list[Cell]:
    """Check a whole study before any of it runs. The arguments are those of `simulate`."""
    entries = _read_laws(distributions)
    lengths = list(dict.fromkeys(capacity.sample_size(each, least=2) for each in _listed("n", n)))
    count = capacity.replications(replications)
    tails = _pair_up(_listed("k", k), _listed("m", m))
    levels = validation.confidence_level(_listed("confidence_level", levels)).ravel().tolist()
    levels = tuple(dict.fromkeys(levels))
    seed = whole_number("seed", seed, least=0)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, least=1)
    cells, study = [], uuid.uuid4()
    for name, laws in entries.items():
        chosen = read_methods(methods, len(laws))
        if isinstance(truth, Mapping) and (stray := set(truth) - {each.label for each in chosen}):
            raise ValueError(f"truth has keys that are not among the methods: {stray}.")
        truths = [_true_value(method, name, laws, truth) for method in chosen]
        for size in lengths:
            settings = tuple(
                Setting(method, *pair, value)
                for method, value in zip(chosen, truths, strict=True)
                for pair in _tails_for(method, tails, laws[0], size)
            )
            capacity.check_intervals(len(settings) * len(levels), count)
            width = width_of(laws, size)
            is_small = capacity.is_small(size, count) or not is_local
            held = chunk_size or capacity.chunk_size_on(placement.chosen(is_small=is_small), width)
            capacity.check_chunk(width, min(held, count))
            cells.append(Cell(name, laws, size, settings, levels, seed, count, held, study))
    return cells


def _listed(name: str, value: Any) -> list[Any]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return values


def _read_laws(distributions: Any) -> dict[str, tuple[Distribution, ...]]:
    """Each law or pair of laws, by its name in the table."""
    entries = []
    for entry in _listed("distributions", distributions):
        laws = tuple(entry) if isinstance(entry, tuple | list) else (entry,)
        if len(laws) not in (1, 2) or not all(isinstance(law, Distribution) for law in laws):
            raise ValueError(
                "distributions must be laws from elkit.distributions, such as Frechet(1.5), or a "
                f"list of pairs of them, not {entry!r}. For your own data use Resampled(data)."
            )
        entries.append(laws)
    names = [" vs ".join(law.name for law in laws) for laws in entries]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(
            f"The table could not tell apart the laws named {min(repeated)}. "
            "List each once, or give each its own `name`."
        )
    return dict(zip(names, entries, strict=True))


def _pair_up(ks: list[Any], ms: list[Any]) -> list[tuple[Any, Any]]:
    if len(ks) != len(ms) and 1 not in (len(ks), len(ms)):
        raise ValueError(
            f"k has {len(ks)} values and m has {len(ms)}. They go in pairs: give the same number "
            "of each, or one value of either."
        )
    return [(ks[i % len(ks)], ms[i % len(ms)]) for i in range(max(len(ks), len(ms)))]


def _tails_for(
    method: Method, tails: list[tuple[Any, Any]], law: Distribution, n: int
) -> list[tuple[Any, Any]]:
    """The distinct pairs (k, m) that a method runs with."""
    if method.takes == "nothing":
        return [(None, None)]
    pairs: list[tuple[Any, Any]] = []
    for k, m in tails:
        if method.takes == "size":
            size = _tail_size("k", method.bound.get("size", k), law, n)
            pair = (size if isinstance(size, int) and size else baselines.default_size(n), None)
        else:
            k, m = method.bound.get("k", k), method.bound.get("m", m)
            pair = (_tail_size("k", k, law, n), _tail_size("m", m, law, n))
        if sum(count for count in pair if isinstance(count, int)) > n:
            raise ValueError(f"k = {k} and m = {m} are too large for n = {n}. Lower them.")
        if pair not in pairs:
            pairs.append(pair)
    return pairs


def _tail_size(name: str, value: Any, law: Distribution, n: int) -> Any:
    if isinstance(value, str) and value == "theory":
        if name == "m" and law.left_tail is None:
            return 0
        try:
            return baselines.theoretical_k(law.right_tail if name == "k" else law.left_tail, n)
        except ValueError as error:
            raise ValueError(f"{name} = 'theory' fails for {law.name}: {error}") from None
    if isinstance(value, str) or callable(value):
        return value
    return int(validation.tail_size(whole_number(name, value, least=0), name))


def _true_value(method: Method, name: str, laws: tuple[Distribution, ...], truth: Any) -> float:
    if isinstance(truth, Mapping):
        truth = truth.get(method.label, truth.get(method.beside))
    if truth is None:
        truth = method.truth
    value = truth(*laws) if callable(truth) else truth
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(
            f"For {name}, what {method.label!r} estimates is {value!r}, so there is no "
            "finite number to cover: it does not exist, or is too large for a float. Choose "
            "another law or a lower moment, or check `truth`."
        )
    return float(value)
