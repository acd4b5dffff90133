"""Values that are known only to be at least what is recorded."""

import numpy as np
import pytest
import risk_oracles as oracles
from scipy import stats

import elkit
from elkit._data.preparation import prepare
from elkit._data.table import Columns

CUT = stats.chi2.ppf(0.95, 1)
LOSSES = np.sort(elkit.datasets.danish())


def prepared(x, censored, k="auto", counts=None):
    options = {"m": 0, "tail": elkit.Pareto(), "axis": -1, "nan_policy": "raise"}
    return prepare(x, k=k, growth={1: 1.0, -1: 1.0}, columns=Columns(counts, censored), **options)


def size(x, censored, **options):
    return prepared(x, censored, **options).sides[1].size.tolist()


@pytest.mark.slow
def test_limits_that_differ_by_row_agree_with_brute_force():
    x = stats.pareto(4).ppf((np.arange(60) + 0.5) / 60)
    limits = np.resize([1.7, 2.0, np.inf], 60)
    order = np.argsort(np.minimum(x, limits))
    x, observed = np.minimum(x, limits)[order], (x < limits)[order]
    assert np.sum(~observed) == 3
    wanted = {
        elkit.mean: lambda v: oracles.censored_mean(x, v, 16, observed),
        lambda x, **o: elkit.expected_shortfall(x, 0.6, **o): lambda v: oracles.shortfall(
            x, 0.6, v, 16, 0, observed
        ),
        lambda x, **o: elkit.quantile(x, 0.99, **o): lambda v: oracles.in_pareto_tail(
            x, 0.99, v, 16, shortfall=False, observed=observed
        ),
    }
    for estimator, statistic in wanted.items():
        limits = estimator(x[::-1], k=16, m=0, censored=~observed[::-1]).confidence_interval()
        assert list(map(statistic, limits)) == pytest.approx([CUT] * 2, abs=1e-5)


@pytest.mark.exhaustive
def test_with_nothing_censored_the_answers_are_the_same():
    plain, marked = elkit.mean(LOSSES), elkit.mean(LOSSES, censored=np.zeros(len(LOSSES), bool))
    assert (marked.k, marked.k_reason) == (plain.k, plain.k_reason)
    assert marked.confidence_interval() == pytest.approx(plain.confidence_interval(), rel=1e-9)


def test_the_automatic_k_adds_its_size_to_the_censored_values():
    limits = np.array([[np.inf], [50], [10]])
    capped, marks = np.minimum(LOSSES, limits), limits <= LOSSES
    assert size(capped, np.zeros_like(marks))[1:] == [0, 0]  # the rule sees a cap
    assert size(capped, marks) == [*size(LOSSES, marks[0]), 7 + 57, 109 + 57]
    values, counts = np.unique(capped[2], return_counts=True)
    assert size(values, values == 10, counts=counts) == [109 + 57]


def test_the_automatic_k_reaches_the_lowest_limit_and_its_ties():
    x = np.round(LOSSES)
    marks = np.arange(len(x)) == np.argmax(x == 8)
    assert size(x, marks) == [np.sum(x >= 8) + 1]
    assert size(x, marks, k=np.sum(x >= 8)) == [np.sum(x >= 8)]
    with pytest.raises(ValueError, match=f"a k above {np.sum(x >= 8)}"):
        size(x, marks, k=np.sum(x >= 8) - 1)


def test_a_censored_value_in_the_body_is_refused():
    marks = np.arange(len(LOSSES)) == 1000
    with pytest.raises(ValueError, match="The automatic k does not reach"):
        size(LOSSES, marks)
    batch = prepared(np.stack([LOSSES] * 2), np.stack([marks, LOSSES > 100]))
    assert batch.faults.status.tolist() == ["censored_middle", "ok"]


def test_a_tail_needs_an_uncensored_value_beyond_its_threshold():
    with pytest.raises(ValueError, match="every value beyond the right threshold is censored"):
        size(np.minimum(LOSSES, 50), LOSSES >= 50, k=8)
    with pytest.raises(ValueError, match="must lie in the right tail, but with k = 0"):
        size(np.minimum(LOSSES, 50), LOSSES >= 50, k=0)
