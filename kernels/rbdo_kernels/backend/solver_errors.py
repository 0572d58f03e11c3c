"""Errors that a solver raises from inside compiled code, such as too many steps or a singular matrix."""

import contextlib
import logging
import re
import threading
from collections.abc import Iterator
from contextvars import ContextVar

import jax

# JAX's fast path reports the error of a callback as a ValueError.
THROWN = jax.errors.JaxRuntimeError, ValueError
_ERROR_PARAGRAPH = re.compile(r"^[\w.]*(?:Error|Exception): .*(?:\n(?![\w.]*Error|Traceback)\S.*)*", re.M)

_reports: ContextVar[list[str] | None] = ContextVar("reports", default=None)
_lock = threading.Lock()
_catching = 0
# JAX logs the traceback of each such error, from whichever thread ran the callback.
logging.getLogger("jax._src.callback").addFilter(lambda _: not _catching)


@contextlib.contextmanager
def unlogged() -> Iterator[None]:
    """Keep JAX from logging these errors, for a block that catches them."""
    global _catching
    with _lock:
        _catching += 1
    try:
        yield
    finally:
        with _lock:
            _catching -= 1


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """A list that gets the message of the first error in the block that was turned into NaN."""
    messages: list[str] = []
    token = _reports.set(messages)
    try:
        yield messages
    finally:
        _reports.reset(token)


def report(error: Exception) -> None:
    """Note an error that is about to become NaN. One that did not come from a callback is raised again."""
    text = str(error)
    if "KeyboardInterrupt" in text:
        raise KeyboardInterrupt from None
    if "callback" not in text.lower():
        raise error
    messages = _reports.get()
    if messages == []:
        paragraphs = _ERROR_PARAGRAPH.findall(text)
        messages.append(" ".join((paragraphs or [text])[-1].split()))
