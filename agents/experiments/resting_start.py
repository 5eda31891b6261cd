"""Starts a policy of many states near rest, for every method alike.

The middle of a quadrotor's thrusts sends it to the ceiling, where there is no reward to follow.
"""

from typing import Any

import numpy as np
import torch

from safe_gym import System
from safe_gym.sets.tube.search.resting import resting_action

from ..wrappers.mapped_actions import actions_for


def start_at_rest(policy: Any, system: System, space: Any) -> None:
    """`policy` is an actor-critic of SB3's, whose actions in [-1, 1] are scaled to `space`."""
    rest = resting_action(system)
    if rest is not None:
        action = actions_for(system, space).actions(rest[None])
        rest, low, high = (np.ravel(each).astype(float) for each in (action, space.low, space.high))
        with torch.no_grad():
            policy.action_net.bias[:] = torch.as_tensor(2 * (rest - low) / (high - low) - 1)
