"""The commands that estimate one number from one column: a table of them, and how they run.

A row of `COMMANDS` is all that an estimator needs to have a command with every shared flag. The row
lists the estimator's own arguments, since to read its signature would import JAX for `--help`.
"""

import argparse
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import elkit
from elkit._cli import flags, inputs, output, saving
from elkit._cli.flags import finite_number, positive_number
from elkit._cli.output import LIMITS, Record
from elkit._cli.request import Loaded, quote, warn
from elkit._text import percent


class Command(NamedTuple):
    """A row of the table. Only the first two fields are needed."""

    function: str  # its name in elkit
    quantity: str
    details: str = ""
    examples: Sequence[str] = ("--dataset danish",)
    arguments: Mapping[str, dict[str, Any]] = {}  # each is a flag, with the keywords of argparse
    plot: str = saving.PAGE  # what --plot draws, if anything
    has_baselines: bool = False  # for --compare
    per: str = ""  # the function to call with --per, if it has that flag
    tails: Sequence[str] = flags.TAILS


_P = {"type": flags.probabilities, "action": "extend", "required": True}
_QUANTILE_P = _P | {
    "help": "the share of values below the quantile, such as 0.99, or a list as in 0.9,0.99"
}
_SIDES = ("right", "left")
_OF_AMOUNTS = "The total must be positive. Mark top-coded values with --censored-at."

COMMANDS = {
    "mean": Command(
        "mean",
        "the mean",
        "The largest and smallest values get fitted tails, so that the interval holds even when "
        "the variance is infinite.",
        [
            "--dataset danish --k 58",
            "claims.xlsx --column loss --by region",
            "claims.csv --value 2500 --compare --plot report.png",
            "users.csv --column revenue --per sessions",
            "orders.csv --column revenue --clusters user --max 50000",
            "cut -f3 claims.tsv | elkit mean - --json",
        ],
        per="ratio_of_means",
        has_baselines=True,
    ),
    "moment": Command(
        "moment",
        "a moment of any order",
        examples=["--dataset danish --order 0.5", "returns.csv --order 1.5 --absolute"],
        arguments={
            "order": {
                "type": positive_number,
                "required": True,
                "metavar": "R",
                "help": "the r of E X^r: any number above 0",
            },
            "absolute": {"action": "store_true", "help": "take the moment of |X|"},
            "central": {"action": "store_true", "help": "take it about the mean"},
        },
        has_baselines=True,
    ),
    "variance": Command(
        "variance",
        "the variance",
        "It is finite only if each tail's index is above 2.",
        ["returns.csv", "claims.csv --column loss --level 0.9 --json"],
        has_baselines=True,
    ),
    "skewness": Command(
        "skewness",
        "the skewness",
        "It is finite only if each tail's index is above 3.",
        ["returns.csv", "returns.csv --value 0 --json"],
    ),
    "kurtosis": Command(
        "kurtosis",
        "the excess kurtosis",
        "It is finite only if each tail's index is above 4.",
        ["returns.csv", "returns.csv --value 0 --json"],
    ),
    "lmoment": Command(
        "lmoment",
        "an L-moment, such as the L-skewness",
        "It exists wherever the mean does. From order 3 on, it is divided by that of order 2.",
        ["--dataset danish --order 3", "returns.csv --order 4 --no-standardize"],
        {
            "order": {
                "type": int,
                "required": True,
                "metavar": "R",
                "help": "2 for the spread, 3 for the L-skewness, 4 for the L-kurtosis; 10 at most",
            },
            "standardize": {
                "action": argparse.BooleanOptionalAction,
                "default": True,
                "help": "give the ratio to the second L-moment (the default)",
            },
        },
    ),
    "gini": Command(
        "gini",
        "the Gini coefficient",
        _OF_AMOUNTS,
        [
            "--dataset danish --plot lorenz.png",
            "survey.csv --column income --weights weight --censored-at 250000",
        ],
        plot=saving.LORENZ,
    ),
    "top-share": Command(
        "top_share",
        "the share of the total that the top hold",
        _OF_AMOUNTS,
        ["--dataset danish --p 0.01,0.1", "survey.csv --column income --p 0.01 --by year --json"],
        {
            "p": _P | {"help": "the size of the top group, such as 0.01, or a list as in 0.01,0.1"},
            "majority": {"action": "store_true", "help": "confirm a --p above 0.5"},
        },
        plot=saving.LORENZ,
    ),
    "quantile": Command(
        "quantile",
        "a quantile, or value at risk",
        "The fitted tail lets it reach beyond the largest value.",
        [
            "--dataset danish --p 0.99,0.999 --plot levels.png",
            "claims.csv --column paid --p 0.995 --censored-at 250000",
        ],
        {"p": _QUANTILE_P},
        plot=saving.RETURN_LEVELS,
    ),
    "shortfall": Command(
        "expected_shortfall",
        "the expected shortfall",
        "That is the mean of the values above the quantile, or with --side left of those below it. "
        "It is finite only if that tail's index is above 1.",
        [
            "--dataset danish --p 0.99",
            "claims.csv --column loss --p 0.975 --by line --json",
            "returns.csv --p 0.01 --side left",
        ],
        {
            "side": {
                "choices": _SIDES,
                "help": "average the values above the quantile (right) or below it (left); the "
                "default is right, but a --p under 0.5 needs this flag",
            },
            "p": _QUANTILE_P,
        },
        plot=saving.RETURN_LEVELS,
    ),
    "layer": Command(
        "layer",
        "what a layer of insurance pays",
        "For a loss X it pays min(max(X - A, 0), L). The result is the mean payment over all "
        "losses, including those that do not reach the layer.",
        [
            "--dataset danish --attachment 50 --limit 100",
            "claims.csv --column paid --attachment 1e6 --censored at_limit",
        ],
        {
            "attachment": {
                "type": finite_number,
                "required": True,
                "metavar": "A",
                "help": "the loss at which the layer starts to pay",
            },
            "limit": {
                "type": positive_number,
                "metavar": "L",
                "help": "the most that it pays for one loss, so that it ends at A + L (default: no "
                "limit)",
            },
        },
        plot=saving.RETURN_LEVELS,
    ),
    "tail-index": Command(
        "tail_index",
        "the index of a tail",
        "The tail decays as x^-index, and moments exist only for orders below the index.",
        ["--dataset danish --k 58", "returns.csv --side left --value 2 --alternative greater"],
        {"side": {"choices": _SIDES, "default": "right", "help": "which tail (default: right)"}},
        plot="",
        tails=("auto", "pareto", "generalized-pareto"),
    ),
}
BASELINES = {
    "owen": "Owen's, without tails",
    "normal": "Normal approximation",
    "t": "Student's t",
    "subsample": "Subsample bootstrap",
}


def add_commands(subparsers: flags.Subparsers) -> None:
    for name, command in COMMANDS.items():
        parser = flags.new_command(
            subparsers,
            name,
            run,
            summary=f"estimate {command.quantity}, with an interval",
            details=command.details,
            examples=command.examples,
        )
        parser.set_defaults(p=None, plot=None, compare=False)
        for argument, keywords in command.arguments.items():
            parser.add_argument(f"--{argument.replace('_', '-')}", **keywords)
        inputs.add_input_options(parser, *flags.OF_ANY_ESTIMATOR, *["per"] * bool(command.per))
        parser.add_argument("--by", metavar="COLUMN", help="give an interval for each group")
        inputs.add_labels_option(parser)
        model = flags.add_model_options(parser, tails=command.tails)
        flags.add_alternative_option(parser, model, "a true value above --value")
        group = parser.add_argument_group("output")
        group.add_argument(
            "--value", type=finite_number, help="also test that the true value is this one"
        )
        if command.has_baselines:
            meaning = "also give the intervals of four other methods"
            group.add_argument("--compare", action="store_true", help=meaning)
        flags.add_notes_option(group)
        flags.add_json_option(group)
        flags.add_check(parser, _check)
        if command.plot:
            saving.add_plot_option(parser, group, command.plot)


def _check(args: argparse.Namespace) -> None:
    unequal = ["weights", "per", "censored", "censored_at"]
    flags.refuse(args, "compare", unequal, "the other methods would estimate something else")
    dependent = ["clusters", "time_series", "time"]
    flags.refuse(args, "compare", dependent, "the other methods take the rows as independent")
    if COMMANDS[args.command].plot != saving.LORENZ:
        flags.refuse(args, "plot", ["weights", "per"], "the plots count every row alike")


def run(args: argparse.Namespace) -> None:
    args.p = list(dict.fromkeys(args.p or ()))
    data = inputs.load_sample(args)
    pages = _run_table(data, args) if data.groups or len(args.p) > 1 else _run_one(data, args)
    if args.plot is not None:
        draw = saving.DRAWINGS[COMMANDS[args.command].plot]
        saving.save_figures((draw(sample, result, args) for sample, result in pages), args)


def _run_one(sample: Loaded, args: argparse.Namespace) -> list[tuple[Loaded, Any]]:
    record = _analyse(sample, args.p[0] if args.p else None, args)
    result = record["_result"]
    if args.json:
        output.print_json(record | _settings(sample, args))
        return [(sample, result)]
    blocks = [inputs.heading(sample, args), *output.summary(result, record, args)]
    if args.value is not None:
        claim = {"two-sided": "", "greater": "at most ", "less": "at least "}[args.alternative]
        blocks.append(
            f"Test that the {output.facts(result).title} is {claim}{args.value:.15g}: "
            + output.format_test(record["test"])
        )
    if args.compare:
        header = [f"{percent(args.level)} intervals", *LIMITS]
        blocks.append(output.format_table(header, _baseline_rows(record)))
    print(*blocks, sep="\n\n")
    return [(sample, result)]


def _run_table(data: Loaded, args: argparse.Namespace) -> list[tuple[Loaded, Any]]:
    """A row for each group and each p. It returns a page to draw for each group."""
    found, pages, gathered = [], {}, output.Gathered()
    for name, sample in (data.groups or {"": data}).items():
        for p in args.p or [None]:
            parts = [f"group {quote(name)}"] * bool(name) + [f"p = {p}"] * (len(args.p) > 1)
            record = gathered.attempt(", ".join(parts), _analyse, sample, p, args)
            if "error" in record:
                blank = dict.fromkeys((*LIMITS, "design_effect"), math.nan)
                sizes = {"n": inputs.size(sample, args), "k": None, "m": None}
                record = blank | sizes | {"missing": sample.missing} | record
            else:
                label = f"{data.label}: {name}" if name else data.label
                pages[name] = sample._replace(label=label), record["_result"]
            found.append(({"group": name} if name else {}) | ({"p": p} if p else {}) | record)
    gathered.finish(found, "group" if data.groups else "p")

    if args.json:
        listed = {"by": args.by, "groups": found} if data.groups else {"results": found}
        output.print_json(_settings(data, args) | listed)
        return list(pages.values())
    from elkit._results.remarks import averaged_in_batch  # it brings JAX with it

    facts = output.facts(next(iter(pages.values()))[1])
    quantity = facts.measure if len(args.p) > 1 else facts.title
    by = f" by {quote(args.by)}" if data.groups else ""
    title = f"The {quantity}{by}, with {output.interval_name(args)}s"
    title += f" ({flags.resolved_tail(args)} tail)"
    title += "".join(f"\n{note.text}" for note in averaged_in_batch(facts))
    print(inputs.heading(data, args), title, *_tables(found, args), sep="\n\n")
    return list(pages.values())


def _analyse(sample: Loaded, p: float | None, args: argparse.Namespace) -> Record:
    if not sample.values.size:
        raise ValueError("All its cells are empty or NA.")
    values, further = inputs.arguments(sample, args)
    record: Record = {"p": p} if p else {}
    result = _estimate(values, args, **record, **further, **flags.model_arguments(args))
    record |= output.describe(result, sample, args.level, args.alternative)
    if args.value is not None:
        record["test"] = output.describe_test(result, args.value, args)
    if args.compare:
        record["baselines"] = _baselines(sample, args)
    return record


def _estimate(values: Any, args: argparse.Namespace, **keywords: Any) -> "elkit.Result":
    """Call the command's function with its own flags, and with `keywords`, which prevail."""
    command = COMMANDS[args.command]
    own = {name: getattr(args, name) for name in command.arguments}
    function = command.per if "denominator" in keywords else command.function
    return getattr(elkit, function)(values, **own | keywords)


def _settings(data: Loaded, args: argparse.Namespace) -> Record:
    names = [name for name in COMMANDS[args.command].arguments if name not in ("p", "majority")]
    return {
        "level": args.level,
        "quantity": args.command,
        **{name: getattr(args, name) for name in names},
        **({"side": args.side or "right"} if "side" in args else {}),
        **flags.assumptions(args),
        "data": data.label,
    }


def _tables(found: list[Record], args: argparse.Namespace) -> list[str]:
    keys = ["group"] * (args.by is not None) + ["p"] * (len(args.p) > 1) + ["n", "k", "m", *LIMITS]
    rows = [output.columns(record, keys, args) for record in found]
    for row, record in zip(rows, found, strict=True):
        if "p" in row:
            row["p"] = str(row["p"])
        if args.value is not None:
            test = record.get("test", {"statistic": math.nan, "pvalue": math.nan})
            row["statistic"] = round(test["statistic"], 3)
            row[f"p for {args.value:.15g}"] = output.format_pvalue(test["pvalue"])
    said = [(record["_subject"], record["_notes"]) for record in found]
    cells = [list(row.values()) for row in rows]
    table, *after = output.under_table(list(rows[0]), cells, said, in_full=args.notes)
    if args.compare:
        cells = [[r["group"], *row] for r in found if "baselines" in r for row in _baseline_rows(r)]
        after.insert(0, output.format_table(["group", "method", *LIMITS], cells))
    return [table, *after, *output.next_step(found, args)]


def _baselines(sample: Loaded, args: argparse.Namespace) -> dict[str, Record]:
    """The last three methods are for the mean of the terms averaged."""
    values = inputs.written_out(sample, args, "--compare")
    terms = _terms(values, args)
    methods = {
        "owen": lambda: _estimate(values, args, k=0, m=0),
        "normal": lambda: elkit.baselines.normal_approximation(terms),
        "t": lambda: elkit.baselines.t_interval(terms),
        "subsample": lambda: elkit.baselines.subsample_bootstrap(terms),
    }
    found = {}
    for name, method in methods.items():
        try:
            found[name] = output.limits(method(), args.level)
        except (ValueError, elkit.ConvergenceError) as error:
            warn(f"{BASELINES[name]}: {error}")
            found[name] = dict.fromkeys(LIMITS, math.nan)
    return found


def _terms(values: Any, args: argparse.Namespace) -> Any:
    """Those of a central moment each have their effect through the mean (the delta method)."""
    import numpy as np

    with np.errstate(over="ignore", invalid="ignore"):  # The methods refuse what has overflowed.
        if args.command != "moment":
            return (values - values.mean()) ** 2 if args.command == "variance" else values
        if not args.central:
            return (np.abs(values) if args.absolute else values) ** args.order
        deviation = values - values.mean()
        sign = np.sign(deviation) if args.absolute else 1.0
        size = sign * deviation
        return size**args.order - args.order * np.mean(sign * size ** (args.order - 1)) * deviation


def _baseline_rows(record: Record) -> list[list[Any]]:
    methods = {"elkit": record} | {BASELINES[n]: each for n, each in record["baselines"].items()}
    return [[name, *(each[key] for key in LIMITS)] for name, each in methods.items()]
