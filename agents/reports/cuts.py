"""Where figures cut through the state box, and what they find there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from safe_gym import Certificate, Shield, System
from safe_gym.plant.slices import telling_axes
from safe_gym.support.arrays import Array, lattice

from ..wrappers.readings import guessed

FINE = 400
_COARSE = 24  # A tube searches for a plan at each point.
_MOST_PLANES, _MOST_NAMED = 3, 2
_INSET = 0.002
_LAYOUTS = 16


class Cut(NamedTuple):
    ticks: list[Array]
    states: Array

    def image(self, flags: Array) -> Array:
        return np.reshape(flags, [len(each) for each in self.ticks]).T.astype(float)


class Subject:
    """What a figure shows: a shield, the certificate it began with, and the truth if known.

    All its panels have the signals at one set of values.
    """

    def __init__(self, shield: Shield, first: Certificate, simulation: Any) -> None:
        self.shield, self.first, self.simulation = shield, first, simulation
        self.system, self.certificate = shield.system, shield.certificate
        self.is_grid = shield.method == "grid"
        self.axis = int(self.system.is_measured.argmax())  # For a panel that has only one.
        self._found: dict[tuple[Certificate, tuple[int, ...]], Array] = {}

    @cached_property
    def signals(self) -> Array:
        """Values with which an episode can start, if some are found."""
        system, count = self.system, len(self.system.state_names)
        if not system.signal_names:
            return np.empty(0)
        if self.simulation is None:
            draws = system.split_observations(self.certificate.points())[1]
            return np.asarray(draws[0] if len(draws) else system.signal_box.mean(axis=1))
        box, random = self.simulation.start_box, np.random.default_rng(0)
        draws = random.uniform(box[count:, 0], box[count:, 1], (_LAYOUTS, len(box) - count))
        starts = system.observation_of(np.tile(box[:count].mean(axis=1), (_LAYOUTS, 1)), draws)
        return np.asarray(draws[self.certificate.contains(starts).argmax()])

    def take_signals_of(self, row: Sequence[float]) -> None:
        """From a step of a trajectory, before anything is drawn."""
        if self.system.signal_names:
            self.signals = np.array(row[len(self.system.state_names) :], float)

    def with_signals(self, states: Array) -> Array:
        return np.hstack([states, np.tile(self.signals, (len(states), 1))])

    def observed(self, states: Array) -> Array:
        return self.system.observation_of(states, np.tile(self.signals, (*states.shape[:-1], 1)))

    @cached_property
    def _anchor(self) -> Array:
        """The state that every cut passes through."""
        middle: Array = self.system.start_box.mean(axis=1)
        if len(middle) > _MOST_NAMED + 1 and self.certificate.contains(self.observed(middle)):
            return middle
        points = guessed(self.system, self.certificate.points())[0]
        if not len(points):
            return middle
        median = np.median(points, axis=0)
        if self.certificate.contains(self.observed(median)):
            return np.asarray(median)
        if self.system.signal_names:  # Each was certified with signals of its own.
            is_inside = self.certificate.contains(self.observed(points))
            points = points[is_inside] if is_inside.any() else points
        distances = np.abs((points - median) / np.ptp(self.system.state_box, axis=1)).sum(axis=1)
        return np.asarray(points[distances.argmin()])

    def cut(self, shown: Sequence[int], count: int = FINE) -> Cut:
        # A state on the box's very edge is seldom certified, and would blank a strip beside it.
        shares = np.linspace(_INSET, 1 - _INSET, count)
        ticks = [low + shares * (high - low) for low, high in self.system.state_box[list(shown)]]
        states = np.tile(self._anchor, (count ** len(shown), 1))
        states[:, shown] = lattice(ticks)
        return Cut(ticks, states)

    def certified(self, certificate: Certificate, shown: Sequence[int]) -> tuple[Cut, Array]:
        """A lattice over these states, and which of its points are certified."""
        cut = self.cut(shown, FINE if self.is_grid or len(shown) == 1 else _COARSE)
        if (key := (certificate, tuple(shown))) not in self._found:
            self._found[key] = certificate.contains(self.observed(cut.states))
        return cut, self._found[key]

    def where(self, shown: Sequence[int], among: Sequence[int] | None = None) -> str:
        """The end of a title: the values of the states that are not shown."""
        names, box = self.system.state_names, self.system.state_box
        among = among or np.flatnonzero(self.system.is_measured).tolist()
        hidden = [axis for axis in among if axis not in shown]
        if len(hidden) <= _MOST_NAMED:
            values = (f"{names[axis]} = {self._anchor[axis]:.3g}" for axis in hidden)
            return f" at {', '.join(values)}" if hidden else ""
        is_middle = (self._anchor == box.mean(axis=1)).all()
        return f", others {'at mid-range' if is_middle else 'held fixed'}"

    def layout(self) -> str:
        """A second line for a title, on what else the panel takes as given."""
        system, parts = self.system, []
        if len(self.signals) > _MOST_NAMED:
            parts.append("for one draw of the signals")
        else:
            parts += map("{} = {:.3g}".format, system.signal_names, self.signals)
        if hidden := [*compress(system.state_names, ~system.is_measured)]:
            parts.append(f"{', '.join(hidden) if len(hidden) <= 3 else 'the rest'} as at a reset")
        return f"\n({', '.join(parts)})" if parts else ""

    def label(self, axis: int) -> str:
        return self.system.state_names[axis] + " (wraps round)" * bool(self.system.turns[axis])


def measured_planes(system: System) -> list[tuple[int, int]]:
    """Those in which the certified set can be drawn: it is a set of observations."""
    pairs = [pair for pair in planes(system) if system.is_measured[list(pair)].all()]
    telling = sorted(
        np.flatnonzero(system.is_measured), key=lambda a: a not in telling_axes(system, 2)
    )
    return pairs or [(int(min(telling[:2])), int(max(telling[:2])))] * (len(telling) > 1)


def planes(system: System) -> list[tuple[int, int]]:
    """Pairs of states to draw: the one that shows the constraints, then states with their rates."""
    count = len(system.state_names)
    if count == 1:
        return []
    across, up = telling_axes(system, 2)
    if count <= 3:
        return list(dict.fromkeys([(across, up), (0, 1), (0, count - 1), (count - 2, count - 1)]))
    # The states that a row uses, with the simplest rows first: x' = v pairs x with v.
    rows = sorted(range(count), key=lambda axis: len(system.dynamics[axis].variables))
    chosen, seen = [(across, up)], {across, up}
    pairs = [(a, b) for a in rows for b in system.dynamics[a].variables if a != b < count]
    for a, b in [*pairs, *((axis, (axis + 1) % count) for axis in range(count))]:
        if len(chosen) < _MOST_PLANES and b not in seen and (a not in seen or len(chosen) == 1):
            chosen.append((a, b))
            seen |= {a, b}
    return chosen
