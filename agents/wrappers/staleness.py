"""Notices when something other than its wrapper moves a plant, so that the last reading is stale.

A call alone says little: most read, or change a task. So this finds the attributes that hold the
state, and compares them. Only where it finds none does every call that may write count as a move.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_gym import Shield, UncertifiedStateError
from safe_gym.pilot import EVERY
from safe_gym.support.arrays import Array

from ..patches import hooks
from ..patches.nesting import layers
from ..patches.simulators import PROBE, Simulators
from .snapshots import Frozen, Path, Snapshot, name_of, numbers_of, snapshot, value_at
from .time_steps import STEP_NAMES, TimeStepCheck, shown_by

_MOVES = ("reset", "reset_async", "step", "step_async")
_BY_NAME = ("env_method", "call", "call_async")  # Their first argument names the real method.
_HOOKED = (*_MOVES, *_BY_NAME, "get_attr", "set_attr", "set_wrapper_attr")
# What SB3, sb3-contrib and the wrappers themselves call.
_READS = {"render", "action_masks", "compute_reward", "restrict_starts", "__str__", PROBE}
_READS |= {"get_attr", "get_wrapper_attr", "has_wrapper_attr"}
_READING_PREFIXES = ("get_", "is_", "has_")
_ROUNDING = 1e-12  # Rendering may normalise a quaternion in place.


def _is_real(frozen: Frozen) -> bool:
    return np.dtype(frozen[0]).kind == "f"


def _differ(old: Frozen | None, new: Frozen | None) -> bool:
    if old == new or old is None or new is None:
        return old != new
    before, after = numbers_of(old), numbers_of(new)
    return before.shape != after.shape or not np.allclose(before, after, _ROUNDING, 0, True)


class _StateAttributes:
    """Which of one simulator's attributes may hold its state, as far as its steps have shown."""

    def __init__(self) -> None:
        self._showing: set[Path] | None = None  # They have always held a number of the reading.
        self._stepped: set[Path] = set()  # Real numbers that a step has changed.
        self._has_stepped = False
        self.paths: list[Path] = []
        self.time_steps: set[Path] = set()

    @property
    def is_opaque(self) -> bool:
        return self._showing == set()

    def learn(self, before: Snapshot | None, after: Snapshot, state: Array, shield: Shield) -> None:
        """`state` was read at `after`. There is a `before` if one step lies between the two."""
        candidates = after.keys() if self._showing is None else self._showing & after.keys()
        self._showing = {path for path in candidates if _shows(after[path], state, shield)}
        self._has_stepped |= before is not None
        for path, old in (before or {}).items():
            new = after.get(path, old)
            # What grows is a log, and a whole number that is not read is a counter.
            if new != old and _is_real(new) and len(numbers_of(new)) == len(numbers_of(old)):
                self._stepped.add(path)
        held = self._showing | self._stepped
        if self.is_opaque and not self._has_stepped:
            held |= {path for path, value in after.items() if _is_real(value)}
        self.time_steps = {path for path in after if path[-1] in STEP_NAMES} - held
        self.paths = sorted(held | self.time_steps, key=str)


def _shows(frozen: Frozen, state: Array, shield: Shield) -> bool:
    system = shield.system
    with np.errstate(all="ignore"):
        gaps, turns = np.abs(numbers_of(frozen)[:, None] - state), system.turns
        gaps = np.where(turns > 0, np.minimum(gaps % turns, -gaps % turns), gaps)
    return bool((gaps <= system.sensor_errors + shield.certificate.state_tolerance).any())


class StalenessWatch:
    """A wrapper calls `leave` before its own reset or step, and `settle` after it."""

    def __init__(
        self, simulators: Simulators, shield: Shield, copies: int, check: TimeStepCheck | None
    ) -> None:
        self._simulators, self._check = simulators, check
        self._shield, self._copies = shield, copies
        self._stacks = [list(layers(each)) for each in simulators.local]
        self._attributes = [_StateAttributes() for _ in range(simulators.count)]
        self._held: list[list[Frozen | None]] | None = None  # As they were at the last reading.
        self._before: list[Snapshot | None] | None = None
        self._steps = self._next_lesson = 0
        self._call: str | None = None  # The last one that may have written.
        self._stale: Array | None = None
        self._cause = ""
        self.is_own_turn = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._listen()  # Hooks are not copied.

    def _listen(self) -> None:
        simulators = self._simulators
        opaque = [index for index, each in enumerate(self._attributes) if each.is_opaque]
        if simulators.vector is not None and (opaque or simulators.are_remote):
            hooks.listen(simulators.vector, _HOOKED, self)
        for index in () if simulators.are_remote else opaque:
            hooks.listen(self._stacks[index][-1], _HOOKED, self)

    def hear(self, target: Any, method: str, arguments: tuple[Any, ...]) -> None:
        name = str(arguments[0]) if method in _BY_NAME and arguments else method
        if self.is_own_turn or name in _READS:
            return
        own = [index for index, stack in enumerate(self._stacks) if stack[-1] is target]
        for index in own or range(self._simulators.count):
            if method in _MOVES:
                self._note(index, f"`{name}` was called")
            elif self._attributes[index].is_opaque and not name.startswith(_READING_PREFIXES):
                self._note(index, f"`{name}` was called, and no attribute shows the state")
        if self._simulators.are_remote and self._held is None and method not in _MOVES:
            self._held = self._read()
        self._call = name

    def _read(self) -> list[list[Frozen | None]]:
        if self._simulators.are_remote:
            pairs = zip(self._attributes, self._simulators.map(snapshot), strict=True)
            return [[(found or {}).get(path) for path in each.paths] for each, found in pairs]
        return [
            [value_at(stack, path) for path in each.paths]
            for each, stack in zip(self._attributes, self._stacks, strict=True)
        ]

    def _note(self, simulator: int, cause: str) -> None:
        self.distrust(simulator if self._simulators.count == self._copies else EVERY, cause)

    def distrust(self, rows: Any, cause: str) -> None:
        """These copies' readings are stale until their next ones."""
        if self._stale is None:
            self._stale, self._cause = np.zeros(self._copies, bool), cause
        self._stale[rows] = True

    def stale(self) -> Array | None:
        """Which copies are no longer where they were last read; None if all are."""
        held = self._held
        if held is not None and ((now := self._read()) != held or self._call):
            self._require_time_steps()
            for index, each in enumerate(self._attributes):
                for path, old, new in zip(each.paths, held[index], now[index], strict=True):
                    if path not in each.time_steps and _differ(old, new):
                        self._note(index, f"`{name_of(path)}` has changed")
            self._held, self._call = None if self._simulators.are_remote else now, None
        return self._stale

    def refusal(self) -> UncertifiedStateError:
        return UncertifiedStateError(
            f"the plant may have moved behind the shield since it was last observed: "
            f"{self._cause}. No step from the old observation is proved. Call the wrapper's "
            "`reset`, and let the environment's own `reset` choose the start; or pass "
            'outside="best-effort" to go on uncertified'
        )

    def _require_time_steps(self, rows: Any = EVERY) -> None:
        if self._check is None:
            return
        if len(local := self._simulators.local) == self._copies:
            self._check.require(shown_by(local[row]) for row in np.arange(self._copies)[rows])
        else:
            self._check.require(self._simulators.map(shown_by))

    def leave(self, is_step: bool = True) -> None:
        self.is_own_turn = True
        is_lesson = is_step and self._steps >= self._next_lesson
        self._before = self._simulators.map(snapshot) if is_lesson else None

    def settle(self, states: Array, restarted: Any = None, is_step: bool = True) -> None:
        """`states` has every copy's reading, and `restarted` picks those that start an episode."""
        self._steps += is_step
        is_lesson = self._before is not None or not self._steps
        if is_lesson:
            self._learn(states, restarted)
        if self._stale is not None:
            self._stale[EVERY if is_step else restarted] = False
            self._stale = self._stale if self._stale.any() else None
        are_remote = self._simulators.are_remote  # To ask them costs as much as a step.
        self._held, self._call, self.is_own_turn = None if are_remote else self._read(), None, False
        if is_lesson or not is_step:
            self._require_time_steps()
        elif restarted is not None and not are_remote:
            self._require_time_steps(restarted)

    def _learn(self, states: Array, restarted: Any) -> None:
        """A whole snapshot is slow, so it is taken at ever longer intervals."""
        is_fresh = np.zeros(self._copies, bool)
        is_fresh[[] if restarted is None else restarted] = True
        for index, after in enumerate(self._simulators.map(snapshot)):
            # What only a reset draws, such as a goal or a mass, is the user's to change.
            before = None if self._before is None or is_fresh[index] else self._before[index]
            self._attributes[index].learn(before, after or {}, states[index], self._shield)
        self._next_lesson = 2 * self._steps - 1
        self._listen()
