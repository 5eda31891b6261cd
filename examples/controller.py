"""Regulates the 1-D plant with the backup policy alone: no RL, and no torch."""

import gymnasium as gym

import safe_gym
from safe_gym.agents import ShieldWrapper

plant = gym.make("safe_gym/Regulate1D-v0")
shield = safe_gym.Shield(plant.get_wrapper_attr("system"), mode="stabilize")
env = ShieldWrapper(plant, shield)

for episode in range(5):
    start, _ = env.reset(seed=episode)
    state, cost, truncated = start, 0.0, False
    while not truncated:
        state, _, _, truncated, info = env.step(shield.certificate.backup(state))
        cost += info["cost"]
    print(f"x went from {start[0]:+.3f} to {state[0]:+.3f}, with {cost:.0f} violations")
print(shield.certify().describe())
