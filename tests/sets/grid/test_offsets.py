"""A certificate does not depend on how a state or an input is counted, or on a trace of noise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import Shield, System
from safe_gym.sets.grid import splitting

from cases.plants import PI, ROOT, unknown
from cases.units import recount, recounted
from judges.flights import UncertainPlant, fly
from judges.truth import broken_promises

PLANE = {"dt": 0.1, "cells": 60, "states": {"x": [-1, 1], "v": [-2, 2]}, "constraints": ["0.9 - x"]}
LINE = {"dt": 0.1, "cells": 200, "states": {"x": [0, 1]}, "constraints": ["2 - x"]}
GAIN = {"parameters": {"b": [0.7, 1.4]}}

PLANTS = {
    "an uncertain gain": PLANE
    | GAIN
    | {"inputs": {"u": [-1, 3]}, "dynamics": {"x": "v", "v": "b*u"}},
    "a gain that varies, and a rate": PLANE
    | {"inputs": {"u": [-2, 2]}, "unknowns": {"d": unknown("x")}, "barrier_rate": 4.0}
    | {"dynamics": {"x": "v", "v": "(2 + sin(3*x))*u + d"}},
    "a map with listed inputs": PLANE
    | GAIN
    | {"time": "discrete", "inputs": {"u": {"values": [-1, 0, 2]}}}
    | {"dynamics": {"x": "x + 0.1*v", "v": "v + 0.1*b*u"}},
    "two inputs and a sensor": PLANE
    | GAIN
    | {"inputs": {"u": [-1, 2], "w": [0, 1]}, "sensors": {"x": 0.02}, "cells": 30}
    | {"dynamics": {"x": "v + 0.3*b*w", "v": "b*(u - w)"}},
    "an exchange of heat": LINE
    | GAIN
    | {"inputs": {"u": [-3, -1]}, "dynamics": {"x": "1.5 + x + b*(u - x)"}},
    "a rest on a wall": LINE | GAIN | {"inputs": {"u": [-1, 0]}, "dynamics": {"x": "b*(u - x)"}},
    "a rest at an input's bound": PLANE
    | {"inputs": {"u": [0, 1]}, "dynamics": {"x": "u*(3 + v)", "v": "u"}},
    "two wheels that only go forward": PLANE
    | {"states": {"x": [-1, 1], "a": [-PI / 4, PI / 4]}, "inputs": {"u": [0, 1], "w": [0, 2]}}
    | {"dynamics": {"x": "(u + w)*cos(a)", "a": "u - w"}, "cells": 30},
}


def certified(plant, states):
    return Shield(System(**plant)).contains(states)


@pytest.mark.parametrize("name", PLANTS)
@settings(max_examples=5)
@given(data=st.data())
def test_offsets_and_units_change_only_the_pad(name, data):
    plant, changes = PLANTS[name], {}
    for key in plant["states"]:
        unit = data.draw(st.sampled_from([1e-5, 0.3, 1.0, 1.8, 3e4]))
        changes[key] = unit, unit * data.draw(st.sampled_from([27.315, -11.0, 0.5]))
    for key in plant["inputs"]:  # An exact rest needs an input that float32 can hold.
        unit = 2.0 ** data.draw(st.integers(-20, 20))
        changes[key] = unit, unit * data.draw(st.sampled_from([300.0, -41.5, 0.25]))
    states = UncertainPlant(plant).uniform(4000, np.random.default_rng(0))
    plain = certified(plant, states)
    other = certified(recounted(plant, changes), recount(states, plant["states"], changes))
    assert plain.mean() > 0.25
    assert np.mean(plain != other) < 0.01


@pytest.mark.parametrize("name", [name for name in PLANTS if "unknowns" not in PLANTS[name]])
@pytest.mark.parametrize("b", [0.7, 1.4])
def test_a_recounted_plant_keeps_its_promises(name, b):
    changes = {"x": (1.8, 32.0), "u": (4.0, 300.0), "w": (0.5, -20.0)}
    plant = UncertainPlant(recounted(PLANTS[name], changes), {"b": b})
    assert not fly(Shield(System(**plant.plant)), plant, 20, 16, patience=10)


@pytest.mark.parametrize("part", ["inside", "walls"])
def test_the_gains_act_from_the_reference(part, monkeypatch):
    """With the reference misstated to the kernels, the judge finds a fault."""
    plant = UncertainPlant(LINE | {"inputs": {"u": [299, 300]}, "dynamics": {"x": "u - 300 - x"}})
    honest = Shield(System(**plant.plant))
    assert not broken_promises(honest, plant, 500)
    prepare, grid = splitting.Splits.__init__, honest.certificate.region._grid

    def misstated(splits, system):
        prepare(splits, system)
        splits.inside[0].reference[:] -= 0.5 * (part == "inside")
        splits.walls[0][0].reference[:] -= 1.0 * (part == "walls")

    monkeypatch.setattr(splitting.Splits, "__init__", misstated)
    monkeypatch.setattr("safe_gym.sets.grid.grid_set.grid_for", lambda _: grid)
    assert broken_promises(Shield(System(**plant.plant)), plant, 500)


def test_the_reactor_in_kelvin():
    path = ROOT / "tests" / "plant_files" / "zoo" / "reactor_kelvin.toml"
    shield = Shield(System.from_toml(path), method="grid")
    viable = np.loadtxt(ROOT / "tests" / "viable" / "reactor_kelvin.csv", delimiter=",", skiprows=1)
    assert shield.contains(viable).mean() >= 0.85
    for truth in ({"UA": 47500, "k0": 7.56e10}, {"UA": 52500, "k0": 6.84e10}):
        plant = UncertainPlant.from_file(path, truth)
        assert not fly(shield, plant, 40, 4, start=[0.8, 325.0], patience=10)
        assert not fly(shield, plant, 20, 64, patience=10)


@pytest.mark.parametrize("box", [(290, 300), (309, 311), (-1015, -1000)])
def test_default_cells_can_be_read_in_float32(box):
    keys = {"states": {"x": box}, "inputs": {"u": [-1, 1]}, "dynamics": {"x": "u"}}
    certificate = Shield(System(dt=0.1, constraints=[], **keys)).certificate
    assert certificate.state_tolerance >= 2.0**-24 * np.abs(box).max()
    assert certificate.share == 1


@pytest.mark.parametrize("name", PLANTS)
def test_a_trace_of_sensor_error_costs_little(name):
    plant = PLANTS[name] | {"sensors": None}
    exact = Shield(System(**plant)).certificate.share
    noisy = Shield(System(**plant | {"sensors": dict.fromkeys(plant["states"], 1e-9)}))
    assert noisy.certificate.share > 0.95 * exact


def test_a_trace_of_sensor_error_where_a_proof_needs_three_legs():
    keys = {
        "time": "discrete",
        "dt": 0.2,
        "cells": [15, 9, 9],
        "states": dict.fromkeys("xyv", (-1, 1)),
        "inputs": {"u": [-0.9, 1.2], "w": [-1.2, 1.2]},
        "parameters": {"m": [0.86, 1.06]},
        "dynamics": {
            "x": "x + 0.2*(u - 0.28*sin(v))",
            "y": "y + 0.2*v",
            "v": "v + 0.2*(w/m^2 - 0.16*x + 0.18*sin(v))",
        },
        "constraints": ["0.8 - y + 0.15*sin(x)"],
        "goal": "v - 0.45",
    }
    exact, noisy = (Shield(System(**keys, sensors={"x": e})).certificate for e in (0, 1e-9))
    assert noisy.share > 0.85 * exact.share > 0.3
