"""The option --plot, and the one-page report for each sample."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import elkit
from elkit._cli.options import Group
from elkit._files.request import Sample
from elkit._optional import require

SUFFIXES = (".png", ".pdf", ".svg")


def add_plot_option(group: Group, what: str) -> None:
    group.add_argument(
        "--plot",
        type=_picture_path,
        metavar="PATH",
        help=f"draw {what} in a .png, .pdf or .svg file",
    )


def _picture_path(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() not in SUFFIXES:
        raise argparse.ArgumentTypeError(f"{text!r} must end in one of {', '.join(SUFFIXES)}")
    return path


def check_can_plot(path: Path, *, several: bool) -> None:
    """Fail before the work is done, not after it."""
    require("matplotlib", extra="plot")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: there is no folder {path.parent}. Create it first.")
    if several and path.suffix.lower() != ".pdf":
        raise ValueError("With --by, --plot writes a page for each group. Give it a .pdf file.")


def save_reports(path: Path, pages: Iterable[tuple[Sample, elkit.Result]], level: float) -> None:
    from elkit.plot import report

    figures = (
        report(sample.values, result, confidence_level=level, title=sample.label)
        for sample, result in pages
    )
    if path.suffix.lower() != ".pdf":
        next(figures).savefig(path)
        return
    with require("matplotlib.backends.backend_pdf", extra="plot").PdfPages(path) as pdf:
        for figure in figures:
            pdf.savefig(figure)
