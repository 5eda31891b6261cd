"""Each unknown's band as a table of cells, and its range over a box of states."""

import math

import numpy as np

from ....expressions.interval import Interval
from ....learning.gp.band import Band
from ....plant.system import System
from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from . import margins

# Cells along each axis of an unknown's table, by the number of axes.
_CELLS = {1: 256, 2: 64, 3: 24}

# Its cells begin at row `start`. Each of its three axes is a state, cut into `cells` from `origin`.
_TABLE = np.dtype(
    (
        np.record,
        [
            ("start", "i8"),
            ("axis", "i8", 3),
            ("cells", "i8", 3),
            ("wraps", "i8", 3),
            ("origin", "f8", 3),
            ("density", "f8", 3),
        ],
    )
)


def layout(system: System) -> Array:
    tables: Array = np.zeros(len(system.unknowns), _TABLE)
    tables["cells"], start = 1, 0
    for table, unknown in zip(tables, system.unknowns, strict=True):
        axes = list(unknown.axes)
        count, box = len(axes), system.state_box[axes]
        table.start, table.axis[:count], table.cells[:count] = start, axes, _CELLS[count]
        table.origin[:count], table.density[:count] = box[:, 0], _CELLS[count] / np.ptp(box, axis=1)
        table.wraps[:count] = system.turns[axes] > 0
        start += table.cells.prod()
    return tables


def tabulate(band: Band, table: Array, box: Array) -> Array:
    axes = band.unknown.axes
    cells = []
    for low, high in box[: max(axes) + 1]:
        edges = np.linspace(low, high, table["cells"][0] + 1)
        # Cells overlap, so that rounding cannot put a state in one that does not hold it.
        cells.append(Interval(edges[:-1], edges[1:]).widened(margins.ROUNDING * max(-low, high)))
    values = band.over(cells)[..., 0]
    ends = [np.moveaxis(end, axes, range(len(axes))).ravel() for end in (values.low, values.high)]
    return np.stack(ends, axis=1)


def smear(cells: Array, table: Array, axes: Array, span: Array) -> None:
    """Along each of the states `axes`, give every cell the hull of those in `span`."""
    for own in np.flatnonzero(axes[table["axis"]] & (table["cells"] > 1)):
        ends = (span[table["axis"][own]] - table["origin"][own]) * table["density"][own]
        first, last = np.clip(ends, 0, table["cells"][own] - 1).astype(int)
        part = cells.take(range(first, last + 1), axis=own)
        cells[..., 0] = part[..., 0].min(axis=own, keepdims=True)
        cells[..., 1] = part[..., 1].max(axis=own, keepdims=True)


@inlined_part
def _touched(table: Array, own: int, forms: Array) -> tuple[int, int]:
    """The first cell that a state's range touches, and how many. An angle's go on round."""
    state, count = forms[table["axis"][own]], table["cells"][own]
    low = state.value + margins.UNKNOWN_ALONG_THE_PATH * (state.low - state.value)
    high = state.value + margins.UNKNOWN_ALONG_THE_PATH * (state.high - state.value)
    first = np.floor((low - table["origin"][own]) * table["density"][own])
    last = np.floor((high - table["origin"][own]) * table["density"][own])
    if not last - first < count:
        return 0, int(count)
    if table["wraps"][own] and margins.UNKNOWN_ROUND_THE_CIRCLE:
        return int(first % count), int(last - first + 1)
    first, last = min(max(first, 0), count - 1), min(max(last, 0), count - 1)
    return int(first), int(last - first + 1)


@compiled_part
def look_up(table: Array, cells: Array, forms: Array) -> tuple[float, float]:
    """The range of an unknown over the ranges of the states, which must be finite."""
    (x, across), (y, along) = _touched(table, 0, forms), _touched(table, 1, forms)
    (z, deep), size = _touched(table, 2, forms), table["cells"]
    low, high = math.inf, -math.inf
    for k in range(z, z + deep):
        layer = table["start"] + (k if k < size[2] else k - size[2])
        for j in range(y, y + along):
            line = layer + (j if j < size[1] else j - size[1]) * size[2]
            for i in range(x, x + across):
                cell = line + (i if i < size[0] else i - size[0]) * size[1] * size[2]
                low, high = min(low, cells[cell, 0]), max(high, cells[cell, 1])
    return low, high
