"""What a pilot keeps from step to step: signals, actions in flight, and hidden states."""

import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System, UncertifiedStateError

from cases.real_world_plants import zoo_shield
from judges.real_world import RealWorld, fly


@pytest.mark.parametrize(
    ("name", "first", "second", "message"),
    [
        (
            "pedestrian",
            [2, 2],
            [2, 2.06],
            "py went from 2 to 2.06, but its rate of 0.5 allows 0.05",
        ),
        ("pedestrian", [3, 2], [3.01, 2], r"px = 3.01 is outside its range \[-3, 3\]"),
        ("hazards", [1] * 8, [1] * 7 + [1.001], "y4 went from 1 to 1.001, but with rate 0"),
    ],
)
def test_a_signal_that_strays_is_named(name, first, second, message):
    pilot, state = zoo_shield(name).pilot(), [-2.4, -2.4, 0, 0]
    pilot.reset(state + first)
    pilot.act(state + first, [0, 0])
    with pytest.raises(UncertifiedStateError, match=message):
        pilot.act(state + second, [0, 0])


def test_a_start_with_a_signal_out_of_range_is_refused_by_name():
    with pytest.raises(UncertifiedStateError, match="px = 4 is outside its range"):
        zoo_shield("pedestrian").pilot().reset([0, 0, 0, 0, 4, 2])


def test_a_new_layout_needs_no_new_certificate():
    rows = [[0, 0, 0, 0, *[at] * 8] for at in (0.0, 0.2, 0.4, 1.5)]
    assert zoo_shield("hazards").contains(rows).tolist() == [False, False, True, True]


@pytest.mark.parametrize(("name", "key"), [("late_cart", "`delay`"), ("encoder", "`measured")])
def test_what_has_no_memory_is_refused_by_name(name, key):
    shield = zoo_shield(name)
    start = [0] * len(shield.system.observation_names)
    assert shield.contains(start)
    for member in (lambda: shield.project(start, [0]), lambda: shield.certificate.backup(start)):
        with pytest.raises(SafeGymError, match=f"has no memory, and with {key}"):
            member()


def test_a_change_of_just_the_rate_passes_and_a_larger_one_is_cut_to_it():
    pilot = zoo_shield("late_cart").pilot()
    pilot.reset([0, 0])
    first, second, third = (pilot.act([0, 0], [push])[0] for push in (1.0, 0.0, -3.0))
    assert (first, second) == (1, 0) and -1 <= third < -0.999


def test_readings_narrow_a_hidden_state_and_one_that_cannot_be_refutes_it():
    pilot = zoo_shield("encoder").pilot()
    pilot.reset([0])
    assert pilot.state_bounds["v"] == pytest.approx((-0.05, 0.05), abs=1e-5)
    for _ in range(10):
        pilot.act([0], [0])
    assert -0.04 < pilot.state_bounds["v"][0] < 0 < pilot.state_bounds["v"][1] < 0.04
    with pytest.raises(UncertifiedStateError, match="outside the certified set"):
        pilot.act([0.01], [0])


def test_a_load_that_no_one_haven_bears_is_served_in_parts_and_stored(tmp_path, random):
    world = RealWorld(
        {
            "dt": 0.05,
            "states": {"z": [0, 4], "v": [-2, 2]},
            "inputs": {"force": [0, 40]},
            "signals": {"load": {"range": [0.4, 3.4], "rate": 0}},
            "dynamics": {"z": "v", "v": "force/load - 9.8"},
            "constraints": ["z - 0.5"],
        }
    )
    Shield(System(**world.stated)).save(tmp_path / "shield.npz")
    shield = Shield.load(tmp_path / "shield.npz")
    assert shield.contains([[2, 0, load] for load in np.linspace(0.4, 3.4, 17)]).all()
    assert not fly(world, shield, 40, random, 3, 1).faults
