"""Confidence intervals for moments of heavy-tailed data, by empirical likelihood.

Each name is imported on first use, so that `elkit --help` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the same names, for type checkers, editors and the manual
    from elkit import baselines, datasets, distributions, plot, pure
    from elkit._answers import ConfidenceInterval, ConfidenceSet, LikelihoodRatioTest, Optimum
    from elkit._errors import ConvergenceError, ElkitWarning
    from elkit._estimators.compare import compare
    from elkit._estimators.contrasts import difference, ratio
    from elkit._estimators.equations import estimating_equations
    from elkit._estimators.expectation import expectation
    from elkit._estimators.moments import mean, moment
    from elkit._estimators.quantile import quantile
    from elkit._estimators.ratio_of_means import ratio_of_means
    from elkit._estimators.regression import regression
    from elkit._estimators.shortfall import expected_shortfall
    from elkit._estimators.sweep import Sweep, sweep
    from elkit._estimators.variance import variance
    from elkit._results.comparison import Comparison
    from elkit._results.equations import EquationsResult
    from elkit._results.result import Result
    from elkit._studies.simulate import simulate
    from elkit._studies.simulation_table import SimulationTable
    from elkit._tails.generalized_pareto import GeneralizedPareto
    from elkit._tails.pareto import Pareto
    from elkit._tails.protocol import TailModel
    from elkit._tails.tempered_pareto import TemperedPareto
    from elkit._verification.report import Verification
    from elkit._verification.verify import verify

__version__ = "0.1.0"

_SUBMODULES = ("baselines", "datasets", "distributions", "plot", "pure")
_HOMES = {
    "_answers": ("ConfidenceInterval", "ConfidenceSet", "LikelihoodRatioTest", "Optimum"),
    "_errors": ("ConvergenceError", "ElkitWarning"),
    "_estimators.compare": ("compare",),
    "_estimators.contrasts": ("difference", "ratio"),
    "_estimators.equations": ("estimating_equations",),
    "_estimators.expectation": ("expectation",),
    "_estimators.moments": ("mean", "moment"),
    "_estimators.quantile": ("quantile",),
    "_estimators.ratio_of_means": ("ratio_of_means",),
    "_estimators.regression": ("regression",),
    "_estimators.shortfall": ("expected_shortfall",),
    "_estimators.sweep": ("Sweep", "sweep"),
    "_estimators.variance": ("variance",),
    "_results.comparison": ("Comparison",),
    "_results.equations": ("EquationsResult",),
    "_results.result": ("Result",),
    "_studies.simulate": ("simulate",),
    "_studies.simulation_table": ("SimulationTable",),
    "_tails.generalized_pareto": ("GeneralizedPareto",),
    "_tails.pareto": ("Pareto",),
    "_tails.protocol": ("TailModel",),
    "_tails.tempered_pareto": ("TemperedPareto",),
    "_verification.report": ("Verification",),
    "_verification.verify": ("verify",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = [
    "Comparison",
    "ConfidenceInterval",
    "ConfidenceSet",
    "ConvergenceError",
    "ElkitWarning",
    "EquationsResult",
    "GeneralizedPareto",
    "LikelihoodRatioTest",
    "Optimum",
    "Pareto",
    "Result",
    "SimulationTable",
    "Sweep",
    "TailModel",
    "TemperedPareto",
    "Verification",
    "baselines",
    "compare",
    "datasets",
    "difference",
    "distributions",
    "estimating_equations",
    "expectation",
    "expected_shortfall",
    "mean",
    "moment",
    "plot",
    "pure",
    "quantile",
    "ratio",
    "ratio_of_means",
    "regression",
    "simulate",
    "sweep",
    "variance",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
