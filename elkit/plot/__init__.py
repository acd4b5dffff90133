"""Plots that show whether to trust an interval, and how a study came out.

They need Matplotlib: install the extra `plot`. Each draws on the axes `ax`, or on a new pyplot
figure if there are none, and returns the axes. `report` puts four of them on one page.
"""

from elkit.plot._intervals import lorenz, profile, region, sweep
from elkit.plot._page import report
from elkit.plot._study import coverage, length
from elkit.plot._tails import hill, return_levels, tail_fit

__all__ = [
    "coverage",
    "hill",
    "length",
    "lorenz",
    "profile",
    "region",
    "report",
    "return_levels",
    "sweep",
    "tail_fit",
]
