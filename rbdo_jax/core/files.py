"""Writing a file whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from typing import BinaryIO

from rbdo_jax.probability.checks import ModelError

Path = str | os.PathLike[str]


def read_path(path: object, what: str) -> str:
    """A checked path."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ModelError(f"{what} must be the path of a file, but is {path!r}.")
    return os.fsdecode(path)


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` once it is complete and on disk."""
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise ModelError(f"Cannot write {path!r}: it is a folder or a device.")
    draft = os.path.join(os.path.dirname(target), f".rbdo-{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise ModelError(f"Cannot write {path!r}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
