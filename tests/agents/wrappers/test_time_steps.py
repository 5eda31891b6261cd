"""The plant's dt against the one that a simulator shows."""

from functools import partial

import gymnasium as gym
import pytest
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from safe_gym import SafeGymError, System
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper
from safe_gym.agents.training import archive

from cases.tanks import FULL, TANK, Skip, Tank, tank_shield

WRAPS = {
    "single": lambda make, *rest, **options: ShieldWrapper(
        gym.wrappers.TimeLimit(make(), 50), *rest, **options
    ),
    "sync": lambda make, *rest, **options: VectorShieldWrapper(
        gym.vector.SyncVectorEnv([Tank, make]), *rest, **options
    ),
    "async": lambda make, *rest, **options: VectorShieldWrapper(
        gym.vector.AsyncVectorEnv([Tank, make], context="fork"), *rest, **options
    ),
    "dummy": lambda make, *rest, **options: VecShieldWrapper(
        VecMonitor(DummyVecEnv([Tank, make])), *rest, **options
    ),
    "subprocess": lambda make, *rest, **options: VecShieldWrapper(
        SubprocVecEnv([Tank, make], "fork"), *rest, **options
    ),
    "agent": lambda make, shield, **options: SafeAgent(A2C, make, shield=shield, **options).env,
}


@pytest.mark.parametrize("kind", WRAPS)
def test_every_wrapper_compares_every_copy(kind):
    with pytest.raises(SafeGymError, match=r"dt = 0\.2.*certifies dt = 0\.1.*check_dt=False"):
        WRAPS[kind](partial(Tank, dt=0.2), tank_shield())
    WRAPS[kind](partial(Tank, dt=0.1), tank_shield()).close()
    WRAPS[kind](partial(Tank, dt=0.2), tank_shield(), check_dt=False).close()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Tank(tau=0.2),
        lambda: Tank(timestep=0.05),
        lambda: Tank(dt=1),
        lambda: Tank(dt=0.1001),
        lambda: Tank(dt=0.02, frame_skip=4),
        lambda: Skip(Tank(dt=0.05), 3),
        lambda: type("FrameSkip", (gym.Wrapper,), {"skip": 2})(Tank(dt=0.1)),
    ],
)
def test_other_ways_to_show_a_wrong_step(make):
    with pytest.raises(SafeGymError, match=r"certifies dt = 0\.1"):
        ShieldWrapper(make(), tank_shield())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (lambda: Tank(dt=FULL[0] / 20), {}),
        (lambda: Tank(dt=0.1, tau=3.0), {}),
        (lambda: Tank(dt=0.01, n_substeps=10), {}),
        (lambda: Tank(dt=0.1, n_substeps=10), {}),
        (lambda: Tank(dt=0.01, control_dt=0.1), {}),
        (lambda: Tank(timestep=7, dt=None, tau=FULL), {}),
        (lambda: Skip(Tank(dt=0.05), 2), {}),
        (lambda: Tank(tau=50.0), {"dynamics": {"level": "gain*flow - level/50"}}),
        (
            lambda: Tank(dt=0.1),
            {"time": "discrete", "dt": 1, "dynamics": {"level": "level+flow/10"}},
        ),
    ],
)
def test_a_right_plant_is_not_refused(make, changes):
    env = ShieldWrapper(make(), tank_shield(**changes), learn=False)
    env.reset()
    assert env.step(FULL)[4]["certified"]


def test_a_discrete_plant_whose_dt_looks_meant_gets_a_warning():
    shield = tank_shield(time="discrete", dynamics={"level": "level + flow/10"})
    with pytest.warns(UserWarning, match=r"dt = 0\.2"):
        ShieldWrapper(Tank(dt=0.2), shield)


def test_gymnasiums_own_simulators():
    options = {"state": lambda seen: seen[:1]}
    shield = tank_shield(dt=0.04)
    ShieldWrapper(gym.make("InvertedPendulum-v5"), shield, **options)
    for skip in (1, 4):
        with pytest.raises(SafeGymError, match=f"dt = {0.02 * skip:g}"):
            ShieldWrapper(gym.make("InvertedPendulum-v5", frame_skip=skip), shield, **options)
    pushed = System(**TANK | {"inputs": {"flow": {"values": [-1, 1]}}})
    with pytest.raises(SafeGymError, match=r"tau = 0\.02"):
        ShieldWrapper(gym.make("CartPole-v1"), pushed, **options)
    with pytest.raises(SafeGymError, match=r"tau = 0\.02"):
        VectorShieldWrapper(gym.make_vec("CartPole-v1", 2), pushed, **options)


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_a_step_that_changes_later_is_refused(kind):
    env = WRAPS[kind](partial(Tank, dt=0.1), tank_shield())
    env.reset()
    env.unwrapped.set_attr("dt", [0.1, 0.2])
    for call in (lambda: env.step([FULL, FULL]), lambda: env.step([FULL, FULL]), env.reset):
        with pytest.raises(SafeGymError, match=r"dt = 0\.2"):
            call()
    env.close()


def test_a_step_that_a_reset_draws_is_refused():
    class Randomised(Tank):
        def reset(self, **options):
            self.dt = 0.2 if self.count else 0.1
            return super().reset(**options)

    with pytest.raises(SafeGymError, match=r"dt = 0\.2"):
        SafeAgent(A2C, Randomised(dt=0.1), shield=tank_shield()).learn(40)


def test_an_agent_keeps_the_users_word_and_an_older_one_still_trains(tmp_path, monkeypatch):
    agent = SafeAgent(A2C, ShieldWrapper(Tank(dt=0.01), tank_shield(), check_dt=False))
    agent.save(tmp_path / "new")
    SafeAgent.load(tmp_path / "new").learn(5).evaluation_env().reset()

    members_of = archive.members_of

    def as_before(model, guard, details):
        return members_of(model, guard, {k: v for k, v in details.items() if k != "check_dt"})

    monkeypatch.setattr(archive, "members_of", as_before)
    agent.save(tmp_path / "old")
    with pytest.warns(UserWarning, match=r"dt = 0\.01"):
        assert SafeAgent.load(tmp_path / "old").learn(5).history.steps == 5


def test_a_vector_of_an_unknown_kind_is_asked():
    class Remote(gym.vector.VectorEnv):
        num_envs = 2
        single_action_space, single_observation_space = Tank.action_space, Tank.observation_space

        def get_attr(self, name):
            return [0.2, 0.2]

        def call(self, name, *arguments):
            return [arguments == ("dt",)] * 2

    with pytest.raises(SafeGymError, match=r"dt = 0\.2"):
        VectorShieldWrapper(Remote(), tank_shield())
