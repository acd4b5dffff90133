"""Reading a traced program, in a way that holds across versions of JAX.

Older versions wrap a jaxpr that has constants in a class of its own. Newer ones do not.
"""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr


def bare(program: Any) -> Any:
    """The jaxpr itself."""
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
