"""An empty set is explained truly: each cure that is named gives a set when it is taken."""

import ast
import re

import numpy as np
import pytest

from safe_gym import Shield, System, UncertifiedStateError
from safe_gym.sets import emptiness
from safe_gym.sets.diagnosis import Edge
from safe_gym.sets.extent import extent_in_words
from safe_gym.sets.grid import candidates, trials

from cases.units import recounted
from judges.flights import UncertainPlant, fly

MANY = {"values": np.linspace(-1, 1, 64).tolist()}


def mass(push="u", speed="v", **keys):
    plant = {"dt": 0.1, "cells": 40, "states": {"x": [-1, 1], "v": [-2, 2]}, "constraints": []}
    return plant | {"inputs": {"u": [-1, 1]}, "dynamics": {"x": speed, "v": push}} | keys


def reason(plant, **options):
    with pytest.raises(UncertifiedStateError, match="the certified set is empty") as caught:
        Shield(System(**plant), **options).certificate.require_nonempty()
    return str(caught.value)


def has_set(plant, **options):
    return not Shield(System(**plant), **options).certificate.region.is_empty


def advised(text, plant):
    """The plant with each change that the text spells out."""
    for advice in re.findall(r"[:;] (\w+ = [^:;]*?) would do", text):
        pairs = re.findall(r'(\w+) = (\[.*?\]|".*?"|[^,]+)', advice)
        keys = {key: ast.literal_eval(value) for key, value in pairs}
        yield plant | ({"inputs": keys} if keys.keys() == plant["inputs"].keys() else keys)
    for advice in re.findall(r"counting (.*?) would do", text):
        zeros = re.findall(r"(\w+) from (\S+)", advice)
        yield recounted(plant, {name: (1.0, -float(zero)) for name, zero in zeros})


SLOW_ROOM = {
    "dt": 0.1,
    "cells": 60,
    "states": {"T": [290, 300], "W": [290, 300]},
    "inputs": {"u": [-1, 1]},
    "dynamics": {"T": "0.0001*(W - T) + 0.003*u", "W": "0.0003*(295 - W)"},
    "constraints": [],
}
CASES = {
    "grid": (mass(cells=4, constraints=["0.01 - x^2"]), r"too coarse; cells = \[", "held"),
    "disturbance": (
        mass("u + w", disturbances={"w": [-1.1, 1.1]}),
        r"v cannot be held.*\[disturbances\] are too",
        "sensors",
    ),
    "parameter": (
        mass("u + b", parameters={"b": [-1.5, 1.5]}),
        "v cannot be held.*while b is this uncertain",
        "coarse",
    ),
    "sensor": (mass(sensors={"x": 1.2}), r"x cannot be held.*errors under \[sensors\]", "actuator"),
    "actuator": (mass("u + 2"), "v cannot be held.* rise .*actuator is too weak", "uncertain"),
    "far actuator": (mass("u - 302", inputs={"u": [299, 301]}), r"fall .*\[296, 304\]", "dt"),
    "goal": (mass("1"), "state that as `goal`", "too weak"),
    "long hold": (mass("60*u + 100*x", dt=0.5), "held too long", "too little"),
    "short hold": (SLOW_ROOM, "too little: dt = .*counting T from 295", "too long"),
    "one of three": (
        mass(
            states=dict.fromkeys("xvz", (-1, 1)),
            dynamics={"x": "v", "v": "u", "z": "z + w"},
            disturbances={"w": [-0.1, 0.1]},
            cells=12,
        ),
        "empty: z cannot be held",
        "would do",
    ),
    "many values": (
        mass("u + w + 3", inputs={"u": MANY, "w": MANY}, cells=20),
        "v cannot be held.*too few values",
        "dt",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_grid_names_the_cause_and_its_cures_work(name, monkeypatch):
    monkeypatch.setattr(emptiness, "_by_tube", lambda _: None)
    monkeypatch.setattr(trials, "_CELLS", {2: 3600, 3: 1728})
    monkeypatch.setattr(trials, "_MOST_SECONDS", np.inf)
    plant, cause, innocent = CASES[name]
    text = reason(plant)
    assert re.search(cause, text) and innocent not in text
    cured = list(advised(text, plant))
    assert len(cured) == text.count("would do")
    assert all(map(has_set, cured))


def test_the_tube_is_advised_where_it_has_a_set_and_serves():
    stiff = mass("1000*(u - v)", cells=20)
    assert 'Method "tube" finds a set for this plant as it is' in reason(stiff)
    assert has_set(stiff, method="tube")
    assert "tube" not in reason(stiff | {"barrier_rate": 100.0, "constraints": ["2 - x"]})
    assert "tube" not in reason(mass("u + 2", cells=10))


def test_a_horizon_is_advised_where_a_state_creeps():
    plant = mass(speed="w", disturbances={"w": [-0.002, 0.002]}, cells=10)
    steps = int(re.search(r'"tube" finds a set with `horizon = (\d+)`', reason(plant))[1])
    assert steps * 0.1 * 0.002 < 1
    assert has_set(plant | {"horizon": steps}, method="tube")
    assert "makes no use of `horizon`" in reason(plant | {"horizon": steps}, method="grid")


def test_the_grid_is_advised_where_it_has_a_set_and_serves():
    """It cannot rest, but it can go round."""
    states = {"x": [0, 2 * np.pi], "v": [1, 2]}
    plant = mass("u + sin(x)*(1 + 0.2*v)", states=states, wraps=["x"], dt=0.05)
    plant["dynamics"]["x"] = "4*v"
    assert 'Method "grid" finds a set' in reason(plant, method="tube")
    assert has_set(plant, method="grid")
    assert "grid" not in reason(plant | {"constraints": ["2 - u"]}, method="tube")


def test_long_lists_of_values_lose_little_by_being_thinned(monkeypatch):
    some = {"values": np.linspace(-1, 1, 24).tolist()}
    plant = mass("6*u + w + 8*x", inputs={"u": some, "w": some}, cells=30)
    shield = Shield(System(**plant))
    assert not fly(shield, UncertainPlant(plant), 20, 8)
    monkeypatch.setattr(candidates, "_FEW_COMBINATIONS", np.inf)
    assert shield.certificate.share >= 0.98 * Shield(System(**plant)).certificate.share > 0.2


def test_a_thin_tube_tells_how_far_it_reaches():
    plant = mass(states={"x": [-1, 1], "v": [-2, 2], "y": [-1, 1]})
    plant |= {"dynamics": {"x": "v", "v": "u", "y": "-y"}, "cells": None}
    plant["constraints"] = ["0.03 - x", "0.03 + x", "0.03 - y", "0.03 + y"]
    shield = Shield(System(**plant), method="tube")
    with pytest.raises(UncertifiedStateError, match="spans about") as caught:
        shield.pilot().reset([0.5, 0, 0])
    low, high = map(float, re.search(r"(\S+) <= x <= (\S+),", str(caught.value)).groups())
    assert -0.03 <= low < -0.015 and 0.015 < high <= 0.03


def test_the_ends_of_a_span_differ_as_they_are_printed():
    points, edges = np.array([[324.01, 0.0], [324.02, 0.0]]), [Edge("T high", 324.04, {})]
    words = extent_in_words(["T", "x"], points, edges)
    assert words == "324.01 <= T <= 324.04, a sliver at x = 0"


def test_a_trial_that_runs_out_of_patience_names_no_cure(monkeypatch):
    problem = Shield(System(**mass())).certificate.problem
    assert trials.has_set(problem)
    monkeypatch.setattr(trials, "_MOST_SECONDS", -1.0)
    assert not trials.has_set(problem)
