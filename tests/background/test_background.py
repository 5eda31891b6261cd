"""Learning in the background. Here the learner is in this process, and its trips are by hand."""

import copy
import gc
import os
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import AssumptionError, SafeGymError, Shield, observe_log
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper
from safe_gym.background import learner, link
from safe_gym.sets.tube import storage
from safe_gym.support.processes import WorkerDiedError

from cases.plants import ONE_D, learned
from cases.tanks import FULL, Tank, tank_shield


class Here:
    """A worker with no process."""

    is_dead = False

    def __init__(self, variables):
        pass

    def call(self, pickled_call):
        if self.is_dead:
            raise WorkerDiedError("its worker died")
        return pickle.loads(pickle.dumps(pickle.loads(pickled_call), protocol=5))

    def end(self):
        self.is_dead = True


@pytest.fixture(autouse=True)
def learner_here(monkeypatch):
    monkeypatch.setattr(link, "Worker", Here)
    monkeypatch.setattr(link, "_NICENESS", 0)
    monkeypatch.setattr(link.Link, "_carry", lambda _: None)
    monkeypatch.setattr(learner, "version", lambda: b"")
    monkeypatch.setattr(gc, "collect", lambda *_: 0)  # It is slow with torch loaded.


def trip(shield):
    shield.link._try_exchange(is_recall=False)


def kill(shield):
    shield.link._worker.end()


def flows(count):
    return np.float32(np.sin(np.arange(count)))[:, None]


def fly(env, count):
    for flow in flows(count):
        *_, is_cut, info = env.step(flow)
        assert info["certified"] and not info["cost"]
        if is_cut:
            env.reset()


def started(shield=None, env=None):
    env = ShieldWrapper(env or Tank(), shield or tank_shield(), learn="background")
    env.reset(seed=0)
    return env


def knows_the_gain(holder):
    low, high = holder.parameter_bounds["gain"]
    return 0.999 < low <= 1 <= high < 1.001


@pytest.mark.parametrize("method", ["grid", "tube"])
def test_a_certificate_is_taken_up_with_no_work_in_the_loop(method, monkeypatch):
    env = started(shield := tank_shield(method))
    first = shield.certificate
    fly(env, 100)
    assert shield.certificate is first and shield._belief.count == 0
    monkeypatch.setattr(storage, "establish", None)
    trip(shield)
    assert shield.certificate is first  # Only the loop's own thread changes it.
    fly(env, 1)
    assert knows_the_gain(shield.certificate) and shield._belief.count == 0 < shield.samples
    assert shield.certificate.problem.system is shield.system
    for _ in range(15):
        assert not env.step(FULL)[-1]["cost"]
    env.close()
    assert shield.link is None and shield.samples == 116


@pytest.mark.parametrize("kind", [VectorShieldWrapper, VecShieldWrapper])
def test_a_vector_learns_what_it_would_in_the_loop(kind):
    vector, shields = DummyVecEnv if kind is VecShieldWrapper else gym.vector.SyncVectorEnv, []
    for learn in (True, "background"):
        env = kind(vector([Tank] * 3), tank_shield(), learn=learn)
        env.reset()
        for flow in flows(40):
            env.step(np.tile(flow, (3, 1)))
        assert (env.shield.link is None) == (learn is True)
        env.close()
        shields.append(env.shield)
    assert shields[0].samples == shields[1].samples > 100 and knows_the_gain(shields[1])


@pytest.mark.filterwarnings("ignore:learning in the background has stopped")
@settings(max_examples=15)
@given(st.lists(st.sampled_from(["fly", "trip", "trip", "certify", "copy", "kill"]), max_size=9))
def test_each_sample_counts_once_whatever_happens(events):
    env = started(shield := learned(samples=100), gym.make(ONE_D))
    count = shield.samples
    for event in events:
        fly(env, steps := 40 if event == "fly" else 3)
        count += steps
        if event == "trip":
            trip(shield)
        elif event == "certify":
            assert shield.certify().samples == count
        elif event == "copy":
            assert copy.deepcopy(shield).samples == count
        elif event == "kill" and shield.link._worker:
            kill(shield)
    env.close()
    shield.certify()
    assert shield.samples == count == shield._belief._estimators[0]._gp.count


def test_a_file_holds_the_steps_that_wait_for_a_batch(tmp_path):
    fly(env := started(), 5)
    env.shield.save(tmp_path / "shield.npz")
    assert (loaded := Shield.load(tmp_path / "shield.npz")).samples == 5 and knows_the_gain(loaded)
    fly(env, 5)
    env.close()
    assert env.shield.samples == 10


def test_a_death_is_told_once_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(learner, "_CALLS_BETWEEN_SNAPSHOTS", 4)
    env = started()
    for steps in (7, 2):  # One trip brings a snapshot, and the next does not.
        fly(env, steps)
        trip(env.shield)
    assert len(env.shield.link._sent) == 2
    kill(env.shield)
    fly(env, 4)
    trip(env.shield)
    with pytest.warns(RuntimeWarning, match="worker died. The pilots fly on") as said:
        fly(env, 6)
    env.close()
    assert len(said) == 1 and env.shield.samples == 19 and knows_the_gain(env.shield)


def test_ctrl_c_in_a_wait_loses_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fly(env := started(), 5)
    monkeypatch.setattr(Here, "call", interrupt)
    with pytest.raises(KeyboardInterrupt):
        env.shield.certify()
    with pytest.warns(RuntimeWarning, match="cut short"):
        env.close()
    assert env.shield.samples == 5


class Leaking(Tank):
    def step(self, action):
        self.level -= 1e-4 * (self.count % 3)
        return super().step(action)


def test_an_alarm_reaches_a_wrapper():
    fly(env := started(env=Leaking()), 80)
    trip(env.shield)
    for _ in range(2):
        with pytest.raises(AssumptionError, match="contradict"):
            env.step(FULL)
    env.close()
    with pytest.raises(AssumptionError):
        env.shield.certify()


def test_an_alarm_that_no_step_heard_is_told_at_close():
    fly(env := started(env=Leaking()), 80)
    trip(env.shield)
    with pytest.warns(UserWarning, match="contradict"):
        env.close()


def test_a_bare_loop():
    shield, level = tank_shield(), 0.5
    pilot = shield.pilot()
    with shield.in_background():
        pilot.reset([level])
        for flow in flows(40):
            action = pilot.act([level], flow)
            shield.observe_transitions([level], action, [level := level + 0.1 * action[0]])
        with pytest.raises(SafeGymError, match="finite"):
            shield.observe_transitions([level], action, [np.nan])
        trip(shield)
        pilot.act([level], FULL)
        assert knows_the_gain(shield.certificate) and shield.samples == 40
        shield.observe_transitions(np.zeros((40, 1)), np.ones((40, 1)), np.full((40, 1), 0.09))
        trip(shield)
        with pytest.raises(AssumptionError, match="contradict"):
            pilot.act([level], FULL)
        assert pilot.act([level], FULL) == FULL
        with pytest.raises(AssumptionError, match="contradict"):
            shield.certify_if_due()
    assert shield.link is None


def test_a_log_and_other_wrappers_teach_the_same_learner(tmp_path):
    first = started(shield := tank_shield())
    second, third = started(shield), ShieldWrapper(Tank(), shield)
    third.reset()
    (tmp_path / "log.csv").write_text("level,flow,next_level\n1.000000,1.000000,1.100000\n")
    for env in (first, second, third):
        fly(env, 4)
    assert observe_log(shield, tmp_path / "log.csv") == 1
    first.close()
    fly(second, 4)
    assert shield.link is not None
    second.close()
    assert shield.link is None and shield.samples == 17


def test_a_wrapper_that_is_dropped_gives_its_data_back():
    fly(env := started(shield := tank_shield()), 5)
    del env
    assert shield.link is None and shield.samples == 5


def test_a_copy_of_a_wrapper_goes_on_with_its_own_learner():
    fly(env := started(), 5)
    twin = pickle.loads(pickle.dumps(env))
    env.close()
    fly(twin, 3)
    assert twin.shield.link is not None
    twin.close()
    assert (env.shield.samples, twin.shield.samples) == (5, 8)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_fork_has_all_the_data():
    fly(env := started(), 5)
    if not (child := os.fork()):
        try:
            os._exit(env.shield.samples)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 5


def test_an_agent_is_saved_with_every_step(tmp_path):
    options = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
    agent = SafeAgent(PPO, Tank(), shield=tank_shield(), learn="background", seed=0, **options)
    agent.explore(4, "random")
    agent.learn(16, lambda *_: agent.history.steps != 10 or agent.save(tmp_path) or True)
    assert agent.shield.link is not None and agent.shield.certificate.samples == 20
    loaded = SafeAgent.load(tmp_path)
    assert loaded.shield.samples == 10 and loaded.guard.learn == "background"


def test_what_cannot_start_says_why(monkeypatch):
    with pytest.raises(SafeGymError, match='True, False or "background"'):
        ShieldWrapper(Tank(), tank_shield(), learn="backgound")
    monkeypatch.setattr(learner, "version", object)
    with pytest.raises(SafeGymError, match="cannot start: safe-gym has changed on disk"):
        started(shield := tank_shield())
    assert shield.link is None
