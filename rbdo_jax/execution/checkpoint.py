"""The file that keeps a long run's progress.

Format 1 is a NumPy ``.npz`` archive without pickles, whose checksums reveal damage. Its member ``header`` is
JSON, as bytes: ``format``, ``version``, the names of the other ``members``, and the ``study``, ``build`` and
``code`` of ``Identity``. ``probe`` has that class's numbers.

A sweep adds ``column0``, ``column1`` and so on: its finished rows. A sampler adds ``stages``, cut into pieces
of the ``lengths``. A stage is one sum over a range of samples: its start, its stop, the sum of
``log(1 + |x|)`` over its sampler's numbers, the sample reached, and the sums so far. The run is replayed, and
skips what its stages hold.
"""

import contextlib
import contextvars
import functools
import hashlib
import json
import os
import pathlib
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import rbdo_kernels
from rbdo_jax.checks import ModelError
from rbdo_jax.runtime.atomic_write import read_path, replacing, require_format
from rbdo_kernels.backend.dispatch import Kernel
from rbdo_kernels.backend.sharding import Devices, spans_hosts
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import T

_NAME, FORMAT = "rbdo_jax checkpoint", 1
# The file is written this often, in seconds, unless writing would then take over this share of the time.
_INTERVAL, _MOST_OVERHEAD = 1.0, 0.03
_REMEDY = "It was left as it is. Give another path, or delete it to start again."
_current: contextvars.ContextVar["Checkpoint | None"] = contextvars.ContextVar("checkpoint", default=None)
current_checkpoint = _current.get


class Identity(NamedTuple):
    """What tells one study from another.

    ``code`` is a digest of the traced model. It changes with JAX and with this library, so it counts only
    within one build. ``probe`` gives some of the model's values, which always count.
    """

    study: Mapping[str, object]
    code: str
    probe: Callable[[], np.ndarray]


@functools.cache
def _build() -> str:
    folders = pathlib.Path(__file__).parents[1], pathlib.Path(rbdo_kernels.__file__).parent
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join([jax.__version__.encode(), *sources])).hexdigest()


def _read(path: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            damaged = archive.zip.testzip()
            members = dict(archive)
        members.pop("allow_pickle", None)  # np.savez before NumPy 2.2 stored this option as a member
        header = json.loads(members.pop("header").tobytes())
        known = header["format"] == _NAME and header["version"] >= 1
        newer = header["version"] > FORMAT
        if damaged or not known or not (newer or sorted(members) == header["members"]):
            raise ValueError("its contents are not those of one")
    except Exception as error:  # a damaged archive can make its readers raise almost anything
        raise ModelError(f"The checkpoint {path!r} is damaged, or is another file. {_REMEDY}") from error
    require_format(f"The checkpoint {path!r}", header["version"], FORMAT)
    return header, members


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether they agree up to the rounding of another machine or version, relative to each column."""
    if a.shape != b.shape:
        return False
    size = np.abs(a).max(axis=0, where=np.isfinite(a), initial=0.0)
    return bool(np.all(np.isclose(a, b, rtol=0, atol=1e-7 * size + 1e-300, equal_nan=True)))


class Checkpoint:
    """``stored`` is what the file held. ``contents`` gives what it should hold now."""

    def __init__(self, path: str, identity: Identity, writes: bool) -> None:
        self.path, self._writes, self._due = path, writes, time.monotonic() + _INTERVAL
        study, self._probe = json.loads(json.dumps(identity.study)), identity.probe()
        self._header = {"format": _NAME, "version": FORMAT, "study": study}
        self._header |= {"build": _build(), "code": identity.code}
        self.stored: dict[str, np.ndarray] = {}
        if exists := os.path.lexists(path):
            header, self.stored = _read(path)
            self._refuse_if_other(header, self.stored.pop("probe"))
        ends = np.cumsum(self.stored.get("lengths", [])).astype(int)
        self._stages = np.split(self.stored.get("stages", np.zeros(0)), ends)[:-1]
        self._stage, self._changed = -1, not exists
        self.contents: Callable[[], dict[str, np.ndarray]] = self._stage_contents
        self.write()  # so that a bad path is known before the work

    def _refuse_if_other(self, header: dict[str, Any], probe: np.ndarray) -> None:
        then, now = header["study"], self._header["study"]
        differences = [
            f"{name} was {then.get(name, 'left out')}, and is {now.get(name, 'left out')}"
            for name in {**then, **now}
            if then.get(name) != now.get(name)
        ]
        other_code = header["build"] == _build() and header["code"] != self._header["code"]
        if differences or other_code or not _are_close(probe, self._probe):
            reason = differences[0][:300] if differences else "the model or analysis has changed"
            raise ModelError(f"The checkpoint {self.path!r} belongs to another study: {reason}. {_REMEDY}")

    def advanced(self) -> None:
        """Note that ``contents`` has changed, and write it if that is due."""
        self._changed = True
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        """Replace the file, if anything is new."""
        if not (self._changed and self._writes):
            return
        began, members = time.monotonic(), {"probe": self._probe, **self.contents()}
        header = json.dumps(self._header | {"members": sorted(members)}).encode()
        with replacing(self.path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in {"header": np.frombuffer(header, np.uint8), **members}.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        self._changed, now = False, time.monotonic()
        self._due = now + max(_INTERVAL, (now - began) / _MOST_OVERHEAD)

    def _stage_contents(self) -> dict[str, np.ndarray]:
        lengths = np.array([*map(len, self._stages)], np.int64)
        return {"stages": np.concatenate([np.zeros(0), *self._stages]), "lengths": lengths}

    def begin_stage(
        self, kernel: Kernel[T], shared: tuple[object, ...], drawn: object, start: int, stop: int
    ) -> tuple[int, T | None]:
        """The sample from which the next sum goes on, and its total so far or ``None``.

        ``drawn`` has the numbers that decide which points are drawn.
        """
        self._stage += 1
        numbers = (np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(drawn))
        size = sum(np.log1p(np.abs(part)).sum(where=np.isfinite(part)) for part in numbers)
        self._label = np.array([start, stop, size])
        if self._stage == len(self._stages):
            return start, None
        label, (done,), sums = np.split(self._stages[self._stage], [3, 4])
        forms, structure = jax.tree.flatten(jax.eval_shape(kernel, *shared, np.int64(start), np.int64(stop)))
        sizes = [form.size for form in forms]
        if np.allclose(label, self._label, rtol=[0, 0, 1e-11], atol=0) and sum(sizes) == len(sums):
            parts = zip(np.split(sums, np.cumsum(sizes)[:-1]), forms, strict=True)
            leaves = [part.reshape(form.shape).astype(form.dtype) for part, form in parts]
            return int(done), jax.tree.unflatten(structure, leaves)
        message = f"On this machine or version the run departs from the checkpoint {self.path!r}"
        warnings.warn(f"{message}, so it samples afresh from here.", RuntimeWarning, stacklevel=2)
        del self._stages[self._stage :]
        return start, None

    def record_stage(self, done: int, total: object) -> None:
        sums = map(np.ravel, jax.tree.leaves(total))
        self._stages[self._stage : self._stage + 1] = [np.concatenate([self._label, [done], *sums])]
        self.advanced()


def check_use(path: object, is_external: bool) -> str:
    """The path, if a checkpoint can serve here."""
    if not is_eager_code():
        raise ModelError("checkpoint works only in eager code: not in jit, vmap, grad or a row of a sweep.")
    if is_external:
        raise ModelError("An external solver resumes from its journal: use rb.external(fn, journal=path).")
    return read_path(path, "checkpoint")


@contextlib.contextmanager
def opened(path: str, identity: Identity, devices: Devices | None) -> Iterator[Checkpoint]:
    """The checkpoint, which is written once more however the run ends. Of several hosts, the first writes."""
    checkpoint = Checkpoint(path, identity, writes=not spans_hosts(devices) or jax.process_index() == 0)
    token = _current.set(checkpoint)
    try:
        yield checkpoint
    finally:
        _current.reset(token)
        checkpoint.write()
