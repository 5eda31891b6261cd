"""Which column of a header holds each of the plant's names. Nothing is guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import compress
from numbers import Integral
from typing import NamedTuple

from ...errors import SafeGymError
from ...expressions.parser import plain
from ...plant.system import System
from ...support.arrays import suggestion

# Columns that say how rows follow each other, and what they may be called, best first.
MARKS = {
    "time": ("t", "time", "sim_time", "elapsed_time", "elapsed", "timestamp", "time_stamp",
             "datetime", "date_time", "seconds", "tout"),
    "next_time": ("next_t", "next_time"),
    "dt": ("dt",),
    "step": ("step",),
    "episode": ("episode", "episodes", "episode_id", "ep"),
    "run": ("run", "run_id", "trial", "trajectory", "env", "env_id"),
    "done": ("done", "dones", "terminated", "terminal"),
    "truncated": ("truncated",),
}  # fmt: skip

ColumnMap = Mapping[str, str | int | None]

_UNIT = re.compile(r"(.+?)\s*(?:\[(?!\d+\])([^\[\]]*)\]|\((?!\d+\))(.*)\))")
_NUMBER = re.compile(r"[0-9]{1,6}")
_TIME_WITH_UNIT = re.compile(r"(?i)(t|time|timestamp|elapsed)_(s|sec|ms|us|ns|min|h)")


class Heading(NamedTuple):
    text: str
    name: str
    unit: str

    @staticmethod
    def of(cell: str) -> Heading:
        """NumPy writes a header after a #, and MATLAB after a %."""
        text = plain(cell).lstrip("#% \u200b\ufeff").strip()
        if match := _UNIT.fullmatch(text):
            return Heading(text, _spelling(match[1]), (match[2] or match[3] or "").strip())
        return Heading(text, _spelling(text), "")


class Layout(NamedTuple):
    """Where the columns that will be read stand in a header."""

    variables: dict[str, int]
    marks: dict[str, int]
    time_unit: str
    rank: int  # Lowest for measurements, then `next_` columns, then a time series.
    is_series: bool  # Whether each row's step ends at the row below.


def next_names(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"next_{name}" for name in names)


def measured_states(system: System) -> tuple[str, ...]:
    return tuple(compress(system.state_names, system.is_measured))


def acting_signals(system: System) -> tuple[str, ...]:
    """The others need no column, since no step depends on them."""
    used = {index for row in system.dynamics for index in row.variables}
    return tuple(compress(system.signal_names, map(used.__contains__, system.roles.signals)))


class Wanted:
    """The columns that a plant can learn from, under the names that the user maps them to."""

    def __init__(self, system: System, renamed: ColumnMap, every_kind: bool) -> None:
        self.system, self._every_kind = system, every_kind
        states, signals = measured_states(system), acting_signals(system)
        self._series, self._next = states + signals + system.input_names, next_names(states)
        self._next_signals = next_names(signals)  # They are read if they are there.
        # An unknown with no `noise` is never measured, so its column may be missing.
        sensed = tuple(each.name for each in system.unknowns if each.noise is not None)
        self._measured = states + (sensed or system.unknown_names)
        self._names = self._series + system.unknown_names + self._next + self._next_signals
        if not isinstance(renamed, Mapping):
            raise SafeGymError('columns: must map names to columns, such as {"p": "position"}')
        for name, column in renamed.items():
            if name in system.state_names and name not in states:
                raise SafeGymError(f"columns: {name} is not measured, so no column of it is read")
            if name not in (known := (*self._names, *system.signal_names, *MARKS)):
                raise SafeGymError(f"columns: unknown name {name!r}. {suggestion(name, known)}")
            if not isinstance(column, str | Integral | None) or isinstance(column, bool):
                raise SafeGymError(
                    f"columns: {name} must map to a column's name or number, or to None"
                )
        self._renamed = {name: None if to is None else str(to) for name, to in renamed.items()}
        for name in set(system.signal_names) - set(signals):
            self._renamed.pop(name, None)
        self.numbers = {
            name: int(to) for name, to in self._renamed.items() if to and _NUMBER.fullmatch(to)
        }
        self.forget_misses()

    def forget_misses(self) -> None:
        self._closest: tuple[tuple[int, int], list[str], list[str]] = ((-1, 0), [], [])

    def asks_for(self, heading: str) -> bool:
        return heading in self._renamed.values()

    def find(self, header: Sequence[str], *, needs_marks: bool = True) -> Layout | None:
        headings = [Heading.of(cell) for cell in header]
        found = self._variables(headings)
        # Most rows that are tried hold data, and only a mapped mark can add to their miss.
        marks, unit = self._marks(headings, found) if found or self._renamed else ({}, "")
        stepped = self._series
        if not found.keys().isdisjoint(self._next):
            stepped += self._next
        kinds = [self._measured, stepped] if self.system.unknown_names else [stepped]
        lost = [name for name, to in self._renamed.items() if to and name not in found | marks]
        lost = [name for name in lost if needs_marks or name in self._names]
        complete = [names for names in kinds if found.keys() >= set(names) and not lost]
        if not complete:
            lacks = min(([name for name in names if name not in found] for names in kinds), key=len)
            lacks = [self._renamed.get(name) or name for name in lost or lacks]
            texts = [heading.text for heading in headings if heading.text]
            words = sum(any(map(str.isalpha, text)) for text in texts)
            if (len(found), words) > self._closest[0]:
                self._closest = ((len(found), words), texts, lacks)
            return None
        chosen = complete if self._every_kind else complete[:1]
        rank = (self._measured, self._series + self._next, stepped).index(chosen[0])
        variables = {name: found[name] for names in chosen for name in names}
        if self._series + self._next in chosen:
            variables |= {name: found[name] for name in self._next_signals if name in found}
        if self.system.unknowns and not rank:
            variables |= {name: found[name] for name in self.system.unknown_names if name in found}
        if len(set(variables.values())) < len(variables):
            raise SafeGymError("columns: two names are mapped to the same column")
        is_series = stepped in chosen and stepped == self._series
        return Layout(variables, marks if stepped in chosen else {}, unit, rank, is_series)

    def miss(self) -> SafeGymError:
        """Why no header that `find` was shown would do."""
        layouts = (self._measured, self._series + self._next, self._series)
        wanted = "; or else ".join(
            ", ".join(names) for names in layouts[not self.system.unknowns :]
        )
        _, found, lacks = self._closest
        closest = f" The closest has {', '.join(found):.300}, and lacks {', '.join(lacks)}."
        advice = "" if wanted.isascii() else " If the file has them, save it as UTF-8."
        if 0 in self.numbers.values():
            advice += " Columns are numbered from 1."
        return SafeGymError(
            f"no header row has the columns {wanted}.{closest if found else ''}{advice} "
            "Map other names, or the columns' numbers, with `columns` or --log-column NAME=COLUMN"
        )

    def _column_of(self, name: str) -> str | None:
        state = name.removeprefix("next_")
        if name not in self._renamed and self._renamed.get(state) and state != name:
            if state in self.numbers:
                return name
            return f"next_{Heading.of(self._renamed[state] or '').name}"
        return self._renamed.get(name, name)

    def _variables(self, headings: list[Heading]) -> dict[str, int]:
        columns = {name: column for name in self._names if (column := self._column_of(name))}
        # A heading that is exactly one name, or that of the time, is never another in other case.
        spoken_for = {"t", "T", *map(_spelling, columns.values())}
        found = {}
        for name, column in columns.items():
            matches = _matches(column, headings, spoken_for)
            if len(matches) > 1:
                texts = ", ".join(headings[index].text for index in matches)
                raise SafeGymError(
                    f"ambiguous header: more than one column is called '{column}' ({texts:.200}). "
                    "Choose one with `columns`, or --log-column NAME=COLUMN"
                )
            if matches:
                found[name] = matches[0]
        return found

    def _marks(self, headings: list[Heading], found: dict[str, int]) -> tuple[dict[str, int], str]:
        # `T` is the time only in a header of capitals. Elsewhere it may be a temperature.
        is_capitals = all(headings[index].name.isupper() for index in found.values())
        spoken_for = set() if is_capitals else {"T"}
        free = [
            Heading("", "", "") if index in found.values() else _with_suffix_as_unit(heading)
            for index, heading in enumerate(headings)
        ]
        marks = {}
        for mark, names in MARKS.items():
            if mark in self._renamed and mark not in self._names:
                names = tuple(filter(None, [self._renamed[mark]]))
            if matches := [index for name in names for index in _matches(name, free, spoken_for)]:
                marks[mark] = matches[0]
        return marks, free[marks["time"]].unit if "time" in marks else ""


@lru_cache(1024)  # Each cell is compared with every name.
def _spelling(text: str) -> str:
    """`Next X`, `next-X` and `X_next` all mean next_X."""
    name = re.sub(r"[\s_-]+", "_", text)
    return re.sub(r"(?i)^(?:next_(.+)|(.+)_next)$", r"next_\1\2", name)


def _with_suffix_as_unit(heading: Heading) -> Heading:
    match = _TIME_WITH_UNIT.fullmatch(heading.name)
    return Heading(heading.text, match[1], match[2]) if match else heading


def _matches(column: str, headings: list[Heading], spoken_for: set[str]) -> list[int]:
    """The headings that are this name: exactly, else but for a unit, else but for letter case.

    Failing all that, a number counts the columns from 1.
    """
    name = _spelling(plain(column).strip())
    exact = [at for at, each in enumerate(headings) if _spelling(each.text) == name]
    with_unit = [at for at, each in enumerate(headings) if each.name == name]
    other_case = [
        at
        for at, each in enumerate(headings)
        if each.name.casefold() == name.casefold() and each.name not in spoken_for
    ]
    is_counted = _NUMBER.fullmatch(name) and 0 < int(name) <= len(headings)
    return exact or with_unit or other_case or ([int(name) - 1] if is_counted else [])
