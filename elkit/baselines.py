"""The usual intervals, to set beside elkit's, and the paper's choice of k.

Each method takes a sample, or a batch with `axis`, and gives a result with `.estimate` and
`.confidence_interval(confidence_level)`. The delta method and the percentile and BCa bootstraps
serve any estimator. The others are for the mean, as in Peng (2004), Section 3.1.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

import elkit
from elkit._answers import ConfidenceInterval
from elkit._data import validation
from elkit._errors import ElkitWarning
from elkit._simulation.laws import SecondOrder
from elkit._simulation.resampling import PlugIn

__all__ = [
    "BaselineResult",
    "bca_bootstrap",
    "delta_method",
    "normal_approximation",
    "percentile_bootstrap",
    "subsample_bootstrap",
    "t_interval",
    "theoretical_k",
]

Floats = NDArray[np.float64]

# The bootstrap works on this many resamples at once, which then stay in the processor's cache.
_BLOCK = 16_000
_JACKKNIFE = 5000  # rows, at most


@dataclass(frozen=True, eq=False)
class BaselineResult:
    """An estimate, with the intervals of one method.

    Attributes:
        estimate: An array for a batch. A vector's components lie along a last axis.
        n: The size of each sample.
    """

    estimate: Any
    n: int
    _limits: Callable[[Floats], Any] = field(repr=False)
    _is_vector: bool = field(default=False, repr=False)

    def confidence_interval(self, confidence_level: ArrayLike = 0.95) -> ConfidenceInterval:
        """The limits `(low, high)`. An array of levels broadcasts against the batch."""
        levels, shape = validation.confidence_level(confidence_level), np.shape(self.estimate)
        validation.broadcast(shape[: len(shape) - self._is_vector], confidence_level=levels.shape)
        limits = self._limits(levels[..., None] if self._is_vector else levels)
        return ConfidenceInterval(*map(_plain, limits))

    def profile(self, of: int) -> "BaselineResult":
        """The result for one component of a vector."""
        index = validation.component(of, np.shape(self.estimate)[-1:] * self._is_vector)
        if not self._is_vector:
            return self
        limits = partial(_of_component, self._limits, index)
        return BaselineResult(_plain(self.estimate[..., index]), self.n, limits)


def _of_component(limits: Callable[[Floats], Any], index: int, levels: Floats) -> Floats:
    return np.array([*limits(levels[..., None])])[..., index]


def _symmetric(estimate: Floats, error: Floats, quantile: Callable, levels: Floats) -> Any:
    half = quantile(levels) * error
    return estimate - half, estimate + half


def _around(mean: Floats, n: int, error: Floats, quantile: Callable) -> BaselineResult:
    return BaselineResult(_plain(mean), n, partial(_symmetric, mean, error, quantile))


def _usual(plain: PlugIn, limits: Callable[[Floats], Any]) -> BaselineResult:
    return BaselineResult(_plain(plain.estimate), plain.n, limits, plain.is_vector)


def delta_method(
    x: Any, method: Callable[..., Any] = elkit.mean, *, axis: int = 0
) -> BaselineResult:
    """The normal interval around the plain estimate, with the variance of its influence values.

    Those are its derivatives in the rows' masses, so for equations this is the sandwich interval.
    A quantile's density comes from Bofinger's bandwidth.

    Args:
        x: A sample, or a batch of them. For `difference`, `ratio` or `compare`, a pair of these,
            whose means are contrasted.
        method: An estimator, or a `functools.partial` of one. Its plain estimate is the one with no
            tail, or for `tail_index` Hill's. Of its options, only `weights` applies. A column
            serves the whole batch.
        axis: The axis along which each sample lies.

    Raises:
        ValueError: If `method` is no estimator, and as the estimator does with k = m = 0.

    Examples:
        >>> import elkit
        >>> result = elkit.baselines.delta_method(elkit.datasets.danish(), elkit.gini)
        >>> print("{:.3f} {:.3f}".format(*result.confidence_interval()))
        0.459 0.554
    """
    plain = PlugIn.of(x, method, axis)
    error = np.sqrt(sum(np.sum(each**2, axis=-1) for each in plain.influence()))
    return _usual(plain, partial(_symmetric, plain.estimate, error, _normal_quantile))


def percentile_bootstrap(
    x: Any,
    method: Callable[..., Any] = elkit.mean,
    *,
    resamples: int = 1000,
    rng: int | np.random.Generator | None = 0,
    axis: int = 0,
) -> BaselineResult:
    """The quantiles of the plain estimate over resamples of the rows.

    With the same `rng` the limits are those of `scipy.stats.bootstrap`. All samples of a batch are
    resampled at the same positions. A limit is NaN, with a warning, if a resample has no estimate.

    Args:
        x: As for `delta_method`, and so are `method` and `axis`.
        resamples: The number of resamples.
        rng: A seed or a NumPy generator; None for fresh entropy.
    """
    plain = PlugIn.of(x, method, axis)
    return _usual(plain, partial(_corrected, plain.resampled(resamples, rng), 0.0, 0.0))


def bca_bootstrap(
    x: Any,
    method: Callable[..., Any] = elkit.mean,
    *,
    resamples: int = 1000,
    rng: int | np.random.Generator | None = 0,
    axis: int = 0,
) -> BaselineResult:
    """Efron's (1987) bias-corrected and accelerated form of `percentile_bootstrap`.

    The acceleration comes from the jackknife, as in SciPy. That takes n² steps, so beyond 5000 rows
    it comes from the influence values.

    Examples:
        >>> import elkit
        >>> result = elkit.baselines.bca_bootstrap(elkit.datasets.danish(), elkit.gini)
        >>> print("{:.2f} {:.2f}".format(*result.confidence_interval()))
        0.47 0.57
    """
    plain = PlugIn.of(x, method, axis)
    found, estimate = plain.resampled(resamples, rng), plain.estimate[..., None]
    bias = special.ndtri(((found < estimate).mean(axis=-1) + (found <= estimate).mean(axis=-1)) / 2)
    values = np.concatenate(plain.jackknife() if plain.n <= _JACKKNIFE else plain.influence(), -1)
    # A median of ties does not move when one row is left out.
    length = np.linalg.norm(values, axis=-1, keepdims=True)
    acceleration = np.sum((values / np.where(length > 0, length, 1.0)) ** 3, axis=-1) / 6
    return _usual(plain, partial(_corrected, found, bias, acceleration))


def _corrected(ascending: Floats, bias: Any, acceleration: Any, levels: Floats) -> Iterator[Floats]:
    """The BCa limits. With no bias and no acceleration they are the percentiles."""
    last, bias = ascending.shape[-1] - 1, np.where(np.isnan(ascending[..., -1]), np.nan, bias)
    for way in (-1, 1):
        with np.errstate(invalid="ignore"):
            z = bias + way * _normal_quantile(levels)
            place = special.ndtr(bias + z / (1 - acceleration * z)) * last
        below = np.minimum(np.nan_to_num(place).astype(int), last - 1)
        rows = np.broadcast_to(ascending, (*place.shape, last + 1))
        low, high = (np.take_along_axis(rows, below[..., None] + j, -1)[..., 0] for j in (0, 1))
        yield low + (place - below) * (high - low)


def normal_approximation(x: ArrayLike, *, axis: int = 0) -> BaselineResult:
    r"""The interval $\bar X \pm z S_n / \sqrt{n}$, where $S_n^2$ has the divisor $n$.

    Args:
        x: A sample, or a batch of them.
        axis: The axis along which each sample lies.

    Raises:
        ValueError: If the sample is constant or not finite. In a batch such a sample gets NaN,
            with one warning.

    Examples:
        >>> import elkit
        >>> result = elkit.baselines.normal_approximation(elkit.datasets.danish())
        >>> print("{:.3f} {:.3f}".format(*result.confidence_interval()))
        3.037 3.757
    """
    scores, mean, error = _studentize(x, axis)
    return _around(mean, scores.shape[-1], error, _normal_quantile)


def t_interval(x: ArrayLike, *, axis: int = 0) -> BaselineResult:
    r"""Student's interval $\bar X \pm t_{n-1} S_n / \sqrt{n - 1}$.

    The arguments and errors are those of `normal_approximation`.

    Examples:
        >>> import elkit
        >>> result = elkit.baselines.t_interval([1, 2, 3])
        >>> print("{:.3f} {:.3f}".format(*result.confidence_interval()))
        -0.484 4.484
    """
    scores, mean, error = _studentize(x, axis)
    n = scores.shape[-1]
    return _around(mean, n, error, partial(_student_quantile, n))


def subsample_bootstrap(
    x: ArrayLike,
    *,
    size: ArrayLike | Literal["auto"] = "auto",
    resamples: int = 1000,
    rng: int | np.random.Generator | None = 0,
    axis: int = 0,
) -> BaselineResult:
    r"""The subsample bootstrap of Hall and LePage (1996), as in Peng (2004), Section 3.1.

    The critical value is the quantile of $|T^*| = \sqrt{n_1} |\bar X^* - \bar X| / S^*$ over
    resamples of $n_1$ values drawn with replacement. It is infinite if too many resamples are
    constant. All samples of a batch are resampled at the same positions, and a smaller size uses
    the first draws of a larger one, so each interval is the one that a call of its own gives.

    Args:
        x: A sample, or a batch of them.
        size: The subsample size $n_1$, which broadcasts against the batch. "auto" is
            $k^* / \log k^*$ with $k^* = 2 n^{2/3}$, the paper's size for Fréchet data.
        resamples: The number of resamples.
        rng: A seed or a NumPy generator; None for fresh entropy.
        axis: The axis along which each sample lies.

    Raises:
        ValueError: If a size is not from 2 to n, and as for `normal_approximation`.

    Examples:
        >>> import elkit
        >>> result = elkit.baselines.subsample_bootstrap(elkit.datasets.danish(), size=[50, 100])
        >>> result.confidence_interval().high.shape
        (2,)
    """
    resamples = validation.whole_number("resamples", resamples, least=2)
    scores, mean, error = _studentize(x, axis)
    n = scores.shape[-1]
    sizes = np.asarray(default_size(n) if isinstance(size, str) and size == "auto" else size)
    if sizes.dtype.kind not in "iu" or not sizes.size or sizes.min() < 2 or sizes.max() > n:
        raise ValueError(f"The subsample size must be a whole number from 2 to {n}, not {size!r}.")
    estimate = np.broadcast_to(mean, validation.broadcast(mean.shape, size=sizes.shape)).copy()
    positions = np.random.default_rng(rng).integers(n, size=(sizes.max(), resamples))
    return _around(estimate, n, error, partial(_resampled, scores, sizes, positions))


def theoretical_k(tail: SecondOrder | None, n: int) -> int:
    r"""The paper's $k = [k^* / \log k^*]$, where $k^*$ of (3.1) is best for the Hill estimator.

    With the constants of (2.1), and $k^*$ rounded down first,
    $$k^* = \left(\frac{\alpha (\alpha + \beta)^2 c^{2\beta/\alpha}}{2 \beta^3 b^2}
    \right)^{\alpha / (\alpha + 2\beta)} n^{2\beta / (\alpha + 2\beta)}.$$

    Args:
        tail: A distribution's `right_tail` or `left_tail`.
        n: The sample size.

    Raises:
        ValueError: If the tail has no second-order term, or (3.1) is not between 3 and n.

    Examples:
        >>> from elkit import baselines, distributions
        >>> baselines.theoretical_k(distributions.Burr(2, 4).right_tail, 1000)
        25
    """
    n = validation.whole_number("n", n, least=2)
    if not isinstance(tail, tuple) or tail[3] == 0:
        raise ValueError(
            "(3.1) needs a tail with a second-order term, such as Frechet(2).right_tail, "
            f"not {tail!r}. Choose k as a number."
        )
    alpha, c, beta, b = tail
    constant = math.log(alpha * (alpha + beta) ** 2 / (2 * beta**3 * b**2))
    best = math.exp((alpha * constant + 2 * beta * math.log(c * n)) / (alpha + 2 * beta))
    if not 3 <= best <= n:
        raise ValueError(f"(3.1) gives k* = {best:.3g} at n = {n}. Choose k as a number.")
    return _undersmoothed(best)


def default_size(n: int) -> int:
    """The subsample size that "auto" stands for."""
    return _undersmoothed(2 * n ** (2 / 3))


def _plain(values: Floats) -> Any:
    return values if values.ndim else float(values)


def _undersmoothed(best: float) -> int:
    whole = math.floor(best + 1e-9)  # 2 * 1000^(2/3) is 199.99999999999994 in doubles.
    return math.floor(whole / math.log(whole))


def _studentize(x: ArrayLike, axis: int) -> tuple[Floats, Floats, Floats]:
    """Centred samples of moderate scale along the last axis, their means, and S_n / sqrt(n)."""
    values = validation.numbers(x).astype(np.float64, copy=False)
    along = validation.sample_axis(values.shape, axis)
    values = values.ravel() if along is None else np.moveaxis(values, along, -1)
    n = values.shape[-1]
    if n < 2:
        raise ValueError(f"A sample needs at least 2 values, and this has {n}. Check `axis`.")
    low, high = values.min(axis=-1), values.max(axis=-1)
    usable = np.isfinite(low) & np.isfinite(high) & (low < high)
    if not usable.all():
        if values.ndim == 1:
            raise ValueError(
                "All values are equal, so there is no spread to build an interval on."
                if low == high
                else "The sample has NaN or infinite values. Remove them."
            )
        message = f"{(~usable).sum()} of {usable.size} samples are constant or not finite."
        warnings.warn(f"{message} Their results are NaN.", ElkitWarning, stacklevel=3)
    # Squares of raw values would overflow from 1e154.
    scale = np.where(usable, np.maximum(-low, high), np.nan)
    scores = values / scale[..., None]
    centre = scores.mean(axis=-1)
    scores -= centre[..., None]
    error = np.sqrt(np.einsum("...i,...i->...", scores, scores)) / n
    return scores, np.asarray(centre * scale), np.asarray(error * scale)


def _normal_quantile(levels: Floats) -> Floats:
    return -special.ndtri((1 - levels) / 2)


def _student_quantile(n: int, levels: Floats) -> Floats:
    return -special.stdtrit(n - 1, (1 - levels) / 2) * math.sqrt(n / (n - 1))


def _resampled(scores: Floats, sizes: NDArray, positions: NDArray, levels: Floats) -> Floats:
    """The bootstrap's sup{x: P(|T*| <= x) <= level}, broadcast over samples, sizes and levels."""
    resamples = positions.shape[1]
    ranks = np.minimum(np.floor(levels * resamples + 1e-9).astype(int), resamples - 1)
    each_size, each_rank = np.unique(sizes), np.unique(ranks)
    samples = scores.reshape(-1, scores.shape[-1])
    table = np.empty((len(samples), len(each_size), len(each_rank)))
    step = max(1, _BLOCK // resamples)
    for start in range(0, len(samples), step):
        block = slice(start, start + step)
        table[block] = _order_statistics(samples[block], each_size, positions, each_rank)
    rows = np.arange(len(samples)).reshape(scores.shape[:-1])
    return table[rows, np.searchsorted(each_size, sizes), np.searchsorted(each_rank, ranks)]


def _order_statistics(
    samples: Floats, sizes: NDArray, positions: NDArray, ranks: NDArray
) -> Floats:
    """The given order statistics of |T*|, by sample, size and rank, in one pass over the draws."""
    columns = np.ascontiguousarray(samples.T)
    # Sums are about each resample's first draw, so a constant one has exactly no variance.
    first = columns[positions[0]]
    total, squares, drawn = np.zeros_like(first), np.zeros_like(first), 1
    found = []
    for size in sizes:
        for draw in positions[drawn:size]:
            step = columns.take(draw, axis=0)
            step -= first
            total += step
            step *= step
            squares += step
        drawn = size
        shift = total / size
        with np.errstate(divide="ignore", invalid="ignore"):
            t_squared = size * (first + shift) ** 2 / (squares / size - shift**2)
        t_squared[first + shift == 0] = 0  # Not 0 / 0, for a constant resample at the mean.
        found.append(np.sqrt(np.sort(t_squared.T, axis=1)[:, ranks]))
    return np.stack(found, axis=1)
