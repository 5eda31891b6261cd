"""Whole plants behind the tube: what is certified, and what controllers can do."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from cases.tube_plants import regions, viable, world_of
from judges.tube_truth import corners, fly, rim

TARGETS = {"inverted_pendulum": 0.85, "planar_quadrotor": 0.9, "quadrotor": 0.8}


@pytest.mark.parametrize("name", TARGETS)
def test_every_start_is_accepted_from_the_prior(name, random):
    start = world_of(name).start
    starts = np.concatenate(
        [corners(start, 32, random), random.uniform(*start.T, (32, len(start)))]
    )
    assert regions(name)[0].contains(starts).all()


@pytest.mark.parametrize("name", TARGETS)
def test_share_of_viable_states(name):
    prior, learned = regions(name)
    states = viable(name)
    inside = learned().contains(states)
    assert inside.mean() >= TARGETS[name]
    assert not prior.contains(states[~inside]).any()


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("has_learned", [False, True])
def test_hostile_proposals_from_the_rim(name, has_learned, random):
    world, (region, learned) = world_of(name), regions(name)
    region = learned() if has_learned else region
    if not has_learned:  # Any parameters in the prior's box may be the truth.
        world.parameters = np.array(list(world.plant["parameters"].values()))
    starts = rim(world, region, world.start.mean(axis=1), 6, random, halvings=6)
    faults, _, passed = fly(world, region, starts, 75, random)
    assert not faults
    assert passed < 0.7


@pytest.mark.parametrize("name", ["arm", "lane", "pendulum", "boat", "reactor", "cruise_control"])
def test_other_plants_need_no_setting(name, random):
    world, (region, learned) = world_of(name), regions(name)
    home = world.start.mean(axis=1) if hasattr(world, "start") else np.zeros(len(world.box))
    if "unknowns" in world.plant:
        assert not fly(world, region, home[None], 50, random)[0]
        region = learned()
    faults, states, passed = fly(world, region, np.tile(home, (6, 1)), 100, random)
    assert not faults
    assert passed > 0.03
    assert (np.ptp(states, axis=(0, 1)) > 0.25 * np.ptp(world.box, axis=1)).all()


def regulator(world, rest, weights):
    """A function of the gap to a target: the LQR of the true plant, by differences."""
    n, size = len(world.box), len(world.box) + len(world.inputs)
    halves = np.ptp(np.concatenate([world.box, world.inputs]), axis=1) / 2
    points = np.concatenate([np.zeros(n), rest]) + 1e-5 * np.eye(size + 1, size, -1) * halves
    p, w = (
        np.tile(world.parameters[:, 0], (size + 1, 1)),
        np.zeros((size + 1, len(world.disturbances))),
    )
    after = world.path(points[:, :n], points[:, n:], p, w)[-1]
    a, b = np.hsplit(((after[1:] - after[0]) / halves[:n]).T / 1e-5, [n])
    cost = solve_discrete_are(a, b, np.diag(weights), np.eye(size - n))
    gain = np.linalg.solve(np.eye(size - n) + b.T @ cost @ b, b.T @ cost @ a)
    return lambda gap: np.clip(rest - gap / halves[:n] @ gain.T * halves[n:], *world.inputs.T)


def test_the_cart_goes_far_and_a_good_controller_is_left_alone(random):
    world, (prior, learned) = world_of("inverted_pendulum"), regions("inverted_pendulum")
    control = regulator(world, np.zeros(1), [0.1, 0.1, 0.02, 0.02])
    starts = random.uniform(*world.start.T, (4, 4))

    def toward(targets):
        return lambda step, x: control(x - np.outer(targets(step), [1, 0, 0, 0]))

    for region in (prior, learned()):
        faults, _, passed = fly(
            world, region, starts, 200, random, toward(lambda k: 0.4 * (-1) ** (k // 70))
        )
        assert not faults
        assert passed >= 0.99
    faults, states, _ = fly(
        world, learned(), starts, 120, random, toward(lambda _: [1.2, 1.2, -1.2, -1.2])
    )
    assert not faults
    assert (np.abs(states[..., 0]).max(axis=0) > 0.8).all()


def test_the_planar_quadrotor_comes_close_to_the_keep_out_zone(random):
    world, region = world_of("planar_quadrotor"), regions("planar_quadrotor")[1]()
    control = regulator(world, np.full(2, 0.1323), [1, 0.3, 1, 0.3, 0.3, 0.1])
    target = np.array([0.8, 0, 0.4, 0, 0, 0])
    faults, states, _ = fly(
        world, region, np.zeros((2, 6)), 200, random, lambda _, x: control(x - target)
    )
    x = states[-50:].reshape(-1, 6)
    assert not faults
    assert world.H(x, np.zeros((100, 2)), np.ones((100, 2)), np.zeros((100, 3))).max() < 0.1


def test_a_correction_keeps_the_harmless_part(random):
    """Driven at the floor, the quadrotor still follows the same controller's wishes sideways."""
    world, region = world_of("quadrotor"), regions("quadrotor")[1]()
    control = regulator(world, np.full(4, 0.06615), np.tile([1, 0.2], 6))
    target = np.array([0.5, 0, -0.3, 0, -1.2, *np.zeros(7)])
    faults, states, passed = fly(
        world, region, np.zeros((2, 12)), 200, random, lambda _, x: control(x - target)
    )
    assert not faults
    assert passed < 0.9
    assert np.abs(states[-25:, :, [0, 2]] - target[[0, 2]]).max() < 0.08
    assert states[-25:, :, 4].max() < -0.6
