"""Signals, changing loads, late actions and hidden states on the tube, from the prior.

The benchmark flies these for longer, and 200 drawn plants.
"""

import numpy as np
import pytest

from safe_gym import Shield, System

from cases.real_world_plants import NEAREST, drawn_world, meetings, zoo_shield, zoo_world
from judges.real_world import RealWorld, fly


@pytest.mark.parametrize("name", NEAREST)
def test_hostile_proposals_get_near_the_constraint_and_no_further(name, random):
    flight = fly(zoo_world(name), zoo_shield(name), 100 if name == "hazards" else 70, random, 3)
    assert not flight.faults
    assert 0 <= flight.nearest <= NEAREST[name]


@pytest.mark.parametrize("name", ["encoder", "late_cart", "payload", "hazards"])
def test_pilots_that_have_flown_fly_again_from_the_rim(name, random):
    pilots = [zoo_shield(name).pilot() for _ in range(3)]
    for _ in range(2):
        assert not fly(zoo_world(name), zoo_shield(name), 15, random, 3, 3, pilots=pilots).faults


def test_the_rover_drives_fast_and_is_at_rest_when_the_person_arrives(random):
    flight = fly(zoo_world("pedestrian"), zoo_shield("pedestrian"), 100, random, 4)
    fastest, when_met = meetings(flight)
    assert not flight.faults
    assert fastest > 1 and len(when_met) and when_met.max() <= 0.05


@pytest.mark.parametrize("seed", [0, 2])
def test_a_drawn_plant_has_no_fault(seed, random):
    world, _ = drawn_world(seed)
    assert not fly(world, Shield(System(**world.stated), method="tube"), 30, random, 3, 1).faults


CART = {
    "dt": 0.1,
    "states": {"x": [-2, 2], "v": [-2, 2]},
    "inputs": {"u": [-2, 2]},
    "dynamics": {"x": "v", "v": "u"},
    "constraints": ["1 - x"],
}


def late(**keys):
    return {"inputs": {"u": {"range": [-2, 2], **keys}}}


def wall(rate):
    return {"signals": {"w": {"range": [0.5, 1.5], "rate": rate}}, "constraints": ["w - x"]}


def hidden(spread):
    return {"sensors": {"v": {"measured": False, "start": [-spread, spread]}}}


@pytest.mark.parametrize(
    ("stated", "real", "faults"),
    [
        ({}, late(delay=3), {"unsafe", "lost", "out of the box"}),
        ({}, late(rate=5), {"rate"}),
        ({}, {"model_error": 0.02}, {"unsafe", "lost", "out of the box"}),
        (wall(0.1), wall(0.11), {"lost"}),
        (hidden(0.01), hidden(0.012), {"state_bounds"}),
    ],
)
def test_the_judge_catches_a_shield_that_was_told_too_little(stated, real, faults, random):
    shield = Shield(System(**CART | stated), method="tube")
    found = fly(RealWorld(CART | real), shield, 40, random, 3).faults
    assert found and set(found) <= faults


def test_the_judges_signals_chase_the_plant_as_fast_as_they_may(random):
    world, still = zoo_world("pedestrian"), lambda _, seen: np.zeros((len(seen), 2))
    path = fly(world, zoo_shield("pedestrian"), 10, random, 1, propose=still).states[:, 0]
    gaps = np.abs(path[:, 4:] - path[:, :2])
    assert gaps[-1] == pytest.approx(np.maximum(gaps[0] - 0.5, 0), abs=0.03)
