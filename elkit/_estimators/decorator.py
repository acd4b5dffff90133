"""The options that every estimator takes, and the decorator that gives it its `pure` namesake."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypedDict, TypeVar, cast

from elkit._data import frames, validation
from elkit._data.arms import ARM_NAMES
from elkit._data.validation import NanPolicy, Tails
from elkit._runtime.placement import require_float64

Function = TypeVar("Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """What every estimator takes by name, after `k` and `m`. Its docstring gains these lines.

    Args:
        k: The number of values in the right tail: 0 or at least 2, an array that broadcasts against
            the batch, a rule ("auto", "fixed", "gomes", "double-bootstrap"), or a function from a
            sample to a number.
        m: The same for the left tail.
        weights: A weight W ≥ 0 for each row, such as a survey's, so that a mean is E[WX] / E[W].
            Weights are part of the data: for repeats, use `counts`.
        counts: How many times each row occurs, as for `np.repeat(x, counts)`.
        censored: True where the real value is known only to be at least `x`.
        clusters: A label of any type for each row, such as its user. Rows with the same label may
            depend on each other. One vector serves a whole batch.
        time_series: Whether the rows are in time order, and may depend on their neighbours. By
            default they are if `x` has a pandas index of dates, by which they are then sorted.
        bounds: The least and the greatest possible value, as `(low, high)`. Each is None, a number,
            or an array that broadcasts against the batch. A tail's mass beyond a bound lies at it.
        tail: A tail model, "robust", "auto", or a pair `(left, right)` of them. "auto" is the
            robust tail where elkit chooses the sizes, and the paper's Pareto tail if `k` or `m` is
            positive or a rule other than "auto".
        axis: The axis along which one sample lies; the others form a batch. None flattens `x`.
        nan_policy: Whether a NaN in a row raises an error ("raise"), leaves that row out ("omit"),
            or makes its sample's result NaN ("propagate").
    """

    weights: Any
    counts: Any
    censored: Any
    clusters: Any
    time_series: bool | None
    bounds: Any
    tail: Tails
    axis: int | None
    nan_policy: NanPolicy


DEFAULTS = dict.fromkeys(Options.__annotations__) | {
    "tail": "auto",
    "axis": 0,
    "nan_policy": "raise",
}
_BY_ROW = ("X", "covariates", "denominator", "weights", "counts", "censored", "clusters")


def with_options(function: Function) -> Function:
    """Check an estimator's arguments, pair them with its sample, and make its `.pure` form.

    `help` then shows each of the `Options` by name.
    """
    own, name = inspect.signature(function), function.__name__
    *parameters, _ = own.parameters.values()
    parameters += [
        inspect.Parameter(
            option, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[option], annotation=kind
        )
        for option, kind in Options.__annotations__.items()
    ]
    signature = own.replace(parameters=parameters)

    @wraps(function)
    def eager(*args: Any, **kwargs: Any) -> Any:
        given = _bind(name, signature, args, kwargs)
        for argument in given:
            if argument not in ("k", "m", *DEFAULTS):
                validation.refuse_tracers(given[argument], argument)
        return function(**given)

    def traceable(*args: Any, **kwargs: Any) -> Any:
        require_float64("elkit.pure")
        given = _bind(name, signature, args, kwargs)
        samples = (given[each] for each in (ARM_NAMES if "control" in given else [*given][:1]))
        if "axis" not in given and any(
            validation.numbers(x, traced=True).ndim != 1 for x in samples
        ):
            raise ValueError(
                "elkit.pure takes one sample, as a vector. For a batch, use jax.vmap or axis=."
            )
        return function(**given, traced=True)

    vars(eager).update(__signature__=signature, pure=traceable)
    vars(traceable).update(__signature__=inspect.Signature(parameters))
    eager.__doc__ = _documented(function.__doc__ or "")
    traceable.__doc__ = f"The traceable form of `elkit.{name}`."
    traceable.__module__, traceable.__name__, traceable.__qualname__ = "elkit.pure", name, name
    return cast(Function, eager)


def _bind(name: str, signature: inspect.Signature, args: Any, kwargs: Any) -> dict[str, Any]:
    try:
        given = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        raise TypeError(f"{name}() {error}") from None
    _match_frames(given)
    return given


def _match_frames(given: dict[str, Any]) -> None:
    """Pair the arguments with the sample as pandas would: by index, and each p with each column."""
    (x_name, x), axis = next(iter(given.items())), given.get("axis", 0)
    names = [name for name in _BY_ROW if name in given]
    # If the sample has no index, the first argument that has one sets the order.
    lead = next((name for name in (x_name, *names) if frames.axes(given[name])), x_name)
    if lead != x_name:
        frames.check_lists(given[lead], lead, x, x_name)
    for name in names:
        if "control" not in given and name != lead:
            along = 0 if lead == "X" else axis
            given[name] = frames.aligned(given[name], name, given[lead], lead, along)
        elif "control" in given and _is_pair(given[name]):
            given[name] = [
                frames.aligned(given[name][i], f"{name}[{i}]", given[arm], arm, axis)
                for i, arm in enumerate(ARM_NAMES)
            ]
    for name in given.keys() & {"k", "m"}:
        given[name] = frames.by_sample(given[name], x, axis)
    if _is_pair(given.get("bounds")):
        given["bounds"] = tuple(frames.by_sample(end, x, axis) for end in given["bounds"])
    if "p" in given and axis is not None and frames.is_frame(x):
        p = validation.numbers(given["p"], "p", traced=True)
        given["p"] = p[:, None] if p.ndim == 1 else p


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _documented(docstring: str) -> str:
    """The docstring, with the options that it does not describe itself after its own arguments."""
    before, heading, rest = inspect.cleandoc(docstring).partition("\n\nArgs:")
    own, gap, after = rest.partition("\n\n")
    shared = inspect.cleandoc(Options.__doc__ or "").partition("\n\nArgs:")[2]
    entries = re.findall(r"((\n    \w+:).*(?:\n        .*)*)", shared)
    lines = "".join(entry for entry, label in entries if label not in own)
    return before + (heading or "\n\nArgs:") + own + lines + gap + after
