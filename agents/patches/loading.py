"""What SB3's `load` leaves wrong for a model that trains on."""

import torch
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv


def forget_seeds(env: VecEnv) -> None:
    """The first seed again would replay the first noise."""
    env.unwrapped._reset_seeds()


def restore_search_weights(model: BaseAlgorithm) -> None:
    """ARS would start from 0, and not from its policy."""
    if isinstance(getattr(model, "weights", None), torch.Tensor):
        parameters = model.policy.parameters()
        vars(model)["weights"] = torch.nn.utils.parameters_to_vector(parameters).detach()


def wait_for_an_episode(model: OffPolicyAlgorithm) -> None:
    """For a model whose buffer is empty. HER cannot sample before it has a whole episode."""
    if isinstance(model.replay_buffer, HerReplayBuffer):
        model.learning_starts += model.num_timesteps
