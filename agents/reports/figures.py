"""The one figure of `train`, and that of `certify`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from safe_gym import Certificate, Shield

from . import curves, sets
from .style import BLUE, INK, render, styled
from .summary import Results


def _title(figure: Figure, title: str, shield: Shield) -> None:
    warning = "".join(f"\nNo guarantee: {reason}" for reason in shield.void_reasons)
    figure.suptitle(title[:200] + warning, x=0.01, ha="left", fontweight="bold")


def training(
    results: Results, title: str, shield: Shield, first: Certificate, simulation: Any
) -> bytes:
    with styled():
        figure = Figure(figsize=(12, 6.6))
        panels = figure.subplot_mosaic("aabbcc;dddeee")
        sets.band(panels["a"], shield, simulation)
        if len(shield.system.state_names) == 1:
            sets.growing_interval(panels["b"], shield.system, simulation, results["runs"][0])
        else:
            sets.plane(panels["b"], shield, simulation, first)
        sets.trajectories(panels["c"], shield, simulation, results["runs"])
        curves.returns(panels["d"], results)
        curves.violations(panels["e"], results)
        _title(figure, f"{results['settings']['algo'].upper()} on {title}", shield)
        return render(figure, "png")


def certification(
    shield: Shield,
    first: Certificate,
    simulation: Any,
    growth: Sequence[tuple[int, float]],
    safe_share_of_box: float | None,
) -> bytes:
    with styled():
        figure, is_line = Figure(figsize=(12, 7)), len(shield.system.state_names) == 1
        panels = figure.subplot_mosaic("ab;cd" if is_line else "aaabbb;ccddee")
        sets.band(panels["a"], shield, simulation)
        sets.band(panels["b"], shield, simulation, slope=True)
        sets.state_action_plane(panels["c"], shield, simulation)
        steps, shares = np.array(growth).T
        axes = panels["d"]
        axes.step(steps, 100 * shares, ".-", where="post", color=BLUE, label="S_n")
        if safe_share_of_box is not None:
            axes.axhline(100 * safe_share_of_box, color=INK, ls="--", lw=1, label="true safe set")
        axes.set(title="Growth (% of the state box)", xlabel="steps of exploration")
        axes.set_ylim(bottom=0)
        axes.legend()
        if not is_line:
            sets.plane(panels["e"], shield, simulation, first)
        _title(figure, f"{shield.system.name}, mode {shield.mode}", shield)
        return render(figure, "png")
