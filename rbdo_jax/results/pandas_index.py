"""The index of a DataFrame as plain data, and back."""

import contextlib
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

from rbdo_jax.aliases import Json
from rbdo_jax.checks import ModelError
from rbdo_jax.results.json_values import plain

if TYPE_CHECKING:
    import pandas

# An index, or the data of its levels as a saved file holds them.
Labels: TypeAlias = "pandas.Index | list[dict[str, Json]] | None"


def load_pandas() -> ModuleType:
    """Import pandas, which is an optional dependency."""
    try:
        import pandas
    except ImportError:
        raise ModelError("A DataFrame needs pandas. Install it with: pip install pandas") from None
    return pandas


def index_as_data(index: Labels) -> list[dict[str, Json]] | None:
    """The name, type and labels of each level. Labels that JSON cannot hold become text."""
    if index is None or isinstance(index, list):
        return index

    def label(value: object, missing: bool) -> Json:
        return None if missing else plain(value) if isinstance(value, int | float) else str(value)

    levels = map(index.get_level_values, range(index.nlevels))
    return [
        {"name": plain(own.name), "dtype": str(own.dtype), "labels": [*map(label, own.tolist(), own.isna())]}
        for own in levels
    ]


def as_index(index: Labels) -> "pandas.Index | None":
    """The inverse of ``index_as_data``. An index passes through unchanged."""
    if not isinstance(index, list):
        return index
    pandas, levels = load_pandas(), []
    for level in index:
        name = tuple(level["name"]) if isinstance(level["name"], list) else level["name"]
        levels.append(pandas.Index(level["labels"], name=name))
        with contextlib.suppress(TypeError, ValueError):
            levels[-1] = levels[-1].astype(level["dtype"])
    return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
