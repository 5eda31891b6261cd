"""The objects that exist on both sides of a `Link`, and the parcels that keep them alike.

A parcel holds a certified set as it lies in memory, and nothing in it is proved again. That is as
sound as holding it: it passes down a private pipe, between two processes that run the same sources.
It must never come from a file.
"""

from __future__ import annotations

import copyreg
import io
import pickle
from typing import Any, NamedTuple

from ..certificate import Certificate
from ..learning.belief import Belief
from ..plant.system import System
from ..sets.interface import CertifiedSet
from ..support.threads import Lock

SYSTEM, SHIELD = 0, 1

# These attributes stay where they are. A certificate has a parcel of its own.
_UNSENT = {"lock", "link", "was_moving", "certificate"}


class Parcel(NamedTuple):
    """Arrays travel beside the pickle, so a large one is read while other threads run."""

    pickled: bytes
    buffers: list[bytearray]


class Twins:
    """The system, the shield, its belief and its teachers, by keys that both sides share."""

    def __init__(self, system: System) -> None:
        self.by_key: dict[int, Any] = {}
        self._keys: dict[int, int] = {}
        self.add(system, SYSTEM)

    def add(self, member: object, key: int | None = None) -> int:
        key = id(member) if key is None else key
        self.by_key[key], self._keys[id(member)] = member, key
        return key

    def key_of(self, member: object) -> int | None:
        """Shields that share a belief learn as one."""
        if SHIELD in self.by_key and type(member) is type(self.by_key[SHIELD]):
            return SHIELD
        return self._keys.get(id(member))

    def pack(self, content: object) -> Parcel:
        file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        _Packer(self, file, buffers).dump(content)
        return Parcel(file.getvalue(), [bytearray(each.raw()) for each in buffers])

    def unpack(self, parcel: Parcel) -> Any:
        """Its arrays are the parcel's own memory."""
        return _Unpacker(self, parcel).load()

    def snapshot(self, *members: object) -> Parcel:
        """Of these; by default, of all. One parcel keeps what they share shared."""
        chosen = members or [each for key, each in [*self.by_key.items()] if key != SYSTEM]
        states = [{k: v for k, v in vars(each).items() if k not in _UNSENT} for each in chosen]
        return self.pack(list(zip(chosen, states, strict=True)))

    def restore(self, snapshot: Parcel) -> None:
        for member, state in self.unpack(snapshot):
            vars(member).update(state)


class _Packer(pickle.Pickler):
    def __init__(self, twins: Twins, file: io.BytesIO, buffers: list[pickle.PickleBuffer]) -> None:
        super().__init__(file, protocol=5, buffer_callback=buffers.append)
        self._twins = twins

    def persistent_id(self, value: Any) -> tuple[int, type] | None:
        key = self._twins.key_of(value)
        return None if key is None else (key, type(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Certificate):  # Without its diagnoses.
            return Certificate, (value.problem, value.region, value.samples)
        if isinstance(value, CertifiedSet):
            return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]
        return NotImplemented


class _Unpacker(pickle.Unpickler):
    def __init__(self, twins: Twins, parcel: Parcel) -> None:
        super().__init__(io.BytesIO(parcel.pickled), buffers=parcel.buffers)
        self._twins = twins

    def persistent_load(self, identity: tuple[int, type]) -> Any:
        key, kind = identity
        if key not in self._twins.by_key:
            twin: object = object.__new__(kind)
            self._twins.add(twin, key)
            if isinstance(twin, Belief):
                twin.lock = Lock()
        return self._twins.by_key[key]
