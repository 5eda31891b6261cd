import copy

import pytest

from safe_gym import AssumptionError

from cases.tanks import FULL, tank_shield


def test_a_refuted_proof_names_the_mistakes_of_a_loop():
    pilot = tank_shield().pilot()
    pilot.reset([0.5])
    causes = "parameter that changed.*skipped.*twice.*no `reset`"
    with pytest.raises(AssumptionError, match=causes):
        pilot.act([3.5], FULL)


def test_a_copy_has_its_own_memory_and_the_same_shield():
    shield = tank_shield("tube")
    pilot = shield.pilot()
    pilot.reset([0.5])
    twin = copy.copy(pilot)
    level = 0.5
    for _ in range(10):
        level += 0.1 * twin.act([level], FULL)[0]
    assert pilot.act([0.5], FULL) == FULL
    assert twin._pilots.shield is shield
