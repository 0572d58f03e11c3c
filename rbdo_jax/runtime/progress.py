"""The bar that long work shows on a terminal or in a notebook.

An entry point opens it, and loops on the host report to it. The first unit to be reported is the one that it
counts, so an optimiser's iterations are not hidden by the samples inside them.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

from rbdo_jax.aliases import Numeric

if TYPE_CHECKING:
    from tqdm import tqdm

# Seconds before the bar appears, so that short calls show none, and between its updates.
_DELAY, _INTERVAL = 1.0, 0.1
RUNS = "runs"

Note = Callable[[], str]


class Bar:
    """A progress bar whose ``show`` costs almost nothing unless an update is due."""

    def __init__(self, title: str) -> None:
        self._title, self._due = title, time.monotonic() + _DELAY
        self._unit: str | None = None
        self._note: Note = str
        self._meter: tqdm | None = None
        self._closed = False

    def show(self, unit: str, done: Numeric, total: Numeric | None = None, note: Note | None = None) -> None:
        """``note`` gives the current estimate."""
        self._unit = self._unit or unit
        if note and self._unit in (unit, RUNS):
            self._note = note
        if unit != self._unit or self._closed or time.monotonic() < self._due:
            return
        self._due, done, total = time.monotonic() + _INTERVAL, int(done), total and int(total)
        if self._meter is None:
            if total and done >= total:
                return
            from tqdm import tqdm

            style = {"unit": f" {unit}", "unit_scale": (total or 0) > 999, "leave": False, "miniters": 0}
            self._meter = tqdm(desc=self._title, total=total, initial=done, dynamic_ncols=True, **style)
        if done < self._meter.n:
            self._meter.reset(total)
        self._meter.total = total
        self._meter.update(done - self._meter.n)
        self._meter.set_postfix_str(self._note())

    def close(self) -> None:
        self._closed = True
        if self._meter is not None:
            self._meter.close()


_current: ContextVar[Bar | None] = ContextVar("bar", default=None)
current_bar = _current.get


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    try:
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


@contextlib.contextmanager
def following(title: str) -> Iterator[None]:
    """Open the bar, unless an outer call has one or nobody is looking."""
    if current_bar() or not _is_watched():
        yield
        return
    with contextlib.closing(Bar(title)) as bar:
        token = _current.set(bar)
        try:
            yield
        finally:
            _current.reset(token)


def show(unit: str, done: Numeric, total: Numeric | None = None, note: Note | None = None) -> None:
    """Report to the bar, if there is one. Call it from eager code only."""
    if bar := current_bar():
        bar.show(unit, done, total, note)


def estimate(pf: Numeric, cov: Numeric) -> str:
    """The note that a sampler shows beside the bar."""
    return f"pf {pf:.4g}, cov {cov:.2g}" if pf > 0 else "no failure yet"
