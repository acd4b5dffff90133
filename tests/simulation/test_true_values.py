"""The truth that `simulate` works out, against closed forms and SciPy."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from own_estimators import mld, theil
from scipy import special, stats

import elkit
from elkit._simulation.grid import lay_out
from elkit.distributions import (
    Autoregressive,
    Exponential,
    Lognormal,
    Normal,
    Pareto,
    Resampled,
    SkewedLomax,
    StudentT,
    ZeroInflated,
)

DATA = np.random.default_rng(0).gamma(2.0, size=40)
OWN, DOSE = Resampled(DATA), np.linspace(1, 2, 50)
DESIGN = np.column_stack([np.ones(50), DOSE])
RECIPROCAL = elkit.estimator(
    "1 / mean", lambda x, t: x - t["mean"], initial={"mean": 1}, target=lambda t: 1 / t["mean"]
)


def truths(law, method):
    (cell,) = lay_out([law], 50, 0, 0, 0.95, method, None, 0)
    return {each.method.label: each.truth for each in cell.settings}


def of(estimator, **keywords):
    return partial(getattr(elkit, estimator), **keywords)


@pytest.mark.parametrize(
    ("law", "method", "expected"),
    [
        (Pareto(5), "skewness", stats.pareto.stats(5, moments="s")),
        (StudentT(10), "kurtosis", 1),
        (Resampled(1e6 + DATA), "kurtosis", stats.kurtosis(DATA)),
        (Exponential(), of("moment", order=3, central=True), 2),
        (Normal(), of("moment", order=3, central=True, absolute=True), np.sqrt(8 / np.pi)),
        (Pareto(2), of("quantile", p=0.99), 10),
        (StudentT(3), of("quantile", p=0.01), stats.t.ppf(0.01, 3)),
        (OWN, of("quantile", p=0.5), np.sort(DATA)[19]),
        (ZeroInflated(Pareto(2), 0.9), of("quantile", p=0.999), 10),
        (ZeroInflated(Normal(), 0.5), of("quantile", p=0.05), special.ndtri(0.1)),
        (ZeroInflated(Normal(), 0.5), of("quantile", p=0.7), 0),
        (Pareto(2), of("expected_shortfall", p=0.99), 20),
        (SkewedLomax(3, 2, 0.75), of("expected_shortfall", p=0.01, side="left"), -9),
        (OWN, of("expected_shortfall", p=0.9), np.sort(DATA)[-4:].mean()),
        (Pareto(2), of("layer", attachment=2, limit=2), 0.25),
        (Pareto(2), of("distorted_mean", distortion=lambda s: s**0.8), 1.6 / 0.6),
        (Pareto(1.5), "gini", 0.5),
        (Resampled(DATA - 1), "gini", abs(DATA - DATA[:, None]).mean() / (DATA.mean() - 1) / 2),
        (Resampled(DATA - 1), of("top_share", p=0.1), np.sort(DATA - 1)[-4:].sum() / sum(DATA - 1)),
        (Exponential(), of("lmoment", order=3), 1 / 3),
        (Normal(), of("lmoment", order=4), 30 * np.arctan(2**0.5) / np.pi - 9),
        (Pareto(2), of("lmoment", order=3, standardize=False), 2 / 3 * 0.6),
        (
            ZeroInflated(Normal(), 0.5),
            of("lmoment", order=2),
            (np.pi**-0.5 + (2 / np.pi) ** 0.5) / 4,
        ),
        (Lognormal(1), mld, 0.5),
        (Pareto(1.5), theil, 2 - np.log(3)),
        (Lognormal(1), "gini", special.erf(0.5)),
        (ZeroInflated(Exponential(), 0.5), "gini", 0.75),
        (OWN, "gini", abs(DATA - DATA[:, None]).mean() / DATA.mean() / 2),
        (Pareto(2), of("top_share", p=0.01), 0.1),
        (SkewedLomax(3, 2), of("tail_index", side="left"), 2),
        (Pareto(2), of("ratio_of_means", denominator=DOSE), 2 / 1.5),
        ((Pareto(2), Pareto(3)), elkit.ratio_of_means, 4 / 3),
        ((Pareto(2), Pareto(3)), elkit.difference, 0.5),
        (
            Pareto(2),
            of("estimating_equations", g=lambda x, t: jnp.log(x / t), initial=1),
            np.e**0.5,
        ),
    ],
)
def test_the_truth_is_worked_out(law, method, expected):
    (found,) = truths(law, method).values()
    assert found == pytest.approx(expected, rel=2e-5)


def test_an_estimator_of_several_numbers_has_a_row_for_each():
    found = truths((Pareto(2), Pareto(3)), of("compare", tail="robust"))
    assert found == pytest.approx({"compare difference": 0.5, "compare ratio": 4 / 3})
    for link, intercept in (("identity", 2), ("log", np.log(2))):
        found = truths(Pareto(2), {"b": of("regression", X=DESIGN, link=link)})
        assert found == pytest.approx({"b[0]": intercept, "b[1]": 0}, abs=1e-9)

    def g(x, theta, z):
        return [x - theta[0], x * z - theta[1]]

    found = truths(OWN, {"θ": of("estimating_equations", g=g, initial=[1, 1], covariates=DOSE)})
    assert found == pytest.approx({"θ[0]": DATA.mean(), "θ[1]": 1.5 * DATA.mean()})


@pytest.mark.parametrize(
    ("law", "method", "message"),
    [
        (Pareto(3), "skewness", "no finite number"),
        (StudentT(3), "skewness", "no finite number"),
        (Pareto(1), "gini", "no finite number"),
        (StudentT(3), "gini", "no finite number"),
        (StudentT(3), of("top_share", p=0.1), "no finite number"),
        (StudentT(3), of("distorted_mean", distortion=jnp.sqrt), "negative values"),
        (Pareto(1), of("lmoment", order=3), "no finite number"),
        (Normal(), RECIPROCAL, "no finite number"),
        (Pareto(1), theil, "does not settle"),
        (Lognormal(1), "tail_index", "No right tail index"),
        (Pareto(2), of("quantile", p=[0.5, 0.9]), "one p"),
        (Pareto(2), "quantile", r"partial\(elkit.quantile"),
        (Autoregressive(Pareto(2), 0.5), of("quantile", p=0.9), "not known.*`truth`"),
        (OWN, of("estimating_equations", g=lambda x, t: x + t**2, initial=1), "No θ"),
    ],
)
def test_a_truth_that_is_not_known_is_not_guessed(law, method, message):
    with pytest.raises(ValueError, match=message):
        truths(law, method)


@pytest.mark.slow
def test_compare_is_simulated_on_the_samples_of_its_pair_of_laws():
    x, y = Pareto(3).sample(300, replications=20), np.linspace(1, 2, 300) ** 3
    pair, seen = (Pareto(3), Resampled(y)), []

    def ratio(*arms, **options):
        seen.append(arms[0])
        return elkit.compare(*arms, **options).ratio

    methods, truth = ["compare", ratio], {"ratio": 1.5 / y.mean()}
    _, named, own = elkit.simulate([pair], n=300, methods=methods, truth=truth, replications=20)
    assert np.array_equal(seen[0], x)
    assert named._replace(method="ratio") == pytest.approx(own)
