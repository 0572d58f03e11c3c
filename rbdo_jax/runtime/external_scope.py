"""What an analysis shares with an external solver.

Compiled code carries only a ticket, a leaf of the model. On the host the ticket stands for a session, which
counts the true runs of one analysis and keeps its failures. So neither a new analysis nor a concurrent one
compiles again or mixes up the counts.
"""

import contextlib
import itertools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, SupportsInt

import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, Numeric
from rbdo_jax.results.errors import SolverFailure
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.interrupts import was_interrupted
from rbdo_jax.runtime.progress import RUNS, Bar

# A derivative may ask for runs after its analysis has ended, so the latest sessions are kept.
_KEPT = 4096


@dataclass(eq=False)
class Session:
    """The runs and failures of one analysis. Once it has a ``stop`` code, nothing more is run for it."""

    budget: float = np.inf
    warns: bool = False
    nan_is_safe: bool = False
    bar: Bar | None = None  # held here, since compiled code calls back from other threads
    members: int = 1  # the size of a batch whose sessions are all open at once

    def __post_init__(self) -> None:
        self.runs = self.grads = 0
        self.failures: list[SolverFailure] = []
        self.stop: Code | None = None
        self.escaped: BaseException | None = None  # compiled code cannot carry an exception
        self.learnt_modes = False
        self.advice = ""  # for the error, if the first failure does not explain the stop
        self.notes: dict[Hashable, Any] = {}  # the solvers' own state, which lasts as long as the analysis
        self.lock, self.turn = threading.RLock(), threading.RLock()
        with _lock:
            self.ticket = np.int64(next(_tickets))
            _sessions[int(self.ticket)] = _recent[int(self.ticket)] = self
            if len(_recent) > _KEPT + self.members:
                _recent.popitem(last=False)

    def notice_interrupt(self) -> None:
        if not self.escaped and was_interrupted():
            self.escaped, self.stop, self.learnt_modes = KeyboardInterrupt(), Code.SOLVER_FAILED, False

    def show_runs(self) -> None:
        if self.bar:
            self.bar.show(RUNS, self.runs)


_sessions: weakref.WeakValueDictionary[int, Session] = weakref.WeakValueDictionary()
_recent: OrderedDict[int, Session] = OrderedDict()
_tickets, _lock = itertools.count(1), threading.Lock()


def session_of(ticket: SupportsInt) -> Session:
    """The session of a ticket, or a new one if it has none."""
    with _lock:
        known = _sessions.get(int(ticket))
        if int(ticket) in _recent:
            _recent.move_to_end(int(ticket))
    return known or Session(warns=True)


class SessionNeeded(Exception):
    """Raised while tracing a model that calls an external solver but has no ticket."""

    def __init__(self, knows_modes: bool) -> None:
        self.knows_modes = knows_modes
        self.design: Design = None


class Tracing(NamedTuple):
    """What a solver may know of the model whose limit state is being traced."""

    ticket: Array | np.integer | None
    scale_of: Callable[[Array], Numeric | None]  # the standard deviation, if the value is a random input
    solvers: list[object]


_tracing: ContextVar[Tracing | None] = ContextVar("tracing", default=None)
current_tracing = _tracing.get


@contextlib.contextmanager
def tracing(context: Tracing) -> Iterator[None]:
    """Give the context to every external solver that is called in the block."""
    token = _tracing.set(context)
    try:
        yield
    finally:
        _tracing.reset(token)
