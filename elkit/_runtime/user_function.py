"""A user's function as a value: a program, and the constants that it read when it was traced.

JAX caches a kernel by the identity of a function, so a new lambda compiles again, and an old one
that reads a changed global gives a stale answer. Keyed by its program, a function does neither.
"""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr

from elkit._runtime.arrays import Array, pytree
from elkit._runtime.kernel_keys import Unkeyable


def bare(program: Any) -> Any:
    """The jaxpr itself. jax 0.10 wraps one that has constants in a class of its own."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def nested(program: Any) -> Iterator[tuple[Any, Any]]:
    """A jaxpr and the jitted functions, loops and branches inside it, each with its constants.

    One that is called in several places comes once.
    """
    waiting, seen = [program], {id(program)}
    while waiting:
        program = waiting.pop()
        yield bare(program), getattr(program, "consts", ())
        for step in program.eqns:
            for inner in jax.tree.leaves(list(step.params.values())):
                if hasattr(inner, "eqns") and id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def primitives(program: Any) -> set[Any]:
    """The operations that a program uses, at any depth."""
    return {step.primitive for body, _ in nested(program) for step in body.eqns}


class ByValue(NamedTuple):
    """Pickles as its content, which may hold lambdas."""

    content: Any

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.content),)


@dataclass(frozen=True)
class Program:
    """A jaxpr whose constants are arguments. Programs that compute the same compare equal."""

    text: str
    nested_constants: tuple[bytes | str, ...]  # and whatever else the text does not show
    output: Any  # the tree structure of the result
    jaxpr: Any = field(compare=False)
    source: tuple[Callable[..., Any], tuple[Any, ...]] = field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # A jaxpr cannot be pickled, so a worker traces the function again.
        return _retrace, (ByValue(self.source), self.text, self.nested_constants)

    def as_key(self) -> tuple[Any, ...]:
        """What stands for it on disk. That needs operations whose names tell all that they do."""
        for primitive in primitives(self.jaxpr):
            is_lax = getattr(jax.lax, f"{primitive.name}_p", None) is primitive
            if not is_lax and primitive.name not in ("jit", "stop_gradient", "add_any"):
                raise Unkeyable(primitive.name)
        return self.text, self.nested_constants, self.output

    def __repr__(self) -> str:
        return f"<program of {len(self.jaxpr.eqns)} steps>"


@pytree
@dataclass(frozen=True)
class Traced:
    """A callable pytree. Call it in 64-bit mode, on arguments shaped like the examples."""

    program: Program = field(metadata={"static": True})
    constants: tuple[Array, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Array) -> "Traced":
        """Trace `function` at arrays like `examples`. Its own errors pass through."""
        with jax.enable_x64(True):
            # The lambda is new each time, which defeats JAX's cache of traces.
            closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        body = bare(closed)
        variables, constants = list(body.constvars), list(closed.consts)

        def lift(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return atom
            variables.append(core.Var(atom.aval))
            constants.append(atom.val)
            return variables[-1]

        steps = [step.replace(invars=list(map(lift, step.invars))) for step in body.eqns]
        outputs = list(map(lift, body.outvars))
        jaxpr = body.replace(
            constvars=[], invars=[*variables, *body.invars], outvars=outputs, eqns=steps
        )
        copies = tuple(
            value if isinstance(value, jax.core.Tracer) else np.array(value, variable.aval.dtype)
            for value, variable in zip(constants, variables, strict=True)
        )
        unseen = (*_built_in(jaxpr), *_derivative_rules(jaxpr, len(variables)))
        output = jax.tree.structure(result)
        return cls(Program(str(jaxpr), unseen, output, jaxpr, (function, examples)), copies)

    @property
    def concrete(self) -> bool:
        """False if the function closes over a value that an outer JAX transformation traces."""
        return not any(isinstance(value, jax.core.Tracer) for value in self.constants)

    @property
    def size(self) -> int:
        """How many numbers it returns, if they are one array."""
        return self.program.jaxpr.outvars[0].aval.size

    @property
    def identity(self) -> tuple[Any, ...]:
        """A hashable value that is equal only for functions that compute the same."""
        return self.program, *(value.tobytes() for value in self.constants)

    def __call__(self, *arguments: Array) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, (), *self.constants, *arguments)
        return jax.tree.unflatten(self.program.output, results)


@dataclass(frozen=True)
class Keyed:
    """A function that JAX keys by what it computes now, and otherwise calls as it is."""

    function: Callable[..., Any] = field(compare=False)
    identity: tuple[Any, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Array) -> "Keyed":
        return cls(function, Traced.of(function, *examples).identity)

    def __call__(self, *arguments: Array) -> Any:
        return self.function(*arguments)


def identity_of(program: Any) -> tuple[Any, ...]:
    """A hashable value that is equal only for jaxprs with the same steps and the same numbers."""
    return str(program), *_built_in(program)


def _built_in(jaxpr: Any) -> Iterator[bytes]:
    """The numbers that a jaxpr holds, at any depth."""
    for body, constants in nested(jaxpr):
        atoms = [*body.outvars, *(atom for step in body.eqns for atom in step.invars)]
        literals = [atom.val for atom in atoms if isinstance(atom, core.Literal)]
        yield from (np.asarray(value).tobytes() for value in (*constants, *literals))


def _derivative_rules(jaxpr: Any, first: int) -> tuple[bytes | str, ...]:
    """The second derivative in the inputs from `first` on, if a `custom_jvp` has a part in it.

    A jaxpr shows only the name of such a rule, and the solver computes with what the rule does.
    """
    if "custom_jvp_call" not in {each.name for each in primitives(jaxpr)}:
        return ()

    def with_slope(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: jax.jvp(function, arguments, arguments)

    def derivatives(*inputs: Array) -> Any:
        function = partial(jax.core.eval_jaxpr, jaxpr, (), *inputs[:first])
        return with_slope(with_slope(function))(*inputs[first:])

    try:
        with jax.enable_x64(True):
            closed = jax.make_jaxpr(derivatives)(*_shapes(jaxpr))
        return identity_of(closed)
    except Exception as error:  # `trace_checked` explains it, if the solver needs the derivative
        return (_first_line(error),)


def _shapes(jaxpr: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in jaxpr.invars]


def _retrace(source: tuple[Any, ...], text: str, nested: tuple[bytes | str, ...]) -> Program:
    program = Traced.of(source[0], *source[1]).program
    if (program.text, program.nested_constants) != (text, nested):
        raise ValueError(
            "A function that was given to elkit has changed since. Repeat the call that took it."
        )
    return program


def trace_checked(name: str, function: Any, *examples: Array) -> tuple[Traced, Any]:
    """Trace a user's real-valued function; return it, with the shape and dtype of its value.

    Raises:
        ValueError: If JAX cannot trace it, or cannot differentiate it twice.
    """
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {function!r:.40}.")

    try:
        traced = Traced.of(partial(_real, function), *examples)
    except Exception as error:
        raise ValueError(
            f"{name} is not traceable by JAX ({_first_line(error)}). Write it to return real "
            "numbers with jax.numpy, in place of numpy or math, and with jnp.where in place of if."
        ) from error
    try:
        _differentiate(traced.program)
    except Exception as error:
        raise ValueError(
            f"{name} is not differentiable by JAX ({_first_line(error)}). Write it without "
            "callbacks, while loops or custom_vjp."
        ) from error
    return traced, traced.program.jaxpr.outvars[0].aval


def _real(function: Any, *arguments: Array) -> Array:
    value = function(*arguments)
    if value is None or jnp.iscomplexobj(value):
        raise TypeError(f"it returns {'None' if value is None else 'complex numbers'}")
    return jnp.asarray(value, float)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.'):.160}"


@lru_cache(maxsize=256)
def _differentiate(program: Program) -> None:
    """Trace a second derivative as the solver does, so that a failure can be explained."""
    shapes = _shapes(program.jaxpr)
    first = len(shapes) - len(program.source[1])

    def total(*inputs: Array) -> Array:
        return jnp.sum(jax.core.eval_jaxpr(program.jaxpr, (), *inputs)[0])

    with jax.enable_x64(True):
        jax.eval_shape(jax.jacfwd(jax.value_and_grad(total, first), first), *shapes)


def _on_vectors(function: Any, shapes: tuple[tuple[int, ...], ...], *arguments: Array) -> Array:
    """A user's function, which takes its arguments in these shapes, from vectors to a vector."""
    return jnp.asarray(function(*map(jnp.reshape, arguments, shapes))).ravel()


def trace_in_theta(
    name: str, function: Any, shape: tuple[int, ...], *before: Array, row: Any = None
) -> tuple[Traced, Any]:
    """Trace a function of θ, after some arguments and before a `row` of covariates, if any."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {function!r:.40}.")
    vectors = [np.zeros(each) for each in (shape, row) if each is not None]
    shapes = tuple(each.shape for each in (*before, *vectors))
    return trace_checked(
        name, partial(_on_vectors, function, shapes), *before, *map(np.ravel, vectors)
    )


def parameter_index(names: tuple[str, ...], name: Any) -> int:
    if name not in names:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"There is no parameter {name!r:.40}. The parameters are {listed:.200}.")
    return names.index(name)


def by_name(function: Callable[..., Any], names: tuple[str, ...], *arguments: Array) -> Any:
    """A user's function whose last argument is a dict of parameters, as a function of θ."""
    *before, theta = arguments
    return function(*before, dict(zip(names, theta.ravel(), strict=True)))


def check_concrete(name: str, given: Any, *, traced: bool) -> None:
    if not traced and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        raise ValueError(f"{name} holds a traced value. Inside jit, vmap and grad, use elkit.pure.")
