"""Runs every unfinished run of a comparison, here or on a Dask cluster."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import cloudpickle
import joblib

from safe_gym.support.processes import WorkerDiedError

from .cluster import Cluster
from .processes import Processes
from .run import Task, advance, segment_length
from .settings import Settings
from .store import Run, Segment, Store, runs_of

_CHECK_SECONDS = 1.0

_Workers = Processes | Cluster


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
    length = segment_length(settings)
    with ExitStack() as stack:
        if workers := _workers(jobs, scheduler, len(waiting)):
            stack.enter_context(closing(workers))
        while waiting:
            runs = waiting[: workers.width if workers else 1]
            tasks = [Task(settings, run, store.checkpoint(run), length) for run in runs]
            for segment in _wave(workers, tasks, workers.tries) if workers else map(advance, tasks):
                store.keep(segment)
                report(segment)
                if segment.result is not None or segment.error is not None:
                    waiting.remove(segment.run)


def _workers(jobs: int | None, scheduler: str | None, runs: int) -> _Workers | None:
    """None if one run goes at a time, which this process can do itself."""
    if scheduler is not None:
        return Cluster(scheduler, jobs)
    width = min(jobs or joblib.cpu_count(), runs)
    return Processes(width) if width > 1 else None


class _Advance:
    """Unpickles as its task's segment, so a Dask scheduler needs none of our code to pass it on."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __reduce__(self) -> tuple[Any, ...]:
        return advance, (self._task,)


def _wave(workers: _Workers, tasks: list[Task], tries: int) -> Iterator[Segment]:
    """Each segment as soon as it is done, so that a later failure cannot lose it."""
    outcomes: queue.SimpleQueue[tuple[Task, Segment | BaseException]] = queue.SimpleQueue()

    def wait_for(task: Task, pickled_call: bytes) -> None:
        try:
            outcomes.put((task, workers.call(pickled_call)))
        except BaseException as error:
            outcomes.put((task, error))

    for task in tasks:
        arguments = (task, cloudpickle.dumps(_Advance(task)))
        threading.Thread(target=wait_for, args=arguments, daemon=True).start()
    pending, again = len(tasks), []
    while pending:
        try:
            task, outcome = outcomes.get(timeout=_CHECK_SECONDS)
        except queue.Empty:
            workers.require_alive()
            continue
        pending -= 1
        if isinstance(outcome, Segment):
            yield outcome
        elif not isinstance(outcome, WorkerDiedError):
            raise outcome
        elif tries > 1:
            again.append(task)
        else:
            yield Segment(task.run, error=str(outcome))
    for task in again:  # Alone, it has the memory that the others took.
        yield from _wave(workers, [task], tries - 1)
