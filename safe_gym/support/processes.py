"""A process that answers calls. It has pipes of its own, so any death reads as an end of file.

`multiprocessing` would not do: it runs the user's script again, and a daemon may not use it.
"""

import os
import pickle
import subprocess
import sys
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from . import worker

_KILLED = -9
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class WorkerDiedError(Exception):
    """Its message tells the user how."""


class Worker:
    """It ends with this object, and with this process however that ends."""

    def __init__(self, variables: Mapping[str, str] = {}) -> None:
        """`variables` are added to its environment."""
        # Outside the terminal's group, so that Ctrl-C reaches its parent alone.
        self.process = subprocess.Popen(
            [sys.executable, "-P", worker.__file__, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD, **variables},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._finalizer = weakref.finalize(self, _end, self.process)
        _workers.add(self)

    def call(self, pickled_call: bytes) -> Any:
        """What these bytes unpickle as, in the worker."""
        process = self.process
        assert process.stdin and process.stdout
        try:
            pickle.dump(pickled_call, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.end()
            code = process.wait()
            hint = ", perhaps for lack of memory" * (code == _KILLED)
            raise WorkerDiedError(f"its worker died with exit code {code}{hint}") from None

    def end(self) -> None:
        self._finalizer()

    def _disown(self) -> None:
        """In a fork, whose copies of the pipes would keep the worker alive after its parent."""
        if not self._finalizer.detach():
            return
        nowhere, self.process.returncode = os.open(os.devnull, os.O_RDWR), 0
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            os.dup2(nowhere, pipe.fileno(), inheritable=False)
        os.close(nowhere)


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


_workers: weakref.WeakSet[Worker] = weakref.WeakSet()


def _disown_all() -> None:
    for each in _workers:
        each._disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
