"""The interval methods of a study: how each is called, and what it estimates."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import elkit
from elkit import baselines

# What a method makes of the grid's k: tails as in `elkit.mean`, a subsample size, or nothing.
Takes = Literal["tails", "size", "nothing"]


@dataclass(frozen=True)
class Method:
    label: str
    given: str | Callable[..., Any]
    function: Callable[..., Any]
    takes: Takes
    truth: Callable[..., float] | None

    @property
    def bound(self) -> Mapping[str, Any]:
        """The keywords that the user has fixed, which the grid must leave alone."""
        return self.function.keywords if isinstance(self.function, partial) else {}

    @property
    def wants_labels(self) -> bool:
        """Whether the law's own clusters are to be passed."""
        given = self.bound.get("clusters")
        return isinstance(given, str) and given == "law"


def read_methods(methods: Any, arms: int) -> list[Method]:
    """Turn a name, a function, or a list or dictionary of them into methods for `arms` samples."""
    if isinstance(methods, Mapping):
        labelled = [(str(label), given) for label, given in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        labelled = [(label_of(given), given) for given in listed]
    labels = [label for label, _ in labelled]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"methods must be one or more with different names, not {labels}. "
            'Name them in a dictionary, such as {"first": f, "second": g}.'
        )
    return [_read_method(label, given, arms) for label, given in labelled]


def label_of(given: Any) -> str:
    """A name for a method or a rule in the table."""
    if isinstance(given, partial):
        return label_of(given.func)
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _read_method(label: str, given: Any, arms: int) -> Method:
    function = given
    if isinstance(given, str):
        named = _named(arms)
        if given not in named:
            raise ValueError(
                f"There is no method {given!r} for {'a pair of laws' if arms == 2 else 'one law'}. "
                f"Use {', '.join(named)}, or a function."
            )
        function = named[given]
    if not callable(function):
        raise ValueError(f"A method is a name or a function, and {given!r} is neither.")
    inner, bound = function, {}
    if isinstance(function, partial):
        inner, bound = function.func, function.keywords
    takes, truth = _recognise(inner, bound)
    keywords = {"tails": {"k": 0, "m": 0}, "size": {"size": 2}, "nothing": {}}[takes]
    try:
        inspect.signature(function).bind(*[None] * arms, axis=1, **keywords)
    except TypeError as error:
        samples = "X, Y" if arms == 2 else "X"
        raise ValueError(
            f"The method {label!r} cannot be called as f({samples}, k=k, m=m, axis=1): {error}."
        ) from None
    return Method(label, given, function, takes, truth)


def _named(arms: int) -> dict[str, Callable[..., Any]]:
    if arms == 2:
        return {"difference": _difference, "ratio": _ratio}
    return {
        "mean": elkit.mean,
        "variance": elkit.variance,
        "owen": partial(elkit.mean, k=0, m=0),
        "normal": baselines.normal_approximation,
        "t": baselines.t_interval,
        "subsample": baselines.subsample_bootstrap,
    }


def _recognise(
    function: Any, bound: Mapping[str, Any]
) -> tuple[Takes, Callable[..., float] | None]:
    """What a function takes and estimates. For a user's own, the truth is never guessed."""
    if function in (baselines.normal_approximation, baselines.t_interval):
        return "nothing", lambda law: law.mean()
    if function is baselines.subsample_bootstrap:
        return "size", lambda law: law.mean()
    absolute = bound.get("absolute", False)
    truths: list[tuple[Any, Callable[..., float]]] = [
        (elkit.mean, lambda law: law.mean()),
        (elkit.moment, lambda law: law.moment(bound["order"], absolute=absolute)),
        (elkit.variance, lambda law: law.variance()),
        (elkit.expectation, lambda law: law.expectation(bound["g"])),
        (_difference, lambda first, second: first.mean() - second.mean()),
        (_ratio, _ratio_of_means),
    ]
    return "tails", next((truth for known, truth in truths if function is known), None)


def _difference(x: Any, y: Any, **options: Any) -> Any:
    return elkit.difference(elkit.mean(x, **options), elkit.mean(y, **options))


def _ratio(x: Any, y: Any, **options: Any) -> Any:
    return elkit.ratio(elkit.mean(x, **options), elkit.mean(y, **options))


def _ratio_of_means(first: Any, second: Any) -> float:
    return first.mean() / second.mean() if second.mean() else float("nan")
