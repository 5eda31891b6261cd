import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor, VecNormalize

from safe_gym import SafeGymError
from safe_gym.agents import ShieldLogger, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper

from cases.plants import ONE_D, built_in, learned

OUTWARD = np.float32([[1], [-1], [1]])


class Unmeasured(gym.Wrapper):
    def step(self, action):
        *result, info = self.env.step(action)
        return *result, {"cost": info["cost"]}


def assert_band_holds(shield):
    x = np.linspace(-2, 2, 1001)[:, None]
    low, high = shield.bounds(x)
    assert ((low <= built_in().d(x)) & (built_in().d(x) <= high)).all()


@pytest.mark.parametrize("measured", [True, False])
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_every_autoreset_mode_learns_from_real_steps_only(mode, measured):
    def make(steps):
        return lambda: (gym.Wrapper if measured else Unmeasured)(gym.make(ONE_D, steps=steps))

    env = VectorShieldWrapper(
        gym.vector.SyncVectorEnv([make(n) for n in (20, 31, 47)], autoreset_mode=mode)
    )
    env.reset(seed=0)
    real, done, corrections = 0, np.zeros(3, bool), np.zeros(3)
    for _ in range(200):
        real += 3 - (done.sum() if mode == AutoresetMode.NEXT_STEP else 0)
        _, _, _, done, info = env.step(OUTWARD)
        assert not np.any(info.get("cost", 0)) and not np.any(info.get("episode_cost", 0))
        corrections += info["intervened"]
        if done.any():
            assert (info["episode_corrections"][done] == corrections[done]).all()
            corrections[done] = 0
            if mode == AutoresetMode.DISABLED:
                env.reset(options={"reset_mask": done})
    env.reset()
    assert env.shield.samples == real
    assert_band_holds(env.shield)


@pytest.mark.parametrize("mode", ["vector_entry_point", "async"])
def test_native_and_async_vectors_share_one_shield(mode):
    options = {"vector_kwargs": {"context": "spawn"}} if mode == "async" else {}
    env = VectorShieldWrapper(gym.make_vec("safe_gym/Regulate1D-v0", 3, mode, steps=100, **options))
    env.reset(seed=0)
    assert sum(np.sum(env.step(OUTWARD)[4].get("cost", 0)) for _ in range(303)) == 0
    assert env.shield.samples == 900
    assert env.shield.certificate.share > 0.5
    env.close()


@pytest.mark.parametrize("start_method", ["spawn", "forkserver"])
def test_subprocesses_build_by_id_and_share_one_shield(start_method):
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": start_method}}
    # The prefix makes each worker import safe_gym, which a script's own import would do too.
    env = VecShieldWrapper(make_vec_env("safe_gym:safe_gym/Regulate1D-v0", 2, seed=0, **options))
    env.reset()
    infos = [info for _ in range(210) for info in env.step(OUTWARD[:2])[3]]
    env.close()
    assert env.shield.samples == 420
    assert [info["episode"]["cost"] for info in infos if "episode" in info] == [0, 0]


def test_a_script_builds_by_plain_id_under_spawn(tmp_path):
    script = """
import safe_gym
if __name__ == "__main__":
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv
    from safe_gym.agents import ShieldWrapper
    env = make_vec_env("safe_gym/Uncertain1D-v0", wrapper_class=ShieldWrapper,
                       vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"})
    print(env.step(env.reset())[3][0]["certified"])
    env.close()
"""
    (tmp_path / "script.py").write_text(script)
    output = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    assert output.split() == ["True"]


def test_a_vec_env_measures_up_to_the_last_state_of_an_episode():
    env = VecShieldWrapper(
        make_vec_env(ONE_D, 3, wrapper_class=Unmeasured, env_kwargs={"steps": 25})
    )
    env.reset()
    for _ in range(200):
        env.step(OUTWARD)
    assert env.shield.samples == 600
    assert_band_holds(env.shield)


def test_wrong_orders_are_refused():
    rescale = {"wrapper_class": lambda env: gym.wrappers.RescaleAction(env, -1, 1)}
    for inner in (VecNormalize(make_vec_env(ONE_D)), make_vec_env(ONE_D, **rescale)):
        with pytest.raises(SafeGymError, match="wrong wrapper order"):
            VecShieldWrapper(inner)
    for inner in (
        gym.wrappers.vector.NormalizeObservation(gym.make_vec(ONE_D, 2)),
        gym.make_vec(ONE_D, 2, "sync", wrappers=[gym.wrappers.ClipAction]),
    ):
        with pytest.raises(SafeGymError, match="wrong wrapper order"):
            VectorShieldWrapper(inner)


@pytest.mark.filterwarnings("ignore:The environment is already wrapped with a `Monitor`")
def test_plain_sb3_with_normalising_monitoring_and_evaluation(tmp_path):
    shielded = VecShieldWrapper(make_vec_env(ONE_D, 2, seed=0))
    frozen = VecShieldWrapper(make_vec_env(ONE_D), shielded.shield, learn=False)
    evaluation = EvalCallback(
        VecNormalize(VecMonitor(frozen), training=False), None, None, 1, 200, verbose=0
    )
    model = PPO("MlpPolicy", VecNormalize(VecMonitor(shielded)), n_steps=256, n_epochs=1, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(1024, [evaluation, ShieldLogger()])
    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True, deletechars="")
    assert np.nanmax(log["rollout/ep_cost_mean"]) == 0
    assert np.nanmax(log["rollout/ep_corrections_mean"]) > 0
    assert np.isfinite(evaluation.last_mean_reward)
    assert shielded.shield.samples == 1024


def test_make_vec_env_can_share_a_shield_among_single_wrappers():
    shield = learned()
    env = make_vec_env(ONE_D, 3, wrapper_class=ShieldWrapper, wrapper_kwargs={"shield": shield})
    env.reset()
    assert sum(info["cost"] for _ in range(100) for info in env.step(OUTWARD)[3]) == 0
    assert shield.samples == 5300


def test_a_vector_must_say_how_it_resets():
    inner = gym.make_vec(ONE_D, 2)
    inner.metadata = {}
    with pytest.raises(SafeGymError, match="autoreset_mode"):
        VectorShieldWrapper(inner)
