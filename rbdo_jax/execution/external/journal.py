"""An SQLite file that keeps every finished run.

Format 1 has ``PRAGMA application_id`` 0x5242444F and ``PRAGMA user_version`` 1. The table ``about`` holds
JSON under ``name``, ``elements`` (a label for each number of a point) and ``modes``, and for a ``command``
a digest under ``input files``. The table ``runs`` holds each ``point``, its ``modes`` and, if there is one,
its ``gradient`` (modes × elements), all as little-endian float64. A later row for the same point replaces an
earlier one.
"""

import contextlib
import json
import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from rbdo_jax.checks import ModelError
from rbdo_jax.runtime.atomic_write import Path, require_format

_APPLICATION, FORMAT = 0x5242444F, 1
_NUMBERS = np.dtype("<f8")

# A finished run: its point, the values of its modes, and its gradient if it has one.
Run = tuple[np.ndarray, np.ndarray, np.ndarray | None]


class Journal:
    """Each run is its own transaction, so a kill at any moment loses none that was recorded."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self._lock = os.fspath(path), threading.Lock()
        with self._explained():
            self._file = sqlite3.connect(self.path, timeout=60, check_same_thread=False, isolation_level=None)
            weakref.finalize(self, self._file.close)
            self._create_if_empty()
            application = self._file.execute("PRAGMA application_id").fetchone()[0]
            version = self._file.execute("PRAGMA user_version").fetchone()[0]
        if application != _APPLICATION:
            raise ModelError(f"{self.path!r} is a database, but not an rbdo_jax journal. Give another path.")
        require_format(f"The journal {self.path!r}", version, FORMAT)
        self.agree("name", name)

    def _create_if_empty(self) -> None:
        if self._file.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return
        self._file.executescript(f"""
            BEGIN IMMEDIATE;
            CREATE TABLE IF NOT EXISTS about (topic TEXT PRIMARY KEY, value TEXT NOT NULL);
            CREATE TABLE IF NOT EXISTS runs (point BLOB NOT NULL, modes BLOB NOT NULL, gradient BLOB);
            PRAGMA application_id = {_APPLICATION};
            PRAGMA user_version = {FORMAT};
            COMMIT;
        """)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise ModelError(f"The journal {self.path!r} cannot be used: {error}.") from error

    def about(self) -> dict[str, Any]:
        """All that is on record besides the runs."""
        with self._explained():
            return {topic: json.loads(text) for topic, text in self._file.execute("SELECT * FROM about")}

    def agree(self, topic: str, value: object) -> None:
        """Record a fact, or refuse the journal if it holds another."""
        with self._explained():
            self._file.execute("INSERT OR IGNORE INTO about VALUES (?, ?)", (topic, json.dumps(value)))
        known = self.about()[topic]
        if (known or 1) != (json.loads(json.dumps(value)) or 1):  # a plain number is one mode
            what = {"name": "the solver name", "elements": "the inputs"}.get(topic, f"the {topic}")
            raise ModelError(
                f"The journal {self.path!r} was written for {what} {known!r}, not {value!r}. "
                "Give this solver a journal of its own."
            )

    def read(self, elements: int, modes: int) -> list[Run]:
        """The runs, oldest first."""

        def numbers(blob: bytes, *shape: int) -> np.ndarray:
            return np.frombuffer(blob, _NUMBERS).reshape(shape)

        with self._explained():
            rows = self._file.execute("SELECT point, modes, gradient FROM runs ORDER BY rowid")
            return [
                (numbers(p, elements), numbers(v, modes), None if g is None else numbers(g, modes, elements))
                for p, v, g in rows
            ]

    def write(self, run: Run) -> None:
        blobs = [None if part is None else part.astype(_NUMBERS).tobytes() for part in run]
        with self._explained():
            self._file.execute("INSERT INTO runs VALUES (?, ?, ?)", blobs)
