"""Sharing an object or some work among threads, and keeping the linear algebra on one."""

import os
import sys
import threading
import time
from abc import ABCMeta
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar
from weakref import WeakSet

from threadpoolctl import ThreadpoolController

from ..errors import SafeGymError

_Result = TypeVar("_Result")

_FORK_PATIENCE = 10.0  # Seconds. A holder may be waiting for the very thread that forks.


class Lock:
    """A reentrant lock. A copy or a pickle of its owner gets a new one.

    A fork waits for it, so that the child sees whole what it guards. If the wait is in vain, the
    child cannot know that, and the lock refuses it.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._is_wanted = self._is_torn = False
        with _forking:
            _locks.add(self)

    def __enter__(self) -> None:
        self._require_whole()
        if self._is_wanted:
            time.sleep(0.001)  # Locks are not fair, and a loop could keep a fork out for ever.
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[Any, ...]:
        self._require_whole()
        return Lock, ()

    def _require_whole(self) -> None:
        if self._is_torn:
            raise SafeGymError(
                "this process was forked while another thread was working on this shield, so its "
                "data may be half changed. Its certificate still acts. To learn or to save, fork "
                'while the shield is idle, or use the start method "spawn"'
            )

    def hold_for_fork(self, deadline: float, releases: ExitStack) -> None:
        self._is_wanted = True
        patience = 0 if self._is_torn else max(deadline - time.monotonic(), 0)
        if self._lock.acquire(timeout=patience):
            releases.callback(self._lock.release)
            self._is_wanted = False

    def after_fork(self, is_child: bool) -> None:
        self._is_torn |= is_child and self._is_wanted
        self._is_wanted = False


_locks: WeakSet[Lock] = WeakSet()
_forking = threading.RLock()  # No lock is made during a fork, and forks take turns.
_releases = ExitStack()


def _before_fork() -> None:
    _forking.acquire()
    deadline = time.monotonic() + _FORK_PATIENCE
    for lock in list(_locks):
        lock.hold_for_fork(deadline, _releases)
    # Last, as any thread takes it. A child could never use a compiler that was cut short.
    compiler = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    if compiler is not None:
        _releases.enter_context(compiler)


def _after_fork(is_child: bool) -> None:
    for lock in _locks:
        lock.after_fork(is_child)
    _releases.close()
    _forking.release()
    if is_child:
        _pool.cache_clear()  # A fork does not inherit threads.
        _free_cached_properties()


def _free_cached_properties() -> None:
    """Before Python 3.12 each has one lock for all objects. It keeps no half-made value."""
    for name, module in list(sys.modules.items()):
        for kind in vars(module).values() if name.startswith("safe_gym.") else ():
            for member in vars(kind).values() if type(kind) in (type, ABCMeta) else ():
                if isinstance(member, cached_property) and hasattr(member, "lock"):
                    member.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=partial(_after_fork, is_child=False),
        after_in_child=partial(_after_fork, is_child=True),
    )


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
        pool = _pool()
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
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores())
