"""A plain estimate on a batch: its influence values, and its values on resamples."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import elkit
from elkit._data import design_matrix, faults, frames, validation
from elkit._errors import ElkitWarning
from elkit._estimators.decorator import DEFAULTS
from elkit._estimators.estimator import Estimator, definition_of
from elkit._runtime.arrays import Array
from elkit._runtime.placement import float64
from elkit._simulation.plain_estimates import Resample, plain_estimate_of

_BLOCK = 2**22  # counts that are held at once
_AT_ONCE = 16  # resamples of one sample, which then stay in the processor's cache
_MOST_RESAMPLES = 10**6
_OF_TWO = (elkit.difference, elkit.ratio, elkit.compare)


class PlugIn(NamedTuple):
    """What it returns has the batch's axes first, then a vector's, and then one of its own."""

    statistic: Callable[[Any, list[Array]], Array]  # of one of `samples`, and each arm's counts
    samples: Any  # with a row for each: the arms, their orders, and what is `known`
    lengths: list[int]  # of the arms
    estimate: Array
    is_vector: bool

    @staticmethod
    def of(x: Any, method: Any, axis: int) -> "PlugIn":
        function, arguments = _opened(method)
        given = list(x) if function in _OF_TWO and isinstance(x, tuple | list) else [x]
        if len(given) != 1 + (function in _OF_TWO):
            raise ValueError(f"For {function.__name__}, x is a pair of samples, as in (a, b).")
        known, usable = _known(function, given, axis, arguments)
        arms = [validation.numbers(each).astype(float) for each in given]
        arms = [each.ravel() if axis is None else np.moveaxis(each, axis, -1) for each in arms]
        if {each.shape[:-1] for each in arms} != {usable.shape} or np.ndim(arguments.get("p", 0)):
            raise ValueError("A baseline takes one p, and batches of one shape. Call it for each.")
        arms = [each.reshape(usable.size, -1) for each in arms]

        weights = arguments.pop("weights", None)
        weights = weights if given[1:] and weights is not None else [weights] * len(given)
        weights = list(map(partial(_column, "weights", axis), weights, given))
        for name in (columns := arguments.keys() & {"X", "covariates", "denominator"}):
            arguments[name] = _column(name, axis, arguments[name], x)
        if all(own is not None for own in weights):  # a row of no weight is left out
            arms = [arm[:, own > 0] for arm, own in zip(arms, weights, strict=True)]
            arguments |= {name: arguments[name][weights[0] > 0] for name in columns}
            weights = [own[own > 0] for own in weights]
        plain: Any = plain_estimate_of(function)
        # Weights have no part in a tail's shape.
        weights = [None] if function is elkit.tail_index else weights
        statistic = partial(_statistic, partial(plain, **arguments), weights)
        known = known.reshape(usable.size, *known.shape[usable.ndim :])
        samples, lengths = (arms, list(map(np.argsort, arms)), known), [a.shape[1] for a in arms]
        found = _over(samples, statistic, list(map(np.ones, lengths)))
        found[~usable.ravel()] = np.nan
        estimate = found.reshape(usable.shape + found.shape[1:])
        return PlugIn(statistic, samples, lengths, estimate, found.ndim > 1)

    @property
    def n(self) -> int:
        return sum(self.lengths)

    def _shaped(self, values: Array) -> Array:
        return values.reshape(*self.estimate.shape, -1) + 0 * self.estimate[..., None]

    def influence(self) -> list[Array]:
        """For each arm, the slope of the estimate in each row's count."""
        ones = list(map(np.ones, self.lengths))
        return list(map(self._shaped, _over(self.samples, jax.jacrev(self.statistic, 1), ones)))

    def jackknife(self) -> list[Array]:
        """The same, from leaving out each row in turn."""
        found = []
        for arm, n in enumerate(self.lengths):
            sizes = [(np.arange(size)[None], j != arm) for j, size in enumerate(self.lengths)]
            without = self._at(
                [(each != rows[:, None]) | is_other for each, is_other in sizes]
                for rows in self._blocks(n)
            )
            found.append((without.mean(axis=-1, keepdims=True) - without) * (n - 1) / n)
        return found

    def resampled(self, resamples: int, rng: Any) -> Array:
        """The estimates in ascending order. Those that do not exist come last."""
        count = validation.whole_number("resamples", resamples, least=2, most=_MOST_RESAMPLES)
        rng = np.random.default_rng(rng)
        each = [
            [_counts(rng.integers(0, n, (len(rows), n))) for rows in self._blocks(count)]
            for n in self.lengths
        ]
        found = np.sort(self._at(map(list, zip(*each, strict=True))), axis=-1)
        if (lost := np.isnan(found[..., -1]) & ~np.isnan(self.estimate)).any():
            faults.warn(f"{lost.sum()} of {lost.size} intervals are NaN, as some resamples are.")
        return found

    def _blocks(self, count: int) -> list[Array]:
        return np.array_split(np.arange(count), min(-(-count * self.n // _BLOCK), count))

    def _at(self, blocks: Iterable[list[Array]]) -> Array:
        def on_each(sample: Any, counts: list[Array]) -> Array:
            return jax.lax.map(partial(self.statistic, sample), counts, batch_size=_AT_ONCE).T

        run = _program(on_each)
        with float64():
            return self._shaped(np.concatenate([run(self.samples, each) for each in blocks], -1))


def _opened(method: Any) -> tuple[Any, dict[str, Any]]:
    """The estimator, and its own arguments."""
    method = partial(method) if callable(method) else None
    if method is None or method.args or plain_estimate_of(method.func) is None:
        raise ValueError(
            "method must be an estimator, such as elkit.gini or one from elkit.estimator, or a "
            "functools.partial that gives one its arguments by name."
        )
    arguments = {name: each for name, each in method.keywords.items() if each is not None}
    unused = {*DEFAULTS, *("k", "m") * (method.func is not elkit.tail_index)} - {"weights"}
    for name in sorted(unused & arguments.keys()):
        raise ValueError(f"The usual intervals have no use for {name}=. Leave it out.")
    return method.func, arguments


def _known(function: Any, given: list[Any], axis: int, arguments: Any) -> tuple[Array, Array]:
    """What each resample starts from, and which samples are usable. elkit checks all its input."""
    sizes = {} if function is elkit.tail_index else {"k": 0, "m": 0}
    if own := definition_of(function):
        function = Estimator(own._replace(target=None))
    function = elkit.compare if function in _OF_TWO else function
    try:
        with warnings.catch_warnings(action="ignore", category=ElkitWarning):
            result = function(*given, axis=axis, **arguments, **sizes)
    except ValueError as error:
        raise ValueError(f"{error} A baseline has no tails, and no option but weights.") from None
    size = result.m if arguments.get("side") == "left" else result.k
    known = getattr(result, "difference", result).estimate if sizes else size
    if not (usable := np.asarray(result.status) == faults.OK).all():
        faults.warn(f"{(~usable).sum()} of {usable.size} samples have no estimate, and are NaN.")
    return np.asarray(known, float), usable


def _column(name: str, axis: int, column: Any, x: Any) -> Array:
    if (column := frames.aligned(column, name, x, "x", axis)) is None:
        return None
    values = validation.numbers(design_matrix.expand(column)[0] if name == "X" else column, name)
    if values.ndim > 2 or (values.ndim == 2 and name != "X" and values.shape == np.shape(x)):
        raise ValueError(f"For a baseline, {name} must be one column that the whole batch shares.")
    return 1.0 * (values.reshape(len(values), -1) if name == "X" else values)


def _statistic(plain: Callable[..., Array], weights: Any, sample: Any, counts: Any) -> Array:
    (arms, orders, known), resamples = sample, []
    for x, order, own, weight in zip(arms, orders, counts, weights, strict=True):
        own = own.astype(float)
        masses, n = own if weight is None else own * weight, jax.lax.stop_gradient(own.sum())
        resamples.append(Resample(x, order, masses / masses.sum(), n, known))
    return jnp.asarray(plain(*resamples))


def _counts(picks: Array) -> Array:
    """How often each row occurs in each resample. No count comes near 256."""
    return np.array([np.bincount(each, minlength=len(each)) for each in picks], np.uint8)


def _program(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The function for each sample in turn. It is new, so that a user's code is traced afresh."""
    return jax.jit(lambda samples, counts: jax.lax.map(lambda one: function(one, counts), samples))


def _over(samples: Any, function: Callable[[Any, Any], Any], counts: list[Array]) -> Any:
    with float64():
        return jax.tree.map(np.array, _program(function)(samples, counts))
