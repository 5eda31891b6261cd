"""The other process, which has twins of the shield and its teachers, and answers a `Link`."""

from __future__ import annotations

import os
import warnings
from collections import deque
from typing import NamedTuple

from ..errors import AssumptionError, SafeGymError
from ..plant.system import System
from ..support import sources
from . import journal
from .parcels import SHIELD, Parcel, Twins

_CALLS_BETWEEN_SNAPSHOTS = 4096  # The loop's side keeps those since the last.


class Request(NamedTuple):
    handover: tuple[Parcel, Parcel] | None  # A snapshot and a certificate, to replace its own.
    entries: list[bytes]
    is_recall: bool  # Whether to give back all that it knows, in place of certifying.


class Report(NamedTuple):
    samples: int
    certificate: Parcel | None  # If there is a new one.
    snapshot: Parcel | None  # After every entry so far. One comes with each certificate.
    alarm: AssumptionError | None
    refusals: list[SafeGymError]
    warnings: list[tuple[str, type[Warning]]]


class _Learner:
    def __init__(self, system: System) -> None:
        self._twins, self._calls = Twins(system), 0

    def answer(self, request: Request) -> Report:
        twins, alarm, certificate, snapshot = self._twins, None, None, None
        if request.handover is not None:
            twins.restore(request.handover[0])
            twins.by_key[SHIELD].certificate = twins.unpack(request.handover[1])
        shield = twins.by_key[SHIELD]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            refusals = journal.replay(twins, deque(request.entries))
            try:
                if request.is_recall:
                    journal.finish(twins)
                elif request.entries and shield.certify_if_due():
                    shield.certificate.region.warm_up()  # Its first-use arrays go with it.
                    certificate = twins.pack(shield.certificate)
            except AssumptionError as error:
                alarm = error
        self._calls += len(request.entries)
        if request.is_recall or certificate or self._calls >= _CALLS_BETWEEN_SNAPSHOTS:
            snapshot, self._calls = twins.snapshot(), 0
        said = [(str(each.message), each.category) for each in caught]
        return Report(shield.samples, certificate, snapshot, alarm, refusals, said)


_learners: list[_Learner] = []


def version() -> bytes | None:
    """Of the sources that this process runs. None if it cannot tell, as when there are none."""
    try:
        return sources.digest("safe_gym.shield")
    except FileNotFoundError:
        return None


def begin(system: System, niceness: int) -> bytes | None:
    if hasattr(os, "nice"):
        os.nice(niceness)
    _learners[:] = [_Learner(system)]
    return version()


def answer(request: Request) -> Report:
    return _learners[0].answer(request)
