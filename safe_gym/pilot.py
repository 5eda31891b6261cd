"""`Pilot`: keeps the promises through an episode, by remembering its last proof."""

from __future__ import annotations

import copy
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .certificate import Certificate, at_goal, stray_signal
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
    def take_up(self) -> bool: ...


def past_horizon(system: System) -> UncertifiedStateError:
    return UncertifiedStateError(
        f"this episode has taken the {system.horizon:,} steps that `horizon` allows, and no "
        "further one is proved. Reset there, or raise `horizon` under [safety]"
    )


class Pilots:
    """One for each copy of a plant. `rows` picks the copies that the arrays are about."""

    def __init__(self, shield: Certifier, copies: int) -> None:
        self.shield = shield
        self.memory = np.zeros((copies, shield.certificate.region.memory_width))
        # By copy, and then by reading and action: the memory that `offer` found to prove it.
        self._offers: dict[int, dict[tuple[float, ...], Array]] = {}
        self.is_blank = False  # Whether unpickling lost the proofs of episodes under way.

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A tube's memory of format 2 had another layout."""
        vars(self).update(vars(Pilots(state["shield"], len(state["memory"]))))
        if state["memory"].shape == self.memory.shape:
            vars(self).update(state)
        else:
            self.is_blank = True

    def __copy__(self) -> Pilots:
        other = Pilots(self.shield, len(self.memory))
        other.memory[:] = self.memory
        return other

    def begin(self, states: Array, rows: Any = EVERY) -> Array:
        """Start episodes, and say which starts are proved."""
        require_finite(states, "states")
        memory = np.zeros((len(states), self.memory.shape[1]))
        proved = self.shield.certificate.region.begin(states, memory)
        self.memory[rows], self.is_blank = memory, False
        self._take_offers(rows)
        return np.asarray(proved & ~at_goal(self.shield.system, states))

    def warm_up(self, states: Array) -> None:
        """Compile and allocate all that a step needs, by a trial from every copy's start."""
        self.shield.certificate.region.warm_up()
        actions = np.tile(self.shield.system.action_box.mean(axis=1), (len(states), 1))
        self.try_out(states, actions, self.memory.copy())

    def steer(self, states: Array, actions: Array, rows: Any = EVERY) -> Array | None:
        """Correct `actions` in place. Returns None, or else which copies have no proof left."""
        if self._offers:
            return self._steer_by_offers(states, actions, rows)
        memory = self.memory[rows]
        lost = self.try_out(states, actions, memory)
        if rows is not EVERY:
            self.memory[rows] = memory
        return lost

    def offer(self, states: Array, candidates: Array) -> Array:
        """Which candidates each copy's next `steer` will leave untouched; all, if it is lost.

        A search need not find the same proof twice, so those that it finds are kept for that step.
        What it corrects one candidate to is proved as well, so there is always one.
        """
        count = len(candidates)
        readings, actions = states.repeat(count, axis=0), np.tile(candidates, (len(states), 1))
        memory = self.memory.repeat(count, axis=0)
        lost = self.try_out(readings, actions, memory)
        is_untouched = (actions.reshape(-1, *candidates.shape) == candidates).all(axis=2)
        if not memory.size:
            return np.asarray(is_untouched)
        for row, state in enumerate(states.tolist()):
            if lost is not None and lost[row * count]:
                continue
            found = self._offers.setdefault(row, {})
            for index in row * count + np.argsort(~is_untouched[row], kind="stable"):
                found.setdefault((*state, *actions[index].tolist()), memory[index])
            is_untouched[row] = [(*state, *each) in found for each in candidates.tolist()]
        return np.asarray(is_untouched)

    def _take_offers(self, rows: Any) -> list[dict[tuple[float, ...], Array]]:
        copies = np.arange(len(self.memory))[rows].tolist() if self._offers else []
        return [self._offers.pop(row, {}) for row in copies]

    def _steer_by_offers(self, states: Array, actions: Array, rows: Any) -> Array | None:
        require_same_length(states, actions, "actions")
        keys = map(tuple, np.hstack([states, actions]).tolist())
        proofs = [found.get(key) for found, key in zip(self._take_offers(rows), keys, strict=True)]
        memory, rest = self.memory[rows].copy(), np.array([each is None for each in proofs], bool)
        lost = np.zeros(len(states), bool)
        for index in np.flatnonzero(~rest):
            memory[index] = proofs[index]
        if rest.any():
            steered, kept = actions[rest], memory[rest]
            found = self.try_out(states[rest], steered, kept)
            actions[rest], memory[rest], lost[rest] = (
                steered,
                kept,
                False if found is None else found,
            )
        self.memory[rows] = memory
        return lost if lost.any() else None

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

    def pending(self, memory: Array) -> Array:
        """For each row of a memory, the past actions that `System.pending` lists."""
        return self.shield.certificate.region.pending(memory)

    def loss(self, state: Array, memory: Array | None = None) -> UncertifiedStateError:
        """The error for an observation that `steer` marked as lost, given its row of memory."""
        system, region = self.shield.system, self.shield.certificate.region
        last = (
            (None, 0) if memory is None or not system.signal_names else region.last_signals(memory)
        )
        if stray := stray_signal(system, state, *last):
            return RefutingStateError(
                f"{stray}. So the guarantee does not hold here: widen it under [signals], or call "
                "`reset` where an episode begins"
            )
        if at_goal(system, state[None], maybe=True)[0]:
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
            + ". With this plant, also a wrong `delay` or `start`"
            * bool(system.keys_with_memory)
        )


class Pilot:
    """Flies one copy of the plant. It always uses the shield's newest certificate.

    shield: the one whose `pilot()` this is.
    """

    _steps = 0  # Of this episode.
    _last: Array | None = None  # The last observation that was proved.
    _is_warm = False

    def __init__(self, shield: Certifier) -> None:
        self._pilots, self._system = Pilots(shield, 1), shield.system
        self._is_flying = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_warm": False}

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
        """Start an episode. Raises `UncertifiedStateError` unless this start is proved.

        When it returns, nothing is left for `act` to compile or load.

        observation: the first reading of the measured states, and then of the signals.
        """
        self._is_flying, self._steps = False, 0
        states = self._one(observation, self._system.observation_names, "observation")
        if not self._pilots.begin(states)[0]:
            raise self._pilots.shield.certificate.refusal(states, 0)
        if not self._is_warm:
            self._pilots.warm_up(states)
        self._is_flying, self._is_warm, self._last = True, True, states[0]

    @property
    def actions_in_flight(self) -> Array:
        """The past actions that a `delay` or a `rate` makes count: each input's, newest first."""
        return np.array(self._pilots.pending(self._pilots.memory)[0])

    @property
    def state_bounds(self) -> dict[str, tuple[float, float]]:
        """(low, high) on each true state, hidden or not, at the last `reset` or `act`.

        For a state that wraps they hold up to whole turns, and may reach past its box.
        """
        if not self._is_flying or self._pilots.is_blank or self._last is None:
            raise UncertifiedStateError("`state_bounds` needs an episode under way: call reset")
        system, region = self._system, self._pilots.shield.certificate.region
        states = system.split_observations(self._last)[0][:, None]
        bounds = states + np.outer(system.reading_error, [-1, 1])
        if not system.is_measured.all():
            carried = region.hidden_bounds(self._pilots.memory[0])
            is_angle = system.turns > 0
            turns = carried.mean(axis=1)  # A measured angle keeps the turn of its reading.
            turns = np.nan_to_num(states[:, 0] - turns - system.difference(states[:, 0], turns))
            carried = carried + (turns * is_angle)[:, None]
            bounds = np.stack([np.fmax(bounds, carried)[:, 0], np.fmin(bounds, carried)[:, 1]], 1)
        walls = np.where(system.turns[:, None] > 0, [-np.inf, np.inf], system.state_box)
        pairs = np.clip(bounds, walls[:, :1], walls[:, 1:]).tolist()
        return {
            name: (low, high) for name, (low, high) in zip(system.state_names, pairs, strict=True)
        }

    def act(self, observation: ArrayLike, proposal: ArrayLike) -> Array:
        """The action to hold for dt, after any `delay`. Call it at every step, to the `horizon`.

        observation: the present reading of the same.
        proposal: the action that is wanted. It is returned as it is if it can be proved.

        An alarm from learning in the background is raised once, before anything has changed, so
        the same call may be made again.
        """
        if not self._is_flying or self._pilots.is_blank:
            raise UncertifiedStateError(
                "call reset before act; the last start, if any, was refused or its proof was lost"
            )
        if self._steps == self._system.horizon:
            raise past_horizon(self._system)
        states = self._one(observation, self._system.observation_names, "observation")
        actions = self._one(proposal, self._system.input_names, "proposal")
        self._pilots.shield.take_up()
        if self._pilots.steer(states, actions) is not None:
            self._is_flying = False
            raise self._pilots.loss(states[0], self._pilots.memory[0])
        self._steps, self._last = self._steps + 1, states[0]
        return np.asarray(actions[0])
