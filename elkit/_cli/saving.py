"""Drawing a command's plots, and saving its files without destroying any of the user's.

A file may be replaced if elkit wrote it. A table that loads shows that by its exact form. Any other
file carries a digest of the rest of itself, in a comment, so that an edited one is kept.
"""

import argparse
import contextlib
import hashlib
import io
import os
import re
import struct
import sys
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import elkit
from elkit._cli import flags, inputs
from elkit._cli.request import Loaded
from elkit._imports import require
from elkit._simulation.storage import write_atomically
from elkit._text import for_plot

PAGE, LORENZ = "a page of plots", "the Lorenz curve"
RETURN_LEVELS = "the quantile against the return period"
SUFFIXES = (".png", ".pdf", ".svg")
_LARGEST_OWN = 2**30  # bytes. A larger file is not read to find out whose it is
_SEAL = re.compile(rb"elkit sha256 [0-9a-f]{64}")
_PNG_END = b"\0\0\0\0IEND"


def add_overwrite_option(group: flags.Group) -> None:
    group.add_argument(
        "--overwrite",
        action="store_true",
        help="replace a file even if it is an input, or elkit did not write it",
    )


def sealed(content: bytes, suffix: str) -> bytes:
    """A PNG, PDF, SVG, Markdown or LaTeX file with its digest."""
    seal = b"elkit sha256 " + hashlib.sha256(content).hexdigest().encode()
    comment, place = _comment(seal, suffix), len(content)
    if ending := {".png": _PNG_END, ".pdf": b"startxref"}.get(suffix.lower()):
        place = content.rfind(ending)
    return content[:place] + comment + content[place:]


def _comment(text: bytes, suffix: str) -> bytes:
    if suffix.lower() == ".png":
        chunk = b"tEXtComment\0" + text
        return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return (b"%% %b\n" if suffix.lower() in (".pdf", ".tex") else b"<!-- %b -->\n") % text


def is_sealed(path: Path) -> bool:
    content = path.read_bytes()
    if (seal := _SEAL.search(content)) is None:
        return False
    return content == sealed(content.replace(_comment(seal[0], path.suffix), b""), path.suffix)


def check(path: Path, args: argparse.Namespace, is_own: Callable[[Path], bool] = is_sealed) -> None:
    """Refuse a file that cannot be written, or must not be."""
    if not path.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent}. Create it first.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file.")
    if path.exists() and not path.is_file():  # nothing is lost in a pipe or a device
        return
    for place in (path, path.resolve().parent):  # a file is replaced by way of a draft beside it
        if place.exists() and not os.access(place, os.W_OK):
            raise ValueError(f"{place} cannot be written. Change that, or save elsewhere.")
    if args.overwrite or not path.exists():
        return
    cure = "Name another, or pass --overwrite."
    if _is_input(path, args):
        raise ValueError(f"This would replace your data, {path}. {cure}")
    if (size := path.stat().st_size) and not (size <= _LARGEST_OWN and is_own(path)):
        raise ValueError(
            f"This would replace {path}, which elkit did not write, or which has been changed "
            f"since. {cure}"
        )


def _is_input(path: Path, args: argparse.Namespace) -> bool:
    with contextlib.suppress(OSError):  # an input that is missing is the reader's to report
        if (name := getattr(args, "file", None)) is not None:
            source = os.stat(sys.stdin.fileno() if name == "-" else name)
            return os.path.samestat(path.stat(), source)
    return False


def save(path: Path, content: bytes, args: argparse.Namespace) -> None:
    """Write a picture or a report. The file may have changed while the command ran."""
    check(path, args)
    write_atomically(path, sealed(content, path.suffix))


def add_plot_option(parser: argparse.ArgumentParser, group: flags.Group, what: str) -> None:
    group.add_argument(
        "--plot",
        type=_picture_path,
        metavar="PATH",
        help=f"draw {what} in a .png, .pdf or .svg file",
    )
    add_overwrite_option(group)
    flags.add_check(parser, _check_can_plot)


def _picture_path(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() not in SUFFIXES:
        raise argparse.ArgumentTypeError(f"{text!r} must end in one of {', '.join(SUFFIXES)}")
    return path


def _check_can_plot(args: argparse.Namespace) -> None:
    """Fail before the work is done, not after it."""
    if (path := args.plot) is None:
        return
    check(path, args)
    if flags.given(args, "by") and path.suffix.lower() != ".pdf":
        raise ValueError("With --by, --plot writes a page for each group. Give it a .pdf file.")
    require("matplotlib", extra="plot")


def new_axes() -> Any:
    figure = require("matplotlib.figure", extra="plot").Figure((7, 4.5), layout="constrained")
    return figure.subplots()


def save_figures(figures: Iterable[Any], args: argparse.Namespace) -> None:
    """Write the file that --plot names. Only a PDF takes more than one."""
    content, kind = io.BytesIO(), args.plot.suffix.lower()[1:]
    if kind == "pdf":
        with require("matplotlib.backends.backend_pdf", extra="plot").PdfPages(content) as pdf:
            for figure in figures:
                pdf.savefig(figure)
    else:
        next(iter(figures)).savefig(content, format=kind)
    save(args.plot, content.getvalue(), args)


def _report(sample: Loaded, result: Any, args: argparse.Namespace) -> Any:
    values = inputs.arguments(sample, args)[0]
    return elkit.plot.report(values, result, confidence_level=args.level, title=sample.label)


def _lorenz(sample: Loaded, result: Any, args: argparse.Namespace) -> Any:
    values, further = inputs.arguments(sample, args)
    model = flags.model_arguments(args) | {"confidence_level": args.level}
    axes = elkit.plot.lorenz(values, **further, **model, ax=new_axes())
    axes.set_title(for_plot(sample.label))
    return axes.figure


def _return_levels(sample: Loaded, result: Any, args: argparse.Namespace) -> Any:
    """The curve, with the return period of each p or the layer marked on it."""
    import numpy as np

    from elkit.plot._style import GUIDE, finish

    values, further = inputs.arguments(sample, args)
    asked, size, rule = [1 / (1 - p) for p in args.p], result.k, args.k
    if is_left := getattr(args, "side", None) == "left":
        values, asked, size, rule = -values, [1 / p for p in args.p], result.m, args.m
        further.pop("censored", None)  # those values lie at the other end
        further["bounds"] = [None if end is None else -end for end in (args.max, args.min)]
    if asked and not 2 <= min(asked) <= max(asked) <= result.n:
        further["periods"] = np.geomspace(min(2, *asked), max(result.n / 2, *asked), 80)
    # With only this side's size given, "auto" could come to another tail than the estimate's.
    tail = flags.tail_model(args, flags.resolved_tail(args))
    size = rule if tail == "robust" else size or rule
    axes = elkit.plot.return_levels(
        values, size, **further, tail=tail, confidence_level=args.level, ax=new_axes()
    )
    for index, period in enumerate(asked):
        axes.axvline(period, color=GUIDE, linewidth=1, label=None if index else "p")
    if args.command == "layer":
        ends = axes.get_ylim()
        span = np.clip([args.attachment, args.attachment + (args.limit or np.inf)], *ends)
        axes.axhspan(*span, color=GUIDE, alpha=0.15, linewidth=0, label="the layer")
        axes.set_ylim(ends)
    finish(axes, axes.get_xlabel(), axes.get_ylabel() + " of −x" * is_left)
    axes.set_title(for_plot(sample.label))
    return axes.figure


DRAWINGS = {PAGE: _report, LORENZ: _lorenz, RETURN_LEVELS: _return_levels}
