"""Laws to simulate from, with exact moments and the second-order constants of their tails.

Examples:
    >>> from elkit.distributions import Frechet
    >>> law = Frechet(2)
    >>> round(law.mean(), 6), law.variance()
    (1.772454, inf)
    >>> law.right_tail
    SecondOrder(alpha=2.0, c=1.0, beta=2.0, b=-0.5)
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy import special

from elkit._data import validation
from elkit._runtime.placement import float64
from elkit._runtime.user_function import Keyed
from elkit._simulation import laws
from elkit._simulation.laws import Distribution, Function, Sampler, SecondOrder, Uniforms, fast_log
from elkit._simulation.processes import (
    Autoregressive,
    Clustered,
    FromSampler,
    Garch,
    check_independent,
)

__all__ = [
    "Autoregressive",
    "Burr",
    "Clustered",
    "Distribution",
    "Exponential",
    "Frechet",
    "FromQuantile",
    "FromSampler",
    "Garch",
    "Lognormal",
    "Lomax",
    "Normal",
    "Pareto",
    "Resampled",
    "SecondOrder",
    "SkewedLomax",
    "StudentT",
    "Weibull",
    "ZeroInflated",
]


class _Family(Distribution):
    """A law whose parameters are all positive numbers."""

    _inverse: Callable[..., jax.Array]  # of the distribution function, given the parameters and u

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, laws.positive(f"{type(self).__name__}'s {name}", value))

    def _quantile(self) -> Function:
        return Partial(self._inverse, *vars(self).values())


@dataclass(frozen=True)
class Frechet(_Family):
    r"""$F(x) = \exp(-x^{-\alpha})$ for $x > 0$."""

    alpha: float

    @property
    def right_tail(self) -> SecondOrder:
        return SecondOrder(self.alpha, 1.0, self.alpha, -0.5)

    @staticmethod
    def _inverse(alpha: float, u: jax.Array) -> jax.Array:
        return jnp.exp(-fast_log(-fast_log(u)) / alpha)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return special.gamma(1 - order / self.alpha) if order < self.alpha else math.inf, 0


@dataclass(frozen=True)
class Burr(_Family):
    r"""$1 - F(x) = (1 + x^{\beta - \alpha})^{-\alpha / (\beta - \alpha)}$ for $x > 0$.

    The parameters are those of Peng's tables, as in Burr(2, 4): the first two terms of the tail
    decay like $x^{-\alpha}$ and $x^{-\beta}$, so $\beta > \alpha$.
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.beta <= self.alpha:
            raise ValueError(f"Burr needs beta above alpha, as in Burr(2, 4), not {self.name}.")

    @property
    def right_tail(self) -> SecondOrder:
        power = self.beta - self.alpha
        return SecondOrder(self.alpha, 1.0, power, -self.alpha / power)

    def _quantile(self) -> Function:
        # To subtract within the program would change the last bits of a seed's samples.
        return Partial(self._inverse, self.alpha, self.beta - self.alpha)

    @staticmethod
    def _inverse(alpha: float, power: float, u: jax.Array) -> jax.Array:
        log_pareto = -fast_log(1 - u) / alpha
        return jnp.exp(log_pareto + fast_log(-jnp.expm1(-power * log_pareto)) / power)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return _burr_moment(self.alpha, self.beta - self.alpha, order), 0


@dataclass(frozen=True)
class Pareto(_Family):
    r"""$1 - F(x) = x^{-\alpha}$ for $x > 1$. The tail model of that name is `elkit.Pareto`."""

    alpha: float

    @property
    def right_tail(self) -> SecondOrder:
        return SecondOrder(self.alpha, 1.0, math.inf, 0.0)

    @staticmethod
    def _inverse(alpha: float, u: jax.Array) -> jax.Array:
        return jnp.exp(-fast_log(1 - u) / alpha)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return self.alpha / (self.alpha - order) if order < self.alpha else math.inf, 0


@dataclass(frozen=True)
class Lomax(_Family):
    r"""$1 - F(x) = (1 + x)^{-\alpha}$ for $x > 0$."""

    alpha: float

    @property
    def right_tail(self) -> SecondOrder:
        return SecondOrder(self.alpha, 1.0, 1.0, -self.alpha)

    @staticmethod
    def _inverse(alpha: float, u: jax.Array) -> jax.Array:
        return jnp.expm1(-fast_log(1 - u) / alpha)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return _burr_moment(self.alpha, 1, order), 0


@dataclass(frozen=True)
class StudentT(_Family):
    """Student's t with `df` degrees of freedom, which is the index of both tails."""

    df: float

    @property
    def right_tail(self) -> SecondOrder:
        df = self.df
        c = np.power(df, df / 2 - 1) / special.beta(0.5, df / 2)
        return SecondOrder(df, float(c), 2.0, -(df**2) * (df + 1) / (2 * (df + 2)))

    @property
    def left_tail(self) -> SecondOrder:
        return self.right_tail

    def _scalar_quantile(self) -> Function:
        return lambda u: special.stdtrit(self.df, u)

    def _sampler(self) -> Sampler:
        return Partial(_student_polar, self.df)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        if order >= self.df:
            return math.inf, math.inf
        ratio = special.beta((order + 1) / 2, (self.df - order) / 2) / special.beta(
            0.5, self.df / 2
        )
        half = self.df ** (order / 2) * ratio / 2
        return half, half


@dataclass(frozen=True)
class SkewedLomax(_Family):
    r"""A skewed law with two heavy tails: a Lomax on each side of zero.

    $1 - F(x) = p (1 + x)^{-\alpha_R}$ and $F(-x) = (1 - p)(1 + x)^{-\alpha_L}$ for $x > 0$, where
    $p$ is `right_share`.
    """

    alpha_right: float
    alpha_left: float
    right_share: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.right_share >= 1:
            raise ValueError(f"right_share must be between 0 and 1, not {self.right_share:g}.")

    @property
    def right_tail(self) -> SecondOrder:
        return Lomax(self.alpha_right).right_tail._replace(c=self.right_share)

    @property
    def left_tail(self) -> SecondOrder:
        return Lomax(self.alpha_left).right_tail._replace(c=1 - self.right_share)

    @staticmethod
    def _inverse(alpha_right: float, alpha_left: float, share: float, u: jax.Array) -> jax.Array:
        right = u > 1 - share
        survival = jnp.where(right, (1 - u) / share, u / (1 - share))
        size = jnp.expm1(-fast_log(survival) / jnp.where(right, alpha_right, alpha_left))
        return jnp.where(right, size, -size)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return (
            self.right_share * _burr_moment(self.alpha_right, 1, order),
            (1 - self.right_share) * _burr_moment(self.alpha_left, 1, order),
        )


@dataclass(frozen=True)
class Lognormal(_Family):
    r"""$\exp(\sigma Z)$ for a standard normal $Z$."""

    sigma: float = 1.0

    @staticmethod
    def _inverse(sigma: float, u: jax.Array) -> jax.Array:
        return jnp.exp(sigma * jax.scipy.special.ndtri(u))

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return np.exp((order * self.sigma) ** 2 / 2), 0


@dataclass(frozen=True)
class Normal(_Family):
    """The standard normal law."""

    _inverse = staticmethod(jax.scipy.special.ndtri)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        half = 2 ** (order / 2 - 1) * special.gamma((order + 1) / 2) / math.sqrt(math.pi)
        return half, half


@dataclass(frozen=True)
class Weibull(_Family):
    r"""$1 - F(x) = \exp(-x^s)$ for $x > 0$, where $s$ is `shape`."""

    shape: float

    @staticmethod
    def _inverse(shape: float, u: jax.Array) -> jax.Array:
        return jnp.exp(fast_log(-fast_log(1 - u)) / shape)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return special.gamma(1 + order / self.shape), 0


@dataclass(frozen=True)
class Exponential(_Family):
    r"""$1 - F(x) = \exp(-x)$ for $x > 0$."""

    def _quantile(self) -> Function:
        return Weibull(1)._quantile()

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        return Weibull(1)._moments_by_side(order)


@dataclass(frozen=True)
class ZeroInflated(Distribution):
    """Zero with probability `zeros`, and otherwise a draw from `base`."""

    base: Distribution
    zeros: float

    def __post_init__(self) -> None:
        check_independent("base", self.base)
        if not isinstance(self.zeros, Real) or not 0 <= self.zeros < 1:
            raise ValueError(f"zeros must be a share below 1, such as 0.9, not {self.zeros!r}.")
        object.__setattr__(self, "zeros", float(self.zeros))

    @property
    def name(self) -> str:
        return f"ZeroInflated({self.base.name}, {self.zeros:.12g})"

    @property
    def right_tail(self) -> SecondOrder | None:
        return self._thinned(self.base.right_tail)

    @property
    def left_tail(self) -> SecondOrder | None:
        return self._thinned(self.base.left_tail)

    def expectation(self, g: Function) -> float:
        with float64():
            at_zero = float(g(np.float64(0))) if self.zeros else 0
        return self.zeros * at_zero + (1 - self.zeros) * self.base.expectation(g)

    def _scalar_quantile(self) -> Function:
        base, rest = self.base._scalar_quantile(), 1 - self.zeros

        def quantile(u: float) -> float:
            below, above = u / rest, (u - self.zeros) / rest
            negative = min(base(below), 0.0) if below < 1 else 0.0
            return negative + (max(base(above), 0.0) if above > 0 else 0.0)

        return quantile

    def _distorted_mean(self, distortion: Function) -> float:
        rest, (_, below) = 1 - self.zeros, self.base._moments_by_side(1.0)
        if below:  # the zeros then lie among the other values
            return super()._distorted_mean(distortion)
        return self.base._distorted_mean(lambda s: distortion(rest * s))

    def _thinned(self, tail: SecondOrder | None) -> SecondOrder | None:
        return tail and tail._replace(c=tail.c * (1 - self.zeros))

    def _sampler(self) -> Sampler:
        return Partial(_zero_inflated, self.base._sampler(), self.zeros)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        right, left = self.base._moments_by_side(order)
        return (1 - self.zeros) * right, (1 - self.zeros) * left


class Resampled(Distribution):
    """Draws with replacement from your data, whose own moments are then the truth.

    Args:
        data: Finite numbers, in one dimension. They are copied.
        name: The label in a table.
    """

    def __init__(self, data: ArrayLike, *, name: str = "Resampled") -> None:
        values = validation.numbers(data, "data")
        if values.ndim != 1 or values.size < 2:
            raise ValueError("Resampled needs one column of at least two numbers.")
        if not np.isfinite(values).all():
            raise ValueError("The data to resample have missing or infinite values. Remove them.")
        self._values = np.sort(values.astype(np.float64))
        self._name = str(name)

    @property
    def name(self) -> str:
        return self._name

    def variance(self) -> float:
        return float(self._values.var())

    def expectation(self, g: Function) -> float:
        with float64():
            return float(np.mean([float(g(value)) for value in self._values]))

    def _distorted_mean(self, distortion: Function) -> float:
        with float64():
            beyond = jax.vmap(distortion)(np.linspace(1, 0, len(self._values) + 1))
        return float(-np.diff(np.asarray(beyond)) @ self._values)

    def _quantile(self) -> Function:
        return Partial(_empirical, self._values)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        right, left = np.maximum(self._values, 0), np.maximum(-self._values, 0)
        return float(np.mean(right**order)), float(np.mean(left**order))


@dataclass(frozen=True)
class FromQuantile(Distribution):
    """Your own law, given by its quantile function. Its moments come from quadrature.

    Args:
        quantile: An elementwise JAX function that maps (0, 1) to the law's values.
        name: The label in a table.
        right_tail: The constants of (2.1), if you want `k="theory"`.
        left_tail: Likewise for `m="theory"`.

    Raises:
        ValueError: If JAX cannot trace `quantile`, or it decreases or is not finite.

    Examples:
        >>> from elkit.distributions import FromQuantile
        >>> law = FromQuantile(lambda u: (u / (1 - u)) ** 0.5, name="Loglogistic(2)")
        >>> round(law.mean(), 5)
        1.5708
    """

    quantile: Function
    _: KW_ONLY
    name: str = "FromQuantile"
    right_tail: SecondOrder | None = None
    left_tail: SecondOrder | None = None

    def __post_init__(self) -> None:
        grid = special.expit(np.linspace(-20, 20, 201))
        try:
            with float64():
                values = np.asarray(jax.jit(lambda u: self.quantile(u))(grid), np.float64)
        except TypeError as error:
            raise ValueError(
                "JAX cannot trace the quantile function. Write it for arrays, with jax.numpy "
                "in place of NumPy, SciPy and `if`."
            ) from error
        if values.shape != grid.shape or not np.isfinite(values).all():
            raise ValueError("The quantile function must give a finite value at each u in (0, 1).")
        if (np.diff(values) < -1e-12 * np.abs(values[1:])).any():
            raise ValueError("The quantile function decreases. Invert F, rather than 1 - F.")

    def variance(self) -> float:
        mean = self.mean()
        return self.expectation(lambda x: (x - mean) ** 2)

    def _quantile(self) -> Function:
        return Partial(Keyed.of(self.quantile, np.zeros(2)))


def _burr_moment(alpha: float, power: float, order: float) -> float:
    if order >= alpha:
        return math.inf
    return alpha / power * special.beta((alpha - order) / power, 1 + order / power)


def _empirical(values: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.take(values, (u * values.size).astype(jnp.int64), mode="clip")


def _student_polar(df: float, uniforms: Uniforms) -> jax.Array:
    # Bailey's (1994) polar method, as JAX has no quantile function for Student's t.
    radius = jnp.sqrt(df * jnp.expm1(-2 * fast_log(uniforms(0)) / df))
    return radius * jnp.cos(math.pi * uniforms(1))


def _zero_inflated(base: Sampler, zeros: float, uniforms: Uniforms) -> jax.Array:
    return jnp.where(uniforms(0) < zeros, 0.0, base(laws.others(uniforms, skipped=1)))
