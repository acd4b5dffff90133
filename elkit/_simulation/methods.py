"""A study's methods: what each name or function stands for, and how it is called."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

import elkit
from elkit import baselines
from elkit._data import design_matrix
from elkit._estimators.estimator import definition_of
from elkit._simulation.laws import Drawn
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
    beside: str | None = None  # the label of the method that such a baseline goes with

    @property
    def bound(self) -> Mapping[str, Any]:
        """The keywords that the user has fixed, which the grid must leave alone."""
        return self.function.keywords

    @property
    def estimator(self) -> Any:
        return getattr(elkit, self.part) if isinstance(self.part, str) else self.function.func

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that a baseline keeps. It has no tails, and takes the rows as independent."""
        return {name: each for name, each in self.bound.items() if name not in _OF_LIKELIHOOD}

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
            axis = options.pop("axis")
            method = partial(self.estimator, *self.function.args, **self.arguments | options)
            found = self.usual(samples if samples[1:] else samples[0], method=method, axis=axis)
            return found.profile(self.part) if isinstance(self.part, int) else found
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

    def truth(self, *laws: Any) -> Any:
        function = self.estimator if self.takes == "tails" or self.usual else elkit.mean
        if (known := truth_of(function)) is None:
            raise ValueError(
                f"elkit cannot tell what the method {self.label!r} estimates. Give `truth` a "
                "number, or a function of the law."
            )
        value = known(*laws, **self.bound)
        return value[self.part] if isinstance(self.part, int) else value


def read_methods(methods: Any, arms: int) -> list[Method]:
    """Turn a name, a function, or a list or dictionary of them into methods for `arms` samples."""
    if isinstance(methods, Mapping):
        labelled = [(str(label), given) for label, given in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        labelled = [(label_of(given), given) for given in listed]
    own = {
        place: _read_method(label, given, arms)
        for place, (label, given) in enumerate(labelled)
        if not _as_baseline(given)
    }
    others = [each for parts in own.values() for each in parts]
    found = [
        each
        for place, (label, given) in enumerate(labelled)
        for each in own.get(place) or _baselines_for(others, label, given, arms)
    ]
    labels = [each.label for each in found]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"methods must be one or more with different names, not {labels}. "
            'Name them in a dictionary, such as {"first": f, "second": g}.'
        )
    return found


def _as_baseline(given: Any) -> partial | None:
    function: Any = _USUAL.get(given) if isinstance(given, str) else given
    return partial(function) if getattr(function, "func", function) in _USUAL.values() else None


def _baselines_for(others: list[Method], label: str, given: Any, arms: int) -> list[Method]:
    """One for each distinct estimator in the study, or if there is none for the mean."""
    usual: Any = _as_baseline(given)
    estimators = [each for each in others if each.takes == "tails"]
    if "method" in usual.keywords or not estimators:
        chosen = usual.keywords.get("method", "difference" if arms == 2 else "mean")
        estimators = _read_method(label_of(chosen), chosen, arms)
    distinct = {
        (id(each.estimator), each.part, *map(id, each.arguments.values())): each
        for each in reversed(estimators)
        if truth_of(each.estimator)
    }
    if not distinct:
        raise ValueError(f"{label!r} needs an estimator. Make yours with elkit.estimator.")
    return [
        each._replace(
            label=f"{each.label} {label}" if len(distinct) > 1 else label,
            given=(given, each.given),
            takes="tails" if each.estimator is elkit.tail_index else "nothing",
            usual=usual,
            beside=each.label,
        )
        for each in estimators
        if any(each is one for one in distinct.values())
    ]


def label_of(given: Any) -> str:
    """A name for a method or a rule in the table."""
    if isinstance(given, partial):
        return label_of(given.func)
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
