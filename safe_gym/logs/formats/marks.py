"""Cells that mark times and episodes, as numbers."""

import re
from collections.abc import Sequence

import numpy as np

from ...support.arrays import Array
from .cells import is_empty, numbers

_CLOCK = re.compile(r"(?<!\d)(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?")
_BETWEEN_DATES = 1e6  # Seconds. The order of day and month is unknown, so a new date is a gap.
_NO = frozenset(("", "false", "no", "f", "n", "falsch", "faux"))


class MarkReader:
    """Reads the marks of one file in stretches. Equal labels get equal numbers throughout."""

    def __init__(self) -> None:
        self._labels: dict[str, int] = {}
        self._dates: dict[str, int] = {}

    def read(self, mark: str, cells: Sequence[str]) -> Array:
        values = numbers(cells).values
        from_text = {"episode": self._label, "run": self._label, "done": _flag, "truncated": _flag}
        text = np.flatnonzero(np.isnan(values))
        values[text] = list(
            map(from_text.get(mark, self._seconds), (cells[row] for row in text.tolist()))
        )
        return values

    def _label(self, cell: str) -> float:
        """Never a whole number, so never the same as a label that is one."""
        return self._labels.setdefault(cell, len(self._labels)) + 0.5

    def _seconds(self, cell: str) -> float:
        if not (match := _CLOCK.search(cell)):
            return np.nan
        hours, minutes, seconds, fraction = match.groups("")
        if fraction and not seconds:
            hours, minutes, seconds = "0", hours, minutes
        date = self._dates.setdefault(cell[: match.start()].strip(), len(self._dates))
        rest = float(f"0{seconds}{fraction.replace(',', '.')}")
        return date * _BETWEEN_DATES + 3600 * float(hours) + 60 * float(minutes) + rest


def _flag(cell: str) -> float:
    return float(cell.strip().lower() not in _NO and not is_empty(cell))
