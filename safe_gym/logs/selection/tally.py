"""How many rows of a log are used, and why the others are not."""

from __future__ import annotations

import copy

import numpy as np

from ...support.arrays import Array


class Tally:
    """A skipped row counts under the first reason that is given for it."""

    def __init__(self, kind: str, rows: int) -> None:
        self.kind, self.rows = kind, rows
        self.kept: Array = np.ones(rows, bool)
        self.skipped: dict[str, int] = {}
        self.notes: list[str] = []

    @property
    def used(self) -> int:
        return self.rows - sum(self.skipped.values())

    def skip(self, which: Array, reason: str) -> None:
        """`which` is a mask of the rows, or their indices."""
        self.count(np.count_nonzero(self.kept[which]), reason)
        self.kept[which] = False

    def count(self, rows: int | np.integer, reason: str) -> None:
        if rows:
            self.skipped[reason] = self.skipped.get(reason, 0) + int(rows)

    def copy(self) -> Tally:
        return copy.deepcopy(self)

    def __str__(self) -> str:
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in self.skipped.items())
        used = f"used {self.used:,} of {self.rows:,} rows as {self.kind}"
        return ". ".join([used, *([f"Skipped {reasons}"] if reasons else []), *self.notes])
