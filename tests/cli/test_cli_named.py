"""The commands for skewness, kurtosis and inequality give what the library gives."""

from pathlib import Path

import numpy as np
import pytest
from cli_helpers import DANISH, LOSSES, expected, limits, save
from scipy import stats

import elkit


@pytest.mark.parametrize("name", ["skewness", "kurtosis"])
def test_the_shape(run_json, name):
    x = np.log(LOSSES[:1000])
    record = run_json(name, save("logs.csv", x=x), "--k", "0", "--m", "0")
    assert limits(record) == expected(getattr(elkit, name)(x, k=0, m=0))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("order", "absolute"), [(3, False), (4, False), (1.5, True)])
def test_the_usual_interval_for_a_central_moment_allows_for_the_mean(run_json, order, absolute):
    def moment(sample):
        deviation = sample - sample.mean()
        return np.mean((abs(deviation) if absolute else deviation) ** order)

    x = np.log(LOSSES[:1000])
    left_out = [moment(np.delete(x, row)) for row in range(len(x))]
    jackknife = np.sqrt((len(x) - 1) * np.var(left_out))
    flags = ["--order", order, "--central", *["--absolute"] * absolute, "--k", 0, "--m", 0]
    found = run_json("moment", save("logs.csv", x=x), *flags, "--compare")["baselines"]["normal"]
    assert found["estimate"] == pytest.approx(moment(x))
    assert found["high"] - found["estimate"] == pytest.approx(1.96 * jackknife, rel=0.01)


@pytest.mark.slow
def test_the_gini_coefficient_and_a_table_of_top_shares(run, run_json):
    assert limits(run_json("gini", *DANISH)) == expected(elkit.gini(LOSSES, k=58))
    rows = run_json("top-share", *DANISH, "--p", "0.01,0.1")["results"]
    for row, p in zip(rows, (0.01, 0.1), strict=True):
        assert limits(row) == expected(elkit.top_share(LOSSES, p, k=58))
    assert "The top share, with" in run("top-share", *DANISH, "--p", "0.01,0.1")[1]


def test_incomes_with_a_negative_total_are_refused(run):
    code, _, err = run("gini", save("incomes.csv", income=LOSSES - 4))
    assert (code, "needs a positive total" in err) == (1, True)


def test_l_moments(run_json):
    path, sizes = save("losses.csv", x=LOSSES[:60]), ["--k", 0, "--m", 0]
    for flags, standardize in (([], True), (["--no-standardize"], False)):
        found = run_json("lmoment", path, "--order", 3, *flags, *sizes)["estimate"]
        assert found == pytest.approx(stats.lmoment(LOSSES[:60], 3, standardize=standardize))


def test_a_study_with_a_baseline_replaces_only_its_own_latex(run):
    study = ["simulate", "--law", "pareto:3", "--n", 50, "--method", "delta", "--out", "t.tex"]
    assert run(*study)[0] == run(*study)[0] == 0
    text = Path("t.tex").read_text()
    assert "Pareto(3) & 50 & delta & " in text
    Path("t.tex").write_text(text.replace("delta", "Delta"))
    assert "has been changed" in run(*study)[2]


@pytest.mark.exhaustive
def test_a_survey_with_weights_and_top_coding_and_its_lorenz_curve(run_json):
    x, weights = np.minimum(LOSSES, 50), np.resize([1.0, 2.5, 0.5], len(LOSSES))
    flags = ["--column", "income", "--weights", "w", "--censored-at", 50, "--plot", "curve.svg"]
    record = run_json("gini", save("survey.csv", income=x, w=weights), *flags)
    result = elkit.gini(x, weights=weights, censored=x == 50)
    assert limits(record) == expected(result)
    assert f"Gini {result.estimate:.3f}" in Path("curve.svg").read_text(encoding="utf-8")
