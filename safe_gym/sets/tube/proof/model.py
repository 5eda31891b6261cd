"""The plant and its current bounds, as the arrays that `verify` reads."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....expressions.formula import Formula
from ....expressions.graph import variable
from ....expressions.interval import Interval
from ....expressions.periodic import TURN_TOLERANCE
from ....learning.gp.band import Band
from ....plant.actuators import MAX_VALUES
from ....plant.system import System
from ....support.arrays import Array
from ....support.jit import inlined_part
from ....support.records import dtype_of
from . import margins, tables, tape, walls
from .records import MAX_SLOTS

NO_HORIZON = 2**62
PLAN_ORDER, HAVEN_ORDER = 48, 320  # Generators for each state.
FEWEST_GENERATORS = 640
_LONGEST_QUEUE = 8  # Stages in flight. A longer delay takes stages of several holds.


class Variable:
    low: float
    high: float
    scale: float  # Half of its stated range.
    sensor: float  # For a hidden state, half the range of its `start`.
    is_hidden: bool
    error: float  # `model_error`.
    drift: float  # What that adds to a state's rate; how far a signal moves in a step.
    blur: float  # What rounding may add when a state is read, or an input applied.
    turn: float  # For a state that wraps; else 0.
    slip: float  # How far such a state's formulas may be from repeating, as a share of it.
    is_closed_below: bool  # Whether no path from inside can pass that wall.
    is_closed_above: bool
    values: int  # How many a finite input has; else 0.
    carry: int  # The state that holds what rounding left of that input.
    delay: int
    start: float
    step: float  # The most that an action may differ from the last.
    pace: float  # The most that a demand may, for each hold if it `ramps`.
    ramps: bool  # Whether it has a rate and a range, and so moves evenly through a stage.
    slot: int  # The first of its slots.
    slots: int


VARIABLE = dtype_of(Variable)


@inlined_part
def gap(state: Variable, value: float, reference: float) -> float:
    """value - reference, the short way round for an angle."""
    difference = value - reference
    return difference - state.turn * np.rint(difference / state.turn) if state.turn else difference


class Model(NamedTuple):
    """Its variables are the carried ones, then the unknowns, the disturbances and the signals.

    The tape has the rates of change from row `first_rate`, and ends with the constraints and any
    goal. In discrete time a rate is next - x. A robot's accelerations follow the variables, and
    its inverse dynamics come just before the rates.
    """

    states: int
    physical: int  # The plant's own states, which come first.
    steered: int  # Those and the slots.
    has_observer: bool
    history: int  # The past actions that a pilot keeps, of each input.
    signals: int
    inputs: int
    carried: int
    joints: int  # The accelerations that are given by inverse dynamics.
    first_rate: int
    constraints: int
    has_goal: bool
    limits_inputs: bool  # Whether a constraint holds an input.
    dt: float  # 0 in discrete time.
    substeps: int  # The fewest in a stage.
    generators: int  # How many a tube keeps, at most.
    horizon: int
    variables: Array  # Of `Variable`.
    values: Array  # A sorted row for each input: its values, or else the ends of its range.
    tape: Array
    tables: Array
    cells: Array  # A (low, high) row for each cell of each unknown's table.
    spokes: Array  # If any, the parameters are also this matrix times (numbers in [-1, 1], 1).

    @staticmethod
    def of(system: System, substeps: int = 1) -> Model:
        """The model before any data."""
        roles, n, slots = system.roles, len(system.state_names), _slots(system)
        has_observer = not system.is_measured.all()
        own = int(slots.sum() + system.is_finite.sum()) + n * has_observer
        carried = [*roles.states, *[None] * own, *roles.inputs, *roles.parameters]
        order = [*carried, *roles.unknowns, *roles.disturbances, *roles.signals]
        goals = [] if system.goal is None else [system.goal]
        operations, first_rate = tape.record(
            [*order, *roles.accelerations],
            rates_to_record(system),
            [*system.constraints, *goals],
            system.inverse_dynamics,
        )
        values = np.zeros((len(roles.inputs), MAX_VALUES))
        for row, listed, ends in zip(values, system.input_values, system.action_box, strict=True):
            row[: len(listed) or 2] = sorted(listed or ends)
        layout = tables.layout(system)
        model = Model(
            states=n + own,
            physical=n,
            steered=n + int(slots.sum()),
            has_observer=has_observer,
            history=max((ago for _, ago in system.pending), default=0),
            signals=len(roles.signals),
            inputs=len(roles.inputs),
            carried=len(carried),
            joints=len(roles.accelerations),
            first_rate=first_rate,
            constraints=len(system.constraints),
            has_goal=bool(goals),
            limits_inputs=system.limits_inputs,
            dt=system.dt if system.time == "continuous" else 0.0,
            substeps=substeps,
            generators=max(PLAN_ORDER * n, FEWEST_GENERATORS) + 4 * len(carried),
            horizon=min(system.horizon or NO_HORIZON, NO_HORIZON),
            variables=_variables(system, order, slots),
            values=values,
            tape=operations,
            tables=layout,
            cells=np.repeat(system.unknown_box, layout["cells"].prod(axis=1), axis=0),
            spokes=np.zeros((0, 0)),
        )
        return model.with_walls(system)

    @property
    def box(self) -> Array:
        """A (low, high) row for each variable."""
        return np.stack([self.variables["low"], self.variables["high"]], axis=1)

    @property
    def halves(self) -> Array:
        return np.asarray(np.ptp(self.box, axis=1) / 2)

    @property
    def haven_generators(self) -> int:
        rounded = self.physical + int(np.count_nonzero(self.variables["values"]))
        return HAVEN_ORDER * rounded + PLAN_ORDER * (self.states - rounded)

    @property
    def signal_box(self) -> Array:
        return self.box[len(self.variables) - self.signals :]

    @property
    def reading_box(self) -> Array:
        return np.concatenate([self.box[: self.physical], self.signal_box])

    @property
    def parameters(self) -> Array:
        return self.box[self.states + self.inputs : self.carried]

    def knowing(
        self, system: System, bands: Sequence[Band], parameters: Array, spokes: Array | None = None
    ) -> Model:
        pairs = zip(bands, self.tables, strict=True)
        cells = [tables.tabulate(band, table, system.state_box) for band, table in pairs]
        joined = np.concatenate([np.empty((0, 2)), *cells])
        return self.with_bounds(joined, parameters, spokes).with_walls(system)

    def with_bounds(self, cells: Array, parameters: Array, spokes: Array | None = None) -> Model:
        """They must lie within the present ones, or else `with_walls` must follow."""
        variables = self.variables.copy()
        rows = variables[self.states + self.inputs : self.carried]
        rows["low"], rows["high"] = parameters.T
        slanted = np.zeros((0, 0)) if spokes is None else np.array(spokes, np.float64, order="C")
        if slanted.size and slanted.shape != (len(rows), len(rows) + 1):
            raise ValueError("the parameters' spokes have the wrong shape")
        return self._replace(variables=variables, cells=np.array(cells, order="C"), spokes=slanted)

    def with_signals(self, box: Array) -> Model:
        """The model for some episodes only. A haven proved on it serves no others.

        A pilot's own model must keep the whole ranges, since readings are cut to them.
        """
        variables = self.variables.copy()
        rows = variables[len(variables) - self.signals :]
        rows["low"], rows["high"] = box.T
        return self._replace(variables=variables)

    def with_walls(self, system: System) -> Model:
        """The same, with each wall marked that is proved closed."""
        variables, ranges = self.variables.copy(), self.ranges(self.box)
        for axis in np.flatnonzero(system.turns == 0).tolist():
            for side, field in enumerate(("is_closed_below", "is_closed_above")):
                variables[field][axis] = walls.is_closed(system, ranges, axis, side)
        return self._replace(variables=variables)

    def ranges(self, box: Array) -> list[Interval]:
        """The arguments of the plant's formulas, with the states and inputs in this box."""
        own, first = self.box, self.carried + len(self.tables)
        bands = (self.table(index) for index in range(len(self.tables)))
        unknowns = [(cells[..., 0].min(), cells[..., 1].max()) for cells in bands]
        inputs = box[self.states : self.states + self.inputs]
        disturbances = own[first : len(own) - self.signals]
        rows = (*box[: self.physical], *unknowns, *self.parameters, *disturbances, *inputs)
        return [Interval(low, high) for low, high in (*rows, *self.signal_box)]

    def table(self, index: int) -> Array:
        """A view of one unknown's cells, with three axes and then (low, high)."""
        start, shape = self.tables["start"][index], self.tables["cells"][index]
        return self.cells[start : start + shape.prod()].reshape(*shape, 2)

    def smeared(self, axes: Array, span: Array) -> Model:
        """Along each of the states `axes`, unknowns take every value that they have in `span`."""
        result = self._replace(cells=self.cells.copy())
        for index, table in enumerate(self.tables):
            tables.smear(result.table(index), table, axes, span)
        return result


def rates_to_record(system: System) -> list[Formula]:
    """A robot's are its speeds, and then its accelerations as variables of their own."""
    solved = [Formula(variable(index)) for index in system.roles.accelerations]
    return [*system.rates[: len(system.rates) - len(solved)], *solved]


def _slots(system: System) -> Array:
    """For the stage itself, for those in flight, and for the one that a ramp starts from."""
    is_limited = system.input_rates < np.inf
    is_queued = is_limited | (system.delays > 0)
    longest = min(_LONGEST_QUEUE, MAX_SLOTS // max(is_queued.sum(), 1) - 2)
    return np.asarray(is_queued + np.minimum(system.delays, longest) + is_limited)


def _variables(system: System, order: Sequence[int | None], slots: Array) -> Array:
    roles, box, n = system.roles, system.variable_box, len(system.state_names)
    box[roles.inputs] = system.action_box
    variables: Array = np.zeros(len(order), VARIABLE)
    places = [place for place, index in enumerate(order) if index is not None]
    variables["low"][places], variables["high"][places] = box[[i for i in order if i is not None]].T
    _describe_states(system, variables[:n])
    first = order.index(roles.inputs.start)
    inputs = variables[first : first + len(roles.inputs)]
    _describe_inputs(system, inputs)
    signals = variables[len(order) - len(roles.signals) :]
    signals["drift"] = system.signal_rates * system.dt
    signals["blur"] = system.signal_error

    inputs["slots"], inputs["slot"] = slots, n + np.cumsum(slots) - slots
    queues = variables[n : n + slots.sum()]
    queues["low"], queues["high"] = (inputs[end].repeat(slots) for end in ("low", "high"))
    queues["is_closed_below"] = queues["is_closed_above"] = True
    for carry, index in enumerate(np.flatnonzero(system.is_finite), n + slots.sum()):
        inputs["carry"][index], reach = carry, 2 * np.ptp(system.action_box[index])
        variables["low"][carry], variables["high"][carry] = -reach, reach
    if not system.is_measured.all():  # As for a carry, this range only gives a scale.
        errors, halves = variables[first - n : first], np.ptp(system.state_box, axis=1) / 2
        errors["low"], errors["high"] = -halves, halves
    variables["scale"] = (variables["high"] - variables["low"]) / 2
    return variables


def _describe_states(system: System, states: Array) -> None:
    states["is_hidden"], states["turn"] = ~system.is_measured, system.turns
    unsure = np.ptp(system.start_box, axis=1) / 2
    states["sensor"] = np.where(system.is_measured, system.sensor_errors, unsure)
    states["slip"] = 2 * TURN_TOLERANCE * (system.turns > 0)
    states["blur"] = system.reading_error - system.sensor_errors
    states["blur"] += 4 * margins.ROUNDING * (np.ptp(system.state_box, axis=1) + states["sensor"])
    states["error"] = system.model_error
    states["drift"] = system.model_error / (system.dt if system.time == "continuous" else 1)


def _describe_inputs(system: System, inputs: Array) -> None:
    inputs["blur"] = margins.FLOAT32 * np.abs(system.action_box).max(axis=1) + 2.0**-149
    inputs["values"] = [len(listed) for listed in system.input_values]
    inputs["delay"], inputs["start"] = system.delays, system.input_starts
    inputs["step"] = system.input_rates * system.dt
    inputs["ramps"] = (inputs["step"] < np.inf) & ~system.is_finite
    # A listed value may be cast, and a start need not be a float32.
    starts = np.where((system.delays > 0) | inputs["ramps"], system.input_starts, np.nan)
    for end, outward in (("low", np.fmin), ("high", np.fmax)):
        inputs[end] = outward(outward(inputs[end], inputs[end].astype(np.float32)), starts)
    for each, listed in zip(inputs, system.input_values, strict=True):
        each.pace = (
            _rounds_within(sorted(listed), each.step) if listed else each.step
        ) - 3 * each.blur


def _rounds_within(values: list[float], step: float) -> float:
    """How far from a listed value a demand may be, and still round to one within `step` of it."""
    allowed = step * (1 + 1e-12)
    return min(
        (
            abs((lower + upper) / 2 - value)
            for value in values
            for lower, upper in pairwise(values)
            if max(upper - value, value - lower) > allowed
        ),
        default=np.inf,
    )
