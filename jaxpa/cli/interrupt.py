"""Ctrl-C ends the command at once, whatever it is doing.

A `KeyboardInterrupt` will not do. Some imports swallow it, it waits for a long call to return, and Python
crashes if it shuts down while XLA is still compiling in another thread.
"""

import contextlib
import os
import signal
import socket
import threading

from ..core import atomic

STATUS = 130


def exit_on_interrupt(message: str) -> None:
    """From now on, Ctrl-C prints `message` and ends the process. No file is left half written."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # a shell starts a background job with the signal ignored
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    ending = threading.Lock()

    def end(*_: object) -> None:
        ending.acquire(timeout=2)  # the handler and the watcher both come here, and one message will do
        atomic.abandon()
        below_the_bar = os.linesep if os.isatty(2) else ""
        with contextlib.suppress(OSError):
            os.write(2, f"{below_the_bar}{message}{os.linesep}".encode())
        os._exit(STATUS)

    def watch() -> None:
        with receiver, sender:
            while receiver.recv(1)[0] != signal.SIGINT:
                pass
            end()

    # A handler runs only when the main thread is back in Python, but the signal's number is sent at once.
    signal.set_wakeup_fd(sender.fileno())
    threading.Thread(target=watch, name="interrupt", daemon=True).start()
    signal.signal(signal.SIGINT, end)
