"""Estimating equations fitted to a batch, with a status for each sample."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from elkit._arrays import Array
from elkit._data import faults
from elkit._data.middles import padded
from elkit._data.preparation import Prepared
from elkit._inference.estimating.locating import locate
from elkit._inference.estimating.profiling import Profiler
from elkit._inference.estimating.system import System
from elkit._model.equations import Equations
from elkit._model.sample import Middle, Sample, exact_middle
from elkit._tails import user as user_tails

_SHORT = 4096


class Group(NamedTuple):
    """The samples of a batch that have the same tails."""

    members: Array
    profiler: Profiler


class Fitted:
    """What every result on the same equations shares."""

    def __init__(
        self,
        prepared: Prepared,
        equations: Equations,
        initial: Callable[[Middle], Array],
        dependent: str,
    ) -> None:
        """`initial` gives each middle its θ; `dependent` explains linearly dependent equations."""
        self.prepared, self.equations, self.groups = prepared, equations, []
        for members, tails in prepared.groups():
            sample = Sample(prepared.n[members].astype(float), self._middle(members), tails)
            system, flag = System(equations, sample), partial(self._flag, members)
            for tail, ladder in zip(tails, system.ladders, strict=True):
                user_tails.refuse_flaws(tail.model, ladder.fit.flaw)
                flag(
                    faults.FAILED,
                    ~ladder.fit.converged,
                    lambda _: "The tail model could not be fitted. Try another k or m.",
                )
            usable = prepared.faults.usable[members]
            rows = locate(system, initial(sample.middle), usable, flag, dependent)
            profiler = Profiler(system, rows)
            flag(
                faults.FAILED,
                ~profiler.free.certain | ~np.isfinite(profiler.free.value),
                lambda _: (
                    "The solver found no θ at which the equations can all hold. If there are more "
                    "equations than parameters, the data may flatly contradict them. Otherwise "
                    "try another k, m or `initial`."
                ),
            )
            self.groups.append(Group(members, profiler))

    def _middle(self, members: Array) -> Middle:
        gathered = self.prepared.sorted_middle(members)
        if gathered is None:
            raise ValueError(
                "Estimating equations, and so the variance, need the sample in memory. Load it "
                "with numpy.array(x), or use mean, moment or expectation, which read in chunks."
            )
        points, keep = gathered
        points, length = points / self.prepared.cuts.unit[members, None], keep.shape[1]
        # Every solve visits every point, so a long sample is padded by a quarter at most.
        length = max(_SHORT, length + -length % (1 << max(length.bit_length() - 3, 0)))
        return exact_middle(padded(points)[:, :length], padded(keep)[:, :length])

    def _flag(
        self, members: Array, status: str, holds: Array, explain: Callable[[int], str]
    ) -> None:
        where = np.zeros(len(self.prepared.n), bool)
        where[members] = holds
        self.prepared.faults.flag(
            status, where, lambda row: explain(int(np.searchsorted(members, row)))
        )

    def split(self, rows: Array, usable: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each group that has usable `rows`: its index, their places, and its rows for them."""
        for index, (members, _) in enumerate(self.groups):
            places = np.flatnonzero(np.isin(rows, members) & usable[rows])
            if len(places):
                yield index, places, np.searchsorted(members, rows[places])
