"""A panel that shows a pilot at work: a flight, and the tubes that prove it safe on the way."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from safe_gym.pilot import Pilots
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.support.arrays import Array

from . import ground
from .cuts import Subject, planes
from .sets import broken_at_wraps
from .style import BLUE, GREEN, ORANGE, TUBE, Panel, legend_below

_STEPS, _MOST_STEPS, _PROPOSALS = 200, 3000, 8


def panels(subject: Subject) -> list[Panel]:
    can_fly = not subject.is_grid and subject.simulation is not None
    return [partial(draw, subject, shown) for shown in planes(subject.system)[:1] if can_fly]


def _fly(subject: Subject) -> tuple[Array, list[Array]]:
    """Random proposals, with exact readings, no gusts and the signals still.

    Gives the states, and some tubes.
    """
    system, simulation, random = subject.system, subject.simulation, np.random.default_rng(0)
    start = np.append(simulation.start_box[: len(system.state_names)].mean(axis=1), subject.signals)
    pilots, path, tubes, queue = Pilots(subject.shield, 1), [start], [], ActionQueue(system)
    region: Any = subject.certificate.region
    calm, pending = list(system.disturbance_box.mean(axis=1)), queue.at_start(1)
    middles = system.parameter_box[system.is_per_episode].mean(axis=1)
    usual = list(middles), list(subject.signals), ()
    # A fast loop needs more steps to get anywhere, and its episodes have them.
    steps = simulation.within_horizon(min(max(_STEPS, simulation.steps), _MOST_STEPS))
    held = max(steps // _PROPOSALS, 1)
    for step in range(steps if pilots.begin(simulation.observed(start[None]))[0] else 0):
        if step % held == 0:
            proposal = np.asarray(random.uniform(*system.action_box.T))
            for column in np.flatnonzero(system.is_finite):
                proposal[column] = random.choice(system.input_values[column])
        action = proposal[None].copy()
        if pilots.steer(simulation.observed(path[-1][None]), action) is not None:
            break
        if step % held == held - 1:
            tubes.append(region.tube(pilots.memory[0]))
        acting, pending = queue.issue(pending, action)
        path.append(np.array(simulation.step(list(path[-1]), list(acting[0]), calm, usual).states))
    return np.array(path), tubes


def draw(subject: Subject, shown: tuple[int, int], axes: Axes) -> None:
    """With no certified set beneath: that is a slice, and the flight moves in every state."""
    handles = ground.plane(subject, shown, axes, with_certified=False)
    path, tubes = _fly(subject)
    axes.plot(*broken_at_wraps(subject.system, path, shown).T, color=BLUE, lw=1.6, label="flight")
    havens = []
    for index, tube in enumerate(tubes):
        *boxes, haven = tube[:, shown]
        for box in boxes:
            axes.add_patch(_rectangle(box, color=TUBE, lw=0))
        havens.append(_rectangle(haven, color=GREEN, fill=False, lw=1.4))
        # A tube starts as a point, and may stay thinner than a pixel.
        style: Any = {"color": ORANGE, "lw": 1.2, "marker": "o", "ms": 4, "markevery": [0]}
        label = None if index else "a plan, in its tube"
        axes.plot(*tube[:, shown].mean(axis=2).T, label=label, **style)
    for outline in havens:  # Last, so that no later tube covers one.
        axes.add_patch(outline)
    axes.set_title("Random proposals behind the shield")
    end = "its haven or end" if subject.system.goal or subject.system.horizon else "its haven"
    legend_below(axes, [Patch(color=GREEN, fill=False, label=end), *handles])


def _rectangle(box: Array, **style: Any) -> Rectangle:
    return Rectangle(
        (box[0, 0], box[1, 0]), *np.ptp(box, axis=1), zorder=ground.TUBE_LAYER, **style
    )
