"""The reference solvers are themselves checked: against stored values and against each other."""

import json

import numpy as np
import pytest
from oracles import BruteForce, primal
from places import FIXTURES

from elkit.datasets import danish

CASES = json.loads((FIXTURES / "values.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["shows"])
def test_brute_force_gives_the_stored_values(case):
    name = case["data"]
    x = np.loadtxt(FIXTURES / name, skiprows=1) if name.endswith(".csv") else danish()
    oracle = BruteForce(x, k=case["k"], m=case["m"], order=case["order"])
    assert oracle.hill == pytest.approx(case["hill"], rel=1e-12)
    assert oracle.estimate == pytest.approx(float(case["estimate"]), rel=1e-12)
    assert oracle.interval() == pytest.approx([float(v) for v in case["interval_95"]], rel=1e-8)
    for value, statistic in case["statistic"]:
        assert oracle.statistic(value) == pytest.approx(float(statistic), rel=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"k": 5},
        {"m": 5},
        {"k": 5, "m": 4},
        {"k": 5, "m": 4, "order": 2},
        {"k": 5, "m": 4, "order": 0.5, "absolute": True},
        {"k": 5, "order": 4},
    ],
    ids=str,
)
def test_primal_statistic_is_the_cut_at_the_brute_force_limits(model):
    x = np.random.default_rng(0).standard_t(3, 24)
    limits = [v for v in BruteForce(x, **model).interval(0.5) if np.isfinite(v)]
    assert limits
    for limit in limits:
        assert primal(x, limit, **model).statistic == pytest.approx(0.454936423119572, abs=1e-8)
