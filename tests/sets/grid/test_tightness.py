"""How much of what is truly safe gets certified."""

import numpy as np
import pytest

from safe_gym import Shield

from cases.plants import (
    built_in,
    learned,
    shield_for,
    true_safe_share,
)
from judges.truth import teach


def test_most_safe_states_and_admissible_pairs_pass(random):
    truth, shield = built_in(), learned()
    assert true_safe_share(shield, truth) >= 0.95
    x, u = truth.uniform(40_000, random), random.uniform(-1, 1, (40_000, 1))
    admissible = ~np.any(list(truth.faults(x, u, truth.is_safe).values()), axis=0)
    x, u = x[admissible], u[admissible]
    inside = shield.contains(x)
    assert np.sum(shield.project(x[inside], u[inside]) == u[inside]) / len(x) >= 0.85


def test_stabilize_is_wide_with_a_small_core():
    truth = built_in()
    shield = teach(shield_for(truth, mode="stabilize"), truth, 5000, rounds=50)
    assert true_safe_share(shield, truth) >= 0.92
    assert shield.core_level <= 0.05**2


def test_the_pendulum(random):
    states = random.uniform([-0.35, -2.5], [0.35, 2.5], (100_000, 2))
    assert learned("pendulum", samples=1000).contains(states).mean() >= 0.9 * 0.641


@pytest.mark.parametrize("name", ["cruise_control", "boat"])
def test_near_what_the_grid_certifies_with_d_known(name):
    shield = learned(name, samples=1000)
    oracle = Shield(shield.system.assuming(built_in(name).unknowns))
    assert shield.contains(oracle.certificate.points()).mean() >= 0.85
