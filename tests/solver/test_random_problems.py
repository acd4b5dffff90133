"""A slice of examples/studies/random_problems.py, and proof that its checks can fail."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from places import EXAMPLES

SCRIPT = EXAMPLES / "studies" / "random_problems.py"
study = SimpleNamespace(**runpy.run_path(str(SCRIPT)))

# Short samples, one at a time, use the kernels that the other tests compile.
SHORT = [batch for batch in range(100) if study.draw_design(1, batch).n <= 1024]


@pytest.mark.parametrize("batch", SHORT[:30])
def test_random_problems(batch):
    for row in range(10):
        counts, bad = study.check_batch(1, batch, [row], searched=[0] if batch % 2 else [])
        assert (counts["problems"], bad) == (1, [])


HARD = {
    "a small tail beside one that has no moment": (0, 1, 60),
    "a short light tail at a high level": (0, 2, 109),
    "a short light tail beside a long one": (3, 14, 11),
    "a tail far smaller than the other side": (3, 7, 40),
    "a value beyond the horizon": (3, 30, 187),
    "a far optimum close to its fold": (4, 11, 150),
    "a value that only a lighter tail reaches": (5, 10, 232),
    "a short tail opposed to one on its edge": (5, 114, 30),
    "an outlier that misleads the compressed middle": (6, 70, 19),
    "an outlier that inflates the normal approximation": (6, 127, 138),
    "a value that needs both tails at their horizons": (5, 148, 71),
    "a tail that takes over from an inflated start": (0, 311, 154),
    "a lighter tail against one that would take over": (8, 359, 102),
    "two tails that cancel": (0, 18, 84),
    "a limit that two opposed tails share": (9, 289, 32),
    "a statistic that two opposed tails share": (9, 196, 151),
    "a high level on data that are mostly zeros": (9, 80, 201),
    "another such, with a short tail": (9, 112, 86),
    "a high order on a short sample": (8, 225, 45),
    "a valley too narrow for the brute-force grid": (271828, 74, 92),
    "two tails that slide to their edges together": (1, 23, 19),
    "a long tail on its edge that the other side dwarfs": (1001, 9, 185),
    "the same, with a value beyond its horizon": (1001, 106, 165),
    "the same, beside a short tail": (1001, 198, 87),
    "a short tail that carries a value from next to its edge": (1001, 84, 211),
    "another such, on data that are mostly zeros": (1001, 96, 242),
    "a tail that carries a value beside one next to its edge": (2001, 61, 17),
    "a basin that a long step from the horizon would cross": (3001, 47, 13),
    "a first optimum that costs more than an edge": (4002, 155, 234),
    "a short tail that the other displaces on the way from its horizon": (9102, 99, 135),
    "two like tails, both next to their edges": (9102, 204, 184),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_hard_problems(name):
    seed, batch, row = HARD[name]
    assert study.check_batch(seed, batch, [row], searched=[row])[1] == []


@pytest.mark.exhaustive
@pytest.mark.parametrize("code", [(3001, 79, 174), (3001, 292, 37)])
def test_a_walk_that_the_compressed_middle_of_a_batch_leads_astray(code):
    assert study.check_batch(*code[:2], [code[2]] * 5, searched=[])[1] == []


def test_the_checks_catch_wrong_answers(reference):
    design = study.Design(500, 1, False)
    problem = study.Problem(reference("frechet"), 25, 0, 0.95, 0.3, [])
    [right] = study.solve(design, [problem])
    assert not list(study.faults(design, problem, right, search=True))
    for change, complaint in [
        ({"status": "failed"}, "status"),
        ({"at_low": np.nan}, "failed solve"),
        ({"estimate": right.estimate * (1 + 1e-6)}, "estimate should be"),
        ({"low": right.estimate + 0.01}, "outside the interval"),
        ({"high": np.inf}, "tails' own statistics"),
        ({"at_high": right.at_high + 1e-5}, "where the cut is"),
        ({"at_value": 4.0}, "contradicts the interval"),
        ({"at_value": np.inf}, "is reachable"),
        ({"high": right.high * (1 + 1e-6)}, "brute force gives the interval"),
        ({"at_value": right.at_value + 1e-5}, "brute force gives l"),
    ]:
        found = study.faults(design, problem, right._replace(**change), search=True)
        assert complaint in "; ".join(found)
