"""The plant and its current bounds, as the arrays that the checker reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...expressions.interval import Interval
from ...learning.gp.band import Band
from ...plant.system import System
from ...support.arrays import Array
from . import tape

# More than the relative error of a library function, or of a sum of 100,000 terms.
ROUNDING = 2.0**-34
# More than underflow can lose.
TINY = 1e-140
_FLOAT32 = 2.0**-23

# Cells along each axis of an unknown's table, by the number of axes.
_CELLS = {1: 256, 2: 64, 3: 24}

_TABLE = np.dtype(
    (
        np.record,
        [
            ("start", "i8"),
            ("axis", "i8", 3),
            ("cells", "i8", 3),
            ("origin", "f8", 3),
            ("density", "f8", 3),
        ],
    )
)
_VARIABLE = np.dtype((np.record, [(name, "f8") for name in ("low", "high", "sensor", "blur")]))


class Model(NamedTuple):
    """Variables are the states, inputs and parameters, which a tube carries; then the unknowns and
    the disturbances, which may jump.

    A variable's `blur` is what rounding may add when it is read, for a state, or applied, for an
    input. `cells` has a (low, high) row for each cell of each unknown's table.
    """

    states: int
    inputs: int
    carried: int
    constraints: int
    substeps: int
    duration: float  # Of one substep; 0 in discrete time.
    variables: Array
    tape: Array
    tables: Array
    cells: Array

    @staticmethod
    def of(system: System, substeps: int = 1) -> Model:
        """The model before any data."""
        n, m = len(system.state_names), len(system.input_names)
        counts = n, len(system.unknowns), len(system.parameter_box), len(system.disturbance_box), m
        x, d, p, w, u = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        order = np.concatenate([x, u, p, d, w])
        box = system.variable_box
        box[u] = system.action_box
        variables = np.zeros(len(order), _VARIABLE)
        variables["low"], variables["high"] = box[order].T
        variables["sensor"][:n] = system.sensor_errors
        variables["blur"][:n] = system.reading_error - system.sensor_errors
        variables["blur"][:n] += 4 * ROUNDING * (np.ptp(box[x], axis=1) + system.sensor_errors)
        variables["blur"][n : n + m] = _FLOAT32 * np.abs(box[u]).max(axis=1) + 2.0**-149
        tables = _tables(system)
        return Model(
            states=n,
            inputs=m,
            carried=n + m + len(p),
            constraints=len(system.constraints),
            substeps=substeps,
            duration=system.dt / substeps if system.time == "continuous" else 0.0,
            variables=variables,
            tape=tape.record(system.dynamics + system.constraints, order.tolist()),
            tables=tables,
            cells=np.repeat(system.unknown_box, tables["cells"].prod(axis=1), axis=0),
        )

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

    def knowing(self, bands: Sequence[Band], parameters: Array) -> Model:
        cells = [
            _tabulate(band, table, self.box) for band, table in zip(bands, self.tables, strict=True)
        ]
        return self.with_bounds(np.concatenate([np.empty((0, 2)), *cells]), parameters)

    def with_bounds(self, cells: Array, parameters: Array) -> Model:
        variables = self.variables.copy()
        rows = variables[self.states + self.inputs : self.carried]
        rows["low"], rows["high"] = parameters.T
        return self._replace(variables=variables, cells=np.array(cells, order="C"))

    def refined(self) -> Model:
        """The same with twice the substeps."""
        return self._replace(substeps=2 * self.substeps, duration=self.duration / 2)

    def table(self, index: int) -> Array:
        """A view of one unknown's cells, with three axes and then (low, high)."""
        start, shape = self.tables["start"][index], self.tables["cells"][index]
        return self.cells[start : start + shape.prod()].reshape(*shape, 2)

    def smeared(self, axes: Array, span: Array) -> Model:
        """Along each of the states `axes`, unknowns take every value that they have in `span`."""
        result = self._replace(cells=self.cells.copy())
        for index, table in enumerate(self.tables):
            cells = result.table(index)
            for own in np.flatnonzero(axes[table.axis] & (table.cells > 1)):
                ends = (span[table.axis[own]] - table.origin[own]) * table.density[own]
                first, last = np.clip(ends, 0, table.cells[own] - 1).astype(int)
                part = cells.take(range(first, last + 1), axis=own)
                cells[..., 0] = part[..., 0].min(axis=own, keepdims=True)
                cells[..., 1] = part[..., 1].max(axis=own, keepdims=True)
        return result


def free_axes(system: System) -> Array:
    """The states that no change depends on, but through unknowns. A proof can slide along them."""
    bound = set()
    for formula in (*system.change, *(gain for row in system.gain for gain in row)):
        bound.update(formula.variables)
    return np.array([axis not in bound for axis in range(len(system.state_names))])


def _tables(system: System) -> Array:
    tables: Array = np.zeros(len(system.unknowns), _TABLE)
    tables["cells"], start = 1, 0
    for table, unknown in zip(tables, system.unknowns, strict=True):
        count, box = len(unknown.axes), system.state_box[list(unknown.axes)]
        table.start, table.axis[:count], table.cells[:count] = start, unknown.axes, _CELLS[count]
        table.origin[:count], table.density[:count] = box[:, 0], _CELLS[count] / np.ptp(box, axis=1)
        start += table.cells.prod()
    return tables


def _tabulate(band: Band, table: Array, box: Array) -> Array:
    axes = band.unknown.axes
    cells = []
    for low, high in box[: max(axes) + 1]:
        edges = np.linspace(low, high, table["cells"][0] + 1)
        # Cells overlap, so that rounding cannot put a state in one that does not hold it.
        cells.append(Interval(edges[:-1], edges[1:]).widened(ROUNDING * max(-low, high)))
    values = band.over(cells)[..., 0]
    ends = [np.moveaxis(end, axes, range(len(axes))).ravel() for end in (values.low, values.high)]
    return np.stack(ends, axis=1)
