"""Workers on this machine, started as they are needed.

joblib's pool would not do. Its workers share one pipe, so it waits for ever on one that dies in
mid-reply; and if Ctrl-C comes just after a task is queued, its manager thread dies of a KeyError.
"""

import threading
from typing import Any

from safe_gym.support.processes import Worker, WorkerDiedError


class Processes:
    tries = 2

    def __init__(self, width: int) -> None:
        self.width = width
        self._started: list[Worker] = []
        self._idle: list[Worker] = []
        self._lock, self._is_closed = threading.Lock(), False

    def call(self, pickled_call: bytes) -> Any:
        worker = self._take()
        result = worker.call(pickled_call)
        self._idle.append(worker)
        return result

    def _take(self) -> Worker:
        with self._lock:
            if self._is_closed:
                raise WorkerDiedError("the command is stopping")
            if self._idle:
                return self._idle.pop()
            self._started.append(Worker())
            return self._started[-1]

    def require_alive(self) -> None:
        """A worker is started whenever one is needed, so there is nothing to lose."""

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for worker in self._started:
            worker.end()
