"""Confidence intervals for moments of heavy-tailed data, by empirical likelihood."""

from elkit import baselines, datasets, distributions, plot, pure
from elkit._errors import ConvergenceError, ElkitWarning
from elkit._estimators.contrasts import difference, ratio
from elkit._estimators.equations import estimating_equations
from elkit._estimators.expectation import expectation
from elkit._estimators.moments import mean, moment
from elkit._estimators.sweep import Sweep, sweep
from elkit._estimators.variance import variance
from elkit._results.result import Result
from elkit._studies.simulate import simulate
from elkit._studies.table import SimulationTable
from elkit._tails.generalized_pareto import GeneralizedPareto
from elkit._tails.protocol import Pareto, TailModel
from elkit._verification.table import Verification
from elkit._verification.verify import verify

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "ElkitWarning",
    "GeneralizedPareto",
    "Pareto",
    "Result",
    "SimulationTable",
    "Sweep",
    "TailModel",
    "Verification",
    "baselines",
    "datasets",
    "difference",
    "distributions",
    "estimating_equations",
    "expectation",
    "mean",
    "moment",
    "plot",
    "pure",
    "ratio",
    "simulate",
    "sweep",
    "variance",
    "verify",
]
