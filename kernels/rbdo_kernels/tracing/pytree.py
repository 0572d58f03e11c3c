"""Immutable dataclasses that are JAX pytrees."""

import dataclasses
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike

from rbdo_kernels.aliases import T


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Declare a field that belongs to the tree's structure instead of its leaves."""
    return dataclasses.field(metadata={"static": True}, default=default)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Struct:
    """Subclasses are frozen dataclasses and pytrees. Dict fields keep their order, unlike JAX's."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        moving = [field.name for field in fields if field.name not in fixed]
        keys = [GetAttrKey(name) for name in moving]

        def flatten(self: Struct) -> tuple[list[object], tuple[Hashable, ...]]:
            state = vars(self)
            children = [OrderedDict(state[n]) if type(state[n]) is dict else state[n] for n in moving]
            return children, tuple(state[name] for name in fixed)

        def flatten_with_keys(self: Struct) -> tuple[list[tuple[GetAttrKey, object]], tuple[Hashable, ...]]:
            children, structure = flatten(self)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[object]) -> Struct:
            # __init__ is skipped: JAX rebuilds trees around placeholders that would fail its checks.
            self = object.__new__(cls)
            values = (dict(child) if type(child) is OrderedDict else child for child in children)
            vars(self).update(zip(moving, values, strict=True))
            vars(self).update(zip(fixed, structure, strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: object) -> None:
        """Fill in fields, from a hand-written ``__init__``."""
        vars(self).update(fields)

    def _replace(self, **fields: object) -> Self:
        """A copy with some fields changed."""
        copy = object.__new__(type(self))
        copy._set(**{**vars(self), **fields})
        return copy


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """``jnp.where`` on every leaf of two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def first_match(
    conditions: Sequence[ArrayLike], choices: Sequence[ArrayLike], default: ArrayLike
) -> jax.Array:
    """``jnp.select`` as a chain of ``where``, which fuses into one kernel."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = jnp.where(condition, choice, default)
    return jnp.asarray(default)


def is_traced(tree: object) -> bool:
    """Whether any leaf stands for a value that is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
