"""What a panel shows of the state space itself: the goal, and the states that are unsafe.

The certified set is drawn from a lattice, which can step over a small obstacle or cut a corner. So
the unsafe states are painted over it. That must not hide a wrong certificate, so each point of the
lattice that is both certified and unsafe is painted over them in turn.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from safe_gym.expressions.formula import evaluate
from safe_gym.support.arrays import Array

from ..experiments.referee import surely_broken
from .cuts import Cut, Subject
from .style import GOAL, RED, UNSAFE

# From the bottom up. Matplotlib draws lines, such as an episode's path, at 2 and above.
CERTIFIED_LAYER, _GOAL_LAYER, TUBE_LAYER, _UNSAFE_LAYER, _WRONG_LAYER = 1.0, 1.2, 1.4, 1.6, 1.8

_FINEST = 4001


class _Region(NamedTuple):
    cut: Cut
    flags: Array
    colour: str
    label: str
    layer: float


def _regions(subject: Subject, shown: Sequence[int], *, with_certified: bool) -> list[_Region]:
    system, simulation, regions = subject.system, subject.simulation, []
    fine = subject.cut(shown, _FINEST) if len(shown) == 1 else subject.cut(shown)
    states, rows = fine.states, subject.with_signals(fine.states)
    if system.goal is not None:
        unused = np.zeros((len(states), system.roles.signals.start - states.shape[1]))
        values = evaluate([system.goal], states, unused, rows[:, states.shape[1] :])
        regions.append(_Region(fine, values[:, 0] >= 0, GOAL, "goal", _GOAL_LAYER))
    if simulation is None:
        is_broken = np.asarray(surely_broken(system, subject.observed(states)).any(axis=1))
        regions.append(_Region(fine, is_broken, UNSAFE, "surely unsafe", _UNSAFE_LAYER))
    else:
        is_unsafe = ~simulation.is_safe(rows)
        regions.append(_Region(fine, is_unsafe, UNSAFE, "truly unsafe", _UNSAFE_LAYER))
        if with_certified:
            cut, inside = subject.certified(subject.certificate, shown)
            is_wrong = inside & ~simulation.is_safe(subject.with_signals(cut.states))
            regions.append(_Region(cut, is_wrong, RED, "wrongly certified", _WRONG_LAYER))
    return [region for region in regions if region.flags.any()]


def stretches(flags: Array) -> Array:
    """The first and last index of each unbroken stretch of true flags."""
    return np.asarray(np.flatnonzero(np.diff(np.pad(flags, 1))).reshape(-1, 2) - [0, 1])


def strips(
    subject: Subject, axes: Axes, *, upright: bool, with_certified: bool = True
) -> list[Any]:
    """For one state, which is on the vertical axis if `upright`. Returns handles for a legend."""
    span, handles = axes.axhspan if upright else axes.axvspan, []
    for region in _regions(subject, [subject.axis], with_certified=with_certified):
        (x,) = region.cut.ticks
        for first, last in stretches(region.flags):
            # With an edge, a strip shows even if it is thinner than a pixel.
            span(x[first], x[last], color=region.colour, lw=0.7, zorder=region.layer)
        handles.append(Patch(color=region.colour, label=region.label))
    (axes.set_ylim if upright else axes.set_xlim)(*subject.cut([subject.axis], 2).ticks[0])
    return handles


def plane(
    subject: Subject, shown: Sequence[int], axes: Axes, *, with_certified: bool = True
) -> list[Any]:
    """For two states. Returns handles for a legend."""
    handles = []
    for cut, flags, colour, label, layer in _regions(subject, shown, with_certified=with_certified):
        axes.contourf(*cut.ticks, cut.image(flags), [0.5, 1.5], colors=[colour], zorder=layer)
        handles.append(Patch(color=colour, label=label))
    across, up = subject.system.state_box[list(shown)]
    axes.set(xlabel=subject.label(shown[0]), ylabel=subject.label(shown[1]), xlim=across, ylim=up)
    return handles
