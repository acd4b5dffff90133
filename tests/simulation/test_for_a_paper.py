"""A study's table as printed, as LaTeX and as a figure."""

import math

import pytest
from matplotlib.figure import Figure
from places import FIXTURES

import elkit
from elkit import SimulationTable

ROW = (
    SimulationTable.load(FIXTURES / "simulation-v1.json")
    .rows[0]
    ._replace(
        distribution="Law", confidence_level=0.95, replications=100, unbounded=0.0, failed=0, m=0
    )
)


def table_of(*changes):
    return SimulationTable(tuple(ROW._replace(**each) for each in changes), 0)


def test_the_printed_table_has_the_error_and_the_length():
    printed = str(table_of({"coverage_error": 0.0123, "median_length": 4.5678}))
    heading, row = printed.splitlines()
    for name, value in (("s.e.", "0.0123"), ("median length", "4.5678")):
        assert heading.index(name) + len(name) == row.index(value) + len(value)


def test_latex_has_the_settings_that_vary_and_users_text_stays_text(tmp_path):
    shared = {"n": 50, "coverage": 0.95, "coverage_error": 0.0218}
    table = table_of(
        shared | {"method": "mine", "k": 10, "median_length": 1234.5},
        shared | {"method": "a_b & 5% \\input{x}\n", "k": 20, "median_length": math.inf},
        shared | {"method": "$^~#<--", "k": None, "median_length": 0.5, "distribution": "[1]"},
    )
    table.save(tmp_path / "t.tex")
    assert (tmp_path / "t.tex").read_text().splitlines() == [
        r"% Needs \usepackage{booktabs}. seed = 0, m = 0, confidence_level = 0.95, "
        "replications = 100",
        r"\begin{tabular}{lrlrrrrr}",
        r"\toprule",
        r"Distribution & $n$ & Method & $k$ & Coverage & s.e. & Median length & Unbounded \\",
        r"\midrule",
        r"Law & 50 & mine & 10 & 0.950 & 0.022 & 1234 & 0.000 \\",
        r"Law & 50 & a\_b \& 5\% \textbackslash{}input\{x\}\textbackslash{}n & 20 & 0.950 & 0.022 "
        r"& $\infty$ & 0.000 \\",
        r"{[}1{]} & 50 & \$\textasciicircum{}\textasciitilde{}\#\textless{}-{}- & -- & 0.950 "
        r"& 0.022 & 0.500 & 0.000 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    with pytest.raises(ValueError, match="for typesetting"):
        SimulationTable.load(tmp_path / "t.tex")


def legend(ax):
    return {text.get_text().strip() for text in ax.get_legend().get_texts()}


def test_coverage_against_n_joins_the_sizes_that_follow_it():
    rows = [
        {"method": method, "n": n, "k": k, "coverage": n / 1000, "coverage_error": 0.01}
        for n in (900, 100)
        for method, k in (("_$mine$", n // 10), ("delta", None))
    ]
    ax = elkit.plot.coverage(table_of(*rows), ax=Figure().subplots())
    assert legend(ax) == {r"_\$mine\$", "delta", "nominal 95%"}
    line, _, (bars,) = ax.containers[0]
    assert line.get_xydata().tolist() == [[100, 0.1], [900, 0.9]]
    assert bars.get_segments()[0][:, 1] == pytest.approx([0.08, 0.12])


def test_length_against_k_has_level_lines_and_marks_what_is_unbounded():
    table = table_of(
        {"method": "mine", "k": 10, "median_length": math.inf},
        {"method": "mine", "k": 20, "median_length": 2.0},
        {"method": "mine", "k": "auto", "median_length": 3.0},
        {"method": "delta", "k": None, "median_length": 1.0},
    )
    ax = elkit.plot.length(table, ax=Figure().subplots())
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert lines["mine"] == [[10, math.inf], [20, 2]]
    assert lines["mine, k = auto"] == [[10, 3], [20, 3]]
    assert lines["delta"] == [[10, 1], [20, 1]]
    assert "unbounded" in legend(ax)
    assert legend(elkit.plot.length(table, "n", ax=Figure().subplots())) >= {"mine, k = 20"}


@pytest.mark.parametrize(
    ("table", "against", "message"),
    [
        ([], None, "table of elkit.simulate"),
        (table_of({}), "m", "'n' or 'k'"),
        (table_of({"k": "auto"}), "k", "No k"),
    ],
)
def test_what_cannot_be_drawn_is_refused(table, against, message):
    with pytest.raises(ValueError, match=message):
        elkit.plot.coverage(table, against)
