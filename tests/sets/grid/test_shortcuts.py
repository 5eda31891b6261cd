"""Each way of saving time gives what the plain way does."""

import copy
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper
from safe_gym.agents.training import stack
from safe_gym.agents.training.copies import Copy
from safe_gym.agents.training.normalising import BatchedNormalize
from safe_gym.agents.wrappers import teacher
from safe_gym.sets.grid import action_sets, fixed_point
from safe_gym.support import threads

from cases.plants import ONE_D, built_in, path_of, shield_for
from judges.truth import teach


def taught(name, mode="invariant", **changes):
    truth = built_in(name, **changes)
    return teach(shield_for(truth, mode=mode), truth, 100)


def coarse(name, cells):
    return Shield(System(**System.from_toml(path_of(name)).to_dict() | {"cells": cells}))


SHIELDS = {
    "rates": lambda: taught("uncertain_1d", "stabilize"),
    "two inputs": lambda: taught("boat", cells=61),
    "detours": lambda: taught("cruise_control", cells=90),
    "sensors": lambda: coarse("reactor", 120),
    "an angle": lambda: coarse("unicycle", 25),
}


@pytest.mark.parametrize("name", SHIELDS)
def test_a_grid_is_the_same_on_many_cores_and_cell_by_cell(name, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    for module in (action_sets, fixed_point):
        monkeypatch.setattr(module, "CELLS_PER_THREAD", 37)
    quick = SHIELDS[name]().certificate
    monkeypatch.setattr(threads, "cores", lambda: 1)
    monkeypatch.setattr(action_sets, "_RUN", 1)
    plain = SHIELDS[name]().certificate
    assert plain.share > 0
    np.testing.assert_equal(quick.region.to_arrays(), plain.region.to_arrays())


def test_giving_up_on_a_lower_core_changes_nothing(monkeypatch):
    changes = {"cells": 100, "lyapunov": "x^2 + (y + 2)^2", "lyapunov_rate": 0.2}
    quick = taught("boat", "stabilize", **changes).certificate
    prune = fixed_point.CellErosion.prune
    monkeypatch.setattr(fixed_point.CellErosion, "prune", lambda it, level, *_: prune(it, level))
    plain = taught("boat", "stabilize", **changes).certificate
    assert plain.share > 0 and plain.core_level < 2
    np.testing.assert_equal(quick.region.to_arrays(), plain.region.to_arrays())


@given(st.integers(0, 200), st.integers(1, 50), st.integers(1, 4), st.integers(1, 5))
def test_parts_cover_each_item_once_and_in_order(count, least, per_core, cores):
    items = list(range(count))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "cores", lambda: cores)
        parts = threads.in_parts(items.__getitem__, count, least, per_core)
    assert [item for part in parts for item in part] == items
    assert len(parts) == 1 or min(map(len, parts)) >= least


def short_episodes():
    return gym.make(ONE_D, steps=7)


def steps_of(vector, count):
    vector.seed(0)
    actions = np.random.default_rng(0).uniform(-1, 1, (count, vector.num_envs, 1))
    return [vector.reset(), *map(vector.step, actions.astype(np.float32))]


def test_the_agents_vector_steps_as_sb3s_does():
    ours = stack.vector_of([Copy.of(short_episodes()) for _ in range(2)])
    np.testing.assert_equal(steps_of(ours, 20), steps_of(DummyVecEnv([short_episodes] * 2), 20))


def test_normalising_is_sb3s_while_batches_hold_one_step():
    ours = BatchedNormalize(DummyVecEnv([lambda: gym.make(ONE_D, steps=3)] * 2), True)
    theirs = VecNormalize(DummyVecEnv([lambda: gym.make(ONE_D, steps=3)] * 2))
    for each in (ours, theirs):
        each.clip_obs, each.clip_reward = 1, 0.7
    for step, expected in zip(steps_of(ours, 7)[1:], steps_of(theirs, 7)[1:], strict=True):
        np.testing.assert_allclose(step[0], expected[0], rtol=1e-5)
        np.testing.assert_allclose(step[1], expected[1], rtol=1e-5)
    np.testing.assert_allclose(ours.returns, theirs.returns)


def test_steps_that_wait_past_an_episodes_end_are_not_lost(monkeypatch, tmp_path):
    monkeypatch.setattr(teacher, "_EARLY_SAMPLES", 0)
    env = gym.make("safe_gym/Plant-v0", path=path_of("strong_pendulum"), steps=5)
    agent, seen = SafeAgent(PPO, env, seed=0, n_steps=32, batch_size=32, n_epochs=1), []

    def look(*_):
        seen.append(agent.shield.samples)
        if len(seen) == 20:
            agent.save(tmp_path)
        return True

    agent.learn(32, look)
    assert seen[:20] == [0] * 20
    assert Shield.load(tmp_path / "shield.npz").samples == 20
    assert agent.shield.samples == 32


@pytest.mark.parametrize("kind", ["one", "SB3's", "Gymnasium's"])
def test_closing_a_wrapper_hands_over_the_steps_that_wait(kind):
    name, options = "safe_gym/Plant-v0", {"path": path_of("strong_pendulum")}
    if kind == "one":
        env = ShieldWrapper(gym.make(name, **options))
    elif kind == "SB3's":
        env = VecShieldWrapper(DummyVecEnv([lambda: gym.make(name, **options)]))
    else:
        env = VectorShieldWrapper(gym.make_vec(name, 1, **options))
    env.reset()
    for _ in range(5):
        env.step(np.zeros(1 if kind == "one" else (1, 1)))
    assert env.shield.samples == 0
    env.close()
    assert env.shield.samples == 5


def test_changing_the_shield_hands_over_the_steps_that_wait():
    path = path_of("strong_pendulum")
    env = VecShieldWrapper(DummyVecEnv([lambda: gym.make("safe_gym/Plant-v0", path=path)]))
    steps_of(env, 5)
    env.use(env.shield, learn=False)
    assert env.shield.samples == 5


def test_closing_is_quiet_where_steps_can_teach_nothing():
    plant = built_in("boat", cells=40).plant | {"dynamics": {"x": "ux + (cx + cy)/2", "y": "uy"}}
    env = ShieldWrapper(gym.make("safe_gym/Boat-v0", measurements=False).unwrapped, System(**plant))
    env.reset(seed=0)
    env.step(np.zeros(2))
    with pytest.raises(SafeGymError, match="cannot measure"):
        copy.deepcopy(env).reset()
    env.close()


def test_a_thread_can_certify_after_the_main_one_has_ended():
    script = f"""
import threading, safe_gym
def work():
    threading.main_thread().join()
    print(safe_gym.Shield(safe_gym.System.from_toml({str(path_of("pendulum"))!r})).certificate.share)
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout and float(done.stdout) > 0, done.stderr
