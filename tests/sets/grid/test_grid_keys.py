"""Each key of format 2 on the grid: the promise holds, and breaks once its margin is removed."""

from functools import cache

import numpy as np
import pytest

from safe_gym import AssumptionError, SafeGymError, Shield, System, UncertifiedStateError
from safe_gym.expressions.interval import Interval
from safe_gym.sets.grid import cell_bounds, grid_set, sensed_fixed_point, sensed_set
from safe_gym.sets.grid.cells import Grid
from safe_gym.sets.interface import Problem

from cases.plants import (
    CAR,
    PI,
    path_of,
    unknown,
)
from judges.flights import UncertainPlant, accepted_starts, fly, misses
from judges.truth import broken_promises


def plant_of(states, dynamics, truth=None, **keys):
    plant = {"dt": 0.1, "cells": 80, "states": states, "inputs": {"u": [-1, 1]}}
    return UncertainPlant(plant | {"dynamics": dynamics} | keys, truth)


def mass(push="u", truth=None, **keys):
    return plant_of({"x": [-1, 1], "v": [-2, 2]}, {"x": "v", "v": push}, truth, **keys)


def shield_of(plant, **options):
    return Shield(System(**plant.plant), **options)


@cache
def noisy_fast_mass():
    plant = mass(dt=0.01, cells=60, sensors={"x": 0.03, "v": 0.06})
    return plant, shield_of(plant)


@pytest.mark.parametrize(
    "plant",
    [
        mass("u/m", {"m": 2.0}, parameters={"m": [1, 2]}),
        mass("u + w", disturbances={"w": [-0.4, 0.4]}),
        mass(truth={"a": 0.5}, parameters={"a": [0.5, 1]}, constraints=["a - x"]),
    ],
    ids=["a gain", "a disturbance", "a constraint"],
)
def test_ranges(plant, monkeypatch):
    assert not fly(shield_of(plant), plant, 50)
    ranges = Problem.ranges.fget
    middles = property(lambda self: [Interval.of(each.middle) for each in ranges(self)])
    monkeypatch.setattr(Problem, "ranges", middles)
    assert fly(shield_of(plant), plant, 50)


def test_sensor_error(monkeypatch):
    plant = mass(sensors={"x": 0.05, "v": 0.1})
    shield = shield_of(plant)
    assert shield.certificate.share > 0.4
    assert not fly(shield, plant, 100, patience=7)
    for module in (sensed_fixed_point, sensed_set):
        monkeypatch.setattr(module, "reading_radius", lambda grid, _: grid.pad)
    assert fly(shield_of(plant), plant, 100, patience=7)


def test_a_pilot_sees_an_action_through():
    plant, shield = noisy_fast_mass()
    assert shield.certificate.share > 0.35
    assert not fly(shield, plant, 300, 16, patience=40)
    assert shield.certificate.region._commits.any()


def test_a_pilot_outlasts_new_certificates_and_a_saved_shield_flies_the_same(tmp_path, random):
    keys = {"parameters": {"m": [1, 2]}, "sensors": {"x": 0.01, "v": 0.01}, "cells": 60}
    plant = mass("u/m", {"m": 1.2}, **keys)
    shield = shield_of(plant)
    before = shield.certificate
    assert not fly(shield, plant, 300, 8, learn=True)
    assert not misses(shield, plant)
    assert shield.contains(before.points()).all() and shield.certificate.share > 1.1 * before.share
    shield.save(tmp_path / "shield.npz")
    loaded, states = Shield.load(tmp_path / "shield.npz"), shield.certificate.points()
    assert loaded.parameter_bounds == shield.parameter_bounds
    actions = plant.proposals(len(states), random)
    assert np.array_equal(loaded.project(states, actions), shield.project(states, actions))
    assert not fly(loaded, plant, 100, 8, learn=True)


def test_what_a_pilot_refuses():
    _, shield = noisy_fast_mass()
    pilot = shield.pilot()
    with pytest.raises(UncertifiedStateError, match="call reset"):
        pilot.act([0, 0], [0])
    with pytest.raises(UncertifiedStateError, match="outside the certified set"):
        pilot.reset([0.9, 1.9])
    pilot.reset([0, 0])
    for observation, proposal in (([0, np.nan], [0]), ([0, 0], [np.inf]), ([[0, 0]] * 2, [0])):
        with pytest.raises(SafeGymError, match=r"finite|one observation"):
            pilot.act(observation, proposal)
    assert pilot.act([0, 0], [0.3]) == 0.3
    with pytest.raises(AssumptionError, match="disturbance or a sensor error"):
        pilot.act([0.9, 1.9], [0])
    with pytest.raises(UncertifiedStateError, match="call reset"):
        pilot.act([0, 0], [0])


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_short_hold_keeps_the_set_and_every_next_state_in_it(time, monkeypatch, tmp_path):
    plant = mass(dt=0.002, cells=120, time=time)
    if time == "discrete":
        plant.plant["dynamics"] = {"x": "x + 0.002*v", "v": "v + 0.002*u"}
    shield = shield_of(plant)
    assert shield.certificate.share > 0.85 * 2 / 3
    shield.save(tmp_path / "shield.npz")
    assert not broken_promises(Shield.load(tmp_path / "shield.npz"), plant, 500)
    assert not fly(shield, plant, 300, 8, patience=300)
    monkeypatch.setattr(grid_set, "_new_legs", lambda *_: np.zeros((0, 3, 3, 2)))
    assert fly(shield_of(plant), plant, 300, 8, patience=300) == {"stopped"}


def test_the_rates_hold_along_a_detour():
    keys = {"barrier_rate": 5.0, "constraints": ["0.9 - x"]}
    plant = mass(dt=0.004, **keys)
    shield = shield_of(plant)
    assert shield.certificate.share > 0.4
    assert not broken_promises(shield, plant, 1000)


def test_a_state_that_never_moves():
    constraints = ["g + 0.5", "0.5 - abs(x - g)"]
    plant = plant_of({"x": [-1, 1], "g": [-1, 1]}, {"x": "u", "g": "0"}, constraints=constraints)
    shield = shield_of(plant)
    assert shield.contains([[-0.4, -0.45], [0.9, 1.0]]).all()
    assert not broken_promises(shield, plant, 1000)


@pytest.mark.parametrize(
    ("time", "dynamics", "rest"),
    [
        ("continuous", "-w*(2 + u)", 0.0),
        ("continuous", "(1 - w)*(2 + u)", 1.0),
        ("discrete", "0.5*w + 0.4*w*u", 0.0),
    ],
)
def test_a_state_that_can_only_rest_on_its_bound(time, dynamics, rest):
    plant = plant_of({"w": [0, 1]}, {"w": dynamics}, time=time)
    shield = shield_of(plant)
    assert shield.certificate.share == 1 and shield.contains([rest])
    assert not broken_promises(shield, plant, 500)


def test_a_wall_holds_only_where_the_motion_stops_at_it(monkeypatch):
    plant = plant_of({"w": [0, 1]}, {"w": "u - w"}, inputs={"u": [-1, 0]})
    assert not broken_promises(shield_of(plant), plant, 500)
    monkeypatch.setattr(cell_bounds.CellBounds, "on_wall", lambda *_: [Interval.of(0.0)] * 2)
    assert "safe" in broken_promises(shield_of(plant), plant, 500)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_an_angle_is_a_circle(time, monkeypatch):
    """Just past the seam lies a forbidden arc."""
    step = "a + 0.1*(u + d)" if time == "discrete" else "u + d"
    d = unknown("a", kernel="periodic", period=2 * PI)
    keys = {"wraps": ["a"], "time": time, "cells": 400, "unknowns": {"d": d}}
    arc = ["0.99 - cos(a + 2.98)"]
    plant = plant_of({"a": [-PI, PI]}, {"a": step}, {"d": "0.05"}, constraints=arc, **keys)
    shield = shield_of(plant)
    assert shield.contains([[PI], [-PI], [0.5 + 20 * PI]]).all()
    assert not fly(shield, plant, 60, learn=True)

    def no_seam(grid, flags):
        return grid.as_3d(np.pad(flags, grid.ghosts[0], "edge"))

    monkeypatch.setattr(Grid, "with_ghosts", no_seam)
    assert fly(shield_of(plant), plant, 60)


def test_an_angle_with_a_noisy_sensor_can_spin():
    keys = {"wraps": ["a"], "sensors": {"a": 0.1, "w": 0.05}, "cells": 60}
    plant = plant_of({"a": [0, 2 * PI], "w": [-2, 2]}, {"a": "w", "w": "u + 0.5*sin(a)"}, **keys)
    shield = shield_of(plant)
    assert shield.certificate.share > 0.85
    assert not fly(shield, plant, 150, patience=75)


def test_finite_inputs_and_a_goal(random):
    plant = UncertainPlant.from_file(CAR, {"hill": 0.003}, cells=200)
    shield = shield_of(plant)
    states, _ = accepted_starts(shield, plant, 500, random)
    assert set(shield.project(states, random.uniform(-3, 3, (len(states), 1))).ravel()) == {
        -1,
        0,
        1,
    }
    assert shield.project([-0.5, 0], [0.4]) == 0
    assert shield.contains([0.49, 0.06]) and not fly(shield, plant, 200)
    assert not Shield(System(**plant.plant | {"goal": None})).contains([0.49, 0.06])
    pilot = shield.pilot()
    pilot.reset([0.49, 0.06])
    with pytest.raises(UncertifiedStateError, match="at the goal, where the episode must end"):
        pilot.act([0.55, 0.06], [0])


def test_a_cell_that_is_partly_in_the_goal_needs_a_proof(monkeypatch):
    keys = {"time": "discrete", "goal": "x - 0.5", "cells": 21, "inputs": {"u": [0.43, 0.44]}}
    plant = plant_of({"x": [-1, 0.8]}, {"x": "x + u"}, **keys)
    assert not fly(shield_of(plant), plant, 5, 400)
    on_cells = cell_bounds.CellBounds.on_cells
    monkeypatch.setattr(
        cell_bounds.CellBounds, "on_cells", lambda *a: Interval.of(on_cells(*a).high)
    )
    assert fly(shield_of(plant), plant, 5, 400)


@pytest.mark.parametrize("order", [1, -1])
def test_a_finite_input_beside_a_range(order, random):
    inputs = dict([("gear", {"values": [0.1, 1.0]}), ("u", [-1, 1])][::order])
    plant = mass("u + gear - 0.5", inputs=inputs)
    shield = shield_of(plant)
    states, _ = accepted_starts(shield, plant, 300, random)
    actions = shield.project(states, random.uniform(-2, 2, (len(states), 2)))[:, ::order]
    assert set(actions[:, 0]) == {0.1, 1.0} and len(set(actions[:, 1])) > 50
    assert not fly(shield, plant, 50)


def test_mode_stabilize_with_a_noisy_sensor():
    keys = {"lyapunov": "x^2", "lyapunov_rate": 1.0, "sensors": {"x": 0.02}, "cells": 400}
    plant = plant_of({"x": [-1, 1]}, {"x": "2*u"}, **keys)
    shield, x = shield_of(plant, mode="stabilize"), np.array([[0.9]])
    pilot = shield.pilot()
    pilot.reset(x[0])
    assert shield.core_level < 0.01
    for _ in range(80):
        ceiling = max(np.exp(-0.1) * x.item() ** 2, shield.core_level)
        x = plant.hold(x, pilot.act(x[0] - 0.02 * np.sign(x[0]), np.sign(x[0]))[None])[-1]
        assert x.item() ** 2 <= ceiling


def test_dynamics_that_are_affine_only_in_pieces_are_refused():
    with pytest.raises(SafeGymError, match="not affine"):
        shield_of(mass("atan(tan(u))", inputs={"u": [2, 4]}), method="grid")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wraps": ["x"], "constraints": ["0.5 - x"]}, "x wraps, so it must be periodic"),
        ({"wraps": ["x"], "unknowns": {"d": unknown("x")}}, "this unknown must be periodic"),
        ({"wraps": ["y"]}, "wraps: unknown value 'y'"),
        ({"sensors": {"x": -1}}, "sensors.x: must be positive"),
        ({"parameters": {"x": [0, 1]}}, "'x' names two"),
        ({"definitions": {"a": "b", "b": "1"}}, "only those above it"),
        ({"inputs": {"u": {"values": [1, 1]}}}, "each once"),
        ({"disturbances": {"w": {"range": [1, 2], "zero_mean": True}}}, "both sides of 0"),
        ({"unknowns": {"d": unknown("x", bound=1)}}, "or else a kernel"),
        ({"goal": "u"}, "may not appear here"),
    ],
)
def test_a_bad_key_is_named(keys, message):
    with pytest.raises(SafeGymError, match=message):
        System(**mass().plant | keys)


def test_the_unicycle_keeps_most_of_its_free_space():
    plant = UncertainPlant.from_file(path_of("unicycle"))
    shield, x = shield_of(plant), plant.uniform(20_000, np.random.default_rng(0))
    assert shield.contains(x[plant.is_safe(x)]).mean() > 0.8
    assert not fly(shield, plant, 150, patience=75)
    assert shield.project([-2.5, -2.5, PI], [0.0, 1.0]).tolist() == [0, 1]


def test_a_truth_may_use_any_definition():
    keys = {"parameters": {"m": [1, 2]}, "definitions": {"a": "u/m", "half": 0.5, "b": "3*half"}}
    known = System(**mass("a", **keys).plant).assuming({"m": "b"})
    assert known.dynamics[1].at([0.0, 0.0, 3.0]) == pytest.approx(2)
