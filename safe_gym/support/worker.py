"""The program of a local worker: it answers each pickled call on stdin with a pickled result.

It runs as a script, and its arguments are the search path of the process that started it.
"""

import os
import pickle
import queue
import sys
import threading
from contextlib import suppress


def _serve() -> None:
    sys.path[:] = sys.argv[1:]
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(2, 1)  # An environment may print.
    if hasattr(os, "register_at_fork"):  # A child that kept the pipes open would hide our death.
        os.register_at_fork(after_in_child=lambda: os.dup2(nowhere, requests.fileno()))
        os.register_at_fork(after_in_child=lambda: os.dup2(nowhere, replies.fileno()))
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                calls.put(pickle.load(requests))
        os._exit(0)  # Its parent is gone, so nobody wants the work in hand.

    threading.Thread(target=listen, daemon=True).start()
    while True:
        result = pickle.loads(calls.get())
        try:
            pickle.dump(result, replies, protocol=5)  # Its bytearrays are read with no copy.
            replies.flush()
        except OSError:
            os._exit(0)


if __name__ == "__main__":
    _serve()
