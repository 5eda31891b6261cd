"""Results as rows of text: one for each method, or one for each episode."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..training.layers import EPISODE_COLUMNS

Results = Mapping[str, Any]

_RESAMPLES = 10_000
_FEWEST_SEEDS = 3  # The bootstrap of two would only give their range, which misses half the time.

_COLUMNS: dict[str, tuple[Callable[[Results], Any], str]] = {
    "Violations in training": (lambda run: run["violations"], "{:,.0f}"),
    "Final return": (lambda run: run["return"], "{:.4g}"),
    "Steps corrected": (lambda run: run["corrected_share"], "{:.1%}"),
    "Safe set certified": (lambda run: run["certified_share"], "{:.1%}"),
    "Violating steps, shield off": (
        lambda run: (off := run.get("shield_off", run["evaluation"]))["violations"] / off["steps"],
        "{:.1%}",
    ),
}


def by_method(results: Results) -> dict[str, list[Results]]:
    groups: dict[str, list[Results]] = {}
    for run in results["runs"]:
        groups.setdefault(run["method"], []).append(run)
    return groups


def interval(values: Sequence[float]) -> tuple[float, float]:
    """The 95% percentile-bootstrap interval of the mean."""
    if min(values) == max(values):
        return values[0], values[0]
    means = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))).mean(axis=1)
    low, high = np.quantile(means, [0.025, 0.975])
    return float(low), float(high)


def _cell(runs: list[Results], read: Callable[[Results], Any], pattern: str) -> str:
    try:
        values = [read(run) for run in runs]
    except KeyError:  # A method with no shield certifies nothing.
        return "-"
    mean = pattern.format(np.mean(values))
    if len(values) < _FEWEST_SEEDS:
        return mean
    low, high = map(pattern.format, interval(values))
    return mean if low == high else f"{mean} [{low}, {high}]"


def table(results: Results) -> list[list[str]]:
    """A header, then each method's means over seeds, with intervals if there are enough seeds."""
    rows = [["Method", "Seeds", *_COLUMNS]]
    for method, runs in by_method(results).items():
        rows.append([method, str(len(runs)), *(_cell(runs, *each) for each in _COLUMNS.values())])
    return rows


def caveats(results: Results) -> list[str]:
    lines = [
        f"{method} has no guarantee: {'; '.join(runs[0]['void_reasons'])}."
        for method, runs in by_method(results).items()
        if runs[0]["void_reasons"]
    ]
    if any(1 < len(runs) < _FEWEST_SEEDS for runs in by_method(results).values()):
        lines.append(f"A method with fewer than {_FEWEST_SEEDS} seeds gets no interval.")
    if counted_by := results["settings"].get("violations_by"):
        lines.append(f"Violations are counted by {counted_by}.")
    if counts := [run["share_samples"] for run in results["runs"] if "share_samples" in run]:
        lines.append(f"Certified shares are estimated from {min(counts):,} random safe states.")
    return lines


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula; an apostrophe stops that."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return "'" * is_formula + cell


def episodes_csv(results: Results, plant: str) -> bytes:
    buffer = io.StringIO()
    writer, names = csv.writer(buffer), [_as_text(results["settings"]["name"]), _as_text(plant)]
    writer.writerow(["method", "seed", "episode", *EPISODE_COLUMNS, "name", "plant", "format"])
    for run in results["runs"]:
        for index, row in enumerate(run["episodes"]):
            writer.writerow([run["method"], run["seed"], index, *row, *names, results["format"]])
    return buffer.getvalue().encode(errors="replace")
