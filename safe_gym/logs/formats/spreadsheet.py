"""Rows of cells to a table: the header, the units under it, and the rows that fit it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...support.arrays import Array
from .cells import NumberReader, is_empty, numbers
from .columns import MARKS, Heading, Layout, Wanted
from .marks import MarkReader
from .table import Column, Table

TOP_ROWS = 60  # The header is among these.
_STRETCH = 2048

Row = list[str]


class Header(NamedTuple):
    cells: Row
    layout: Layout
    captions: list[Row]  # The header, and the rows of units under it.
    end: int  # How many rows lie above the data.


def find_header(top: Iterable[Row], wanted: Wanted) -> Header | None:
    rows = list(map(_trimmed, top))
    return _numbered_header(rows, wanted) if wanted.numbers else _named_header(rows, wanted)


def _numbered_header(rows: list[Row], wanted: Wanted) -> Header | None:
    """Numbers fit any row, so the data are found first. The header, if any, is above them."""
    places = [number - 1 for name, number in wanted.numbers.items() if name not in MARKS]
    start = next((at for at, row in enumerate(rows) if _is_data(row, places)), len(rows))
    for at in (at for at in range(min(start + 1, len(rows))) if _are_labels(rows[at], wanted)):
        if layout := wanted.find(rows[at]):
            return Header(rows[at], layout, [rows[at]], at + 1)
    if start == len(rows):  # So that the error can say what is there.
        start = next((at for at, row in enumerate(rows) if _is_data(row, [])), 0)
    width = max(map(len, rows[start:]), default=0)
    captions = [row for row in rows[:start] if len(row) == width]
    for at, row in enumerate(captions):
        if layout := wanted.find(row):
            return reduce(_with_units, captions[at + 1 :], Header(row, layout, [row], start))
    cells = [f"column {number}" for number in range(1, width + 1)]
    layout = wanted.find(cells)
    return layout and Header(cells, layout, [], start)


def _is_data(row: Row, places: list[int]) -> bool:
    """Whether it has only numbers and empty cells at these places; or, with none, any number."""
    if not (row and places):
        return bool(row and np.isfinite(numbers(row).values).any())
    cells = [row[at] for at in places if 0 <= at < len(row) and not is_empty(row[at])]
    return bool(cells and np.isfinite(numbers(cells).values).all())


def _are_labels(row: Row, wanted: Wanted) -> bool:
    """Headings may be numbers themselves: pandas writes 0, 1, 2, and a logger its channels."""
    labels = [int(cell) for cell in row if cell.isascii() and cell.isdigit() and len(cell) < 9]
    return (
        len(labels) == np.isfinite(numbers(row or [""]).values).sum()
        and labels == sorted(set(labels))
        and set(labels) >= set(wanted.numbers.values())
    )


def _named_header(rows: list[Row], wanted: Wanted) -> Header | None:
    """The last row above the data that has the columns: a title may list them too."""
    header = None
    for count, row in enumerate(rows, start=1):
        if layout := wanted.find(row):
            header = Header(row, layout, [row], count)
        elif header and row:
            cells = [row[at] for at in header.layout.variables.values() if at < len(row)]
            words = [cell for cell in cells if cell != "1" and not is_empty(cell)]
            if not words or np.isfinite(numbers(words).values).any():
                break
            header = _with_units(header, row)._replace(end=count)
    return header


def _with_units(header: Header, row: Row) -> Header:
    layout, at = header.layout, header.layout.marks.get("time", len(row))
    if at < len(row) and not layout.time_unit:
        layout = layout._replace(time_unit=Heading.of(row[at]).text.strip("[]()"))
    return header._replace(layout=layout, captions=[*header.captions, row])


def _trimmed(row: Row) -> Row:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Body:
    """Gathers the rows under the header and its units."""

    def __init__(self, header: Header) -> None:
        self._header, self._width = header, len(header.cells)
        self._numbers, self._mark_reader = NumberReader(), MarkReader()
        self._variables: dict[str, list[Column]] = {name: [] for name in header.layout.variables}
        self._marks: dict[str, list[Array]] = {mark: [] for mark in header.layout.marks}
        self._is_untimed_series = header.layout.is_series and "time" not in header.layout.marks
        self._count, self._line = 0, header.end + 1
        self._short: list[tuple[int, int, int]] = []  # Each one's row, line and width.
        self._exports: list[int] = []  # The rows that may not follow the one above.

    def add_plain(self, block: str, delimiter: str) -> bool:
        """Take these lines if they hold nothing but numbers where it matters, which is quick."""
        layout, cells = self._header.layout, self._numbers.read_block(block, delimiter, self._width)
        needed = [*layout.variables.values(), *layout.marks.values()]
        if cells is None or cells.places is None or "#" in block:
            return False
        if np.isnan(cells.values[:, needed]).any():
            return False
        for name, at in layout.variables.items():
            self._variables[name].append(
                Column(cells.values[:, at].copy(), cells.places[:, at].copy())
            )
        for mark, at in layout.marks.items():
            self._marks[mark].append(cells.values[:, at].copy())
        self._count += len(cells.values)
        self._line += len(cells.values)
        return True

    def add_rows(self, rows: Iterator[Row]) -> None:
        while True:
            # One flat list: millions of live rows would keep the garbage collector busy.
            cells: Row = []
            widths = []
            for row in islice(rows, _STRETCH):
                cells += row
                widths.append(len(row))
            if not widths:
                return
            self._add(cells, widths, range(self._line, self._line + len(widths)))
            self._line += len(widths)

    def _add(self, cells: Row, widths: list[int], lines: Sequence[int]) -> None:
        width = widths[0]
        if not self._is_regular(cells, widths):
            width, (cells, lines) = self._width, self._sifted(cells, widths, lines)
        if not cells:
            return
        for name, at in self._header.layout.variables.items():
            self._variables[name].append(self._numbers.read(name, cells[at::width], lines))
        for mark, at in self._header.layout.marks.items():
            self._marks[mark].append(self._mark_reader.read(mark, cells[at::width]))
        self._count += len(lines)

    def _is_regular(self, cells: Row, widths: list[int]) -> bool:
        """Whether no row needs a look of its own, which is the usual and the quick case."""
        width = widths[0]
        if width < self._width or widths.count(width) < len(widths):
            return False
        if any(any(cells[at::width]) for at in range(self._width, width)):
            return False
        firsts = "\0{}\0".format("\0".join(cells[::width])).replace(" ", "")
        starts = ["\0", "#", *(f"{row[0]}\0".replace(" ", "") for row in self._header.captions)]
        return not any(f"\0{start}" in firsts for start in starts)

    def _sifted(self, flat: Row, widths: list[int], lines: Sequence[int]) -> tuple[Row, list[int]]:
        kept: Row = []
        kept_lines: list[int] = []
        for line, width, end in zip(lines, widths, accumulate(widths), strict=True):
            row, index = flat[end - width : end], self._count + len(kept_lines)
            cells = _trimmed(row)
            if cells in self._header.captions:
                self._exports.append(index)
                continue
            if not cells or self._is_comment(cells):
                if row[1:] + cells and self._is_untimed_series:  # A sample may be missing here.
                    self._exports.append(index)
                continue
            if len(cells) > self._width:
                raise self._misfit(line, len(cells))
            if width < self._width:  # Any cell may be the one that is missing.
                self._short.append((index, line, width))
                row = [""] * self._width
            kept += row[: self._width]
            kept_lines.append(line)
        return kept, kept_lines

    def _is_comment(self, cells: Row) -> bool:
        """`#N/A` is not one. Nor is a new header, under which the columns may have moved."""
        if not cells[0].startswith("#") or cells[0][1:2].isupper():
            return False
        names = {Heading.of(cell).name for cell in cells}
        variables = self._header.layout.variables.values()
        return not names.issuperset(Heading.of(self._header.cells[at]).name for at in variables)

    def _misfit(self, line: int, width: int) -> SafeGymError:
        advice = (
            "With decimal commas, separate the columns by semicolons"
            if width > self._width
            else "Give each column one name, and quote a name that has spaces"
        )
        return SafeGymError(
            f"the header does not fit its rows: line {line} has {width} values where the header "
            f"has {self._width} ({', '.join(self._header.cells):.200}). {advice}"
        )

    def table(self) -> Table:
        if not self._count:
            raise SafeGymError("there are no rows under the header")
        if len(self._short) > max(self._count / 4, 1) or len(self._short) == self._count:
            raise self._misfit(*self._short[0][1:])
        self._numbers.require_one_decimal_mark()
        variables = {
            name: Column(*map(np.concatenate, zip(*parts, strict=True)))
            for name, parts in self._variables.items()
        }
        marks = {mark: np.concatenate(parts) for mark, parts in self._marks.items()}
        if self._exports:
            marks["export"] = np.searchsorted(self._exports, np.arange(self._count), "right")
        is_cut = np.zeros(self._count, bool)
        is_cut[[row for row, *_ in self._short]] = True
        return Table(variables, marks, self._header.layout.time_unit, is_cut, self._header.cells)
