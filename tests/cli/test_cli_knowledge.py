"""The flags for clusters, time order and bounds give what the library gives."""

from pathlib import Path

import numpy as np
import pytest
from cli_helpers import DANISH, LOSSES, expected, limits, save

import elkit

USERS = np.char.add("user ", (np.arange(len(LOSSES)) // 6).astype(str))
ARM = np.resize(["old", "new"], len(LOSSES))
OLD = ARM == "old"


@pytest.fixture
def orders(run):
    return save("orders.csv", user=USERS, arm=ARM, spent=LOSSES)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--clusters", "user"], {"clusters": USERS}),
        (["--time-series"], {"time_series": True}),
        pytest.param(["--min", "0", "--max", "500"], {"bounds": (0, 500)}, marks=pytest.mark.slow),
    ],
)
def test_a_mean_takes_each_flag(run, run_json, orders, flags, options):
    record, result = run_json("mean", orders, *flags), elkit.mean(LOSSES, **options)
    assert limits(record) == expected(result)
    assert record["design_effect"] == pytest.approx(result.design_effect)
    assert flags[0][2:].replace("-", "_") in record
    assert run("mean", orders, *flags)[0] == 0


def test_each_group_has_its_own_effect(run, run_json, orders):
    flags = ["mean", orders, "--by", "arm", "--clusters", "user"]
    result = elkit.mean(LOSSES[OLD], clusters=USERS[OLD])
    assert limits(run_json(*flags)["groups"][1]) == expected(result)
    assert "design effect  effective n" in run(*flags)[1]


def test_numbers_that_label_clusters_are_no_rival_for_the_values(run_json):
    labels = 2**62 + np.arange(len(LOSSES)) // 6
    record = run_json("mean", save("ids.csv", id=labels, spent=LOSSES), "--clusters", "id")
    assert limits(record) == expected(elkit.mean(LOSSES, clusters=USERS))


@pytest.mark.slow
def test_arms_that_share_clusters_need_a_shared_tail(run, run_json, orders):
    flags = ["compare", orders, "--by", "arm", "--groups", "new", "old", "--clusters", "user"]
    code, _, error = run(*flags, "--no-shared-tail")
    assert code
    assert "A shared tail allows" in " ".join(error.split())
    result = elkit.compare(LOSSES[~OLD], LOSSES[OLD], clusters=(USERS[~OLD], USERS[OLD]))
    assert limits(run_json(*flags)["ratio"]) == expected(result.ratio)


@pytest.mark.exhaustive
def test_a_regression_on_a_factor_keeps_the_rows_in_time_order(run_json, orders):
    record = run_json("regress", orders, "--factor", "arm", "--time-series")
    result = elkit.regression(LOSSES, np.column_stack([OLD | True, OLD]), time_series=True)
    assert limits(record["coefficients"][1]) == expected(result.profile(1))


@pytest.mark.exhaustive
def test_plots_take_the_flags(run):
    left = ["shortfall", "--p", "0.01", "--side", "left"]
    for command in (["mean"], ["sweep"], left):
        flags = ["--dataset", "danish", "--time-series", "--min", "0", "--plot", "out.png"]
        assert run(*command, *flags)[0] == 0
        assert Path("out.png").read_bytes().startswith(b"\x89PNG")
        Path("out.png").unlink()


@pytest.mark.exhaustive
@pytest.mark.parametrize("flags", ["--ar 0.7", "--cluster-size 4 8 --cluster-effect weibull:2"])
def test_simulate_tells_its_methods_of_the_dependence(run_json, flags):
    study = f"simulate --law lognormal:0.2 --k 0 --m 0 --replications 300 {flags}".split()
    told, plain = (run_json(*study, *more)["rows"][0] for more in ([], ["--ignore-dependence"]))
    assert plain["coverage"] < 0.8 < 0.9 < told["coverage"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--clusters user --time-series", "cannot go with --time-series"),
        ("--clusters gaps", "missing from 2 of the cells of column 'gaps': rows 3, 5"),
        ("--clusters same", "Every row has the same label"),
        ("--clusters spent", "named both for the values and for another use"),
        ("--clusters user --compare", "take the rows as independent"),
        ("--max 7", "The value 8 lies above the upper bound, 7"),
        ("--min 3 --max 2", "--min 3 is not below --max 2"),
    ],
)
def test_bad_flags_are_named(run, flags, message):
    columns = {"user": "aabb", "gaps": ["a", "", "b", "NA"], "same": "aaaa", "spent": [1, 4, 2, 8]}
    code, _, error = run("mean", save("few.csv", **columns), "--column", "spent", *flags.split())
    assert code
    assert message in " ".join(error.split())


def test_an_unbounded_interval_offers_the_flag(run):
    out = run("moment", *DANISH, "--order", "2")[1]
    assert "state that with --max." in " ".join(out.split("\n\n")[3].split())
