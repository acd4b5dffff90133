"""`verify` with a `method`."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from own_estimators import mld

import elkit
from elkit._verification.residuals import Stationarity

X = np.sort(1 + np.random.default_rng(0).pareto(5, 200))
pytestmark = pytest.mark.slow


def closed_form(case):
    """Under the optimum, the two parameters are the means of x and of its logarithm."""
    best, threshold = case.optimum, case.x[-case.k]
    alpha, mass = best.alpha_right, best.mass_right
    return {
        "mean": best.weights @ best.points + mass * threshold * alpha / (alpha - 1),
        "log": best.weights @ np.log(best.points) + mass * (np.log(threshold) + 1 / alpha),
        "lambda2": best.lambda2[0] * np.array([1, -case.parameters["mean"]]),
    }


def test_right_forms_pass_and_a_wrong_one_fails():
    check = partial(elkit.verify, X, k=50, m=0, method=mld)
    right = check(closed_form=closed_form)
    assert right, str(right)
    assert {"(4.3)", "(4.5)", "(4.7)", "profile"} <= {row.equation for row in right.residuals}
    assert not check(closed_form=lambda case: {"mean": 1.00001 * closed_form(case)["mean"]})


def test_a_point_that_meets_the_constraint_but_is_not_the_best_fails_in_the_parameters():
    result = mld(X, 50, 0)
    best = result.optimum(value := result.confidence_interval().low)
    both = elkit.estimating_equations(X, lambda x, t: [x - t[0], jnp.log(x) - t[1]], [1, 0], 50, 0)
    mean = 1.01 * Stationarity(result, X, value).parameters(vars(best))[0]
    other = both.optimum([mean, np.log(mean) - value])
    found = Stationarity(result, X, value).residuals(vars(other))
    assert found.pop(("profile", "parameters")) > 1e-2
    assert max(found.values()) < 1e-8


@pytest.mark.parametrize("scale", [1, 1e100])
def test_elkits_own_variance(scale):
    assert elkit.verify(scale * X, k=50, m=0, method=elkit.variance, solver=None)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"method": elkit.gini}, "smooth equations"),
        ({"method": "variance"}, "smooth equations"),
        ({"method": mld, "order": 2}, "one kind only"),
    ],
)
def test_other_methods_are_refused(more, message):
    with pytest.raises(ValueError, match=message):
        elkit.verify(X, k=50, m=0, **more)
