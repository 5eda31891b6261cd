"""What the shield needs from a representation of S_n and D_n. The grid is one such."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .arrays import Array
from .construction import Construction
from .gp.band import Band
from .plant.system import System


@dataclass(frozen=True)
class Problem:
    """All that a certificate is computed from."""

    system: System
    bands: Sequence[Band]
    mode: str
    construction: Construction

    def best_guess(self) -> Problem:
        """The same problem with no uncertainty left."""
        bands = [band.best_guess() for band in self.bands]
        return Problem(self.system, bands, self.mode, Construction())


class Edge(NamedTuple):
    """One side of S_n, such as "x high", and the share of it that each cause limits."""

    side: str
    reaches: float
    limits: dict[str, float]

    @property
    def limit(self) -> str:
        """The main cause: "data", "actuator", "constraint" or "grid"."""
        return max(self.limits, key=self.limits.__getitem__)


class CertifiedSet(ABC):
    """S_n and D_n, which never change once built. States are (N, n), float64 and C-ordered."""

    core_level: float | None
    cost: int  # The work of one `certify`, in cells or their like.

    @classmethod
    @abstractmethod
    def certify(cls, problem: Problem, previous: Any = None) -> CertifiedSet:
        """The set for these bands. It contains `previous`, a set of the same class."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, system: System, arrays: Mapping[str, Array]) -> CertifiedSet: ...

    @abstractmethod
    def to_arrays(self) -> dict[str, Any]: ...

    @abstractmethod
    def contains(self, states: Array) -> Array: ...

    @abstractmethod
    def project(self, states: Array, actions: Array) -> int:
        """Correct `actions` in place. Return -1, or the first row not finite or not in S_n."""

    @abstractmethod
    def action_boxes(self, state: Array) -> Array:
        """The certified actions at one state, as a union of boxes: (boxes, m, 2)."""

    @abstractmethod
    def backup(self, states: Array) -> Array:
        """One certified action for each state, all of which are in S_n."""

    @property
    @abstractmethod
    def share(self) -> float:
        """The volume of S_n over that of the state box."""

    @property
    @abstractmethod
    def state_tolerance(self) -> Array:
        """How far each state given to `project` may be from the true one."""

    @abstractmethod
    def points(self) -> Array:
        """States spread evenly over S_n."""

    @abstractmethod
    def frontier(self, problem: Problem) -> Array:
        """States of S_n next to a state that is not in it but may be safe."""

    @abstractmethod
    def surely_safe(self, problem: Problem, states: Array) -> Array:
        """Whether each state is in E_n."""

    @abstractmethod
    def levels(self, problem: Problem) -> tuple[float, float]:
        """(c, e) of the largest {V <= c} and E_n(e) whose intersection lies in S_n."""

    @abstractmethod
    def edges(self, problem: Problem) -> list[Edge]: ...

    @abstractmethod
    def why_empty(self, problem: Problem) -> str:
        """The condition that failed, and what would help."""
