"""All that the data say of the unknowns and the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..errors import AssumptionError
from ..plant.system import System
from ..plant.unknown import SlopeUnknown, Unknown
from ..support.arrays import Array
from ..support.files import shaped
from ..support.threads import Lock, one_blas_thread
from . import replay
from .estimators import Estimator, KernelEstimator, SlopeEstimator
from .from_measurements import FromMeasurements, Measured
from .from_transitions import FromTransitions, Lender
from .gp.band import Band
from .transitions.causes import Usage
from .transitions.observed import Observed, Run, as_steps, signal_refutation
from .transitions.parameters import Parameters
from .transitions.rotated import RotatedParameters
from .transitions.steps import Steps
from .transitions.structure import structure


class BandRule(Protocol):
    """How wide bands are, and whether the paper's second GP is kept beside them."""

    @property
    def beta(self) -> str | float: ...
    @property
    def product(self) -> str: ...
    def beta_is_valid(self, unknown: Unknown) -> bool: ...


class Belief:
    """One estimator for each unknown; with the paper's second GP, one more for d^2 / 2.

    Whoever calls a method holds `lock`.
    """

    # Of the steps that the user has had no tally of, until a complaint is made. It is not saved.
    _unreported: Usage | None = Usage.of()
    was_moving = False  # Whether the reading changed in the last of the user's own steps.
    link: Any = None  # To the process that has these data, while it learns in the background.

    def __init__(
        self, system: System, delta: float, rule: BandRule, stored: Mapping[str, Array] = {}
    ) -> None:
        self._system, self.lock = system, Lock()
        unknowns = list(system.unknowns)
        if rule.product == "second-gp" and isinstance(d := unknowns[0], Unknown):
            unknowns.append(replace(d, norm_bound=d.norm_bound * d.max_value / 2))
        averages = bool(system.is_zero_mean.any() and system.parameter_names)
        share = delta / max(len(unknowns) + averages, 1)
        self._estimators: list[Estimator] = []
        for index, unknown in enumerate(unknowns):
            own = _prefixed(stored, f"gp{index}_")
            if stored and not own:
                raise KeyError(f"gp{index}_band")
            with one_blas_thread():
                if isinstance(unknown, SlopeUnknown):
                    self._estimators.append(SlopeEstimator(unknown, system, share, own))
                    continue
                trusted = index < len(system.unknowns) and rule.beta_is_valid(unknown)
                arguments = unknown, system, share, own, rule.beta, trusted
                self._estimators.append(KernelEstimator(*arguments))
        kind = (
            RotatedParameters if system.inverse_dynamics and system.parameter_names else Parameters
        )
        self.parameters = kind(system.parameter_box, share, stored)
        self._screen = replay.Screen(system, stored)
        self._measurements = FromMeasurements(system, self._estimators, self._screen)
        self._steps = FromTransitions(system, self._estimators, self.parameters, self._screen)
        self._steps.recent = Steps.stored(system, _prefixed(stored, "recent_"))
        self._steps.losses = shaped(stored.get("losses", np.zeros(2)), (2,), np.float64)
        self._steps.budget = shaped(stored.get("budget", self._steps.budget), (2,), np.int64).copy()
        credit = stored.get("run_budget", self._steps.run_budget)
        self._steps.run_budget = shaped(credit, (3,), np.float64).copy()
        self._run = Run(system, _prefixed(stored, "run_"))
        self.was_moving = bool(stored.get("was_moving", False))
        self.logged_rows = stored.get("logged_rows", np.empty(0, np.uint64))
        self._steps.refutation = str(stored.get("refutation", ""))
        self.count, tightened = map(int, stored.get("samples", (0, 0)))
        # `revision` moves on with all data, counted or not.
        self.revision, self._tightened = 0, -int(stored.get("is_loose", tightened < self.count))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_run": Run(state["_system"])} | state)

    def to_arrays(self) -> dict[str, Any]:
        self._measurements.absorb()
        arrays = {
            "samples": [self.count, self.count],
            "is_loose": self._tightened < self.revision,
            "refutation": self._steps.refutation,
            "was_moving": self.was_moving,
            "logged_rows": self.logged_rows,
            "losses": self._steps.losses,
            "budget": self._steps.budget,
            "run_budget": self._steps.run_budget,
            **{f"recent_{name}": part for name, part in self._steps.recent.to_arrays().items()},
            **{f"run_{name}": part for name, part in self._run.to_arrays().items()},
        }
        for index, estimator in enumerate(self._estimators):
            arrays |= {f"gp{index}_{name}": part for name, part in estimator.to_arrays().items()}
        return arrays | self.parameters.to_arrays() | self._screen.to_arrays()

    def add(self, batch: Measured) -> None:
        """Keep these measurements, which the caller gives up."""
        self._measurements.add(batch)
        self.count, self.revision = self.count + len(batch.states), self.revision + 1

    def absorb(self) -> None:
        """Take in the measurements that wait for a batch."""
        self._measurements.absorb()

    def add_steps(
        self, steps: Observed | Steps, origin: replay.Origin | None, is_counted: bool, lend: Lender
    ) -> Usage:
        """Learn from transitions. `lend` gives an integrator for those that need one."""
        runs: Sequence[tuple[Run, int]] = ()
        if isinstance(steps, Observed):
            if not len(steps.actions):
                return Usage.of()
            if refutation := signal_refutation(self._system, steps):
                self._steps.refutation = self._steps.refutation or refutation
                self.revision += 1
                return Usage.of()
            runs = steps.runs or [(self._run, len(steps.actions))]
            steps = as_steps(self._system, steps, self._run)
        before, usage = self.parameters.box, self._steps.add(steps, runs, origin, lend)
        self.count += usage.used * is_counted
        self.revision += bool(usage.used or (self.parameters.box != before).any())
        return usage

    def first_complaint(self, usage: Usage, fewest: int) -> str:
        """`Usage.complaint`, of these steps and all given here before. It is made once."""
        if self._unreported is None or not structure(self._system).formulas:
            return ""
        total = self._unreported.then(usage)
        complaint = total.complaint(fewest)
        self._unreported = None if complaint else total
        return complaint

    @property
    def information(self) -> float:
        """It grows as the bounds narrow, whatever narrows them."""
        self._measurements.absorb()
        total = self.parameters.information + sum(each.information for each in self._estimators)
        if not structure(self._system).is_direct:
            for band in self.last_bands:
                widths = band.nodes.width[..., 0] / (2 * band.unknown.max_value)
                total -= 2 * float(np.log(widths + 1e-9).mean())
        return total

    def residuals_fit(self) -> bool:
        """The monitor's cheap test, for use between certificates."""
        self._measurements.absorb()
        return not self._steps.refutation and all(each.residuals_fit() for each in self._estimators)

    @property
    def last_bands(self) -> tuple[Band, ...]:
        return tuple(estimator.band for estimator in self._estimators)

    def bands(self) -> tuple[Band, ...]:
        """The bands from every sample so far, each inside the one before."""
        if self._steps.refutation:
            raise AssumptionError(self._steps.refutation)
        if self._tightened < self.revision:
            self._measurements.absorb()
            with one_blas_thread():
                bands = [estimator.tighter() for estimator in self._estimators]
            for estimator, band in zip(self._estimators, bands, strict=True):
                estimator.band = band
            self._tightened = self.revision
        return self.last_bands


def _prefixed(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
