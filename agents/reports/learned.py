"""Panels that show what a shield has learned: its unknowns and its parameters."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from safe_gym.plant.unknown import SlopeUnknown
from safe_gym.support.arrays import Array

from .cuts import Subject
from .style import BLUE, INK, PALE, SKY, Panel, legend_below


def panels(subject: Subject) -> list[Panel]:
    bands = [partial(band, subject, index) for index in range(len(subject.system.unknowns))]
    return [*bands, partial(parameters, subject)] if subject.system.parameter_names else [*bands]


def band(subject: Subject, index: int, axes: Axes, *, slope: bool = False) -> None:
    """An unknown, or its derivative, along the first state that it depends on."""
    unknown, certificate = subject.system.unknowns[index], subject.certificate
    axis = unknown.axes[0]
    (x,), states = subject.cut([axis])
    if slope:
        low, high = (end[:, index, axis] for end in certificate.slope_bounds(states))
    else:
        low, high = (end[:, index] for end in certificate.bounds(states))
    label = f"band after {certificate.samples:,} samples"
    axes.fill_between(x, low, high, color=SKY, alpha=0.6, lw=0, label=label)
    # Tight bounds are thinner than a pixel.
    axes.plot(x, (low + high) / 2, color=BLUE, lw=1.6, label="its middle")
    if (simulation := subject.simulation) is not None:
        truth = simulation.slopes(states, axis) if slope else simulation.unknowns(states)
        axes.plot(x, truth[:, index], color=INK, lw=1.1, ls=(0, (3, 3)), label="truth")
    what = f"The slope of {unknown.name}" if slope else f"The unknown {unknown.name}"
    if isinstance(unknown, SlopeUnknown):
        what += f" (slope at most {unknown.slope[0]:.3g})"
    axes.set(title=what + subject.where([axis], unknown.axes), xlabel=subject.label(axis))
    legend_below(axes)


def _span(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    digits = next((n for n in range(3, 9) if f"{low:.{n}g}" != f"{high:.{n}g}"), 8) + 1
    return f"{low:.{digits}g} to {high:.{digits}g}"


def parameters(subject: Subject, axes: Axes) -> None:
    """A row for each, on the scale of its stated range."""
    system, simulation = subject.system, subject.simulation
    stated, rows = system.parameter_box, np.arange(len(system.parameter_names))
    now = np.array([subject.certificate.parameter_bounds[name] for name in system.parameter_names])
    widths = np.ptp(stated, axis=1)

    def scaled(values: Array) -> Array:
        return np.asarray(0.5 + (values - stated.mean(axis=1)) / np.where(widths, widths, 1))

    thick = min(10, 60 / len(rows))
    axes.hlines(rows, *scaled(stated.T), color=PALE, lw=thick, label="stated")
    axes.hlines(rows, *scaled(now.T), color=BLUE, lw=thick, label="learned")
    axes.plot(scaled(now.mean(axis=1)), rows, "|", color=BLUE, ms=thick, mew=2)
    if simulation is not None:
        axes.plot(scaled(simulation.parameters), rows, "o", c=INK, mfc="w", ms=4, label="truth")
    for row, before, after in zip(rows, stated, now, strict=True):
        text = f"{_span(*after)}, from {_span(*before)}"
        text = f"{_span(*before)}, anew in each episode" if system.is_per_episode[row] else text
        if len(rows) <= 8:
            axes.annotate(text, (0, row), (0, thick / 2 + 3), textcoords="offset points", size=8)
    axes.set_yticks(rows, system.parameter_names)
    axes.set_xticks([0, 1], ["low", "high"])
    axes.set(title="The parameters", xlabel="stated range", ylim=(len(rows) - 0.5, -0.7))
    legend_below(axes)
