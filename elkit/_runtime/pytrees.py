"""How a dataclass becomes a JAX pytree. Every one in elkit is registered here.

JAX keys a compiled kernel by the tree structure of its arguments. Its own `register_dataclass`
gives equal structures to two classes whose fields are alike, and then now and again runs the kernel
of one for the other. So here the class itself is part of the structure.
"""

from dataclasses import fields
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)


def pytree(cls: Class) -> Class:
    """Register a dataclass. A field with `metadata={"static": True}` is part of the structure."""
    static = [field.name for field in fields(cls) if field.metadata.get("static")]
    data = [field.name for field in fields(cls) if field.name not in static]
    names, keys = static + data, list(map(jax.tree_util.GetAttrKey, data))

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in data], (cls, *[getattr(node, n) for n in static])

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
        node: Any = object.__new__(cls)  # a frozen dataclass is slow to set its fields
        vars(node).update(zip(names, (*structure[1:], *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
