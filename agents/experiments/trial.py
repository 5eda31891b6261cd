"""One drawn plant, flown by pilots against an adversary while the shield learns."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np

from safe_gym import AssumptionError, Certificate, Shield, System, UncertifiedStateError
from safe_gym.expressions.formula import evaluate
from safe_gym.learning.transitions.structure import structure
from safe_gym.pilot import Pilot
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.support.arrays import Array

from .adversary import Adversary
from .drawn_plant import DrawnPlant, RandomUnknown

FAULTS = ("band missed", "safe", "invariant", "barrier rate", "convergent", "false alarm")
PARAMETER_FAULT, STATE_FAULT = "parameter missed", "hidden state missed"

_ROUNDS, _STEPS_A_ROUND = 4, 256
_PROBES, _LOGGED_SAMPLES = 512, 2000
_JUDGE_ERROR = 100  # In units of the integrator's tolerance, on the size of what is compared.


def faults_of(system: System) -> tuple[str, ...]:
    """Those that a trial of this plant can find."""
    learned = [PARAMETER_FAULT] * bool(system.parameter_names)
    return (*FAULTS, *learned, *[STATE_FAULT] * (not system.is_measured.all()))


@dataclass
class _Flight:
    """One copy of the plant, from its start."""

    row: int
    pilot: Pilot
    state: Array
    seen: Array
    aim: Array
    core_level: float | None
    pending: Array
    age: int = 0
    steps: list[tuple[Array, Array, Array, bool]] = field(default_factory=list)


class Trial:
    """After `run`, it has the `faults` found and the number of `steps` checked."""

    def __init__(self, prior: Shield, seed: list[int]) -> None:
        self._shield, self._system = copy.deepcopy(prior), prior.system
        self._random = random = np.random.default_rng(seed)
        self._plant = DrawnPlant(self._system, random)
        self._queue = ActionQueue(self._system)
        self._is_grid = prior.method == "grid"
        self._has_memory = not self._is_grid or bool(self._system.sensor_errors.any())
        # A proof with memory shows its faults only over many steps.
        self._copies = 16 if self._has_memory else 64
        self._adversary = Adversary(self._plant, self._copies, random)
        noise = [each.noise for each in self._system.unknowns]
        self._noise = np.array(noise) if noise and None not in noise else None
        # Transitions have no noise, so a trial that uses them tests little of the noise bound.
        self._uses_transitions = self._noise is None or random.random() < 0.5
        self._uses_transitions &= structure(self._system).is_measurable
        self._flights: list[_Flight] = []
        self.faults: set[str] = set()
        self.steps = 0

    def run(self) -> None:
        try:
            if not len(self._shield.certificate.points()):  # Such a plant starts from a log.
                self._log()
            for _ in range(_ROUNDS):
                self._certify()
                if len(self._shield.certificate.points()):
                    self._start_flights()
                    self._fly(_STEPS_A_ROUND // self._copies)
            self._certify()
        except AssumptionError:
            self.faults.add("false alarm")
        except UncertifiedStateError:
            self.faults.add("invariant")

    def _anywhere(self, count: int) -> Array:
        low, high = self._plant.box.T
        return self._random.uniform(low, high, (count, len(low)))

    def _seen(self, rows: Array, states: Array, aims: Array) -> Array:
        plant = self._plant
        return plant.observed(plant.wrapped(states + self._adversary.sensor_errors(rows, aims)))

    def _aims(self, ways: Array) -> Array:
        """From directions among observations. Only a measured state is aimed anywhere."""
        states = np.nan_to_num(self._system.split_observations(ways)[0])
        return np.pad(states, ((0, 0), (0, len(self._plant.box) - states.shape[1])))

    def _log(self) -> None:
        states, rows = self._anywhere(_LOGGED_SAMPLES), np.arange(_LOGGED_SAMPLES) % self._copies
        aims = self._aims(self._random.standard_normal(self._plant.observed(states).shape))
        seen = self._seen(rows, states, aims)
        self._measure(states, seen)
        if self._uses_transitions and not self._system.keys_with_memory:
            actions = self._adversary.proposals(rows, states, aims)
            disturbances = self._adversary.disturbances(rows, states, aims, actions)
            after = self._plant.hold(states, disturbances, actions)[-1]
            self._shield.observe_transitions(seen, actions, self._seen(rows, after, aims))

    def _measure(self, states: Array, seen: Array) -> None:
        if self._noise is not None:
            values = self._plant.unknowns(states)
            values += self._noise * self._random.standard_normal(values.shape)
            # In a fixed order the copies' residuals repeat, which looks like replayed noise.
            order = self._random.permutation(len(seen))
            self._shield.observe(seen[order], values[order])

    def _certify(self) -> None:
        before, after = self._shield.certificate, self._shield.certify()
        self._check_bounds(after)
        if self._is_grid and not np.all(after.contains(before.points())):
            self.faults.add("invariant")

    def _check_bounds(self, certificate: Certificate) -> None:
        states, system = self._plant.own(self._anywhere(_PROBES)), self._system
        values, slopes = certificate.bounds(states), certificate.slope_bounds(states)
        for index, each in enumerate(self._plant.functions):
            checks = [(each(states), values)]
            if isinstance(each, RandomUnknown):
                checks.append((each.slope(states), slopes))
            for truth, (low, high) in checks:
                if not ((low[:, index] <= truth) & (truth <= high[:, index])).all():
                    self.faults.add("band missed")
        drawn = self._plant.parameters[:, None]
        truths = np.where(system.is_per_episode[:, None], system.parameter_box, drawn)
        for name, (lowest, highest) in zip(system.parameter_names, truths, strict=True):
            least, most = certificate.parameter_bounds[name]
            if not least <= lowest <= highest <= most:
                self.faults.add(PARAMETER_FAULT)

    def _start_flights(self) -> None:
        """A quarter fly on under the new certificate. The others start again."""
        self._flights = [each for each in self._flights if each.row % 4 == 0]
        rows = np.setdiff1d(np.arange(self._copies), [each.row for each in self._flights])
        seen, aims = self._starts(len(rows))
        errors = self._adversary.sensor_errors(rows, aims)
        states = self._plant.wrapped(self._plant.behind(seen) - errors)
        for i in np.flatnonzero(~self._plant.is_at_goal(states) & self._shield.contains(seen)):
            pilot, level = self._shield.pilot(), self._shield.core_level
            pilot.reset(seen[i])
            start = states[i], seen[i], aims[i], level, self._queue.at_start(1)[0]
            self._flights.append(_Flight(rows[i], pilot, *start))

    def _starts(self, count: int) -> tuple[Array, Array]:
        """Observations, half of them on the very rim of the set; and a way out from each."""
        certificate, sizes = self._shield.certificate, np.ptp(self._system.observation_box, axis=1)
        points, frontier = certificate.points(), certificate.frontier()
        starts = self._random.choice(points, count)
        aims = (starts - points.mean(axis=0)) / sizes**2
        near = starts[::2]
        if len(frontier):
            near[::2] = self._random.choice(frontier, len(near[::2]))
        far = near + sizes * self._random.standard_normal(near.shape)
        signals = far[:, np.count_nonzero(self._system.is_measured) :]
        signals[:] = signals.clip(*self._system.signal_box.T)
        aims[::2] = (far - near) / sizes**2
        for _ in range(30 if self._is_grid else 6):  # A tube searches for a plan at each point.
            middle = (near + far) / 2
            is_inside = certificate.contains(self._wrapped(middle))[:, None]
            near, far = np.where(is_inside, middle, near), np.where(is_inside, far, middle)
        starts[::2] = self._wrapped(near)
        return starts, self._aims(aims)

    def _wrapped(self, observations: Array) -> Array:
        states, signals = self._system.split_observations(observations)
        return self._system.observation_of(self._system.wrapped(states), signals)

    def _fly(self, steps: int) -> None:
        flown = self._flights
        for _ in range(steps):
            if self._flights:
                self._step()
        taken = [step for flight in flown for step in flight.steps]
        if taken and self._uses_transitions:
            *transitions, firsts = map(np.array, zip(*taken, strict=True))
            self._shield.observe_transitions(*transitions, episode_starts=firsts)
        for flight in flown:
            flight.steps.clear()

    def _step(self) -> None:
        flights, adversary = self._flights, self._adversary
        rows, states, seen, aims, pending = (
            np.array([getattr(each, name) for each in flights])
            for name in ("row", "state", "seen", "aim", "pending")
        )
        self._measure(states, seen)
        proposals = zip(flights, adversary.proposals(rows, states, aims), strict=True)
        actions = np.array([each.pilot.act(each.seen, proposal) for each, proposal in proposals])
        self._check_hidden_states(states)
        acting, waiting = self._queue.issue(pending, actions)
        disturbances = adversary.disturbances(rows, states, aims, acting)
        path = self._plant.hold(states, disturbances, acting, adversary.jumps(rows, aims))
        self.steps += len(flights)
        is_allowed = self._is_an_input(actions, pending)
        if not is_allowed.all():
            self.faults.add("safe")
        goes_on = self._check_promises(states, acting, path) & is_allowed
        goes_on &= ~self._plant.is_at_goal(path[-1])
        for flight, row in zip(flights, waiting, strict=True):
            flight.pending = row
        later = zip(flights, actions, path[-1], self._seen(rows, path[-1], aims), strict=True)
        for flight, action, state, observation in later:
            flight.steps.append((flight.seen, action, observation, not flight.age))
            flight.state, flight.seen, flight.age = state, observation, flight.age + 1
        goes_on &= [each.age != self._system.horizon for each in flights]
        self._flights = [each for each, keep in zip(flights, goes_on, strict=True) if keep]

    def _check_hidden_states(self, states: Array) -> None:
        system = self._system
        for flight, state in zip(self._flights, self._plant.own(states), strict=True):
            if not system.is_measured.all():
                low, high = np.transpose(list(flight.pilot.state_bounds.values()))
                if (np.abs(system.difference(state, (low + high) / 2)) > (high - low) / 2).any():
                    self.faults.add(STATE_FAULT)

    def _check_promises(self, start: Array, actions: Array, path: Array) -> Array:
        """Which copies kept them all. `actions` are those that acted."""
        system, plant, end = self._system, self._plant, path[-1]
        visited = path.reshape(-1, start.shape[1])
        margins = plant.constraints(visited, np.tile(actions, (len(path), 1)))
        is_safe = (margins >= 0).all(axis=1) & system.in_box(plant.own(visited))
        kept = {"safe": is_safe.reshape(len(path), -1).all(axis=0)}
        if system.limits_inputs:  # In discrete time the path lacks the state where they act.
            inputs = set(system.roles.inputs)
            limits = [bool(inputs.intersection(each.variables)) for each in system.constraints]
            kept["safe"] &= (plant.constraints(start, actions)[:, limits] >= 0).all(axis=1)
        if not self._has_memory:
            kept["invariant"] = self._shield.contains(end) | plant.is_at_goal(end)
        if system.barrier_rate:
            floor = np.exp(-system.barrier_rate * system.dt) * plant.constraints(start, actions)
            kept["barrier rate"] = self._is_at_most(floor, plant.constraints(end, actions))
        if self._shield.core_level is not None and system.lyapunov and system.lyapunov_rate:
            before, after = (evaluate([system.lyapunov], x) for x in (start, end))
            decayed = np.exp(-system.lyapunov_rate * system.dt) * before
            levels = np.array([[each.core_level] for each in self._flights], float)
            kept["convergent"] = self._is_at_most(after, np.maximum(decayed, levels))
        self.faults.update(name for name, holds in kept.items() if not holds.all())
        return np.asarray(np.all(list(kept.values()), axis=0))

    def _is_an_input(self, actions: Array, pending: Array) -> Array:
        low, high = self._system.input_box.T
        fits = (low <= actions) & (actions <= high)
        fits &= self._queue.slewed(pending, actions) == actions
        for column, values in enumerate(self._system.input_values):
            if values:
                fits[:, column] = np.isin(actions[:, column], values)
        return np.asarray(fits.all(axis=1))

    def _is_at_most(self, values: Array, ceiling: Array) -> Array:
        slack = _JUDGE_ERROR * self._plant.error * np.abs(ceiling).max()
        return np.asarray((values <= ceiling + slack).all(axis=1))
