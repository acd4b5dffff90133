"""`elkit.sweep`, `elkit sweep` and the plots."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import elkit
from elkit._cli.main import main

LOSSES = elkit.datasets.danish()


@pytest.fixture
def ax():
    return Figure().subplots()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_each_row_is_the_interval_for_its_k():
    table = elkit.sweep(LOSSES, confidence_level=0.9)
    assert (table.side, table.k[0], table.k[-1]) == ("right", 14, 228)
    for row in (0, 15, -1):
        single = elkit.mean(LOSSES, k=table.k[row])
        found = (table.estimate[row], table.low[row], table.high[row])
        np.testing.assert_allclose(found, (single.estimate, *single.confidence_interval(0.9)), 1e-8)


def test_options_reach_the_method():
    table = elkit.sweep(LOSSES, [30, 58], method=elkit.moment, order=0.5)
    assert table.estimate[1] == pytest.approx(elkit.moment(LOSSES, 0.5, k=58).estimate, rel=1e-10)


def test_negative_data_sweep_the_left_tail():
    def spy(x, k, m):
        assert (k, m[0], m[-1]) == ("auto", 14, 228)
        return elkit.mean(-x, k=m)  # mirrored, to share a compiled kernel

    assert elkit.sweep(-LOSSES, method=spy).side == "left"


def test_a_bad_size_spoils_no_other():
    with pytest.warns(elkit.ElkitWarning, match="too_few"):
        table = elkit.sweep(LOSSES, [58, 5000])
    assert list(table.status) == ["ok", "too_few"]
    assert np.isnan(table.low[1])
    assert "3.099198" in str(table)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (LOSSES, {"k": 30, "m": 0}, "nothing to sweep"),
        (LOSSES, {"k": [[30]]}, "flat lists"),
        (LOSSES, {"k": []}, "empty"),
        (LOSSES, {"k": 30}, "sweep is over m.*Give k a list"),
        (LOSSES, {"confidence_level": 95}, "pass 0.95"),
        (LOSSES, {"confidence_level": [0.9, 0.95]}, "one confidence_level"),
        (LOSSES.reshape(2, -1), {}, "one sample"),
        (LOSSES[:6], {}, "too few"),
        (np.append(LOSSES, np.nan), {}, "NaN"),
    ],
)
def test_a_bad_sweep_is_refused(x, options, message):
    with pytest.raises(ValueError, match=message):
        elkit.sweep(x, **options)


def test_a_sweep_with_no_interval_at_all_is_refused():
    with pytest.warns(elkit.ElkitWarning), pytest.raises(ValueError, match="'constant'"):
        elkit.sweep(np.ones(500))


def test_the_command_gives_json_and_a_picture(capsys, tmp_path):
    picture = tmp_path / "sweep.svg"
    command = ["sweep", "--dataset", "danish", "--k", "16:58:42", "--json", "--plot", str(picture)]
    assert main(command) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["k"] == [16, 58]
    assert record["high"] == ["Infinity", pytest.approx(3.922157, abs=1e-6)]
    assert "unbounded" in picture.read_text()


def test_the_command_prints_a_table(capsys):
    assert main(["sweep", "--dataset", "danish", "--k", "20,58"]) == 0
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.split() == ["58", "0", "3.376043", "3.099198", "3.922157", "ok"]


@pytest.mark.parametrize("sizes", ["50:20", "1:9:0", "2:9:1:1", "20,x", "2:99999999", "20,", "1,5"])
def test_the_command_refuses_bad_sizes(capsys, sizes):
    assert main(["sweep", "--dataset", "danish", "--k", sizes]) != 0
    assert capsys.readouterr().err.startswith("elkit: error:")


def test_the_profile_crosses_its_cut_at_the_limits(ax):
    result = elkit.mean(LOSSES, k=58)
    assert elkit.plot.profile(result, ax=ax) is ax
    drawn = lines(ax)
    np.testing.assert_allclose(drawn["95% cut"][:, 1], stats.chi2(1).ppf(0.95))
    at_limits = np.interp([3.099198, 3.922157], *drawn["statistic"].T)
    np.testing.assert_allclose(at_limits, stats.chi2(1).ppf(0.95), rtol=2e-3)
    assert not ax.texts


def test_an_unbounded_profile_runs_off_the_axes(ax):
    elkit.plot.profile(elkit.mean(LOSSES, k=16), ax=ax)
    assert [text.get_text() for text in ax.texts] == ["unbounded"]
    (band,) = ax.patches
    assert band.get_x() + band.get_width() == pytest.approx(ax.get_xlim()[1])


def test_the_sweep_marks_exactly_the_infinite_limits(ax):
    table = elkit.sweep(LOSSES)
    marks = lines(elkit.plot.sweep(table, ax=ax))["unbounded"]
    np.testing.assert_array_equal(marks[:, 0], table.k[np.isinf(table.high)])
    assert (marks[:, 1] == ax.get_ylim()[1]).all()


def test_the_hill_plot_is_the_estimate_that_the_likelihood_fits(ax):
    curve = dict(lines(elkit.plot.hill(-LOSSES, side="left", ax=ax))["Hill estimate"])
    assert curve[58] == pytest.approx(elkit.mean(LOSSES, k=58).optimum().alpha_right, rel=1e-9)


def test_the_fitted_tail_is_the_optimum(ax):
    result = elkit.mean(LOSSES, k=58)
    drawn, best = lines(elkit.plot.tail_fit(result, ax=ax)), result.optimum()
    x, share = drawn["Pareto fit"].T
    np.testing.assert_allclose(share, best.c_right * x**-best.alpha_right, rtol=1e-9)
    np.testing.assert_array_equal(drawn["tail"][:, 0], np.sort(LOSSES)[:-59:-1])


def test_an_unbounded_region_runs_off_the_axes(ax):
    # A stand-in whose region is known: a half disc that opens to the right.
    angles = np.linspace(np.pi / 2, 3 * np.pi / 2, 21)
    rim = np.vstack([np.c_[np.cos(angles), np.sin(angles)], [1e6, -1], [np.inf, 0], [1e6, 1]])
    result = elkit.mean(LOSSES, k=58)
    result.estimate, result.confidence_region = np.zeros(2), lambda level, components: rim
    drawn = lines(elkit.plot.region(result, ax=ax))
    np.testing.assert_array_equal(drawn["95% region"][:21], rim[:21])
    left, right = ax.get_xlim()
    assert left < -1 < 0 < right < 10
    np.testing.assert_array_equal(drawn["unbounded"], [[right, 0]])


def test_the_report_has_four_plots_and_a_plain_title(tmp_path):
    figure = elkit.plot.report(LOSSES, elkit.mean(LOSSES, k=58), title=r"$\nosuch$ in US$")
    assert [bool(ax.lines) for ax in figure.axes] == [True] * 4
    assert "3.0992 to 3.9222" in figure.get_suptitle()
    figure.savefig(tmp_path / "report.png", dpi=30)  # mathtext would refuse this title


def test_the_reports_sweep_passes_through_the_chosen_size():
    result = elkit.mean(LOSSES, k=61, m=0)
    curves = [dict(line.get_xydata()) for line in elkit.plot.report(LOSSES, result).axes[1].lines]
    assert any(curve.get(61) == pytest.approx(result.estimate) for curve in curves)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: elkit.plot.profile(LOSSES), "takes a result"),
        (lambda: elkit.plot.profile(elkit.mean(LOSSES, k=[20, 30])), "batch"),
        (lambda: elkit.plot.sweep(elkit.mean(LOSSES)), r"takes elkit\.sweep"),
        (lambda: elkit.plot.region(elkit.mean(LOSSES)), "two parameters"),
        (lambda: elkit.plot.hill(-LOSSES), "other side"),
        (lambda: elkit.plot.hill(LOSSES, side="up"), "'right' or 'left'"),
        (lambda: elkit.plot.report(2 * LOSSES, elkit.mean(LOSSES)), "not the sample"),
    ],
)
def test_a_plot_refuses_what_it_cannot_draw(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
