"""A user's script, which .ci/run gives to mypy with only the installed wheel in sight.

Each `ignore` names an error that must be found, as mypy is told to report one that is not needed.
"""

from typing import assert_type

import numpy as np

import elkit
from elkit import pure


def right_calls(x: np.ndarray, w: np.ndarray) -> None:
    result = assert_type(elkit.gini(x, 58, weights=w, tail=elkit.Pareto()), elkit.Result)
    assert_type(result.confidence_interval(0.9, alternative="less"), elkit.ConfidenceInterval)
    assert_type(elkit.top_share(x, p=0.01, nan_policy="omit"), elkit.Result)
    assert_type(elkit.compare(x, w).ratio, elkit.Result)
    assert_type(elkit.regression(x, w, link="log"), elkit.EquationsResult)
    fit = assert_type(pure.mean(x, k=58, m=0, clusters=w), pure.Fit)
    assert_type(pure.ratio(fit, elkit.pure.quantile(w, 0.5)), pure.Fit)
    assert_type(elkit.difference(result, elkit.gini(w)), elkit.Result)
    own = elkit.estimator("mean", lambda x, t: x - t["mean"], initial={"mean": 1.0})
    assert_type(own(x, weights=w), elkit.Result)
    assert_type(own.pure(x, k=58), pure.Fit)


def wrong_calls(x: np.ndarray, w: np.ndarray) -> None:
    elkit.gini(x, wieghts=w)  # type: ignore[call-arg]
    elkit.top_share(x)  # type: ignore[call-arg]
    elkit.mean(x).confidence_intervall()  # type: ignore[attr-defined]
    pure.mean(x, clustres=w)  # type: ignore[call-arg]
    elkit.meen(x)  # type: ignore[attr-defined]
    pure.meen(x)  # type: ignore[attr-defined]
    elkit.mean(x, nan_policy="drop")  # type: ignore[arg-type]
