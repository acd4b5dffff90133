"""`elkit.estimator`. The contract suite runs two of its estimators through every option."""

import inspect
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equation_oracles import Model, primal_statistic
from matplotlib.figure import Figure
from own_estimators import mld, theil
from scipy import integrate, special

import elkit

X = np.sort(1 + np.random.default_rng(0).pareto(5, 200))
CUT = special.chdtri(1, 0.05)


def moments(x, t):
    return [x - t["mean"], (x - t["mean"]) ** 2 - t["variance"]]


def spread(**more):
    return elkit.estimator("spread", moments, **{"initial": {"mean": 1, "variance": 1}} | more)


def answers(result):
    return [result.estimate, *result.confidence_interval()]


@pytest.mark.slow
def test_the_estimate_is_the_target_under_the_fitted_law():
    threshold, alpha = X[-50], 1 / np.log(X[-50:] / X[-50]).mean()

    def mean(g):
        tail = integrate.quad(
            lambda x: g(x) * alpha * (threshold / x) ** alpha / x, threshold, np.inf
        )
        return (g(X[:-50]).sum() + 50 * tail[0]) / 200

    first = mean(lambda x: x)
    for own, expected in (
        (theil, mean(lambda x: special.xlogy(x, x / first)) / first),
        (mld, np.log(first) - mean(np.log)),
    ):
        for scale in (1, 1e9):
            assert own(scale * X, 50, 0).estimate == pytest.approx(expected, 1e-7)


@pytest.mark.slow
def test_its_limits_are_those_of_a_direct_solver_and_of_elkits_own_variance():
    for target in ("variance", lambda t: t["variance"] + 0):
        own = spread(target=target)(X, 50, 0)
        assert answers(own) == pytest.approx(answers(elkit.variance(X, 50, 0)), 1e-7)
    low = own.confidence_interval().low
    found = primal_statistic(lambda m: m[2] - m[1] ** 2 - low, Model(X, 50, order=2))
    assert found == pytest.approx(CUT, 1e-5)


@pytest.mark.slow
def test_the_parameters_go_by_name():
    one, every = spread(target="variance")(X, 50, 0), spread()(X, 50, 0)
    mean = answers(elkit.variance(X, 50, 0).profile("mean"))
    assert answers(one.profile("mean")) == pytest.approx(mean, 1e-7)
    assert answers(every.profile("mean")) == pytest.approx(mean, 1e-7)
    assert answers(every.profile(lambda t: t["variance"])) == pytest.approx(answers(one), 1e-7)
    ax = elkit.plot.region(every, components=("variance", "mean"), ax=Figure().subplots())
    assert ax.get_xlabel() == "variance"
    assert f"mean = {mean[0]:.7g}, variance = {one.estimate:.7g}" in one.summary()
    assert one.summary().startswith("Empirical likelihood for the spread\n")
    assert "\n  variance  " in every.summary()
    with pytest.raises(ValueError, match=r"no parameter 'mu'.*'mean', 'variance'"):
        one.profile("mu")
    with jax.enable_x64(True):
        traced = jax.jit(lambda x: spread().pure(x, 50, 0).profile("mean").estimate)(X)
    assert float(traced) == pytest.approx(mean[0], 1e-7)


@pytest.mark.slow
def test_initial_is_called_on_each_sample_and_picks_its_root():
    root = elkit.estimator(
        "signed root",
        lambda x, t: x**2 - t["root"] ** 2,
        initial=lambda x: {"root": np.median(x)},
    )
    batch = np.stack([X, -1e6 * X, np.append(X[1:], np.nan)])
    expected = np.sqrt(np.nanmean(batch**2, axis=1)) * [1, -1, 1]
    assert root(batch, 0, 0, axis=1, nan_policy="omit").estimate == pytest.approx(expected)
    with jax.enable_x64(True), pytest.raises(ValueError, match="initial is not traceable"):
        jax.jit(lambda x: root.pure(x, 0, 0).estimate)(X)


@pytest.mark.slow
def test_two_results_have_a_difference_and_a_ratio():
    a, b = mld(X, 50, 0), mld(X[::-1] ** 1.2, 50, 0)
    grid = np.linspace(*b.confidence_interval(0.96), 801)
    for contrast, undo in ((elkit.difference, np.add), (elkit.ratio, np.multiply)):
        limit = contrast(a, b).confidence_interval().high
        least = np.min(a.statistic(undo(grid, limit)) + b.statistic(grid))
        assert least == pytest.approx(CUT, 1e-3)


@pytest.mark.slow
def test_a_value_at_the_edge_of_what_the_equations_reach_is_rejected():
    """No law but a constant has a mean log deviation of zero."""
    assert mld(X, 50, 0).test([0, -1]).pvalue.tolist() == [0, 0]


@pytest.mark.slow
def test_a_root_is_followed_to_the_boundary_where_the_index_is_infinite():
    x = elkit.datasets.danish()[:200]
    edge = elkit.tail_index(x, 50).statistic(1)
    assert theil(x, 50, 0).statistic(np.inf) == pytest.approx(edge, 1e-6)


@pytest.mark.exhaustive
def test_a_robust_limit_is_found_where_a_heavy_tail_takes_the_target_to_a_finite_value():
    atkinson = elkit.estimator(
        "Atkinson index",
        lambda x, t: [x - t["mean"], jnp.log(x) - t["log"]],
        initial={"mean": 1.0, "log": 0.0},
        target=lambda t: 1 - jnp.exp(t["log"]) / t["mean"],
    )
    x = elkit.distributions.Frechet(1.5).sample(100, replications=60)
    expected = -np.expm1(-np.array(mld(x, axis=1).confidence_interval()))
    assert (expected[1] == 1).sum() > 10
    np.testing.assert_allclose(atkinson(x, axis=1).confidence_interval(), expected, atol=1e-3)
    assert not np.isnan(theil(x, axis=1).confidence_interval()).any()


@pytest.mark.slow
def test_it_pickles_with_its_lambdas_for_a_process_that_cannot_import_them():
    script = "import pickle, sys; f, x = pickle.load(sys.stdin.buffer); print(f(x, 0, 0).estimate)"
    given = pickle.dumps((mld, X))
    found = subprocess.run(
        [sys.executable, "-c", script], input=given, capture_output=True, check=True
    )
    assert float(found.stdout) == pytest.approx(np.log(X.mean()) - np.log(X).mean())


@pytest.mark.slow
def test_what_its_functions_close_over_is_read_at_each_call():
    at = [0.0]
    own = elkit.estimator("excess", lambda x, t: x - at[0] - t["e"], initial={"e": 0})
    first = own(X, 0, 0).estimate
    at[0] = 1.0
    assert own(X, 0, 0).estimate == pytest.approx(first - 1)


def test_initial_may_need_values_of_its_own_kind():
    assert "in mean, variance" in repr(
        spread(initial=lambda x: {"mean": x[x < -9].max(), "variance": 1})
    )


def test_every_estimator_has_a_pure_namesake():
    functions = {name: getattr(elkit, name) for name in elkit.__all__}
    names = {name for name, f in functions.items() if inspect.isfunction(f) and hasattr(f, "pure")}
    assert set(elkit.pure.__all__) == names | {"Fit"}
    assert all(getattr(elkit.pure, name) is functions[name].pure for name in names)


def test_every_estimator_has_every_option_in_both_forms():
    options = list(inspect.signature(elkit.variance).parameters)
    assert list(inspect.signature(mld).parameters) == options
    names = set(elkit.pure.__all__) - {"Fit", "difference", "ratio"}
    assert len(names) >= 10
    for function in (getattr(elkit, name) for name in names):
        own = inspect.signature(function).parameters
        assert set(options[1:]) <= set(own)
        assert list(own) == list(inspect.signature(function.pure).parameters)
        assert all(f"\n    {name}: " in function.__doc__ for name in own)
    with pytest.raises(TypeError, match=r"mean log deviation\(\).*wieghts"):
        mld(X, wieghts=X)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "two\nlines"}, "one line of text"),
        ({"equations": lambda x, t: x - t["mean"]}, "wrong shape.*1 number.*2 parameters"),
        ({"equations": lambda x, t: jnp.eye(2) * x}, r"wrong shape.*\(2, 2\)"),
        ({"equations": lambda x, t: [x, jnp.ones(2)]}, "wrong shape.*arrays of shapes"),
        ({"equations": lambda x, t: {"mean": x, "variance": x}}, "Return a list"),
        ({"equations": lambda x, t: [x - t["mu"], x]}, "no parameter 'mu'"),
        ({"equations": lambda x, t: [np.log(x), x]}, "equations is not traceable"),
        ({"equations": "x - mean"}, "must be a function"),
        ({"initial": None}, "initial must name each parameter"),
        ({"initial": [1, 1]}, "initial must name each parameter"),
        ({"initial": {"mean": np.nan, "variance": 1}}, "one finite number"),
        ({"initial": lambda x: {"mean": x}}, "one finite number"),
        ({"initial": lambda x: {"mean": x[:, 0]}}, "made-up sample.*IndexError"),
        ({"equations": lambda t, x: [x - t["mean"], x]}, r"called as equations\(x, t\)"),
        ({"target": "sd"}, "no parameter 'sd'"),
        ({"target": lambda t: t["sd"]}, "no parameter 'sd'"),
        ({"target": lambda t: [t["mean"]] * 2}, "target has the wrong shape"),
    ],
)
def test_a_bad_definition_is_refused_at_once(changes, message):
    given = {"name": "spread", "equations": moments, "initial": {"mean": 1, "variance": 1}}
    with pytest.raises(ValueError, match=message):
        elkit.estimator(**given | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "target", "message"),
    [
        (lambda x, t: x + t["a"] ** 2, None, r"of the \{odd\} have no root.*\(a\) = "),
        (lambda x, t: x + jnp.exp(t["a"]), None, "have no root"),
        (lambda x, t: jnp.log(x - 2) - t["a"], None, "NaN or infinite"),
        (lambda x, t: x - t["a"], lambda t: jnp.log(-t["a"]), r"target of the \{odd\} is NaN"),
    ],
)
def test_equations_with_no_root_say_so(g, target, message):
    with pytest.raises(ValueError, match=message):
        elkit.estimator("{odd}", g, initial={"a": 1.0}, target=target)(X, 0, 0)
