"""Starts a policy of many states near rest, for every method alike.

The middle of a quadrotor's thrusts sends it to the ceiling, where there is no reward to follow.
"""

from typing import Any

import torch

from safe_gym import System
from safe_gym.sets.tube.search.resting import resting_action


def start_at_rest(policy: Any, system: System) -> None:
    """`policy` is an actor-critic of SB3's, with actions in [-1, 1]."""
    rest = resting_action(system)
    if rest is not None:
        low, high = system.action_box.T
        with torch.no_grad():
            policy.action_net.bias[:] = torch.as_tensor(2 * (rest - low) / (high - low) - 1)
