"""Named arrays, as NPZ, MAT and Parquet files hold them, to a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...plant.system import System
from ...support.arrays import Array
from .cells import NumberReader
from .columns import Layout, Wanted, next_names
from .marks import MarkReader
from .table import Column, Table

_WIDEST = 256  # A wider array is an image or a series, and its entries get no names.


class Named(NamedTuple):
    """An array of a file. A list column, or a field of a struct array, has `lengths`: how many
    rows of `values` each of its elements holds."""

    path: tuple[str, ...]  # The structs that it is in, and then its own name.
    values: Array
    lengths: Array | None = None

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def is_single(self) -> bool:
        return self.values.size == 1

    @property
    def width(self) -> int:
        """The usual length of an element."""
        assert self.lengths is not None
        return int(np.bincount(self.lengths[self.lengths > 0], minlength=2)[1:].argmax()) + 1

    def as_rows(self) -> Array:
        """A row for each element. One of another length is empty: any entry may be the lost one."""
        if self.lengths is None:
            return self.values
        is_whole, shape = self.lengths == self.width, (-1, self.width, *self.values.shape[1:])
        rows = self.values[np.repeat(is_whole, self.lengths)].reshape(shape)
        if not is_whole.all():
            kind = {"f": rows.dtype, **dict.fromkeys("iub", float)}.get(rows.dtype.kind, object)
            rows, filled = np.full((len(is_whole), *shape[1:]), np.nan, kind), rows
            rows[is_whole] = filled
        return np.asarray(rows[:, 0] if self.width == 1 else rows)

    def part(self, name: str, values: Array) -> Named:
        return self._replace(path=(*self.path[:-1], name), values=values)


def read_arrays(arrays: list[Named], wanted: Wanted) -> Table:
    named = [each for array in arrays for each in _columns(array, wanted.system)]
    named = _related(_numbered(arrays, wanted) + named, wanted)
    header = _header(named, wanted)
    if not (layout := wanted.find(header)):
        raise SafeGymError(
            f"{wanted.miss()}. Or give the arrays states and measurements, or states, actions and "
            "next_states"
        )
    values, episodes = _by_episodes(named, layout)
    reader = NumberReader()
    variables = {
        name: _variable(named[at].name, values[at], reader) for name, at in layout.variables.items()
    }
    reader.require_one_decimal_mark()
    count = len(next(iter(variables.values())).values)
    marks = {mark: _mark(mark, values[at], count) for mark, at in layout.marks.items()}
    if episodes is not None:
        marks.setdefault("episode", episodes)
    _require_length({name: column.values for name, column in variables.items()} | marks, count)
    is_dated = "time" in marks and values[layout.marks["time"]].dtype.kind in "mM"
    unit = "s" if is_dated else layout.time_unit
    return Table(variables, marks, unit, np.zeros(count, bool), header)


def _header(named: list[Named], wanted: Wanted) -> list[str]:
    """A field goes by its own name, unless the user calls it `struct.field`."""
    return [full if wanted.asks_for(full := ".".join(each.path)) else each.name for each in named]


def _numbered(arrays: list[Named], wanted: Wanted) -> list[Named]:
    """The columns of the one matrix, or else the arrays themselves, for numbers to count."""
    if not wanted.numbers or any(wanted.asks_for(a.name) and a.name.isdigit() for a in arrays):
        return []
    matrices = [each for each in arrays if each.values.ndim == 2 and min(each.values.shape) > 1]
    if len(matrices) > 1:
        names = [each.name for each in matrices]
        raise SafeGymError(
            f"columns: a number needs one matrix to count in, and there are {', '.join(names):.200}"
            f". Name the column, as in {names[0]}[0] for the first"
        )
    if not matrices:
        return []
    (matrix,) = matrices
    return [matrix.part(f"column {at}", v) for at, v in enumerate(_upright(matrix).T, start=1)]


def _upright(matrix: Named) -> Array:
    """Simulink and Dymola write a row for each variable."""
    rows, columns = matrix.values.shape
    return matrix.values.T if rows < columns and matrix.lengths is None else matrix.values


def _related(named: list[Named], wanted: Wanted) -> list[Named]:
    """Leave out what another struct holds, such as `settings.dt`, unless it fits the rows."""
    series = [each for each in named if not each.is_single]
    if not (layout := wanted.find(_header(series, wanted), needs_marks=False)):
        return named
    variables = [series[at] for at in layout.variables.values()]

    def is_related(each: Named, heading: str) -> bool:
        if any(each is other for other in variables):
            return True
        if each.is_single and any(each.name == other.name for other in variables):
            return False
        struct = each.path[:-1]
        return (
            any(other.path[: len(struct)] == struct for other in variables)
            or each.values.size == variables[0].values.size
            or wanted.asks_for(heading)
            # This changes no step, but it is part of what identifies the log in saved results.
            or (each.name == "dt" and each.values.tolist() == wanted.system.dt)
        )

    pairs = zip(named, _header(named, wanted), strict=True)
    return [each for each, heading in pairs if is_related(each, heading)]


def _by_episodes(named: list[Named], layout: Layout) -> tuple[dict[int, Array], Array | None]:
    """The columns in use. Where each element holds a series, also each row's element."""
    used = {at: named[at] for at in (*layout.variables.values(), *layout.marks.values())}
    nested = [each for each in used.values() if each.lengths is not None]
    if not nested:
        return {at: each.values for at, each in used.items()}, None
    lengths = np.asarray(nested[0].lengths)
    for other in nested:
        if not np.array_equal(np.asarray(other.lengths), lengths):
            raise SafeGymError(
                f"{nested[0].name} and {other.name} hold a series for each episode, but not of the "
                "same lengths. Fill up the shorter with NaN"
            )
    values = {
        at: np.repeat(each.values, lengths)
        if each.lengths is None and each.values.size == len(lengths)
        else each.values
        for at, each in used.items()
    }
    return values, np.repeat(np.arange(len(lengths), dtype=float), lengths)


def _columns(array: Named, system: System) -> list[Named]:
    """A block such as `states` has a column for each of the plant's names, in their order."""
    name, names = array.name, _block_names(array.name, system)
    if fields := array.values.dtype.names:
        return [Named((*array.path, field), array.values[field]) for field in fields]
    if array.lengths is not None:
        rows = array._replace(lengths=None)
        if array.width == 1 or (array.values.ndim == 1 and len(names) == array.width):
            array = rows._replace(values=array.as_rows())
        elif array.values.ndim == 1 and not names:  # Each element is a series, or else a vector.
            is_narrow = array.width <= _WIDEST
            return [array, *(_entries(rows, array.as_rows()) if is_narrow else [])]
    values = array.values
    if not names:
        is_matrix = values.ndim == 2 and 1 < min(values.shape) <= _WIDEST
        return [array, *(_entries(array, _upright(array)) if is_matrix else [])]
    if values.size == len(names) or (len(names) == 1 and values.size in values.shape):
        values = values.reshape(-1, len(names))
    if values.ndim != 2 or values.shape[1] != len(names):
        shape = values.shape if array.lengths is None else array.as_rows().shape
        raise SafeGymError(
            f"{name} must have shape (N, {len(names)}), with columns {', '.join(names)}; got "
            f"shape {shape}"
        )
    return [array.part(*pair) for pair in zip(names, values.T, strict=True)]


def _block_names(name: str, system: System) -> tuple[str, ...]:
    return {
        "states": system.observation_names,
        "measurements": system.unknown_names,
        "actions": system.input_names,
        "next_states": next_names(system.observation_names),
    }.get(name, ())


def _entries(array: Named, rows: Array) -> list[Named]:
    return [array.part(f"{array.name}[{at}]", column) for at, column in enumerate(rows.T)]


def _variable(name: str, array: Array, reader: NumberReader) -> Column:
    if array.size not in (1, *array.shape):
        raise SafeGymError(
            f"{name} must be one column; got shape {array.shape}. Map one, as in {name}[0]"
        )
    array = array.ravel()
    if array.dtype.kind in "OUS":
        return reader.read(name, array.astype(str).tolist(), range(1, len(array) + 1))
    if array.dtype.kind not in "fiub":
        raise SafeGymError(f"{name} must be real numbers, got values of type {array.dtype}")
    is_short_float = array.dtype.kind == "f" and array.itemsize < 8
    values = array.astype(f"f{array.itemsize}" if is_short_float else np.float64)
    values[np.isinf(values)] = np.nan
    return Column(values)


def _mark(mark: str, array: Array, count: int) -> Array:
    array = np.repeat(array, count) if array.size == 1 and mark != "time" else array.ravel()
    if array.dtype.kind == "M":
        array = array - np.datetime64(0, "s")
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if array.dtype.kind in "fiub":
        return array.astype(np.float64)
    return MarkReader().read(mark, array.astype(str).tolist())


def _require_length(columns: Mapping[str, Array], count: int) -> None:
    if not count:
        raise SafeGymError("there are no rows")
    if any(len(column) != count for column in columns.values()):
        lengths = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
        raise SafeGymError(f"the columns need one row each, but {lengths}")
