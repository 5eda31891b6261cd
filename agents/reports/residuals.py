"""The figure of `check`: how much of its room each step uses, and where the steps were."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from safe_gym.checking import coverage
from safe_gym.checking.verdict import Verdict, percent

from . import style

_MOST_EQUATIONS = 8


def figure(verdict: Verdict) -> bytes:
    """A panel for each equation, or for the worst few of many."""
    axes = np.flatnonzero(verdict.system.is_measured).tolist()
    shown = sorted(sorted(axes, key=verdict.worst, reverse=True)[:_MOST_EQUATIONS])
    panels = [partial(_residuals, verdict, axis) for axis in shown]
    with style.styled():
        return style.render(style.laid_out([*panels, partial(_visits, verdict)]), "png")


def _residuals(verdict: Verdict, axis: int, axes: Axes) -> None:
    found, (share, number, gap, room) = verdict.fit.residuals, verdict.worst(axis)
    numbers, shares = (
        each[found.is_tested] for each in (verdict.fit.steps.numbers, found.shares[:, axis])
    )
    axes.axhspan(-1, 1, color=style.SKY, alpha=0.2, lw=0, label="allowed")
    for which, colour, label in (
        (abs(shares) <= 1, style.BLUE, "fits"),
        (abs(shares) > 1, style.RED, "refutes"),
    ):
        if which.any():
            axes.plot(numbers[which], shares[which], ".", ms=2.5, color=colour, label=label)
    axes.plot(number, gap / room, "o", ms=9, mfc="none", color=style.INK, label="worst")
    axes.set_ylim(np.array([-1.15, 1.15]) * max(share, 1))
    axes.set_title(f"{verdict.system.state_names[axis]}: room used, {percent(share)}")
    axes.set(xlabel=verdict.unit, ylabel="residual, as a share of the room")
    style.legend_below(axes)


def _visits(verdict: Verdict, axes: Axes) -> None:
    seen = coverage.visits(verdict.system, verdict.tested_steps)
    counts = np.array([coverage.counts(shares) for _, shares in seen.values()])
    shades = np.where(counts, 0.25 + 0.75 * counts / counts.max(axis=1, keepdims=True), 0.0)
    for row, shade in enumerate(shades):
        extent = (0.0, 1.0, row + 0.4, row - 0.4)
        axes.imshow(shade[None], "Blues", vmin=0, vmax=1, extent=extent, aspect="auto")
    labels = [f"{name} [{low:.3g}, {high:.3g}]" for name, ((low, high), _) in seen.items()]
    axes.set_yticks(range(len(seen)), labels, fontsize=min(9.5, 150 / len(seen)))
    axes.set(ylim=(len(seen) - 0.5, -0.5), xlabel="share of the range")
    axes.set_title("Visits (white: never)")
