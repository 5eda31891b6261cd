"""Learning along runs: hidden states, and parameters that are drawn for each episode."""

import pickle
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import AssumptionError, SafeGymError, Shield, System
from safe_gym.agents.wrappers.teacher import Teacher
from safe_gym.learning import from_runs
from safe_gym.learning.transitions import innovations, observer

from cases.real_world_plants import drawn_world, zoo_world
from cases.recorded_episodes import (
    Recorded,
    as_map,
    cart,
    hidden,
    holds_truth,
    holds_unknowns,
    ranges_of,
    record,
    recorded,
    shares,
    taught,
)
from cases.stiff_plants import PI, Learner
from judges.real_world import RealWorld

pytestmark = pytest.mark.filterwarnings("error:Learning can use")

BLIND = cart(sensors={"v": hidden(-0.1, 0.1)})
LATE = BLIND | {"inputs": {"u": {"range": [-3.0, 3.0], "delay": 3, "start": 1.0}}}
PLANTS = {
    "cart": BLIND,
    "map": as_map(BLIND),
    "late": LATE,
    "erring": BLIND | {"model_error": {"x": 1e-4, "v": 3e-3}},
    "windy": BLIND
    | {
        "signals": {"wind": {"range": [-1.0, 1.0], "rate": 0.5}},
        "dynamics": {"x": "v", "v": "k*u + wind - 0.3*v"},
    },
    "motor": cart(
        states={"x": [-4.0, 4.0], "v": [-3.0, 3.0], "i": [-3.5, 3.5]},
        sensors={"v": hidden(0, 0), "i": hidden(-0.1, 0.1)},
        dynamics={"x": "v", "v": "k*i - v", "i": "40*(u - i)"},
    ),
    "pendulum": cart(
        states={"a": [-PI, PI], "w": [-12.0, 12.0]},
        wraps=["a"],
        parameters={"k": [2.0, 4.0], "g": [3.0, 6.0]},
        sensors={"a": 1e-4, "w": hidden(4, 5)},
        dynamics={"a": "w", "w": "k*u - g*sin(a) - 0.02*w*abs(w)"},
        constraints=[],
    ),
    "phase": cart(
        states={"x": [-4.0, 4.0], "a": [-PI, PI]},
        wraps=["a"],
        sensors={"a": hidden(-0.1, 0.1)},
        dynamics={"x": "k*u + 0.2*sin(a) - x", "a": "3"},
    ),
    "loaded": cart(
        parameters={"c": [0.0, 2.0], "m": {"range": [0.7, 1.6], "varies": "episode"}},
        dynamics={"x": "v", "v": "u/m - c*v"},
    ),
}


@pytest.fixture(autouse=True)
def one_cut_in_a_search(monkeypatch):
    monkeypatch.setattr(from_runs, "_LONGEST_SEARCH", 1.0)


def short(plant, **options):
    return recorded(plant, **{"episodes": 2, "length": 30} | options)


@pytest.mark.parametrize(
    ("name", "knows_starts"), [*((name, False) for name in PLANTS), ("late", True), ("phase", True)]
)
def test_a_range_shrinks_round_the_truth(name, knows_starts):
    steps = short(PLANTS[name])
    shield = taught(PLANTS[name], steps, knows_starts)
    assert holds_truth(shield, steps) and shares(shield)[0] < 0.15


def test_the_encoder():
    world = zoo_world("encoder")
    steps = record(world, np.random.default_rng(0), hold=8, length=48)
    assert holds_truth(shield := taught(world.stated, steps), steps) and shares(shield)[0] < 0.3


def test_a_search_parts_two_parameters_that_act_almost_only_as_a_product(monkeypatch):
    plant = zoo_world("hidden_current").stated
    steps = recorded(plant, {"k": 1.0, "b": 2.0}, episodes=1, length=24, hold=1)
    assert shares(taught(plant, steps)).min() > 0.85
    monkeypatch.setattr(from_runs, "_LONGEST_SEARCH", 1500.0)
    assert holds_truth(shield := taught(plant, steps), steps) and shares(shield).max() < 0.75


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 10**6))
def test_the_truth_is_kept_under_any_mix_of_keys(seed):
    world, random = drawn_world(seed)[0], np.random.default_rng(seed)
    steps = record(world, random, episodes=2, length=20, is_kind=seed % 3 == 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shield = taught(world.stated, steps, knows_starts=seed % 2 == 0)
    assert holds_truth(shield, steps) and holds_unknowns(shield, world, random)


def bumpy(of):
    plant = BLIND | {
        "parameters": {"k": [0.99, 1.01]},
        "unknowns": {"d": {"of": [of], "bound": 1.0, "slope": 0.5}},
        "dynamics": {"x": "v", "v": "k*u + d - v"},
    }
    world = RealWorld(plant, {"d": f"0.5*sin({of}) + 0.4"})
    return plant, world, record(world, np.random.default_rng(0), episodes=2, force=0.5)


@pytest.mark.parametrize("of", ["x", "v"])
def test_an_unknown_is_learned_along_runs(of, random):
    plant, world, steps = bumpy(of)
    shield = taught(plant, steps)
    assert holds_truth(shield, steps) and holds_unknowns(shield, world, random)
    assert np.ptp(shield.bounds([0.0, 0.0])) < 0.5


def test_an_unknown_differs_between_near_steps(monkeypatch, random):
    plant, world, steps = bumpy("x")
    whole = innovations.on_unknowns

    def at_one_point(system, trace):
        found = whole(
            system, trace._replace(visits=[v._replace(point=0 * v.point) for v in trace.visits])
        )
        return found._replace(points=np.array([visit.point for visit in trace.visits]))

    monkeypatch.setattr(innovations, "on_unknowns", at_one_point)
    shield = taught(plant, steps)
    assert not (holds_truth(shield, steps) and holds_unknowns(shield, world, random))


def test_a_measurement_needs_the_states_that_its_unknown_depends_on():
    for of in "xv":
        unknown = {"of": [of], "bound": 1.0, "slope": 0.5, "noise": 0.01}
        shield = Learner(System(**bumpy(of)[0] | {"unknowns": {"d": unknown}}))
        if of == "v":
            with pytest.raises(SafeGymError, match="depends on v, which is not measured"):
                shield.observe([2.0], [0.3])
        else:
            shield.observe([2.0], [0.3])
            assert 0.2 < shield.bounds([2.0, 1.0])[0] < 0.3 < shield.bounds([2.0, 1.0])[1] < 0.4


def against_the_limit(time):
    """A cart with k = 1 whose speed is stopped at 1, pushed one way and then the other."""
    plant = cart(
        states={"x": [-9.0, 9.0], "v": [-1.0, 1.0]},
        sensors={"v": hidden(0, 0)},
        dynamics={"x": "v", "v": "k*u"},
    )
    x, v, path, pushes = 0.0, 0.0, [0.0], np.repeat([1.7, -2.3, 2.9], 14)
    for u in pushes:
        end = np.clip(v + 0.1 * u, -1, 1)
        free = (end - v) / u
        x += 0.1 * v if time == "discrete" else (v + end) / 2 * free + end * (0.1 - free)
        v = end
        path.append(x)
    path, is_first = np.array(path)[:, None], np.arange(len(pushes)) == 0
    steps = Recorded(path[:-1], pushes[:, None], path[1:], is_first, np.ones((len(pushes), 1)))
    return as_map(plant) if time == "discrete" else plant, steps


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_limit_may_stop_a_hidden_state(time, monkeypatch):
    plant, steps = against_the_limit(time)
    later = steps.take(slice(8, None))  # It begins on the wall.
    assert holds_truth(shield := taught(plant, later), steps) and shares(shield)[0] < 0.01
    assert holds_truth(taught(plant, steps), steps)
    monkeypatch.setattr(observer, "_may_be_stopped", lambda *_: np.zeros(2, bool))
    assert not holds_truth(taught(plant, steps), steps)


def test_a_limit_may_do_anything_to_a_measured_state():
    plant = BLIND | {"states": {"x": [-1.0, 0.3], "v": [-3.0, 3.0]}}
    steps = short(BLIND, start={"x": [0, 0]}, hold=8, seed=3)
    assert steps.observations.max() > 0.3
    clipped = {name: getattr(steps, name).clip(-1, 0.3) for name in Recorded._fields[:3:2]}
    assert holds_truth(taught(plant, steps._replace(**clipped)), steps)


@pytest.mark.parametrize(
    ("name", "understated", "equation"),
    [
        ("erring", {"model_error": {"x": 1e-4, "v": 1e-3}}, "[xv]"),
        ("cart", {"sensors": {"v": hidden(0, 0)}}, "[xv]"),
        ("cart", {"parameters": {}, "dynamics": {"x": "v", "v": "-u"}}, "[xv]"),
        ("late", {"inputs": BLIND["inputs"]}, "[xv]"),
        ("motor", {"parameters": {"k": [1.3, 1.5]}}, "[xvi]"),
        (
            "loaded",
            {"parameters": {"c": [0, 2], "m": {"range": [0.7, 1.5], "varies": "episode"}}},
            "[xv]",
        ),
    ],
    ids=["model_error", "start", "sign", "delay", "range", "episode"],
)
def test_a_false_file_is_refuted(name, understated, equation):
    steps = short(PLANTS[name], episodes=3, length=12, seed=1)
    with pytest.raises(AssumptionError, match="contradict the assumptions") as alarm:
        taught(PLANTS[name] | understated, steps).certify()
    assert re.search(f"misses dynamics.{equation} by", str(alarm.value))


def test_a_run_that_is_joined_late_does_not_begin_in_start():
    steps = short(BLIND, episodes=1).take(slice(5, None))
    assert holds_truth(taught(BLIND, steps), steps)
    assert not holds_truth(taught(BLIND, steps._replace(is_first=np.arange(25) == 0)), steps)


def test_an_episodes_parameter_is_forgotten_at_a_reset():
    plant, steps = PLANTS["loaded"], short(PLANTS["loaded"], episodes=6, length=6)
    assert len(set(steps.parameters[:, 1])) == 2
    shield = Learner(System(**plant))
    for first in range(0, 36, 3):
        shield.observe_transitions(*steps.take(slice(first, first + 3))[:3])
    assert holds_truth(shield, steps) and shares(shield)[1] == 1 and shares(shield)[0] < 0.1


def test_steps_may_come_one_at_a_time_with_a_pickle_between():
    steps, shield = short(LATE, episodes=1, length=16), Learner(System(**LATE))
    for row in range(16):
        shield.observe_transitions(*steps.take(row)[:3])
        shield = pickle.loads(pickle.dumps(shield)) if row % 5 == 0 else shield
    whole = taught(LATE, steps, knows_starts=False)
    assert holds_truth(shield, steps) and shares(shield)[0] < 2 * shares(whole)[0] < 0.1


def test_a_saved_shield_goes_on_with_its_run(tmp_path):
    plant = zoo_world(
        "late_cart", sensors={"v": hidden(-0.05, 0.05)}, disturbances={"gust": [0, 0]}
    ).stated
    steps, shield = short(plant, episodes=1, length=9, hold=9), Shield(System(**plant))
    shield.observe_transitions(*steps.take(slice(5))[:3], episode_starts=steps.is_first[:5])
    shield.save(tmp_path / "shield.npz")
    loaded = Shield.load(tmp_path / "shield.npz")
    assert shares(loaded)[0] == 1
    for each in (shield, loaded):
        each.observe_transitions(*steps.take(slice(5, None))[:3])
    assert (ranges_of(loaded) == ranges_of(shield)).all()
    assert holds_truth(loaded, steps) and shares(loaded)[0] < 0.1


def test_a_teacher_keeps_each_copys_run_apart():
    steps, shield = short(LATE, episodes=3, length=8), Learner(System(**LATE))
    teacher, parts = Teacher(shield, 3), [each.reshape(3, 8, -1) for each in steps[:3]]
    teacher.note_reset(slice(None))
    for step in range(8):
        teacher.record(slice(None), *(each[:, step] for each in parts), None)
        teacher.flush()
    assert holds_truth(shield, steps) and shares(shield)[0] < 0.01


def test_steps_apart_say_that_they_need_a_run():
    with pytest.warns(UserWarning, match="shows only along a run"):
        shield = taught(BLIND, short(BLIND), knows_starts=False, continues=False)
    assert shield.samples == 0


def test_the_work_is_rationed_once_nothing_narrows(monkeypatch):
    monkeypatch.setattr(from_runs, "FULL_CREDIT", 200.0)
    monkeypatch.setattr(from_runs, "_CREDIT_AFTER_A_GAIN", 50.0)
    steps, shield = short(BLIND), Learner(System(**BLIND))
    used = [shield.observe_transitions(*steps[:3]) for _ in range(40)]
    assert used[0] == len(steps.actions) and 0 < sum(used[10:]) < 30 * len(steps.actions) / 16


def test_an_angles_turns_are_not_guessed():
    plant = PLANTS["pendulum"] | {
        "states": {"a": [-PI, PI], "w": [-60.0, 60.0]},
        "parameters": {"c": [0.01, 0.5]},
        "sensors": {"w": hidden(44, 46)},
        "dynamics": {"a": "w", "w": "u - c*w"},
    }
    steps = short(plant, truth={"c": 0.05}, episodes=1, length=20)
    assert holds_truth(shield := taught(plant, steps), steps) and shares(shield)[0] < 0.01
    with pytest.warns(UserWarning, match="an angle may go half way round"):
        assert holds_truth(taught(plant, steps, knows_starts=False), steps)


MAP = {"dt": 1, "time": "discrete", "states": {"x": [-10, 10]}, "constraints": []}


def test_copies_at_rest_do_not_inherit_each_others_actions_in_flight(random):
    inputs = {"u": {"range": [-1, 1], "delay": 1}}
    shield = Shield(
        System(**MAP, inputs=inputs, parameters={"g": [0.5, 2]}, dynamics={"x": "x + g*u"})
    )
    rest, first = np.zeros((8, 1)), random.uniform(-1, 1, (8, 1))
    shield.observe_transitions(rest, first, rest)
    with pytest.warns(UserWarning, match="unbroken runs"):
        shield.observe_transitions(rest, first, first)
    low, high = shield.certify().parameter_bounds["g"]
    assert low <= 1 <= high


def test_a_state_that_is_kept_in_float32_loses_no_truth(random):
    parameters = {"g": [0.5, 2], "m": {"range": [-0.01, 0.01], "varies": "episode"}}
    dynamics = {"x": "x + 0.01*g*u + 0.01*m"}
    shield = Shield(System(**MAP, inputs={"u": [-1, 1]}, parameters=parameters, dynamics=dynamics))
    for load in random.uniform(-0.01, 0.01, 6):
        path, pushes = [8.25], random.uniform(-0.2, 0.2, (2, 1)).repeat(70, axis=0)
        for (push,) in pushes:
            path.append(float(np.float32(path[-1] + 0.01 * (push + load))))
        seen = np.array(path)[:, None]
        shield.observe_transitions(seen[:-1], pushes, seen[1:], episode_starts=np.arange(140) == 0)
    low, high = shield.certify().parameter_bounds["g"]
    assert 0.99 < low <= 1 <= high < 1.01
