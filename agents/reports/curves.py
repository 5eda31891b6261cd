"""Panels that follow training: the mean over seeds, with the range shaded."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from safe_gym.support.arrays import Array

from ..training.layers import EPISODE_COLUMNS
from .style import BLUE, INK, legend_below, line_of
from .summary import Results, by_method

_POINTS = 200


def _episode_column(run: Results, name: str) -> Array:
    rows = np.reshape(run["episodes"], (-1, len(EPISODE_COLUMNS)))
    return rows[:, EPISODE_COLUMNS.index(name)]


def _over_steps(
    axes: Axes, results: Results, title: str, curve: Callable[[Results, Array], Array | None]
) -> None:
    steps = np.linspace(0, results["settings"]["steps"], _POINTS)
    for method, runs in by_method(results).items():
        curves = [each for run in runs if (each := curve(run, steps)) is not None]
        if curves:
            line = line_of(method)
            axes.plot(steps, np.mean(curves, axis=0), label=method, **line)
            band = np.min(curves, axis=0), np.max(curves, axis=0)
            axes.fill_between(steps, *band, alpha=0.15, lw=0, color=line["color"])
    axes.set(title=title, xlabel="steps")
    legend_below(axes)


def returns(results: Results, axes: Axes) -> None:
    copies = results["settings"]["n_envs"]  # Episodes that end on one step are one point.

    def curve(run: Results, steps: Array) -> Array | None:
        ends, values = _episode_column(run, "step"), _episode_column(run, "return")
        if not len(ends):
            return None
        ends, together = np.unique(-(-ends // copies) * copies, return_inverse=True)
        values = np.bincount(together, values) / np.bincount(together)
        window = np.ones(max(len(ends) // 30, 1))
        smooth = np.convolve(values, window, "same") / np.convolve(ends > 0, window, "same")
        return np.asarray(np.interp(steps, ends, smooth))

    _over_steps(axes, results, "Return of training episodes", curve)
    if not axes.lines:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "No episode has ended", ha="center", transform=axes.transAxes)


def violations(results: Results, axes: Axes) -> None:
    def curve(run: Results, steps: Array) -> Array:
        ends = [0, *_episode_column(run, "step"), run["steps"]]
        totals = [0, *_episode_column(run, "total_violations"), run["violations"]]
        return np.asarray(np.interp(steps, ends, totals))

    _over_steps(axes, results, "Violations so far (steps)", curve)
    most = max((run["violations"] for run in results["runs"]), default=0)
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(-0.2, max(2 * most, 10))
    axes.yaxis.set_major_formatter("{x:,.0f}")


def certified(results: Results, axes: Axes) -> None:
    def curve(run: Results, steps: Array) -> Array | None:
        if not run.get("growth"):
            return None
        times, shares = np.array(run["growth"]).T[:2]
        latest = np.maximum(np.searchsorted(times, steps, side="right") - 1, 0)
        return np.asarray(100 * shares[latest])

    is_estimate = any("share_samples" in run for run in results["runs"])
    _over_steps(axes, results, _growth_title(is_estimate), curve)
    axes.set_ylim(bottom=0)


def exploration(
    growth: Sequence[tuple[int, float]], ceiling: float | None, is_estimate: bool, axes: Axes
) -> None:
    steps, shares = np.array(growth).T
    axes.step(steps, 100 * shares, where="post", color=BLUE, lw=2, label="certified")
    if ceiling is not None:
        axes.axhline(100 * ceiling, color=INK, ls="--", lw=1, label="with the truth known")
    axes.set(title=_growth_title(is_estimate), xlabel="steps of exploration")
    axes.set_ylim(0, 110 * max(*shares, ceiling or 0))
    legend_below(axes)


def _growth_title(is_estimate: bool) -> str:
    return f"Certified set (% of the state box{', sampled' * is_estimate})"
