"""`check`: whether steps refute a plant file, and all that is said of it. See docs/checking.md."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..expressions.formula import evaluate
from ..plant.stiffness import stiffness
from ..plant.system import System
from ..support.arrays import Array
from ..support.threads import one_blas_thread
from . import coverage
from .causes import likely_causes
from .fitting import Fit, best_fit, improved, middle
from .model import Model
from .readings import is_inside
from .resets import unmarked_resets
from .residuals import window
from .suspects import Case
from .transitions import Transitions, spread_rows
from .widening import Cause, least_model_error, rounded

_FIRST_SAMPLE = 192
_WORK = 2e6  # Steps, times the square of the number of variables.
_FEWEST_STEPS, _MOST_STEPS, _STRETCH = 300, 100_000, 96


def affordable_steps(system: System) -> int:
    """How many steps take about as long to check as those of any other plant."""
    cost = len(system.roles.names) ** 2 * max(min(stiffness(system), 100.0), 1.0)
    cost *= 1 if system.is_measured.all() else 4
    return int(np.clip(_WORK / cost, _FEWEST_STEPS, _MOST_STEPS))


class Verdict:
    """What some steps say of a plant file. Causes are sought only when they are asked for.

    unit: what the steps' `numbers` count, as "step" or "row".
    quick: stop once the steps fit, without looking for the constants that fit best.
    every_step: test them all, however long that takes.
    are_resets_marked: False if a step may really be a reset.
    """

    def __init__(
        self,
        system: System,
        given: Transitions,
        unit: str = "step",
        *,
        quick: bool = False,
        every_step: bool = False,
        are_resets_marked: bool = True,
    ) -> None:
        self.system, self.unit, self.notes = system, unit, list[str]()
        if given.size > (most := given.size if every_step else affordable_steps(system)):
            self.notes.append(f"Of {given.size:,} {unit}s, {most:,} were taken, spread evenly")
        self._case = Case.of(Model.of(system), given.take(spread_rows(given.size, most, _STRETCH)))
        with one_blas_thread():
            self.fit = fitted(self._case, 1.0 if quick else 0.0)
            if 1 < self.fit.share < np.inf and not are_resets_marked:
                self._excuse_resets()
            if 1 < self.fit.share < np.inf:
                self._excuse_unsafe_steps()
        self.signal_faults = _signal_faults(system, self._case.given, unit)

    def _excuse_resets(self) -> None:
        given, is_reset = self._case.given, unmarked_resets(self._case.model, self._case.steps)
        if not is_reset.any():
            return
        follows = np.append(False, is_reset[:-1])
        given = given.without(is_reset)._replace(
            continues=given.continues & ~follows, episodes=given.episodes + np.cumsum(follows)
        )
        self._case = self._case._replace(given=given)
        self.fit = fitted(self._case, 0.0)
        self.notes.append(
            f"{is_reset.sum():,} lone jumps are taken for resets, the first at {self.unit} "
            f"{given.numbers[is_reset][0]:,}. With an `episode` column, they would be tested"
        )

    def _excuse_unsafe_steps(self) -> None:
        """A shield never goes beyond a constraint, so a crash there needs no model."""
        is_unsafe, is_tested = _are_unsafe(self.fit), self.fit.residuals.is_tested
        if (
            not (is_tested & is_unsafe).any()
            or (is_tested & ~is_unsafe).mean() < is_tested.mean() / 5
        ):
            return
        case = self._case._replace(given=self._case.given.without(is_unsafe))
        if (fit := fitted(case, 0.0)).share <= 1:
            self.notes.append(
                f"The equations fail beyond a constraint, so {(is_tested & is_unsafe).sum():,} "
                f"{self.unit}s there are left out. Do not let a shield learn from such steps"
            )
            self._case, self.fit = case, fit

    @property
    def given(self) -> Transitions:
        """The steps that were taken for the check, less those that it excused."""
        return self._case.given

    @property
    def tested(self) -> int:
        return int(self.fit.residuals.is_tested.sum())

    @property
    def is_refuted(self) -> bool:
        return bool(self.signal_faults) or 1 < self.fit.share < np.inf

    @cached_property
    def causes(self) -> list[Cause]:
        with one_blas_thread():
            return likely_causes(self._case, self.fit) if self.fit.share > 1 else []

    @cached_property
    def model_error(self) -> dict[str, float]:
        """The least that explains the steps, by state."""
        with one_blas_thread():
            return least_model_error(self.fit) if self.fit.share > 1 else {}

    def worst(self, axis: int) -> tuple[float, int, float, float]:
        """Of an equation: its greatest share, the number of that step, its gap, and its room."""
        found = self.fit.residuals
        gaps, rooms = found.gaps[..., axis], found.rooms[..., axis]
        shares = np.abs(gaps) / np.where(rooms > 0, rooms, np.inf)
        at = np.unravel_index(shares.argmax(), shares.shape)
        return (
            float(shares[at]),
            int(self.fit.steps.numbers[at[0]]),
            float(gaps[at]),
            float(rooms[at]),
        )

    @property
    def tested_steps(self) -> Transitions:
        return self.fit.steps.take(np.flatnonzero(self.fit.residuals.is_tested))

    @property
    def unvisited(self) -> list[str]:
        return coverage.unvisited(self.system, self.tested_steps)

    def why_untested(self) -> str:
        """How many steps were not tested, for each reason."""
        steps, model, left = self.fit.steps, self.fit.model, ~self.fit.residuals.is_tested
        ends = np.hstack([each[:, self.system.is_measured] for each in steps[:2]])
        error = steps.state_error + model.sensor_errors
        reasons = {
            "that ended an episode, or lack an end or an input": np.isnan(
                np.hstack([ends, steps.actions])
            ).any(axis=1),
            "at a wall of the box, or beyond it": ~(
                is_inside(model, steps.states, error) & is_inside(model, steps.next_states, error)
            ),
            "whose path may touch a wall": left,
        }
        parts = []
        for reason, which in reasons.items():
            parts += [f"{(left & which).sum():,} {reason}"] * bool((left & which).any())
            left = left & ~which
        return "; ".join(parts)

    def findings(self) -> list[str]:
        """What fails, why, and what would explain it, in a sentence or a list item each."""
        lines = [f"{fault}." for fault in self.signal_faults]
        if self.fit.share <= 1:
            return lines
        if self.tested:
            axis = int(np.abs(self.fit.residuals.shares).max(axis=0).argmax())
            _, number, gap, room = self.worst(axis)
            lines.append(
                f"At {self.unit} {number:,}, {self.system.state_names[axis]} is {abs(gap):.2g} "
                f"from where its equation puts it, and the stated bounds allow {room:.2g}."
            )
        whole = [each for each in self.causes if each.share <= 1]
        for cause in (each for each in self.causes if each.share > 1):
            lines.append(
                f"This explains a part, and brings the worst share from {percent(self.fit.share)} "
                f"to {percent(cause.share)}: {cause.words}."
            )
        if whole:
            lines.append(
                "Each of these would explain the data:"
                if whole[1:]
                else "This would explain the data:"
            )
            lines += [f"- {each.words}." for each in whole]
        elif self.tested:
            lines.append(
                "No other dt, delay, sign, integrator, number or range explains all of the data. "
                "A term or a state may be missing."
            )
        if self.model_error:
            table = ", ".join(f"{name} = {size:g}" for name, size in self.model_error.items())
            lines.append(
                f"The smallest that explains them as they are: model_error = {{ {table} }}"
            )
        return lines


def percent(share: float) -> str:
    return f"{share:.0%}" if share < 10 else f"{rounded(share, round):,.0f} times"


def fitted(case: Case, enough: float) -> Fit:
    """A sample finds the constants roughly. If it already refutes the model, so would more."""
    model, steps = case.model, case.steps
    start = middle(model.constant_box)
    if steps.size > 2 * _FIRST_SAMPLE and len(start):
        rows = spread_rows(steps.size, _FIRST_SAMPLE, max(window(model, steps), 16))
        rough = best_fit(model, steps.take(rows), start, enough)
        start = rough.usual
        if 1 < rough.share < np.inf:
            return improved(Fit.at(model, steps, start))
    return best_fit(model, steps, start, enough)


def _are_unsafe(fit: Fit) -> Array:
    """Whether a step starts or ends beyond a constraint, with all that is unseen at its middle."""
    system, steps, roles = fit.model.system, fit.steps, fit.model.system.roles
    values = np.tile(system.variable_box.mean(axis=1), (steps.size, 1))
    values[:, roles.parameters], values[:, roles.inputs] = fit.constants, steps.actions
    is_unsafe = np.zeros(steps.size, bool)
    for states, signals in ((steps.states, steps.signals), (steps.next_states, steps.next_signals)):
        values[:, roles.states] = np.where(system.is_measured, states, values[:, roles.states])
        values[:, roles.signals] = signals
        is_unsafe |= (evaluate(system.constraints, values) < 0).any(axis=1)
    return is_unsafe


def _signal_faults(system: System, steps: Transitions, unit: str) -> list[str]:
    faults = []
    for axis, name in enumerate(system.signal_names):
        start, end = steps.signals[:, axis], steps.next_signals[:, axis]
        error, (low, high) = steps.signal_error[:, axis], system.signal_box[axis]
        least, most = np.fmin(start, end), np.fmax(start, end)
        beyond = np.nan_to_num(np.fmax(low - least, most - high) - error)
        if beyond.max() > 0:
            needed = f"[{min(np.nanmin(least), low):.6g}, {max(np.nanmax(most), high):.6g}]"
            faults.append(
                f"The signal {name} leaves its range, furthest at {unit} "
                f"{steps.numbers[beyond.argmax()]:,}. The data need range = {needed}"
            )
        lasted = system.dt * (1 + np.abs(steps.lateness))
        rates = np.nan_to_num((np.abs(end - start) - 2 * error) / lasted)
        if rates.max() > system.signal_rates[axis]:
            faults.append(
                f"The signal {name} changes faster than its rate, most at {unit} "
                f"{steps.numbers[rates.argmax()]:,}. The data need rate = {rounded(rates.max()):g}"
            )
    return faults
