"""`elkit simulate` and `elkit reproduce`: coverage over a grid of settings, or the paper's."""

import argparse
import inspect
from functools import partial
from pathlib import Path
from typing import Any

import elkit
from elkit._cli import flags, inputs, output, saving
from elkit._cli.estimate import BASELINES, COMMANDS
from elkit._imports import require
from elkit._simulation.storage import write_atomically

LAWS = ["frechet", "burr", "pareto", "lomax", "student-t", "skewed-lomax"]
LAWS += ["lognormal", "normal", "exponential", "weibull"]
AT_P = ("quantile", "shortfall", "top-share")
OF_ORDER = ("moment", "lmoment")
ESTIMATORS = ("mean", *OF_ORDER, "variance", "skewness", "kurtosis", "gini", "tail-index", *AT_P)
USUAL = ("delta", "percentile", "bca")

# With fewer, the medians of Table 4 have no useful standard error.
FEWEST_REPLICATIONS = 20

LEGEND = """\
ELM is the empirical likelihood, SBM the subsample bootstrap and NAM the normal approximation.
z is elkit's figure less the paper's, in standard errors of that difference.
The paper's ELM medians in Table 4 are known not to follow from the method as printed."""


def add_simulate(subparsers: flags.Subparsers) -> None:
    parser = flags.new_command(
        subparsers,
        "simulate",
        _simulate,
        summary="measure the coverage of intervals by simulation",
        details="Samples come from each --law, and from FILE or --dataset by resampling. "
        "Options that take several values form a grid.",
        examples=[
            "--law frechet:1.5 burr:2,4 --k theory --method mean subsample normal",
            "--law student-t:5 --method moment --order 2 --n 200 1000",
            "--law lomax:1.7 --ar 0.5 --method mean normal",
            "claims.csv --column loss --n 200 --checkpoint run1 --out run1.csv",
        ],
    )
    inputs.add_input_options(parser, needed=False)
    group = parser.add_argument_group("the study")
    several = partial(group.add_argument, nargs="+", action="extend")
    several(
        "--law",
        type=_law,
        metavar="NAME:PARAMETERS",
        help="frechet:ALPHA, burr:ALPHA,BETA, pareto:ALPHA, lomax:ALPHA, student-t:DF, "
        "skewed-lomax:RIGHT,LEFT[,SHARE], lognormal[:SIGMA], weibull:SHAPE, normal or exponential",
    )
    group.add_argument(
        "--zeros", type=flags.finite_number, metavar="SHARE", help="make this share of values 0"
    )
    _add_dependence_options(parser)
    several("--n", type=_count, help="sample sizes (default: 1000)")
    several(
        "--k",
        type=_tail_size,
        help="sizes of the right tail and of the subsample: numbers, theory for the paper's "
        f"(3.1), or the rules {', '.join(flags.RULES)} (default: auto)",
    )
    several("--m", type=_tail_size, help="sizes of the left tail, paired with --k (default: auto)")
    several("--level", type=flags.confidence_level, help="confidence levels (default: 0.95)")
    several(
        "--method",
        choices=(*ESTIMATORS, *USUAL, *BASELINES),
        metavar="METHOD",
        help=f"elkit's {', '.join(ESTIMATORS)}; delta, percentile or bca, for the usual intervals "
        "of each of those; or owen, normal, t or subsample, for the mean (default: mean)",
    )
    several(
        "--order", type=flags.positive_number, metavar="R", help="orders for moment and lmoment"
    )
    group.add_argument("--absolute", action="store_true", help="absolute moments, E|X|^R")
    group.add_argument("--central", action="store_true", help="moments about the mean")
    group.add_argument(
        "--p",
        type=flags.probabilities,
        action="extend",
        help=f"the p of {', '.join(AT_P)}: one, or a list as in 0.9,0.99",
    )
    flags.add_tail_options(parser, group)
    parser.add_argument("--out", type=Path, metavar="PATH", help="also save as .csv, .json or .tex")
    saving.add_overwrite_option(parser)
    flags.add_json_option(parser)
    _add_running_options(parser, replications=1000)
    flags.add_check(parser, _check)


def _add_dependence_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("dependent samples, with each law as the noise")
    one = group.add_mutually_exclusive_group()
    one.add_argument(
        "--ar", type=flags.finite_number, metavar="PHI", help="an autoregression of order one"
    )
    one.add_argument(
        "--garch", type=flags.finite_number, nargs=2, metavar=("ALPHA", "BETA"), help="GARCH"
    )
    one.add_argument(
        "--cluster-size", type=_count, nargs="+", metavar="ROWS", help="clusters of these sizes"
    )
    group.add_argument(
        "--cluster-effect",
        type=_law,
        metavar="LAW",
        help="the law of the factor that a cluster's rows share (default: lognormal)",
    )
    group.add_argument(
        "--ignore-dependence",
        action="store_true",
        help="let elkit's methods take the rows as independent, as the others do",
    )


def _check(args: argparse.Namespace) -> None:
    if args.cluster_effect and not args.cluster_size:
        raise ValueError("--cluster-effect needs --cluster-size.")
    if args.ignore_dependence and not flags.given(args, "ar", "garch", "cluster_size"):
        raise ValueError("--ignore-dependence needs --ar, --garch or --cluster-size.")
    if not (args.law or args.file or args.dataset):
        raise ValueError("Say what to sample: --law frechet:1.5, a FILE, or --dataset danish.")
    if bool(set(OF_ORDER) & set(_method_names(args))) != bool(args.order):
        raise ValueError("--method moment needs --order, as does lmoment, and --order needs one.")
    if flags.given(args, "absolute", "central") and "moment" not in _method_names(args):
        raise ValueError("--absolute and --central need --method moment and --order.")
    if bool(set(AT_P) & set(_method_names(args))) != bool(args.p):
        raise ValueError(f"The methods {', '.join(AT_P)} need --p, and --p needs one of them.")


def _add_running_options(parser: argparse.ArgumentParser, *, replications: int) -> None:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--replications",
        type=_count,
        default=replications,
        metavar="COUNT",
        help=f"samples for each law and n (default: {replications})",
    )
    group.add_argument("--seed", type=_count, default=0, help="a whole number (default: 0)")
    group.add_argument(
        "--checkpoint", type=Path, metavar="DIR", help="save finished work here, and resume from it"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    group.add_argument(
        "--chunk-size", type=_count, metavar="COUNT", help="samples at once; changes no result"
    )
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar on stderr (default: on a terminal)",
    )


def _running_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `elkit.simulate` that `_add_running_options` sets."""
    names = ("replications", "seed", "checkpoint", "chunk_size", "progress")
    return {name: getattr(args, name) for name in names} | {"client": args.scheduler}


def _simulate(args: argparse.Namespace) -> None:
    from elkit._simulation.simulation_table import as_latex, as_record, check_suffix, is_as_saved

    is_latex = args.out and args.out.suffix.lower() == ".tex"
    if args.out:
        check_suffix(args.out)
        saving.check(args.out, args, saving.is_sealed if is_latex else is_as_saved)
    table = elkit.simulate(
        _laws(args),
        n=args.n or 1000,
        k=args.k or "auto",
        m=args.m or "auto",
        confidence_level=args.level or 0.95,
        methods=_methods(args),
        **_running_arguments(args),
    )
    try:
        if is_latex:
            saving.save(args.out, as_latex(table), args)
        elif args.out:
            saving.check(args.out, args, is_as_saved)  # It may have changed during the run.
            table.save(args.out)
    finally:  # A long run is worth printing even if the disk is full.
        if args.json:
            output.print_json(as_record(table), with_warnings=args.file is not None)
        else:
            print(table)


def _laws(args: argparse.Namespace) -> list[Any]:
    laws = [_built(*law) for law in args.law or ()]
    if args.file or args.dataset:
        sample = inputs.load_sample(args)
        values = inputs.written_out(sample, args, "elkit simulate")
        laws.append(elkit.distributions.Resampled(values, name=sample.label))
    if args.zeros is not None:
        laws = [elkit.distributions.ZeroInflated(law, args.zeros) for law in laws]
    return [_dependent(law, args) for law in laws]


def _dependent(noise: Any, args: argparse.Namespace) -> Any:
    if args.ar is not None:
        return elkit.distributions.Autoregressive(noise, args.ar)
    if args.garch:
        alpha, beta = args.garch
        return elkit.distributions.Garch(alpha, beta, noise)
    if sizes := args.cluster_size:
        effect = _built(*args.cluster_effect or ("lognormal", []))
        return elkit.distributions.Clustered(effect, noise, sizes if sizes[1:] else sizes[0])
    return noise


def _method_names(args: argparse.Namespace) -> list[str]:
    return args.method or ["moment" if args.order else "mean"]


def _methods(args: argparse.Namespace) -> dict[str, Any]:
    told: dict[str, Any] = {"tail": flags.tail_model(args)}  # to elkit's own methods
    if flags.given(args, "ar", "garch", "cluster_size") and not args.ignore_dependence:
        told |= {"clusters": "law"} if args.cluster_size else {"time_series": True}
    methods: dict[str, Any] = {}
    for name in _method_names(args):
        if name in (*BASELINES, *USUAL):
            methods[name] = name
            continue
        method = partial(getattr(elkit, COMMANDS[name].function), **told)
        if name == "moment":
            kind = {"central": True} if args.central else {}  # a checkpoint compares the keywords
            words = "absolute " * args.absolute + "central " * args.central
            for order in args.order:
                label = f"{words}moment {order:.12g}"
                methods[label] = partial(method, order=order, absolute=args.absolute, **kind)
        elif name == "lmoment":
            methods |= {f"{name} {order:g}": partial(method, order=order) for order in args.order}
        elif name in AT_P:
            methods |= {f"{name} {p:.12g}": partial(method, p=p) for p in args.p}
        else:
            methods[name] = method
    return methods


def _law(text: str) -> tuple[str, list[float]]:
    name, _, parameters = text.lower().partition(":")
    if name not in LAWS:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a law such as frechet:1.5; the names are {', '.join(LAWS)}"
        )
    return name, [flags.finite_number(part) for part in parameters.split(",") if part]


def _built(name: str, parameters: list[float]) -> Any:
    family = getattr(elkit.distributions, flags.camel_case(name))
    try:
        return family(*parameters)
    except TypeError:
        wanted = ",".join(inspect.signature(family).parameters).upper()
        raise argparse.ArgumentTypeError(
            f"argument --law: write {name} as {name}:{wanted}".rstrip(":")
        ) from None
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"argument --law: {error}") from None


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 1000")
    return int(text)


def _tail_size(text: str) -> int | str:
    return text if text == "theory" else flags.tail_size(text)


def add_reproduce(subparsers: flags.Subparsers) -> None:
    parser = flags.new_command(
        subparsers,
        "reproduce",
        _reproduce,
        summary="reproduce the tables and figures of Peng (2004)",
        details="Writes report.md, tables.csv, figure1.png and figure2.png, and prints how well "
        "each table agrees with the paper.",
        examples=["--out paper", "--out paper --replications 10000"],
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the directory for the files"
    )
    saving.add_overwrite_option(parser)
    flags.add_json_option(parser)
    _add_running_options(parser, replications=500)


def _reproduce(args: argparse.Namespace) -> None:
    from elkit._simulation import capacity, reproduction

    if args.replications < FEWEST_REPLICATIONS:
        raise ValueError(f"--replications must be {FEWEST_REPLICATIONS} or more.")
    capacity.check_chunk(
        reproduction.N, min(args.chunk_size or 1, capacity.replications(args.replications))
    )
    require("matplotlib", extra="plot")
    if args.out.is_file():
        raise ValueError(f"{args.out} is a file. Give --out the name of a directory.")
    args.out.mkdir(parents=True, exist_ok=True)
    tables = args.out / "tables.csv"
    saving.check(tables, args, reproduction.is_as_saved)
    for name in ("report.md", "figure1.png", "figure2.png"):
        saving.check(args.out / name, args)

    comparisons = reproduction.compare_tables(**_running_arguments(args))
    heading = f"Peng (2004) beside elkit at {args.replications} replications, seed {args.seed}"
    report = [f"# {heading}", f"Each cell is the paper's figure / elkit's (z).\n{LEGEND}"]
    for number, title in reproduction.TITLES.items():
        table = reproduction.as_markdown([each for each in comparisons if each.table == number])
        report += [f"## Table {number}. {title}", table.rstrip()]
    report += ["## Figures", "![Figure 1](figure1.png)", "![Figure 2](figure2.png)\n"]
    saving.check(tables, args, reproduction.is_as_saved)
    write_atomically(tables, reproduction.as_csv(comparisons).encode())
    saving.save(args.out / "report.md", "\n\n".join(report).encode(), args)
    saving.save(args.out / "figure1.png", reproduction.figure_1(), args)
    saving.save(
        args.out / "figure2.png", reproduction.figure_2(reproduction.danish_limits(args.seed)), args
    )

    summary = reproduction.agreement(comparisons)
    if args.json:
        output.print_json(
            {"replications": args.replications, "seed": args.seed, "agreement": summary}
        )
        return
    header = ["table", "method", "figures", "|z| <= 2", "|z| <= 3", "largest z", "failed solves"]
    rows = [each._replace(largest_z=round(each.largest_z, 1)) for each in summary]
    print(heading, output.format_table(header, rows), LEGEND, sep="\n\n")
    output.tell("note", f"The tables and figures are in {args.out / 'report.md'}.")
