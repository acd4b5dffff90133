"""Why a sample has no result: an error for one sample, a status and a warning in a batch."""

import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FrameType

import numpy as np

from elkit._arrays import Array
from elkit._errors import ConvergenceError, ElkitWarning

OK, INFINITE, UNDEFINED, FAILED = "ok", "infinite_estimate", "undefined_estimate", "failed"
MISSING = "nan"
_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """Warn, in the name of the first caller outside elkit."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ElkitWarning, stacklevel=level)


class Faults:
    """The status of each sample of a batch, flattened. The first fault found in a sample stays."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.usable = np.ones(math.prod(shape), bool)
        self.status = np.full(len(self.usable), OK, dtype="U20")
        self._first: dict[str, str] = {}

    def flag(self, status: str, where: Array, explain: Callable[[int], str]) -> None:
        """Give `status` to the samples `where`; `explain(row)` names the cause and the cure."""
        if not np.count_nonzero(where) or not (found := where & (self.status == OK)).any():
            return
        row = int(np.argmax(found))
        self.status[found] = status
        if status not in (INFINITE, UNDEFINED):
            self.usable &= ~found
            if not self.shape and status != MISSING:
                raise (ConvergenceError if status == FAILED else ValueError)(explain(row))
        if status != MISSING:  # nan_policy="propagate" asked for these
            place = ", ".join(str(i) for i in np.unravel_index(row, self.shape))
            self._first.setdefault(status, (f"Sample {place}: " if place else "") + explain(row))

    def flag_among(
        self, members: Array, status: str, holds: Array, explain: Callable[[int], str]
    ) -> None:
        """`flag`, with `holds` and the row of `explain` counted among the sorted `members`."""
        if np.count_nonzero(holds):
            where = np.zeros(len(self.usable), bool)
            where[members] = holds
            self.flag(status, where, lambda row: explain(int(np.searchsorted(members, row))))

    def warn(self) -> None:
        """Give one warning for all that was flagged."""
        if not self._first:
            return
        if not self.shape:
            return warn(" ".join(self._first.values()))
        kinds = (f"{np.sum(self.status == s)} {s!r} ({why})" for s, why in self._first.items())
        lost = np.sum(~self.usable)
        outcome = f"{lost} have no result and are NaN"
        if not lost:
            outcome = f"the estimate is not finite in {np.sum(self.status != OK)}"
        warn(f"Of {len(self.status)} samples, {outcome}. By `status`: {'; '.join(kinds)}")
