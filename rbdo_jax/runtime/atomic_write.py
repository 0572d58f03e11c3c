"""Writing a file whole or not at all, and the checks that all kinds of file share."""

import contextlib
import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from typing import BinaryIO

from rbdo_jax.checks import ModelError

Path = str | os.PathLike[str]

# Seconds between attempts to rename: about three in all, for another program to let go of the file.
_PAUSES = 0.01, 0.03, 0.1, 0.2, 0.4, 0.8, 1.5
# Windows cannot open a folder, and some file systems cannot sync one.
_NO_FOLDER_SYNC = {errno.EACCES, errno.EPERM, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP}


def read_path(path: object, what: str) -> str:
    """The path as text. ``what`` names the argument in the error."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ModelError(f"{what} must be the path of a file, but is {path!r}.")
    return os.fsdecode(path)


def require_format(what: str, found: int, known: int) -> None:
    """Refuse a file that a later version wrote."""
    if found != known:
        reason = f"{what} has format {found}, but this version reads format {known}"
        raise ModelError(f"{reason}. Upgrade rbdo_jax.")


def _rename(draft: str, target: str) -> None:
    """Windows and its shares refuse while a reader, an indexer or a virus scanner has either file open."""
    for pause in (*_PAUSES, None):
        try:
            return os.replace(draft, target)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            if pause is None:
                remedy = "If another program has it open, close it there, or give another name"
                raise OSError(error.errno, f"{error.strerror or error}. {remedy}") from error
            time.sleep(pause)


def _sync_folder(folder: str) -> None:
    """Until the folder is synced, a power cut can undo the rename."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_FOLDER_SYNC:
            raise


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
        _rename(draft, target)
        _sync_folder(os.path.dirname(target))
    except OSError as error:
        raise ModelError(f"Cannot write {path!r}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
