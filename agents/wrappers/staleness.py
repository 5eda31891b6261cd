"""Notices when something other than its wrapper moves a plant, so that the last reading is stale.

A call alone says little: most read, or change a task. So this compares the simulator's attributes.
A change that surely sets the state makes the reading *stale*. One that only might raises a *doubt*,
which the next step settles: it must end where the model can take the old reading.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from safe_gym import Shield, UncertifiedStateError
from safe_gym.pilot import EVERY
from safe_gym.support.arrays import Array

from ..patches import hooks
from ..patches.nesting import layers
from ..patches.simulators import PROBE, Simulators
from .background import runs_in_background
from .holders import Holders, names_state
from .reach import cannot_drift, cannot_follow
from .snapshots import Frozen, Path, Snapshot, name_of, numbers_of, snapshot, value_at
from .time_steps import TimeStepCheck, shown_by

_MOVES = ("reset", "reset_async", "step", "step_async")
_BY_NAME = ("env_method", "call", "call_async")  # Their first argument names the real method.
_HOOKED = (*_MOVES, *_BY_NAME, "get_attr", "set_attr", "set_wrapper_attr")
# What SB3, sb3-contrib and the wrappers themselves call.
_READS = {"render", "action_masks", "compute_reward", "restrict_starts", "__str__", PROBE}
_READS |= {"get_attr", "get_wrapper_attr", "has_wrapper_attr"}
_READING_PREFIXES = ("get_", "is_", "has_")
_ROUNDING = 1e-12  # Rendering may normalise a quaternion in place.
_TRIALS = 3  # Steps that must bear a doubt out before any with that doubt is learned from.


def _differ(old: Frozen | None, new: Frozen | None) -> bool:
    if old == new or old is None or new is None:
        return old != new
    before, after = numbers_of(old), numbers_of(new)
    return before.shape != after.shape or not np.allclose(before, after, _ROUNDING, 0, True)


def _called(name: str) -> str:
    return f"`{name}` was called"


class StalenessWatch:
    """A wrapper calls `leave` before its own reset or step, and `settle` after it."""

    def __init__(
        self, simulators: Simulators, shield: Shield, copies: int, check: TimeStepCheck | None
    ) -> None:
        self._simulators, self._check = simulators, check
        self._shield, self._copies = shield, copies
        self._stacks = [list(layers(each)) for each in simulators.local]
        self._attributes = [Holders(shield) for _ in range(simulators.count)]
        self._held: list[list[Frozen | None]] | None = None  # As they were at the last reading.
        self._before: list[Snapshot | None] | None = None
        self._steps = self._next_lesson = 0
        self._call: str | None = None  # The last one that may have written.
        self._stale: Array | None = None
        self._cause = ""
        self._readings = np.zeros((copies, len(shield.system.observation_names)))
        self._doubts: dict[int, set[str]] = {}  # By simulator, since its last reading.
        # Of the last step: its doubts, the readings before it, and the copies that then restarted.
        self._on_trial: tuple[dict[int, set[str]], Array, Any] | None = None
        self._borne_out: Counter[str] = Counter()
        self._known_moves: set[str] = set()
        self.is_own_turn = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._listen()  # Hooks are not copied.

    def _listen(self) -> None:
        simulators = self._simulators
        opaque = [index for index, each in enumerate(self._attributes) if each.is_opaque]
        if simulators.vector is not None and (opaque or simulators.are_remote):
            hooks.listen(simulators.vector, _HOOKED, self)
        for index, stack in enumerate(self._stacks):
            if index in opaque:
                hooks.listen(stack[-1], _HOOKED, self)
            else:
                hooks.stop_listening(stack[-1], self)

    def hear(self, target: Any, method: str, arguments: tuple[Any, ...]) -> None:
        name = str(arguments[0]) if method in _BY_NAME and arguments else method
        if self.is_own_turn or name in _READS:
            return
        own = [index for index, stack in enumerate(self._stacks) if stack[-1] is target]
        for index in own or range(self._simulators.count):
            if name in _MOVES:
                self._note(index, _called(name))
            elif self._attributes[index].is_opaque and not name.startswith(_READING_PREFIXES):
                is_setting = method.startswith("set_") and arguments
                what = str(arguments[0]) if is_setting else name.removeprefix("set_")
                tell = self._note if names_state(what, self._shield) else self._doubt
                tell(index, f"`{what}` was set" if is_setting else _called(name))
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

    def _rows_of(self, simulator: int) -> slice:
        return slice(simulator, simulator + 1) if self._simulators.count == self._copies else EVERY

    def _note(self, simulator: int, cause: str) -> None:
        self.distrust(self._rows_of(simulator), cause)

    def _doubt(self, simulator: int, cause: str) -> None:
        if cause in self._known_moves:
            self._note(simulator, cause)
        else:
            self._doubts.setdefault(simulator, set()).add(cause)

    def _is_move(
        self, simulator: int, path: Path, old: Frozen | None, now: dict[Path, Frozen | None]
    ) -> bool:
        readings = self._readings[self._rows_of(simulator)]
        holders = self._attributes[simulator]
        copies, axes, values = holders.displaced(path, old, now, readings)
        seems_moved = bool(len(copies)) or holders.may_hide_state(path)
        if not (seems_moved and any(self._simulators.map(runs_in_background))):
            return seems_moved
        # A thread may be running the plant itself, or reading its sensors.
        moved, entries = readings[copies], np.arange(len(copies))
        moved[entries, axes] = values
        return bool(cannot_drift(self._shield.system, readings[copies], moved)[entries, axes].any())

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
                values = dict(zip(each.paths, now[index], strict=True))
                for path, old in zip(each.paths, held[index], strict=True):
                    if path not in each.time_steps and _differ(old, values[path]):
                        tell = (
                            self._note if self._is_move(index, path, old, values) else self._doubt
                        )
                        tell(index, f"`{name_of(path)}` has changed")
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
        doubts = self._doubts
        self._on_trial = (doubts, self._readings, restarted) if doubts and is_step else None
        self._readings = states
        if doubts and (is_step or restarted is EVERY):
            self._doubts = {}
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

    @property
    def has_doubts(self) -> bool:
        """About the step that was last settled."""
        return self._on_trial is not None

    def judge(
        self, rows: Any, inputs: Array, after: Array, real: Any, lost: Array
    ) -> tuple[Array, Array]:
        """Which of these steps show that a doubt was a move, and which must not be learned from.

        `real` says which ended at `after`, and `lost` which ended where their proof rules out.
        """
        assert self._on_trial is not None
        (doubts, before, restarted), self._on_trial = self._on_trial, None
        moved, untried, is_real = np.zeros((3, self._copies), bool)
        is_real[rows] = real
        moved[rows] = lost | cannot_follow(self._shield.system, before[rows], inputs, after)
        is_doubted, goes_on = np.zeros(self._copies, bool), np.ones(self._copies, bool)
        goes_on[[] if restarted is None else restarted] = False
        for simulator, causes in doubts.items():
            own = np.zeros(self._copies, bool)
            own[self._rows_of(simulator)] = True
            own &= is_real
            is_doubted |= own
            untried |= own & any(self._borne_out[cause] < _TRIALS for cause in causes)
            if not (own & moved).any():
                self._borne_out.update(causes if own.any() else ())
                continue
            suspects = {cause for cause in causes if not self._borne_out[cause]} or causes
            if len(suspects) == 1:
                self._known_moves |= suspects
            told = " and ".join(sorted(suspects))
            if (own & moved & goes_on).any():
                cause = f"{told}, and the next step ended where the model could not take it"
                self.distrust(own & moved & goes_on, cause)
        moved &= is_doubted
        return moved[rows], (moved | untried)[rows]

    def _learn(self, states: Array, restarted: Any) -> None:
        """A whole snapshot is slow, so it is taken at ever longer intervals."""
        is_fresh = np.zeros(self._copies, bool)
        is_fresh[[] if restarted is None else restarted] = True
        for index, after in enumerate(self._simulators.map(snapshot)):
            # What only a reset draws, such as a goal or a mass, is the user's to change.
            before = None if self._before is None or is_fresh[index] else self._before[index]
            self._attributes[index].learn(before, after or {}, states[index])
        self._next_lesson = 2 * self._steps - 1
        self._listen()
