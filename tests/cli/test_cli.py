"""The command line, called in this process."""

import io
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_helpers import DANISH, LOSSES, expected, limits
from matplotlib.figure import Figure
from scipy import stats

import elkit
from elkit._cli import output

NORTH, SOUTH = LOSSES[:1100], LOSSES[1100:]


def save_groups(**groups):
    rows = (f"{name},{value}\n" for name, values in groups.items() for value in values)
    Path("groups.csv").write_text("region,loss\n" + "".join(rows), encoding="utf-8")
    return "groups.csv"


def test_the_danish_interval(run):
    code, out, err = run("mean", *DANISH)
    assert (code, err) == (0, "")
    assert "3.376043" in out
    assert "3.099198 to 3.922157" in out


def test_json_holds_the_interval_and_the_test(run_json):
    record = run_json("mean", *DANISH, "--value", "3.922157")
    assert limits(record) == pytest.approx([3.376043, 3.099198, 3.922157], abs=1e-6)
    assert [record[key] for key in ("n", "k", "m", "level")] == [2156, 58, 0, 0.95]
    assert record["test"]["pvalue"] == pytest.approx(0.05, abs=1e-6)


def test_an_unbounded_limit_is_a_string_in_json(run_json):
    record = run_json("moment", *DANISH, "--order", "2", "--level", "0.9")
    assert (record["estimate"], record["high"]) == ("Infinity", "Infinity")
    assert (record["status"], record["level"], record["order"]) == ("infinite_estimate", 0.9, 2)


def test_standard_input_with_warnings_on_stderr(run, monkeypatch):
    text = "".join(f"{value}\n" for value in LOSSES) + "NA\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    code, out, err = run("mean", "-", "--k", "58", "--json")
    assert code == 0
    assert json.loads(out)["missing"] == 1
    assert json.loads(out)["low"] == pytest.approx(3.099198, abs=1e-6)
    assert err.startswith("elkit: warning: Left out 1 empty or NA cell")
    assert err.count("\n") == 1


def test_baselines_stand_beside_ours(run, run_json):
    baselines = run_json("moment", *DANISH, "--order", "0.5", "--compare")["baselines"]
    student = stats.ttest_1samp(np.sqrt(LOSSES), 0).confidence_interval()
    assert limits(baselines["t"])[1:] == pytest.approx(student)
    assert limits(baselines["owen"]) == expected(elkit.moment(LOSSES, 0.5, k=0, m=0))
    assert "Subsample bootstrap" in run("mean", *DANISH, "--compare")[1]


@pytest.mark.parametrize(
    ("arguments", "function", "keywords"),
    [
        (["variance"], "variance", {"tail": "str"}),
        (["mean", "--tail", "generalized-pareto"], "mean", {"tail": "GeneralizedPareto"}),
        (
            ["moment", "--order", "0.5", "--absolute", "--tail", "pareto"],
            "moment",
            {"order": 0.5, "absolute": True, "central": False},
        ),
    ],
)
def test_flags_reach_the_library(run_json, monkeypatch, arguments, function, keywords):
    # Each model has its own tests, and would cost a compile here.
    result, seen = elkit.mean(LOSSES, k=58, m=0), {}

    def spy(x, order=None, *, tail, **others):
        seen.update(others, n=len(x), order=order, tail=type(tail).__name__)
        return result

    monkeypatch.setattr(elkit, function, spy)
    run_json(*arguments, "--dataset", "danish", "--k", "gomes", "--m", "7")
    assert seen == {"n": 2156, "k": "gomes", "m": 7, "order": None, "tail": "Pareto"} | keywords


def test_a_bad_group_loses_no_other(run, run_json):
    path = save_groups(south=SOUTH, tiny=[1.5], north=NORTH, void=["NA"])
    arguments = ["mean", path, "--by", "region", "--k", "30", "--value", "3"]
    north, south, tiny, void = run_json(*arguments)["groups"]
    assert limits(north) == expected(elkit.mean(NORTH, k=30))
    assert limits(south) == expected(elkit.mean(SOUTH, k=30))
    assert (tiny["status"], tiny["low"], void["status"]) == ("error", None, "error")

    code, out, err = run(*arguments)
    assert code == 0
    assert f"{north['low']:.6f}" in out
    assert "no result for group 'tiny'" in err


def test_no_good_group_is_an_error(run):
    code, out, err = run("mean", save_groups(a=[1.5], b=[2.5]), "--by", "region")
    assert (code, out) == (1, "")
    assert "no result for any group" in err


def test_control_codes_in_a_file_never_reach_the_terminal(run):
    path = save_groups(**{"north": NORTH, "red\x1b[31m": [1.5]})
    _, out, err = run("mean", path, "--by", "region", "--k", "30")
    assert "\x1b" not in out + err
    assert r"red\x1b[31m" in out


def test_compare_two_groups_or_two_files(run, run_json):
    north, south = elkit.mean(NORTH, k=30), elkit.mean(SOUTH, k=30)
    path, apart = save_groups(north=NORTH, south=SOUTH), ("--k", "30", "--no-shared-tail")
    record = run_json("compare", path, "--by", "region", "--groups", "South", "north", *apart)
    assert record["estimate"] == pytest.approx(south.estimate - north.estimate)
    assert limits(record["difference"]) == expected(elkit.difference(south, north))
    assert limits(record["ratio"]) == expected(elkit.ratio(south, north))

    np.save("south.npy", SOUTH)
    np.savetxt("north.txt", NORTH)
    code, out, _ = run("compare", "south.npy", "north.txt", *apart)
    assert code == 0
    assert f"{record['ratio']['low']:.7g} to {record['ratio']['high']:.7g}" in out


def test_a_ratio_set_with_a_gap_is_not_called_an_interval(run, run_json):
    path = save_groups(a=NORTH, b=SOUTH - elkit.mean(SOUTH, k=30).estimate + 0.05)
    arguments = ["compare", path, "--by", "region", "--k", "30", "--m", "0", "--no-shared-tail"]
    gap_low, gap_high = run_json(*arguments)["ratio"]["gap"]
    assert gap_low < 0 < gap_high
    assert f"set -inf to {gap_low:.7g} and {gap_high:.7g} to inf" in run(*arguments)[1]


def test_plot_writes_a_page_for_each_group(run, monkeypatch):
    drawn = []

    def report(x, result, *, confidence_level, title):  # The real page has tests of its own.
        drawn.append((len(x), result.n, confidence_level, title.rpartition(" ")[2]))
        return Figure(figsize=(1, 1))

    monkeypatch.setattr("elkit.plot.report", report)
    path = save_groups(north=NORTH, south=SOUTH)
    assert run("mean", path, "--by", "region", "--k", "30", "--plot", "report.pdf")[0] == 0
    assert b"/Count 2" in Path("report.pdf").read_bytes()
    assert drawn == [(1100, 1100, 0.95, "north"), (1056, 1056, 0.95, "south")]
    assert run("mean", *DANISH, "--plot", "report.png")[0] == 0
    assert Path("report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("mean", 1, "Name a FILE"),
        ("mean absent.csv", 1, "absent.csv: No such file"),
        ("mean groups.csv --dataset danish", 1, "not both"),
        ("mean --dataset danish --by region", 1, "--by is for files"),
        ("mean groups.csv --column cost", 1, "'region', 'loss'"),
        ("mean groups.csv --column region", 1, "'a' in row 2"),
        ("mean --dataset danish --k 1", 1, "k = 1"),
        ("mean --dataset danish --plot absent/a.png", 1, "no folder"),
        ("mean groups.csv --by region --plot a.png", 1, ".pdf"),
        ("mean groups.csv --plot groups.csv", 2, ".png"),
        ("mean groups.csv --level 95", 2, "write 0.95"),
        ("mean groups.csv --k -3", 2, "double-bootstrap"),
        ("mean groups.csv --value nan", 2, "finite"),
        ("mean groups.csv --encoding rot13", 2, "not an encoding"),
        ("moment groups.csv", 2, "--order"),
        ("moment groups.csv --order -1e0", 2, "not above 0"),
        ("median groups.csv", 2, "mean"),
        ("mean groups.csv --by region --by n", 2, "--by takes one column"),
        ("regress groups.csv --factor region --factor n", 2, "--factor takes one column"),
        ("mean groups.csv --table 0", 2, "number from 1"),
        ("mean groups.csv --counts n --no-counts", 1, "cannot go with --no-counts"),
        ("compare groups.csv", 1, "two files"),
        ("compare groups.csv ./groups.csv", 1, "independent"),
        ("compare groups.csv --by region", 1, "--groups A B"),
        ("compare groups.csv --by region --groups a z", 1, "no group 'z'"),
        ("compare groups.csv --by region --control z", 1, "no group 'z'"),
        ("compare groups.csv --by region --shared-tail", 1, "--control NAME"),
        ("compare groups.csv --control a", 1, "needs --by"),
        ("compare groups.csv --by region --control a --groups a b", 1, "cannot go with --groups"),
        ("compare groups.csv --by region --shared-tail --per n", 1, "cannot go with --per"),
        ("mean groups.csv --alpha 2 --min-alpha 1.5", 1, "cannot go with --alpha"),
        ("mean groups.csv --min-alpha 2 --tail robust", 1, "cannot go with --tail"),
        ("mean groups.csv --compare --weights w", 1, "cannot go with --weights"),
        ("mean groups.csv --compare --censored-at 0", 1, "cannot go with --censored-at"),
        ("mean groups.csv --compare --alternative less", 1, "two-sided"),
        ("mean groups.csv --plot a.png --per n", 1, "cannot go with --per"),
        ("mean groups.csv --counts n --weights n", 1, "same column"),
        ("mean groups.csv --censored c --censored-at 5", 1, "cannot go with --censored-at"),
        ("mean --dataset danish --counts n", 1, "no column 'n'"),
        ("quantile groups.csv", 2, "--p"),
        ("quantile groups.csv --p 0.9,99.5", 2, "write 0.995"),
        ("layer groups.csv --attachment 5 --limit 0", 2, "not above 0"),
        ("tail-index groups.csv --tail robust", 2, "generalized-pareto"),
        ("regress groups.csv", 1, "--on COLUMN"),
        ("simulate --law frechet", 2, "frechet:ALPHA"),
        ("simulate --law normal --counts n", 1, "Name the FILE"),
    ],
)
def test_a_mistake_gives_one_message(run, arguments, code, words):
    save_groups(a=[1.5, 7], b=[2.5], c=[3.5])
    found, out, err = run(*arguments.split())
    assert (found, out) == (code, "")
    assert err.startswith("elkit: error: ")
    assert err.count("\n") == 1
    assert words in err


@pytest.mark.parametrize(
    ("error", "code"),
    [(elkit.ConvergenceError("no"), 3), (KeyboardInterrupt, 130), (MemoryError, 1)],
)
def test_failures_have_their_exit_codes(run, monkeypatch, error, code):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(elkit, "mean", fail)
    assert run("mean", *DANISH)[:2] == (code, "")


def test_a_missing_package_is_named_with_its_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, out, err = run("mean", *DANISH, "--plot", "report.png")
    assert (code, out) == (1, "")
    assert "pip install matplotlib" in err


@pytest.mark.parametrize(
    "command", ["", "mean", "moment", "variance", "quantile", "layer", "compare", "regress"]
)
def test_help_has_examples(run, command):
    code, out, _ = run(*command.split(), "--help")
    assert code == 0
    assert "examples:\n  elkit" in out


def test_version(run):
    assert run("--version") == (0, f"elkit {elkit.__version__}\n", "")


def test_help_and_mistakes_import_nothing_heavy():
    lines = ["--help", "--version", "mean --help", "mean", "median", "mean a.csv --level 95"]
    lines += [
        "simulate --law frechet:2 --n many",
        "mean a.csv --alpha 2 --tail robust",
        "compare a",
    ]
    script = (
        "import sys; from elkit._cli.main import main\n"
        f"codes = [main(line.split(), owns_process=True) for line in {lines}]\n"
        "print(codes, {'jax', 'numpy', 'scipy', 'pyarrow'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "[0, 0, 0, 1, 2, 2, 2, 1, 1] set()"


def test_start_up_is_light_and_a_closed_pipe_is_quiet():
    arguments = [sys.executable, "-X", "importtime", "-m", "elkit", "mean", *DANISH]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        lines = process.stderr.read().decode().splitlines()
    assert [line for line in lines if "Traceback" in line or "BrokenPipe" in line] == []
    assert process.returncode == 141
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "jax" in imported
    assert not imported & {"pandas", "pyarrow", "scipy.stats", "matplotlib", "dask", "openpyxl"}


def test_tables_line_up_and_keep_the_digits_of_small_numbers():
    rows = [["東京", 12.5, 1e-9], ["Oslo", 1.25, 123456789.0], ["x", math.nan, -math.inf]]
    assert output.format_table(["city", "a", "b"], rows).splitlines() == [
        "city      a          b",
        "東京  12.50      1e-09",
        "Oslo   1.25  123456789",
        "x         -       -inf",
    ]
