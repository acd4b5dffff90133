"""What every law offers: random samples, moments, expectations and the shape of its tails.

A sample is a pure function of the seed and its replication's number. On a CPU, `jax.random` and
`jnp.log` each cost about as much as solving it, because XLA vectorises neither. The generator and
the logarithm here fuse into one vectorised loop. They also keep a seed's samples independent of
JAX's version and of its random-number settings.
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray

from elkit._data.validation import whole_number
from elkit._runtime import placement
from elkit._runtime.batches import by_rows
from elkit._runtime.placement import float64
from elkit._simulation import capacity
from elkit._text import phrase

Function = Callable[[Any], Any]
# Given i, the i-th of any number of independent arrays of uniforms on (0, 1). Given a second
# number, the array starts so many columns earlier.
Uniforms = Callable[..., jax.Array]
# A `jax.tree_util.Partial`, so that laws of one family share a compiled program.
Sampler = Callable[[Uniforms], jax.Array]

# Quadrature stops 2^-32 from each end of (0, 1), where doubles still resolve 1 - u to 1e-6.
_OCTAVES = 32
_QUADRATURE_TOLERANCE = 1e-5


class SecondOrder(NamedTuple):
    r"""The constants of a tail $c x^{-\alpha} (1 + b x^{-\beta} + o(x^{-\beta}))$: Peng's (2.1).

    Attributes:
        alpha: The tail index.
        c: The scale.
        beta: The rate at which the tail becomes Pareto.
        b: The size of the departure from Pareto.
    """

    alpha: float
    c: float
    beta: float
    b: float


class Drawn(NamedTuple):
    values: Any  # a sample in each row
    labels: Any = None  # of the clusters, if the law has any: one vector, or one for each sample


class Distribution:
    """The base of the laws in `elkit.distributions`. Define your own with `FromQuantile`."""

    @property
    def name(self) -> str:
        """The label of this law in a table."""
        parameters = ", ".join(f"{value:.12g}" for value in vars(self).values())
        return f"{type(self).__name__}({parameters})"

    @property
    def right_tail(self) -> SecondOrder | None:
        """The constants of $1 - F(x)$, or None if it is not known to decay like a power."""
        return None

    @property
    def left_tail(self) -> SecondOrder | None:
        """The constants of $F(-x)$, or None if it is not known to decay like a power."""
        return None

    def sample(
        self, n: int, *, replications: int | None = None, seed: int = 0
    ) -> NDArray[np.float64]:
        """Draw the samples that `elkit.simulate` draws with the same seed.

        Args:
            n: The size of a sample.
            replications: The number of samples, a row each. By default one, as a 1-D array.
            seed: A whole number. All laws transform the same uniforms for one seed, so
                independent samples need different seeds.

        Examples:
            >>> from elkit.distributions import Frechet
            >>> Frechet(1.5).sample(1000, replications=3).shape
            (3, 1000)
        """
        n, seed = capacity.sample_size(n, least=1), whole_number("seed", seed, least=0)
        rows = 1 if replications is None else capacity.replications(replications)
        capacity.check_returned(n, rows)
        samples, step = np.empty((rows, n)), capacity.most_in_chunk(n + self._run_up())
        for start in range(0, rows, step):
            stop = min(start + step, rows)
            samples[start:stop] = self._draw(n, start, stop, seed, 0).values
        return samples[0] if replications is None else samples

    def moment(self, order: float, *, absolute: bool = False) -> float:
        """$E X^r$, or $E |X|^r$: infinite if one side diverges, NaN if both do with either sign.

        Raises:
            ValueError: If the order is not positive, or is fractional, not absolute, and the law
                has negative values.

        Examples:
            >>> from elkit.distributions import Pareto
            >>> Pareto(3).moment(2), Pareto(3).moment(3)
            (3.0, inf)
        """
        order = positive("order", order)
        right, left = map(float, self._moments_by_side(order))
        if absolute or left == 0:
            return right + left
        if not order.is_integer():
            raise ValueError(
                f"{self.name} has negative values, which have no power {order:g}. "
                f"Pass {phrase('absolute=True', '--absolute')}, or a whole order."
            )
        return right + (-1) ** int(order) * left

    def mean(self) -> float:
        """$E X$."""
        return self.moment(1)

    def variance(self) -> float:
        """$E (X - E X)^2$."""
        second = self.moment(2)
        return second - self.mean() ** 2 if math.isfinite(second) else math.inf

    def expectation(self, g: Function) -> float:
        r"""$E g(X) = \int_0^1 g(Q(u)) du$, by quadrature, to about five digits or better.

        Args:
            g: A function of one number, in JAX or NumPy.

        Raises:
            ValueError: If the integral does not settle.

        Examples:
            >>> from elkit.distributions import Pareto
            >>> round(Pareto(2).expectation(lambda x: max(x - 4, 0)), 5)
            0.25
        """
        quantile = self._scalar_quantile()
        return _integrate(lambda u, _: float(g(quantile(u))))

    def _distorted_mean(self, distortion: Function) -> float:
        """∫ Q(1 - s) dψ(s)."""
        quantile, slope = self._scalar_quantile(), jax.jit(jax.grad(lambda s: distortion(s)))
        return _integrate(lambda u, s: float(quantile(u) * slope(s)))

    def _quantile(self) -> Function:
        """The quantile function, as a `Partial` that holds the parameters."""
        raise NotImplementedError("Define a law with elkit.distributions.FromQuantile.")

    def _scalar_quantile(self) -> Function:
        quantile = self._quantile()
        return lambda u: np.float64(_apply(quantile, u))

    def _sampler(self) -> Sampler:
        return Partial(_by_inversion, self._quantile())

    def _run_up(self) -> int:
        """How many values are drawn before a sample's first."""
        return 0

    def _draw(self, n: int, start: int, stop: int, seed: int, arm: int) -> Drawn:
        """Replications `start` to `stop - 1`, a row each, generated across the local devices."""
        count, sampler = stop - start, self._sampler()
        with float64(is_small=capacity.is_small(n, count)):
            devices = placement.chosen()
            padding = -count % len(devices)
            replications = jnp.asarray(np.arange(start, stop + padding, dtype=np.uint64))
            if len(devices) > 1:
                replications = jax.device_put(replications, by_rows(devices))
            # This raises if there was no room. To read such an array would end the process.
            samples = draw(sampler, root_of(seed, arm), replications, n).block_until_ready()
            return Drawn(samples[:count] if padding else samples)

    def _moments_by_side(self, order: float) -> tuple[float, float]:
        """The expectations of max(X, 0)^order and max(-X, 0)^order."""
        return (
            self.expectation(lambda x: max(x, 0) ** order),
            self.expectation(lambda x: max(-x, 0) ** order),
        )


def positive(name: str, value: object) -> float:
    """Return `value` as a float, or say what is wrong with it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def splitmix64(state: jax.Array, position: jax.Array) -> jax.Array:
    """Output number `position` of SplitMix64 (Steele, Lea and Flood 2014) started at `state`."""
    z = state + (position + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def fast_log(x: jax.Array) -> jax.Array:
    """The logarithm of positive, finite, normal doubles, to a relative 1e-15."""
    # Write x = 2^exponent * mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log(mantissa) = 2 atanh(a / b) = 2a / (b - a^2 / (3b - 4a^2 / (5b - ...))), which gains two
    # digits a term. It is kept as one fraction, since each division would end XLA's fusion.
    a, b = mantissa - 1, mantissa + 1
    above, below = 15 * b, jnp.ones_like(b)
    for j in range(7, 0, -1):
        above, below = (2 * j - 1) * b * above - j**2 * (a * a) * below, above
    return exponent.astype(jnp.float64) * math.log(2) + 2 * a * below / above


def others(uniforms: Uniforms, *, skipped: int = 0, earlier: int = 0) -> Uniforms:
    """The arrays after the first few, each starting so many columns earlier."""
    return lambda index, more=0: uniforms(index + skipped, earlier + more)


def root_of(seed: int, arm: int = 0) -> np.uint64:
    """The generator's state. The two arms of a two-sample study are independent."""
    return np.random.SeedSequence(seed, spawn_key=(arm,)).generate_state(1, np.uint64)[0]


@partial(jax.jit, static_argnames="n")
def draw(sampler: Sampler, root: jax.Array, replications: jax.Array, n: int) -> jax.Array:
    """The samples with these numbers, a row each."""
    keys = splitmix64(root, replications)[:, None]

    def uniforms(index: int, earlier: int = 0) -> jax.Array:
        state = splitmix64(keys, jnp.uint64(index))
        positions = jnp.arange(earlier + n, dtype=jnp.uint64) - np.uint64(earlier)  # these wrap
        bits = splitmix64(state, positions[None, :])
        return ((bits >> np.uint64(12)).astype(jnp.float64) + 0.5) * 2.0**-52

    return sampler(uniforms).astype(jnp.float64)


@jax.jit
def _apply(function: Function, u: float) -> jax.Array:
    return function(u)


def _by_inversion(quantile: Function, uniforms: Uniforms) -> jax.Array:
    return quantile(uniforms(0))


def _integrate(integrand: Callable[[float, float], float]) -> float:
    """Integrate over (0, 1) a function of u and 1 - u."""
    with float64():
        lower = _integrate_to_zero(lambda u: integrand(u, 1 - u))
        return lower + _integrate_to_zero(lambda s: integrand(1 - s, s))


def _integrate_to_zero(integrand: Callable[[float], float]) -> float:
    """Integrate over (0, 1/2), an octave at a time, a function that may blow up at zero.

    Under a power law the octaves end as a geometric series, whose sum supplies the rest. With a
    logarithm or a second power, they end as two. That needs more digits, and so wider steps.
    """
    from scipy.integrate import quad

    pieces, errors = [], []
    for octave in range(1, _OCTAVES):
        top = 2.0**-octave
        piece, error, *_ = quad(integrand, top / 2, top, epsabs=0, epsrel=1e-7, full_output=True)
        pieces.append(piece)
        errors.append(error)

    allowed = _QUADRATURE_TOLERANCE * sum(map(abs, pieces)) - sum(errors)
    in_pairs = np.reshape(pieces[:30], (-1, 2)).sum(axis=1).tolist()
    for total, sooner in (
        (_as_geometric(pieces), _as_geometric(pieces[:-4])),
        (_as_two_geometric(in_pairs), _as_two_geometric(in_pairs[:-1])),
    ):
        if abs(total - sooner) <= allowed:
            return total
    raise ValueError(
        "The integral of the quantile function does not settle: the expectation is infinite, "
        "nearly so, or NaN. If you know its value, give it to simulate as `truth`."
    )


def _as_geometric(terms: list[float]) -> float:
    """The sum of a series that goes on as its last terms do; NaN if it diverges."""
    before, last = terms[-2:]
    if last == 0:
        return sum(terms)
    return (
        sum(terms) + last * last / (before - last) if abs(last) < 0.999 * abs(before) else math.nan
    )


def _as_two_geometric(terms: list[float]) -> float:
    """The same, if each term is a times the last plus b times the one before (Shanks 1955)."""
    first, second, third, last = terms[-4:]
    if not (np.isfinite(terms).all() and (determinant := second**2 - first * third)):
        return math.nan
    a, b = (second * third - first * last) / determinant, (second * last - third**2) / determinant
    converges = abs(np.roots([1, -a, -b])).max() < 0.99
    return sum(terms) + (a * last + b * (third + last)) / (1 - a - b) if converges else math.nan


# For the rest of elkit. They are no methods, because all that a law has is public for good.


def sampler_of(law: Distribution) -> Any:
    """The `Sampler`, or None for a law that is drawn on the host."""
    return law._sampler()


def width_of(laws: tuple[Distribution, ...], n: int) -> int:
    """How many values are drawn for one sample."""
    return n + max(law._run_up() for law in laws)


def quantile_of(law: Distribution, p: float) -> float:
    """The least value that has at least a share p of the law at or below it."""
    with float64():
        return float(law._scalar_quantile()(p * (1 - 1e-15)))


def distorted_mean_of(law: Distribution, distortion: Function) -> float:
    """∫ Q(1 - s) dψ(s)."""
    return law._distorted_mean(distortion)


def drawn(law: Distribution, n: int, start: int, stop: int, *, seed: int, arm: int = 0) -> Drawn:
    """Replications `start` to `stop - 1`."""
    return law._draw(n, start, stop, seed, arm)
