"""What all plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rbdo_jax.checks import ModelError, unknown_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAILURE = "tab:red"


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ModelError("Plots need matplotlib. Install it with: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def text(name: object) -> str:
    """A user's name, which matplotlib must neither typeset nor leave out of a legend."""
    return str(name).replace("$", r"\$").replace("_", " _", str(name).startswith("_"))


def places(option: str, chosen: object, names: Sequence[object], kind: str) -> tuple[int, int]:
    """The positions of two chosen names among all the names."""
    pair = chosen if isinstance(chosen, Sequence) and not isinstance(chosen, str) else ()
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ModelError(f"{option} must be two different names, but is {chosen!r}.")
    for name in pair:
        if name not in names:
            raise ModelError(unknown_name(name, names, kind))
    return names.index(pair[0]), names.index(pair[1])
