"""`elkit compare`: the difference and the ratio of the means of two independent samples."""

import argparse
import math
import os
from typing import Any

import elkit
from elkit._cli import inputs, options, output, records
from elkit._cli.records import Record
from elkit._files import cells
from elkit._files.request import Sample, listing, quote
from elkit._reports.text import percent


def add_command(subparsers: options.Subparsers) -> None:
    parser = options.new_command(
        subparsers,
        "compare",
        run,
        summary="compare the means of two files or two groups",
        details="Gives intervals for the difference A - B and the ratio A / B, and tests that "
        "the means are equal. The samples must be independent, not paired.",
        examples=[
            "elkit compare treatment.csv control.csv --column revenue",
            "elkit compare experiment.csv --by arm",
            "elkit compare claims.xlsx --column loss --by region --groups North South",
        ],
    )
    parser.add_argument("file", metavar="FILE", help=inputs.FILE_HELP)
    parser.add_argument("other", nargs="?", metavar="OTHER", help="the file of sample B")
    inputs.add_reading_options(parser)
    parser.add_argument("--by", metavar="COLUMN", help="compare two groups of one file")
    parser.add_argument(
        "--groups",
        nargs=2,
        metavar=("A", "B"),
        help="which two groups, and in which order (default: the only two, sorted)",
    )
    options.add_model_options(parser)
    options.add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    source, samples = _two_files(args) if args.by is None else _two_groups(args)
    (a, record_a), (b, record_b) = (_analyse(sample, args) for sample in samples)
    difference, ratio = elkit.difference(a, b), elkit.ratio(a, b)
    record = {
        "a": record_a,
        "b": record_b,
        "difference": _contrast(difference, difference.confidence_interval(args.level), args),
        "ratio": _ratio(ratio, args),
        "test": records.describe_test(difference, 0.0),
        "level": args.level,
        "tail": args.tail,
    }
    if args.json:
        # The keys that every command has describe the difference.
        sizes = {key: record_a[key] + record_b[key] for key in ("n", "k", "m")}
        limits = {key: record["difference"][key] for key in ("estimate", "low", "high")}
        output.print_json(limits | sizes | record)
    else:
        print(source, *_blocks(record), sep="\n\n")


def _two_files(args: argparse.Namespace) -> tuple[str, list[Sample]]:
    if args.other is None:
        raise ValueError("Name two files, or one file and --by COLUMN.")
    if args.groups is not None:
        raise ValueError("--groups needs --by COLUMN, and one file.")
    paths = (args.file, args.other)
    if paths == ("-", "-"):
        raise ValueError("Only one sample can come from standard input. Name a file for the other.")
    if "-" not in paths and os.path.samefile(*paths):
        raise ValueError("Both samples are the same file, but they must be independent.")
    a, b = (inputs.load_file(path, args) for path in paths)
    return f"A: {a.label}\nB: {b.label}", [a, b]


def _two_groups(args: argparse.Namespace) -> tuple[str, list[Sample]]:
    if args.other is not None:
        raise ValueError("Name two files, or one file and --by COLUMN, but not both.")
    label, groups = inputs.load_groups(args.file, args)
    names = [_group(name, groups) for name in args.groups] if args.groups else list(groups)
    if len(names) != 2:
        raise ValueError(
            f"A comparison needs two groups, and --by {quote(args.by)} gives {len(names)}: "
            f"{listing([quote(name) for name in names])}."
            + (" Choose two with --groups A B." if len(names) > 2 else "")
        )
    if names[0] == names[1]:
        raise ValueError("--groups names one group twice. Name two different ones.")
    source = f"Data: {label}, by {quote(args.by)}\nA: {quote(names[0])}\nB: {quote(names[1])}"
    return source, [groups[name] for name in names]


def _group(name: str, groups: dict[str, Sample]) -> str:
    for key in (cells.tidy, lambda text: cells.tidy(text).casefold()):
        matches = [group for group in groups if key(group) == key(name)]
        if len(matches) == 1:
            return matches[0]
    known = listing([quote(group) for group in groups], 30)
    raise ValueError(f"There is no group {quote(name)}. The groups are {known}.")


def _analyse(sample: Sample, args: argparse.Namespace) -> tuple[elkit.Result, Record]:
    try:
        with records.warnings_about(sample.label):
            result = elkit.mean(sample.values, **options.model_arguments(args))
            return result, {"name": sample.label} | records.describe(result, sample, args.level)
    except ValueError as error:
        raise ValueError(f"{sample.label}: {error}") from error


def _contrast(result: elkit.Result, interval: Any, args: argparse.Namespace) -> Record:
    return {
        "estimate": result.estimate,
        "low": interval.low,
        "high": interval.high,
        "status": result.status,
        "notes": result._notes(interval, args.level),
    }


def _ratio(ratio: Any, args: argparse.Namespace) -> Record:
    found = ratio.confidence_set(args.level)
    gap = None if found.is_interval else [found.gap_low, found.gap_high]
    return _contrast(ratio, found, args) | {"gap": gap}


def _blocks(record: Record) -> list[str]:
    level, test = percent(record["level"]), record["test"]
    keys = ["n", "k", "m", "estimate", "low", "high"]
    means = [[name.upper(), *(record[name][key] for key in keys)] for name in "ab"]
    lines = [
        f"Difference A - B  {_in_words(record['difference'], level)}",
        f"Ratio A / B       {_in_words(record['ratio'], level)}",
        f"Equal means       statistic {output.format_number(test['statistic'], 4)}, "
        f"p-value {records.format_pvalue(test['pvalue'])}",
    ]
    notes = {"A": record["a"]["notes"], "B": record["b"]["notes"]}
    said = (*notes["A"], *notes["B"])  # A contrast repeats the notes on its samples.
    for key in ("difference", "ratio"):
        notes[key.capitalize()] = [note for note in record[key]["notes"] if not note.endswith(said)]
    table = output.format_table([f"Means, {level}", *keys], means)
    return [table, "\n".join(lines), *records.note_paragraphs(notes)]


def _in_words(contrast: Record, level: str) -> str:
    def number(value: float) -> str:
        return "undefined" if math.isnan(value) else output.format_number(value)

    estimate, low, high = (number(contrast[key]) for key in ("estimate", "low", "high"))
    if contrast.get("gap") is None:
        return f"{estimate}, {level} interval {low} to {high}"
    gap_low, gap_high = map(number, contrast["gap"])
    return f"{estimate}, {level} set {low} to {gap_low} and {gap_high} to {high}"
