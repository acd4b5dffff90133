"""Tables from pandas, polars and pyarrow: categories, dates, names, indexes and zero weights."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import elkit
from elkit._data import factors, validation

RNG = np.random.default_rng(0)
N = 60
AGE, ZONE = RNG.uniform(size=N), np.resize([7, 1, 2], N)
Y = (1 + AGE) * (1 + RNG.pareto(4, N))
TEXT = [f"zone {each}" for each in np.resize([10, 1, 2], N)]
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(day) for day in range(N)]
TAILS = {"k": 15, "m": 0}
TABLES = pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])


def answers(result):
    return np.array([result.estimate, *result.confidence_interval()])


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"one": 1, "zone": pd.Categorical(ZONE, [1, 2, 5, 7])}),
        pd.DataFrame({"one": 1, "zone": pd.Series(ZONE.astype(str), dtype=object)}),
        pd.DataFrame({"one": 1, "zone": ZONE.astype(str)}),
        pl.DataFrame(
            {"one": np.ones(N), "zone": pl.Series(ZONE.astype(str), dtype=pl.Categorical)}
        ),
        pa.table({"one": np.ones(N), "zone": pa.array(ZONE).dictionary_encode()}),
    ],
)
def test_categories_get_a_coefficient_each_against_the_first(X):
    design, names = factors.expand(X)
    assert names == ("one", "zone: 2 vs 1", "zone: 7 vs 1")
    np.testing.assert_array_equal(design, np.column_stack([np.ones(N), ZONE == 2, ZONE == 7]))


@TABLES
def test_with_no_constant_the_first_factor_keeps_every_category(table):
    _, names = factors.expand(table({"z": TEXT, "age": AGE, "sex": ["f", "m"] * 30}))
    assert names == ("z: zone 1", "z: zone 2", "z: zone 10", "age", "sex: m vs f")


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(pd.Categorical(["b", "a", None], ["b", "a"]), name="c"),
        pl.Series("c", ["b", "a", None], pl.Enum(["b", "a"])),
        pa.table({"c": pa.DictionaryArray.from_arrays([0, 1, None], ["b", "a"], ordered=True)}),
    ],
)
def test_a_stated_order_is_kept_and_a_missing_category_is_nan(column):
    design, names = factors.expand(column)
    assert names == ("c: b", "c: a")
    np.testing.assert_array_equal(design, [[1, 0], [0, 1], [np.nan, np.nan]])


def test_a_regression_on_a_categorical_is_the_one_on_its_indicators():
    result = elkit.regression(Y, pd.DataFrame({"one": 1, "z": pd.Categorical(ZONE // 7)}), **TAILS)
    plain = elkit.regression(Y, np.column_stack([np.ones(N), ZONE == 7]), **TAILS)
    np.testing.assert_array_equal(result.profile("z: 1 vs 0").estimate, plain.estimate[1])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (AGE.astype(str), "convert it to numbers"),
        (["a"] * N, "Leave it out"),
        ([1, "?"] * 30, "mixes"),
    ],
)
def test_text_that_is_no_factor_is_refused(column, message):
    with pytest.raises(ValueError, match=f"'c' of X.*{message}"):
        elkit.regression(Y, pd.DataFrame({"one": 1, "c": column}))


@TABLES
@pytest.mark.parametrize(
    "column",
    [DAYS, np.array(DAYS, "datetime64[us]"), np.arange(N).astype("timedelta64[us]")],
    ids=["date", "datetime", "duration"],
)
def test_dates_are_refused(table, column):
    frame = table({"age": AGE, "when": column})
    for call in (
        lambda: elkit.regression(Y, frame),
        lambda: elkit.mean(frame),
        lambda: elkit.estimating_equations(Y, lambda x, t, z: x - t, 0.0, covariates=frame),
    ):
        with pytest.raises(ValueError, match=r"(?s)(?=.*'when').*(date|duration)"):
            call()


@TABLES
def test_every_table_gives_its_names_and_its_numbers(table):
    frame = table({"one": np.ones(N, int), "age": AGE})
    np.testing.assert_array_equal(validation.numbers(frame), np.column_stack([np.ones(N), AGE]))
    assert elkit.regression(Y, frame, **TAILS).to_pandas().index.tolist() == ["one", "age"]


def test_a_number_that_also_names_a_column_is_a_position_with_a_warning():
    result = elkit.regression(Y, pd.DataFrame({1: np.ones(N), "age": AGE}), **TAILS)
    with pytest.warns(elkit.ElkitWarning, match="position.*'age'.*pass '1'"):
        assert result.profile(1).estimate == result.estimate[1]
    assert result.profile("1").estimate == result.profile(0).estimate
    assert "age" in str(result)  # which asks for each position, and must not warn
    elkit.regression(Y, pd.DataFrame({0: np.ones(N), 1: AGE}), **TAILS).profile(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, other: elkit.ratio_of_means(x, other, **TAILS),
        lambda x, other: elkit.mean(x, counts=other, **TAILS),
        lambda x, other: elkit.regression(x, other.to_frame("z").assign(one=1), **TAILS),
    ],
)
def test_series_are_paired_by_position_with_a_warning_if_the_index_disagrees(call):
    x, other = pd.Series(Y), pd.Series(ZONE)
    wanted = call(x, other).estimate
    with pytest.warns(elkit.ElkitWarning, match="same index in another order.*reindex"):
        np.testing.assert_array_equal(call(x, other.set_axis(range(N)[::-1])).estimate, wanted)
    np.testing.assert_array_equal(call(x, other.set_axis(range(N, 2 * N))).estimate, wanted)


def test_so_are_the_columns_of_a_plot():
    marks = pd.Series(Y.max() == Y, range(N)[::-1])
    with pytest.warns(elkit.ElkitWarning, match="x and censored have the same index"):
        elkit.plot.hill(pd.Series(Y), censored=marks, ax=Figure().subplots())


@pytest.mark.slow
def test_rows_of_weight_zero_are_left_out():
    weights = np.where(ZONE == 2, 0.0, 1 + AGE)
    x = np.where(weights > 0, Y, np.resize([1e9, np.nan, np.inf, -5.0], N))
    found, wanted = (
        elkit.mean(x, weights=weights),
        elkit.mean(Y[ZONE != 2], weights=weights[ZONE != 2]),
    )
    assert (found.n, found.k, str(found)) == (40, wanted.k, str(wanted))
    np.testing.assert_allclose(answers(found), answers(wanted), rtol=1e-12)


def test_weights_that_leave_nothing_or_are_negative_are_refused():
    with pytest.raises(ValueError, match=r"whose weights are not zero \(0\)"):
        elkit.mean(Y, weights=np.zeros(N))
    with pytest.raises(ValueError, match="positive or zero, not -1"):
        elkit.mean(Y, weights=np.append(-1, AGE[1:]))
