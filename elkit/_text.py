"""Text for its reader: users' words and numbers made safe, and advice in Python or as flags."""

import math
import re
from collections.abc import Collection
from contextvars import ContextVar
from typing import Any

# The running command's flags, as argparse stores their names. None outside a command.
FLAGS_IN_USE: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)
_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {c: f"{{{c}}}" for c in "[]*`'"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def number(value: Any, digits: int = 7) -> str:
    """A number or a vector, with the word "infinity" where that is meant."""
    if getattr(value, "ndim", isinstance(value, tuple | list)):
        return "(" + ", ".join(number(each, digits) for each in value) + ")"
    if math.isfinite(value):
        rounded = f"{value:.{digits}g}"
        # An amount such as 26890 reads better in full than as 2.689e+04.
        return f"{float(rounded):.7g}" if digits < 7 else rounded
    return "undefined" if math.isnan(value) else "infinity" if value > 0 else "-infinity"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def for_terminal(text: object) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def for_csv(text: object) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    cell = for_terminal(text)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def for_plot(text: object) -> str:
    """Escape dollar signs, between which Matplotlib would typeset mathematics."""
    return for_terminal(text).replace("$", r"\$")


def for_latex(text: object) -> str:
    """Escape what LaTeX would obey. Braces break ligatures, and keep a `[` from the row before."""
    return re.sub("-(?=-)", "-{}", for_terminal(text).translate(_LATEX))


def for_json(value: float) -> float | str | None:
    """A float in strict JSON's types: infinities are strings, and NaN is null."""
    if math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return None if math.isnan(value) else value


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key that puts `Week 2` before `week 10`."""
    parts = re.split(r"(\d+)", name.casefold())
    return [part.zfill(20) if part.isdecimal() else part for part in parts], name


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
