"""The one figure of `train`, and that of `certify`."""

from collections.abc import Sequence
from functools import partial

from safe_gym.plant.unknown import Unknown

from . import curves, flight, learned, sets
from .cuts import Subject
from .style import Panel, laid_out, render, styled
from .summary import Results


def _picture(panels: Sequence[Panel], title: str, subject: Subject) -> bytes:
    with styled():
        figure = laid_out(panels)
        warning = "".join(f"\nNo guarantee: {reason}" for reason in subject.shield.void_reasons)
        figure.suptitle(title[:200] + warning, x=0.01, ha="left", fontweight="bold")
        return render(figure, "png")


def training(results: Results, title: str, subject: Subject) -> bytes:
    runs = results["runs"]
    subject.take_signals_of(runs[0]["trajectory"][0])
    interval: Panel = partial(sets.growing_interval, subject, runs[0])
    # A run notes how far its set reaches for any signals, which one layout's ground would belie.
    can_show_growth = bool(runs[0]["growth"]) and not subject.system.signal_names
    certified = sets.slices(subject) if can_show_growth else sets.overview(subject)
    panels: list[Panel] = [
        *learned.panels(subject),
        *(certified or [interval]),
        partial(sets.trajectories, subject, runs),
        *flight.panels(subject),
        partial(curves.returns, results),
        partial(curves.violations, results),
    ]
    return _picture(panels, f"{results['settings']['algo'].upper()} on {title}", subject)


def certification(
    subject: Subject, growth: Sequence[tuple[int, float]], ceiling: float | None
) -> bytes:
    """`ceiling` is the share of the box that is certified with the truth known."""
    panels, unknowns = learned.panels(subject), subject.system.unknowns
    if len(unknowns) == 1 and isinstance(unknowns[0], Unknown):
        panels.insert(1, partial(learned.band, subject, 0, slope=True))
    panels += sets.overview(subject) + flight.panels(subject)
    if len(growth) > 1:
        panels.append(partial(curves.exploration, growth, ceiling, not subject.is_grid))
    return _picture(panels, f"{subject.system.name}, mode {subject.shield.mode}", subject)
