"""Runs every unfinished run of a comparison through joblib, here or on a Dask cluster."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import joblib

from safe_gym import SafeGymError

from .run import Task, advance
from .settings import Settings
from .store import Run, Segment, Store, runs_of

_CONNECT_SECONDS = 20

_Deaths = tuple[type[Exception], ...]


def complete(
    settings: Settings,
    store: Store,
    jobs: int | None = None,
    scheduler: str | None = None,
    report: Callable[[Segment], None] = lambda segment: None,
) -> None:
    """Runs go in waves of one segment each, earliest run first, so that they finish in order."""
    finished = runs_of(store.results)
    grid = [Run(method, seed) for seed in settings.seeds for method in settings.methods]
    waiting = [run for run in grid if run not in finished]
    store.results["failures"] = []
    if not waiting:
        return
    with _workers(jobs, scheduler, len(waiting)) as (width, deaths):
        while waiting:
            tasks = [Task(settings, run, store.checkpoint(run)) for run in waiting[:width]]
            for segment in _wave(tasks, deaths):
                store.keep(segment)
                report(segment)
                if segment.result is not None or segment.error is not None:
                    waiting.remove(segment.run)


def _wave(tasks: list[Task], deaths: _Deaths) -> list[Segment]:
    try:
        calls = (joblib.delayed(_advance_for)(os.getpid(), task) for task in tasks)
        return list(joblib.Parallel(batch_size=1)(calls))
    except deaths:
        if len(tasks) == 1:
            return [Segment(tasks[0].run, error="its worker died, perhaps for lack of memory")]
        return [segment for task in tasks for segment in _wave([task], deaths)]


def _advance_for(owner: int, task: Task) -> Segment:
    if os.getppid() == owner:
        _exit_with_parent(owner)
    return advance(task)


@cache
def _exit_with_parent(parent: int) -> None:
    """A killed command cannot stop its workers, which would hold their memory for minutes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C the command stops its workers.
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _workers(jobs: int | None, scheduler: str | None, runs: int) -> Iterator[tuple[int, _Deaths]]:
    """Yields how many runs go at once, and the errors that mean a worker died."""
    if scheduler is None:
        width = min(jobs or joblib.cpu_count(), runs)
        with joblib.parallel_config("loky", n_jobs=width, inner_max_num_threads=1):
            yield width, (BrokenExecutor,)
        return
    with _connect(scheduler) as client, joblib.parallel_config("dask", n_jobs=-1):
        from distributed import KilledWorker

        yield jobs or len(client.nthreads()), (KilledWorker,)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SafeGymError("--scheduler needs the `dask` extra: pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise SafeGymError(f"--scheduler: cannot reach {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        client.close()
        raise SafeGymError(f"--scheduler: {address} has no workers") from None
    return client
