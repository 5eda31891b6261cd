"""What every wrapper does round a step: watch its simulators, let the pilots act, and teach."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Literal

import numpy as np

from safe_gym import AssumptionError, Certificate, SafeGymError, Shield, UncertifiedStateError
from safe_gym.background.custody import Lease
from safe_gym.certificate import at_goal
from safe_gym.pilot import EVERY
from safe_gym.plant import maps
from safe_gym.support.arrays import Array

from ..patches.simulators import Simulators
from . import order, precision
from .fleet import Filtered, Fleet
from .horizon import step_limits
from .mapped_actions import actions_for
from .observing import StateMap, checked_states_of, states_of
from .recorder import Recorder
from .staleness import StalenessWatch
from .stock_physics import PhysicsWatch, watch_for
from .teacher import Teacher
from .time_steps import check_for

Learn = bool | Literal["background"]


class Guard(Fleet):
    """The fleet of a wrapper."""

    watch: StalenessWatch
    _physics: PhysicsWatch | None = None
    _is_warm = False  # In this process.
    _lease: Lease | None = None

    def __init__(
        self,
        shield: Shield,
        state: StateMap | None,
        learn: Learn,
        outside: str,
        check_dt: bool = True,
    ) -> None:
        if not isinstance(check_dt, bool | np.bool_):
            raise SafeGymError(f"check_dt: must be True or False, got {check_dt!r:.60}")
        if isinstance(learn, str) and learn != "background":
            raise SafeGymError(f'learn: must be True, False or "background", got {learn!r:.60}')
        super().__init__(shield, outside)
        stated = shield.system.environment.state_map if shield.system.environment else None
        self.state_map: StateMap | None = stated if state is None else state
        self.learn, self.check_dt = learn, bool(check_dt)
        self._start_certified = False
        self._announced: Certificate | None = None

    def _make_room(self, copies: int) -> None:
        super()._make_room(copies)
        self.teacher = Teacher(self.shield, copies)
        self._stale: Array | None = None  # The copies whose last reading may have been old.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_warm": False}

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

    def announce(self, call: Callable[..., Any]) -> None:
        """Tell an environment with certified starts of a new set, by `call(method, argument)`."""
        if self._start_certified and self._acting is not None:
            certificate = self._acting.certificate
            if certificate is not self._announced:
                certificate.require_nonempty()
                call("restrict_starts", certificate.contains)
                self._announced = certificate

    @contextmanager
    def in_foreground(self) -> Iterator[None]:
        """Within it, each step is learned from at once."""
        if self.learn == "background":
            self._join_background()
        with nullcontext() if self.shield.link is None else self.shield.lock:
            yield

    def states(self, observations: Any) -> Array:
        return states_of(self.shield, self.state_map, observations)

    def first_states(self, observations: Any) -> Array:
        return checked_states_of(self.shield, self.state_map, observations)

    def admit(self, states: Array, rows: Any = EVERY) -> None:
        if self._physics is not None:
            self._physics.require(is_start=True)
        is_whole = len(states) == len(self.has_proof)
        if self.learn:
            self.teacher.note_reset(rows)
            if is_whole:
                with self.recorder.explaining():
                    self.teacher.end_episodes()
        super().admit(states, rows)
        if is_whole and not self._is_warm and self._acting is self.shield:
            self._warm_up(states)

    def _warm_up(self, states: Array) -> None:
        """Compile, load and start all that the steps will need."""
        self.pilots.warm_up(states)
        if self.outside == "best-effort":
            self._homing.warm_up(self.shield, is_lasting=self.learn == "background")
        if self.learn == "background":
            self._join_background()
        elif self.learn and self.teacher.has_work:
            self.shield.warm_up()
        self._is_warm = True

    def _join_background(self) -> None:
        if self._lease is None and self.teacher.has_work:
            self._lease = self.shield.lease_learner()
            if (link := self.shield.link) is not None:
                link.enlist(self.teacher)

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

    def record(
        self, rows: Any, states: Array, inputs: Array, next_states: Any, measurements: Any
    ) -> None:
        """As `Teacher.record`."""
        if self._stale is None:
            self.recorder.note(rows, states, inputs, next_states)
        if not self.learn:
            return
        if not self._is_warm and self.learn == "background" and self._acting is self.shield:
            self._join_background()  # A copy of a wrapper may go on with no reset.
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

    def note_jump(self, rows: Any) -> None:
        """As `Teacher.note_jump`."""
        if self.learn:
            self.teacher.note_jump(rows)

    def flush(self) -> None:
        with self.recorder.explaining():
            self.teacher.flush()

    def certify(self) -> Certificate:
        """With all that the steps so far have shown."""
        with self.shield.lock, self.recorder.explaining():
            self.teacher.flush()
            return self.shield.certify()

    def close(self) -> None:
        """When it returns, the shield holds every step."""
        lease, self._lease, self._is_warm = self._lease, None, False
        if lease is not None:
            lease.end()
        else:
            self.teacher.finish()
