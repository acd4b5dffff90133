"""A result as the plain record that commands print, as JSON or as rows of a table."""

import contextlib
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import elkit
from elkit._cli.output import format_number
from elkit._files.request import Sample
from elkit._reports.text import WIDTH
from elkit._text import for_terminal

Record = dict[str, Any]


def describe(result: elkit.Result, sample: Sample, level: float) -> Record:
    interval = result.confidence_interval(level)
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
        "notes": result._notes(interval, level),
    }


def describe_test(result: elkit.Result, value: float) -> Record:
    statistic, pvalue = result.test(value)
    return {"value": value, "statistic": statistic, "pvalue": pvalue}


def format_pvalue(pvalue: float) -> str:
    # Far out, the chi-squared approximation has no digits to give.
    return "< 1e-10" if pvalue < 1e-10 else format_number(pvalue, 3)


def note_paragraphs(notes: dict[str, list[str]]) -> list[str]:
    """Each subject's notes, with one paragraph for a note that several of them share."""
    subjects: dict[str, list[str]] = {}
    for subject, texts in notes.items():
        for text in texts:
            subjects.setdefault(text, []).append(subject)
    lines = (f"{', '.join(names)}: {text}" for text, names in subjects.items())
    return [textwrap.fill(for_terminal(line), WIDTH) for line in lines]


@contextlib.contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Say which of several samples or methods each warning is about."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for warning in caught:
            warnings.warn(f"{subject}: {warning.message}", warning.category, stacklevel=3)
