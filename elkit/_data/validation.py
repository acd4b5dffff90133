"""Checks of arguments. Whether a sample itself is usable is decided in `checks`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from elkit._data import frames
from elkit._data.rule_names import TRACEABLE
from elkit._data.split import BOUND_NAME, RULED_OUT, Bounded
from elkit._model import user_tail
from elkit._model.pareto import PARETO
from elkit._model.sample import LEFT, RIGHT
from elkit._model.tail_model import TailModel
from elkit._model.tempered_pareto import ROBUST
from elkit._runtime.arrays import Array, namespace

TailSize: TypeAlias = ArrayLike | str | Callable[..., int]
Tails: TypeAlias = TailModel | str | tuple[TailModel | str, TailModel | str]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
NanPolicy: TypeAlias = Literal["raise", "omit", "propagate"]

_PLAIN_TAIL: ContextVar[TailModel] = ContextVar("plain_tail", default=ROBUST)
HIGHEST_ORDER = 500  # data are scaled to within a factor of 2, and a float reaches 2^1024


def refuse_tracers(x: Any, name: str) -> None:
    if isinstance(x, jax.core.Tracer):
        raise ValueError(f"{name} is being traced by jit, vmap or grad. Use elkit.pure there.")


def numbers(x: Any, name: str = "x", *, traced: bool = False) -> Array:
    """`x` as a NumPy array of real numbers, with NaN for what is missing. It may share memory.

    If it may be `traced`, and is, it stays a JAX array.
    """
    if type(x) is np.ndarray and x.dtype.kind in "biuf":
        return x
    if isinstance(x, jax.core.Tracer) and traced:
        if jnp.iscomplexobj(x):
            raise ValueError(f"{name} holds complex numbers. Convert it to real numbers first.")
        return x
    refuse_tracers(x, name)
    if not frames.has_plain_numbers(x) and (columns := frames.series(x)):
        if columns[0].is_alone:
            return numbers(columns[0].array(), name)
        # As a whole, polars would turn dates into counts of microseconds.
        return np.column_stack([column_numbers(column, name) for column in columns])
    if isinstance(x, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(x), np.nan, numbers(x.data, name))
    if isinstance(x, list | tuple) and _holds_masks(x):
        x = [numbers(item, name) for item in x]
    try:
        array = np.asarray(x)
    except jax.errors.TracerArrayConversionError:  # a list that holds a traced value
        return numbers(jnp.asarray(x), name, traced=traced)
    except ValueError as error:
        raise ValueError(
            f"The rows of {name} differ in length. Pad the short ones with NaN and pass "
            "nan_policy='omit', or make one call for each."
        ) from error
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "m":
        raise _durations(name)
    if array.dtype.kind == "O":
        return np.array([_number(item, name) for item in array.flat]).reshape(array.shape)
    if np.can_cast(array.dtype, float):  # bfloat16 and its kin
        return array.astype(float)
    kind = {"c": "complex numbers", "M": "dates", "U": "text", "S": "text"}
    raise ValueError(
        f"{name} must be numeric, but it holds {kind.get(array.dtype.kind, array.dtype)}. "
        "Convert it to real numbers first."
    )


def column_numbers(column: frames.Series, argument: str) -> Array:
    """`numbers` for one column of a table."""
    name = f"The column {column.name!r} of {argument}"
    if column.kind in ("dates", "durations"):
        raise ValueError(
            f"{name} must be numeric, but it holds {column.kind}. Convert them to numbers in a "
            "unit of your choice, such as days since the first."
        )
    try:
        return numbers(column.array(), argument).astype(float)
    except ValueError as error:
        raise ValueError(f"{error} It is the column {column.name!r}.") from None


def _holds_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether a masked array lies at any depth. NumPy would drop its mask."""
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    nested = any(issubclass(kind, list | tuple) for kind in kinds)
    return nested and any(_holds_masks(item) for item in items if isinstance(item, list | tuple))


def _durations(name: str) -> ValueError:
    return ValueError(
        f"{name} must be numeric, but it holds durations. Divide them by a unit first, as in "
        f"numpy.array({name}, 'timedelta64[ns]') / numpy.timedelta64(1, 's')."
    )


def _number(item: Any, name: str) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, np.timedelta64 | timedelta):  # NumPy's counts as a real number
        raise _durations(name)
    if isinstance(item, Real | Decimal | np.bool_):
        return float(item)
    raise ValueError(
        f"{name} must be numeric, but it holds the {type(item).__name__} {item!r:.40}. "
        "Pass a list or array of real numbers."
        + " Make categories into columns of 0 and 1, as pandas.get_dummies does."
        * (isinstance(item, str) and name in ("X", "covariates"))
    )


def sample_axis(shape: tuple[int, ...], axis: int | None) -> int | None:
    """Check that data of this shape hold samples along `axis`."""
    if not shape:
        raise ValueError("x is a single number. Pass a list or array of observations.")
    if 0 in shape:
        raise ValueError(f"x is empty (its shape is {shape}). Pass at least two observations.")
    if axis is None:
        return None
    if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"axis={axis!r} is not an axis of x, whose shape is {shape}. Pass the axis along "
            "which one sample lies."
        )
    return int(axis) % len(shape)


def order(value: Any) -> float:
    checked = numbers(value, "order")
    if checked.ndim or checked.dtype == bool or not 0 < checked < np.inf:
        message = f"order must be one positive number, such as 2 or 0.5, not {value!r}."
        if not checked.ndim and -np.inf < checked < 0:
            message += f" For positive data, use elkit.expectation(x, lambda x: x ** {checked:g})."
        raise ValueError(message)
    if checked > HIGHEST_ORDER:
        raise ValueError(
            f"The order may be at most {HIGHEST_ORDER}, not {checked:g}: beyond that limit, "
            "powers of ordinary data do not fit a float. Use a lower order."
        )
    return float(checked)


def whole_number(name: str, value: object, *, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or say what is wrong with it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} may be at most {most:,}, not {int(value):,}. Lower it.")
    return int(value)


def confidence_level(value: ArrayLike, *, traced: bool = False) -> Array:
    level = numbers(value, "confidence_level", traced=traced).astype(float)
    if namespace(level) is np and (outside := ~((level > 0) & (level < 1))).any():
        bad = level[outside][0]
        hint = f"For {bad:g}%, pass {bad / 100:g}." if 1 < bad < 100 else "For 95%, pass 0.95."
        raise ValueError(f"confidence_level must lie between 0 and 1, not {bad:g}. {hint}")
    return level


def value_to_test(value: ArrayLike, *, traced: bool = False) -> Array:
    checked = numbers(value, "value", traced=traced).astype(float)
    if not traced and np.isnan(checked).any():
        raise ValueError("The value to test is NaN. Pass a number.")
    return checked


def component(index: Any, shape: tuple[int, ...]) -> int:
    """The position of a component in a value of this shape."""
    size = shape[0] if shape else 1
    if (
        not isinstance(index, int | np.integer)
        or isinstance(index, bool)
        or not -size <= index < size
    ):
        raise ValueError(f"θ has no component {index!r:.40}. Pass an index from 0 to {size - 1}.")
    return int(index) % size


def nan_policy(value: str) -> None:
    if value not in ("raise", "omit", "propagate"):
        raise ValueError(f"nan_policy must be 'raise', 'omit' or 'propagate', not {value!r}.")


def alternative(value: str) -> int:
    """The side of a tested value on which the alternative lies: +1, -1, or 0 for both."""
    directions = {"two-sided": 0, "less": -1, "greater": 1}
    if not isinstance(value, str) or value not in directions:
        raise ValueError(
            f"alternative must be 'two-sided', 'less' or 'greater', not {value!r:.40}."
        )
    return directions[value]


def side(value: str) -> int:
    if not isinstance(value, str) or value not in ("right", "left"):
        raise ValueError(f"side must be 'right' or 'left', not {value!r:.40}.")
    return RIGHT if value == "right" else LEFT


def is_rule(size: TailSize) -> bool:
    return isinstance(size, str) or callable(size)


def is_automatic(size: Any) -> bool:
    return isinstance(size, str) and size in ("auto", RULED_OUT)


def _is_stated(size: Any) -> bool:
    """Whether a size is positive, or comes from a rule other than "auto"."""
    if is_rule(size) or isinstance(size, Bounded):
        return not is_automatic(size)
    return bool(np.any(size))


def tail_size(size: TailSize, name: str) -> Array:
    """A number of tail values, or an array of them, as integers."""
    if type(size) is int and (size == 0 or 1 < size < 2**62):
        return np.array(size)
    sizes = numbers(size, name)
    if sizes.dtype == bool or not np.all(
        (sizes >= 0) & (sizes < 2**62) & (sizes == np.floor(sizes))
    ):
        raise ValueError(
            f"{name} counts the values in a tail, so it must be a whole number that is not "
            f"negative, not {size!r:.40}. Pass 0 for no tail, or 'auto'."
        )
    if np.any(sizes == 1):
        raise ValueError(
            f"{name} = 1 leaves the tail only its threshold, from which no tail index can be "
            f"estimated. Use {name} = 0 for no tail, or at least 2."
        )
    return sizes.astype(int)


def size_or_rule(size: Any, name: str, *, traced: bool) -> Any:
    """k or m, checked. Under a trace, a size that is known while tracing is a Python int."""
    if not traced:
        return size if is_rule(size) else tail_size(size, name)
    if isinstance(size, Bounded) or (isinstance(size, str) and size in (*TRACEABLE, RULED_OUT)):
        return size
    if is_rule(size) or jnp.ndim(size):
        raise ValueError(
            f"In elkit.pure, {name} must be one integer, 'auto' or 'fixed'. Use jax.vmap for "
            f"several, or take elkit.mean(x, {name}=rule).{name} for another rule."
        )
    return Bounded(size, 2**62) if isinstance(size, jax.core.Tracer) else int(tail_size(size, name))


@contextmanager
def plain_tail(model: TailModel) -> Iterator[None]:
    """Set what "auto" means where elkit chooses the sizes, as a checkpoint has recorded it."""
    token = _PLAIN_TAIL.set(model)
    try:
        yield
    finally:
        _PLAIN_TAIL.reset(token)


def tail_models(tail: Tails, *sizes: Any) -> dict[int, TailModel]:
    """The model for each side. "auto" is robust if elkit chooses the `sizes` that are not zero."""
    pair: tuple[Any, ...] = tuple(tail) if isinstance(tail, tuple | list) else (tail, tail)
    if len(pair) != 2:
        raise ValueError("tail must be one tail model, or a pair (left, right) of them.")
    is_plain = any(map(is_automatic, sizes)) and not any(map(_is_stated, sizes))
    named = {"robust": ROBUST, "auto": _PLAIN_TAIL.get() if is_plain else PARETO}
    pair = tuple(named.get(each, each) if isinstance(each, str) else each for each in pair)
    for model in pair:
        if isinstance(model, type):
            raise ValueError(f"tail is the class {model.__name__}. Pass {model.__name__}().")
        if not all(hasattr(model, name) for name in ("log_density", "quantile", "initial")):
            raise ValueError(
                f"{model!r} is not a tail model. Pass 'auto', 'robust', elkit.Pareto(), "
                "elkit.GeneralizedPareto(), elkit.TemperedPareto(), or an object with the "
                "methods log_density, quantile and initial."
            )
    right = user_tail.freeze(pair[1])
    return {RIGHT: right, LEFT: right if pair[0] is pair[1] else user_tail.freeze(pair[0])}


def with_one_index(models: dict[int, TailModel]) -> dict[int, TailModel]:
    return {side: PARETO if model.joins_owen else model for side, model in models.items()}


def stated_bounds(bounds: Any, *, traced: bool) -> dict[int, Array]:
    """The most extreme value that is possible, reflected, for each side that has one."""
    if bounds is None:
        return {}
    if not (isinstance(bounds, tuple | list) or np.ndim(bounds)) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (low, high), not {bounds!r:.40}. Pass None for a side that has "
            "no bound, as in bounds=(None, 5e8)."
        )
    found = {}
    for side, given in ((LEFT, bounds[0]), (RIGHT, bounds[1])):
        if given is None:
            continue
        bound = side * numbers(given, "bounds", traced=traced).astype(float)
        if namespace(bound) is np:
            if np.all(bound == np.inf):
                continue
            if not np.isfinite(bound).all():
                raise ValueError(
                    f"The {BOUND_NAME[side]} bound must be finite in every sample, or None for no "
                    f"bound, not {given!r:.40}."
                )
        found[side] = bound
    return found


class Settings(NamedTuple):
    """How observations are to be split. See `prepare`."""

    k: Any
    m: Any
    models: dict[int, TailModel]
    nan_policy: str
    growth: dict[int, float]
    homogeneity: float | None
    against: dict[str, tuple[int, ...]]
    bounds: dict[int, Array]  # see `stated_bounds`
    arms: tuple[int, ...]  # their lengths, if a sample is the arms of an experiment end to end
    automatic: tuple[int, ...]  # the sides whose size was "auto" in the user's own call
    any_sign: bool
    is_robust_plain: bool  # false in a study that was begun when the plain tail was Pareto

    @staticmethod
    def of(
        k: TailSize,
        m: TailSize,
        tail: Tails,
        policy: str,
        *,
        bounds: Any = None,
        traced: bool = False,
        against: dict[str, tuple[int, ...]] | None = None,
        arms: tuple[int, ...] = (),
        **rest: Any,
    ) -> "Settings":
        """From the user's arguments, checked."""
        nan_policy(policy)
        k, m = size_or_rule(k, "k", traced=traced), size_or_rule(m, "m", traced=traced)
        return Settings(
            k=k,
            m=m,
            models=tail_models(tail, k, m),
            nan_policy=policy,
            against=against or {},
            bounds=stated_bounds(bounds, traced=traced),
            arms=arms,
            automatic=tuple(side for side, size in ((RIGHT, k), (LEFT, m)) if is_automatic(size)),
            is_robust_plain=_PLAIN_TAIL.get().joins_owen,
            **rest,
        )

    def is_plain(self, side: int) -> bool:
        """Whether a side has the robust tail of the plain call, where elkit chooses the most."""
        return side in self.automatic and self.models[side].joins_owen and self.is_robust_plain


def broadcast(batch: tuple[int, ...], **shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a batch against arrays of arguments."""
    if not any(shapes.values()):
        return batch
    try:
        return np.broadcast_shapes(batch, *shapes.values())
    except ValueError:
        given = " and ".join(f"{name} of shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"Cannot broadcast {given} against a batch of shape {batch}. Give one entry for each "
            "sample, or add an axis ([:, None]) to get every combination."
        ) from None


def flat(array: Array, shape: tuple[int, ...]) -> Array:
    """An array broadcast to a shape and flattened."""
    return (array if array.shape == shape else namespace(array).broadcast_to(array, shape)).ravel()
