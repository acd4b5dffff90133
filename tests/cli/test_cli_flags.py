"""Every flag of every command reaches the library, and advice names only flags that exist.

Without --exhaustive, each flag runs to the end in one command only.
"""

import argparse
import ast
import re
import shlex
from contextvars import copy_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_helpers import LOSSES, expected, limits, save

import elkit
from elkit import _text
from elkit._cli.main import build_parser
from elkit._estimators import decorator

PACKAGE = Path(elkit.__file__).parent
COMMANDS = next(
    each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)
).choices
FLAGS = {
    name: {flag for action in parser._actions for flag in action.option_strings if flag != "-h"}
    for name, parser in COMMANDS.items()
}

# A tail light enough for every command to give finite limits.
LIGHT = 3 + 3 * np.random.default_rng(0).pareto(5, 800)

# The least that each command needs, and what each flag adds to it or puts in its place.
SAMPLE = "a.csv --column loss"
BASE = dict.fromkeys(COMMANDS, SAMPLE) | {
    "moment": f"{SAMPLE} --order 0.5",
    "lmoment": f"{SAMPLE} --order 3",
    "quantile": f"{SAMPLE} --p 0.99",
    "shortfall": f"{SAMPLE} --p 0.99",
    "top-share": f"{SAMPLE} --p 0.05",
    "layer": f"{SAMPLE} --attachment 5",
    "compare": "a.csv b.csv --column loss",
    "regress": f"{SAMPLE} --on age",
    "sweep": f"{SAMPLE} --k 20,30",
    "verify": f"{SAMPLE} --k 30",
    "simulate": f"{SAMPLE} --n 100 --replications 4",
    "reproduce": "--out paper --replications 20",
}
VALUES = {
    "--counts": "count",
    "--weights": "age",
    "--per": "age",
    "--censored": "capped",
    "--censored-at": "10",
    "--clusters": "user",
    "--time": "user",
    "--min": "0",
    "--max": "100",
    "--ar": "0.5",
    "--garch": "0.1 0.8",
    "--cluster-size": "2 5",
    "--cluster-effect": "pareto:3 --cluster-size 2",
    "--ignore-dependence": "--ar 0.5",
    "--by": "arm",
    "--factor": "arm",
    "--header": "1",
    "--delimiter": ",",
    "--decimal": "point",
    "--encoding": "utf-8",
    "--na": "unknown",
    "--totals": "keep",
    "--k": "30",
    "--m": "0",
    "--tail": "generalized-pareto",
    "--min-alpha": "2.1",
    "--alpha": "5",
    "--level": "0.9",
    "--alternative": "greater",
    "--value": "3.5",
    "--plot": "plot.png",
    "--order": "0.5",
    "--side": "left",
    "--limit": "10",
    "--link": "log",
    "--tolerance": "1e-6",
    "--solver": "nonlinear-cg",
    "--hidden": "drop",
    "--table": "1",
    "--labels": "merge",
    "--law": "frechet:2",
    "--zeros": "0.2",
    "--method": "t",
    "--out": "table.csv",
    "--seed": "1",
    "--checkpoint": "run",
    "--chunk-size": "10",
}
WHOLE = {
    ("compare", "--no-shared-tail"): "a.csv b.csv --column loss --k 30 --no-shared-tail",
    ("compare", "--by"): f"{SAMPLE} --by arm",
    ("compare", "--groups"): f"{SAMPLE} --by arm --groups old new",
    ("compare", "--control"): f"{SAMPLE} --by arm --control old",
    ("compare", "--sheet"): "a.xlsx b.xlsx --column loss --sheet one",
    ("compare", "--sheets"): "a.xlsx --column loss --sheets one two",
    ("regress", "--control"): f"{SAMPLE} --factor arm --control old",
    ("regress", "--factor"): f"{SAMPLE} --factor arm",
    ("shortfall", "--side"): "a.csv --column gain --p 0.01 --side left --plot plot.png",
    ("tail-index", "--side"): "a.csv --column gain --side left",
    ("lmoment", "--order"): f"{SAMPLE} --order 4",
    ("moment", "--central"): f"{SAMPLE} --order 2 --central --compare",
    ("simulate", "--central"): f"{BASE['simulate']} --order 2 --central",
    ("simulate", "--p"): f"{BASE['simulate']} --method top-share --p 0.1,0.2",
    ("simulate", "--absolute"): f"{BASE['simulate']} --order 0.5 --absolute",
}
# A cluster and the paper's tables have tests of their own. Here they only have to be reached.
REACHED = [
    ("simulate", "--scheduler"),
    *(("reproduce", flag) for flag in sorted(FLAGS["reproduce"])),
]


def arguments(command, flag):
    base = BASE[command]
    if flag in base.split():
        return base
    if flag == "--dataset":
        return base.replace(SAMPLE, "--dataset danish")
    if flag == "--sheet":
        base = base.replace("a.csv", "a.xlsx --sheet one")
        return WHOLE.get((command, flag), base)
    return WHOLE.get((command, flag), f"{base} {flag} {VALUES.get(flag, '')}")


@pytest.fixture(scope="module")
def tables():
    def table(loss, first_user):
        age, arm = np.resize([1.0, 2.0, 1.5], 400), np.resize(["old", "new"], 400)
        capped = np.where(loss == loss.max(), "Y", "N")
        columns = {"gain": -loss, "age": age, "count": np.ceil(age), "arm": arm, "capped": capped}
        return pd.DataFrame({"loss": loss, **columns, "user": first_user + np.arange(400) // 4})

    return table(LIGHT[:400], 0), table(LIGHT[400:], 100)


@pytest.fixture
def files(run, tables):
    for name, table in zip("ab", tables, strict=True):
        table.to_csv(f"{name}.csv", index=False)

    def workbooks():
        for name, pair in (("a", tables), ("b", tables[::-1])):
            with pd.ExcelWriter(f"{name}.xlsx") as book:
                for sheet, table in zip(("one", "two"), pair, strict=True):
                    table.to_excel(book, sheet_name=sheet, index=False)

    return workbooks


def named_flags(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


PAIRS = [(c, f) for c in COMMANDS for f in sorted(FLAGS[c]) if (c, f) not in REACHED]
# Each flag in the first command that has it, each command, and each kind of plot.
ONCE = {
    *{flag: (command, flag) for command, flag in reversed(PAIRS)}.values(),
    *((command, "--json") for command in COMMANDS if command != "reproduce"),
    *((command, "--plot") for command in ("quantile", "layer", "gini", "sweep")),
}
# The argument of the library that a flag sets.
KEYWORDS = {
    f"--{name.replace('_', '-')}": name
    for name in (
        *("counts", "weights", "censored", "clusters", "time_series", "k", "m", "tail", "order"),
        *("absolute", "central", "side", "limit", "link", "tolerance", "solver"),
        *("seed", "checkpoint", "chunk_size"),
    )
} | {"--per": "denominator", "--censored-at": "censored", "--min": "bounds", "--max": "bounds"}
KEYWORDS |= {"--alpha": "tail", "--min-alpha": "tail", "--factor": "X", "--no-intercept": "X"}
KEYWORDS |= {"--time": "time_series", "--majority": "majority"}
# In a study, the flags of a method and of a law.
OF_STUDIES = dict.fromkeys(("--tail", "--alpha", "--min-alpha", "--order", "--absolute"), "methods")
OF_STUDIES |= dict.fromkeys(("--central", "--method", "--p"), "methods")
OF_STUDIES |= dict.fromkeys(("--law", "--zeros", "--ar", "--garch", "--cluster-size"), "laws")
OF_STUDIES |= {"--level": "confidence_level", "--counts": "truth"}


class Reached(Exception):
    """It holds the arguments of a command's first call of the library."""


@pytest.fixture
def first_call(run, monkeypatch):
    bind = decorator._bind

    def estimator(*given):
        raise Reached(decorator.DEFAULTS | {"k": "auto", "m": "auto"} | bind(*given))

    def simulate(laws, **options):
        raise Reached({"laws": [law.name for law in laws], "truth": laws[0].mean(), **options})

    def verify(x, *_, **options):
        raise Reached({"counts": len(x), **options})  # they are written out

    monkeypatch.setattr(decorator, "_bind", estimator)
    monkeypatch.setattr(elkit, "simulate", simulate)
    monkeypatch.setattr(elkit, "verify", verify)

    def first_call(command, line):
        with pytest.raises(Reached) as stopped:
            pytest.fail(run(command, *shlex.split(line))[2])
        return {name: repr(value) for name, value in stopped.value.args[0].items()}

    return first_call


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "reproduce"])
def test_every_flag_reaches_the_library(command, first_call, files):
    files()
    plain = first_call(command, BASE[command])
    keywords = KEYWORDS | OF_STUDIES if command == "simulate" else KEYWORDS
    for flag in (f for c, f in PAIRS if c == command and f != "--help"):
        given = first_call(command, arguments(command, flag))
        if flag in keywords and flag not in BASE[command].split():
            assert given[keywords[flag]] != plain.get(keywords[flag]), flag


@pytest.mark.slow
@pytest.mark.exhaustive(but=[f"{command}-{flag}" for command, flag in sorted(ONCE)])
@pytest.mark.parametrize(("command", "flag"), PAIRS)
def test_every_flag_runs(command, flag, run, files):
    line = arguments(command, flag)
    if "xlsx" in line:
        files()
    code, out, err = run(command, *shlex.split(line))
    assert code == 0, err
    assert out
    assert flag == "--help" or named_flags(out + err) <= FLAGS[command]


@pytest.mark.parametrize(("command", "flag"), [each for each in REACHED if each[1] != "--help"])
def test_the_flags_of_long_runs_reach_the_library(command, flag, run, files, monkeypatch):
    from elkit._simulation import reproduction

    def stop(*_, **options):
        raise ValueError(f"reached with {options}")

    for name in ("figure_1", "figure_2", "danish_limits"):
        monkeypatch.setattr(reproduction, name, lambda *_: b"")
    monkeypatch.setattr(reproduction, "compare_tables", stop)
    monkeypatch.setattr(elkit, "simulate", stop)
    line = arguments(command, flag) + " address" * (flag == "--scheduler")
    code, _, err = run(command, *shlex.split(line))
    assert (code, "reached with" in err) == (1, True)
    assert ("'client': 'address'" in err) == (flag == "--scheduler")


def messages(*patterns):
    """Each string in these source files, with a placeholder for what is filled in."""
    for path in (each for pattern in patterns for each in PACKAGE.glob(pattern)):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        documented = {id(n.value) for n in ast.walk(tree) if isinstance(n, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.JoinedStr):
                yield "".join(
                    getattr(p, "value", "") if isinstance(p, ast.Constant) else "0"
                    for p in node.values
                )
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value * (id(node) not in documented)


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "reproduce"])
def test_the_librarys_advice_names_only_the_commands_own_flags(command):
    advice = list(messages("_data/*.py", "_results/*.py", "_estimators/*.py", "_wording.py"))
    assert "--no-shared-tail" in named_flags(" ".join(advice)) <= set().union(*FLAGS.values())

    def worded():
        _text.FLAGS_IN_USE.set(vars(COMMANDS[command].parse_args(shlex.split(BASE[command]))))
        return named_flags(" ".join(_text.phrase("", text) for text in advice))

    assert "--tail" in copy_context().run(worded) <= FLAGS[command]
    assert _text.option("tail", "robust") == 'tail="robust"'


def test_no_message_names_a_flag_that_no_command_has():
    named = named_flags(" ".join(messages("_cli/*.py")))
    assert named - {"--version", "--no-progress"} - set().union(*FLAGS.values()) == set()
    readers = [flags for flags in FLAGS.values() if "--column" in flags]
    modules = "reader request cells columns numbers row_labels layout totals"
    modules += " delimited typed workbook"
    of_reader = messages(*(f"_cli/{module}.py" for module in modules.split()))
    assert named_flags(" ".join(of_reader)) - set.intersection(*readers) == {
        # Each is said only of a column that it named, or by a command that has it.
        *("--by", "--on", "--factor", "--clusters", "--no-time-series"),
        *("--labels", "--drop-blank", "--min", "--max", "--weights"),
    }


def test_fractional_counts_point_to_weights_only_where_there_are_some(run):
    save("x.csv", loss=LOSSES[:50], share=np.full(50, 0.5))
    assert "--weights" in run("mean", "x.csv", "--counts", "share")[2]
    assert "weights" not in run("simulate", "x.csv", "--counts", "share", "--n", 9)[2]


def test_text_in_on_points_to_factor(run, files):
    code, _, err = run("regress", "a.csv", "--column", "loss", "--on", "arm")
    assert (code, "--factor" in err, "--na" in err) == (1, True, False)


@pytest.mark.slow
def test_two_sheets_of_one_workbook(run, run_json, files):
    files()
    record = run_json("compare", "a.xlsx", "--column", "loss", "--sheets", "one", "two")
    wanted = elkit.compare(LIGHT[:400], LIGHT[400:]).difference
    assert limits(record) == expected(wanted)
    assert "sheet 'two'" in record["b"]["name"]
    assert "--sheets A B" in run("compare", "a.xlsx", "a.xlsx")[2]
    for file, other in (("a.xlsx", "ONE"), ("a.csv", "two")):
        assert (
            "same values" in run("compare", file, "--column", "loss", "--sheets", "one", other)[2]
        )


@pytest.mark.slow
def test_groups_says_what_it_leaves_out(run):
    save("x.csv", loss=LOSSES[:900], arm=np.resize(["a", "b", "c"], 900))
    code, _, err = run("compare", "x.csv", "--by", "arm", "--groups", "a", "b")
    assert (code, "other labels: 'c' (300)" in err) == (0, True)


def test_yes_and_no_have_the_mean_of_ones_and_zeros(run_json):
    bought = LOSSES[:400] > 3
    record = run_json("mean", save("x.csv", bought=np.where(bought, "Yes", "No")))
    assert limits(record) == expected(elkit.mean(bought))


@pytest.mark.slow
def test_a_censored_variance_is_that_of_the_fitted_law(run_json):
    x = np.sort(1 + np.random.default_rng(0).pareto(6, 500))
    paid, u = np.minimum(x, x[-5]), x[-50]
    alpha = 45 / np.log(paid[-50:] / u).sum()
    first, second = ((x[:-50] ** r).sum() / 500 + 0.1 * u**r * alpha / (alpha - r) for r in (1, 2))
    record = run_json("variance", save("x.csv", x=paid), "--k", 50, "--censored-at", x[-5])
    assert record["estimate"] == pytest.approx(second - first**2)


def test_a_shortfall_on_the_left(run, run_json):
    flags = ("shortfall", save("x.csv", x=-LOSSES), "--m", 58, "--side", "left", "--p")
    record = run_json(*flags, 0.001)
    wanted = elkit.expected_shortfall(-LOSSES, 0.001, m=58, side="left")
    assert (limits(record), record["side"]) == (expected(wanted), "left")
    assert "values below its quantile" in run(*flags, "0.001,0.002")[1]


EVERY_COLUMN = "--weights age --counts count --censored capped --k 30 --m 0"


def columns_of(table):
    return {"weights": table["age"], "counts": table["count"], "censored": table["capped"] == "Y"}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("flags", "estimate"),
    [
        ("variance", lambda a, **given: elkit.variance(a["loss"], **given)),
        ("quantile --p 0.9", lambda a, **given: elkit.quantile(a["loss"], 0.9, **given)),
        ("shortfall --p 0.9", lambda a, **given: elkit.expected_shortfall(a["loss"], 0.9, **given)),
        ("tail-index", lambda a, **given: elkit.mean(a["loss"], **given).tail_index()),
        ("mean --per gain", lambda a, **given: elkit.ratio_of_means(a["loss"], a["gain"], **given)),
        (
            "regress --on gain --no-intercept",
            lambda a, **given: elkit.regression(a["loss"], a[["gain"]], **given),
        ),
    ],
)
def test_a_command_takes_every_column_at_once(run_json, tables, flags, estimate):
    table = tables[0].assign(gain=np.resize([1.0, 3, 2, 5, 4], 400))
    table.to_csv("a.csv", index=False)
    command, *rest = flags.split()
    record = run_json(command, *SAMPLE.split(), *rest, *EVERY_COLUMN.split())
    wanted = estimate(table, k=30, m=0, **columns_of(table))
    found = [record[key] for key in ("estimate", "low", "high")]
    np.testing.assert_allclose(found, [wanted.estimate, *wanted.confidence_interval()], 1e-9)


@pytest.mark.exhaustive
def test_a_shared_tail_takes_every_column_at_once(run_json, files, tables):
    record = run_json("compare", *BASE["compare"].split(), "--shared-tail", *EVERY_COLUMN.split())
    a, b = map(columns_of, tables)
    pairs = {name: (a[name], b[name]) for name in a}
    wanted = elkit.compare(*(table["loss"] for table in tables), 30, 0, **pairs).difference
    assert [record["low"], record["high"]] == pytest.approx(wanted.confidence_interval(), 1e-9)
