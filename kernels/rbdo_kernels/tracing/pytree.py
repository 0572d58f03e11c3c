"""Immutable dataclasses that are JAX pytrees."""

import dataclasses
from collections import OrderedDict
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that belongs to the tree's structure instead of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Struct:
    """Subclasses are frozen dataclasses and pytrees. Dict fields keep their order, unlike JAX's."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        moving = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in moving]

        def flatten(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            state = vars(self)
            children = [OrderedDict(state[n]) if type(state[n]) is dict else state[n] for n in moving]
            return children, tuple(state[name] for name in fixed)

        def flatten_with_keys(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Struct:
            # __init__ is skipped: JAX rebuilds trees around placeholders that would fail its checks.
            self = object.__new__(cls)
            values = (dict(child) if type(child) is OrderedDict else child for child in children)
            vars(self).update(zip(moving, values, strict=True))
            vars(self).update(zip(fixed, structure, strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: Any) -> None:
        """Fill in fields, from a hand-written ``__init__``."""
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        """A copy with some fields changed."""
        copy = object.__new__(type(self))
        copy._set(**{**vars(self), **fields})
        return copy


def select(condition: Any, if_true: T, if_false: T) -> T:
    """``jnp.where`` on every leaf of two like trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def first_match(conditions: list[Any], choices: list[Any], default: Any) -> jax.Array:
    """``jnp.select`` as a chain of ``where``, which fuses into one kernel."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = jnp.where(condition, choice, default)
    return default


def is_traced(tree: Any) -> bool:
    """Whether any leaf stands for a value that is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
