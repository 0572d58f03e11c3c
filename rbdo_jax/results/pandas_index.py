"""The index of a DataFrame as plain data, and back."""

import contextlib
from typing import Any

from rbdo_jax.checks import ModelError
from rbdo_jax.results.json_values import plain


def load_pandas() -> Any:
    """The module, which is an extra."""
    try:
        import pandas
    except ImportError:
        raise ModelError("A DataFrame needs pandas. Install it with: pip install pandas") from None
    return pandas


def index_as_data(index: Any) -> Any:
    """For each level its name, type and labels. Any that JSON cannot hold become text."""
    if index is None or isinstance(index, list):
        return index

    def label(value: Any, missing: bool) -> Any:
        return None if missing else plain(value) if isinstance(value, int | float) else str(value)

    levels = map(index.get_level_values, range(index.nlevels))
    return [
        {"name": plain(own.name), "dtype": str(own.dtype), "labels": [*map(label, own.tolist(), own.isna())]}
        for own in levels
    ]


def as_index(index: Any) -> Any:
    """An index, from itself or from its data."""
    if not isinstance(index, list):
        return index
    pandas, levels = load_pandas(), []
    for level in index:
        name = tuple(level["name"]) if isinstance(level["name"], list) else level["name"]
        levels.append(pandas.Index(level["labels"], name=name))
        with contextlib.suppress(TypeError, ValueError):
            levels[-1] = levels[-1].astype(level["dtype"])
    return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
