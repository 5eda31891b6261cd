"""Everything that decides the result of a comparison."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any, Literal

from gymnasium import spaces

from safe_gym import Construction, SafeGymError
from safe_gym.support.arrays import choice, positive, whole

from ..training.penalty import Penalty
from .plant import Plant

ALGORITHMS = ("ppo", "sac", "td3", "a2c", "dqn")

DEFAULT_PENALTY = 0.3
DEFAULT_LAGRANGIAN_RATE = 0.01
EVALUATION_EPISODES, EVALUATION_SEED = 10, 1_000_000

_ROLLOUT = 1000
_FEW_STATES = 3  # Up to this, SB3's own start learns well enough.
_MOST_EXPLORATION = 2000
_LARGEST_SEED = 2**31 - 1


def require_seed(seed: int) -> int:
    if whole(seed, "seed", least=0) > _LARGEST_SEED:
        raise SafeGymError(f"seed: must be at most {_LARGEST_SEED}")
    return seed


def _require_fitting(algo: str, space: spaces.Space[Any]) -> None:
    others: tuple[str, ...]
    if isinstance(space, spaces.Box):
        actions, others = "are continuous", ("sac", "td3")
    elif isinstance(space, spaces.Discrete):
        actions, others = "are one finite input", ("dqn",)
    else:
        actions, others = "are several finite inputs", ()
    if algo not in (fitting := ("ppo", "a2c", *others)):
        raise SafeGymError(
            f"algo: {algo} cannot serve this plant, whose actions {actions}. "
            f"Use one of {', '.join(fitting)}"
        )


def method_setting(method: str) -> dict[str, str]:
    """The default is left out, so that folders from before the setting keep their names."""
    return {} if method == "auto" else {"method": method}


@dataclass(frozen=True)
class Settings:
    plant: Plant
    methods: tuple[str, ...]
    seeds: tuple[int, ...]
    algo: str = "ppo"
    steps: int = 30_000
    name: str = ""
    delta: float = 0.01
    mode: str = "invariant"
    n_envs: int = 1
    construction: Construction = field(default_factory=Construction)
    penalty: float = DEFAULT_PENALTY
    lagrangian_rate: float = DEFAULT_LAGRANGIAN_RATE
    correction_penalty: float | Literal["auto"] = 0.0
    method: str = "auto"  # Of the certificate. `methods` are those compared.

    def __post_init__(self) -> None:
        _require_fitting(choice(self.algo, ALGORITHMS, "algo"), self.plant.action_space)
        whole(self.steps, "steps", least=whole(self.n_envs, "n_envs"))
        for seed in self.seeds:
            require_seed(seed)
        for key in ("penalty", "lagrangian_rate"):
            positive(getattr(self, key), key, or_zero=True)
        Penalty.for_corrections(self.correction_penalty)

    @property
    def title(self) -> str:
        return self.name or self.plant.system.name

    @property
    def exploration_steps(self) -> int:
        return min(self.steps // 10, _MOST_EXPLORATION)

    @property
    def rollout(self) -> int:
        """PPO's steps between updates, in each copy of the environment."""
        return 10 * max(_ROLLOUT // (10 * self.n_envs), 2)

    @property
    def starts_at_rest(self) -> bool:
        system = self.plant.system
        is_large = len(system.state_names) > _FEW_STATES and not system.is_finite.any()
        return is_large and self.algo in ("ppo", "a2c")

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """Where we depart from SB3's defaults, which suit budgets of a million steps."""
        batch = self.rollout * self.n_envs // 5
        off_policy = {
            "buffer_size": min(self.steps, 10**6),
            "policy_kwargs": {"net_arch": [64] * 2},
        }
        options: dict[str, dict[str, Any]] = {
            "ppo": {"n_steps": self.rollout, "batch_size": batch, "learning_rate": 1e-3},
            "a2c": {},
            "sac": off_policy,
            "td3": off_policy,
            "dqn": {**off_policy, "learning_rate": 1e-3, "target_update_interval": 500},
        }
        quiet = {"policy_kwargs": {"log_std_init": -1.0}} if self.starts_at_rest else {}
        return {"gamma": 0.98, **options[self.algo], **quiet}

    def describe(self) -> dict[str, Any]:
        """The settings as they read back from JSON."""
        data = vars(self) | self.plant.describe() | {"construction": self.construction.to_dict()}
        del data["method"]
        derived = {key: getattr(self, key) for key in ("exploration_steps", "hyperparameters")}
        if self.plant.violations_by:
            derived["violations_by"] = self.plant.violations_by
        return dict(json.loads(json.dumps(data | derived | method_setting(self.method))))
