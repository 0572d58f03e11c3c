"""Nested fields as the flat columns of a table."""

from collections.abc import Iterator, Mapping

import numpy as np

Columns = dict[str, np.ndarray]


def flatten(name: str, value: object, rows: tuple[int, ...]) -> Iterator[tuple[str, np.ndarray]]:
    """Columns named as ``x.load``, ``u[0]`` and ``ci_low``, of a value whose leading axes are ``rows``."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from flatten(f"{name}.{key}" if name else str(key), item, rows)
    elif isinstance(value, tuple):
        for end, item in zip(("low", "high"), value, strict=True):
            yield from flatten(f"{name}_{end}", item, rows)
    elif value is not None:
        array = np.asarray(value)
        if array.ndim < len(rows):  # it is the same in all rows
            array = np.broadcast_to(array, rows)
        for place in np.ndindex(array.shape[len(rows) :]):
            yield name + "".join(f"[{i}]" for i in place), array[(..., *place)].reshape(-1)


def by_rows(fields: Mapping[str, object], rows: tuple[int, ...]) -> Columns:
    """The columns of all the fields, whose leading axes have the shape ``rows``."""
    return dict(flatten("", fields, rows))


def by_names(fields: Mapping[str, Mapping[str, object]]) -> tuple[list[str], Columns]:
    """Row labels and columns, for fields that are dicts with the same keys."""
    flat = {field: by_rows(values, ()) for field, values in fields.items()}
    labels = [*next(iter(flat.values()))]
    return labels, {field: np.concatenate([own[label] for label in labels]) for field, own in flat.items()}
