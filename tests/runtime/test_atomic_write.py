import errno
import os
import stat

import pytest

import rbdo_jax as rb
from rbdo_jax.runtime import atomic_write


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic_write.time, "sleep", lambda _: None)
    (tmp_path / "result").write_text("old")
    return tmp_path / "result"


def write(path):
    with atomic_write.replacing(str(path)) as file:
        file.write(b"new")


def is_folder(descriptor):
    return stat.S_ISDIR(os.fstat(descriptor).st_mode)


def test_the_file_is_synced_before_the_rename_and_the_folder_after(path, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda opened: seen.append((is_folder(opened), path.read_text())))
    write(path)
    assert seen == [(False, "old"), (True, "new")]


def test_a_folder_that_cannot_be_synced_is_no_error_but_a_failing_disk_is(path, monkeypatch):
    def sync(descriptor):
        if is_folder(descriptor):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", sync)
    number = errno.EINVAL
    write(path)
    assert path.read_text() == "new"
    number = errno.EIO
    with pytest.raises(rb.ModelError, match="Cannot write"):
        write(path)


def test_a_rename_waits_for_another_program(path, monkeypatch):
    def replace(*names, replace=os.replace):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*names)

    monkeypatch.setattr(os, "replace", replace)
    refusals = iter(range(100))
    with pytest.raises(rb.ModelError, match=r"Access is denied\. If another program has it open"):
        write(path)
    assert path.read_text() == "old" and [*path.parent.iterdir()] == [path]
    refusals = iter(range(3))
    write(path)
    assert path.read_text() == "new"
