"""How the command reports, and how it ends."""

import sys
from collections.abc import Callable

# It tells the user of something that does not stop the run.
Note = Callable[[str], None]

# The last two are what a shell reports for SIGPIPE and SIGINT.
DONE, BAD_INPUT, NOT_CONVERGED, BROKEN_PIPE, INTERRUPTED = 0, 2, 3, 141, 130


class InputError(Exception):
    """A user's mistake. The message says what to change."""


def say(message: object) -> None:
    print(f"rbdo-jax: {message}", file=sys.stderr)
