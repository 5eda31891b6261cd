"""Workers of a Dask cluster. No wait on it is unbounded, since any part of it may vanish."""

import logging
import pickle
import time
from contextlib import suppress
from typing import Any

from safe_gym import SafeGymError
from safe_gym.support.processes import WorkerDiedError

_CONNECT_SECONDS = 20

# How long the scheduler may be silent, or be without a worker while it replaces one.
_PATIENCE_SECONDS = 60


class Cluster:
    tries = 1  # The scheduler itself tries other workers before it gives up.

    def __init__(self, address: str, jobs: int | None) -> None:
        self._address, self._client = address, _connect(address)
        self._staffed_at = time.monotonic()
        try:
            while not (workers := self._count_workers()):
                if time.monotonic() - self._staffed_at > _CONNECT_SECONDS:
                    raise SafeGymError(f"--scheduler: {address} has no workers")
                time.sleep(0.1)
        except BaseException:
            self.close()
            raise
        self.width, self._staffed_at = jobs or workers, time.monotonic()

    def call(self, pickled_call: bytes) -> Any:
        from distributed import KilledWorker

        try:
            return self._client.submit(pickle.loads, pickled_call, pure=False).result()
        except KilledWorker:
            raise WorkerDiedError("its workers died, perhaps for lack of memory") from None
        except Exception as error:
            self._count_workers()  # The loss of the scheduler is the truer cause.
            raise self._stopped(f"could not run a task: {error!r}") from None

    def require_alive(self) -> None:
        if self._count_workers():
            self._staffed_at = time.monotonic()
        elif time.monotonic() - self._staffed_at > _PATIENCE_SECONDS:
            raise self._stopped("has lost all its workers")

    def _count_workers(self) -> int:
        client = self._client
        try:
            return len(client.sync(client.scheduler.ncores, callback_timeout=_PATIENCE_SECONDS))
        except Exception:  # Which one depends on how far the client has got in closing itself.
            raise self._stopped("no longer answers") from None

    def _stopped(self, cause: str) -> SafeGymError:
        return SafeGymError(
            f"--scheduler: {self._address} {cause}. Finished runs and checkpoints are kept, and "
            "the same command continues from them"
        )

    def close(self) -> None:
        # A client that is trying to reconnect logs its cancellation as a long traceback.
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True
        with suppress(OSError):
            self._client.close(timeout=2)
        log.disabled = was_disabled


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SafeGymError("--scheduler needs the `dask` extra: pip install '.[dask]'") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SafeGymError(f"--scheduler: cannot reach {address}: {error}") from None
