"""Options that swap a part of the certificate for the paper's own, or for a common shortcut."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from ..plant.system import System
from ..plant.unknown import Unknown
from ..support.arrays import choice, positive


@dataclass(frozen=True)
class Construction:
    """How bounds are built. The default is the only one to use outside a comparison.

    beta: "corrected"; "paper" (Theorems 1 to 3); or a fixed number, as other libraries use.
    product: d d' from the "interval" product of its factors, or the paper's "second-gp" on d^2/2.
    margins: "local" bounds for each cell, or also the "global" Lipschitz margins of Theorem 4.
    """

    beta: str | float = "corrected"
    product: str = "interval"
    margins: str = "local"

    def __post_init__(self) -> None:
        if isinstance(self.beta, str):
            choice(self.beta, ("corrected", "paper"), "beta")
        else:
            object.__setattr__(self, "beta", positive(self.beta, "beta"))
        choice(self.product, ("interval", "second-gp"), "product")
        choice(self.margins, ("local", "global"), "margins")

    def to_dict(self) -> dict[str, Any]:
        """As saved shields and results hold it."""
        return {"beta": self.beta, "product": self.product, "margins": self.margins}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """stored: what `to_dict` gave."""
        return cls(beta=stored["beta"], product=stored["product"], margins=stored["margins"])

    @property
    def checks_grid_points(self) -> bool:
        return self.product == "second-gp" or self.margins == "global"

    def beta_is_valid(self, unknown: Unknown) -> bool:
        """The paper's beta is wider than the corrected one exactly when noise is at most 1."""
        return self.beta == "corrected" or (self.beta == "paper" and unknown.noise <= 1)

    def void_reasons(self, system: System) -> tuple[str, ...]:
        """Why the guarantee does not hold with these options; empty if it does."""
        reasons = []
        if not all(self.beta_is_valid(d) for d in system.unknowns if isinstance(d, Unknown)):
            reasons.append(
                "the paper's beta is too narrow when noise > 1"
                if self.beta == "paper"
                else f"a fixed beta = {self.beta} is not a confidence bound"
            )
        if self.product == "second-gp":
            reasons.append("the second GP takes squared, hence biased, noise as sub-Gaussian")
        return tuple(reasons)
