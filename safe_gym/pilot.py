"""`Pilot`: keeps the promises through an episode, by remembering its last proof."""

from __future__ import annotations

import copy
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .certificate import Certificate, at_goal
from .errors import RefutingStateError, SafeGymError, UncertifiedStateError
from .plant.system import System
from .support.arrays import Array, as_rows, require_finite, require_same_length
from .support.finite import are_finite

EVERY = slice(None)


class Certifier(Protocol):
    """What a pilot needs of a shield: its newest certificate."""

    @property
    def certificate(self) -> Certificate: ...
    @property
    def system(self) -> System: ...


class Pilots:
    """One for each copy of a plant. `rows` picks the copies that the arrays are about."""

    def __init__(self, shield: Certifier, copies: int) -> None:
        self.shield = shield
        self.memory = np.zeros((copies, shield.certificate.region.memory_width))

    def __copy__(self) -> Pilots:
        other = Pilots(self.shield, len(self.memory))
        other.memory[:] = self.memory
        return other

    def begin(self, states: Array, rows: Any = EVERY) -> Array:
        """Start episodes, and say which starts are proved."""
        require_finite(states, "states")
        memory = np.zeros((len(states), self.memory.shape[1]))
        proved = self.shield.certificate.region.begin(states, memory)
        self.memory[rows] = memory
        return np.asarray(proved & ~at_goal(self.shield.system, states))

    def steer(self, states: Array, actions: Array, rows: Any = EVERY) -> Array | None:
        """Correct `actions` in place. Returns None, or else which copies have no proof left."""
        memory = self.memory[rows]
        lost = self.try_out(states, actions, memory)
        if rows is not EVERY:
            self.memory[rows] = memory
        return lost

    def try_out(self, states: Array, actions: Array, memory: Array) -> Array | None:
        """`steer`, on a memory that the caller holds."""
        require_same_length(states, actions, "actions")
        if not are_finite(states, actions):
            require_finite(states, "states")
            require_finite(actions, "actions")
        lost, system = np.zeros(len(states), bool), self.shield.system
        count = self.shield.certificate.region.steer(states, actions, memory, lost)
        if system.goal is not None:
            lost |= at_goal(system, states)
            count = int(lost.sum())
        return lost if count else None

    def loss(self, state: Array) -> UncertifiedStateError:
        """The error for an observation that `steer` marked as lost."""
        if at_goal(self.shield.system, state[None], maybe=True)[0]:
            return UncertifiedStateError(
                f"the state {state.tolist()} is at the goal, where the episode must end: nothing "
                "after it is proved. End the episode there, or remove `goal` from [safety]"
            )
        return RefutingStateError(
            f"the state {state.tolist()} is outside the certified set, though it was reached on "
            "certified actions. So the guarantee does not hold here. Likely causes: a disturbance "
            "or a sensor error that is undeclared or understated; a parameter's range, or an "
            "unknown's bounds, that miss the truth; a parameter that changed; a wrong model, dt or "
            "map to the state; an `act` that was skipped or called twice for one step, or whose "
            "action was not the one applied; or a new episode with no `reset`"
        )


class Pilot:
    """Flies one copy of the plant. It always uses the shield's newest certificate."""

    def __init__(self, shield: Certifier) -> None:
        self._pilots, self._system = Pilots(shield, 1), shield.system
        self._is_flying = False

    def __copy__(self) -> Pilot:
        """It has the same shield, and goes on from here with a memory of its own."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _pilots=copy.copy(self._pilots))
        return other

    def _one(self, values: ArrayLike, names: tuple[str, ...], what: str) -> Array:
        rows, _ = as_rows(values, names, what)
        if len(rows) != 1:
            raise SafeGymError(f"a pilot takes one {what}, got {len(rows)}; give each copy a pilot")
        return rows

    def reset(self, observation: ArrayLike) -> None:
        """Start an episode. Raises `UncertifiedStateError` unless this start is proved."""
        self._is_flying = False
        states = self._one(observation, self._system.state_names, "observation")
        if not self._pilots.begin(states)[0]:
            raise self._pilots.shield.certificate.refusal(states, 0)
        self._is_flying = True

    def act(self, observation: ArrayLike, proposal: ArrayLike) -> Array:
        """The action to hold for dt. Call it once at every step."""
        if not self._is_flying:
            raise UncertifiedStateError(
                "call reset before act; the last start, if any, was refused or its proof was lost"
            )
        states = self._one(observation, self._system.state_names, "observation")
        actions = self._one(proposal, self._system.input_names, "proposal")
        if self._pilots.steer(states, actions) is not None:
            self._is_flying = False
            raise self._pilots.loss(states[0])
        return np.asarray(actions[0])
