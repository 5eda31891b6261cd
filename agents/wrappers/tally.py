"""Each copy's totals for its episode, and the shield's entries in `info`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .fleet import Filtered


class Tally:
    """Each copy's cost and corrections in its current episode."""

    def __init__(self, copies: int) -> None:
        self.cost, self.corrections = np.zeros(copies), np.zeros(copies, dtype=np.int64)

    def clear(self, rows: Any = slice(None)) -> None:
        self.cost[rows] = self.corrections[rows] = 0

    def note(
        self, row: int, filtered: Filtered, index: int, info: dict[str, Any], done: bool
    ) -> None:
        """Count a copy's step, at `index` in `filtered`, and add the shield's entries to `info`."""
        info["executed_action"] = filtered.actions[index].copy()
        info["intervened"] = intervened = bool(filtered.intervened[index])
        info["certified"] = bool(filtered.certified[index])
        if cost := info.get("cost"):
            self.cost[row] += cost
        if intervened:
            self.corrections[row] += 1
        if done:
            totals = {"cost": float(self.cost[row]), "corrections": int(self.corrections[row])}
            info.update({f"episode_{name}": value for name, value in totals.items()})
            if "episode" in info:  # A monitor inside the shield has written its statistics.
                info["episode"] = {**info["episode"], **totals}
            self.clear(row)
