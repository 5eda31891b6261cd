"""Learning under signals, `model_error`, per-episode parameters and delays."""

import pickle
import re

import numpy as np
import pytest

from safe_gym import AssumptionError, SafeGymError, System
from safe_gym.agents.wrappers.teacher import Teacher
from safe_gym.learning import from_runs
from safe_gym.learning.transitions import observed, regressors, strips

from cases.recorded_episodes import as_map, cart, holds_truth, recorded, shares, taught
from cases.stiff_plants import Learner

pytestmark = pytest.mark.filterwarnings("error:Learning can use")

WIND = {"wind": {"range": [-2.0, 2.0], "rate": 1.0}}
WINDY = cart(signals=WIND, dynamics={"x": "v", "v": "k*u + wind - 0.3*v"})
ERRING = cart(model_error={"v": 0.004})
LATE = cart(
    inputs={"u": {"range": [-3.0, 3.0], "delay": 3, "start": 1.0}, "b": [-1.0, 1.0]},
    dynamics={"x": "v", "v": "k*u + b - 0.3*v"},
)
LOADED = cart(
    parameters={"k": {"range": [0.9, 1.1], "varies": "episode"}, "c": [0.0, 2.0]},
    dynamics={"x": "v", "v": "k*u - c*v"},
)
GUST = {"w": {"range": [-0.3, 0.3], "zero_mean": True}}


@pytest.fixture(autouse=True)
def one_cut_in_a_search(monkeypatch):
    monkeypatch.setattr(from_runs, "_LONGEST_SEARCH", 1.0)


def stiff(plant):
    return plant | {"dynamics": plant["dynamics"] | {"v": f"{plant['dynamics']['v']} - 30*v"}}


def noisy(plant):
    return plant | {"sensors": {"v": 0.01}}


@pytest.mark.parametrize("variant", [dict, as_map, stiff, noisy])
@pytest.mark.parametrize("plant", [WINDY, ERRING, LATE], ids=["signal", "model_error", "delay"])
def test_each_key_is_learned_under(plant, variant):
    steps = recorded(variant(plant))
    shield = taught(variant(plant), steps)
    assert holds_truth(shield, steps) and shares(shield).max() < 0.1


@pytest.mark.parametrize("variant", [dict, as_map, stiff, noisy])
def test_a_parameter_of_each_episode_keeps_its_range(variant):
    steps = recorded(variant(LOADED), episodes=6)
    shield = taught(variant(LOADED), steps)
    assert len(set(steps.parameters[:, 0])) == 2
    assert holds_truth(shield, steps) and shield.parameter_bounds["k"] == (0.9, 1.1)


@pytest.mark.parametrize("variant", [dict, stiff])
@pytest.mark.parametrize(
    ("plant", "understated"),
    [
        (WINDY, {"signals": {"wind": {"range": [-2.0, 2.0], "rate": 0.0}}}),
        (ERRING, {"model_error": 0.002}),
        (LATE, {"inputs": LATE["inputs"] | {"u": {"range": [-3.0, 3.0], "delay": 2}}}),
        (LATE, {"inputs": LATE["inputs"] | {"u": {"range": [-3.0, 3.0], "delay": 3, "start": 2}}}),
        (LOADED, {"parameters": {"k": [0.9, 1.1], "c": [0.0, 2.0]}}),
    ],
    ids=["rate", "model_error", "delay", "start", "varies"],
)
def test_the_same_steps_refute_a_file_that_says_less(plant, understated, variant):
    steps = recorded(variant(plant), episodes=6)
    with pytest.raises(AssumptionError):
        _ = taught(variant(plant) | understated, steps).parameter_bounds


@pytest.mark.parametrize("variant", [dict, stiff])
def test_a_signal_may_go_and_come_back_within_a_hold(variant, monkeypatch):
    steps, whole = recorded(variant(WINDY)), observed.signals_in_holds

    def along_the_chord(system, first, last, error):
        return whole(system, first, last, error)[0], np.abs(last - first) / 2 + error

    monkeypatch.setattr(observed, "signals_in_holds", along_the_chord)
    assert not holds_truth(taught(variant(WINDY), steps), steps)


def test_the_models_error_adds_up_along_a_run(monkeypatch):
    plant, whole = noisy(ERRING), strips.averaged
    steps = recorded(plant)

    def once(system, exact, windows, errors):
        return whole(system, exact, windows, errors - (windows.shape[1] - 1) * 0.004 / system.dt)

    monkeypatch.setattr(regressors.strips, "averaged", once)
    assert not holds_truth(taught(plant, steps), steps)


@pytest.mark.parametrize("plant", [WINDY, ERRING, LATE, LOADED])
def test_averages_allow_for_each_key(plant):
    plant = plant | {"disturbances": GUST}
    plant["dynamics"] = plant["dynamics"] | {"v": f"{plant['dynamics']['v']} + w"}
    steps = recorded(plant, is_kind=True, episodes=6, length=30)
    assert holds_truth(shield := taught(plant, steps), steps) and shares(shield)[-1] < 0.3


@pytest.mark.parametrize(
    ("change", "words"), [(0.3, "rate allows 0.1"), (9.0, r"range is \[-2.0, 2.0\]")]
)
def test_a_signal_that_breaks_its_word_is_named(change, words):
    steps = recorded(WINDY)
    steps.next_observations[7, 2] -= change * np.sign(steps.next_observations[7, 2])
    with pytest.raises(AssumptionError, match=f"signals.wind went from .* {words}"):
        _ = taught(WINDY, steps).parameter_bounds


def test_start_is_used_only_where_an_episode_is_known_to_begin():
    steps = recorded(LATE, length=12)
    middles = steps.take(np.arange(len(steps.actions)) % 12 >= 5)
    assert holds_truth(shield := taught(LATE, middles), middles) and shares(shield)[0] < 0.01
    firsts = steps.take(np.arange(len(steps.actions)) % 12 < 3)
    assert shares(taught(LATE, firsts))[0] < 0.01
    assert shares(taught(LATE, firsts, knows_starts=False))[0] == 1


def test_steps_apart_say_that_their_inputs_are_unknown():
    with pytest.warns(UserWarning, match="issued before their run began"):
        shield = taught(LATE, recorded(LATE), knows_starts=False, continues=False)
    assert shares(shield)[0] == 1


def test_actions_in_flight_outlast_a_call_and_a_pickle():
    steps, shield = recorded(LATE, episodes=1, length=5), Learner(System(**LATE))
    for row in range(5):
        assert shares(shield)[0] == 1 or row > 3
        assert shield.observe_transitions(*steps.take(row)[:3]) == (row >= 3)
        shield = pickle.loads(pickle.dumps(shield))
    assert holds_truth(shield, steps) and shares(shield)[0] < 0.01


def test_a_teacher_keeps_each_copys_actions_apart():
    steps, shield = recorded(LATE, episodes=3, length=8), Learner(System(**LATE))
    teacher, parts = Teacher(shield, 3), [each.reshape(3, 8, -1) for each in steps[:3]]
    teacher.note_reset(slice(2))  # The last copy was joined on its way.
    for step in range(8):
        teacher.record(slice(None), *(each[:, step] for each in parts), None)
        if step % 2:
            teacher.flush()
    assert holds_truth(shield, steps) and shield.samples == 3 * 8 - 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"episode_starts": True}, "one flag for each step"),
        ({"episode_starts": [True]}, "episode_starts: give one flag"),
        ({"precision": [0, 0, 0]}, "x, v, wind, u"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(SafeGymError, match=words):
        Learner(System(**WINDY)).observe_transitions(*recorded(WINDY, length=2)[:3], **options)


@pytest.mark.parametrize("variant", [dict, as_map, stiff])
@pytest.mark.parametrize("batch", [10, 1000])
def test_an_alarm_names_the_equation_and_the_size_of_its_miss(variant, batch):
    steps = recorded(variant(cart(model_error={"v": 1e-4})), episodes=2)
    shield = Learner(System(**variant(cart())))
    for first in range(0, len(steps.actions), batch):
        shield.observe_transitions(*steps.take(slice(first, first + batch))[:3])
    with pytest.raises(AssumptionError, match="`model_error`") as alarm:
        shield.certify()
    ((name, size),) = re.findall(r"dynamics\.(\w+) by ([^ ,]+)", str(alarm.value))
    assert name == "v" and 3e-5 < float(size) < 2e-4
