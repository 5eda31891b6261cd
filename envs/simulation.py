"""The true plant of a plant file: its [simulation] table, and one step of it."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, lru_cache
from importlib import import_module
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safe_gym import SafeGymError, System
from safe_gym.expressions.domain import require_defined
from safe_gym.expressions.formula import Formula, evaluate
from safe_gym.expressions.graph import variable
from safe_gym.expressions.interval import Interval
from safe_gym.plant import schema
from safe_gym.plant.document import read_plant_text, split_plant
from safe_gym.plant.stiffness import STIFF, stiffness
from safe_gym.plant.trial_actions import trial_actions
from safe_gym.support.arrays import Array, number, whole
from safe_gym.support.files import PathLike, blaming

from .circumstances import Conditions
from .flow import AsOneBlock, ByColumns, Stiff, moving_box, places
from .integrator import Columns
from .margin import Margin, margins
from .walls import Walls, wall_box

_MOST_EXPLICIT_ARCS = 48  # A hold that needs more has met a stiff spot, and is taken again.
_INPUTS_TRIED = 81
_NO_CONDITIONS = Conditions([], [], [])


class Step(NamedTuple):
    states: Columns
    unknowns: Columns  # At the state where the step began.
    reward: Any
    violated: Any
    at_goal: Any


class Simulation:
    """Its steps take columns: a list with a number for each variable, or an array of copies.

    Its *states* go on with the signals, and `box` has the ranges of both.
    """

    def __init__(self, text: str, table: dict[str, Any] | None = None) -> None:
        arguments, own_table = split_plant(text)
        self.text, self.system = text, System(**arguments)
        system, table = self.system, own_table if table is None else table
        if table is None and system.environment is not None:
            raise SafeGymError(
                f"this plant's simulator is {system.environment.id}, under [environment]. Make "
                "that, and give the file to ShieldWrapper"
            )
        if table is None:
            raise SafeGymError(
                "simulation: this table is missing, so there is nothing to simulate. Add it, or "
                "name a simulator of your own under [environment]"
            )
        self._read_truth(table.get("truth", {}))
        others = system.uncertain_names + system.input_names + system.signal_names
        reward = table.get("reward", 0)
        self._reward = system.formula(reward, "simulation.reward", others, periodic=False)
        self.steps = self.within_horizon(whole(table.get("steps", 200), "simulation.steps"))
        certified = table.get("start_certified", False)
        self.start_certified = schema.flag(certified, "simulation.start_certified")
        self.box = np.concatenate([system.state_box, system.signal_box])
        self.start_box = _start_box(system, table.get("start", {}))
        noise = [unknown.noise for unknown in system.unknowns]
        self.noise = None if None in noise else np.array(noise, dtype=float)
        self.has_sensors = bool(system.sensor_errors.any())
        self.hides_state = self.has_sensors or not system.is_measured.all()
        self._count, self._moving = len(system.state_names), len(moving_box(system))
        self._walls = Walls(wall_box(system, self._count))
        self._wraps = bool(system.turns.any())
        self._table, self._is_warm = table, False

    def within_horizon(self, steps: int) -> int:
        return min(steps, self.system.horizon or steps)

    def _read_truth(self, table: object) -> None:
        system, key = self.system, "simulation.truth"
        for name in schema.table(table, key).keys() & set(system.disturbance_names):
            raise SafeGymError(f"{key}.{name}: a disturbance has none; it is drawn at each step")
        constants = list(compress(system.parameter_names, ~system.is_per_episode))
        for name in schema.table(table, key).keys() & {*system.parameter_names} - {*constants}:
            raise SafeGymError(
                f'{key}.{name}: with varies = "episode" it has none; it is drawn at each reset'
            )
        table = _drawn_masses(system, constants) | schema.table(table, key)
        self.truth = schema.keyed(table, key, [*system.unknown_names, *constants])
        self._truth = [
            system.formula(self.truth[name], f"{key}.{name}") for name in system.unknown_names
        ]
        self.parameters = np.full(len(system.parameter_names), np.nan)  # For those that vary.
        values = [number(self.truth[name], f"{key}.{name}") for name in constants]
        self.parameters[~system.is_per_episode] = values
        _require_defined_at(system, self.parameters)
        self._parameters = list(self.parameters)
        self._varying = np.flatnonzero(system.is_per_episode).tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, (self.text, self._table)

    def __deepcopy__(self, memo: dict[int, Any]) -> Simulation:
        return self  # Nothing changes it after construction.

    @cached_property
    def _constraints(self) -> list[Formula]:
        """With the truth in them. They take what moves, and then what `_unfixed` leaves."""
        roles = self.system.roles
        others = [*roles.disturbances, *roles.inputs, *roles.signals]
        known = dict(zip(roles.parameters, self.parameters.tolist(), strict=True))
        known |= places(self.system, self._unfixed([*roles.parameters, *others]))
        known |= zip(roles.unknowns, (each.node for each in self._truth), strict=True)
        return [each.replacing(known) for each in self.system.constraints]

    def _unfixed(self, held: Columns) -> Columns:
        """What is held through a step, less the parameters that have a truth. The rest go last."""
        rest = held[len(self._parameters) :]
        return rest + [held[index] for index in self._varying] if self._varying else rest

    @cached_property
    def _goal(self) -> Formula | None:
        signals = enumerate(self.system.roles.signals, self._count)
        known = {index: variable(place) for place, index in signals}
        return self.system.goal and self.system.goal.replacing(known)

    @cached_property
    def _input_limits(self) -> list[Formula]:
        """The constraints that hold an input."""
        inputs = set(self.system.roles.inputs)
        pairs = zip(self._constraints, self.system.constraints, strict=True)
        return [own for own, stated in pairs if inputs.intersection(stated.variables)]

    @cached_property
    def _margins(self) -> list[Margin]:
        system = self.system
        later = [system.input_box, system.signal_box, system.parameter_box[self._varying]]
        is_used = self._input_limits or system.signal_names or self._varying
        held = np.concatenate([system.disturbance_box, *(later if is_used else [])])
        return margins(self._constraints, moving_box(system), held, system.robot is not None)

    @cached_property
    def _is_stiff(self) -> bool:
        return stiffness(self.system) > STIFF

    @cached_property
    def _stiff_flow(self) -> Stiff:
        return Stiff(self.system, self._truth)

    @cached_property
    def _flow(self) -> ByColumns | AsOneBlock:
        is_small = self._moving <= 3
        return (ByColumns if is_small else AsOneBlock)(self.system, self._truth)

    def warm_up(self) -> None:
        """Compile the integrator, by a hold that counts for nothing, so that no step has to."""
        if self._is_warm or self.system.time == "discrete":
            return
        system, self._is_warm = self.system, True
        import_module("scipy.ndimage")  # For the margins, once a path comes near a constraint.
        boxes = system.parameter_box, system.disturbance_box, system.input_box, system.signal_box
        start = self.start_box.mean(axis=1)[: self._moving]
        with np.errstate(all="ignore"), suppress(SafeGymError):  # A real step will say so.
            self._hold(list(start), list(np.concatenate(boxes).mean(axis=1)))

    def unknowns(self, states: Array) -> Array:
        """The true unknowns at rows of states."""
        return evaluate(self._truth, states)

    def slopes(self, states: Array, axis: int) -> Array:
        return evaluate([each.derivative(axis) for each in self._truth], states)

    def is_safe(self, states: Array) -> Array:
        """Whether rows of states are in the box, and truly safe whatever the disturbances.

        That goes for the parameters of an episode too. Constraints that hold inputs must all be met
        by one of a lattice of actions.
        """
        if states.ndim == 1:
            return np.asarray(self.is_safe(states[None])[0])
        limits = self._input_limits
        others = [each for each in self._constraints if each not in limits]
        inside = self._walls.hold(list(states.T[: self._count]))
        safe = np.array(inside & self._meet(others, states, list(self.system.input_starts)))
        wanting = np.flatnonzero(safe & bool(limits))
        for action in self._actions_tried if limits else ():
            wanting = wanting[~self._meet(limits, states[wanting], list(action))]
        safe[wanting] = False
        return safe

    def _meet(self, constraints: list[Formula], states: Array, action: Columns) -> Array:
        system, met = self.system, np.ones(len(states), bool)
        parameters, disturbances = (
            [Interval(*ends) for ends in box]
            for box in (system.parameter_box, system.disturbance_box)
        )
        held = [*parameters, *disturbances, *action, *states.T[self._count :]]
        values = [*states.T[: self._moving], *self._unfixed(held)]
        with np.errstate(all="ignore"):
            for each in constraints:
                is_uncertain = any(isinstance(values[i], Interval) for i in each.variables)
                met &= (each.over(values).low if is_uncertain else each.at(values)) >= 0
        return met

    @cached_property
    def _actions_tried(self) -> Array:
        """The action nearest to 0 comes first, as it meets most limits."""
        system = self.system
        count = max(round(_INPUTS_TRIED ** (1 / len(system.input_names))) | 1, 3)
        least = [min(values, key=abs, default=0.0) for values in system.input_values]
        rest = trial_actions(system, system.input_box, count, 2 * _INPUTS_TRIED)
        return np.vstack([least, rest]).clip(*system.input_box.T)

    def is_at_goal(self, states: Array) -> Array:
        goal = self._goal
        return np.zeros(len(states), bool) if goal is None else evaluate([goal], states)[:, 0] >= 0

    def observed(self, states: Array) -> Array:
        """What exact sensors would show of these rows."""
        return self.system.observation_of(states[..., : self._count], states[..., self._count :])

    def wrapped(self, states: Array) -> Array:
        angles = self.system.wrapped(states[..., : self._count])
        return np.concatenate([angles, states[..., self._count :]], axis=-1)

    def step(
        self,
        states: Columns,
        actions: Columns,
        disturbances: Columns,
        conditions: Conditions = _NO_CONDITIONS,
    ) -> Step:
        """Hold the actions and the disturbances for dt. Pressing on a wall is a violation.

        `actions` are those that act now. Each signal goes to its next value at a steady speed.
        """
        system, count, (drawn, later, jumps) = self.system, self._count, conditions
        held = [*self._parameters, *disturbances, *actions, *states[count:]]
        for index, value in zip(self._varying, drawn, strict=True) if self._varying else ():
            held[index] = value
        with np.errstate(all="ignore"):
            unknowns = [each.at(states) for each in self._truth]
            values, start = [*states[:count], *unknowns, *held], states[: self._moving]
            reward = self._reward.at(values)
            if self._moving > count:
                pairs = zip(states[count:], later, strict=True)
                held[-len(later) :] = [(after - before) / system.dt for before, after in pairs]
            if is_map := system.time == "discrete":
                end = [row.at(values) for row in system.dynamics]
                if states[0].ndim:  # A row that is constant gives one number for all copies.
                    end = list(np.broadcast_arrays(states[0], *end)[1:])
                violated = self._breaks(self._input_limits, start, held, np.False_)
            else:
                end, violated = self._hold(start, held)
            end = [x + jump for x, jump in zip(end, jumps, strict=False)] if jumps else end[:count]
            if is_map or jumps:
                moved = [*end, *later][: self._moving]
                violated = violated | ~self._walls.hold(end)
                violated = self._breaks(self._constraints, moved, held, violated)
            rows = system.wrapped(np.array(end).T) if self._wraps else np.array(end).T
            low, high = system.state_box.T
            after = [*np.fmin(np.fmax(rows, low), high).T, *later]
            at_goal = self._goal is not None and self._goal.at(after) >= 0
        return Step(after, unknowns, reward, violated, at_goal)

    def _breaks(
        self, constraints: list[Formula], moving: Columns, held: Columns, broken: Any
    ) -> Any:
        values = [*moving, *self._unfixed(held)] if constraints else []
        for each in constraints:
            broken = broken | ~(each.at(values) >= 0)
        return broken

    def _hold(self, states: Columns, held: Columns) -> tuple[Columns, Any]:
        """Where it ends, and whether anything broke on the way."""
        if self._is_stiff:
            return self._hold_stiffly(states, held)
        violated, varying = np.False_, self._unfixed(held)
        for count, (arc, crossed) in enumerate(self._flow.path(states, held)):
            if count == _MOST_EXPLICIT_ARCS:
                return self._hold_stiffly(states, held)
            violated = violated | crossed
            for margin in self._margins:
                violated = violated | margin.is_broken_on(arc, varying)
        return arc.end, violated

    def _hold_stiffly(self, states: Columns, held: Columns) -> tuple[Columns, Any]:
        owners, arc, broken = self._stiff_flow.arcs(states, held)
        varying = [x[owners] if np.ndim(x) else x for x in self._unfixed(held)]
        for margin in self._margins:
            broken = broken | margin.is_broken_on(arc, varying)
        last, violated = np.bincount(owners).cumsum() - 1, np.bincount(owners, broken) > 0
        rows = slice(None) if states[0].ndim else 0
        return [column[last[rows]] for column in arc.end], violated[rows]


def _start_box(system: System, table: object) -> Array:
    """Unless the table says otherwise, a hidden state and a signal take all that they may."""
    names, count = system.state_names + system.signal_names, len(system.state_names)
    allowed = np.concatenate([system.start_box, system.signal_box])
    box, measured = allowed.copy(), np.flatnonzero(system.is_measured)
    box[measured] = system.state_box[measured].mean(axis=1, keepdims=True)
    for name, ends in schema.keyed(table, "simulation.start", [], names).items():
        axis, key = names.index(name), f"simulation.start.{name}"
        box[axis] = low, high = schema.bounds(ends, key, may_be_point=True)
        if axis not in measured and not allowed[axis, 0] <= low <= high <= allowed[axis, 1]:
            source = f"sensors.{name}.start" if axis < count else f"signals.{name}.range"
            raise SafeGymError(f"{key}: must lie within {source}, {allowed[axis].tolist()}")
    if not system.in_box(box[:count].T).all():
        raise SafeGymError("simulation.start: must lie inside the state box")
    return box


def _drawn_masses(system: System, constants: list[str]) -> dict[str, Any]:
    """A robot's, by their names alone: a shield serves every episode and copy, in any process."""
    own = system.robot.uncertain_names if system.robot else ()
    return {
        name: float(np.random.default_rng(list(name.encode())).uniform(low, high))
        for name, (low, high) in zip(system.parameter_names, system.parameter_box, strict=True)
        if name in own and name in constants
    }


def _require_defined_at(system: System, parameters: Array) -> None:
    """A truth may lie outside its range, where nothing has checked the formulas yet."""
    low, high = system.parameter_box.T
    if not ((parameters < low) | (high < parameters)).any():
        return
    box, names = system.variable_box, system.roles.names
    varies = system.is_per_episode[:, None]
    box[system.roles.parameters] = np.where(varies, system.parameter_box, parameters[:, None])
    for name in system.robot.uncertain_names if system.robot else ():
        if name in system.parameter_names and box[names.index(name), 0] < 0:
            raise SafeGymError(f"simulation.truth.{name}: a mass cannot be negative")
    for formula in (*(() if system.inverse_dynamics else system.dynamics), *system.constraints):
        require_defined(formula, box, names, "simulation.truth: it leaves the plant undefined")


def built_in_text(name: str) -> str:
    return read_plant_text(Path(__file__).with_name("plants") / f"{name}.toml")


@lru_cache(maxsize=16)
def _from_text(text: str) -> Simulation:
    return Simulation(text)


def load(path: PathLike | None, text: str | None, built_in: str | None) -> Simulation:
    if sum(source is not None for source in (path, text, built_in)) != 1:
        raise SafeGymError('give one plant: gym.make("safe_gym/Plant-v0", path="plant.toml")')
    if path is None:
        return _from_text(text or built_in_text(str(built_in)))
    text = read_plant_text(path)
    with blaming(path):
        return _from_text(text)
