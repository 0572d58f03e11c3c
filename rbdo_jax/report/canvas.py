"""What all plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rbdo_jax.checks import ModelError, unknown_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAILURE = "tab:red"


def axes(ax: "Axes | None") -> "Axes":
    """The given one, or that of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ModelError("Plots need matplotlib. Install it with: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def text(name: Any) -> str:
    """A user's name, which matplotlib must neither typeset nor leave out of a legend."""
    return str(name).replace("$", r"\$").replace("_", " _", str(name).startswith("_"))


def places(option: str, chosen: Any, names: Sequence[Any], kind: str) -> tuple[int, int]:
    """Where two chosen names stand."""
    if (
        isinstance(chosen, str)
        or not isinstance(chosen, Sequence)
        or len(chosen) != 2
        or chosen[0] == chosen[1]
    ):
        raise ModelError(f"{option} must be two different names, but is {chosen!r}.")
    for name in chosen:
        if name not in names:
            raise ModelError(unknown_name(name, names, kind))
    return names.index(chosen[0]), names.index(chosen[1])
