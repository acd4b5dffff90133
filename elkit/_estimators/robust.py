"""`tail="robust"`, for any estimator."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments, Returned = ParamSpec("Arguments"), TypeVar("Returned")


def joinable(estimator: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    return estimator
