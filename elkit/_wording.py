"""Advice names Python's arguments to a programmer, and flags to the user of a command."""

from collections.abc import Collection
from contextvars import ContextVar

# The running command's flags, as argparse stores their names. None outside a command.
FLAGS_IN_USE: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)


def phrase(python: str, command: str = "") -> str:
    """The words for whoever reads them; none if they name a flag that the command lacks."""
    own = FLAGS_IN_USE.get()
    if own is None:
        return python
    flags = (word.strip(".,:")[2:] for word in command.split() if word.startswith("--"))
    return command if all(flag.replace("-", "_") in own for flag in flags) else ""


def option(name: str, value: str, quote: str = '"') -> str:
    """A keyword with a string for its value, or the flag of that name."""
    return phrase(f"{name}={quote}{value}{quote}", f"--{name} {value}")


def generalized_pareto() -> str:
    return phrase("tail=elkit.GeneralizedPareto()", "--tail generalized-pareto")


def censoring() -> str:
    return phrase("censored=", "--censored or --censored-at")
