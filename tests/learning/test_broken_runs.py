"""A step is never taken to follow one that is not its own last."""

import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import ShieldWrapper
from safe_gym.agents.wrappers.teacher import Teacher
from safe_gym.learning import from_runs
from safe_gym.learning.transitions.observed import Run
from safe_gym.logs.formats.table import Table
from safe_gym.logs.selection import clock

from cases.recorded_episodes import cart, hidden, recorded
from cases.stiff_plants import Learner
from cases.tanks import Tank, tank_shield

LATE = cart(inputs={"u": {"range": [-3.0, 3.0], "delay": 2, "start": 1.0}})


@pytest.fixture
def batches(monkeypatch):
    given = []
    monkeypatch.setattr(Shield, "take_transitions", lambda _, steps, *__: given.append(steps))
    return given


def test_a_step_past_an_episodes_end_parts_those_round_it(batches):
    class Pausing(Tank):
        def step(self, action):
            *outcome, _, info = super().step(action)
            return *outcome, self.count == 2, info

    env = ShieldWrapper(Pausing(), tank_shield())
    env.reset()
    for _ in range(5):  # At rest, so that no reading shows the gap.
        env.step(np.zeros(1))
    env.close()
    assert batches[0].continues.tolist() == [False, True, False, True]


def test_the_step_after_a_refused_first_one_is_not_first(batches):
    teacher, state, action = Teacher(Learner(System(**LATE)), 1), np.zeros((1, 2)), np.ones((1, 1))
    teacher.note_reset([0])
    with pytest.raises(SafeGymError, match="finite"):
        teacher.record([0], state, action, state * np.nan, None)
    teacher.record([0], state, action, state, None)
    teacher.flush()
    assert batches[0].is_first.tolist() == [False]


def test_an_interrupted_run_keeps_no_box_from_its_middle(monkeypatch):
    plant = cart(sensors={"v": hidden(-0.1, 0.1)})
    shield, windows = Learner(System(**plant)), []
    monkeypatch.setattr(from_runs, "window_length", lambda _: 4)

    def take_window(_, window):
        if windows:
            raise KeyboardInterrupt
        windows.append(window)
        return np.zeros(4, int), window.box / 2

    monkeypatch.setattr(from_runs.FromRuns, "_take_window", take_window)
    with pytest.raises(KeyboardInterrupt):
        shield.observe_transitions(*recorded(plant, episodes=1, length=8)[:3], continues=True)
    assert np.array_equal(shield._belief._run.box, Run(shield.system).box)


def test_a_step_counter_that_wraps_begins_no_episode():
    marks = {"episode": np.array([0.0, 0, 0, 0, 1]), "step": np.array([0.0, 1, 0, 1, 0])}
    table = Table({}, marks, "", np.zeros(5, bool), [])
    assert clock.episode_starts(table).tolist() == [True, False, False, False, True]
