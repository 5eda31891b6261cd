"""How much of the true safe set a shield certifies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from safe_gym import Shield, System
from safe_gym.support.arrays import Array, lattice

from .referee import is_at_goal, surely_broken

_POINTS_PER_AXIS = {1: 20_001, 2: 401, 3: 61}
_DRAWS, _SAMPLES = 20_000, 1000


class Share(NamedTuple):
    value: float
    samples: int | None  # How many random states it is estimated from; None for a fine lattice.

    def entries(self) -> dict[str, Any]:
        """As results.json holds it."""
        counted = {} if self.samples is None else {"share_samples": self.samples}
        return {"certified_share": self.value, **counted}

    def __str__(self) -> str:
        if self.samples is None:
            return f"{self.value:.1%}"
        return f"about {self.value:.1%} (estimated from {self.samples:,} samples)"


def certified_share(shield: Shield, simulation: Any) -> Share:
    """Among the states that meet the constraints, and where an episode has not ended.

    A hidden state lies in its `start`, and the signals anywhere in their ranges.
    With no `simulation` to know the truth, it is among the observations that may meet them.
    """
    # A tube searches for a plan at each point, so a lattice is too dear even with few states.
    system, is_sampled = shield.system, shield.method != "grid"
    truths = _drawn(system, system.start_box) if is_sampled else _centres(system)
    points = system.observation_of(*np.hsplit(truths, [len(system.state_names)]))
    if simulation is None:
        points = points[~surely_broken(system, points).any(axis=1) & ~is_at_goal(system, points)]
    else:
        points = points[simulation.is_safe(truths) & ~simulation.is_at_goal(truths)]
    points = points[:_SAMPLES] if is_sampled else points
    value = float(np.mean(shield.contains(points))) if len(points) else 0.0
    return Share(value, len(points) if is_sampled else None)


def safe_share_of_box(simulation: Any) -> float:
    system = simulation.system
    is_small = len(system.state_names) in _POINTS_PER_AXIS and not system.signal_names
    points = _centres(system) if is_small else _drawn(system, system.state_box)
    return float(np.mean(simulation.is_safe(points)))


def _drawn(system: System, box: Array) -> Array:
    """States in this box, and then signals."""
    low, high = np.concatenate([box, system.signal_box]).T
    return np.random.default_rng(0).uniform(low, high, (_DRAWS, len(low)))


def _centres(system: System) -> Array:
    count = _POINTS_PER_AXIS[len(system.state_names)]
    shares = (np.arange(count) + 0.5) / count
    return lattice(low + shares * (high - low) for low, high in system.state_box)
