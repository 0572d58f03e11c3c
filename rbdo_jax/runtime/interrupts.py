"""Seeing Ctrl-C from any thread.

Python raises it only once the main thread is back from compiled code, which may be thousands of runs later.
"""

import contextlib
import signal
import socket
import threading
from collections.abc import Iterator

_alarms: list[socket.socket] = []


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """Let ``was_interrupted`` see Ctrl-C in the block, unless the program handles signals itself."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            _alarms.append(reader)
            if previous != -1:
                signal.set_wakeup_fd(previous)
            yield
        finally:
            signal.set_wakeup_fd(previous)
            _alarms.remove(reader)


def was_interrupted() -> bool:
    """Whether Ctrl-C has been pressed in the outermost ``watching`` block."""
    for reader in _alarms[:1]:
        with contextlib.suppress(OSError):  # there is nothing to read, or the block has just ended
            return signal.SIGINT in reader.recv(4096, socket.MSG_PEEK)
    return False
