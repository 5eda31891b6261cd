"""The control loop's side of learning in the background.

While a shield's data are *away*, each call that would teach it goes into a journal. A courier
thread takes the journal to the learner's process and brings back its reports, so the loop neither
writes to a pipe nor reads from one. The last snapshot and the journal since then always hold all
that was seen, whatever becomes of that process.
"""

from __future__ import annotations

import copy
import os
import pickle
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakSet

from ..certificate import Certificate
from ..errors import AssumptionError, SafeGymError
from ..learning.belief import Belief
from ..support.processes import Worker, WorkerDiedError
from ..support.threads import Lock, cores
from . import journal, learner
from .learner import Report, Request
from .parcels import SHIELD, SYSTEM, Parcel, Twins

_PAUSE = 0.05  # Seconds between the courier's trips.
_NICENESS = 10  # Where they share a core, the loop goes first.


class _Call:
    """Unpickles as the function's result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._parts = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._parts


class Link:
    """It lasts for as long as it has `users`. Whoever makes one holds the belief's lock."""

    def __init__(self, shield: Any, belief: Belief, user: object) -> None:
        self.shield, self.users, self.samples = shield, {user}, belief.count
        self._belief, self._twins = belief, Twins(shield.system)
        self._twins.add(shield, SHIELD)
        self._twins.add(belief)
        # The snapshot, the entries after it, and the news change together under this lock.
        self._books = Lock()
        self._snapshot: Parcel | None = None  # None while the objects here are the snapshot.
        self._sent: list[bytes] = []
        self._unsent: deque[bytes] = deque()
        self._certificate: Certificate | None = None
        self._news: deque[Exception] = deque()  # Errors and warnings that the loop has yet to hear.
        self.alarm: AssumptionError | None = None
        self._turn = threading.Lock()  # To talk to the learner, or to have the data at home.
        self._host: int | None = None  # The thread that has them at home.
        self._is_over = False
        self._worker: Worker | None = None
        self._handover: tuple[Parcel, Parcel] | None = None
        self._start()
        _links.add(self)
        threading.Thread(target=self._carry, name="safe-gym courier", daemon=True).start()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the data is not away."""
        return type(None), ()

    def _start(self) -> None:
        try:
            self._worker = Worker({"LOKY_MAX_CPU_COUNT": str(max(cores() - 1, 1))})
            if self._call(learner.begin, self.shield.system, _NICENESS) != learner.version():
                raise OSError("safe-gym has changed on disk since this process imported it")
            self._hand_over()
            self._exchange(is_recall=False)
        except BaseException as error:
            self._dismiss()
            if isinstance(error, WorkerDiedError | OSError):
                raise SafeGymError(f"learning in the background cannot start: {error}") from None
            raise

    @property
    def is_away(self) -> bool:
        """Whether the data are out of this thread's reach."""
        return not self._is_over and self._host != threading.get_ident()

    def send(self, member: object, method: str, arguments: tuple[Any, ...]) -> bool:
        """Put off a call of the shield or of a teacher. False if the link has just ended."""
        with self._books:
            if self._is_over:
                return False
            self._unsent.append(journal.entry(self.enlist(member), method, arguments))
        return True

    def enlist(self, member: object) -> int:
        """Give it a twin, unless it has one. Returns their key."""
        with self._books:
            if (key := self._twins.key_of(member)) is None:
                key = self._twins.add(member)
                self._unsent.append(journal.entry(SYSTEM, "", (self._twins.snapshot(member),)))
            return key

    def take_up(self) -> bool:
        """Give the shield any new certificate, and say whether there was one. Tell any news."""
        is_new = self._certificate is not None and self._adopt()
        while self._news:
            try:
                news = self._news.popleft()
            except IndexError:  # Another thread heard it.
                break
            if not isinstance(news, Warning):
                raise news
            warnings.warn(news, stacklevel=4)
        return is_new

    def _adopt(self) -> bool:
        with self._books:
            certificate, self._certificate = self._certificate, None
            if certificate is not None:
                self.shield.certificate = certificate
        return certificate is not None

    @contextmanager
    def at_home(self) -> Iterator[None]:
        """Bring the data here for this thread, which holds their lock, and then send them back.

        It waits for the learner. Other threads' calls go on into the journal.
        """
        with self._turn:
            self._host = threading.get_ident()
            try:
                self._fetch()
                yield
            finally:
                try:
                    self._hand_over() if self.users else self._end()
                finally:
                    self._host = None

    def _fetch(self) -> None:
        try:
            self._try_exchange(is_recall=True)
            self._adopt()
            with self._books:
                if self._snapshot is not None:
                    self._twins.restore(self._snapshot)
                self._unsent.extendleft(reversed(self._sent))
                self._snapshot, self._sent = None, []
        except BaseException as error:  # Such as Ctrl-C. The pipe may hold half a message.
            self._lose(f"the wait for it was cut short by {type(error).__name__}")
            raise
        self._catch_up()

    def _catch_up(self) -> None:
        self._news += journal.replay(self._twins, self._unsent)
        journal.finish(self._twins)

    def _hand_over(self) -> None:
        if self._worker is not None:
            self._belief.absorb()  # Waiting samples name the streams of teachers that stay here.
            self._handover = self._twins.snapshot(), self._twins.pack(self.shield.certificate)
        self.samples = max(self.samples, self._belief.count)

    def _end(self) -> None:
        self._dismiss()
        with self._books:
            if self._snapshot is not None or self._sent:  # The fetch failed, and the next may not.
                return
            self._catch_up()
            self._is_over, self._belief.link = True, None
        for news in self._news:  # An error now would hide any that the user has in hand.
            warnings.warn(news if isinstance(news, Warning) else str(news), stacklevel=1)

    def _carry(self) -> None:
        """The courier. Once nobody is left to teach, it fetches the data and ends the process."""
        while self._worker is not None:
            time.sleep(_PAUSE)
            with self._turn:
                try:
                    if not self.users:
                        self._try_exchange(is_recall=True)
                        self._dismiss()
                    elif self._unsent:
                        self._try_exchange(is_recall=False)
                except Exception as error:  # Such as a lack of memory. The loop must hear of it.
                    self._lose(f"{type(error).__name__}: {error}")

    def _try_exchange(self, is_recall: bool) -> None:
        try:
            if self._worker is not None:
                self._exchange(is_recall)
        except WorkerDiedError as error:
            self._lose(str(error))

    def _exchange(self, is_recall: bool) -> None:
        with self._books:
            entries, self._unsent = list(self._unsent), deque()
            self._sent += entries
        request, self._handover = Request(self._handover, entries, is_recall), None
        report: Report = self._call(learner.answer, request)
        certificate = report.certificate and self._twins.unpack(report.certificate)
        news: list[Exception] = [kind(text) for text, kind in report.warnings]
        with self._books:
            if report.snapshot is not None:
                self._snapshot, self._sent = report.snapshot, []
            if certificate is not None:
                self._certificate, self.alarm = certificate, None
            if report.alarm is not None and self.alarm is None:
                news.append(copy.copy(report.alarm))
            self.samples, self.alarm = report.samples, report.alarm or self.alarm
            self._news += [*news, *report.refusals]

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        assert self._worker is not None
        return self._worker.call(pickle.dumps(_Call(function, *arguments), protocol=5))

    def _lose(self, cause: str) -> None:
        if self._worker is not None:
            self._dismiss()
            message = (
                f"learning in the background has stopped: {cause}. The pilots fly on with the "
                "last certificate, and no alarm can come from learning. All steps are kept, and "
                "`close`, `save` or `certify` learns from them"
            )
            self._news.append(RuntimeWarning(message))

    def _dismiss(self) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            with suppress(OSError):
                worker.end()

    def _after_fork(self) -> None:
        """A fork has neither the courier nor the learner. Its first call brings the data home."""
        self._worker, self._turn = None, threading.Lock()
        self.users.clear()


_links: WeakSet[Link] = WeakSet()


def _after_fork() -> None:
    for link in _links:
        link._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
