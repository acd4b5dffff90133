"""The library's advice names Python arguments. A command's reader needs its own flags."""

import re
from collections.abc import Collection
from contextvars import ContextVar

# The names of the running command's flags, as argparse stores them. None stands for any flag.
FLAGS_IN_USE: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)

# Each pattern spans as much as must go if the command lacks the flag.
_FLAGS = {
    r"tail=elkit\.Pareto\(min_alpha=([^)]+)\)": r"--min-alpha \1",
    r"tail=elkit\.Pareto\(alpha=([^)]+)\)": r"--alpha \1",
    r"tail=elkit\.Pareto\(\)": "--tail pareto",
    r"tail=elkit\.GeneralizedPareto\(\)": "--tail generalized-pareto",
    r"tail=elkit\.TemperedPareto\(\)": "--tail tempered-pareto",
    **{
        rf"""\b{name}=["']([a-z-]+)["']""": rf"--{name} \1"
        for name in ("tail", "link", "alternative", "side", "k", "m")
    },
    r"\babsolute=True": "--absolute",
    r"leave out censored=": "leave out --censored and --censored-at",
    r"( If the real values go further, mark them|mark the values at a limit) with censored=\.": (
        r"\1 with --censored or --censored-at."
    ),
    r" For sampling weights, use weights=\.": " For sampling weights, use --weights.",
    r": test them with `statistic`": ": test them with --value",
    r"`confidence_set` returns": "a two-sided comparison gives",
    r"with elkit\.difference\(elkit\.mean\(treatment\), elkit\.mean\(control\)\)": (
        "by leaving out --shared-tail"
    ),
    r" `confidence_set` gives any gap in it\.": "",
}


def with_flags(text: str) -> str:
    own = FLAGS_IN_USE.get()
    for python, flags in _FLAGS.items():
        named = (name.replace("-", "_") for name in re.findall(r"--([a-z-]+)", flags))
        text = re.sub(python, flags if own is None or all(n in own for n in named) else "", text)
    return text
