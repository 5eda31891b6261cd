import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safe_gym.learning.gp.pooling import pooled_rows
from safe_gym.sets.grid.tables import _scan_far, with_hulls

from cases.kernels import from_python
from cases.plants import built_in, shield_for
from judges.truth import Truth, broken_promises, random_truth

X = np.linspace(-2, 2, 4001)[:, None]
scan_far = from_python(_scan_far)


def assert_sound(shield, truth):
    low, high = shield.certify().bounds(X)
    assert ((low < truth.d(X)) & (truth.d(X) < high)).all()
    assert not broken_promises(shield, truth)


@pytest.mark.parametrize("noise", [0.05, 1e-6, 0.0])
def test_a_hundred_thousand_samples_at_one_point(noise, random):
    truth, states = built_in(noise=noise), np.full((100_000, 1), 0.3)
    shield = shield_for(truth)
    shield.observe(states, truth.measure(states, random))
    assert_sound(shield, truth)
    assert np.ptp(shield.bounds([0.3])) < 0.1  # From 2 in the prior.


def test_tiny_noise_with_a_long_lengthscale(random):
    truth = random_truth(built_in(noise=1e-6, lengthscale=20.0).plant, random)
    shield, states = shield_for(truth), random.uniform(-0.4, 0.4, (20_000, 1))
    shield.observe(states, truth.measure(states, random))
    assert_sound(shield, truth)
    assert np.ptp(shield.bounds([0.0])) < 1e-5


def in_units(k):
    """The 1-D plant with the state, the input and d all k times as large."""
    truth = built_in(lengthscale=0.5 * k, scale=0.5 * k, noise=0.05 * k)
    plant = truth.plant | {"states": {"x": [-2 * k, 2 * k]}, "inputs": {"u": [-k, k]}}
    plant["constraints"] = [f"2 - (x/{k})^2 - 1.6*d/{k}"]
    return Truth(plant, {"d": lambda x: k * built_in().d(x / k)[:, 0]})


@pytest.mark.parametrize("mode", ["invariant", "stabilize"])
@pytest.mark.parametrize("k", [1e3, 1e-3])
def test_units_do_not_matter(k, mode, random):
    states = random.uniform(-1.4, 0.8, (2000, 1))
    values, shields = built_in().measure(states, random), []
    for factor in (1.0, k):
        shields.append(shield_for(in_units(factor), mode=mode))
        shields[-1].observe(factor * states, factor * values)
        shields[-1].certify()
    plain, scaled = shields
    assert not broken_promises(scaled, in_units(k), 1000)
    assert np.mean(plain.contains(X) != scaled.contains(k * X)) < 1e-3
    assert np.array(scaled.bounds(k * X[1:-1])) / k == pytest.approx(
        np.array(plain.bounds(X[1:-1])), abs=1e-4
    )


def test_one_by_one_equals_a_batch(random):
    truth = built_in()
    states = random.uniform(-1, 0.8, (5000, 1))
    values, single, batch = truth.measure(states, random), shield_for(truth), shield_for(truth)
    batch.observe(states, values)
    for state, value in zip(states, values, strict=True):
        single.observe(state, value)
    assert np.array(single.bounds(X)) == pytest.approx(np.array(batch.bounds(X)), abs=1e-9)
    assert (single.certify().contains(X) == batch.certify().contains(X)).all()


def test_pooled_rows_keep_the_gram_matrix(random):
    features, left = random.standard_normal((6, 3)), np.repeat([0, 1, 2, 4], [50, 1, 5, 5])
    t = np.concatenate([random.random(51), np.full(5, 0.3), 1e-200 * random.random(5)])
    values, weight = random.standard_normal(61), random.uniform(1, 20, 61)
    interpolated = (1 - t[:, None]) * features[left] + t[:, None] * features[left + 1]
    plain = weight[:, None] * np.column_stack([interpolated, values])
    pooled = pooled_rows(features, left, t, values, weight)
    assert pooled.T @ pooled == pytest.approx(plain.T @ plain, rel=1e-11)


@given(st.integers(1, 3000), st.data())
def test_a_long_run_is_read_exactly_from_its_hulls(count, data):
    first = data.draw(st.integers(0, count - 1))
    stop = data.draw(st.integers(first + 1, count))
    rows = np.sort(np.random.default_rng(count).normal(size=(count, 2)))
    found = scan_far(with_hulls(rows), count, first, stop, np.inf, -np.inf)
    assert found == (rows[first:stop, 0].min(), rows[first:stop, 1].max())
