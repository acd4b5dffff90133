"""What a result estimates, from the same data with another k, m or tail."""

from typing import Any

from elkit._results.expectation import ExpectationResult
from elkit._results.joined import if_it_exists, join, parts
from elkit._results.result import Result
from elkit._tails.tempered_pareto import ROBUST


def refit(result: Result, **changes: Any) -> Result | None:
    """None unless it is a mean, moment, expectation or variance. The data are not read anew."""
    own: Any = parts(result)[0]
    if type(own) is not ExpectationResult and own._title != "variance":
        return None

    def build(prepared: Any) -> Result:
        if isinstance(own, ExpectationResult):
            return ExpectationResult(prepared, own._functional, own._title)
        return type(own)(prepared)

    prepared = own._samples()[0].again(**changes)
    if not prepared.is_robust:
        return build(prepared)
    pairs = zip("mk", prepared.request["tail"], strict=True)
    untailed = {name: 0 for name, model in pairs if model == ROBUST}
    return join(build(prepared), if_it_exists(lambda: build(prepared.again(**untailed))))
