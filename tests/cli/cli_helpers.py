"""What the tests of the commands share."""

from pathlib import Path

import pytest

import elkit

DANISH = ["--dataset", "danish", "--k", "58"]
LOSSES = elkit.datasets.danish()


def save(name, **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")
    return name


def limits(record):
    return [record["estimate"], record["low"], record["high"]]


def expected(result, level=0.95):
    return pytest.approx([result.estimate, *result.confidence_interval(level)], rel=1e-9)
