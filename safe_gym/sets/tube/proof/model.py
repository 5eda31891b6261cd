"""The plant and its current bounds, as the arrays that `verify` reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....expressions.interval import Interval
from ....expressions.periodic import TURN_TOLERANCE
from ....learning.gp.band import Band
from ....plant.actuators import MAX_VALUES
from ....plant.system import System
from ....support.arrays import Array
from ....support.records import dtype_of
from . import margins, tables, tape, walls

NO_HORIZON = 2**62
PLAN_ORDER, HAVEN_ORDER = 48, 320  # Generators for each state.
FEWEST_GENERATORS = 640


class Variable:
    low: float
    high: float
    scale: float  # Half of its stated range.
    sensor: float
    blur: float  # What rounding may add when a state is read, or an input applied.
    turn: float  # For a state that wraps; else 0.
    slip: float  # How far such a state's formulas may be from repeating, as a share of it.
    is_closed_below: bool  # Whether no path from inside can pass that wall.
    is_closed_above: bool
    values: int  # How many a finite input has; else 0.
    carry: int  # The state that holds what rounding left of that input.


VARIABLE = dtype_of(Variable)


class Model(NamedTuple):
    """Its variables are the carried ones, then the unknowns and the disturbances, which may jump.

    The tape has the rates of change from row `first_rate`, and ends with the constraints and any
    goal. In discrete time a rate is next - x.
    """

    states: int
    sensed: int  # The plant's own states, which come before the carries.
    inputs: int
    carried: int
    first_rate: int
    constraints: int
    has_goal: bool
    limits_inputs: bool  # Whether a constraint holds an input.
    dt: float  # 0 in discrete time.
    substeps: int  # The fewest in a stage.
    generators: int  # How many a tube keeps, at most.
    horizon: int
    variables: Array  # Of `Variable`.
    values: Array  # A sorted row for each finite input.
    tape: Array
    tables: Array
    cells: Array  # A (low, high) row for each cell of each unknown's table.

    @staticmethod
    def of(system: System, substeps: int = 1) -> Model:
        """The model before any data."""
        roles, carries = system.roles, int(system.is_finite.sum())
        carried = [*roles.states, *[None] * carries, *roles.inputs, *roles.parameters]
        order = [*carried, *roles.unknowns, *roles.disturbances]
        goals = [] if system.goal is None else [system.goal]
        operations, first_rate = tape.record(
            order, system.rates, carries, [*system.constraints, *goals]
        )
        values = np.zeros((len(roles.inputs), MAX_VALUES))
        for row, listed in zip(values, system.input_values, strict=True):
            row[: len(listed)] = sorted(listed)
        layout = tables.layout(system)
        model = Model(
            states=len(roles.states) + carries,
            sensed=len(roles.states),
            inputs=len(roles.inputs),
            carried=len(carried),
            first_rate=first_rate,
            constraints=len(system.constraints),
            has_goal=bool(goals),
            limits_inputs=system.limits_inputs,
            dt=system.dt if system.time == "continuous" else 0.0,
            substeps=substeps,
            generators=max(PLAN_ORDER * len(roles.states), FEWEST_GENERATORS) + 4 * len(carried),
            horizon=min(system.horizon or NO_HORIZON, NO_HORIZON),
            variables=_variables(system, order),
            values=values,
            tape=operations,
            tables=layout,
            cells=np.repeat(system.unknown_box, layout["cells"].prod(axis=1), axis=0),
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
    def parameters(self) -> Array:
        return self.box[self.states + self.inputs : self.carried]

    def knowing(self, system: System, bands: Sequence[Band], parameters: Array) -> Model:
        pairs = zip(bands, self.tables, strict=True)
        cells = [tables.tabulate(band, table, system.state_box) for band, table in pairs]
        return self.with_bounds(np.concatenate([np.empty((0, 2)), *cells]), parameters).with_walls(
            system
        )

    def with_bounds(self, cells: Array, parameters: Array) -> Model:
        """They must lie within the present ones, or else `with_walls` must follow."""
        variables = self.variables.copy()
        rows = variables[self.states + self.inputs : self.carried]
        rows["low"], rows["high"] = parameters.T
        return self._replace(variables=variables, cells=np.array(cells, order="C"))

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
        rows = (*box[: self.sensed], *unknowns, *self.parameters, *own[first:], *inputs)
        return [Interval(low, high) for low, high in rows]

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


def _variables(system: System, order: Sequence[int | None]) -> Array:
    roles, box = system.roles, system.variable_box
    box[roles.inputs] = system.action_box
    variables: Array = np.zeros(len(order), VARIABLE)
    places = [place for place, index in enumerate(order) if index is not None]
    variables["low"][places], variables["high"][places] = box[[i for i in order if i is not None]].T

    states = variables[: len(roles.states)]
    states["sensor"], states["turn"] = system.sensor_errors, system.turns
    states["slip"] = 2 * TURN_TOLERANCE * (system.turns > 0)
    states["blur"] = system.reading_error - system.sensor_errors
    states["blur"] += 4 * margins.ROUNDING * (np.ptp(system.state_box, axis=1) + states["sensor"])

    inputs = variables[order.index(roles.inputs.start) :][: len(roles.inputs)]
    inputs["blur"] = margins.FLOAT32 * np.abs(system.action_box).max(axis=1) + 2.0**-149
    for end, outward in (("low", np.minimum), ("high", np.maximum)):  # A listed value may be cast.
        inputs[end] = outward(inputs[end], inputs[end].astype(np.float32))
    inputs["values"] = [len(listed) for listed in system.input_values]
    for carry, index in enumerate(np.flatnonzero(system.is_finite), len(states)):
        inputs["carry"][index], reach = carry, 2 * np.ptp(system.action_box[index])
        variables["low"][carry], variables["high"][carry] = -reach, reach
    variables["scale"] = (variables["high"] - variables["low"]) / 2
    return variables
