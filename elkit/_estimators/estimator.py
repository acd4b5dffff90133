"""`estimator`: from named equations to a function that takes every option."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from elkit._data.validation import TailSize
from elkit._estimators.decorator import Options, with_options
from elkit._estimators.estimand import Estimand
from elkit._estimators.named import AboutMean, NamedRoot
from elkit._model.central import Moments
from elkit._results.pure_fit import Fit
from elkit._results.result import Result
from elkit._runtime.arrays import Array
from elkit._runtime.placement import float64
from elkit._runtime.user_function import ByValue, by_name, parameter_index, trace_in_theta

Parameters = Mapping[str, Any]
# Samples on which an `initial` shows its names: plain amounts, and values of any sign and size.
_STAND_INS = np.linspace(0.001, 1, 1000) ** -0.2, np.sinh(np.linspace(-20, 25, 1000))


class Definition(NamedTuple):
    """The arguments of `estimator`, with the parameters' names in order."""

    name: str
    equations: Any
    initial: Any
    target: Any
    growth: Any
    kinks: Any
    names: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return Definition._make, (ByValue(tuple(self)),)

    def g(self, x: Array, theta: Array) -> Array:
        return jnp.ravel(jnp.asarray(by_name(self.equations, self.names, x, theta), float))

    def h(self, theta: Array) -> Array:
        """The target, as a function of θ."""
        if callable(self.target):
            return jnp.reshape(by_name(self.target, self.names, theta), ())
        return theta if self.target is None else theta[self.names.index(self.target)]

    def moving_kinks(self, theta: Array) -> Array:
        return by_name(self.kinks, self.names, theta)

    def guess(self, x: Array) -> Array:
        """A rough θ for one sample."""
        try:
            values = self.initial(x) if callable(self.initial) else self.initial
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"initial is not traceable by JAX ({type(error).__name__}), as `.pure` needs it to "
                "be. Write it with jax.numpy, in place of numpy."
            ) from error
        return _as_theta(values, self.names)

    @property
    def is_traceable(self) -> bool:
        try:
            with float64():
                jax.eval_shape(self.guess, _STAND_INS[0])
        except ValueError:
            return False
        return True


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """What `estimator` returns. Call it as you would `elkit.variance`, with any of its options."""

    _definition: Definition

    def __call__(
        self, x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]
    ) -> Result:
        return self._function(x, k, m, **options)

    def pure(
        self, x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Unpack[Options]
    ) -> Fit:
        """Its form for `jit`, `vmap` and `grad`, like those in `elkit.pure`."""
        return self._function.pure(x, k, m, **options)

    @property
    def _function(self) -> Any:
        def function(x: Any, k: TailSize = "auto", m: TailSize = "auto", **options: Any) -> Any:
            return estimand_of(self, x).estimate(k, m, **options)

        function.__name__ = self.__name__
        return with_options(function)

    @property
    def __name__(self) -> str:
        return self._definition.name

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._function)

    def __repr__(self) -> str:
        return f"<elkit.Estimator: {self.__name__!r}, in {', '.join(self._definition.names)}>"


def estimator(
    name: str,
    equations: Callable[[Any, Parameters], Any] | Moments,
    *,
    initial: Parameters | Callable[[Any], Parameters] | None = None,
    target: str | Callable[[Parameters], Any] | None = None,
    growth: ArrayLike | None = None,
    kinks: ArrayLike | Callable[[Parameters], Any] = (),
) -> Estimator:
    """Make an estimator of your own, from equations E g(X, t) = 0 in named parameters t.

    It takes every option, and works in `difference`, `ratio`, `sweep`, `simulate`, `verify` and the
    `baselines`. The likelihood is that of `estimating_equations`.

    Args:
        name: What is estimated, for summaries and tables.
        equations: g, a function of one observation and a dict of the parameters, written with
            `jax.numpy`. It returns a list with a number for each parameter; any more are side
            information. Its mean must have one root.
        initial: A dict with a rough value for each parameter, or a function from a sample to one.
            The function gets a vector with no weights or counts, and is tried on made-up ones.
        target: The name of a parameter, or a smooth function from the dict to one number. The rest
            are profiled out. By default, all the parameters are estimated together.
        growth: The power of |x| at which each equation grows. By default it is found from g.
        kinks: As for `estimating_equations`. A function gets the dict of parameters.

    Returns:
        An `Estimator`. Its results' `profile` also takes the name of a parameter.

    Raises:
        ValueError: If a function cannot be traced, returns the wrong shape, or reads a parameter
            that `initial` lacks. A call raises it if the equations have no root on the data.

    Examples:
        >>> import jax.numpy as jnp, elkit
        >>> mld = elkit.estimator(
        ...     "mean log deviation",
        ...     lambda x, t: [x - t["mean"], jnp.log(x) - t["log"]],
        ...     initial={"mean": 1.0, "log": 0.0},
        ...     target=lambda t: jnp.log(t["mean"]) - t["log"],
        ... )
        >>> low, high = mld(elkit.datasets.danish(), k=0, m=0).confidence_interval()
        >>> print(f"{low:.3f} to {high:.3f}")
        0.362 to 0.551
    """
    if not _is_text(name):
        raise ValueError(f"name must say what is estimated, in one line of text, not {name!r:.40}.")
    if isinstance(equations, Moments):
        return Estimator(Definition(name, equations, None, target, None, (), (*equations.powers,)))
    names = _names(_on_stand_in(initial), callable(initial))
    initial = initial if callable(initial) else dict(initial or {})
    target = names[0] if target is None and len(names) == 1 else target
    own = Definition(name, equations, initial, target, growth, kinks, names)

    shapes = _shapes("equations", equations, names, np.zeros(()))
    count = sum(map(np.prod, shapes))
    if count < len(names) or any(len(each) > (len(shapes) == 1) for each in shapes):
        raise ValueError(
            f"equations has the wrong shape: for one observation it returns {_in_words(shapes)}. "
            f"Return a list with one number for each of the {len(names)} parameters in `initial`."
        )
    if callable(target) and (shapes := _shapes("target", target, names)) not in ([()], [(1,)]):
        raise ValueError(
            f"target has the wrong shape: it returns {_in_words(shapes)}. Return one number."
        )
    if not (target is None or callable(target)):
        parameter_index(names, target)
    return Estimator(own)


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _is_text(name: Any) -> bool:
    """A name goes into warnings and errors, so it may hold no control character."""
    return isinstance(name, str) and name.isprintable() and bool(name.strip())


def _on_stand_in(initial: Any) -> Any:
    if not callable(initial):
        return initial
    for x in _STAND_INS:
        try:
            with (
                float64(),
                warnings.catch_warnings(action="ignore"),
                jax.ensure_compile_time_eval(),
            ):
                return initial(x.copy())
        except (ValueError, IndexError, TypeError) as error:
            cause = error
    raise ValueError(
        f"initial fails on a made-up sample, from which elkit learns the parameters' names "
        f"({cause!r:.120}). Make it a function of any one vector."
    ) from cause


def _as_theta(values: Parameters, names: tuple[str, ...]) -> Array:
    each = [values[name] for name in names]
    return (jnp if any(map(_is_tracer, each)) else np).array(each, float)


def _names(values: Any, may_be_nan: bool) -> tuple[str, ...]:
    def is_number(value: Any) -> bool:
        if _is_tracer(value) or np.asarray(value).dtype.kind in "fiu":
            return not np.ndim(value) and (may_be_nan or _is_tracer(value) or np.isfinite(value))
        return False

    is_named = isinstance(values, Mapping) and all(map(_is_text, values))
    if not (is_named and values and all(map(is_number, values.values()))):
        raise ValueError(
            "initial must name each parameter and give it one finite number, as in "
            f'{{"mean": 1.0}}, or be a function of the sample that does. It gives {values!r:.60}.'
        )
    return tuple(values)


def _shapes(label: str, function: Any, names: tuple[str, ...], *before: Array) -> list[Any]:
    """Those of the entries that a user's function returns. It must suit the solver too."""
    if not callable(function):
        raise ValueError(f"{label} must be a function, not {function!r:.40}.")
    shapes: list[Any] = []

    def entries(*arguments: Array) -> Array:
        value = by_name(function, names, *arguments)
        if isinstance(value, Mapping):
            raise TypeError("it returns a dict. Return a list, or one number")
        each = list(map(jnp.asarray, value if isinstance(value, list | tuple) else [value]))
        shapes[:] = [entry.shape for entry in each]
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, each)])

    try:
        trace_in_theta(label, entries, (len(names),), *before)
    except ValueError as error:
        if isinstance(error.__cause__, KeyError):
            parameter_index(names, error.__cause__.args[0])
        form = f"{label}({'x, ' * len(before)}t), with t[{names[0]!r}] and so on"
        raise ValueError(f"{error} It is called as {form}.") from error
    return shapes


def _in_words(shapes: list[Any]) -> str:
    if any(shapes):
        return f"arrays of shapes {shapes}" if shapes[1:] else f"an array of shape {shapes[0]}"
    return f"{len(shapes)} number{'s' * (len(shapes) != 1)}"


# For the rest of elkit. They are no methods, because all that an estimator has is public for good.


def definition_of(function: Any) -> Definition | None:
    """None for anything that `estimator` did not make."""
    return function._definition if isinstance(function, Estimator) else None


def estimand_of(function: Estimator, x: Any) -> Estimand:
    """The functions are traced anew, so the values that they close over are read at each call."""
    own = function._definition
    if isinstance(own.equations, Moments):
        return AboutMean.of(own.name, x, own.equations, own.target)
    g = trace_in_theta("equations", own.g, (len(own.names),), np.zeros(()))[0]
    rough = _as_theta(_on_stand_in(own.initial), own.names)
    target = own.names.index(own.target) if isinstance(own.target, str) else own.target and own.h
    return NamedRoot(
        title=own.name,
        x=x,
        parameters=own.names,
        g=g,
        probed=g,
        initial=rough if _is_tracer(rough) else np.nan_to_num(rough, nan=1, posinf=1, neginf=-1),
        guess=own.guess if callable(own.initial) else None,
        target=target,
        growth=own.growth,
        kinks=own.moving_kinks if callable(own.kinks) else own.kinks,
    )
