"""From a command and its flags to a call of the library."""

import argparse
import warnings
from functools import partial
from typing import Any

import elkit
from elkit._results.result import description_of


def estimate(values: Any, args: argparse.Namespace, p: Any = None, **model: Any) -> Any:
    """The `Result` for the command's quantity. `model` holds the keywords of its function."""
    if "denominator" in model:
        return elkit.ratio_of_means(values, **model)
    match args.command:
        case "moment":
            return elkit.moment(values, args.order, absolute=args.absolute, **model)
        case "variance":
            return elkit.variance(values, **model)
        case "quantile":
            return elkit.quantile(values, p, **model)
        case "shortfall":
            return elkit.expected_shortfall(values, p, side=args.side, **model)
        case "layer":
            return elkit.expectation(
                values, partial(_payment, args.attachment, args.limit), **model
            )
        case "tail-index":
            # A mean that does not exist is no news to someone who asks for the index.
            with warnings.catch_warnings(action="ignore", category=elkit.ElkitWarning):
                fitted = elkit.mean(values, **model)
            return fitted.tail_index(args.side)
    return elkit.mean(values, **model)


def _payment(attachment: float, limit: float | None, loss: Any) -> Any:
    return (loss - attachment).clip(0.0, limit)


def title(result: Any, args: argparse.Namespace) -> str:
    if args.command != "layer":
        return description_of(result).title
    size = "unlimited layer" if args.limit is None else f"layer of {args.limit:.15g}"
    return f"mean payment of the {size} above {args.attachment:.15g}"
