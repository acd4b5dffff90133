"""Coverage of 95% intervals for a stop-loss premium, a high layer and the generalized Pareto mean.

    python examples/studies/tail_coverage.py [--replications 2000]

The deductible is each law's 99% quantile. Where coverage is outside 0.93 to 0.97, a grid search
that shares no code with elkit recomputes the statistic at the true value: if it agrees, the solver
is not the cause.
"""

import argparse
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
from random_tails import function, searched_statistic
from scipy import stats

import elkit
from elkit import baselines, distributions

SIZES, SEED, CUT = (1000, 10_000), 0, stats.chi2.ppf(0.95, 1)
DEDUCTIBLES = {
    distributions.Frechet(1.5): stats.invweibull(1.5).ppf(0.99),
    distributions.Lomax(2.5): stats.lomax(2.5).ppf(0.99),
    distributions.Lognormal(1): stats.lognorm(1).ppf(0.99),
}


def methods(deductible):
    """Each method by its target and its name. Samples are in units of the deductible."""

    def stop_loss(x, tail, **options):
        return elkit.expectation(x / deductible, function("stop-loss"), tail=tail, **options)

    def normal_stop_loss(x, k, m, axis):
        return baselines.normal_approximation(np.maximum(x / deductible - 1, 0), axis=axis)

    generalized = elkit.GeneralizedPareto()
    return {
        "stop-loss, Pareto": partial(stop_loss, tail=elkit.Pareto()),
        "stop-loss, normal": normal_stop_loss,
        "mean, generalized": partial(elkit.mean, tail=generalized),
        "mean, normal": baselines.normal_approximation,
    }


def audit(law, n, label, method, deductible, truth, samples=200, searched=12):
    """Recompute the statistics that lie nearest the cut, where an error would change coverage."""
    x, (target, model) = law.sample(n, replications=samples, seed=SEED), label.split(", ")
    result = method(x, k="auto", m=0, axis=1)
    statistic, unit = result.statistic(truth), deductible if target == "stop-loss" else 1.0
    rows = np.argsort(np.where(result.k > 0, np.abs(statistic - CUT), np.inf))[:searched]
    found = [
        searched_statistic(x[row] / unit, result.k[row], target, model == "Pareto", truth)
        for row in rows
    ]
    return (
        f"{law.name}, n = {n}, {label}: {np.mean(result.k == 0):.0%} have no tail; the search "
        f"differs by at most {np.abs(found - statistic[rows]).max():.0e} in {searched} statistics"
    )


def high_layer(replications):
    """100 in excess of 100 under Pareto(1.5), which a third of samples of 1000 never reach."""

    def payment(x):
        return jnp.clip(x - 100, 0, 100)

    return elkit.simulate(
        distributions.Pareto(1.5),
        k=["auto", 0],
        m=0,
        methods={"layer": partial(elkit.expectation, g=payment, tail=elkit.Pareto())},
        truth=2 * (100**-0.5 - 200**-0.5),
        replications=replications,
        seed=SEED,
    )


def main(replications):
    print(high_layer(replications), flush=True)
    for law, deductible in DEDUCTIBLES.items():
        premium = law.expectation(lambda x, d=deductible: max(x / d - 1, 0))
        labelled = methods(deductible)
        truths = {label: law.mean() if "mean" in label else premium for label in labelled}
        table = elkit.simulate(
            law, n=SIZES, m=0, methods=labelled, truth=truths, replications=replications, seed=SEED
        )
        print(table, flush=True)
        for row in table:
            if "normal" not in row.method and not 0.93 <= row.coverage <= 0.97:
                print(audit(law, row.n, row.method, labelled[row.method], deductible, row.truth))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=2000)
    warnings.simplefilter("ignore", elkit.ElkitWarning)  # the table counts what they report
    main(parser.parse_args().replications)
