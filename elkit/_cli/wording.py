"""The library's advice names Python arguments. A command's reader needs flags."""

import re

_FLAGS = {
    r"tail=elkit\.Pareto\(min_alpha=([^)]+)\)": r"--min-alpha \1",
    r"tail=elkit\.Pareto\(alpha=([^)]+)\)": r"--alpha \1",
    r"tail=elkit\.Pareto\(\)": "--tail pareto",
    r"tail=elkit\.(Generalized|Tempered)Pareto\(\)": lambda m: f"--tail {m[1].lower()}-pareto",
    r"""\b(tail|link|alternative|k|m)=["']([a-z-]+)["']""": r"--\1 \2",
    r"\babsolute=True": "--absolute",
    r"leave out censored=": "leave out --censored and --censored-at",
    r"with censored=\.": "with --censored or --censored-at.",
    r"use weights=\.": "use --weights.",
    r"with `statistic`": "with --value",
    r"`confidence_set` returns": "a two-sided comparison gives",
    r"with elkit\.difference\(elkit\.mean\(treatment\), elkit\.mean\(control\)\)": (
        "by leaving out --shared-tail"
    ),
    r" `confidence_set` gives any gap in it\.": "",
}


def with_flags(text: str) -> str:
    for python, flag in _FLAGS.items():
        text = re.sub(python, flag, text)  # type: ignore[call-overload]
    return text
