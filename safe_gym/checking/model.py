"""What a plant file states, in a form that a suspected cause can alter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..expressions.graph import Node, variable
from ..expressions.program import Evaluator, Program
from ..plant.stiff import StiffProgram
from ..plant.system import System
from ..support.arrays import Array

Scheme = Literal["exact", "euler", "semi-implicit"]


@dataclass(frozen=True, eq=False)
class Model:
    """Its variables are the system's, then the length of a step, then one free constant.

    The *constants* are the parameters, and that one if it has a range.
    """

    system: System
    dynamics: tuple[Node, ...]
    scheme: Scheme  # A map is one Euler step of length 1, at the rate next - x.
    substeps: int
    duration: float
    pace: Node | float  # A factor on every rate.
    constant_box: Array
    is_per_episode: Array
    disturbance_box: Array
    sensor_errors: Array
    model_error: Array
    unknown_scales: Array  # Factors on each unknown's bound and slope.

    @staticmethod
    def of(system: System) -> Model:
        is_map = system.time == "discrete"
        return Model(
            system=system,
            dynamics=tuple(row.node for row in system.dynamics),
            scheme="euler" if is_map else "exact",
            substeps=1,
            duration=1.0 if is_map else system.dt,
            pace=1.0,
            constant_box=system.parameter_box,
            is_per_episode=system.is_per_episode,
            disturbance_box=system.disturbance_box,
            sensor_errors=system.sensor_errors,
            model_error=system.model_error,
            unknown_scales=np.ones(len(system.unknowns)),
        )

    @property
    def duration_axis(self) -> int:
        return len(self.system.roles.names)

    @property
    def free(self) -> Node:
        return variable(self.duration_axis + 1)

    @property
    def has_free(self) -> bool:
        return len(self.constant_box) > len(self.system.parameter_names)

    @property
    def constant_axes(self) -> list[int]:
        return [*self.system.roles.parameters, *[self.duration_axis + 1] * self.has_free]

    def freed(self, low: float, high: float, dynamics: Sequence[Node] | None = None) -> Model:
        """With the free constant in this range."""
        return replace(
            self,
            dynamics=tuple(dynamics or self.dynamics),
            constant_box=np.vstack([self.constant_box, [low, high]]),
            is_per_episode=np.append(self.is_per_episode, False),
        )

    @cached_property
    def _changes(self) -> list[Node]:
        """The rates, in a time in which a step lasts 1."""
        is_map, span = self.system.time == "discrete", variable(self.duration_axis) * self.pace
        rows = enumerate(self.dynamics)
        return [(row - variable(axis) if is_map else row) * span for axis, row in rows]

    @cached_property
    def changes(self) -> Evaluator:
        return Program(self._changes).on_numbers()

    @cached_property
    def bounded_changes(self) -> Evaluator:
        return Program(self._changes).on_intervals()

    @cached_property
    def stiff_changes(self) -> StiffProgram:
        return StiffProgram(self._changes)

    @cached_property
    def walls(self) -> Array:
        system = self.system
        return np.where(system.turns[:, None] > 0, (-np.inf, np.inf), system.state_box)

    @cached_property
    def unknown_limits(self) -> tuple[Array, Array, Array]:
        """Each unknown's bound, its slopes, and by how much two values may differ beyond those."""
        system, scales = self.system, self.unknown_scales
        jumps = np.array([2 * each.tolerance for each in system.unknowns])
        bounds = system.unknown_box[:, 1]
        return scales * bounds, scales[:, None] * system.prior_slopes, scales * jumps
