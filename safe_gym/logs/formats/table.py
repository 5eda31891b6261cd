"""The columns of a log, whatever its format."""

from collections.abc import Callable
from typing import NamedTuple

from ...support.arrays import Array

Progress = Callable[[float], None]  # Takes the share of the work that is done.


class Column(NamedTuple):
    values: Array  # NaN for an empty cell. A binary file's keep their own type of float.
    places: Array | None = None  # In text, the power of ten of each cell's last digit.


class Table(NamedTuple):
    variables: dict[str, Column]  # By the plant's names.
    marks: dict[str, Array]  # By the keys of `columns.MARKS`, and "export" for parts of a text.
    time_unit: str
    is_cut: Array  # Rows that lack their end.
    header: list[str]
