"""`elkit mean`, `elkit moment` and `elkit variance`."""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import elkit
from elkit._cli import inputs, options, output, pictures, records
from elkit._cli.records import Record
from elkit._files.request import Sample, quote
from elkit._reports.text import percent

METHODS = {
    "owen": "Owen's, without tails",
    "normal": "Normal approximation",
    "t": "Student's t",
    "subsample": "Subsample bootstrap",
}


def add_command(subparsers: options.Subparsers) -> None:
    mean = options.new_command(
        subparsers,
        "mean",
        run,
        summary="estimate the mean, with an interval",
        details="The largest and smallest values get fitted tails, so that the interval holds "
        "even when the variance is infinite.",
        examples=[
            "elkit mean --dataset danish --k 58",
            "elkit mean claims.xlsx --column loss --by region",
            "elkit mean claims.csv --value 2500 --compare --plot report.png",
            "cut -f3 claims.tsv | elkit mean - --json",
        ],
    )
    moment = options.new_command(
        subparsers,
        "moment",
        run,
        summary="estimate a raw moment of any order, with an interval",
        examples=[
            "elkit moment --dataset danish --order 0.5",
            "elkit moment returns.csv --order 1.5 --absolute",
        ],
    )
    moment.add_argument(
        "--order",
        type=options.positive_number,
        required=True,
        metavar="R",
        help="the r of E X^r: any number above 0",
    )
    moment.add_argument("--absolute", action="store_true", help="take the moment of |X|")
    variance = options.new_command(
        subparsers,
        "variance",
        run,
        summary="estimate the variance, with an interval",
        details="It is finite only if each tail's index is above 2.",
        examples=[
            "elkit variance returns.csv",
            "elkit variance claims.csv --column loss --level 0.9 --json",
        ],
    )
    for parser in (mean, moment, variance):
        _add_shared_options(parser)


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_options(parser)
    parser.add_argument("--by", metavar="COLUMN", help="give an interval for each group")
    options.add_model_options(parser)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--value", type=options.finite_number, help="also test that the true value is this one"
    )
    group.add_argument(
        "--compare", action="store_true", help="also give the intervals of four other methods"
    )
    pictures.add_plot_option(group, "a page of plots")
    options.add_json_option(group)


def run(args: argparse.Namespace) -> None:
    if args.plot is not None:
        pictures.check_can_plot(args.plot, several=args.by is not None)
    pages = _run_one(args) if args.by is None else _run_groups(args)
    if args.plot is not None:
        pictures.save_reports(args.plot, pages, args.level)


def _run_one(args: argparse.Namespace) -> list[tuple[Sample, elkit.Result]]:
    sample = inputs.load_sample(args)
    result, record = _analyse(sample, args)
    if args.json:
        output.print_json(record | _settings(sample.label, args))
        return [(sample, result)]

    blocks = [f"Data: {sample.label}", result.summary(args.level)]
    if test := record.get("test"):
        blocks.append(
            f"Test that the {result._title} is {test['value']:.15g}: statistic "
            f"{output.format_number(test['statistic'], 4)}, "
            f"p-value {records.format_pvalue(test['pvalue'])}"
        )
    if args.compare:
        header = [f"{percent(args.level)} intervals", "estimate", "low", "high"]
        blocks.append(output.format_table(header, _method_rows(record)))
    print(*blocks, sep="\n\n")
    return [(sample, result)]


def _run_groups(args: argparse.Namespace) -> list[tuple[Sample, elkit.Result]]:
    label, samples = inputs.load_groups(args.file, args)
    groups, pages, failures = [], [], []
    for name, sample in samples.items():
        try:
            if not sample.values.size:
                raise ValueError("All its cells are empty or NA.")
            with records.warnings_about(f"Group {quote(name)}"):
                result, record = _analyse(sample, args)
            pages.append((sample._replace(label=f"{label}: {name}"), result))
        except (ValueError, elkit.ConvergenceError) as error:
            failures.append(f"group {quote(name)}. {error}")
            record = _failed(sample, error)
        groups.append({"group": name} | record)
    if not pages:
        raise ValueError(f"There is no result for any group, starting with {failures[0]}")
    for failure in failures:
        warnings.warn(f"There is no result for {failure}", elkit.ElkitWarning, stacklevel=1)

    if args.json:
        output.print_json(_settings(label, args) | {"by": args.by, "groups": groups})
    else:
        level = percent(args.level)
        heading = f"The {pages[0][1]._title} by {quote(args.by)}, with {level} intervals"
        print(f"Data: {label}", heading, *_group_blocks(groups, args), sep="\n\n")
    return pages


def _estimate(values: Any, args: argparse.Namespace, **model: Any) -> elkit.Result:
    if args.command == "moment":
        return elkit.moment(values, args.order, absolute=args.absolute, **model)
    return getattr(elkit, args.command)(values, **model)


def _analyse(sample: Sample, args: argparse.Namespace) -> tuple[elkit.Result, Record]:
    result = _estimate(sample.values, args, **options.model_arguments(args))
    record = records.describe(result, sample, args.level)
    if args.value is not None:
        record["test"] = records.describe_test(result, args.value)
    if args.compare:
        record["baselines"] = _baselines(sample.values, args)
    return result, record


def _failed(sample: Sample, error: Exception) -> Record:
    return dict.fromkeys(("estimate", "low", "high"), math.nan) | {
        "n": sample.values.size,
        "k": None,
        "m": None,
        "missing": sample.missing,
        "status": "error",
        "error": str(error),
    }


def _settings(label: str, args: argparse.Namespace) -> Record:
    power = {"order": args.order, "absolute": args.absolute} if args.command == "moment" else {}
    return {
        "level": args.level,
        "quantity": args.command,
        **power,
        "tail": args.tail,
        "data": label,
    }


def _baselines(values: Any, args: argparse.Namespace) -> dict[str, Record]:
    """The other methods' intervals. The last three are for the mean of the terms averaged."""
    with np.errstate(over="ignore"):  # The methods refuse what has overflowed.
        if args.command == "moment":
            terms = (np.abs(values) if args.absolute else values) ** args.order
        else:
            terms = (values - values.mean()) ** 2 if args.command == "variance" else values
    methods: dict[str, Callable[[], Any]] = {
        "owen": lambda: _estimate(values, args, k=0, m=0),
        "normal": lambda: elkit.baselines.normal_approximation(terms),
        "t": lambda: elkit.baselines.t_interval(terms),
        "subsample": lambda: elkit.baselines.subsample_bootstrap(terms),
    }
    intervals = {}
    for name, method in methods.items():
        try:
            result = method()
            numbers = (result.estimate, *result.confidence_interval(args.level))
        except (ValueError, elkit.ConvergenceError) as error:
            warnings.warn(f"{METHODS[name]}: {error}", elkit.ElkitWarning, stacklevel=1)
            numbers = (math.nan,) * 3
        intervals[name] = dict(zip(("estimate", "low", "high"), numbers, strict=True))
    return intervals


def _method_rows(record: Record) -> list[list[Any]]:
    others = {METHODS[name]: interval for name, interval in record["baselines"].items()}
    return [
        [name, interval["estimate"], interval["low"], interval["high"]]
        for name, interval in ({"elkit": record} | others).items()
    ]


def _group_blocks(groups: list[Record], args: argparse.Namespace) -> list[str]:
    header = ["group", "n", "k", "m", "estimate", "low", "high"]
    rows = [[group[key] for key in header] for group in groups]
    if args.value is not None:
        header += ["statistic", f"p for {args.value:.15g}"]
        for row, group in zip(rows, groups, strict=True):
            test = group.get("test", {"statistic": math.nan, "pvalue": math.nan})
            row += [round(test["statistic"], 3), records.format_pvalue(test["pvalue"])]
    blocks = [output.format_table(header, rows)]
    if args.compare:
        rows = [[g["group"], *row] for g in groups if "baselines" in g for row in _method_rows(g)]
        blocks.append(output.format_table(["group", "method", "estimate", "low", "high"], rows))
    notes = {
        g["group"]: [f"No result. {g['error']}"] if "error" in g else g["notes"] for g in groups
    }
    return blocks + records.note_paragraphs(notes)
