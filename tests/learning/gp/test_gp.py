"""The bands against a plain exact GP and finite differences."""

import pickle

import numpy as np
import pytest

from safe_gym import SafeGymError, System

from cases.plants import built_in, learned, shield_for
from judges.truth import exact_gp, kernel, random_truth

KERNELS = [
    {"kernel": "rbf"},
    {"kernel": "matern52"},
    {"kernel": "periodic", "period": 2.5, "lengthscale": 0.9},
]
STEP = 1e-4


def test_the_band_is_the_exact_gps_with_the_corrected_beta(random):
    truth, points = built_in(), np.linspace(-1.4, 0.9, 101)[:, None]
    x = random.uniform(-1.5, 1, (300, 1))
    y, shield, table = truth.measure(x, random), shield_for(truth), truth.plant["unknowns"]["d"]
    shield.observe(x, y)
    pairs = np.vstack([points - 1e-3, points + 1e-3])
    mean, covariance, information = exact_gp(table, x, y[:, 0], pairs)
    beta = 2 + np.sqrt(information + 2 * np.log(1 / 0.01))
    difference = np.hstack([-np.eye(101), np.eye(101)]) / 2e-3
    certificate = shield.certify()
    for (low, high), reading, slack in (
        (certificate.bounds(points), np.abs(difference) * 1e-3, 4e-4),
        (certificate.slope_bounds(points), difference, 0.012),
    ):
        radius = beta * np.sqrt(np.diag(reading @ covariance @ reading.T))
        assert (low.ravel() <= reading @ mean - radius).all()
        assert (high.ravel() >= reading @ mean + radius).all()
        assert (high - low).ravel() / 2 == pytest.approx(radius, abs=slack)


@pytest.mark.parametrize("settings", KERNELS)
def test_value_slope_and_product_hold_the_truth(settings, random):
    plant, x = built_in(**settings).plant, np.linspace(-1.99, 1.99, 3001)[:, None]
    for _ in range(3):
        truth = random_truth(plant, random)
        shield, states = shield_for(truth), random.uniform(-1, 1.5, (400, 1))
        shield.observe(states, truth.measure(states, random))
        certificate, d = shield.certify(), truth.d(x)
        slope = (truth.d(x + STEP) - truth.d(x - STEP)) / (2 * STEP)
        for value, (low, high) in (
            (d, certificate.bounds(x)),
            (slope, certificate.slope_bounds(x)),
            (d * slope, certificate.product_bounds(x)),
        ):
            assert ((low.ravel() <= value.ravel()) & (value.ravel() <= high.ravel())).all()


@pytest.mark.parametrize("settings", KERNELS)
def test_lipschitz_constants_are_those_of_the_worst_function(settings):
    """The worst function of norm B for a functional is B times that functional's norm."""
    plant, h = built_in(**settings).plant, 5e-4
    stencil = np.array([[-h], [0], [h]])
    gram = kernel(plant["unknowns"]["d"], stencil, stencil)
    first, second = np.array([-0.5, 0, 0.5]) / h, np.array([1, -2, 1]) / h**2
    unknown = System(**plant).unknowns[0]
    assert unknown.max_slope[0] == pytest.approx(2 * np.sqrt(first @ gram @ first), rel=1e-3)
    assert unknown.max_curvature[0, 0] == pytest.approx(2 * np.sqrt(second @ gram @ second), 5e-3)


@pytest.mark.parametrize("name", ["matern12", "matern32"])
def test_a_rough_kernel_is_refused(name):
    with pytest.raises(SafeGymError, match="too rough"):
        shield_for(built_in(kernel=name))


def test_every_sample_counts_in_flat_memory(random):
    truth, shield, sizes, widths = built_in(), learned(), [], []
    for _ in range(3):
        states = random.uniform(-1, 0.5, (100_000, 1))
        shield.observe(states, truth.measure(states, random))
        widths.append(np.ptp(shield.certify().bounds([0.0])))
        sizes.append(len(pickle.dumps(shield)))
    assert shield.samples == 305_000
    assert widths[2] < 0.85 * widths[1] < 0.85**2 * widths[0] * 1.05
    assert max(sizes) < 1.01 * min(sizes)


@pytest.mark.parametrize(
    ("name", "norms"),
    [
        ("uncertain_1d", [1.8049]),
        ("boat", [1.44, 1.17]),
        ("cruise_control", None),
        ("pendulum", None),
    ],
)
def test_each_built_in_truth_meets_its_assumptions(name, norms):
    truth = built_in(name)
    for index, table in enumerate(truth.plant["unknowns"].values()):
        axes = [list(truth.plant["states"]).index(state) for state in table["of"]]
        x = truth.uniform(1500, np.random.default_rng(0))
        x[:2] = truth.box.T
        gram, d = kernel(table, x[:, axes], x[:, axes]), truth.d(x)[:, index]
        ridge = (1e-6 if name == "cruise_control" else 1e-10) * table["scale"] ** 2
        weights = np.linalg.solve(gram + ridge * np.eye(len(x)), d)
        norm = np.sqrt(weights @ gram @ weights)
        assert norm <= table["norm_bound"]
        assert np.abs(gram @ weights - d).max() <= table.get("tolerance", 1e-5)
        assert norms is None or norm == pytest.approx(norms[index], abs=0.005)
