"""The eager function and the traceable one, made from the function that describes an estimand."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from elkit._data import frames, validation
from elkit._data.arms import ARM_NAMES
from elkit._data.validation import NanPolicy, Tails, TailSize
from elkit._estimators.estimand import Estimand, Options
from elkit._runtime.precision import require_float64

# Each option's type, default and meaning. k and m may be given by position.
_OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "k": (
        TailSize,
        "auto",
        "The number of values in the right tail: 0 or at least 2, an array that broadcasts against "
        'the batch, a rule ("auto", "fixed", "gomes", "double-bootstrap"), or a function from a '
        "sample to a number.",
    ),
    "m": (TailSize, "auto", "The same for the left tail."),
    "weights": (
        Any,
        None,
        "A weight W ≥ 0 for each row, such as a survey's, so that a mean is E[WX] / E[W]. Weights "
        "are part of the data: for repeats, use `counts`.",
    ),
    "counts": (Any, None, "How many times each row occurs, as for `np.repeat(x, counts)`."),
    "censored": (Any, None, "True where the real value is known only to be at least `x`."),
    "clusters": (
        Any,
        None,
        "A label of any type for each row, such as its user. Rows with the same label may depend "
        "on each other. One vector serves a whole batch.",
    ),
    "time_series": (
        bool | None,
        None,
        "Whether the rows are in time order, and may depend on their neighbours. By default they "
        "are if `x` has a pandas index of dates, by which they are then sorted.",
    ),
    "bounds": (
        Any,
        None,
        "The least and the greatest possible value, as `(low, high)`. Each is None, a number, or "
        "an array that broadcasts against the batch. A tail's mass beyond a bound lies at it.",
    ),
    "tail": (
        Tails,
        "auto",
        'A tail model, "robust", "auto", or a pair `(left, right)` of them. "auto" is the robust '
        "tail where elkit chooses the sizes, and the paper's Pareto tail if `k` or `m` is positive "
        'or a rule other than "auto".',
    ),
    "axis": (
        int | None,
        0,
        "The axis along which one sample lies; the others form a batch. None flattens `x`.",
    ),
    "nan_policy": (
        NanPolicy,
        "raise",
        'Whether a NaN in a row raises an error ("raise"), leaves that row out ("omit"), or makes '
        'its sample\'s result NaN ("propagate").',
    ),
}
_BY_POSITION = ("k", "m")
_BY_ROW = ("X", "covariates", "denominator", "weights", "counts", "censored", "clusters")


class _Unset:
    def __init__(self, meaning: str) -> None:
        self._meaning = meaning

    def __repr__(self) -> str:
        return f"<{self._meaning}>"


_ONE_SAMPLE = _Unset("x is one sample")


def estimator(describe: Callable[..., Estimand]) -> Callable[..., Any]:
    """The public function for an estimand, with every option. `elkit.pure` gets its `.traceable`.

    `describe` takes the data and the estimator's own arguments. Its docstring is the function's.
    """
    own = inspect.signature(describe)
    signature = _with_options(own, {})
    pure_signature = _with_options(own, {"axis": _ONE_SAMPLE})

    @wraps(describe)
    def eager(*args: Any, **kwargs: Any) -> Any:
        arguments, options = _bind(describe, signature, args, kwargs)
        for name, value in arguments.items():
            validation.refuse_tracers(value, name)
        estimand = describe(**arguments)
        return estimand.result(estimand.prepare(Options(**options, traced=False)))

    def traceable(*args: Any, **kwargs: Any) -> Any:
        require_float64("elkit.pure")
        arguments, options = _bind(describe, pure_signature, args, kwargs)
        estimand = describe(**arguments)
        if options["axis"] is _ONE_SAMPLE:
            options["axis"] = 0
            if any(validation.numbers(x, traced=True).ndim != 1 for x in estimand.samples):
                raise ValueError(
                    "elkit.pure takes one sample, as a vector. For a batch, use jax.vmap or axis=."
                )
        return estimand.fit(estimand.prepare(Options(**options, traced=True)))

    name = describe.__name__
    vars(eager).update(__signature__=signature, traceable=traceable)
    vars(traceable).update(__signature__=pure_signature)
    eager.__doc__ = _documented(describe.__doc__ or "")
    traceable.__doc__ = f"The traceable form of `elkit.{name}`."
    traceable.__module__, traceable.__name__, traceable.__qualname__ = "elkit.pure", name, name
    return eager


def _with_options(own: inspect.Signature, defaults: dict[str, Any]) -> inspect.Signature:
    parameters = list(own.parameters.values())
    for name, (annotation, default, _) in _OPTIONS.items():
        option = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation)
        kind = option.POSITIONAL_OR_KEYWORD if name in _BY_POSITION else option.kind
        parameters.append(option.replace(kind=kind, default=defaults.get(name, default)))
    return inspect.Signature(sorted(parameters, key=lambda each: each.kind))


def _bind(
    describe: Callable[..., Any], signature: inspect.Signature, args: Any, kwargs: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The estimator's own arguments, and the options."""
    try:
        given = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        raise TypeError(f"{describe.__name__}() {error}") from None
    _match_frames(given)
    return given, {name: given.pop(name, signature.parameters[name].default) for name in _OPTIONS}


def _match_frames(given: dict[str, Any]) -> None:
    """Pair the arguments with the sample as pandas would: by index, and each p with each column."""
    (x_name, x), axis = next(iter(given.items())), given.get("axis", 0)
    axis, names = 0 if axis is _ONE_SAMPLE else axis, [name for name in _BY_ROW if name in given]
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
    lines = [
        f"\n    {name}: {text}"
        for name, (*_, text) in _OPTIONS.items()
        if f"\n    {name}:" not in own
    ]
    return before + (heading or "\n\nArgs:") + own + "".join(lines) + gap + after
