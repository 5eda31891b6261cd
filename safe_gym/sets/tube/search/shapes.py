"""What each axis is to a haven: narrow, sliding, wide or trapped. That gives it its frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from ..proof import walls
from ..proof.model import Model
from ..proof.symmetries import conserved_sums, free_axes
from .linear import Linear, linear_model, slow_axes
from .observers import unobservable_axes
from .resting import Nominal, Rest, passive_axes

# Shares of half a range.
PROBE, _CALM = 0.04, 0.01
# What is supposed of the others, to see if an axis is trapped.
_NEAR_STATE, _NEAR_INPUT = 0.15, 0.3
_TRAP_SIDES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
_SHORT_OF_A_WALL = 0.97
_ANYTHING = 2.000001  # A side that takes in a whole range from anywhere in it.
_NEGLIGIBLE = 0.02
_NO_COUPLING, _WEAK_COUPLING = 1e-7, 1e-3  # For each stage. A free axis need not be moved far.


class Design(NamedTuple):
    """One way to look for a haven."""

    holds: int
    width: float = 1.0  # The share of the way to the walls that a wide axis takes.
    traps_all: bool = False  # Whether axes that feedback could serve are trapped too.
    spares_bounds: bool = True  # Whether an input that rests on a bound gets no feedback.


@dataclass(frozen=True)
class Shape:
    """Each array has an entry for each state of the model. Sizes are shares of half a range."""

    linear: Linear
    slow: Array  # The axes that feedback leaves alone.
    slides: Array
    traps: Array
    fixed: Array  # The side of each axis that is wide, trapped or a carry; else 0.
    faces: dict[int, Array]  # A conserved sum that stands in for an axis.
    roomy: Array  # The narrow axes along which plans need room to land: all but an observer's.
    is_tracked: Array  # For each of the plant's states, whether an observer predicts it.

    @property
    def narrow(self) -> Array:
        return np.asarray(self.fixed == 0)

    def frame(self, gain: Array) -> Array:
        """Its rows are the axes, but that the narrow ones follow the rests along a wide one."""
        (a, b, *_), rows = self.linear, np.eye(len(self.fixed))
        held = np.flatnonzero((self.narrow & ~self.slow)[: len(a)])
        wide = np.flatnonzero((~self.narrow & self.slow & ~self.traps)[: len(a)])
        if len(held) and len(wide):
            closed = a + b @ gain - np.eye(len(a))
            shifts = np.linalg.lstsq(closed[np.ix_(held, held)], closed[np.ix_(held, wide)])[0]
            rows[np.ix_(held, wide)] = shifts * (np.abs(shifts * self.fixed[wide]) > _NEGLIGIBLE)
        for axis, face in self.faces.items():
            rows[axis] = face
        return rows


def _is_trapped(system: System, model: Model, rest: Rest, sides: Array, axis: int) -> bool:
    size = model.states + model.inputs
    reach = np.concatenate([np.where(sides > 0, sides, _NEAR_STATE), [_NEAR_INPUT] * model.inputs])
    middle, own = rest.point[:, None], model.box[:size]
    box = np.clip(middle + np.outer(reach * model.halves[:size], [-1, 1]), own[:, :1], own[:, 1:])
    is_closed = model.variables[axis].is_closed_below, model.variables[axis].is_closed_above
    return all(
        (box[axis, side] == own[axis, side] and is_closed[side])
        or walls.is_closed(system, model.ranges(box), axis, side)
        for side in range(2)
    )


def _widest(model: Model, rest: Rest) -> Array:
    """The side that takes in a whole range, or else that keeps short of each open wall."""
    states = model.variables[: model.states]
    gaps = np.stack([rest.state - states["low"], states["high"] - rest.state]) / states["scale"]
    is_closed = np.stack([states["is_closed_below"], states["is_closed_above"]])
    short = np.where(is_closed, np.inf, _SHORT_OF_A_WALL * gaps).min(axis=0)
    return np.where(states["turn"] > 0, 1.000001, np.minimum(short, 1.000001 * gaps.max(axis=0)))


def shape_of(system: System, model: Model, rest: Rest, design: Design) -> Shape | None:
    n, own = model.states, model.states - model.physical
    free, states = free_axes(system, n), model.variables[:n]
    inputs = model.variables[n : n + model.inputs]
    is_idle = design.spares_bounds & (
        (rest.action <= system.action_box[:, 0]) | (rest.action >= system.action_box[:, 1])
    )
    is_shut = states["is_closed_below"] & states["is_closed_above"]
    is_passive = np.pad(passive_axes(system), (0, own))
    is_phase = np.pad(Nominal(system, model).spinning(rest), (0, own))
    wide = is_phase | (is_passive & is_shut & (design.width == 1))
    fixed = np.zeros(n)
    for _ in range(2):  # A wide axis can make others slow, as a heading does a position.
        found = linear_model(model, rest.state, rest.action, np.maximum(fixed, PROBE), design.holds)
        if found is None:
            return None
        linear = found._replace(b=found.b * ~is_idle)
        stuck, sluggish = (
            np.pad(
                slow_axes(linear, (free | wide)[: model.steered], weakest)[: model.physical],
                (0, own),
            )
            for weakest in (_NO_COUPLING, _WEAK_COUPLING if design.width else _NO_COUPLING)
        )
        unseen = np.pad(unobservable_axes(model, linear), (0, own))
        slow = (stuck & free) | (sluggish & ~free) | wide | unseen
        wide |= slow & ~free
        fixed = wide * np.where(is_phase, 1.0, design.width) * _widest(model, rest)
        if not fixed.any():
            break

    if model.has_observer:  # It should expect only the noise that there is at rest.
        sides = np.maximum(fixed, _CALM)
        calm = linear_model(model, rest.state, rest.action, sides, design.holds, is_calm=True)
        linear = linear._replace(noise=(calm or linear).noise)

    faces: dict[int, Array] = {}
    for row in np.pad(conserved_sums(system), ((0, 0), (0, own))) * states["scale"]:
        axis = int(np.argmax(np.abs(row) * (slow + 1e-3) * [a not in faces for a in range(n)]))
        if np.count_nonzero(row) > 1:
            faces[axis] = row / row[axis]

    traps, may_trap = np.zeros(n, bool), (np.arange(n) < model.physical) & (states["turn"] == 0)
    for axis in np.flatnonzero(may_trap & (wide | (design.traps_all & ~free))).tolist():
        for side in [fixed[axis]] if fixed[axis] else _TRAP_SIDES:
            sides = np.where(np.arange(n) == axis, side, fixed)
            if axis not in faces and _is_trapped(system, model, rest, sides, axis):
                traps[axis], fixed[axis] = True, side
                break
    for j in np.flatnonzero(inputs["values"]):
        gap = np.diff(model.values[j, : inputs["values"][j]]).max()
        fixed[inputs["carry"][j]] = 0.505 * gap / states["scale"][inputs["carry"][j]]
    for limits in inputs:  # A slot that no stage reads again may hold anything.
        is_ramped = limits.ramps and design.holds > 1
        used = max(-(-limits.delay // design.holds) + is_ramped, limits.step < np.inf)
        fixed[limits.slot + used : limits.slot + limits.slots] = _ANYTHING
    roomy = (fixed == 0) & (np.arange(n) < model.steered)
    is_tracked = (~unseen & ~(wide & (states["turn"] > 0)))[: model.physical]
    return Shape(linear, slow, free & (fixed == 0), traps, fixed, faces, roomy, is_tracked)
