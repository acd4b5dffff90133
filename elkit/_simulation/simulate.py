"""`elkit.simulate`: the coverage of interval methods over a grid of settings."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elkit._errors import ElkitWarning
from elkit._simulation.checkpoint import Checkpoint
from elkit._simulation.chunk import Chunk, Job, connect, run_jobs
from elkit._simulation.grid import Cell, Setting, lay_out
from elkit._simulation.laws import Distribution
from elkit._simulation.simulation_table import Row, SimulationTable
from elkit._text import for_terminal

MethodLike = str | Callable[..., Any]
Truth = float | Callable[..., float]


def simulate(
    distributions: Distribution | Sequence[Distribution | tuple[Distribution, Distribution]],
    *,
    n: int | Sequence[int] = 1000,
    k: Any = "auto",
    m: Any = "auto",
    confidence_level: float | Sequence[float] = 0.95,
    methods: MethodLike | Sequence[MethodLike] | Mapping[str, MethodLike] = "mean",
    truth: Truth | Mapping[str, Truth] | None = None,
    replications: int = 1000,
    seed: int = 0,
    chunk_size: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> SimulationTable:
    r"""Measure the coverage of confidence intervals by simulation, as in Peng (2004), Section 3.1.

    Every method, k and level sees the same samples. A sample depends only on its law, n, the seed
    and its number, so the counts do not depend on chunks, devices, workers or the rest of the grid.
    A coverage $p$ from $R$ replications has the standard error $\sqrt{p (1 - p) / R}$.

    Args:
        distributions: A law from `elkit.distributions`, or a list of them. A pair in the list is
            a two-sample study.
        n: The sample size, up to $10^8$, or several.
        k: Anything that `elkit.mean` takes, or "theory" for the paper's (3.1), or a list of
            these. A positive number is also the size of the subsample bootstrap.
        m: Likewise for the left tail. Lists of k and m go in pairs.
        confidence_level: The level, or several.
        methods: A method, a list of them, or a dictionary from labels to methods. A method is any
            estimator, or a `functools.partial` of one, such as `partial(elkit.quantile, p=0.99)`;
            the name of one that needs no argument; "delta", "percentile" or "bca", or a `partial`
            of their `baselines`, which adds that interval for each estimator; "owen", "normal",
            "t" or "subsample" for the mean; or a function `f(X, k=k, m=m, axis=1)` that takes a
            sample in each row (X and Y for a pair) and whose result has
            `.confidence_interval(level)`. For a pair of laws, "difference" and "ratio" contrast two
            means, and `compare` gives the rows "compare difference" and "compare ratio". A vector
            has a row for each component, such as "regression[1]". For a dependent law, fix
            `time_series=True`, or `clusters="law"` for the law's own clusters.
        truth: The value to cover: a number, a function of the law (or the pair), or a dictionary
            of these by label. For an estimator it is worked out from the law.
        replications: The number of samples for each law and n, up to $10^8$.
        seed: A whole number.
        chunk_size: The samples generated and solved at once. By default, two million values, or
            on an accelerator what its memory allows.
        client: A `distributed.Client`, or a scheduler's address, to run on a Dask cluster.
        checkpoint: A directory in which to save finished chunks. The same call resumes from it.
        progress: Whether to show a progress bar on stderr. By default, if that is a terminal.

    Returns:
        A table with a row for each law, n, method, k and level.

    Raises:
        ValueError: If an argument is bad, a law lacks the moment to be covered, or the checkpoint
            is from a different study.

    Warns:
        ElkitWarning: If any sample gave no interval. Such samples count as not covering.

    Examples:
        >>> import elkit
        >>> law = elkit.distributions.Frechet(1.5)
        >>> table = elkit.simulate(law, methods=["normal", "subsample"], replications=200)
        >>> [(row.method, row.k, row.coverage > 0.85) for row in table]
        [('normal', None, False), ('subsample', 37, True)]
    """
    from tqdm import tqdm

    grid = distributions, n, k, m, confidence_level, methods, truth, seed
    cells = lay_out(*grid, chunk_size, replications, is_local=client is None)
    saved = None if checkpoint is None else Checkpoint(Path(checkpoint), cells)
    cells = saved.cells if saved else cells
    tallies = list(map(_Tally, cells))
    total = sum(cell.replications for cell in cells)
    hidden = None if progress is None else not progress

    def unfinished() -> Iterator[Job]:
        for index, tally in enumerate(tallies):
            for chunk in saved.chunks(index) if saved else ():
                bar.update(tally.add(chunk))
            yield from ((index, *span) for span in tally.missing())

    with connect(client) as cluster:
        if saved:
            saved.replay(cluster)
        with (
            tqdm(total=total, unit=" samples", disable=hidden) as bar,
            closing(run_jobs(cells, unfinished(), cluster)) as finished,
        ):
            for index, chunk in finished:
                if saved:
                    saved.save(index, chunk)
                bar.update(tallies[index].add(chunk))

    table = SimulationTable(tuple(row for tally in tallies for row in tally.rows), cells[0].seed)
    worst = max(table, key=lambda row: row.failed)
    if worst.failed:
        message = (
            f"{table['failed'].sum()} of {table['replications'].sum()} intervals failed, and count "
            f"as not covering. Most are of {worst.method!r} on {worst.distribution}, n = {worst.n} "
            f"({worst.failure_reasons}). See the columns failed and failure_reasons."
        )
        warnings.warn(for_terminal(message), ElkitWarning, stacklevel=2)
    return table


class _Tally:
    """Gathers a cell's chunks, in any order. Exact medians need every limit, so all are kept."""

    def __init__(self, cell: Cell) -> None:
        self.rows: list[Row] = []
        self._cell, self._remaining = cell, cell.replications
        self._chunks: dict[int, Chunk] = {}

    def add(self, chunk: Chunk) -> int:
        """Take a chunk unless some of it is here already. Return how many replications are new."""
        if not self._remaining or any(
            other.start < chunk.stop and chunk.start < other.stop for other in self._chunks.values()
        ):
            return 0
        self._chunks[chunk.start] = chunk
        self._remaining -= chunk.stop - chunk.start
        if not self._remaining:
            settings = product(self._cell.settings, self._cell.levels)
            self.rows = [self._summarise(row, *each) for row, each in enumerate(settings)]
            self._chunks.clear()
        return chunk.stop - chunk.start

    def missing(self) -> Iterator[tuple[int, int]]:
        """The ranges of replications that are still to run."""
        position, step, total = 0, self._cell.chunk_size, self._cell.replications
        done = sorted((chunk.start, chunk.stop) for chunk in self._chunks.values())
        for gap_end, resume in [*done, (total, total)] if self._remaining else ():
            for start in range(position, gap_end, step):
                yield start, min(start + step, gap_end)
            position = resume

    def _summarise(self, row: int, setting: Setting, level: float) -> Row:
        chunks, total = self._chunks.values(), self._cell.replications
        limits = np.concatenate([chunk.limits[row] for chunk in chunks], axis=1)
        low, high = limits[:, ~np.isnan(limits[0])]
        reasons = sum((Counter(chunk.failures[row]) for chunk in chunks), Counter[str]())
        bounded = np.isfinite(low) & np.isfinite(high)
        length = np.subtract(high, low, where=bounded, out=np.full_like(low, np.inf))

        def share(events: NDArray[np.bool_]) -> float:
            return int(events.sum()) / total

        coverage = share((low <= setting.truth) & (setting.truth <= high))
        return Row(
            self._cell.name,
            self._cell.n,
            *setting.labels,
            confidence_level=level,
            truth=setting.truth,
            replications=total,
            coverage=coverage,
            coverage_error=math.sqrt(coverage * (1 - coverage) / total),
            miss_below=share(high < setting.truth),
            miss_above=share(low > setting.truth),
            median_low=_median(low),
            median_high=_median(high),
            median_length=_median(length),
            median_low_error=_median_error(low),
            median_high_error=_median_error(high),
            unbounded=share(~bounded),
            failed=total - len(low),
            failure_reasons="; ".join(f"{why}: {count}" for why, count in sorted(reasons.items())),
        )


def _median(values: NDArray[np.float64]) -> float:
    with np.errstate(invalid="ignore"):  # Halfway between -inf and inf is NaN.
        return float(np.median(values)) if len(values) else math.nan


def _median_error(values: NDArray[np.float64]) -> float:
    """A quarter of the gap between the order statistics two binomial deviations either side."""
    count = len(values)
    rank = round((count - 1) / 2 - math.sqrt(count))
    if count == 0 or rank < 0:
        return math.nan
    below, above = np.partition(values, [rank, count - 1 - rank])[[rank, count - 1 - rank]]
    return float(above - below) / 4 if math.isfinite(below) and math.isfinite(above) else math.inf
