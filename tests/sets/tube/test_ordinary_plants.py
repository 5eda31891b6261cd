"""Small, awkward plants on the tube, from the prior. The benchmark flies them for longer."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import Shield, System

from cases.tube_plants import TARGETS, ordinary_world, recounted, viable
from judges.tube_truth import fly, hostile, rim

QUICK = [name for name in TARGETS if name != "extraction"]

# The search is not exact, so a state near the rim may fall either way.
SHARE_THAT_MAY_DIFFER = 0.1


def certified(plant):
    return Shield(System(**plant), method="tube").certificate.region


@cache
def region_of(name):
    return certified(ordinary_world(name).plant)


@cache
def contained(name):
    return region_of(name).contains(viable(name))


@pytest.mark.parametrize("name", QUICK)
def test_share_of_viable_states_from_the_prior(name):
    assert contained(name).mean() >= TARGETS[name]


@pytest.mark.parametrize("name", QUICK)
def test_hostile_proposals_from_the_start_and_the_rim(name, random):
    world, region = ordinary_world(name), region_of(name)
    start = world.start.mean(axis=1)
    starts = np.array([start, *rim(world, region, start, 3, random, halvings=6)])
    steps = {"stiff_motor": 15, "friction": 20, "fast_joints": 300}.get(name, 60)
    faults, _, passed = fly(
        world, region, starts, steps, random, hostile(world, random, steps // 2)
    )
    assert not faults
    assert 0 < passed < 1
    backups = region.backup(starts)
    assert (world.nearest_input(backups) == backups).all()


def test_a_drifting_plant_is_flown_to_its_horizon_and_no_further(random):
    world = ordinary_world("rover")
    world.plant |= {"horizon": 80, "goal": None}
    region, starts = certified(world.plant), np.tile(world.start.mean(axis=1), (3, 1))
    assert not fly(world, region, starts, 80, random)[0]
    assert "lost" in fly(world, region, starts[:1], 81, random)[0]


def assert_alike(name, region, states):
    inside = region.contains(states[:40])
    assert np.mean(inside != contained(name)[:40]) <= SHARE_THAT_MAY_DIFFER


@pytest.mark.parametrize("name", ["coasting", "friction", "lags", "reactor_kelvin", "rover"])
@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_a_certificate_does_not_depend_on_units_or_offsets(name, seed):
    """Up to 100 widths of the box away. Float32 readings then blur 0.005% of that width."""
    world, random = ordinary_world(name), np.random.default_rng(seed)
    units = 10 ** random.uniform(-4, 4, len(world.box))
    offsets = units * np.ptp(world.box, axis=1) * random.uniform(-100, 100, len(units))
    region = certified(recounted(world.plant, units.tolist(), offsets.tolist()))
    assert_alike(name, region, units * viable(name) + offsets)


@pytest.mark.parametrize("name", ["coasting", "goal_cart", "car"])
@settings(max_examples=2)
@given(st.floats(-12, -5))
def test_a_very_small_sensor_error_changes_little(name, exponent):
    plant = ordinary_world(name).plant
    errors = {state: 10**exponent * np.ptp(ends) for state, ends in plant["states"].items()}
    assert_alike(name, certified(plant | {"sensors": errors}), viable(name))
