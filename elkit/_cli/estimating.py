"""From a command and its flags to a call of the library."""

import argparse
from typing import Any

import elkit


def estimate(values: Any, args: argparse.Namespace, p: Any = None, **model: Any) -> Any:
    """The `Result` for the command's quantity. `model` holds the keywords of its function."""
    if "denominator" in model:
        return elkit.ratio_of_means(values, **model)
    match args.command:
        case "moment":
            return elkit.moment(
                values, args.order, absolute=args.absolute, central=args.central, **model
            )
        case "quantile":
            return elkit.quantile(values, p, **model)
        case "shortfall":
            return elkit.expected_shortfall(values, p, side=args.side, **model)
        case "layer":
            return elkit.layer(values, args.attachment, args.limit, **model)
        case "tail-index":
            return elkit.tail_index(values, side=args.side, **model)
        case "top-share":
            return elkit.top_share(values, p, majority=args.majority, **model)
        case "variance" | "skewness" | "kurtosis" | "gini":
            return getattr(elkit, args.command)(values, **model)
    return elkit.mean(values, **model)
