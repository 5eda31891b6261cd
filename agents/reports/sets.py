"""Panels that show the certified set, its actions, and episodes inside it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from safe_gym import System
from safe_gym.support.arrays import Array

from . import ground
from .cuts import Subject, measured_planes, planes
from .style import BLUE, GREY, SKY, Panel, legend_below, line_of

_BENEATH: dict[str, Any] = {"zorder": ground.CERTIFIED_LAYER}
_CERTIFIED: dict[str, Any] = {"color": SKY, "alpha": 0.7, **_BENEATH}
_DASHED: dict[str, Any] = {"linestyles": "--", "linewidths": 1, **_BENEATH}


def slices(subject: Subject) -> list[Panel]:
    return [partial(plane, subject, shown) for shown in measured_planes(subject.system)]


def overview(subject: Subject) -> list[Panel]:
    """All that shows the set with no training. Only a grid can list its actions."""
    if subject.is_grid:
        return [*slices(subject), partial(actions, subject)]
    return slices(subject) or [partial(_line, subject)]


def growing_interval(subject: Subject, run: Mapping[str, Any], axes: Axes) -> None:
    """A run notes only the two ends of its set, so any gap is taken from the last certificate."""
    steps, _, low, high = np.array([*run["growth"], [run["steps"], *run["growth"][-1][1:]]]).T
    ((x,), _), inside = subject.certified(subject.certificate, [subject.axis])
    for ends in x[ground.stretches(inside)]:
        axes.fill_between(steps, low.clip(*ends), high.clip(*ends), step="post", lw=0, **_CERTIFIED)
    axes.set_xscale("symlog", linthresh=10)
    axes.set(title="The certified set grows", xlabel="steps", ylabel=subject.label(subject.axis))
    axes.set_xlim(0, steps[-1])
    legend_below(axes, [_key(), *ground.strips(subject, axes, upright=True)])


def _key(label: str = "certified") -> Patch:
    return Patch(label=label, **_CERTIFIED)


def _rim(subject: Subject) -> float:
    """A coarse lattice is outlined through its certified points, and not half way to the next."""
    return 0.5 if subject.is_grid else 0.99


def _fill_plane(subject: Subject, shown: Sequence[int], axes: Axes) -> list[Any]:
    if not subject.system.is_measured[list(shown)].all():
        return ground.plane(subject, shown, axes, with_certified=False)
    cut, inside = subject.certified(subject.certificate, shown)
    paint: dict[str, Any] = {"colors": [SKY], "alpha": _CERTIFIED["alpha"], **_BENEATH}
    axes.contourf(*cut.ticks, cut.image(inside), [_rim(subject), 1.5], **paint)
    label = "certified" if subject.is_grid else "certified (sampled)"
    return [_key(label), *ground.plane(subject, shown, axes)]


def plane(subject: Subject, shown: Sequence[int], axes: Axes) -> None:
    """The certified set over two states, with the outline that it had at the start."""
    handles = _fill_plane(subject, shown, axes)
    if subject.first is not subject.certificate:
        cut, inside = subject.certified(subject.first, shown)
        if inside.any() and not inside.all():
            axes.contour(*cut.ticks, cut.image(inside), [_rim(subject)], colors=[GREY], **_DASHED)
            handles.append(Line2D([], [], color=GREY, ls="--", label="at the start"))
    axes.set_title(f"The certified set{subject.where(shown)}{subject.layout()}")
    legend_below(axes, handles)


def broken_at_wraps(system: System, states: Array, shown: Sequence[int]) -> Array:
    """Points to plot, against time for one state. An angle that comes round is not joined up."""
    path, states = states[:, list(shown)], states[:, : len(system.state_names)]
    if len(shown) == 1:
        path = np.column_stack([np.arange(len(path)) * system.dt, path])
    wraps = system.difference(states[1:], states[:-1]) != np.diff(states, axis=0)
    return np.insert(path, np.flatnonzero(wraps[:, list(shown)].any(axis=1)) + 1, np.nan, axis=0)


def _at_first(subject: Subject) -> str:
    return "\n(the signals as they began)" * bool(subject.system.signal_rates.any())


def trajectories(subject: Subject, runs: Sequence[Mapping[str, Any]], axes: Axes) -> None:
    system = subject.system
    is_known = np.isfinite(np.array(runs[0]["trajectory"][0], float))  # A hidden state may not be.
    pairs = [pair for pair in planes(system) if is_known[list(pair)].all()]
    shown = list(next(iter(pairs + measured_planes(system)), [subject.axis]))
    for run in runs:
        states = np.array(run["trajectory"], float)
        path = broken_at_wraps(system, states, shown)
        line = line_of(run["method"])
        axes.plot(*path.T, label=run["method"], **line)
        axes.plot(*path[-1], "o", color=line["color"], ms=2 + 1.5 * line["lw"], clip_on=False)
    if len(shown) == 1:
        axes.set(xlabel="time", ylabel=subject.label(subject.axis))
        handles = ground.strips(subject, axes, upright=True, with_certified=False)
    else:
        handles = _fill_plane(subject, shown, axes)
    axes.set_title("An episode of each trained policy" + _at_first(subject))
    legend_below(axes, handles)


def _line(subject: Subject, axes: Axes) -> None:
    cut, inside = subject.certified(subject.certificate, [subject.axis])
    axes.fill_between(cut.ticks[0], 0, 1, inside, lw=0, **_CERTIFIED)
    title = f"The certified set (sampled){subject.layout()}"
    axes.set(title=title, xlabel=subject.label(subject.axis), yticks=[], ylim=(0, 1))
    legend_below(axes, [_key(), *ground.strips(subject, axes, upright=False)])


def actions(subject: Subject, axes: Axes) -> None:
    """The certified values of the first input along the first state, and the backup policy's."""
    system, certificate = subject.system, subject.certificate
    (x,), states = subject.cut([0])
    values = np.array(system.input_values[0])
    low, high, backup = np.full((3, len(x)), np.nan)
    allowed = np.full((len(values), len(x)), np.nan)
    for row in np.flatnonzero(certificate.contains(states)):
        boxes = certificate.actions(states[row])[:, 0]
        low[row], high[row] = boxes.min(), boxes.max()
        backup[row] = certificate.backup(states[row])[0]
        is_held = ((boxes[:, :1] <= values) & (values <= boxes[:, 1:])).any(axis=0)
        allowed[is_held, row] = values[is_held]
    if len(values):
        axes.plot(x, allowed.T, lw=8, solid_capstyle="butt", **_CERTIFIED)
        axes.plot(x, backup, ".", color=BLUE, ms=2, label="backup policy", **_BENEATH)
    else:
        axes.fill_between(x, low, high, lw=0, **_CERTIFIED)
        axes.plot(x, backup, color=BLUE, lw=1.2, label="backup policy", **_BENEATH)
    handles = [_key(), *ground.strips(subject, axes, upright=False)]
    axes.set(title=f"Certified actions{subject.where([0])}", xlim=system.state_box[0])
    axes.set(xlabel=subject.label(0), ylabel=system.input_names[0])
    legend_below(axes, handles)
