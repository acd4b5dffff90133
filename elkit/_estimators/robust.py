"""`tail="robust"`, for any estimator: a tempered tail, joined with Owen's likelihood."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from elkit._data import validation
from elkit._estimators import next_step
from elkit._results.joined import if_it_exists, join
from elkit._results.result import Result
from elkit._results.sample_result import SampleResult
from elkit._tails.tempered_pareto import ROBUST

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def joinable(estimator: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Let an estimator with the arguments `k`, `m` and a keyword `tail` take `tail="robust"`.

    It is then called twice: with the robust tail, and with no tail on the robust sides. If it
    returns no `Result`, what it returns must have a method `_joined(other)`. That is called on
    the first answer with the second, or with None if the data have no such likelihood, and passes
    each pair of results to `joined.join`.
    """
    signature = inspect.signature(estimator)

    @wraps(estimator)
    def joined(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        models = validation.with_robust(kwargs.get("tail"))
        if models is None:
            result = estimator(*args, **kwargs)
            if isinstance(result, SampleResult):
                result._advice = next_step.advice
            return result
        call = signature.bind(*args, **kwargs)
        call.arguments["tail"] = models
        first: Any = estimator(*call.args, **call.kwargs)
        sizes = [name for name, model in zip("mk", models, strict=True) if model is ROBUST]
        second = None
        if not isinstance(first, Result) or any(np.any(getattr(first, name)) for name in sizes):
            call.arguments.update(dict.fromkeys(sizes, 0))
            second = if_it_exists(lambda: estimator(*call.args, **call.kwargs))
        return join(first, second) if isinstance(first, Result) else first._joined(second)

    return joined
