"""What the shield needs from a certified set: acting and saving."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import SafeGymError
from ..expressions.interval import Interval
from ..learning.estimators import stored_band
from ..learning.gp.band import Band
from ..plant.system import System
from ..support.arrays import Array
from ..support.files import shaped
from .construction import Construction
from .diagnosis import Diagnosis
from .diagnosis import Edge as Edge  # Stored certificates name it here.


@dataclass(frozen=True)
class Problem:
    """All that a certificate is computed from. `parameters` has a (low, high) row for each.

    If `spokes` is [S | c], the true parameters also lie in c + S [-1, 1].
    """

    system: System
    bands: Sequence[Band]
    mode: str
    construction: Construction
    parameters: Array = field(default_factory=lambda: np.empty((0, 2)))
    spokes: Array | None = None

    @property
    def ranges(self) -> list[Interval]:
        """The parameters, then the disturbances: the arguments that follow the unknowns."""
        return [Interval(*ends) for ends in (*self.parameters, *self.system.disturbance_box)]

    def best_guess(self) -> Problem:
        """The same problem with nothing left to learn."""
        bands = [band.best_guess() for band in self.bands]
        middles = self.parameters.mean(axis=1) if self.spokes is None else self.spokes[:, -1]
        box = np.column_stack([middles, middles])
        return replace(self, bands=bands, construction=Construction(), parameters=box, spokes=None)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"certified_parameters": self.parameters}
        if self.spokes is not None:
            arrays["certified_spokes"] = self.spokes
        for index, band in enumerate(self.bands):
            arrays[f"certified_band{index}"] = np.array([band.nodes.low, band.nodes.high])
        return arrays

    def with_stored_bounds(self, arrays: Mapping[str, Array]) -> Problem:
        bands = [
            stored_band(band, arrays[f"certified_band{index}"])
            for index, band in enumerate(self.bands)
        ]
        box = self.system.parameter_box
        parameters = shaped(arrays.get("certified_parameters", box), box.shape, np.float64)
        if (spokes := arrays.get("certified_spokes")) is not None:
            spokes = shaped(spokes, (len(box), len(box) + 1), np.float64)
            if not np.isfinite(spokes).all():
                raise ValueError("certified_spokes is not finite")
        return replace(self, bands=bands, parameters=parameters, spokes=spokes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"parameters": np.empty((0, 2))} | state)  # Format 1 had none.


class CertifiedSet(ABC):
    """The certified states and their actions, which never change once built.

    States are observations, a row each, float64 and C-ordered. Each entry is within its sensor's
    error of the truth, and angles may lie outside their box.
    """

    core_level: float | None
    cost: int  # The work of one `certify`, in cells or their like.
    is_sampled = False  # Whether `share` is only an estimate.
    memory_width = 0  # The numbers that a pilot must keep for each copy of the plant.
    budget: int | None = None  # The most plans that a pilot checks in a step, if it checks any.

    @classmethod
    @abstractmethod
    def certify(cls, problem: Problem, previous: Any = None) -> CertifiedSet:
        """The set for these bounds. `previous` is of the same class, and a grid contains it."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, system: System, arrays: Mapping[str, Array]) -> CertifiedSet: ...

    @abstractmethod
    def to_arrays(self) -> dict[str, Any]: ...

    def with_budget(self, budget: int) -> CertifiedSet:
        raise SafeGymError('budget: only method "tube" has one; a grid just reads a table')

    @abstractmethod
    def contains(self, states: Array) -> Array: ...

    @abstractmethod
    def project(self, states: Array, actions: Array) -> int:
        """Correct `actions` in place. Return -1, or the first row not finite or not certified."""

    def begin(self, states: Array, memory: Array) -> Array:
        """Whether each start is proved. Fill its row of `memory`, which comes as zeros."""
        return self.contains(states)

    @abstractmethod
    def steer(self, states: Array, actions: Array, memory: Array, lost: Array) -> int:
        """One step of each copy's pilot, on finite numbers: update `actions` and `memory` in place.

        `memory` may come from an earlier set of the same shield. Mark in `lost` each row whose
        observation the last proof rules out, and return how many there are.
        """

    @abstractmethod
    def warm_up(self) -> None:
        """Compile, and work out, all that a pilot's step may need."""

    @abstractmethod
    def warm_up_certifying(self, problem: Problem) -> None:
        """Compile and import all that the next `certify` may need."""

    def pending(self, memory: Array) -> Array:
        """For each row of a memory, the past actions that `System.pending` lists."""
        return np.empty((len(memory), 0))

    def last_signals(self, memory: Array) -> tuple[Array, int]:
        """The signals as one pilot last read them, and the steps since."""
        return np.empty(0), 0

    def hidden_bounds(self, memory: Array) -> Array:
        """With hidden states, a (low, high) row for every state at one pilot's last reading."""
        return np.empty((0, 2))

    @abstractmethod
    def action_boxes(self, state: Array) -> Array:
        """The certified actions at one state, as a union of boxes: (boxes, m, 2)."""

    @abstractmethod
    def backup(self, states: Array) -> Array:
        """One certified action for each state, all of which are certified."""

    @property
    @abstractmethod
    def share(self) -> float:
        """The set's volume over that of the state box."""

    @property
    def is_empty(self) -> bool:
        return not self.share

    @property
    @abstractmethod
    def state_tolerance(self) -> Array:
        """How far each state given to `project` may be off, besides its sensor's error."""

    @abstractmethod
    def diagnosis(self, problem: Problem) -> Diagnosis: ...
