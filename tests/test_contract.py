"""What every estimator promises. A new one joins with a line in `ESTIMATORS`.

Compiling is the cost, so all samples have one length and one k, and a call has every column or
none. Without --exhaustive, every estimator is called plainly and must hand on every option, but
only the mean and the quantile solve with the options.

The tails other than Pareto cost a minute or more for each estimator, so only those two meet them,
unless ELKIT_EVERY_TAIL=1 is set. So it is with clusters and bounds under a trace, which `compare`
meets too.
"""

import os
import pickle
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from operator import attrgetter, methodcaller
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_estimators import mld, theil
from scipy import stats

import elkit
from elkit._data.dependence import Clusters, TimeOrder
from elkit._estimators.compare import TwoMeans
from elkit._estimators.estimand import Estimand
from elkit._model.sample import RIGHT
from elkit._runtime import batches

pytestmark = pytest.mark.filterwarnings("ignore::elkit.ElkitWarning")

N, K = 200, 50
CUT = stats.chi2.ppf(0.95, 1)
COLUMNS = ("weights", "counts", "censored")
BOUNDS = (0.5, 15.0)


class Column(NamedTuple):
    """Stands in an estimator's arguments for the sample's column of this name."""

    name: str


class Estimator(NamedTuple):
    """How to call an estimator, after its sample."""

    function: str | Callable  # the eager one, or its name in elkit
    arguments: tuple = ()
    keywords: tuple = ()  # pairs of a name and a value
    scalar: Callable = lambda result: result  # picks the scalar result that is checked
    arms: int = 1  # with two, each of the columns is a pair
    steps: bool = False  # whether its statistic jumps
    quick: bool = False  # whether the quick tests compile its plain kernels anyway
    heavy: int = 6  # a power of the sample that has a tail too heavy for it


def excess(x):
    return jnp.maximum(x - 1.5, 0.0)


def premium(s):
    return s**0.8


def mean_and_log(x, theta):
    return jnp.stack([x - theta[0], jnp.log(x) - theta[1]])


# At p = 0.76 a quantile's interval spans the threshold, so the middle and the tail both take part.
ESTIMATORS = {
    "mean": Estimator("mean", quick=True),
    "moment": Estimator("moment", (1.5,)),
    "variance": Estimator("variance"),
    "expectation": Estimator("expectation", (excess,)),
    "quantile": Estimator("quantile", (0.76,), steps=True, quick=True),
    "shortfall": Estimator("expected_shortfall", (0.76,)),
    "left_shortfall": Estimator("expected_shortfall", (0.3,), (("side", "left"),)),
    "ratio_of_means": Estimator("ratio_of_means", (Column("exposure"),)),
    "regression": Estimator("regression", (Column("design"),), scalar=methodcaller("profile", 1)),
    "equations": Estimator(
        "estimating_equations", (mean_and_log, (2, 1)), scalar=methodcaller("profile", 0)
    ),
    "compare": Estimator("compare", scalar=attrgetter("ratio"), arms=2),
    "central_moment": Estimator("moment", (1.5,), (("central", True), ("absolute", True))),
    "skewness": Estimator("skewness", heavy=3),  # the kurtosis has the same kernels
    "distorted_mean": Estimator("distorted_mean", (premium,)),
    "gini": Estimator("gini"),
    "top_share": Estimator("top_share", (0.24,)),
    "layer": Estimator("layer", (1.5,)),
    "tail_index": Estimator("tail_index"),
    "lskewness": Estimator("lmoment", (3,)),
    "lscale": Estimator("lmoment", (2,)),
    "theil": Estimator(theil),
    "mld": Estimator(mld),
}

CROSSED = list(ESTIMATORS) if os.environ.get("ELKIT_EVERY_TAIL") == "1" else ["mean", "quantile"]
# One for each kind of kernel.
BATCHED = ["mean", "quantile", "variance", "shortfall", "compare", "gini", "tail_index"]
TAILS = {
    "pareto": elkit.Pareto(),
    "generalized": elkit.GeneralizedPareto(),
    "tempered": elkit.TemperedPareto(),
    "robust": "robust",
}


def each_estimator(test):
    return pytest.mark.exhaustive(but=["mean", "quantile"])(every_estimator(test))


every_estimator = pytest.mark.parametrize("name", ESTIMATORS)
each_plain_call = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if e.quick else pytest.mark.slow)
        for name, e in ESTIMATORS.items()
    ],
)


def draw(rng):
    """The columns of one arm. The tail is light enough for every limit to be finite."""
    dose = rng.uniform(size=N)
    x = (1 + dose) * (1 + rng.pareto(5, N))
    return {
        "x": x,
        "exposure": 1.0 + rng.poisson(2, N),
        "design": np.column_stack([np.ones(N), dose]),
        "weights": rng.lognormal(0, 0.4, N),
        "counts": rng.permutation(np.resize([0, 1, 2, 1], N)),  # so that repeats number N too
        "censored": np.isin(np.argsort(np.argsort(-x)), [0, 2, 3, 6]),
        "clusters": np.argsort(np.argsort(dose)) // 4,
    }


# A sample is a pair of arms, of which most estimators see only the first.
RNG = np.random.default_rng(0)
SAMPLES = [(draw(RNG), draw(RNG)) for _ in range(5)]  # fewer would be solved one by one
SAMPLE = SAMPLES[0]
NEUTRAL = {"weights": np.full(N, 2.5), "counts": np.ones(N, int), "censored": np.zeros(N, bool)}


def changed(sample, **columns):
    return tuple(arm | columns for arm in sample)


def stacked(samples):
    return jax.tree.map(lambda *columns: np.stack(columns), *samples)


def call(name, sample, columns=(), *, pure=False, **options):
    """The estimator's whole result, given those of the sample's columns that are named."""
    entry = ESTIMATORS[name]
    function, arms = entry.function, sample[: entry.arms]
    if isinstance(function, str):
        function = getattr(elkit.pure if pure else elkit, function)
    elif pure:
        function = function.pure

    def filled(argument):
        return arms[0][argument.name] if isinstance(argument, Column) else argument

    for column in columns:
        options[column] = tuple(arm[column] for arm in arms) if len(arms) > 1 else arms[0][column]
    options |= {keyword: filled(argument) for keyword, argument in entry.keywords}
    return function(*(arm["x"] for arm in arms), *map(filled, entry.arguments), k=K, m=0, **options)


def fit(name, sample, columns=(), **options):
    return ESTIMATORS[name].scalar(call(name, sample, columns, **options))


@cache
def probe(name):
    """A value that is not the estimate, and that every sample can reach."""
    result = fit(name, SAMPLE)
    low, high = result.confidence_interval()
    return 0.3 * result.estimate + 0.7 * (high if high < np.inf else low)


def answers(name, result):
    """The estimate, the limits and a statistic."""
    return result.estimate, *result.confidence_interval(0.95), result.statistic(probe(name))


def assert_same(found, expected):
    assert np.isfinite(expected).all()  # or two failures would agree
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def assert_test_and_interval_agree(name, result):
    limits = np.array(result.confidence_interval(0.95))
    assert limits[0] < result.estimate < limits[1]
    assert result.statistic(result.estimate) == pytest.approx(0, abs=1e-7)
    ways = np.array([-1, 1])[np.isfinite(limits)]
    limits = limits[np.isfinite(limits)]
    assert len(limits)
    assert np.all(result.statistic(limits + ways * 1e-5 * np.abs(limits)) > CUT)
    statistic, pvalue = result.test(limits)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1), 1e-9)
    if ESTIMATORS[name].steps:
        assert np.all(statistic <= CUT * (1 + 1e-6))
    else:
        assert statistic == pytest.approx(CUT, 1e-6)


@each_plain_call
def test_the_test_and_the_interval_agree(name):
    assert_test_and_interval_agree(name, fit(name, SAMPLE))


@each_plain_call
def test_levels_nest(name):
    result = fit(name, SAMPLE)
    levels = (0.5, 0.9, 0.95, 0.99, 0.999)
    low, high = np.transpose([result.confidence_interval(level) for level in levels])
    assert (low[1:] <= low[:-1]).all()
    assert (high[1:] >= high[:-1]).all()


@pytest.mark.exhaustive(but=BATCHED)
@each_plain_call
def test_a_batch_equals_its_rows(name, monkeypatch):
    plans, plan = [], batches._plan
    monkeypatch.setattr(batches, "_plan", lambda *given: plans.append(plan(*given)) or plans[-1])
    expected = [answers(name, fit(name, sample)) for sample in SAMPLES]
    for_one = set(plans)
    assert_same(np.transpose(answers(name, fit(name, stacked(SAMPLES), axis=1))), expected)
    assert set(plans) - for_one, "The batch was solved as single samples are."


@every_estimator
@pytest.mark.parametrize("pure", [False, True], ids=["eager", "pure"])
@pytest.mark.parametrize("dependence", ["clusters", "time_series"])
def test_every_option_reaches_the_likelihood(name, pure, dependence, monkeypatch):
    """Nothing is solved: the call stops where its split data would be fitted."""

    class Reached(Exception):
        pass

    def stop(_, prepared):
        raise Reached(prepared)

    for kind, way in product((Estimand, TwoMeans), ("result", "fit")):
        monkeypatch.setattr(kind, way, stop)
    options = {"bounds": BOUNDS, "tail": TAILS["generalized"], "nan_policy": "propagate"}
    options |= {"time_series": True} if dependence == "time_series" else {}
    columns = (*COLUMNS, "clusters") if dependence == "clusters" else COLUMNS
    estimate = partial(call, name, columns=columns, pure=pure, axis=1, **options)
    with jax.enable_x64(True), pytest.raises(Reached) as stopped:
        (partial(jax.eval_shape, estimate) if pure else estimate)(stacked(SAMPLES))
    (prepared,) = stopped.value.args
    rows, settings = prepared.observations, prepared.settings
    assert type(rows.dependence) is (Clusters if dependence == "clusters" else TimeOrder)
    assert rows.table.weights.shape == rows.table.censored.shape == rows.table.values.shape
    assert pure or set(rows.table.counts.flat) == {0, 1, 2}
    assert (settings.k, settings.m, settings.nan_policy) == (K, 0, "propagate")
    assert (settings.models[RIGHT], len(settings.bounds)) == (TAILS["generalized"], 2)
    assert prepared.faults.shape == (len(SAMPLES),)


@each_plain_call
def test_a_result_pickles(name):
    result, scalar = call(name, SAMPLE), ESTIMATORS[name].scalar
    copy = pickle.loads(pickle.dumps(result))
    assert answers(name, scalar(copy)) == answers(name, scalar(result))
    assert copy.summary() == result.summary()


@pytest.mark.exhaustive(but=BATCHED)
@each_plain_call
def test_each_sample_has_a_tuple_of_cautions(name):
    batch = fit(name, stacked(SAMPLES), axis=1)
    assert len(batch.cautions) == len(SAMPLES)
    for row, sample in enumerate(SAMPLES):
        alone = fit(name, sample).cautions
        for cautions in (alone, batch.cautions[row]):
            assert isinstance(cautions, tuple)
            assert all(isinstance(each, elkit.Caution) and each.message for each in cautions)
        assert [each.kind for each in batch.cautions[row]] == [each.kind for each in alone]


@pytest.mark.slow
@each_estimator
def test_equal_weights_single_counts_and_no_censored_value_change_nothing(name):
    result = fit(name, changed(SAMPLE, **NEUTRAL), COLUMNS)
    assert_same(answers(name, result), answers(name, fit(name, SAMPLE)))


@pytest.mark.slow
@pytest.mark.exhaustive(but=["in use-mean", "in use-quantile"])
@every_estimator
@pytest.mark.parametrize("others", ["neutral", "in use"])
def test_counts_equal_repeats(name, others):
    sample = SAMPLE
    if others == "neutral":
        sample = changed(sample, weights=NEUTRAL["weights"], censored=NEUTRAL["censored"])
    repeated = [{key: np.repeat(c, arm["counts"], 0) for key, c in arm.items()} for arm in sample]
    repeated = changed(repeated, counts=NEUTRAL["counts"])
    expected = fit(name, repeated, () if others == "neutral" else COLUMNS)
    assert_same(answers(name, fit(name, sample, COLUMNS)), answers(name, expected))


@pytest.mark.slow
@each_estimator
def test_a_zero_weight_leaves_its_row_out(name):
    zeros = [arm | {"weights": arm["weights"] * (arm["counts"] > 0)} for arm in SAMPLE]
    zeros = [arm | {"counts": np.maximum(arm["counts"], 1)} for arm in zeros]
    expected = answers(name, fit(name, SAMPLE, COLUMNS))
    assert_same(answers(name, fit(name, zeros, COLUMNS)), expected)


@pytest.mark.slow
@each_estimator
def test_a_batch_with_every_column_equals_its_rows_and_pickles(name):
    batch, scalar = call(name, stacked(SAMPLES), COLUMNS, axis=1), ESTIMATORS[name].scalar
    copy = pickle.loads(pickle.dumps(batch))
    expected = [answers(name, fit(name, sample, COLUMNS)) for sample in SAMPLES]
    for each in (batch, copy):
        assert_same(np.transpose(answers(name, scalar(each))), expected)
    assert copy.summary() == batch.summary()


@pytest.mark.slow
@pytest.mark.exhaustive(but=["mean-generalized", "mean-robust", "quantile-pareto"])
@pytest.mark.parametrize(
    ("name", "tail"),
    [(name, tail) for name in ESTIMATORS for tail in (TAILS if name in CROSSED else ["pareto"])],
)
def test_every_tail_runs_with_every_column(name, tail):
    result = fit(name, SAMPLE, COLUMNS, tail=TAILS[tail])
    assert (result.k, result.m, result.status) == (K, 0, "ok")
    assert_test_and_interval_agree(name, result)


@pytest.mark.slow
@each_estimator
def test_dependence_divides_the_statistic_by_the_design_effect(name):
    plain = fit(name, SAMPLE, COLUMNS)
    assert plain.design_effect == 1
    for columns, options in (((*COLUMNS, "clusters"), {}), (COLUMNS, {"time_series": True})):
        result = fit(name, SAMPLE, columns, **options)
        assert (result.estimate, result.status) == (plain.estimate, "ok")
        assert 0.2 < result.design_effect < 5
        assert_same(
            result.statistic(probe(name)) * result.design_effect, plain.statistic(probe(name))
        )
        assert "Design effect" in result.summary()
        if not ESTIMATORS[name].steps:
            assert_same(result.test(result.confidence_interval()).pvalue, 0.05)


@pytest.mark.slow
@each_estimator
def test_rows_that_are_copied_within_their_clusters_add_nothing(name):
    halves = [{key: c[: N // 2].repeat(2, 0) for key, c in arm.items()} for arm in SAMPLE]
    pairs = [arm | {"clusters": np.arange(N) // 2 + N * place} for place, arm in enumerate(halves)]
    n = N * ESTIMATORS[name].arms
    assert_same(fit(name, pairs, ("clusters",)).design_effect, 2 * (n - 1) / (n - 2))


@pytest.mark.slow
@each_estimator
def test_a_dependent_batch_equals_its_rows_and_pickles(name):
    columns = (*COLUMNS, "clusters")
    batch = pickle.loads(pickle.dumps(call(name, stacked(SAMPLES), columns, axis=1)))
    expected = [answers(name, fit(name, sample, columns)) for sample in SAMPLES]
    assert_same(np.transpose(answers(name, ESTIMATORS[name].scalar(batch))), expected)


@pytest.mark.slow
@each_estimator
def test_bounds_keep_every_limit_finite_and_far_ones_change_nothing(name):
    far = fit(name, SAMPLE, bounds=(0, 1e12))
    assert_same(answers(name, far), answers(name, fit(name, SAMPLE)))
    heavy = [arm | {"x": arm["x"] ** ESTIMATORS[name].heavy} for arm in SAMPLE]
    result = fit(name, heavy, bounds=(0, 10 * max(arm["x"].max() for arm in heavy)))
    assert np.isfinite(result.confidence_interval()).all()
    assert_test_and_interval_agree(name, result)


def program(name, columns=COLUMNS, **options):
    """A traceable function of a sample with every column."""
    probe(name)  # it is eager, so it must be known before the trace

    def traced(sample):
        result = fit(name, sample, columns, pure=True, **options)
        return jnp.stack(answers(name, result)), (result.valid, result.k, result.m)

    return traced


@pytest.mark.slow
@each_estimator
def test_pure_under_jit_and_vmap_equals_eager(name):
    holed = changed(SAMPLE, x=np.where(np.arange(N) == 5, np.nan, SAMPLE[0]["x"]), **NEUTRAL)
    samples = [*SAMPLES, changed(SAMPLE, **NEUTRAL), holed]
    expected = [answers(name, fit(name, sample, COLUMNS)) for sample in SAMPLES]
    expected.append(answers(name, fit(name, SAMPLE)))
    traced = program(name)
    with jax.enable_x64(True):
        found, (valid, k, m) = jax.device_get(jax.jit(jax.vmap(traced))(stacked(samples)))
    assert_same(found[:-1], expected)
    assert np.isnan(found[-1]).all()
    assert valid.tolist() == [True] * len(expected) + [False]
    assert (set(k[:-1]), set(m[:-1])) == ({K}, {0})


@pytest.mark.slow
@pytest.mark.exhaustive(but=["mean"])
@pytest.mark.parametrize("name", ESTIMATORS if len(CROSSED) > 2 else [*CROSSED, "compare"])
def test_pure_with_traced_clusters_and_bounds_equals_eager(name):
    columns = (*COLUMNS, "clusters")
    compiled = jax.jit(lambda sample, bounds: program(name, columns, bounds=bounds)(sample))
    probe(name)
    with jax.enable_x64(True):
        found, (valid, _, _) = jax.device_get(compiled(SAMPLE, BOUNDS))
        assert not compiled(SAMPLE, (0.5, 2.0))[1][0]
    assert valid
    assert_same(found, answers(name, fit(name, SAMPLE, columns, bounds=BOUNDS)))


@pytest.mark.slow
@pytest.mark.exhaustive(but=["quantile"])
@pytest.mark.parametrize("name", CROSSED)
def test_pure_with_the_robust_tail_equals_eager(name):
    # Owen's likelihood joins in only where no value is censored, which a trace cannot know.
    samples = [SAMPLE, changed(SAMPLE, censored=NEUTRAL["censored"])]
    compiled = jax.jit(program(name, tail="robust"))
    for sample in samples:
        with jax.enable_x64(True):
            found, (valid, _, _) = jax.device_get(compiled(sample))
        assert valid
        assert_same(found, answers(name, fit(name, sample, COLUMNS, tail="robust")))
