"""Named arrays, as NPZ, MAT and Parquet files hold them, to a table."""

from collections.abc import Mapping

import numpy as np

from ...errors import SafeGymError
from ...plant.system import System
from ...support.arrays import Array
from .cells import NumberReader
from .columns import Wanted, next_names
from .marks import MarkReader
from .table import Column, Table


def read_arrays(named: list[tuple[str, Array]], wanted: Wanted) -> Table:
    named = [pair for name, array in named for pair in _columns(name, array, wanted.system)]
    header = [name for name, _ in named]
    if not (layout := wanted.find(header)):
        raise SafeGymError(
            f"{wanted.miss()}. Or give the arrays states and measurements, or states, actions and "
            "next_states"
        )
    reader = NumberReader()
    variables = {name: _variable(*named[at], reader) for name, at in layout.variables.items()}
    reader.require_one_decimal_mark()
    count = len(next(iter(variables.values())).values)
    marks = {mark: _mark(mark, named[at][1], count) for mark, at in layout.marks.items()}
    _require_length({name: column.values for name, column in variables.items()} | marks, count)
    is_dated = "time" in marks and named[layout.marks["time"]][1].dtype.kind in "mM"
    unit = "s" if is_dated else layout.time_unit
    return Table(variables, marks, unit, np.zeros(count, bool), header)


def _columns(name: str, array: Array, system: System) -> list[tuple[str, Array]]:
    """A block such as `states` has a column for each of the plant's names, in their order."""
    names = {
        "states": system.state_names,
        "measurements": system.unknown_names,
        "actions": system.input_names,
        "next_states": next_names(system),
    }.get(name)
    if array.dtype.names:
        return [(field, array[field]) for field in array.dtype.names]
    if not names:
        return [(name, array)]
    if array.size == len(names) or (len(names) == 1 and array.size in array.shape):
        array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise SafeGymError(
            f"{name} must have shape (N, {len(names)}), with columns {', '.join(names)}; got "
            f"shape {array.shape}"
        )
    return list(zip(names, array.T, strict=True))


def _variable(name: str, array: Array, reader: NumberReader) -> Column:
    if array.size not in (1, *array.shape):
        raise SafeGymError(f"{name} must be one column; got shape {array.shape}")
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
