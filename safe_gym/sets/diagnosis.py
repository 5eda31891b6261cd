"""Questions about a certified set. No proof rests on their answers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..support.arrays import Array


class Edge(NamedTuple):
    """One side of the certified set, such as "x high", and the share that each cause limits."""

    side: str
    reaches: float
    limits: dict[str, float]

    @property
    def limit(self) -> str:
        """The main cause: "data", "noise", "actuator", "constraint" or "grid"."""
        return max(self.limits, key=self.limits.__getitem__)


class Diagnosis(ABC):
    @abstractmethod
    def points(self) -> Array:
        """States spread evenly over the certified set."""

    @abstractmethod
    def frontier(self) -> Array:
        """Certified states next to one that is not certified but may be safe."""

    @abstractmethod
    def surely_safe(self, states: Array) -> Array:
        """Whether each state meets the constraints, whatever the unknowns within their bounds."""

    @abstractmethod
    def levels(self) -> tuple[float, float]:
        """(c, e) of the largest certified set of the form lyapunov <= c and constraints >= e."""

    @abstractmethod
    def edges(self) -> list[Edge]: ...

    @abstractmethod
    def why_empty(self) -> str:
        """The condition that failed, and what would help."""
