"""Sharing an object or some work among threads, and keeping the linear algebra on one."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")


class Lock:
    """A reentrant lock. A copy or a pickle of its owner gets a new one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Our matrices are small: threads slow them, and make the rounding vary by machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


def in_parts(
    work: Callable[[slice], _Result], count: int, least: int, per_core: int = 1
) -> list[_Result]:
    """`work` on consecutive slices of `count` items, on all cores if each gets `least` of them.

    No result may depend on where the slices are cut. `work` may also be given an empty one.
    """
    if count < 2 * least or cores() < 2:
        return [work(slice(0, count))]
    work(slice(0, 0))  # A kernel then compiles on this thread, where Ctrl-C can stop it.
    parts = min(count // least, cores() * per_core)
    slices = [slice(*ends) for ends in pairwise(count * k // parts for k in range(parts + 1))]
    try:
        pool = _pool(os.getpid())
        pool.submit(int)
    except RuntimeError:  # Python is shutting down, or can start no thread.
        return list(map(work, slices))
    jobs = [pool.submit(work, part) for part in slices]
    wait(jobs)  # If one fails, no other may still be writing.
    return [job.result() for job in jobs]


@cache
def cores() -> int:
    try:
        from joblib import cpu_count  # It knows a container's limit, but is slow to import.
    except RuntimeError:  # Python is shutting down.
        return 1
    return int(cpu_count())


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a fork does not inherit threads."""
    return ThreadPoolExecutor(cores())
