"""Logs of plants with signals, delays, hidden states, per-episode parameters or `model_error`."""

import re
from contextlib import suppress

import numpy as np
import pytest

from safe_gym import AssumptionError, SafeGymError, System, observe_log
from safe_gym.learning import from_runs
from safe_gym.logs.fitting.suggestions import suggest
from safe_gym.logs.reading import feed, read_log

from cases.carts import without, write
from cases.recorded_episodes import as_columns, as_map, cart, hidden, holds_truth, recorded, shares
from cases.stiff_plants import Learner

BLIND = cart(sensors={"v": hidden(-0.1, 0.1)})
LATE = cart(inputs={"u": {"range": [-3.0, 3.0], "delay": 3, "start": 1.0}})
WINDY = cart(
    signals={"wind": {"range": [-2.0, 2.0], "rate": 1.0}, "wall": {"range": [3, 4], "rate": 0}},
    dynamics={"x": "v", "v": "k*u + wind - 0.3*v"},
    constraints=["wall - x"],
)
PLANTS = {
    "hidden": BLIND,
    "hidden map": as_map(BLIND),
    "late": LATE,
    "late and hidden": LATE | {"sensors": BLIND["sensors"]},
    "signal": WINDY,
    "model_error": cart(model_error={"v": 0.01, "x": 0.05}),
    "per episode": cart(
        parameters={"k": [0.0, 2.0], "m": {"range": [0.7, 1.6], "varies": "episode"}},
        dynamics={"x": "v", "v": "u/m - k*v"},
    ),
    "averaged": LATE
    | {
        "disturbances": {"w": {"range": [-0.1, 0.1], "zero_mean": True}},
        "dynamics": {"x": "v", "v": "k*u + w - 0.3*v"},
    },
}


@pytest.fixture
def logged(tmp_path, monkeypatch):
    monkeypatch.setattr(from_runs, "_LONGEST_SEARCH", 0.0)
    return lambda columns: write(tmp_path / "log.csv", columns, "{:.9e}".format)


def flown(plant, **options):
    return recorded(plant, **{"episodes": 3, "length": 25, "is_kind": True} | options)


def fed(plant, path, **options):
    shield = Learner(System(**plant))
    return shield, observe_log(shield, path, **options)


def fitted(plant, path):
    system = System(**plant)
    tables = suggest(system, read_log(path, system, trust_prior=False))
    entries = {name: entry for table in tables for name, entry in table.entries.items()}
    return entries, " ".join(note for table in tables for note in table.notes)


@pytest.mark.parametrize(
    ("name", "has_next"),
    [*((name, False) for name in PLANTS), ("late and hidden", True), ("signal", True)],
)
def test_a_log_teaches_and_is_fitted(name, has_next, logged):
    plant, steps = PLANTS[name], flown(PLANTS[name])
    path = logged(without(as_columns(plant, steps, has_next=has_next), "wall", "next_wall"))
    shield, used = fed(plant, path)
    assert holds_truth(shield, steps) and shares(shield)[0] < 0.1 and used > 55
    assert observe_log(shield, path) == 0
    found, notes = fitted(plant, path)
    assert found["k"][0] < steps.parameters[0, 0] < found["k"][1] < found["k"][0] + 0.2
    assert "explain" not in notes
    assert found.get("m", 0) == PLANTS[name]["parameters"].get("m", 0)


def test_arrays_hold_observations(tmp_path):
    plant, steps = (
        WINDY | {"sensors": BLIND["sensors"]},
        flown(WINDY | {"sensors": BLIND["sensors"]}),
    )
    names = "states", "actions", "next_states"
    np.savez(tmp_path / "log.npz", **dict(zip(names, steps, strict=False)))
    shield, _ = fed(plant, tmp_path / "log.npz", precision=0)
    assert holds_truth(shield, steps) and shares(shield)[0] < 0.1


def test_start_needs_a_step_count_and_marked_episodes(logged):
    steps = flown(LATE, episodes=4, length=8, start={"x": [-1.0, 1.0]})
    for marks, used in [(("episode", "step"), 28), (("episode",), 16), (("step",), 16)]:
        shield, count = fed(LATE, logged(as_columns(LATE, steps, marks)))
        assert holds_truth(shield, steps) and count == used
    late = np.arange(32) % 8 > 1
    columns = {
        name: each[late] for name, each in as_columns(LATE, steps, ("episode", "step")).items()
    }
    assert holds_truth(fed(LATE, logged(columns))[0], steps)


@pytest.mark.parametrize("fault", ["gap", "empty", "unmarked reset"])
def test_no_action_is_followed_across_a_break(fault, logged):
    steps = flown(LATE, episodes=2, hold=1, start={"x": [-2.0, 2.0]}, seed=1)
    columns = as_columns(LATE, steps, () if fault == "unmarked reset" else ("episode", "step"))
    if fault == "gap":
        columns = {name: np.delete(each, 10) for name, each in columns.items()}
    if fault == "empty":
        columns["u"] = np.where(np.arange(len(steps.actions)) == 10, np.nan, columns["u"])
    shield, used = fed(LATE, logged(columns))
    assert holds_truth(shield, steps) and shares(shield)[0] < 0.01 and used > 35


def test_a_coarse_encoder_that_ties_keeps_its_runs(logged):
    steps, plant = flown(BLIND, hold=8), BLIND | {"sensors": BLIND["sensors"] | {"x": 0.011}}
    columns = as_columns(BLIND, steps)
    columns["x"] = np.round(columns["x"] / 0.02) * 0.02
    assert np.mean(np.diff(columns["x"]) == 0) > 0.06
    shield, used = fed(plant, logged(columns), precision=0)
    assert holds_truth(shield, steps) and shares(shield)[0] < 0.5 and used == len(steps.actions) - 3


def test_the_slips_of_a_clock_are_carried_along_a_run(logged):
    plant = BLIND | {"states": {"x": [-9.0, 9.0], "v": [-3.0, 3.0]}, "inputs": {"u": [0.7, 0.8]}}
    steps = flown(plant | {"dt": 0.1015}, episodes=1, length=40)
    path = logged(as_columns(plant, steps) | {"t": 0.1015 * np.arange(len(steps.actions))})
    assert holds_truth(fed(plant, path)[0], steps)
    log, shield = read_log(path, System(**plant)), Learner(System(**plant))
    with suppress(AssumptionError):
        feed(shield, log._replace(steps=log.steps._replace(slip=0 * log.steps.slip)))
    assert not holds_truth(shield, steps)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: without(log, "wind"), "lacks wind"),
        (lambda log: log | {"wind": 100 * log["wind"]}, "wind runs from"),
        (
            lambda log: log | {"wind": np.cos(np.arange(len(log["u"])))},
            "signals.wind breaks its rate",
        ),
    ],
)
def test_a_bad_signal_is_named(change, words, logged):
    with pytest.raises(SafeGymError, match=words):
        fed(WINDY, logged(change(as_columns(WINDY, flown(WINDY)))))


def test_a_hidden_state_takes_no_column(logged):
    with pytest.raises(SafeGymError, match="v is not measured"):
        fed(BLIND, logged(as_columns(BLIND, flown(BLIND))), columns={"v": "speed"})


@pytest.mark.parametrize("name", ["hidden", "late"])
def test_fit_says_when_it_leaves_a_stated_range(name, logged):
    plant, steps = PLANTS[name], flown(PLANTS[name], truth={"k": 1.0})
    path = logged(as_columns(plant, steps))
    found, notes = fitted(plant | {"parameters": {"k": [1.1, 1.5]}}, path)
    assert (
        found["k"][0] < 1 < found["k"][1] and "does not explain the log: it needs k = 1," in notes
    )
    found, notes = fitted(plant | {"parameters": {"k": [1.0, 1.5]}}, path)
    assert found["k"][0] == 1 and found["k"][1] < 1.03 and not notes


def test_fit_says_that_a_hidden_model_is_wrong(logged):
    path = logged(as_columns(BLIND, flown(BLIND)))
    _, notes = fitted(BLIND | {"dynamics": {"x": "v", "v": "k*u - 2*v"}}, path)
    assert "does not explain the log: a step ends with x off by" in notes


def test_fit_finds_a_heater_that_lags(logged):
    stated = cart(
        dt=1.0,
        states={"x": [-60.0, 60.0]},
        parameters={"k": [0.1, 0.4], "c": [0.008, 0.012]},
        sensors={"x": 0.05},
        dynamics={"x": "k*u - c*x"},
    )
    lagging = stated | {
        "states": stated["states"] | {"q": [-4.0, 4.0]},
        "sensors": stated["sensors"] | {"q": hidden(0, 0)},
        "dynamics": {"x": "k*q - c*x", "q": "(u - q)/8"},
    }
    path = logged(as_columns(lagging, flown(lagging, episodes=1, length=150, hold=25)))
    _, notes = fitted(stated, path)
    assert 4 < float(re.search(r"u may lag: a first-order lag of about (\S+)", notes)[1]) < 12
