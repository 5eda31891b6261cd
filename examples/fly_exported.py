"""Flies an exported policy behind its saved shield, with no torch.

    safe-gym export my-agent --out agent.onnx
    python examples/fly_exported.py agent.onnx safe_gym/Reactor-v0

It is for a shield that needs a pilot, where `export` writes agent.onnx and agent.shield.npz.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime

import safe_gym


def fly(path, env, seed=0):
    """One episode, of a simulator whose actions are a Box."""
    policy = onnxruntime.InferenceSession(path)
    shield = safe_gym.Shield.load(Path(path).with_suffix(".shield.npz"))
    pilot, maps = shield.pilot(), shield.system.environment
    state_map = (maps and maps.state_map) or np.asarray
    observation, _ = env.reset(seed=seed)
    pilot.reset(state_map(observation))
    total, violations, has_ended = 0.0, 0, False
    while not has_ended:
        known = {"observation": observation, "actions_in_flight": pilot.actions_in_flight}
        feed = {each.name: np.float64([known[each.name]]) for each in policy.get_inputs()}
        (proposals,) = policy.run(["proposal"], feed)
        action = pilot.act(state_map(observation), proposals[0])
        if maps and maps.action_map:
            action = maps.action_map(action[None])[0]
        observation, reward, terminated, truncated, info = env.step(action)
        total, violations = total + reward, violations + (info.get("cost", 0) > 0)
        has_ended = terminated or truncated
    return total, violations


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    file, plant = sys.argv[1:]
    if not plant.endswith(".toml"):
        env = gym.make(plant)
    elif environment := safe_gym.System.from_toml(plant).environment:
        env = environment.make()
    else:
        env = gym.make("safe_gym/Plant-v0", path=plant)
    print("return {:.4g}, with {} violations".format(*fly(file, env)))
