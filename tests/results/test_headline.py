"""One short sample is solved by one program, and the rest of its result is made on demand."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import elkit
from elkit._data import preparation
from elkit._results import headline


def heavy(n, seed=0, alpha=1.8):
    return np.random.default_rng(seed).standard_exponential(n) ** (-1 / alpha)


def with_refunds(n, seed):
    return heavy(n, seed) * np.where(np.arange(n) % 100, 1, -0.01)


SAMPLES = {
    "heavy": heavy,
    "light": lambda n, seed: np.random.default_rng(seed).uniform(size=n),
    "no mean": lambda n, seed: heavy(n, seed, 0.9),
    "rounded": lambda n, seed: heavy(n, seed).round(1),
    "refunds": with_refunds,
    "two-sided": lambda n, seed: np.random.default_rng(seed).standard_t(2, n),
    "offset": lambda n, seed: heavy(n, seed) + 300,
    "outlier": lambda n, seed: np.append(heavy(n - 1, seed), -1e5),
}
CALLS = {"default": {}, "stated": {"k": 6, "m": 0}, "pareto": {"tail": elkit.Pareto()}}


def told(x, **options):
    """All that the call tells at once, and its limits at two levels."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = elkit.mean(x, **options)
    limits = [*result.confidence_interval(), *result.confidence_interval(0.9)]
    said = result.n, result.k, result.m, result.status, [str(each.message) for each in caught]
    return np.ravel([result.estimate, *limits]), said


@pytest.fixture
def preparations(monkeypatch):
    """Gains an entry each time that NumPy prepares a sample."""
    seen, real = [], preparation.checked

    def counted(observations, settings):
        seen.extend([settings] * isinstance(observations.n, np.ndarray))
        return real(observations, settings)

    monkeypatch.setattr(preparation, "checked", counted)
    return seen


@pytest.mark.exhaustive(
    but=[f"{law}-default" for law in ("heavy", "light", "rounded", "refunds")]
    + [f"{law}-stated" for law in ("heavy", "no mean", "outlier")]
)
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("law", SAMPLES)
def test_the_answer_is_a_batchs_and_does_not_depend_on_earlier_calls(law, call, monkeypatch):
    for seed, n in enumerate([20, 36, 150, 700, 1024]):
        x, options = SAMPLES[law](n, seed), CALLS[call]
        after_another = told(x, **options)
        after_itself = told(x, **options)
        monkeypatch.setattr(headline, "_last_forms", {})
        first = told(x, **options)
        for numbers, said in (after_another, after_itself):
            np.testing.assert_array_equal(numbers, first[0])
            assert said == first[1]
        numbers, said = told(x[None], axis=1, **options)
        assert first[0] == pytest.approx(numbers, rel=1e-8, nan_ok=True)
        assert first[1][:4] == tuple(each.item() for each in said[:4])


@pytest.mark.parametrize("options", [{}, {"k": 30, "m": 0}])
@pytest.mark.parametrize("container", [np.array, np.ndarray.tolist, pd.Series])
def test_the_host_prepares_a_sample_only_when_more_is_asked(container, options, request):
    elkit.mean(heavy(400, 1), **options)
    preparations = request.getfixturevalue("preparations")
    result = elkit.mean(container(heavy(500)), **options)
    limits = result.confidence_interval()
    assert limits.low < result.confidence_interval(0.8).low < result.estimate
    assert not preparations
    assert result.confidence_set()[:2] == limits
    assert result.statistic(limits.low) == pytest.approx(3.841458820694124, rel=1e-8)
    assert len(preparations) == 1


def test_what_is_asked_later_is_of_the_sample_as_it_was():
    x = heavy(500)
    summary, result = str(elkit.mean(x)), elkit.mean(x)
    x[:] = 0
    assert str(pickle.loads(pickle.dumps(result))) == str(result) == summary


@pytest.mark.parametrize(
    ("bad", "message"), [(np.nan, "NaN"), (np.inf, "infinite"), (-np.inf, "infinite")]
)
def test_a_bad_value_is_refused_after_a_good_sample(bad, message):
    elkit.mean(x := heavy(500))
    with pytest.raises(ValueError, match=message):
        elkit.mean(np.append(x, bad))


def test_other_faults_are_refused_after_a_good_sample():
    elkit.moment(x := heavy(500), 0.5, k=30, m=0)
    for bad, message in (
        (np.append(x, -1), "negative"),
        (np.ones(99), "constant"),
        (x[:31], "large"),
    ):
        with pytest.raises(ValueError, match=message):
            elkit.moment(bad, 0.5, k=30, m=0)


def test_a_misfit_warns_each_time():
    x = np.append(heavy(500, alpha=6), 10 * heavy(40, alpha=1.2))
    for _ in range(2):
        with pytest.warns(elkit.ElkitWarning, match="does not fit"):
            elkit.mean(x, k=200, m=0)


def test_dates_still_make_a_series():
    x = heavy(500)
    elkit.mean(x, k=30, m=0)
    dated = elkit.mean(pd.Series(x, pd.date_range("2020", periods=500)), k=30, m=0)
    assert dated.design_effect == elkit.mean(x, k=30, m=0, time_series=True).design_effect != 1


def test_jaxs_search_for_nans_leaves_elkit_alone():
    expected = elkit.mean(x := heavy(500), k=30, m=0).statistic(2.0)
    with jax.debug_nans(True):
        assert elkit.mean(x, k=30, m=0).statistic(2.0) == expected
