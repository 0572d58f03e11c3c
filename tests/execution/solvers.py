"""Solvers that other processes must be able to import."""

import math
import os
import time
from pathlib import Path


def beam(x):
    return math.log(x["R"]) - math.log(x["S"])


def logged(folder, x):
    """Each finished run leaves a line. The first to find a file "die" kills its process."""
    try:
        (Path(folder) / "die").rename(Path(folder) / "died")
        os._exit(1)
    except FileNotFoundError:
        time.sleep(0.005)
    with open(Path(folder) / "log", "a") as log:
        log.write(f"{os.getpid()} {x['R']!r} {x['S']!r}\n")
    return beam(x)


def slow_unless_first(folder, x):
    """The first run raises once a second has started, so that one is in flight."""
    folder = Path(folder)
    try:
        (folder / "first").touch(exist_ok=False)
    except FileExistsError:
        (folder / "second").touch()
        time.sleep(0.5)
        return logged(folder, x)
    deadline = time.monotonic() + 20
    while not (folder / "second").exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    raise OSError("no licence")
