"""A study's arguments, checked and laid out as cells whose settings share samples."""

import inspect
import math
import uuid
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

import elkit
from elkit import baselines
from elkit._data import design_matrix, validation
from elkit._data.validation import whole_number
from elkit._estimators.estimator import definition_of
from elkit._model.tail_model import TailModel
from elkit._model.tempered_pareto import ROBUST
from elkit._runtime import placement
from elkit._simulation import capacity
from elkit._simulation.laws import Distribution, Drawn, width_of
from elkit._simulation.truths import truth_of

_NAMED_FOR_TWO = {name: getattr(elkit, name) for name in ("difference", "ratio", "compare")}
_NAMED = {
    name: getattr(elkit, name)
    for name in ("mean", "variance", "skewness", "kurtosis", "gini", "tail_index")
} | {
    "owen": partial(elkit.mean, k=0, m=0),
    "normal": baselines.normal_approximation,
    "t": baselines.t_interval,
    "subsample": baselines.subsample_bootstrap,
}
# Each of these stands for a method for every estimator in the study.
_USUAL = {
    "delta": baselines.delta_method,
    "percentile": baselines.percentile_bootstrap,
    "bca": baselines.bca_bootstrap,
}
_OF_LIKELIHOOD = ("k", "m", "tail", "bounds", "clusters", "time_series", "nan_policy")

# What a method makes of the grid's k: tails as in `elkit.mean`, a subsample size, or nothing.
Takes = Literal["tails", "size", "nothing"]


class Method(NamedTuple):
    """One interval. An estimator of several numbers makes a method for each `part`."""

    label: str
    given: Any  # what the user passed, by which a checkpoint knows it
    function: partial
    takes: Takes
    part: str | int | None = None  # an attribute of a comparison, or a component of a vector
    usual: Callable[..., Any] | None = None  # the baseline that takes the place of the likelihood

    @property
    def bound(self) -> Mapping[str, Any]:
        """The keywords that the user has fixed, which the grid must leave alone."""
        return self.function.keywords

    def labels_of(self, draw: Callable[[], list[Drawn]]) -> dict[str, Any]:
        """The law's own clusters, if they are to be passed. Two arms share no label."""
        given = self.bound.get("clusters")
        if self.usual or not (isinstance(given, str) and given == "law"):
            return {}
        own = [each.labels for each in draw()]
        if any(each is None for each in own):
            raise ValueError(
                'The law has no clusters for clusters="law". Use Clustered, or a FromSampler that '
                "returns labels."
            )
        return {"clusters": own[0] if len(own) == 1 else (own[0], -1 - own[1])}

    @property
    def is_traceable(self) -> bool:
        """A user's wrapper can inherit an estimator's traceable form, which would bypass it."""
        own, inner = self.function.func, getattr(self.function.func, "__wrapped__", None)
        if self.usual or ((defined := definition_of(own)) and not defined.is_traceable):
            return False
        return hasattr(own, "pure") and not (hasattr(inner, "pure") or self.function.args)

    def __call__(self, *samples: Any, traced: bool = False, **options: Any) -> Any:
        """The scalar result, or if it is `traced` the `Fit`."""
        if self.usual:
            return self._as_usual(self.usual, samples, **options)
        is_contrast = self.function.func in (elkit.difference, elkit.ratio)
        estimator: Any = elkit.mean if is_contrast else self.function.func
        estimator, options = estimator.pure if traced else estimator, {**self.bound, **options}
        if is_contrast:
            labels = options.pop("clusters", None)
            pairs = zip(samples, labels if isinstance(labels, tuple) else [labels] * 2, strict=True)
            return self.function.func(*(estimator(x, clusters=own, **options) for x, own in pairs))
        result = estimator(*self.function.args, *samples, **options)
        if self.part is None:
            return result
        return (
            getattr(result, self.part) if isinstance(self.part, str) else result.profile(self.part)
        )

    def _as_usual(self, usual: Callable[..., Any], samples: Any, axis: int, **sizes: Any) -> Any:
        """It takes the rows as independent, and has no use for what is known of the tails."""
        kept = {name: each for name, each in self.bound.items() if name not in _OF_LIKELIHOOD}
        is_named = isinstance(self.part, str)
        estimator = getattr(elkit, self.part) if is_named else self.function.func  # type: ignore[arg-type]
        method = partial(estimator, *self.function.args, **kept | sizes)
        result = usual(samples if samples[1:] else samples[0], method, axis=axis)
        return result.profile(self.part) if isinstance(self.part, int) else result

    def truth(self, *laws: Any) -> Any:
        function = self.function.func if self.takes == "tails" or self.usual else elkit.mean
        if isinstance(self.part, str):
            function = getattr(elkit, self.part)
        if (known := truth_of(function)) is None:
            raise ValueError(
                f"elkit cannot tell what the method {self.label!r} estimates. Give `truth` a "
                "number, or a function of the law."
            )
        value = known(*laws, **self.bound)
        return value[self.part] if isinstance(self.part, int) else value


class Setting(NamedTuple):
    """One way to treat a sample. k or m is None if the method has no use for it."""

    method: Method
    k: Any
    m: Any
    truth: float

    @property
    def labels(self) -> tuple[str, int | str | None, int | str | None]:
        k, m = (v if v is None or isinstance(v, int) else _label_of(v) for v in (self.k, self.m))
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
        chosen = _read_methods(methods, len(laws))
        if isinstance(truth, Mapping) and (stray := set(truth) - {each.label for each in chosen}):
            raise ValueError(f"truth has keys that are not among the methods: {stray}.")
        truths = _true_values(chosen, name, laws, truth)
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


def _true_values(methods: list[Method], name: str, laws: Any, truth: Any) -> list[float]:
    """An estimator's baselines share its truth, unless they are given their own."""
    found: dict[tuple[int, Any], float] = {}
    for method in methods:
        if not method.usual:
            found[id(method.function), method.part] = _true_value(method, name, laws, truth)

    def of(method: Method) -> float:
        key, is_given = (
            (id(method.function), method.part),
            isinstance(truth, Mapping) and method.label in truth,
        )
        return (
            found[key] if key in found and not is_given else _true_value(method, name, laws, truth)
        )

    return list(map(of, methods))


def _true_value(method: Method, name: str, laws: tuple[Distribution, ...], truth: Any) -> float:
    if isinstance(truth, Mapping):
        truth = truth.get(method.label)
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


def _read_methods(methods: Any, arms: int) -> list[Method]:
    """Turn a name, a function, or a list or dictionary of them into methods for `arms` samples."""
    if isinstance(methods, Mapping):
        labelled = [(str(label), given) for label, given in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        labelled = [(_label_of(given), given) for given in listed]
    own = {
        place: _read_method(label, given, arms)
        for place, (label, given) in enumerate(labelled)
        if not (isinstance(given, str) and given in _USUAL)
    }
    estimators = [each for parts in own.values() for each in parts if _has_baselines(each)]
    found = [
        each
        for place, (label, given) in enumerate(labelled)
        for each in own.get(place) or _usual(label, given, estimators, arms)
    ]
    labels = [each.label for each in found]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"methods must be one or more with different names, not {labels}. "
            'Name them in a dictionary, such as {"first": f, "second": g}.'
        )
    return found


def _has_baselines(method: Method) -> bool:
    is_owens = isinstance(method.given, str) and method.given == "owen"
    return not is_owens and (
        method.function.func is elkit.compare or bool(truth_of(method.function.func))
    )


def _usual(label: str, name: str, estimators: list[Method], arms: int) -> list[Method]:
    """A baseline for each of the study's estimators, or if it has none for the mean."""
    estimators = estimators or _read_method("", "difference" if arms == 2 else "mean", arms)
    return [
        each._replace(
            label=f"{each.label} {label}" if estimators[1:] else label,
            given=(name, each.given),
            takes="tails" if each.function.func is elkit.tail_index else "nothing",
            usual=_USUAL[name],
        )
        for each in estimators
    ]


def _label_of(given: Any) -> str:
    """A name for a method or a rule in the table."""
    if isinstance(given, partial):
        return _label_of(given.func)
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _read_method(label: str, given: Any, arms: int) -> list[Method]:
    function = given
    if isinstance(given, str):
        named = _NAMED_FOR_TWO if arms == 2 else _NAMED
        if given not in named:
            raise ValueError(
                f"There is no method {given!r} for {'a pair of laws' if arms == 2 else 'one law'}. "
                f"Use {', '.join([*named, *_USUAL])}, or a function such as "
                "partial(elkit.quantile, p=0.99)."
            )
        function = named[given]
    if not callable(function):
        raise ValueError(f"A method is a name or a function, and {given!r} is neither.")
    function = partial(function)
    takes: Takes = "size" if function.func is baselines.subsample_bootstrap else "tails"
    if function.func in (baselines.normal_approximation, baselines.t_interval):
        takes = "nothing"
    keywords = {"tails": {"k": 0, "m": 0}, "size": {"size": 2}, "nothing": {}}[takes]
    called = function
    if function.func in (elkit.difference, elkit.ratio):  # of two means
        called = partial(elkit.compare, **function.keywords)
    try:
        inspect.signature(called).bind(*[None] * arms, axis=1, **keywords)
    except TypeError as error:
        samples = "X, Y" if arms == 2 else "X"
        raise ValueError(
            f"The method {label!r} cannot be called as f({samples}, k=k, m=m, axis=1): {error}."
        ) from None
    return [Method(label + end, given, function, takes, part) for end, part in _parts(function)]


def _parts(function: partial) -> list[tuple[str, Any]]:
    """The numbers that an estimator gives an interval for, each with the end of its label."""
    if function.func is elkit.compare:
        return [(f" {name}", name) for name in ("difference", "ratio")]
    if (own := definition_of(function.func)) and own.target is None:
        return [(f"[{name}]", index) for index, name in enumerate(own.names)]
    shape: tuple[int, ...] = ()
    if function.func is elkit.estimating_equations:
        shape = np.shape(function.keywords.get("initial", 0))
    if function.func is elkit.regression and "X" in function.keywords:
        shape = np.shape(design_matrix.expand(function.keywords["X"])[0])[-1:]
    return [(f"[{index}]", index) for index in range(shape[0])] if shape else [("", None)]
