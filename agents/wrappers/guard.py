"""What every wrapper does before a step, for any number of copies: let the pilots act."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from safe_gym import AssumptionError, Certificate, SafeGymError, Shield, UncertifiedStateError
from safe_gym.certificate import at_goal
from safe_gym.pilot import EVERY, Pilots, past_horizon
from safe_gym.plant import maps
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.support.arrays import Array, as_rows, choice, require_finite, require_same_length

from ..patches.simulators import Simulators
from . import order, precision, readings
from .actions import Actions, ListedActions
from .horizon import step_limits
from .mapped_actions import actions_for
from .recorder import Recorder
from .staleness import StalenessWatch
from .steering import Homing
from .stock_physics import PhysicsWatch, watch_for
from .teacher import Teacher
from .time_steps import check_for

StateMap = Callable[[Any], Any]

_YES, _NO = np.ones(1, bool), np.zeros(1, bool)


class Filtered(NamedTuple):
    actions: Array  # For the environment.
    intervened: Array
    certified: Array
    inputs: Array  # The same actions, in the plant's units.


def each_of(observations: Any) -> Any:
    """A batch as a sequence. SB3 keeps one of dicts as a dict of batches."""
    if not isinstance(observations, dict):
        return observations
    rows = zip(*observations.values(), strict=True)
    return [dict(zip(observations, row, strict=True)) for row in rows]


def own_copy(observation: Any) -> Any:
    """A simulator may return its very state, which whoever gets it could then change in place."""
    return observation.copy() if type(observation) is np.ndarray else deepcopy(observation)


class Guard:
    """`rows` picks the copies that the arrays are about.

    Its *states* are what a pilot is given: the measured states, and then the signals.
    """

    actions: Actions
    watch: StalenessWatch
    _queue: ActionQueue | None = None
    _physics: PhysicsWatch | None = None

    def __init__(
        self,
        shield: Shield,
        state: StateMap | None,
        learn: bool,
        outside: str,
        check_dt: bool = True,
    ) -> None:
        if not isinstance(check_dt, bool | np.bool_):
            raise SafeGymError(f"check_dt: must be True or False, got {check_dt!r:.60}")
        stated = shield.system.environment.state_map if shield.system.environment else None
        self.shield, self.learn = shield, learn
        self.state_map: StateMap | None = stated if state is None else state
        self.check_dt = bool(check_dt)
        self.outside = choice(outside, ("error", "best-effort"), "outside")
        # While exploring: the shield that acts in its place, or None if a user's policy does.
        self._acting: Shield | None = shield
        self._start_certified = False
        self._announced: Certificate | None = None
        self._homing = Homing()
        self._make_room(1)

    def _make_room(self, copies: int) -> None:
        self.pilots, self.teacher = Pilots(self.shield, copies), Teacher(self.shield, copies)
        self.recorder = Recorder(self.shield.system, copies)
        self.has_proof, self.is_refuted = np.zeros((2, copies), bool)
        self._all_have_proofs = False
        self._stale: Array | None = None  # The copies whose last reading may have been old.
        self._steps = np.zeros(copies, np.int64)  # Of each episode, if there is a horizon.
        if (
            self.shield.system.pending
        ):  # The pilots keep these too, but only while they have proofs.
            self._queue = ActionQueue(self.shield.system)
            self._pending = self._queue.at_start(copies)

    @property
    def pending(self) -> Array:
        """For each copy, the past actions that `System.pending` lists."""
        return np.empty((len(self.has_proof), 0)) if self._queue is None else self._pending

    def revive(self, env: Any) -> bool:
        """For a wrapper that was unpickled. Returns whether its episodes can go on."""
        vars(self).setdefault("recorder", Recorder(self.shield.system, len(self.has_proof)))
        if "watch" not in vars(self):  # Format 2, whose owner had no way to waive the check of dt.
            copies, simulators = len(self.has_proof), Simulators(env)
            self.check_dt, self._stale = False, None
            self._steps = np.zeros(copies, np.int64)
            self.watch = StalenessWatch(simulators, self.shield, copies, None)
        return not self.pilots.is_blank

    def attach(
        self,
        env: Any,
        layers: Sequence[str],
        spaces: tuple[Any, Any],
        ask: Callable[[str], Any],
        copies: int = 1,
    ) -> None:
        """Check the environment that this will guard, given one copy's actions and observations."""
        layers = order.without_stated_layers(layers, self.shield.system, self.own_state_map is None)
        order.require_plant_units(layers, self.own_state_map is not None)
        self.actions = actions_for(self.shield.system, spaces[0])
        order.require_observable(self.shield.system, spaces[1], self.state_map is not None)
        simulators = Simulators(env)
        self._physics = watch_for(self.shield.system, simulators)
        check = check_for(self.shield.system, simulators, ask) if self.check_dt else None
        self.watch = StalenessWatch(simulators, self.shield, copies, check)
        self._limits = step_limits(simulators, self.shield.system.horizon)
        precision.require_fine_type(self.shield, spaces[1].dtype, "observations")
        self._start_certified = bool(ask("start_certified"))
        self._make_room(copies)

    @property
    def own_state_map(self) -> StateMap | None:
        """The user's function, if one stands in for the map of the plant's [environment]."""
        return None if isinstance(self.state_map, maps.StateMap) else self.state_map

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that give another wrapper the same view of its plant."""
        return {"state": self.state_map, "outside": self.outside, "check_dt": self.check_dt}

    def fork(self, copies: int) -> Guard:
        """One that acts in the same way for other copies, and teaches nothing."""
        other = Guard(self.shield, self.state_map, False, self.outside)
        other.actions, other._homing = self.actions, self._homing
        other._make_room(copies)
        return other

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

    def announce(self, call: Callable[..., Any]) -> None:
        """Tell an environment with certified starts of a new set, by `call(method, argument)`."""
        if self._start_certified and self._acting is not None:
            certificate = self._acting.certificate
            if certificate is not self._announced:
                certificate.require_nonempty()
                call("restrict_starts", certificate.contains)
                self._announced = certificate

    def states(self, observations: Any) -> Array:
        """The state of each observation in a batch, in a new array."""
        if self.state_map is not None:
            mapped = map(self.state_map, each_of(observations))
            observations = [np.array(state).ravel() for state in mapped]
        return as_rows(observations, self.shield.system.observation_names, "states")[0]

    def first_states(self, observations: Any) -> Array:
        """`states`, which also checks that rounding has not spoilt them. That is slower."""
        shield, state_map = self.shield, self.state_map
        if state_map is None:
            states = self.states(observations)
            if len(states):  # The rest are of the same type.
                precision.require_fine_state(shield, observations[0], "observations")
            return states
        rows, given = [], list(each_of(observations))
        for observation in given:
            rows.append(np.array(last := state_map(observation)).ravel())
        states = as_rows(rows, shield.system.observation_names, "states")[0]
        precision.require_fine_state(shield, last, "results of the state map")
        precision.require_fine_source(shield, state_map, given[-1], states[-1])
        return states

    def onto_walls(self, states: Array) -> Array:
        """Undo rounding past a wall, which would be refused as a start. The truth is inside."""
        system = self.shield.system
        inside = states.clip(*system.observation_box.T)
        is_near = np.abs(inside - states) <= readings.tolerance(self.shield)
        return np.where(is_near & (readings.by_entry(system, system.turns) == 0), inside, states)

    def admit(self, states: Array, rows: Any = EVERY) -> None:
        """Check states that a reset gave."""
        if self._physics is not None:
            self._physics.require(is_start=True)
        self.teacher.note_reset(rows)
        self.recorder.note_reset(rows)
        self._steps[rows] = 0
        if self._queue is not None:
            self._pending[rows] = self._queue.at_start(len(states))
        if len(states) == len(self.has_proof):
            with self.recorder.explaining():
                self.teacher.end_episodes()
        self.has_proof[rows] = self.is_refuted[rows] = self._all_have_proofs = False
        if self._acting is None:
            return
        self._acting.certificate.require_nonempty()
        self.has_proof[rows] = proved = self.pilots.begin(states, rows)
        if self.outside == "error" and not proved.all():
            raise self._acting.certificate.refusal(states, int(proved.argmin()))

    def step(self, states: Array, actions: Any, rows: Any = EVERY) -> Filtered:
        """`act`, for a wrapper that will now step its plants from their last readings."""
        if self._physics is not None:
            self._physics.require()
        stale = self.watch.stale()
        self._stale = stale = None if stale is None else stale.copy()
        if stale is not None and stale[rows].any() and self.outside == "error":
            raise self.watch.refusal()
        if stale is not None:
            self.has_proof[stale] = self._all_have_proofs = False
        self._heed_horizon(rows)  # Before any pilot acts, so that the other copies can go on.
        try:
            filtered = self.act(states, actions, rows)
        except UncertifiedStateError:
            if self.pilots.memory.size and len(states) > 1:
                cause = "the pilots acted for a step that was not taken, so reset every copy"
                self.watch.distrust(rows, cause)
            raise
        if stale is None:
            return filtered
        self.has_proof[stale] = self._all_have_proofs = False
        return filtered._replace(certified=filtered.certified & ~stale[rows])

    def has_moved_since_acting(self) -> bool:
        stale = self.watch.stale()
        return stale is not None and (self._stale is None or bool((stale > self._stale).any()))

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

    def confirmed(
        self, filtered: Filtered, next_states: Array, real: Any = True, rows: Any = EVERY
    ) -> Filtered:
        """Mark the steps that began at a moved plant. With best effort no error follows a step
        that left the set, so mark that step too.

        `real` says which copies took a step that ended at their row of `next_states`.
        """
        has_doubts = self.watch.has_doubts
        if not (has_doubts or (self.outside != "error" and filtered.certified.any())):
            return filtered
        copies = np.arange(len(self.has_proof))[rows]
        lost = self.are_lost(next_states, rows) & real
        if lost.any():
            lost &= ~at_goal(self.shield.system, next_states, maybe=True)
        if has_doubts:
            refuted = lost & filtered.certified
            moved, unsure = self.watch.judge(rows, filtered.inputs, next_states, real, refuted)
            self._stale = (
                np.zeros(len(self.has_proof), bool) if self._stale is None else self._stale
            )
            self._stale[copies[unsure]] = True
            if moved.any():
                self.has_proof[copies[moved]] = self._all_have_proofs = False
            filtered = filtered._replace(certified=filtered.certified & ~moved)
        if self.outside == "error" or not lost.any():
            return filtered
        self._lose(copies[lost])
        return filtered._replace(certified=filtered.certified & ~lost)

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

    def record(
        self, rows: Any, states: Array, inputs: Array, next_states: Any, measurements: Any
    ) -> None:
        """As `Teacher.record`."""
        if self._stale is None:
            self.recorder.note(rows, states, inputs, next_states)
        if not self.learn:
            return
        is_plain = self._all_have_proofs and self._stale is None
        if not is_plain and not (known := self._known(rows, states, measurements)).all():
            self.teacher.note_jump(rows)
            rows = np.arange(len(self.has_proof))[rows][known]
            if measurements is not None:
                measurements = np.reshape(measurements, (len(states), -1))[known]
            states, inputs = states[known], inputs[known]
            next_states = None if next_states is None else next_states[known]
        try:
            self.teacher.record(rows, states, inputs, next_states, measurements)
            (self._acting or self.shield).certify_if_due()
        except AssumptionError as alarm:  # A `with` would slow every step.
            self.recorder.explain(alarm)
            raise

    def _known(self, rows: Any, states: Array, measurements: Any) -> Array:
        """Which steps surely began at these states, where the assumptions hold."""
        known = np.ones(len(states), bool) if self._stale is None else ~self._stale[rows]
        if measurements is not None:
            # Nothing is assumed outside the box, and only a proof says that the truth is inside.
            system, error = self.shield.system, self.shield.system.sensor_errors
            read = system.split_observations(states)[0]
            inside = system.in_box(read - error) & system.in_box(read + error)
            known &= inside | self.has_proof[rows]
        return known

    def flush(self) -> None:
        with self.recorder.explaining():
            self.teacher.flush()

    def certify(self) -> Certificate:
        """With all that the steps so far have shown."""
        self.flush()
        with self.recorder.explaining():
            return self.shield.certify()
