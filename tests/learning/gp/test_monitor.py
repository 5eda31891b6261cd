import numpy as np
import pytest

from safe_gym import AssumptionError, Shield

from cases.plants import built_in, shield_for
from judges.truth import random_truth


def feed(shield, truth, random, count=2000):
    states = truth.uniform(count, random)
    shield.observe(states, truth.measure(states, random))
    return shield


@pytest.mark.parametrize(
    ("claim", "cause"),
    [
        ({"noise": 0.02}, "Likely cause: noise = 0.02 is understated"),
        ({"norm_bound": 0.8}, "Likely cause: norm_bound = 0.8 is too small"),
        ({"lengthscale": 3.0}, "Likely cause: .* the lengthscale is too long"),
    ],
)
def test_a_false_assumption_is_named_and_the_data_are_kept(claim, cause, random, tmp_path):
    shield = feed(shield_for(built_in(**claim)), built_in(), random)
    before = shield.certificate
    with pytest.raises(AssumptionError, match=cause):
        shield.certify()
    assert shield.certificate is before
    shield.save(tmp_path / "shield.npz")
    reloaded = Shield.load(tmp_path / "shield.npz")
    assert reloaded.samples == 2000
    with pytest.raises(AssumptionError, match=cause):
        reloaded.certify()


def test_a_plant_that_changes_is_noticed(random):
    shield, changed = feed(shield_for(built_in()), built_in(), random), built_in()
    shield.certify()
    changed.unknowns["d"] += " + 0.1"
    with pytest.raises(AssumptionError):
        feed(shield, changed, random, 20_000).certify()


def test_true_assumptions_raise_no_alarm(random):
    plant = built_in(cells=100).plant
    for _ in range(40):
        truth = random_truth(plant, random)
        shield = shield_for(truth)
        for count in (1, 10, 100, 3000):
            low, high = feed(shield, truth, random, count).bounds(np.zeros(1))
            assert low <= truth.d(np.zeros((1, 1)))[0] <= high
