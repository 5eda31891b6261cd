"""The pilots of any number of copies: which have proofs, and how the others act."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from safe_gym import SafeGymError, Shield
from safe_gym.pilot import EVERY, Pilots, past_horizon
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.support.arrays import Array, choice, require_finite, require_same_length

from .actions import Actions, ListedActions
from .recorder import Recorder
from .steering import Homing

_YES, _NO = np.ones(1, bool), np.zeros(1, bool)


class Filtered(NamedTuple):
    actions: Array  # For the environment.
    intervened: Array
    certified: Array
    inputs: Array  # The same actions, in the plant's units.


class Fleet:
    """It knows no simulator, and teaches nothing. `rows` picks the copies that arrays are about.

    Its *states* are what a pilot is given: the measured states, and then the signals.
    """

    actions: Actions
    _queue: ActionQueue | None = None

    def __init__(self, shield: Shield, outside: str, copies: int = 1) -> None:
        self.shield, self.outside = shield, choice(outside, ("error", "best-effort"), "outside")
        # While exploring: the shield that acts in its place, or None if a user's policy does.
        self._acting: Shield | None = shield
        self._homing = Homing()
        self._make_room(copies)

    def _make_room(self, copies: int) -> None:
        system = self.shield.system
        self.pilots, self.recorder = Pilots(self.shield, copies), Recorder(system, copies)
        self.has_proof, self.is_refuted = np.zeros((2, copies), bool)
        self._all_have_proofs = False
        self._steps = np.zeros(copies, np.int64)  # Of each episode, if there is a horizon.
        if system.pending:  # The pilots keep these too, but only while they have proofs.
            self._queue = ActionQueue(system)
            self._pending = self._queue.at_start(copies)

    def fork(self, copies: int) -> Fleet:
        """One that acts in the same way for other copies."""
        other = Fleet(self.shield, self.outside, copies)
        other.actions, other._homing = self.actions, self._homing
        return other

    def admit(self, states: Array, rows: Any = EVERY) -> None:
        """Check states that a reset gave."""
        self.recorder.note_reset(rows)
        self._steps[rows] = 0
        if self._queue is not None:
            self._pending[rows] = self._queue.at_start(len(states))
        self.has_proof[rows] = self.is_refuted[rows] = self._all_have_proofs = False
        if self._acting is None:
            return
        self._acting.certificate.require_nonempty()
        self.has_proof[rows] = proved = self.pilots.begin(states, rows)
        if self.outside == "error" and not proved.all():
            raise self._acting.certificate.refusal(states, int(proved.argmin()))

    @property
    def pending(self) -> Array:
        """For each copy, the past actions that `System.pending` lists."""
        return np.empty((len(self.has_proof), 0)) if self._queue is None else self._pending

    @property
    def has_memory(self) -> bool:
        return bool(self.pilots.memory.size or self.shield.system.horizon)

    def remembered(self) -> Array:
        """All that the pilots know, in a row for each copy."""
        steps = [self._steps] if self.shield.system.horizon else []
        flags = self.has_proof, self.is_refuted
        return np.column_stack([*flags, self.pilots.memory, self.pending, *steps])

    def recall(self, remembered: Array) -> None:
        if np.shape(remembered) != self.remembered().shape:
            raise SafeGymError("state: must be what `predict` last gave for these same copies")
        self.has_proof[:], self.is_refuted[:] = remembered[:, :2].T
        end = 2 + self.pilots.memory.shape[1]
        self.pilots.memory[:] = remembered[:, 2:end]
        self.pending[:] = remembered[:, end : end + self.pending.shape[1]]
        if self.shield.system.horizon:
            self._steps[:] = remembered[:, -1]

    def act_with(self, shield: Shield | None) -> None:
        """Steps count as certified only with this guard's own shield. Reset after calling it."""
        self._acting, self.pilots.shield = shield, shield or self.shield
        self.has_proof[:] = self._all_have_proofs = False

    def _heed_horizon(self, rows: Any) -> None:
        """With best effort, a new proof begins when one has run out, but nothing is promised."""
        horizon = self.shield.system.horizon
        if horizon is None or self._steps[rows].max(initial=0) < horizon:
            return
        if self.outside == "error":
            raise past_horizon(self.shield.system)
        self.is_refuted |= self._steps >= horizon
        self.has_proof[(self._steps >= horizon) & (self._steps % horizon == 0)] = False
        self._all_have_proofs = False

    def _have_run_out(self, rows: Any = EVERY) -> Array:
        return np.asarray(self._steps[rows] >= (self.shield.system.horizon or np.inf))

    def act(self, states: Array, actions: Any, rows: Any = EVERY) -> Filtered:
        self._heed_horizon(rows)
        proposed = self.actions.inputs(actions)
        inputs, certified = proposed.copy(), None
        if self._all_have_proofs:
            lost = self.pilots.steer(states, inputs, rows)
            if lost is not None:
                certified = self._after_loss(states, inputs, rows, lost)
        else:
            certified = self._act_with_care(states, inputs, rows)
        if self.shield.system.horizon:
            self._steps[rows] += 1
        if self._queue is not None:
            self._pending[rows] = self._queue.issue(self._pending[rows], inputs)[1]
        if len(states) == 1 and certified is None:  # Lists compare far faster than tiny arrays.
            changed = _YES if inputs.tolist() != proposed.tolist() else _NO
            return Filtered(self.actions.actions(inputs), changed, _YES, inputs)
        certified = np.ones(len(states), bool) if certified is None else certified
        changed = (inputs != proposed).any(axis=1)
        return Filtered(self.actions.actions(inputs), changed, certified, inputs)

    def idle(self, copies: int) -> Filtered:
        """Some valid action, for copies that are about to reset and will ignore it."""
        inputs = np.tile(self.shield.system.action_box[:, 0], (copies, 1))
        flags = np.zeros(copies, bool), np.ones(copies, bool)
        return Filtered(self.actions.actions(inputs), *flags, inputs)

    def _act_with_care(self, states: Array, inputs: Array, rows: Any) -> Array:
        """Where some copies may have no proof. Returns which steps are certified."""
        require_same_length(states, inputs, "actions")
        require_finite(inputs, "actions")
        copies = np.arange(len(self.has_proof))[rows]
        if self._acting is None:
            inputs[:] = self._slewed(inputs.clip(*self.shield.system.action_box.T), copies)
            return np.zeros(len(states), bool)
        waiting = ~self.has_proof[copies]
        # A new proof takes the inputs and the hidden states to be as a reset leaves them.
        may_begin = self.outside == "best-effort" and not self.shield.system.keys_with_memory
        if may_begin and waiting.any():
            self.has_proof[copies[waiting]] = self.pilots.begin(states[waiting], copies[waiting])
        lost = ~self.has_proof[copies]
        flying, steered = ~lost, inputs[~lost]
        newly_lost = self.pilots.steer(states[flying], steered, copies[flying])
        inputs[flying], lost[flying] = steered, False if newly_lost is None else newly_lost
        if lost.any():
            return self._after_loss(states, inputs, rows, lost)
        is_promised = self._acting is self.shield
        self._all_have_proofs = is_promised and bool((self.has_proof & ~self.is_refuted).all())
        return np.asarray(~self.is_refuted[copies] & is_promised)

    def _after_loss(self, states: Array, inputs: Array, rows: Any, lost: Array) -> Array:
        self._lose(copies := np.arange(len(self.has_proof))[rows][lost])
        if self.outside == "error":
            with self.recorder.explaining():
                raise self.pilots.loss(states[lost.argmax()], self.pilots.memory[copies[0]])
        home = partial(self._homing, self._acting or self.shield)
        homeward = np.array(list(map(home, states[lost], self.pending[copies])))
        inputs[lost] = self._slewed(homeward, copies)
        return np.asarray(~lost & ~self.is_refuted[rows] & (self._acting is self.shield))

    def _slewed(self, inputs: Array, copies: Array) -> Array:
        return inputs if self._queue is None else self._queue.slewed(self._pending[copies], inputs)

    def _lose(self, copies: Array) -> None:
        self.is_refuted[copies] |= self.has_proof[copies]
        self.has_proof[copies] = self._all_have_proofs = False

    def are_lost(self, states: Array, rows: Any = EVERY) -> Array:
        """Which copies' proofs rule out these readings. It changes nothing."""
        inputs = self.idle(len(states)).inputs
        lost = self.pilots.try_out(states, inputs, self.pilots.memory[rows].copy())
        return np.zeros(len(states), bool) if lost is None else lost & ~self._have_run_out(rows)

    def masks(self, states: Array | None) -> Array:
        """For each copy, the listed actions that would pass untouched; all, where none would."""
        if not isinstance(self.actions, ListedActions):
            raise SafeGymError("action_masks needs a Discrete or MultiDiscrete action space")
        if states is None:
            raise SafeGymError("call reset before action_masks")
        return self.actions.masks(self.pilots.offer(states, self.actions.every_input))
