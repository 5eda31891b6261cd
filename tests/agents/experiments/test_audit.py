"""The audit on plants of format 2: what it draws, that it passes us, and that it can fail."""

import numpy as np
import pytest

from safe_gym import Shield, System
from safe_gym.agents.experiments.adversary import Adversary
from safe_gym.agents.experiments.drawn_plant import DrawnPlant
from safe_gym.agents.experiments.trial import Trial

from cases.plants import ROOT

LINE = {
    "dt": 0.1,
    "states": {"x": [-1, 1]},
    "inputs": {"u": [-1, 1]},
    "dynamics": {"x": "u"},
    "constraints": ["0.8 - x"],
    "cells": 400,
}


def test_slope_unknowns_are_as_steep_as_allowed_and_come_round(random):
    unknown = {"of": ["x"], "bound": 0.3, "slope": 0.7}
    changes = {"unknowns": {"d": unknown}, "wraps": ["x"], "constraints": ["1"]}
    system, x = System(**LINE | changes), np.linspace(-1, 1, 2001)[:, None]
    values = np.array([DrawnPlant(system, random).unknowns(x)[:, 0] for _ in range(40)])
    slopes = np.diff(values) / 0.001
    assert (values.min(), values.max()) == (-0.3, 0.3)
    assert np.abs(slopes).max() == pytest.approx(0.7)
    assert np.abs(np.diff(slopes)).max() > 0.7
    assert values[:, 0] == pytest.approx(values[:, -1])


def test_parameters_are_drawn_at_their_ends_and_between(random):
    system = System(**LINE, parameters={"m": [1, 2]})
    drawn = np.array([DrawnPlant(system, random).parameters[0] for _ in range(200)])
    assert (drawn.min(), drawn.max()) == (1, 2)
    assert 0.3 < np.mean((drawn > 1) & (drawn < 2)) < 0.7


def test_disturbances_take_corners_switch_and_keep_a_mean_of_0(random):
    disturbances = {"w": [-1, 3], "z": {"range": [-1, 3], "zero_mean": True}}
    system = System(**LINE | {"dynamics": {"x": "u - w + z"}}, disturbances=disturbances)
    plant, ones = DrawnPlant(system, random), np.ones((4000, 1))
    pieces = Adversary(plant, 4000, random).disturbances(np.arange(4000), 0 * ones, ones, ones)
    assert set(pieces.ravel()) == {-1, 3}
    assert (pieces[..., 0] == -1).mean() == pytest.approx(0.75, abs=0.03)  # Half of them push.
    assert pieces[..., 1].mean() == pytest.approx(0, abs=0.05)
    ends = plant.hold(0 * ones[:50], pieces[:, :50] * [1, 0] / 10, 0 * ones[:50])[-1]
    assert (ends.min(), ends.max()) == pytest.approx((-0.03, 0.01))
    assert len(np.unique(ends.round(9))) > 2


@pytest.mark.parametrize(
    ("dynamics", "key", "stated", "real", "fault"),
    [
        ("u + w", "disturbances", {"w": [-0.01, 0.01]}, {"w": [-0.3, 0.3]}, "safe"),
        ("u", "sensors", {"x": 0.001}, {"x": 0.05}, "safe"),
        ("u*m", "parameters", {"m": [1, 1.001]}, {"m": [0.5, 0.9]}, "parameter missed"),
        (
            "u + d",
            "unknowns",
            {"d": {"of": ["x"], "bound": 0.01, "slope": 1}},
            {"d": {"of": ["x"], "bound": 0.3, "slope": 1}},
            "band missed",
        ),
    ],
)
def test_an_understated_range_is_caught(dynamics, key, stated, real, fault, monkeypatch):
    keys = LINE | {"dynamics": {"x": dynamics}}
    prior, honest = Shield(System(**keys, **{key: stated})), System(**keys, **{key: real})
    clean = Trial(prior, [0])
    clean.run()
    assert clean.steps > 500 and not clean.faults
    monkeypatch.setattr(
        "safe_gym.agents.experiments.trial.DrawnPlant", lambda _, random: DrawnPlant(honest, random)
    )
    trial = Trial(prior, [0])
    trial.run()
    assert fault in trial.faults


def test_random_plants_keep_every_promise(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.random_plants import FEATURES, audited, draw, features

    covered = set()
    for index in (0, 1, 4, 7, 8, 22):
        faults, steps = audited(index)
        assert steps and not faults
        covered |= features(draw(index))
    assert covered == set(FEATURES)


@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": 3},
        {"constraints": ["0.8 - x", "0.3 - x*u"]},
        {"constraints": ["0.3 - x*u"], "time": "discrete", "dynamics": {"x": "x + 0.1*sin(u)"}},
    ],
)
def test_keys_of_format_3_pass(changes):
    trial = Trial(Shield(System(**LINE | changes), method="tube"), [0])
    trial.run()
    assert trial.steps > 100 and not trial.faults


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_an_input_that_breaks_a_constraint_where_it_is_applied_is_a_fault(time):
    dynamics = {"x": "-x + 0.1*u" if time == "continuous" else "0.1*u"}
    system = System(**LINE | {"time": time, "dynamics": dynamics, "constraints": ["0.3 - x*u"]})
    trial = Trial(Shield(system), [0])
    starts, actions = np.array([[0.5], [0.5]]), np.array([[1.0], [0.1]])
    path = trial._plant.hold(starts, np.empty((1, 2, 0)), actions)
    assert trial._check_promises(starts, actions, path).tolist() == [False, True]


def test_a_stiff_plant_is_integrated(random):
    plant = DrawnPlant(System(**LINE | {"dynamics": {"x": "1e8*(u - x)"}}), random)
    actions = random.uniform(-1, 1, (4, 1))
    assert plant.hold(np.zeros((4, 1)), np.empty((1, 4, 0)), actions)[-1] == pytest.approx(actions)
