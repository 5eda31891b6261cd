"""Which parts of the box the steps never visited. The check says nothing of those."""

from itertools import combinations, groupby

import numpy as np

from ..plant.system import System
from ..support.arrays import Array
from .transitions import Transitions

BINS, _PAIR_BINS = 20, 4


def visits(system: System, steps: Transitions) -> dict[str, tuple[Array, Array]]:
    """For each variable that was seen: its range, and its values as shares of that."""
    names = system.state_names + system.input_names + system.signal_names
    box = np.vstack([system.state_box, system.input_box, system.signal_box])
    values = np.hstack([system.wrapped(steps.states), steps.actions, steps.signals])
    return {
        name: (ends, (column - ends[0]) / np.ptp(ends))
        for name, ends, column in zip(names, box, values.T, strict=True)
        if np.isfinite(column).any()
    }


def counts(shares: Array) -> Array:
    return np.histogram(shares[np.isfinite(shares)].clip(0, 1), BINS, (0, 1))[0]


def unvisited(system: System, steps: Transitions) -> list[str]:
    """Stretches of a tenth of a range or more; and the largest empty corner of two states."""
    seen, parts = visits(system, steps), []
    listed = dict(zip(system.input_names, system.input_values, strict=True))
    for name, (ends, shares) in seen.items():
        if values := listed.get(name):
            used = ends[0] + shares * np.ptp(ends)
            missed = [
                f"{v:g}" for v in values if not np.isclose(used, v, atol=1e-5 * np.ptp(ends)).any()
            ]
            parts += [f"{name} = {', '.join(missed)}"] * bool(missed)
            continue
        edges, is_empty = np.linspace(ends[0], ends[1], BINS + 1), counts(shares) == 0
        runs = [list(run) for empty, run in groupby(range(BINS), is_empty.__getitem__) if empty]
        gaps = [_span(edges[run[0]], edges[run[-1] + 1]) for run in runs if len(run) >= BINS / 10]
        parts += [f"{name} in {' or '.join(gaps)}"] * bool(gaps)
    states = {name: seen[name] for name in system.state_names if name in seen}
    return parts + _empty_corner(states)


def _span(low: float, high: float) -> str:
    digits = 2 - int(np.floor(np.log10(high - low)))
    return f"[{round(low, digits) + 0.0:.12g}, {round(high, digits) + 0.0:.12g}]"


def _empty_corner(seen: dict[str, tuple[Array, Array]]) -> list[str]:
    """Within what each of the two visited alone, as when two states always move together."""
    cuts = [
        (a / _PAIR_BINS, b / _PAIR_BINS)
        for a in range(_PAIR_BINS)
        for b in range(a + 1, _PAIR_BINS + 1)
    ]
    cuts = [(low, high) for low, high in cuts if (low == 0) != (high == 1)]
    halves = {}
    for name, (ends, shares) in seen.items():
        least, size = shares.min(), np.ptp(shares)
        for low, high in cuts if size > 1 / BINS else ():
            first, last = least + low * size, least + high * size
            words = f"{name} in {_span(*(ends[0] + np.array([first, last]) * np.ptp(ends)))}"
            halves[name, words, high - low] = (shares >= first) & (shares <= last)
    empty = [
        (a[2] * b[2], f"{a[1]} together with {b[1]}")
        for a, b in combinations(halves, 2)
        if a[0] != b[0] and a[2] * b[2] >= 0.25 and not (halves[a] & halves[b]).any()
    ]
    return [max(empty)[1]] if empty else []
