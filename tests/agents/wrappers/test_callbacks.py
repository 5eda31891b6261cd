import pickle

import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from safe_gym.agents import ShieldKeeper, VecShieldWrapper

from cases.plants import ONE_D


def test_statistics_that_name_the_old_module_still_bring_their_shield(tmp_path):
    training = VecNormalize(VecShieldWrapper(make_vec_env(ONE_D)))
    PPO("MlpPolicy", training, n_steps=8, batch_size=8, n_epochs=1).learn(8, ShieldKeeper())
    data = pickle.dumps(training, protocol=2)  # It spells names as lines of text.
    assert b"wrappers.callbacks\n" in data
    (tmp_path / "old.pkl").write_bytes(data.replace(b"wrappers.callbacks\n", b"wrappers.keeper\n"))
    loaded = VecNormalize.load(tmp_path / "old.pkl", VecShieldWrapper(make_vec_env(ONE_D)))
    assert loaded.venv.shield.samples == 8


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("training.monitors", "OuterMonitors"),
        ("wrappers.keeper", "ShieldKeeper"),
        ("wrappers.saving", "_save"),
    ],
)
def test_old_pickles_find_what_has_moved(module, name):
    assert pickle.loads(f"csafe_gym.agents.{module}\n{name}\n.".encode()).__name__ == name
