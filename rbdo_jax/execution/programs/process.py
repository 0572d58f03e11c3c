"""Running a program so that none of its processes outlives it."""

import atexit
import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

STDOUT, STDERR = "stdout.txt", "stderr.txt"
_running: set[subprocess.Popen[bytes]] = set()


def run_program(arguments: list[str], folder: Path, env: dict[str, str], timeout: float | None) -> int:
    """The exit code, or ``TimeoutError``. It prints to files, since a pipe would wait for its children."""
    with open(folder / STDOUT, "wb") as printed, open(folder / STDERR, "wb") as complaints:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            env=os.environ | {"PWD": str(folder)} | env,
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=complaints,
            start_new_session=True,
        )
    _running.add(process)
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"it was killed after {timeout:g} s") from None
    finally:  # also after Ctrl-C, and for children that a finished program leaves behind
        _kill_family(process)
        process.wait()
        _running.discard(process)


@atexit.register
def _kill_all() -> None:
    """In sessions of their own, the programs do not get the Ctrl-C that ends Python."""
    for process in [*_running]:
        _kill_family(process)


def _kill_family(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        if process.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        return
    # All are stopped first, so that none starts another, and none loses the parent by which it is found.
    _send(-process.pid, signal.SIGSTOP)
    family: set[int] = set()
    try:
        while new := _relatives(process.pid, family) - family:
            family |= new
            for member in new:
                _send(member, signal.SIGSTOP)
    finally:
        for member in (-process.pid, *family):
            _send(member, signal.SIGKILL)
    deadline = time.monotonic() + 5
    while any(map(_ties, family)) and time.monotonic() < deadline:
        time.sleep(0.005)


def _send(target: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(target, number)


def _relatives(leader: int, family: set[int]) -> set[int]:
    """Those of its session, and their children: MPI and launchers leave the process group. Linux only."""
    numbers = [int(name) for name in os.listdir("/proc") if name.isdigit()] if sys.platform == "linux" else []
    return {n for n in numbers if (ties := _ties(n)) and (ties[0] in family or ties[1] == leader)}


def _ties(number: int) -> tuple[int, int] | None:
    """The parent and the session of a process, unless it has ended."""
    try:
        with open(f"/proc/{number}/stat", "rb") as stat:
            state, parent, _, session = stat.read().rpartition(b")")[2].split()[:4]
    except (OSError, ValueError):
        return None
    return None if state in b"ZX" else (int(parent), int(session))
