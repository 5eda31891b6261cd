"""One drawn plant, flown by pilots against an adversary while the shield learns."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np

from safe_gym import AssumptionError, Certificate, Shield, UncertifiedStateError
from safe_gym.expressions.formula import evaluate
from safe_gym.learning.transitions.structure import structure
from safe_gym.pilot import Pilot
from safe_gym.support.arrays import Array

from .adversary import Adversary
from .drawn_plant import DrawnPlant, RandomUnknown

FAULTS = ("band missed", "safe", "invariant", "barrier rate", "convergent", "false alarm")
PARAMETER_FAULT = "parameter missed"

_ROUNDS, _STEPS_A_ROUND = 4, 256
_PROBES, _LOGGED_SAMPLES = 512, 2000
_JUDGE_ERROR = 100  # In units of the integrator's tolerance, on the size of what is compared.


@dataclass
class _Flight:
    """One copy of the plant, from its start."""

    row: int
    pilot: Pilot
    state: Array
    seen: Array
    aim: Array
    core_level: float | None
    age: int = 0
    steps: list[tuple[Array, Array, Array]] = field(default_factory=list)


class Trial:
    """After `run`, it has the `faults` found and the number of `steps` checked."""

    def __init__(self, prior: Shield, seed: list[int]) -> None:
        self._shield, self._system = copy.deepcopy(prior), prior.system
        self._random = random = np.random.default_rng(seed)
        self._plant = DrawnPlant(self._system, random)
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
        low, high = self._system.state_box.T
        return self._random.uniform(low, high, (count, len(low)))

    def _seen(self, rows: Array, states: Array, aims: Array) -> Array:
        return self._system.wrapped(states + self._adversary.sensor_errors(rows, aims))

    def _log(self) -> None:
        states, rows = self._anywhere(_LOGGED_SAMPLES), np.arange(_LOGGED_SAMPLES) % self._copies
        aims = self._random.standard_normal(states.shape)
        seen = self._seen(rows, states, aims)
        self._measure(states, seen)
        if self._uses_transitions:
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
        states = self._anywhere(_PROBES)
        values, slopes = certificate.bounds(states), certificate.slope_bounds(states)
        for index, each in enumerate(self._plant.functions):
            checks = [(each(states), values)]
            if isinstance(each, RandomUnknown):
                checks.append((each.slope(states), slopes))
            for truth, (low, high) in checks:
                if not ((low[:, index] <= truth) & (truth <= high[:, index])).all():
                    self.faults.add("band missed")
        for name, value in zip(self._system.parameter_names, self._plant.parameters, strict=True):
            least, most = certificate.parameter_bounds[name]
            if not least <= value <= most:
                self.faults.add(PARAMETER_FAULT)

    def _start_flights(self) -> None:
        """A quarter fly on under the new certificate. The others start again."""
        self._flights = [each for each in self._flights if each.row % 4 == 0]
        rows = np.setdiff1d(np.arange(self._copies), [each.row for each in self._flights])
        seen, aims = self._starts(len(rows))
        states = self._system.wrapped(seen - self._adversary.sensor_errors(rows, aims))
        for i in np.flatnonzero(~self._plant.is_at_goal(states) & self._shield.contains(seen)):
            pilot, level = self._shield.pilot(), self._shield.core_level
            pilot.reset(seen[i])
            self._flights.append(_Flight(rows[i], pilot, states[i], seen[i], aims[i], level))

    def _starts(self, count: int) -> tuple[Array, Array]:
        """Observations, half of them on the very rim of the set; and a way out from each."""
        certificate, sizes = self._shield.certificate, np.ptp(self._system.state_box, axis=1)
        points, frontier = certificate.points(), certificate.frontier()
        starts = self._random.choice(points, count)
        aims = (starts - points.mean(axis=0)) / sizes**2
        near = starts[::2]
        if len(frontier):
            near[::2] = self._random.choice(frontier, len(near[::2]))
        far = near + sizes * self._random.standard_normal(near.shape)
        aims[::2] = (far - near) / sizes**2
        for _ in range(30 if self._is_grid else 6):  # A tube searches for a plan at each point.
            middle = (near + far) / 2
            is_inside = certificate.contains(self._system.wrapped(middle))[:, None]
            near, far = np.where(is_inside, middle, near), np.where(is_inside, far, middle)
        starts[::2] = self._system.wrapped(near)
        return starts, aims

    def _fly(self, steps: int) -> None:
        flown = self._flights
        for _ in range(steps):
            if self._flights:
                self._step()
        taken = [step for flight in flown for step in flight.steps]
        if taken and self._uses_transitions:
            self._shield.observe_transitions(*map(np.array, zip(*taken, strict=True)))
        for flight in flown:
            flight.steps.clear()

    def _step(self) -> None:
        flights, adversary = self._flights, self._adversary
        rows, states, seen, aims = (
            np.array([getattr(each, name) for each in flights])
            for name in ("row", "state", "seen", "aim")
        )
        self._measure(states, seen)
        proposals = zip(flights, adversary.proposals(rows, states, aims), strict=True)
        actions = np.array([each.pilot.act(each.seen, proposal) for each, proposal in proposals])
        disturbances = adversary.disturbances(rows, states, aims, actions)
        path = self._plant.hold(states, disturbances, actions)
        self.steps += len(flights)
        goes_on = self._check_promises(states, actions, path) & ~self._plant.is_at_goal(path[-1])
        later = zip(flights, actions, path[-1], self._seen(rows, path[-1], aims), strict=True)
        for flight, action, state, observation in later:
            flight.steps.append((flight.seen, action, observation))
            flight.state, flight.seen, flight.age = state, observation, flight.age + 1
        goes_on &= [each.age != self._system.horizon for each in flights]
        self._flights = [each for each, keep in zip(flights, goes_on, strict=True) if keep]

    def _check_promises(self, start: Array, actions: Array, path: Array) -> Array:
        """Which copies kept them all."""
        system, plant, end = self._system, self._plant, path[-1]
        visited = path.reshape(-1, start.shape[1])
        margins = plant.constraints(visited, np.tile(actions, (len(path), 1)))
        is_safe = (margins >= 0).all(axis=1) & system.in_box(visited)
        kept = {"safe": is_safe.reshape(len(path), -1).all(axis=0) & self._is_an_input(actions)}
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

    def _is_an_input(self, actions: Array) -> Array:
        low, high = self._system.input_box.T
        fits = (low <= actions) & (actions <= high)
        for column, values in enumerate(self._system.input_values):
            if values:
                fits[:, column] = np.isin(actions[:, column], values)
        return np.asarray(fits.all(axis=1))

    def _is_at_most(self, values: Array, ceiling: Array) -> Array:
        slack = _JUDGE_ERROR * self._plant.error * np.abs(ceiling).max()
        return np.asarray((values <= ceiling + slack).all(axis=1))
