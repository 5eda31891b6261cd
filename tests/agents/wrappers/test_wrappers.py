import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.atari_wrappers import MaxAndSkipEnv
from stable_baselines3.common.monitor import Monitor

from safe_gym import AssumptionError, SafeGymError, UncertifiedStateError
from safe_gym.agents import ShieldWrapper

from cases.plants import (
    ONE_D,
    UPRIGHT,
    angle_and_speed,
    built_in,
    learned,
    path_of,
    shield_for,
    text_of,
)

UP = np.ones(1, np.float32)


class Spy(gym.Wrapper):
    def step(self, action):
        self.received = action.copy()
        return self.env.step(action)


def test_it_learns_as_it_steps_and_never_violates():
    spy = Spy(gym.make(ONE_D))
    env = ShieldWrapper(spy)
    start, (state, _) = env.shield.certificate.share, env.reset(seed=0)
    for _ in range(1000):
        expected = env.shield.project(state, UP)
        state, _, _, truncated, info = env.step(UP)
        assert spy.received == info["executed_action"] == expected
        assert spy.received in env.action_space
        assert (info["intervened"], info["certified"], info["cost"]) == (expected < 1, True, 0)
        state = env.reset()[0] if truncated else state
    assert env.shield.samples == 1000
    assert env.shield.certificate.share > 1.15 * start


def test_rescaling_outside_gives_the_plant_the_certified_action():
    spy = Spy(gym.make("safe_gym/CruiseControl-v0"))
    shielded = ShieldWrapper(spy, learn=False)
    env = wrappers.RescaleAction(shielded, -UP, UP)
    state, _ = env.reset(seed=0)
    for _ in range(100):
        expected = shielded.shield.project(state, spy.action_space.high)
        state, _, _, _, info = env.step(UP)
        assert spy.received == info["executed_action"] == pytest.approx(expected)
        assert info["cost"] == 0
    assert info["intervened"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.RescaleAction(env, -UP, UP),
        lambda env: Monitor(wrappers.ClipAction(env)),
        wrappers.NormalizeObservation,
        lambda env: MaxAndSkipEnv(env, 4),
        lambda env: wrappers.RescaleObservation(env, -1.0, 1.0),
    ],
)
def test_the_wrong_order_is_refused_with_the_right_one(wrap):
    with pytest.raises(SafeGymError, match=r"wrong wrapper order.*\(ShieldWrapper\(env\)\)"):
        ShieldWrapper(wrap(gym.make(ONE_D)))


@pytest.mark.parametrize("inside", [True, False])
def test_episode_statistics_have_cost_and_corrections(inside):
    keys = ("episode_cost", "episode_corrections")
    plant = gym.make(ONE_D)
    env = (
        ShieldWrapper(Monitor(plant))
        if inside
        else Monitor(ShieldWrapper(plant), info_keywords=keys)
    )
    env.reset(seed=0)
    infos = [env.step(UP)[4] for _ in range(200)]
    logged = [infos[-1]["episode"][key.removeprefix("episode_" * inside)] for key in keys]
    assert logged == [0, sum(info["intervened"] for info in infos)]
    assert logged[1] > 100


def test_any_environment_is_measured_from_transitions_but_not_across_resets(random):
    truth, env = built_in("pendulum"), gym.make("Pendulum-v1", max_episode_steps=50)
    env = ShieldWrapper(env, path_of("pendulum"), state=angle_and_speed)
    start = env.shield.certificate.share
    for episode in range(20):
        env.reset(seed=episode, options=UPRIGHT)
        for _ in range(50):
            observation = env.step(np.float32([2 - 4 * (episode % 2)]))[0]
            assert abs(angle_and_speed(observation)[0]) <= 0.35
    env.reset(options=UPRIGHT)
    states = truth.uniform(1000, random)
    low, high = env.shield.bounds(states)
    assert ((low <= truth.d(states)) & (truth.d(states) <= high)).all()
    assert env.shield.samples == 1000
    assert env.shield.certificate.share > start


def test_an_autoreset_jump_is_never_data():
    class Upright(gym.Wrapper):
        def reset(self, **_):
            return self.env.reset(seed=0, options=UPRIGHT)

    inner = wrappers.Autoreset(Upright(gym.make("Pendulum-v1", max_episode_steps=9)))
    env = ShieldWrapper(inner, path_of("pendulum"), state=angle_and_speed)
    env.reset()
    for _ in range(100):
        env.step(2 * UP)
    env.reset()
    assert env.shield.certify().samples == 90


def test_a_reset_outside_is_an_error_unless_best_effort_is_asked_for():
    with pytest.raises(UncertifiedStateError, match="best-effort"):
        ShieldWrapper(gym.make(ONE_D)).reset(options={"state": [-1.3]})
    env = ShieldWrapper(gym.make(ONE_D), outside="best-effort", learn=False)
    env.reset(options={"state": [-1.3]})
    marks = [env.step(-UP)[4]["certified"] for _ in range(100)]
    assert marks == sorted(marks)
    assert (marks[0], marks[-1]) == (False, True)


def test_bad_steps_leave_the_plant_and_the_gp_alone():
    env = ShieldWrapper(gym.make(ONE_D))
    with pytest.raises(SafeGymError, match="call reset"):
        env.step(UP)
    env.reset(options={"state": [0.0]})
    for action in ([np.nan], [0.0, 0.0], [[0.0], [0.0]]):
        with pytest.raises(SafeGymError, match="actions"):
            env.step(action)
    assert env.shield.samples == 0
    assert env.step(0 * UP)[0] == pytest.approx(0.0045, abs=1e-3)


def test_what_cannot_be_shielded_says_why():
    pendulum = gym.make("Pendulum-v1")
    for arguments, message in (
        ((pendulum,), "no plant of its own"),
        ((pendulum, path_of("pendulum")), "Pass state="),
        ((gym.make("CartPole-v1"), path_of()), "must be a Box"),
        ((ShieldWrapper(gym.make(ONE_D)),), "one shield is enough"),
        ((gym.make(ONE_D), shield_for(built_in(inputs={"u": [-2, 2]}))), "does not hold"),
        ((gym.make(ONE_D), shield_for(built_in(dt=0.01))), "certifies dt = 0.01"),
    ):
        with pytest.raises(SafeGymError, match=message):
            ShieldWrapper(*arguments)


def test_the_monitor_stops_a_run():
    env = ShieldWrapper(gym.make(ONE_D), shield_for(built_in(noise=0.01)))
    env.reset(seed=0)
    with pytest.raises(AssumptionError, match="noise"):
        for _ in range(200):
            env.step(0 * UP)
    assert env.shield.samples > 0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("name", [ONE_D, "safe_gym/Regulate1D-v0"])
def test_a_copy_carries_on_alone(clone, name):
    env = ShieldWrapper(gym.make(name))
    env.reset(seed=0)
    for _ in range(50):
        env.step(UP)
    twin = clone(env)
    ahead = [twin.step(UP)[0] for _ in range(100)]
    assert env.shield.samples == 50
    assert [env.step(UP)[0] for _ in range(100)] == ahead


def test_it_is_rebuilt_from_its_spec():
    spec = ShieldWrapper(gym.make(ONE_D), outside="best-effort").spec
    for each in (spec, EnvSpec.from_json(spec.to_json())):
        rebuilt = gym.make(each)
        rebuilt.reset(options={"state": [1.0]})
        assert not rebuilt.step(UP)[4]["certified"]
    assert gym.make(ShieldWrapper(gym.make(ONE_D), learned()).spec).shield.samples == 5000


def test_float32_observations_must_resolve_the_cells():
    env = gym.make("Pendulum-v1")
    plant = built_in("pendulum", states={"theta": [-0.6, 0.6], "omega": [10_000, 10_005]})
    with pytest.raises(SafeGymError, match=r"too coarse for the cells of states\.omega"):
        ShieldWrapper(env, shield_for(plant), state=angle_and_speed)


def test_a_failed_reset_forgets_the_state():
    env = ShieldWrapper(gym.make(ONE_D))
    env.reset(seed=0)
    with pytest.raises(SafeGymError):
        env.reset(options={"state": [9.0]})
    with pytest.raises(SafeGymError, match="call reset"):
        env.step(UP)


def test_leaving_the_set_in_an_episode_blames_the_model():
    stronger = gym.make("safe_gym/Plant-v0", text=text_of().replace("2*u", "9*u + 9"))
    env = ShieldWrapper(stronger, path_of())
    env.reset(seed=0)
    with pytest.raises(UncertifiedStateError, match="reached on certified actions"):
        for _ in range(20):
            env.step(UP)
