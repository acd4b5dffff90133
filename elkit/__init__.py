"""Confidence intervals for moments of heavy-tailed data, by empirical likelihood.

Each name is imported on first use, so that `elkit --help` does not wait for JAX.
"""

from importlib import import_module
from typing import Any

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
    "_studies.table": ("SimulationTable",),
    "_tails.generalized_pareto": ("GeneralizedPareto",),
    "_tails.pareto": ("Pareto",),
    "_tails.protocol": ("TailModel",),
    "_tails.tempered_pareto": ("TemperedPareto",),
    "_verification.table": ("Verification",),
    "_verification.verify": ("verify",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_SUBMODULES, *_HOME_OF])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
