"""Margins too small for ordinary inputs to need. Each test builds an input that does need one.

The judge must pass the product, and find a fault once the margin is removed.
"""

import tomllib
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import gymnasium as gym
import mpmath
import numpy as np
import pytest

from safe_gym import System
from safe_gym.envs.margin import Margin
from safe_gym.expressions import interval
from safe_gym.learning.gp import basis, monitor, regression
from safe_gym.learning.gp.band import Band
from safe_gym.learning.gp.nodes import locate
from safe_gym.learning.transitions import equations, regressors
from safe_gym.sets.grid import action_sets, cell_bounds, splitting
from safe_gym.sets.grid.cells import Grid

from cases.kernels import from_python
from cases.plants import built_in, shield_for, unknown
from judges.truth import Truth, broken_promises, certified_states


def known_plant(dynamics, constraint, x=(-1, 1), u=(-1, 1), **more):
    plant = {"dt": 0.25, "cells": 64, "states": {"x": list(x)}, "inputs": {"u": list(u)}}
    plant |= {"dynamics": {"x": dynamics}, "unknowns": {}, "constraints": [constraint]}
    return Truth(plant | more, {})


def band_misses(shield, truth):
    x = np.linspace(*truth.box[0], 20_001)[:, None]
    low, high = shield.bounds(x)
    return ((truth.d(x) < low) | (truth.d(x) > high)).any()


@pytest.fixture
def no_monitor(monkeypatch):
    """The judge, and not an alarm, must be what finds the fault."""
    return lambda: monkeypatch.setattr(monitor, "check", lambda *_: None)


def test_the_interpolation_error_of_pooled_samples(monkeypatch, no_monitor, random):
    """Pooling is forced where the product would avoid it, or this would take 10^9 samples."""
    monkeypatch.setattr(regression, "NEGLIGIBLE", np.inf)
    truth, add = built_in(noise=1e-7, cells=50), regression.Regression.add

    def misses():
        shield = shield_for(truth)
        shield.observe(x, truth.measure(x, random))
        return band_misses(shield, truth)

    def add_as_exact(self, points, values, bias, noise):
        add(self, points, values, bias - self.unknown.interpolation_error(self.basis.axes), noise)

    monkeypatch.setattr(basis, "_FEWEST_NODES", {1: 100})
    monkeypatch.setattr(basis, "_NODES_PER_LENGTHSCALE", {1: 10})
    monkeypatch.setattr("safe_gym.learning.estimators.choose_basis", basis.choose_basis.__wrapped__)
    x = random.uniform(0, 0.3, (100_000, 1))
    assert not misses()
    monkeypatch.setattr(regression.Regression, "add", add_as_exact)
    no_monitor()
    assert misses()


def test_points_are_located_among_the_nodes_as_they_were_rounded():
    axis = np.linspace(1e9, 1e9 + 1, 778)
    x = np.concatenate([axis, np.nextafter(axis[:-1], np.inf), np.nextafter(axis[1:], 0)])
    for point, left, t in zip(x, *locate(axis, x), strict=True):
        low, high = map(Fraction, axis[left : left + 2])
        assert low <= point <= high
        assert t == float((Fraction(point) - low) / (high - low))
    left, t = locate(axis, np.array([-np.inf, 0, np.inf, np.nan]))
    assert left.tolist() == [0, 0, 776, 0] and t[:3].tolist() == [0, 0, 1] and np.isnan(t[3])


def cast_actions(shield, truth, random):
    """Certified states, and their most extreme actions as a float32 environment gets them."""
    x = certified_states(shield, truth, 1000, random)
    proposals = random.choice([-1e9, 1e9], (len(x), 1))
    return x, shield.project(x, proposals).astype(np.float32).astype(float)


def test_input_bounds_are_rounded_inward_to_float32(monkeypatch, random):
    truth = known_plant("u", "0.9 - x^2", u=(-0.1, 0.1))

    def exceeds():
        return np.abs(cast_actions(shield_for(truth), truth, random)[1]).max() > 0.1

    assert not exceeds()
    monkeypatch.setattr("safe_gym.plant.actuators.action_box", lambda box, _: box.copy())
    assert exceeds()


def test_corners_of_action_sets_are_proved_as_float32(monkeypatch, random):
    """Near a million, float32 has steps of 1/16, and here each is worth many cells."""
    options = {"u": (1e6 - 1, 1e6 + 1), "time": "discrete", "cells": 200}
    truth = known_plant("x + 2*(u - 1e6)", "0.25 - x^2", **options)

    def is_unsafe():
        shield = shield_for(truth)
        return truth.faults(*cast_actions(shield, truth, random), shield.contains)["safe"].any()

    assert not is_unsafe()
    for name, kernel in vars(action_sets).copy().items():
        if hasattr(kernel, "py_func") and name != "summed_area":
            is_own = kernel.__module__ == action_sets.__name__
            monkeypatch.setattr(
                action_sets, name, kernel.py_func if is_own else from_python(kernel)
            )
    assert not is_unsafe()
    monkeypatch.setattr(action_sets, "np", SimpleNamespace(**vars(np) | {"float32": np.float64}))
    assert is_unsafe()


def test_the_pad_of_a_cell(monkeypatch):
    """The limit lies just outside a cell, and float32 rounds states across both."""
    truth, over = known_plant("u", "x - 1000.249999", x=(1000, 1001)), Grid.over
    x = np.linspace(1000.2, 1000.3, 100_001)[:, None]

    def certifies_an_unsafe_state():
        certified = shield_for(truth).contains(x.astype(np.float32))
        assert certified.any()
        return not truth.is_safe(x[certified]).all()

    def unpadded(*arguments):
        grid = over(*arguments)
        return replace(grid, origin=truth.box[:, 0], width=np.array([1 / 64]), pad=0 * grid.pad)

    assert not certifies_an_unsafe_state()
    monkeypatch.setattr(Grid, "over", unpadded)
    assert certifies_an_unsafe_state()


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (lambda x: x + 0.1, lambda x: x + 0.1),
        (lambda x: x * 0.1, lambda x: x * 0.1),
        (lambda x: x * x, lambda x: x * x),
        (lambda x: x**-1.5, lambda x: x**-1.5),
        (interval.monotone(np.exp), mpmath.exp),
        (interval.wave(np.sin, np.pi / 2), mpmath.sin),
        (interval.tangent, mpmath.tan),
    ],
    ids=["sum", "scaling", "product", "power", "exp", "sin", "tan"],
)
def test_intervals_round_outward(ours, exact, monkeypatch, random):
    x = random.uniform(0.01, 10, 200)

    def misses():
        bounds = ours(interval.Interval.of(x))
        with mpmath.workdps(50):
            rows = zip(bounds.low.tolist(), x.tolist(), bounds.high.tolist(), strict=True)
            return not all(low <= exact(mpmath.mpf(each)) <= high for low, each, high in rows)

    assert not misses()
    monkeypatch.setattr(interval, "_ROUNDING", 0.0)
    assert misses()


def test_the_tables_of_the_kernels(monkeypatch):
    """Every step ends at 0.24 or above, which is unsafe; but rounding loses 0.24 beside 2^52."""
    truth = known_plant(f"0.24 + {2.0**52}*(u - 1)", "0.04 - x^2", u=(1, 2), time="discrete")
    x = np.linspace(-1, 1, 1001)[:, None]
    monkeypatch.setattr(splitting, "reference_input", lambda *_: np.array([2.0]))
    monkeypatch.setattr(interval, "_ROUNDING", 0.0)  # This would cover for them.
    assert not shield_for(truth).contains(x).any()
    monkeypatch.setattr(cell_bounds, "_KERNEL_ROUNDING", 0.0)
    assert "safe" in broken_promises(shield_for(truth), truth, 200)


def test_the_jitter_of_the_basis(monkeypatch):
    """Both claims of step 1, in 60 digits: |theta| <= B, and |f - phi'theta| <= B P."""
    (d,) = System(**built_in(lengthscale=1.0).plant).unknowns

    @mpmath.workdps(60)
    def faults():
        chosen = basis.choose_basis.__wrapped__(d, ((-2.0, 2.0),))
        z, factor = chosen.centres[:, 0].tolist(), mpmath.matrix(chosen.factor.tolist())
        gram = mpmath.matrix([[mpmath.exp(-((mpmath.mpf(a) - b) ** 2) / 2) for a in z] for b in z])
        found = set()
        if min(mpmath.eigsy(factor * factor.T - gram, eigvals_only=True)) < 0:
            found.add("norm")
        for index, (features, power) in enumerate(zip(*chosen.at(chosen.centres), strict=True)):
            miss = mpmath.lu_solve(factor.T, mpmath.matrix(features.tolist()))
            miss[index] -= 1
            if (miss.T * gram * miss)[0] > float(power) ** 2:
                found.add("residual")
        return found

    assert not faults()
    monkeypatch.setattr(basis, "_jitter", lambda _: 0.0)
    assert faults() == {"norm", "residual"}


def test_the_regression_is_updated_by_qr(monkeypatch):
    """Many exact samples at one point teach one direction, and must leave the others at 1."""
    (d,) = System(**built_in(noise=0.0).plant).unknowns
    chosen, x = basis.choose_basis(d, ((-2.0, 2.0),)), np.full((512, 1), 0.3)

    def error_in_the_prior():
        fit = regression.Regression(d, chosen)
        for _ in range(200):
            fit.add(x, np.zeros(len(x)), np.zeros(len(x)), 0.0)
        return np.abs(np.linalg.svd(fit.factor[:-1, :-1], compute_uv=False)[1:] - 1).max()

    def by_normal_equations(self, rows):
        triangle, features = self.factor[:-1, :-1], rows[:, :-1]
        triangle[:] = np.linalg.cholesky(triangle.T @ triangle + features.T @ features).T

    assert error_in_the_prior() < 1e-7
    monkeypatch.setattr(regression.Regression, "_fold", by_normal_equations)
    assert error_in_the_prior() > 1e-4


def test_the_least_noise_is_covered_by_the_basis(monkeypatch, random):
    """Why no test can see it removed: the weights do not change."""
    truth = built_in(noise=0.0, cells=50)
    x = truth.uniform(500, random)

    def bounds():
        shield = shield_for(truth)
        shield.observe(x, truth.d(x))
        assert not band_misses(shield, truth)
        return shield.bounds(x)

    before = bounds()
    monkeypatch.setattr(regression, "_LEAST_NOISE", 0.0)
    assert np.array_equal(bounds(), before)


def test_the_rounding_of_a_band(monkeypatch):
    """d sits at the prior's limit, and is too flat for the interpolation margin to help."""
    table = unknown("x", lengthscale=1e12, scale=0.45)
    truth, prior = known_plant("u + d", "0.25 - x^2", unknowns={"d": table}), Band.prior
    truth.unknowns = {"d": "0.9*exp(-(x/1e12)^2/2)"}

    def without_rounding(d, axes):
        band = prior(d, axes)
        return replace(band, margin=np.array([d.interpolation_error(axes), *band.margin[1:]]))

    assert not band_misses(shield_for(truth), truth)
    monkeypatch.setattr(Band, "prior", without_rounding)
    assert band_misses(shield_for(truth), truth)


BRAKING = """
time = "continuous"
dt = 1.0
states = {{ x = [-1, 1], v = [-1, 1] }}
inputs = {{ u = [-2, 2] }}
dynamics = {{ x = "v", v = "u" }}
safety = {{ constraints = ["{}"] }}
simulation = {{ reward = "0", start = {{ x = [0, 0.1], v = [0, 0.1] }}, steps = 10 }}
"""


def is_reported(constraint, start, action):
    """Whether the simulator reports a step that, by the judge, is safe at its ends alone."""
    text = BRAKING.format(constraint)
    truth = Truth(tomllib.loads(text) | {"constraints": [constraint], "unknowns": {}}, {})
    safe = truth.is_safe(truth.hold(np.array([start]), np.array([[action]]), 20_001)[:, 0])
    assert safe[0] and safe[-1] and not safe.all()
    env = gym.make("safe_gym/Plant-v0", text=text)
    env.reset(seed=0, options={"state": start})
    return bool(env.step(np.array([action], np.float32))[4]["cost"])


def test_the_simulator_allows_for_a_curved_constraint(monkeypatch):
    step, is_broken_on = ("(x - 0.31)^2 - 1e-8", [0.2, 0.3], 0.0), Margin.is_broken_on

    def as_if_flat(self, arc, disturbances):
        monkeypatch.setattr(self, "_bend", 0.0)
        return is_broken_on(self, arc, disturbances)

    assert is_reported(*step)
    monkeypatch.setattr(Margin, "is_broken_on", as_if_flat)
    assert not is_reported(*step)


def test_the_simulator_allows_for_a_curved_path(monkeypatch):
    step, is_broken_on = ("0.5 - x", [0.45, 0.5], -1.0), Margin.is_broken_on

    def as_if_straight(self, arc, disturbances):
        chord = [end - start for start, end in zip(arc.start, arc.end, strict=True)]
        return is_broken_on(
            self, arc._replace(start_tangent=chord, end_tangent=chord), disturbances
        )

    assert is_reported(*step)
    monkeypatch.setattr(Margin, "is_broken_on", as_if_straight)
    assert not is_reported(*step)


def test_a_thin_gap_is_checked_all_through_the_hold(monkeypatch):
    """States beyond the gap are swept across it, whatever the input."""
    truth = known_plant("0.1*u - 3*x", "(x - 0.5)^2 - 0.0001", cells=400)
    assert not broken_promises(shield_for(truth), truth, 500, instants=65)
    monkeypatch.setattr(
        cell_bounds, "summed_area", lambda a: np.zeros(np.add(a.shape, 1), np.int32)
    )
    assert broken_promises(shield_for(truth), truth, 500, instants=65) == {"safe"}


def test_a_step_that_the_edge_stopped(monkeypatch, no_monitor, random):
    table = unknown("x", noise=1e-3)
    truth = known_plant("x + u + d", "0.25 - x^2", time="discrete", unknowns={"d": table})
    truth.unknowns = {"d": "0.1*exp(-x^2/2)"}
    x, u = truth.uniform(500, random), np.full((500, 1), 0.5)

    def misses():
        shield = shield_for(truth)
        assert shield.observe_transitions(x, u, np.clip(truth.field(x, u), -1, 1)) > 300
        return band_misses(shield, truth)

    assert not misses()
    monkeypatch.setattr(regressors, "stays_inside", lambda _, x, *__: np.ones(len(x), bool))
    monkeypatch.setattr(equations, "lies_inside", lambda _, box: np.ones(len(box.low), bool))
    no_monitor()
    assert misses()


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_gain_that_is_undefined(time, monkeypatch):
    dynamics = "0.5*x + " * (time == "discrete") + "sqrt((x - 0.3)^2 - 1e-9)*u"
    truth, x = known_plant(dynamics, "0.81 - x^2", time=time), np.array([[0.3], [-0.2]])
    for choice in ("reference_input", "resting_input"):  # At 0 the drift holds no gain.
        monkeypatch.setattr(splitting, choice, lambda *_: np.zeros(1))
    with np.errstate(invalid="ignore"):
        is_defined = np.isfinite(truth.field(x, 0 * x)[:, 0])
    assert shield_for(truth).contains(x).tolist() == is_defined.tolist() == [False, True]
    monkeypatch.setattr(interval.Interval, "undefined_where", lambda self, _: self)
    assert shield_for(truth).contains(x).all()
