"""No step is certified from a state that the plant has left."""

import contextlib
import copy
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from safe_gym import AssumptionError, SafeGymError, UncertifiedStateError
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper

from cases.plants import ONE_D
from cases.tanks import FULL, BufferTank, CentimetreTank, NestedTank, OpaqueTank, Tank, tank_shield

BOTH = np.array([FULL, FULL])
READABLE = [Tank, BufferTank, NestedTank]


class Driver:
    """One way to step each kind of wrapper, and to call the plants behind its back."""

    def __init__(self, kind, plant=Tank, **options):
        def make():
            return gym.wrappers.TimeLimit(plant(), 100)

        self.kind, shield = kind, tank_shield()
        if kind == "single":
            self.env = ShieldWrapper(make(), shield, **options)
        elif kind in ("sync", "async"):
            both = [make, make]
            inner = SyncVectorEnv(both) if kind == "sync" else AsyncVectorEnv(both, context="fork")
            self.env = VectorShieldWrapper(inner, shield, **options)
        else:
            both = [make, make]
            inner = DummyVecEnv(both) if kind == "dummy" else SubprocVecEnv(both, "fork")
            self.env = VecShieldWrapper(inner, shield, **options)
        self.env.reset()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.env.close()

    def call(self, name, *arguments):
        if self.kind == "single":
            return self.env.get_wrapper_attr(name)(*arguments)
        if self.kind in ("sync", "async"):
            return self.env.unwrapped.call(name, *arguments)
        return self.env.env_method(name, *arguments)

    def step(self):
        """Whether the first copy's step was certified, and its cost."""
        info = self.env.step(FULL if self.kind == "single" else BOTH)[-1]
        info = info if isinstance(info, dict) else info[0]
        return np.ravel(info["certified"])[0], np.ravel(info.get("cost", 0))[0]


KINDS = ["single", "sync", "async", "dummy", "subprocess"]


@pytest.mark.parametrize("plant", [*READABLE, CentimetreTank, OpaqueTank])
@pytest.mark.parametrize("kind", KINDS)
def test_a_level_that_is_set_is_refused_until_a_reset(kind, plant):
    if (kind, plant) == ("single", OpaqueTank):
        pytest.skip("a direct call that leaves no number changed cannot be known")
    with Driver(kind, plant) as driver:
        for steps in (0, 1, 5):
            for _ in range(steps):
                assert driver.step() == (True, 0)
            driver.call("set_level", 2.9)
            # The first time, only the step can tell these changes from harmless ones.
            if not steps and kind == "single" and plant is not Tank:
                assert not driver.step()[0]
            for _ in range(2):
                with pytest.raises(UncertifiedStateError, match=r"behind the shield.*reset"):
                    driver.step()
            driver.env.reset()


@pytest.mark.parametrize("plant", READABLE)
@pytest.mark.parametrize("kind", KINDS)
def test_calls_that_move_nothing_keep_the_proof(kind, plant):
    with Driver(kind, plant) as driver:
        for step in range(20):
            driver.call("height"), driver.call("set_bonus", step / 7), driver.call("pop_log")
            assert driver.step() == (True, 0)


def metered(plant):
    class Metered(plant):
        """Its level starts at 0, so its totals equal it until they are cleared."""

        def reset(self, *, seed=None, options=None):
            self.inflow = self.earned = 0.0
            return super().reset(options={"level": 0.0})

        def step(self, action):
            result = super().step(action)
            self.inflow, self.earned = self.inflow + 0.1 * float(action[0]), self.earned + result[1]
            return result

        def clear(self):
            self.inflow = self.earned = 0.0

        def fill(self, level):
            self.set_level(level)

    return Metered


@pytest.mark.parametrize("plant", [Tank, NestedTank, CentimetreTank, OpaqueTank])
@pytest.mark.parametrize("kind", KINDS)
def test_clearing_totals_and_unknown_calls_keep_the_proof_and_the_learning(kind, plant):
    with Driver(kind, metered(plant)) as driver:
        for step in range(20):
            driver.call("set_bonus", step / 7), driver.call("height")
            if step > 2:
                driver.call("clear")
            assert driver.step() == (True, 0)
    assert np.ptp(driver.env.shield.parameter_bounds["gain"]) < 0.01


@pytest.mark.parametrize("level", [2.9, 1.0, 0.0])
@pytest.mark.parametrize("plant", [CentimetreTank, OpaqueTank])
@pytest.mark.parametrize("kind", KINDS[1:4])
def test_a_move_among_harmless_calls_is_never_certified(kind, plant, level):
    with Driver(kind, metered(plant)) as driver:
        for _ in range(6):
            driver.call("clear"), driver.step()
        driver.call("clear"), driver.call("fill", level)
        assert not driver.step()[0]
        with pytest.raises(UncertifiedStateError, match="where the model could not take it"):
            driver.step()
        driver.env.reset()
        driver.call("clear")
        assert driver.step() == (True, 0)
    low, high = driver.env.shield.parameter_bounds["gain"]
    assert low <= 1 <= high


class ThreadedTank(Tank):
    """Between steps, its thread writes a level that has crept on since the reading."""

    def __init__(self):
        super().__init__()
        self.turns = threading.Barrier(2)
        threading.Thread(target=self.run, daemon=True).start()

    def run(self):
        with contextlib.suppress(threading.BrokenBarrierError):
            while True:
                self.turns.wait()
                self.level += 0.001
                self.turns.wait()

    def idle(self):
        self.turns.wait(), self.turns.wait()

    def step(self, action):
        return super().step(action - 0.01)

    def close(self):
        self.turns.abort()


@pytest.mark.parametrize("kind", KINDS)
def test_a_thread_may_run_the_plant_but_not_throw_it(kind):
    with Driver(kind, ThreadedTank) as driver:
        for _ in range(20):
            driver.call("idle")
            assert driver.step() == (True, 0)
        driver.call("set_level", 1.0)
        with pytest.raises(UncertifiedStateError, match="`level` has changed"):
            driver.step()


def test_someone_elses_thread_excuses_nothing():
    with Driver("single") as driver, Driver("single", ThreadedTank):
        driver.call("set_level", 0.501)
        with pytest.raises(UncertifiedStateError, match="`level` has changed"):
            driver.step()


@pytest.mark.parametrize("kind", KINDS[1:])
def test_an_opaque_plant_can_still_be_read(kind):
    with Driver(kind, OpaqueTank) as driver:
        driver.step()
        assert list(driver.env.unwrapped.get_attr("bonus")) == [0.25, 0.25]
        driver.call("get_wrapper_attr", "bonus"), driver.call("__str__")
        assert driver.step() == (True, 0)


@pytest.mark.parametrize("plant", [Tank, OpaqueTank])
@pytest.mark.parametrize("move", ["reset", "step"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_inner_environment_is_not_moved_unseen(kind, move, plant):
    with Driver(kind, plant) as driver:
        driver.step()
        inner = driver.env.unwrapped
        inner.reset() if move == "reset" else inner.step(FULL if kind == "single" else BOTH)
        with pytest.raises(UncertifiedStateError, match="behind the shield"):
            driver.step()


@pytest.mark.parametrize(
    ("kind", "move"),
    [
        ("single", lambda env: env.set_wrapper_attr("level", 2.9)),
        ("single", lambda env: setattr(env.unwrapped, "level", 2.9)),
        ("sync", lambda env: env.unwrapped.envs[1].reset(options={"level": 2.9})),
        ("async", lambda env: env.unwrapped.set_attr("level", 2.9)),
        ("subprocess", lambda env: env.venv.env_method("set_wrapper_attr", "level", 2.9)),
    ],
)
def test_attributes_that_are_set(kind, move):
    with Driver(kind) as driver:
        driver.step()
        move(driver.env)
        with pytest.raises(UncertifiedStateError, match="level"):
            driver.step()


def test_mujocos_state_and_a_native_vectors():
    shield = tank_shield(dt=0.04)
    env = ShieldWrapper(gym.make("InvertedPendulum-v5"), shield, state=lambda seen: seen[:1])
    env.reset(seed=0), env.step(FULL)
    env.unwrapped.data.qfrc_applied[0] = 0.001
    env.step(FULL)
    env.unwrapped.set_state(np.array([0.5, 0]), np.zeros(2))
    with pytest.raises(UncertifiedStateError, match="qpos"):
        env.step(FULL)
    envs = VectorShieldWrapper(gym.make_vec(ONE_D, 2))
    envs.reset(seed=0), envs.step(BOTH), envs.unwrapped.reset(seed=1)
    with pytest.raises(UncertifiedStateError, match="behind the shield"):
        envs.step(BOTH)


@settings(max_examples=25)
@given(
    st.sampled_from(["single", "sync", "dummy"]),
    st.sampled_from([*READABLE, CentimetreTank]),
    st.lists(st.none() | st.floats(-1, 2.99), min_size=5, max_size=25),
)
def test_best_effort_marks_the_step_and_learns_nothing_from_it(kind, plant, levels):
    with Driver(kind, plant, outside="best-effort") as driver:
        for level in levels:
            if level is not None:
                driver.call("set_level", level)
            certified, cost = driver.step()
            assert not (certified and cost)
    low, high = driver.env.shield.certify().parameter_bounds["gain"]
    assert low <= 1 <= high


@pytest.mark.parametrize("kind", ["single", "sync", "dummy"])
def test_best_effort_finds_a_proof_again(kind):
    driver = Driver(kind, outside="best-effort")
    driver.call("set_level", 1.0)
    assert [driver.step()[0] for _ in range(3)] == [False, True, True]


def test_an_observation_that_is_changed_in_place_moves_nothing():
    env = ShieldWrapper(BufferTank(), tank_shield())
    observation, _ = env.reset()
    for _ in range(20):
        observation *= 5
        observation, *_, info = env.step(FULL)
        assert info["certified"] and not info["cost"]


def test_a_partial_reset_mends_only_its_own_copies():
    inner = SyncVectorEnv([Tank] * 2, autoreset_mode=AutoresetMode.DISABLED)
    env = VectorShieldWrapper(inner, tank_shield())
    env.reset()
    inner.envs[1].set_level(2.9)
    env.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(UncertifiedStateError, match="level"):
        env.step(BOTH)
    env.reset(options={"reset_mask": np.array([False, True])})
    assert env.step(BOTH)[4]["certified"].all()


def test_a_vector_that_ignores_a_reset_mask():
    class Careless(SyncVectorEnv):
        def reset(self, *, seed=None, options=None):
            return super().reset(options={"level": options["level"]})

    env = VectorShieldWrapper(Careless([Tank] * 2), tank_shield())
    env.reset(options={"level": 0.0})
    env.reset(options={"level": 1.0, "reset_mask": np.array([True, False])})
    with pytest.raises(UncertifiedStateError, match="reset_mask"):
        env.step(BOTH)


class Failing(Tank):
    def step(self, action):
        result = super().step(action)
        if self.count == 2:
            raise OSError("the simulator fell over")
        return result


def test_a_partial_reset_does_not_mend_a_failed_step():
    env = VectorShieldWrapper(SyncVectorEnv([Failing, Tank]), tank_shield())
    env.reset(), env.step(BOTH)
    with pytest.raises(OSError):
        env.step(BOTH)
    env.reset(options={"reset_mask": np.array([False, True])})
    with pytest.raises(SafeGymError, match="reset"):
        env.step(BOTH)


def test_a_partial_reset_does_not_mend_pilots_that_acted_in_vain():
    class Leaping(Tank):
        def step(self, action):
            return super().step(action + 50)

    env = VectorShieldWrapper(SyncVectorEnv([Leaping, Tank]), tank_shield("tube"), learn=False)
    env.reset(), env.step(BOTH)
    with pytest.raises(AssumptionError):
        env.step(BOTH)
    env.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(SafeGymError, match="reset every copy"):
        env.step(BOTH)


def test_the_halves_of_a_step_go_together():
    env = Driver("dummy").env
    env.step(BOTH)
    with pytest.raises(SafeGymError, match="step_async"):
        env.step_wait()
    env.step_async(BOTH)
    env.env_method("set_level", 2.9)
    with pytest.raises(SafeGymError, match="behind the shield"):
        env.step_wait()


def test_an_alarm_as_an_episode_ends_does_not_skip_the_check_of_the_next_start(monkeypatch):
    env = Driver("dummy").env
    for _ in range(29):
        env.step(BOTH)

    def alarm():
        raise AssumptionError("refuted")

    with monkeypatch.context() as patch, contextlib.suppress(AssumptionError):
        patch.setattr(env.shield, "certify_if_due", alarm)
        env.step(BOTH)
    with pytest.raises(SafeGymError, match="call reset"):
        env.step(BOTH)


def test_a_callback_may_change_a_task_but_not_the_state():
    def calling(name):
        return lambda *_: agent.model.get_env().env_method(name, 2.9) and True

    agent = SafeAgent(A2C, Tank, shield=tank_shield(), n_envs=2)
    agent.learn(20, calling("set_bonus"))
    with pytest.raises(UncertifiedStateError, match="behind the shield"):
        agent.learn(20, calling("set_level"))
    assert not agent.learn(20).history.violations


@pytest.mark.parametrize("plant", [Tank, OpaqueTank])
def test_a_copy_of_a_wrapper_watches_its_own_plant(plant):
    env = Driver("single", plant).env
    env.step(FULL)
    twin = copy.deepcopy(env)
    twin.unwrapped.reset()
    assert env.step(FULL)[4]["certified"]
    with pytest.raises(UncertifiedStateError, match="behind the shield"):
        twin.step(FULL)


def test_a_readable_plant_is_left_as_it_is():
    env = Driver("single").env
    env.step(FULL)
    assert vars(env.unwrapped).keys() == vars(Tank()).keys()


def test_a_state_map_that_reuses_its_array():
    def state(seen, buffer=np.zeros(1)):  # noqa: B008
        buffer[:] = seen
        return buffer

    env = VecShieldWrapper(DummyVecEnv([Tank] * 2), tank_shield(), state=state)
    env.set_options([{"level": 2.9}, {"level": 0.0}])
    env.reset()
    assert [info["intervened"] for info in env.step(BOTH)[3]] == [True, False]


def test_a_change_between_calls_of_learn_starts_a_new_episode():
    agent = SafeAgent(A2C, NestedTank(), shield=tank_shield()).learn(5)
    agent.env.set_level(2.9)
    assert agent.learn(5).env.count == 5
