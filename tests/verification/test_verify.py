"""The closed forms agree with the solver, the misprinted ones do not, and wrong ones are caught."""

import ast
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import BruteForce, primal

import elkit
from elkit._cli.main import main
from elkit._solver import jaxopt
from elkit._verification.closed_forms import ClosedForms, TailForms
from elkit._verification.residuals import Stationarity

# Every model below leaves one of two shapes of array, so there are few compiles.
X = np.random.default_rng(0).standard_t(6, 600) + 0.2
RIGHT, LEFT, BOTH = {"k": 30, "m": 0}, {"k": 0, "m": 30}, {"k": 30, "m": 25}
POWERS = [
    (1, False),
    pytest.param(2, False, marks=pytest.mark.exhaustive),
    *(pytest.param(*each, marks=pytest.mark.slow) for each in [(3, False), (0.5, True), (1, True)]),
]


def rows(check, form):
    return {(r.equation, r.quantity.split("[")[0]): r for r in check.comparisons if r.form == form}


def failing(check, form):
    return {row.equation for row in check.residuals if row.form == form and not row.agrees}


@pytest.mark.parametrize(("order", "absolute"), POWERS)
@pytest.mark.parametrize(
    "sizes", [RIGHT, pytest.param(LEFT, marks=pytest.mark.exhaustive), BOTH], ids=str
)
def test_corrected_forms_agree_and_printed_forms_fail(sizes, order, absolute):
    estimate = BruteForce(X, **sizes, order=order, absolute=absolute).estimate
    error = np.std(np.abs(X) ** order) / np.sqrt(len(X))
    for value in (estimate - 2 * error, estimate + 3 * error):
        check = elkit.verify(X, value, **sizes, order=order, absolute=absolute)
        right = [row for row in check.comparisons if row.form != "printed"]
        assert check.passed
        assert max(row.difference for row in right) < 1e-8
        assert max(row.residual for row in check.residuals if row.form != "printed") < 1e-8
        expected = {"(2.5)", "Remark 3", "(2.8)", "(4.10)"}
        expected |= {"(2.6)", "(4.14)", "(4.15)"} if sizes["k"] else set()
        expected |= {"(2.7)", "(4.16)", "(4.17)"} if sizes["m"] else set()
        assert {row.equation for row in right} == expected

        printed = rows(check, "printed")
        if sizes["m"] and order % 2 and not absolute:
            assert {equation for equation, _ in printed} == {
                "Remark 3",
                "(4.16)",
                "(4.17)",
                "(2.8)",
            }
            assert not any(row.agrees for row in printed.values())
            assert printed["(4.16)", "lambda2"].difference > 0.1
            assert {"(4.2)", "(4.4)", "(4.7)"} <= failing(check, "printed")
        else:
            assert not printed


@pytest.mark.parametrize("order", [1, 2])
def test_the_forms_alone_give_the_primal_solution(order):
    x = np.sort(X[:30])
    forms = ClosedForms.of(x, 5, 4, order, False)
    value = forms.estimate() - 0.1
    ours, direct = forms.solve(value), primal(x, value, k=5, m=4, order=order)
    assert forms.statistic(ours) == pytest.approx(direct.statistic, abs=1e-9)
    assert ours.alpha == pytest.approx(direct.alpha, rel=1e-5)
    assert ours.weights == pytest.approx(direct.weights, rel=1e-5)


def test_the_printed_forms_are_the_papers():
    """(4.16) and (4.17), typed out for the mean in the paper's own symbols."""
    x, n, m, alpha, mu = np.sort(X), len(X), 25, 3.0, 0.3
    u, bracket = -x[m - 1], np.log(x[:m] / x[m - 1]).sum() - m / alpha
    lambda2 = 1 / (m / n / (alpha - 1) ** 2 * u / bracket - alpha / (alpha - 1) * u / n + mu / n)
    c = m / n * u**alpha - bracket * (
        alpha * (alpha - 1) / n * u**alpha - mu * (alpha - 1) ** 2 / n * u ** (alpha - 1)
    )
    [left] = ClosedForms.of(x, 0, m, 1, False).as_printed().tails
    assert left.lambda2(alpha, mu) == pytest.approx(lambda2, rel=1e-12)
    assert left.mass(alpha, mu) * u**alpha == pytest.approx(c, rel=1e-12)


def test_the_solver_and_the_forms_do_not_import_each_other():
    package = Path(elkit.__file__).parent

    def imports(path):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        return [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]

    assert not any("elkit" in line for line in imports(package / "_verification/closed_forms.py"))
    for path in (*package.glob("_model/*.py"), *package.glob("_solver/*.py")):
        assert not any("_verification" in line for line in imports(path))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_any_scale(scale):
    check = elkit.verify(X * scale, 0.3 * scale, **BOTH)
    assert check.passed
    assert not rows(check, "printed")["(4.16)", "lambda2"].agrees


def test_at_the_estimate_where_lambda2_is_zero():
    assert elkit.verify(X, BruteForce(X, **BOTH).estimate, **BOTH).passed


@pytest.mark.slow
def test_the_global_optimum_of_two(reference):
    x = reference("competing")
    check = elkit.verify(x, 5.481286804530707, k=60, m=60, order=2)
    assert check.passed
    assert rows(check, "paper")["(2.8)", "statistic"].closed_form == pytest.approx(3.841458821)


def test_a_hill_estimate_below_the_order():
    x = np.sign(X) * np.abs(X) ** 5
    with pytest.warns(elkit.ElkitWarning):
        check = elkit.verify(x, 30, **RIGHT)
    assert check.passed
    assert rows(check, "paper")["(2.5)", "alpha_right"].closed_form == 1
    with pytest.warns(elkit.ElkitWarning), pytest.raises(ValueError, match="no maximiser"):
        elkit.verify(x, 30, **BOTH)


@pytest.mark.slow
def test_no_tails_and_missing_values():
    check = elkit.verify(np.append(X, np.nan), 0.3, k=0, m=0, nan_policy="omit")
    assert (check.passed, check.n) == (True, len(X))
    assert [row.equation for row in check.residuals] == ["(4.5)", "(4.6)", "(4.7)"]


def test_the_three_routes_stand_side_by_side():
    check = elkit.verify(X, 0.3, **BOTH)
    routes = {row.quantity.split("[")[0]: row for row in check.solvers}
    assert check.solver == "LBFGS"
    assert {"statistic", "weights", "lambda1", "lambda2", "alpha_left", "c_right"} < set(routes)
    for row in check.solvers:
        assert [row.closed_form, row.fast] == pytest.approx([row.stock] * 2, rel=1e-8)
    assert routes["statistic"].stock == rows(check, "corrected")["(2.8)", "statistic"].numerical
    assert routes["statistic"].stock == pytest.approx(BruteForce(X, **BOTH).statistic(0.3))
    assert (check.masses.equation, check.masses.agrees) == ("(4.5)", True)
    assert "stock solver" in str(check)

    alone = elkit.verify(X, 0.3, **BOTH, solver=None)
    assert (alone.passed, alone.solver, alone.solvers) == (True, None, ())
    assert rows(alone, "corrected")["(2.8)", "statistic"].numerical == routes["statistic"].fast


def test_a_fast_solver_that_is_wrong_fails(monkeypatch):
    right = elkit.Result.statistic
    monkeypatch.setattr(elkit.Result, "statistic", lambda *args: right(*args) + 1e-6)
    check = elkit.verify(X, 0.3, **RIGHT)
    assert [row.quantity for row in check.solvers if not row.agrees] == ["statistic"]
    assert all(row.agrees for row in check.comparisons)
    assert not check.passed


def test_a_wrong_form_for_the_masses_fails(monkeypatch):
    monkeypatch.setattr(Stationarity, "masses", lambda _, at: np.full(570, 1 / at["lambda1"]))
    check = elkit.verify(X, 0.3, **RIGHT)
    assert (check.masses.agrees, check.passed) == (False, False)


def test_the_solver_that_is_passed_is_used():
    with pytest.raises(ValueError, match="jaxopt minimiser"):
        elkit.verify(X, 0.3, **RIGHT, solver=jaxopt.Broyden)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("options", "alpha"), [({"min_alpha": 1.5}, None), ({"min_alpha": 6}, 6), ({"alpha": 2.5}, 2.5)]
)
def test_a_bound_on_alpha_is_kept(options, alpha):
    def bound(case):
        return {"alpha_right": alpha}

    tail = elkit.Pareto(**options)
    check = elkit.verify(X, 0.3, **RIGHT, tail=tail, closed_form=bound if alpha else None)
    assert check.passed
    assert bool(rows(check, "paper")) == (alpha is None)


def equation_4_15(case):
    alpha, u = case.optimum.alpha_right, case.x[-case.k]
    bracket = np.log(case.x[-case.k :] / u).sum() - case.k / alpha
    factor = alpha * (alpha - 1) * u**alpha - case.value * (alpha - 1) ** 2 * u ** (alpha - 1)
    return {"c_right": (case.k * u**alpha - bracket * factor) / case.n}


def test_a_users_form():
    check = elkit.verify(X, 0.3, **RIGHT, closed_form=equation_4_15)
    assert check.passed
    assert check
    assert list(rows(check, "user")) == [("", "c_right")]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("quantity", "equation"),
    [
        ("c_right", "(4.1)"),
        ("mass_left", "(4.2)"),
        ("alpha_right", "(4.3)"),
        ("alpha_left", "(4.4)"),
        ("weights", "(4.6)"),
        ("lambda1", "(4.5)"),
        ("lambda2", "(4.5)"),
    ],
)
def test_a_users_form_that_is_slightly_wrong(quantity, equation):
    def wrong(case):
        return {quantity: getattr(case.optimum, quantity) * (1 + 1e-6)}

    check = elkit.verify(X, 0.3, **BOTH, closed_form=wrong)
    assert not check.passed
    assert rows(check, "user")["", quantity].difference == pytest.approx(1e-6)
    assert equation in failing(check, "user")
    assert not failing(check, "numerical")
    assert "FAILED" in str(check)


def test_a_users_form_cannot_pass_by_nan_or_by_changing_the_optimum():
    def overwrite(case):
        case.optimum.weights[7] *= 2
        return {"weights": case.optimum.weights, "lambda2": np.nan}

    check = elkit.verify(X, 0.3, **RIGHT, closed_form=overwrite)
    user = [(row.quantity, row.agrees) for row in check.comparisons if row.form == "user"]
    assert user == [("weights[7]", False), ("lambda2", False)]
    assert not check


@pytest.mark.exhaustive
def test_a_users_functional_and_tail_model():
    class Exponential:
        def log_density(self, params, x, threshold):
            return -params[0] - (x - threshold) * jnp.exp(-params[0])

        def quantile(self, params, survival, threshold):
            return threshold - jnp.exp(params[0]) * jnp.log(survival)

        def initial(self, x, threshold):
            return jnp.log(jnp.max(x) - threshold)[None]

    def closed_form(case):
        # Above a threshold beyond the kink, the tail's mean of g is threshold - 1 + scale.
        scale, tail = np.exp(case.optimum.params_right[0]), case.x[-case.k :]
        slope = case.k * (np.mean(tail - tail[0]) - scale) / scale**2
        return {"lambda2": slope / case.optimum.mass_right}

    options = {"g": lambda x: jnp.maximum(x - 1, 0), "closed_form": closed_form}
    check = elkit.verify(X, 0.25, **RIGHT, tail=Exponential(), **options)
    assert check.passed
    assert [row.form for row in check.comparisons] == ["user"]
    assert {row.variable for row in check.residuals} >= {"mass_right", "params_right"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": [0.2, 0.3]}, "one finite value"),
        ({"value": np.inf}, "one finite value"),
        ({"value": np.nan}, "NaN"),
        ({"value": -1e3}, "No distribution"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"nan_policy": "propagate"}, "'raise' or 'omit'"),
        ({"g": jnp.abs, "order": 2}, "one kind only"),
        ({"kinks": [1.0]}, "one kind only"),
        ({"k": [30]}, "one sample"),
        ({"closed_form": {"lambda1": 600}}, "must be a function"),
        ({"closed_form": lambda case: {}}, "Return a dict"),
        ({"closed_form": lambda case: {"c_left": 1}}, "does not have"),
        ({"closed_form": lambda case: {"weights": [1]}}, "has shape"),
        ({"closed_form": lambda case: {"lambda1": "n"}}, "must be numeric"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        elkit.verify(X, **{"value": 0.3, **RIGHT, **options})


def test_the_command(capsys, tmp_path):
    np.savetxt(path := tmp_path / "x.txt", X)
    assert main(["verify", str(path), "--k", "30", "--m", "25", "--value", "0.3"]) == 0
    lines = capsys.readouterr().out.splitlines()
    verdicts = {line.split()[2]: line.split()[-1] for line in lines if line.startswith("(4.16)")}
    assert verdicts == {"corrected": "ok", "printed": "FAIL"}
    assert lines[-1].startswith("Passed")

    assert main(["verify", "--dataset", "danish", "--k", "58", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["passed"] is True
    assert record["value"] == pytest.approx(3.099198443751598)
    [statistic] = [row for row in record["comparisons"] if row["quantity"] == "statistic"]
    assert statistic["closed_form"] == pytest.approx(3.841458821)


@pytest.mark.slow
def test_the_command_takes_a_solver(capsys):
    options = ["--dataset", "danish", "--k", "58", "--solver", "nonlinear-cg", "--json"]
    assert main(["verify", *options]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["solver"] == "NonlinearCG"
    assert all(row["agrees"] for row in record["solvers"])


def test_the_command_fails_if_a_form_is_wrong(capsys, monkeypatch):
    monkeypatch.setattr(TailForms, "hill", property(lambda t: (t.size - 1) / t.log_sum))
    assert main(["verify", "--dataset", "danish", "--k", "58", "--value", "3.2"]) == 4
    assert "FAILED" in capsys.readouterr().out


def test_a_formula_is_not_checked_at_the_estimate_where_a_wrong_one_would_pass():
    losses = elkit.datasets.danish()
    estimate = elkit.mean(losses, 58).estimate
    with pytest.raises(ValueError, match="multiplier"):
        elkit.verify(losses, estimate, 58, closed_form=lambda _: {"lambda2": 0.0})
