"""Rules that choose how many values form a tail, which Remark 2 of the paper leaves open.

All but the rules' names is imported on first use, so that listing them does not wait for JAX.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from elkit._choice.names import NAMES, TRACEABLE

if TYPE_CHECKING:
    from elkit._choice.reasons import Choice, Reason, explain
    from elkit._choice.rules import Rule, choose, choose_traced
    from elkit._choice.side import Side
    from elkit._choice.sizes import depth, largest_size

__all__ = [
    "NAMES",
    "TRACEABLE",
    "Choice",
    "Reason",
    "Rule",
    "Side",
    "choose",
    "choose_traced",
    "depth",
    "explain",
    "largest_size",
]

_MODULE_OF = {
    "Choice": "reasons",
    "Reason": "reasons",
    "Rule": "rules",
    "Side": "side",
    "choose": "rules",
    "choose_traced": "rules",
    "depth": "sizes",
    "explain": "reasons",
    "largest_size": "sizes",
}


@cache
def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
