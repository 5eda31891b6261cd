"""Cells of text to numbers, with the place of each one's last digit."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import SafeGymError
from ...expressions.parser import plain
from ...support.arrays import Array
from ...support.jit import compiled
from .table import Column

_EMPTY = re.compile(r"(?i)|[+-]?(?:nan|inf|infinity)|n/?a|<na>|nat|null|none|missing|-+|\?|#.*")
_MAY_BE_THOUSANDS = re.compile(r"\s*[+-]?[1-9][0-9]{0,2},[0-9]{3}\s*")
_ZERO, _NINE, _POINT, _COMMA, _PLUS, _MINUS, _SMALL_E, _CAPITAL_E = b"09.,+-eE"
_EXACT_TENS = np.array([float(10**power) for power in range(23)])


@compiled
def _scan(text: Array, count: int, tens: Array) -> tuple[Array, Array]:
    """The value and the last place of cells that each end in a zero byte.

    Both are NaN where a cell is not just a number. The value is NaN too unless the digits and the
    power of ten are exact floats, so that one operation rounds it as `float` would.
    """
    values, places, at = np.full(count, np.nan), np.full(count, np.nan, np.float32), 0
    for cell in range(count):
        sign = -1.0 if text[at] == _MINUS else 1.0
        if text[at] == _PLUS or text[at] == _MINUS:
            at += 1
        whole, digits, place, marks = 0.0, 0, 0, 0
        while _ZERO <= text[at] <= _NINE or text[at] == _POINT or text[at] == _COMMA:
            if text[at] < _ZERO:
                marks += 1
            else:
                whole, digits, place = 10 * whole + int(text[at] - _ZERO), digits + 1, place - marks
            at += 1
        is_number = digits > 0 and marks < 2
        if text[at] == _SMALL_E or text[at] == _CAPITAL_E:
            exponent, direction = 0, -1 if text[at + 1] == _MINUS else 1
            at += 2 if text[at + 1] == _PLUS or text[at + 1] == _MINUS else 1
            first = at
            while _ZERO <= text[at] <= _NINE:
                exponent, at = 10 * exponent + int(text[at] - _ZERO), at + 1
            is_number, place = is_number and 0 < at - first <= 3, place + direction * exponent
        if is_number and not text[at]:
            places[cell] = place
            if whole < 2.0**53 and abs(place) < len(tens):
                values[cell] = sign * (whole / tens[-place] if place < 0 else whole * tens[place])
        while text[at]:
            at += 1
        at += 1
    return values, places


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else plain(cell)).strip()


def numbers(cells: Sequence[str]) -> Column:
    """NaN for whatever is not a finite number. A comma is a decimal mark."""
    return _numbers(cells, "\0".join(cells))


def _numbers(cells: Sequence[str], joined: str) -> Column:
    if not joined.isascii() or any(space in joined for space in " \t\n"):
        cells = list(map(str.strip if joined.isascii() else _tidy, cells))
        joined = "\0".join(cells)
    text = np.frombuffer(f"{joined}\0".encode("ascii", "replace"), np.uint8)
    values, places = _scan(text, len(cells), _EXACT_TENS)
    long = np.flatnonzero(np.isnan(values) & ~np.isnan(places))
    values[long] = [float(cells[row].replace(",", ".")) for row in long.tolist()]
    values[np.isinf(values)] = np.nan
    return Column(values, places)


def is_empty(cell: str) -> bool:
    return _EMPTY.fullmatch(_tidy(cell)) is not None


class NumberReader:
    """Reads the variables of one file in stretches, and refuses text and ambiguous numbers."""

    def __init__(self) -> None:
        self._first_with: dict[str, tuple[int, str]] = {}
        self._commas_may_be_thousands = True

    def read(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Column:
        joined = "\0".join(cells)
        column = _numbers(cells, joined)
        for row in np.flatnonzero(np.isnan(column.values)).tolist():
            if not is_empty(cells[row]):
                raise SafeGymError(
                    f"line {lines[row]}, column {name}: expected a finite number, found "
                    f"{cells[row]!r:.40}"
                )
        for mark in ",.":
            if mark in joined and mark not in self._first_with:
                row = next(row for row, cell in enumerate(cells) if mark in cell)
                self._first_with[mark] = (lines[row], cells[row])
        if "," in joined and self._commas_may_be_thousands:
            with_comma = (cell for cell in cells if "," in cell)
            self._commas_may_be_thousands = all(map(_MAY_BE_THOUSANDS.fullmatch, with_comma))
        return column

    def read_block(self, block: str, delimiter: str, width: int) -> Column | None:
        """Lines of `width` cells at once, as (lines, width), with NaN for a cell that needs `read`.

        None if the lines differ in width, or have a decimal mark that `read` has yet to judge.
        """
        marks = {mark for mark in ",." if mark != delimiter and mark in block}
        if marks - self._first_with.keys() or ("," in marks and self._commas_may_be_thousands):
            return None
        text = np.frombuffer(f"{block}\n".encode("ascii", "replace"), np.uint8).copy()
        ends = np.flatnonzero((text == ord(delimiter)) | (text == ord("\n")))
        line_ends = np.flatnonzero(text[ends] == ord("\n"))
        if '"' in block or (np.diff(line_ends, prepend=-1) != width).any():
            return None
        text[ends] = 0
        return Column(*(each.reshape(-1, width) for each in _scan(text, len(ends), _EXACT_TENS)))

    def require_one_decimal_mark(self) -> None:
        comma, point = self._first_with.get(","), self._first_with.get(".")
        if comma and point:
            raise SafeGymError(
                f"ambiguous numbers: line {comma[0]} has '{comma[1]:.40}' and line {point[0]} has "
                f"'{point[1]:.40}'. Use one decimal mark, and no thousands separator"
            )
        if comma and self._commas_may_be_thousands:
            raise SafeGymError(
                f"ambiguous number on line {comma[0]}: the comma in '{comma[1]}' may mark decimals "
                "or thousands. Save the file with decimal points and no thousands separator"
            )
