"""How the command reports, and how it ends."""

import sys

DONE, BAD_INPUT, NOT_CONVERGED, BROKEN_PIPE, INTERRUPTED = 0, 2, 3, 141, 130


class InputError(Exception):
    """A user's mistake. The message says what to change."""


def say(message: object) -> None:
    """To standard error."""
    print(f"rbdo-jax: {message}", file=sys.stderr)
