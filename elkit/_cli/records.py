"""A result as the plain record that commands print, as JSON or as rows of a table."""

import argparse
from typing import Any

import numpy as np

import elkit
from elkit._cli import notes
from elkit._cli.wording import with_flags
from elkit._files.request import Loaded
from elkit._reports import text

Record = dict[str, Any]


def describe(result: elkit.Result, sample: Loaded, args: argparse.Namespace) -> Record:
    interval = result.confidence_interval(args.level, alternative=args.alternative)
    return {
        "estimate": result.estimate,
        "low": interval.low,
        "high": interval.high,
        "n": result.n,
        "k": result.k,
        "m": result.m,
        "missing": sample.missing,
        "status": result.status,
        "k_reason": result.k_reason,
        "m_reason": result.m_reason,
        "notes": cautions(result, interval, args),
    }


def cautions(result: elkit.Result, interval: Any, args: argparse.Namespace) -> list[str]:
    """The result's notes. The open end of a one-sided interval needs no explaining."""
    if args.alternative != "two-sided":
        end = "high" if args.alternative == "greater" else "low"
        interval = interval._replace(**{end: np.full_like(interval.low, np.nan)})
    return [with_flags(note) for note in result._notes(interval, args.level)]


def describe_test(result: elkit.Result, value: float, args: argparse.Namespace) -> Record:
    statistic, pvalue = result.test(value, alternative=args.alternative)
    return {"value": value, "statistic": statistic, "pvalue": pvalue}


def failure(error: Exception) -> Record:
    return {"status": "error", "error": with_flags(str(error))}


def notes_of(record: Record) -> list[str]:
    return [f"No result: {record['error']}"] if "error" in record else record["notes"]


def interval_name(args: argparse.Namespace) -> str:
    kind = {"two-sided": "interval", "greater": "lower bound", "less": "upper bound"}
    return f"{text.percent(args.level)} {kind[args.alternative]}"


def summary(result: elkit.Result, title: str, args: argparse.Namespace) -> str:
    """What `print(result)` shows, with a one-sided bound if asked, and advice that names flags."""
    if args.alternative == "two-sided":
        lines, said = result._contents(args.level)
    else:
        interval = result.confidence_interval(args.level, alternative=args.alternative)
        bound = interval.low if args.alternative == "greater" else interval.high
        headline = {"Estimate": result.estimate, interval_name(args): bound}
        lines = [(name, text.number(value)) for name, value in headline.items()]
        lines, said = lines + result._details(), cautions(result, interval, args)
    return "\n\n".join([text.summary(title, lines, []), *map(notes.paragraph, said)])
