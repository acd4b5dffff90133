"""Run the examples in the README and the manual, and check the figures that they show."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import elkit
from elkit._cli.main import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run[^\n]*\n\s*)?^```(python|console)\n(.*?)^```", re.S | re.M)
QUICK = ("big-data", "choosing-k")


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, text) for skipped, language, text in found if not skipped]


PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.stem not in QUICK else [])
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if blocks(page)
]


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """Work in a folder that holds the files which the examples name."""
    monkeypatch.chdir(tmp_path)
    loss = elkit.datasets.danish()[:600]
    claims = pd.DataFrame({"region": np.resize(["north", "south"], 600), "loss": loss})
    claims.to_excel("claims.xlsx", index=False)
    claims.to_csv("claims.csv", index=False)
    trial = pd.DataFrame({"arm": np.resize(["treatment", "control"], 600), "revenue": loss})
    trial.to_csv("experiment.csv", index=False)
    for arm, rows in trial.groupby("arm"):
        rows.to_csv(f"{arm}.csv", index=False)
    user = np.arange(600) // 3
    orders = pd.DataFrame({"user": user, "arm": np.where(user % 2, "new", "old"), "spent": loss})
    orders.to_csv("orders.csv", index=False)
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def run_python(text, namespace):
    """Run a block. The decimals in a comment after an expression must be among its values."""
    for statement in ast.parse(text).body:
        comment = text.splitlines()[statement.end_lineno - 1].partition("  # ")[2]
        figures = re.findall(r"(-?\d+\.(\d+))", comment)
        if not isinstance(statement, ast.Expr) or not figures:
            exec(ast.unparse(statement), namespace)
            continue
        values = np.ravel(eval(ast.unparse(statement), namespace))
        for figure, decimals in figures:
            assert figure in [f"{value:.{len(decimals)}f}" for value in values], comment


def run_console(text, capsys):
    """Run a block's elkit commands, which must print the lines shown under them."""
    for command, shown in re.findall(r"^\$ elkit ([^\n]*)\n((?:(?!\$ )[^\n]*\n)*)", text, re.M):
        capsys.readouterr()
        assert main(shlex.split(command, comments=True)) == 0, command
        printed = " ".join("".join(capsys.readouterr()).split())
        # Figures of many digits vary in the last place between machines.
        for line in shown.splitlines():
            if "..." not in line and not re.search(r"\d{9}|\de-\d", line):
                assert " ".join(line.split()) in printed, command


@pytest.mark.exhaustive(
    but=["README.md", "tutorial.md", "command-line.md", "big-data.md", "choosing-k.md"]
)
@pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")
@pytest.mark.usefixtures("readers_folder")
@pytest.mark.parametrize("page", PAGES)
def test_examples_run_and_give_what_is_shown(page, capsys):
    namespace = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "python":
            run_python(text, namespace)
        else:
            run_console(text, capsys)


def test_a_wrong_figure_is_caught():
    run_python("(1 / 3, 2.5)  # 0.33 to 2.5", {})
    with pytest.raises(AssertionError):
        run_python("(1 / 3, 2.5)  # 0.34 to 2.5", {})
