"""The calls that a control loop has put off, and how they are made later, in order."""

from __future__ import annotations

import pickle
from collections import deque
from typing import Any

import numpy as np

from ..errors import SafeGymError
from ..learning.transitions.observed import Observed
from .parcels import SHIELD, SYSTEM, Twins

_MOST_JOINED = 1024


def entry(key: int, method: str, arguments: tuple[Any, ...]) -> bytes:
    """As bytes it is a copy, and the garbage collector never looks at it.

    With `SYSTEM` for its key, its one argument is the snapshot of a new twin.
    """
    return pickle.dumps((key, method, arguments), protocol=5)


def replay(twins: Twins, entries: deque[bytes]) -> list[SafeGymError]:
    """Make the calls that are there now. Returns the errors of those that were refused.

    Each entry is removed before its call, so that no sample can ever be counted twice.
    """
    refusals: list[SafeGymError] = []
    steps: list[tuple[Any, ...]] = []  # One explanation serves many as cheaply as one.

    def call(key: int, method: str, arguments: tuple[Any, ...]) -> None:
        try:
            getattr(twins.by_key[key], method)(*arguments)
        except SafeGymError as error:
            refusals.append(error)

    def take_steps() -> None:
        if steps:
            joined = _joined([each[0] for each in steps]), *steps[0][1:]
            steps.clear()
            call(SHIELD, "take_transitions", joined)

    for _ in range(len(entries)):
        key, method, arguments = pickle.loads(entries.popleft())
        if key == SYSTEM:
            twins.restore(*arguments)
        elif method == "take_transitions" and _may_join(*arguments):
            if steps and (len(steps) == _MOST_JOINED or steps[0][1:] != arguments[1:]):
                take_steps()
            steps.append(arguments)
        else:
            call(key, method, arguments)
    take_steps()
    return refusals


def finish(twins: Twins) -> None:
    """Let each teacher give up the steps that wait for a batch."""
    for member in [*twins.by_key.values()]:
        if hasattr(member, "finish"):
            member.finish()


def _may_join(steps: Any, origin: Any, *_: Any) -> bool:
    return isinstance(steps, Observed) and not steps.runs and origin is None


def _joined(batches: list[Observed]) -> Observed:
    """They are of the shield's own run, which goes on across calls."""

    def column(name: str, *width: int) -> Any:
        parts = ((getattr(each, name), len(each.actions)) for each in batches)
        return np.concatenate([np.broadcast_to(part, (count, *width)) for part, count in parts])

    rows = ("observations", "actions", "next_observations", "rounding")
    return Observed(
        *(column(name, getattr(batches[0], name).shape[-1]) for name in rows),
        *map(column, ("continues", "is_first", "is_averaged")),
    )
