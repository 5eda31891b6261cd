"""Which of a simulator's attributes hold its state, and whether a change in one is a move."""

from __future__ import annotations

from itertools import compress

import numpy as np

from safe_gym import Shield
from safe_gym.support.arrays import Array

from .readings import by_entry, gaps, tolerance
from .snapshots import Frozen, Path, Snapshot, numbers_of
from .time_steps import STEP_NAMES

_STATE_WORDS = ("state", "states", "qpos", "qvel")


def names_state(name: str, shield: Shield) -> bool:
    system = shield.system
    return name.strip("_") in (*_STATE_WORDS, *system.state_names, *system.signal_names)


def _last_names(path: Path) -> list[str]:
    return [str(key[0] if type(key) is tuple else key).strip("_") for key in path[-2:]]


def _is_real(frozen: Frozen) -> bool:
    return np.dtype(frozen[0]).kind == "f"


def _matches(numbers: Array, readings: Array, shield: Shield) -> Array:
    """Whether each number is each entry of the readings, as (numbers, copies, states)."""
    system = shield.system
    with np.errstate(all="ignore"):
        misses = np.abs(gaps(system, numbers[:, None, None], readings))
    return np.asarray(misses <= by_entry(system, system.sensor_errors) + tolerance(shield))


class Holders:
    """As far as one simulator's steps have shown. `paths` are the attributes worth comparing."""

    def __init__(self, shield: Shield) -> None:
        self._shield = shield
        self._showing: set[Path] = set()  # They have always held a number of the reading.
        self._stepped: set[Path] = set()  # Real numbers that a step has changed.
        self._has_looked = self._has_stepped = False
        self.paths: list[Path] = []
        self.time_steps: set[Path] = set()

    @property
    def is_opaque(self) -> bool:
        """Whether the state may be where no attribute shows it."""
        return self._has_looked and not any(map(self._is_credible, self._showing))

    def learn(self, before: Snapshot | None, after: Snapshot, state: Array) -> None:
        """`state` was read at `after`. There is a `before` if one step lies between the two."""
        self._showing = {
            path
            for path in (self._showing & after.keys() if self._has_looked else after)
            if _matches(numbers_of(after[path]), state[None], self._shield).any()
        }
        self._has_looked = True
        self._has_stepped |= before is not None
        for path, old in (before or {}).items():
            new = after.get(path, old)
            # What grows is a log, and a whole number that is not read is a counter.
            if new != old and _is_real(new) and len(numbers_of(new)) == len(numbers_of(old)):
                self._stepped.add(path)
        held = self._showing | self._stepped | set(filter(self.may_hide_state, after))
        reals = set() if self._has_stepped else {key for key in after if _is_real(after[key])}
        self.time_steps = {path for path in after if path[-1] in STEP_NAMES} - held
        self.paths = sorted(held | reals | self.time_steps, key=str)

    def _is_named(self, path: Path) -> bool:
        return any(names_state(name, self._shield) for name in _last_names(path))

    def _is_credible(self, path: Path) -> bool:
        """Any number may equal the state by chance, and at a start of 0 many do."""
        return self._is_named(path) or path in self._stepped

    def may_hide_state(self, path: Path) -> bool:
        """Whether its name says that it holds a hidden state, whose change no reading shows."""
        system = self._shield.system
        hidden = [*compress(system.state_names, ~system.is_measured)]
        return bool(hidden) and not {*_STATE_WORDS, *hidden}.isdisjoint(_last_names(path))

    def displaced(
        self, path: Path, old: Frozen | None, now: dict[Path, Frozen | None], readings: Array
    ) -> tuple[Array, Array, Array]:
        """The copy, the axis and the new value of each entry of the state that this change sets.

        None are given where the attribute may be something else: a total that was cleared, or one
        of several that had the same value.
        """
        before, after = (np.empty(0) if x is None else numbers_of(x) for x in (old, now[path]))
        if not (path in self._showing and self._is_credible(path) and len(before) == len(after)):
            before = after = np.empty(0)
        before, after = before[before != after], after[before != after]
        shield = self._shield
        is_set = _matches(before, readings, shield) & ~_matches(after, readings, shield)
        if not self._is_named(path):
            is_set &= (np.isfinite(after) & (after != 0))[:, None, None]
            for value in filter(None, map(now.get, self._showing - {path})):
                is_set &= ~_matches(numbers_of(value), readings, shield).any(axis=0)
        entries, copies, axes = is_set.nonzero()
        return copies, axes, after[entries]
