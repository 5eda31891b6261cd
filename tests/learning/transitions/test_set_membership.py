"""Parameters, slopes and unknowns from transitions. Each bound holds the truth, and is narrow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import AssumptionError, SafeGymError, Shield, System
from safe_gym.expressions.interval import Interval
from safe_gym.learning import slopes
from safe_gym.learning.transitions import equations, parameters, regressors, strips

from cases.plants import path_of, unknown
from judges.flights import UncertainPlant, misses

BUMP = "0.15*exp(-(x - 0.3)^2/2)"
SLOPE = {"of": ["x"], "bound": 0.3, "slope": 0.2}
KERNEL = unknown("x")


def line(dynamics, truth, **keys):
    plant = {"dt": 0.05, "cells": 50, "states": {"x": [-1, 1]}, "inputs": {"u": [-1, 1]}}
    return UncertainPlant(plant | {"dynamics": {"x": dynamics}} | keys, truth)


def taught(plant, count=600, seed=0, bang=False, batches=1):
    shield, random = Shield(System(**plant.plant)), np.random.default_rng(seed)
    for _ in range(batches):
        x = plant.box.mean(axis=1) + 0.8 * (plant.uniform(count, random) - plant.box.mean(axis=1))
        u = random.uniform(*plant.inputs.T, (count, len(plant.inputs)))
        shield.observe_transitions(
            *plant.transitions(x, plant.proposals(count, random) if bang else u, random)
        )
    return shield


def width(shield, name=None):
    if name:
        return np.ptp(shield.parameter_bounds[name])
    return np.diff(shield.bounds(np.linspace(-0.7, 0.7, 50)[:, None]), axis=0).max()


def goes_wrong(make, plant):
    try:
        return misses(make(plant), plant)
    except AssumptionError:
        return True


def test_two_parameters_that_multiply():
    plant = UncertainPlant.from_file(
        path_of("strong_pendulum"), {"mass": 1.1, "length": 1.3}, cells=20
    )
    shield = taught(plant, 100)
    assert not misses(shield, plant)
    assert max(width(shield, "mass"), width(shield, "length")) < 1e-3


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_parameter_known_only_to_a_factor_of_a_hundred(time):
    dynamics = "u/mass - x" if time == "continuous" else "0.5*x + 0.02*u/mass"
    plant = line(dynamics, {"mass": 3.0}, parameters={"mass": [0.1, 10]}, time=time, dt=0.01)
    shield = taught(plant)
    assert not misses(shield, plant)
    assert width(shield, "mass") < 0.01


@pytest.mark.parametrize("bang", [False, True])
@pytest.mark.parametrize("table", [SLOPE, KERNEL], ids=["slope", "kernel"])
def test_an_unknown_and_a_gain_in_one_row(table, bang):
    keys = {"unknowns": {"d": table}, "parameters": {"b": [0.5, 1.5]}}
    plant = line("d + b*u", {"d": BUMP, "b": 0.8}, **keys)
    shield = taught(plant, bang=bang)
    assert not misses(shield, plant)
    assert width(shield, "b") < 0.02 and width(shield) < 0.03


def test_two_unknowns_in_one_row():
    truth = {"d": BUMP, "b": "-0.1*exp(-x^2/2)"}
    plant = line("d + (1 + b)*u", truth, unknowns={"d": KERNEL, "b": KERNEL})
    shield = taught(plant, bang=True)
    assert not misses(shield, plant)
    assert width(shield) < 0.03


@pytest.mark.parametrize("table", [SLOPE, KERNEL], ids=["slope", "kernel"])
def test_an_unknown_that_enters_nonlinearly(table):
    plant = line("u*exp(4*d) - x", {"d": BUMP}, unknowns={"d": table}, dt=0.01)
    shield = taught(plant)
    assert not misses(shield, plant)
    assert width(shield) < 0.01


def test_unknowns_that_no_action_tells_apart_are_refused():
    plant = line("u + a + b", {"a": BUMP, "b": BUMP}, unknowns={"a": KERNEL, "b": KERNEL})
    with pytest.raises(SafeGymError, match="transitions cannot measure a, b"):
        taught(plant)


class Gentle(UncertainPlant):
    """Its disturbances seldom near their ends, so only averaging can see through them."""

    def blow(self, count, random):
        self.gusts = {"w": np.clip(random.normal(0, 0.3, count), -1, 1) * self.strength}


@pytest.mark.parametrize("table", [SLOPE, KERNEL, None], ids=["slope", "kernel", "parameter"])
def test_a_disturbance_of_mean_zero_averages_out(table):
    def learned_width(zero_mean):
        keys = {"unknowns": {"d": table}} if table else {"parameters": {"d": [-0.3, 0.3]}}
        gust = {"w": {"range": [-0.5, 0.5], "zero_mean": zero_mean}}
        keys = line("u + d + w", {}, disturbances=gust, dt=0.01, **keys).plant
        plant = Gentle(keys, {"d": BUMP if table else 0.1})
        plant.strength = 0.25
        shield = taught(plant, 20_000)
        assert not misses(shield, plant)
        return width(shield, None if table else "d")

    assert learned_width(True) < 0.5 * learned_width(False)


def one_run(plant, steps=1500):
    random, x = np.random.default_rng(0), [np.zeros((1, 1))]
    u = 0.5 * np.sin(np.arange(steps) / 9)[:, None]
    for held in u:
        x.append(plant.field(x[-1], held[None]))
    y = plant.read(np.concatenate(x), random.choice([-1, 1], (steps + 1, 1)))
    return y[:-1], u, y[1:]


def test_a_run_of_steps_sees_through_the_sensor(monkeypatch):
    keys = {"sensors": {"x": 0.02}, "parameters": {"b": [-0.3, 0.3]}, "time": "discrete"}
    plant = line("x + 0.02*(u + b - x)", {"b": 0.1}, **keys)
    steps = one_run(plant)

    def learn(plant, **options):
        shield = Shield(System(**plant.plant))
        shield.observe_transitions(*steps, **options)
        return shield

    assert not goes_wrong(learn, plant)
    assert width(learn(plant), "b") < 0.06
    averaged = strips.averaged
    monkeypatch.setattr(strips, "averaged", lambda *a: averaged(*a[:-1], 0 * a[-1]))
    assert not goes_wrong(lambda plant: learn(plant, continues=False), plant)
    assert goes_wrong(learn, plant)


def measured(plant, count=20_000):
    shield, random = Shield(System(**plant.plant)), np.random.default_rng(0)
    x = plant.uniform(count, random)
    shield.observe(plant.read(x, random.choice([-1, 1], x.shape)), plant.measure(x, random))
    return shield


def test_noisy_measurements_of_a_slope(monkeypatch):
    plant = line("u + d", {"d": "0.2*abs(x) - 0.1"}, unknowns={"d": SLOPE | {"noise": 0.05}})
    assert not goes_wrong(measured, plant)
    assert width(measured(plant)) < 0.05
    monkeypatch.setattr(slopes, "noise_radius", lambda *_: 0.0)
    assert goes_wrong(measured, plant)


def test_a_slope_between_nodes(monkeypatch):
    table = SLOPE | {"noise": 0.0}
    plant = line("u + d", {"d": "0.2*abs(x - 0.3003)"}, unknowns={"d": table})
    monkeypatch.setattr(slopes, "_NODES", {1: 9})
    assert not goes_wrong(measured, plant)
    monkeypatch.setattr("safe_gym.plant.unknown.SlopeUnknown.interpolation_error", lambda *_: 0.0)
    assert goes_wrong(measured, plant)


def test_a_measurement_at_a_misread_state(monkeypatch):
    keys = {"unknowns": {"d": SLOPE | {"noise": 0.0}}, "sensors": {"x": 0.1}}
    plant = line("u + d", {"d": "0.2*x"}, **keys)
    assert not goes_wrong(lambda plant: measured(plant, 50), plant)
    monkeypatch.setattr(System, "reading_error", np.zeros(1))
    assert goes_wrong(lambda plant: measured(plant, 50), plant)


def test_a_slope_is_carried_round_a_circle():
    keys = {"unknowns": {"d": SLOPE | {"noise": 0.0}}, "wraps": ["x"]}
    shield = Shield(System(**line("u + d", {}, **keys).plant))
    shield.observe([2.95], [0.1])
    assert np.ravel(shield.bounds([-0.95])) == pytest.approx([0.08, 0.12], abs=1e-3)


def test_a_step_across_the_seam():
    keys = {"parameters": {"b": [0.5, 1.5]}, "wraps": ["x"], "dt": 0.2}
    plant = line("b*u", {"b": 0.7}, **keys)
    shield = Shield(System(**plant.plant))
    assert shield.observe_transitions([0.95], [1.0], [-0.91]) == 1
    assert shield.parameter_bounds["b"] == pytest.approx((0.7, 0.7), abs=1e-4)


CURVED = {"parameters": {"b": [0.5, 1.5]}, "dt": 0.3}
GUSTY = {"parameters": {"b": [0.5, 1.5]}, "disturbances": {"w": [-0.1, 0.1]}}
NOISY = GUSTY | {"disturbances": {"w": {"range": [-0.1, 0.1], "zero_mean": True}}}


def zero_sag(formulas, arguments, chord):
    return Interval.of(0.0)


def without_rest(known, *arguments, whole=equations.equations):
    result = whole(known, *arguments)
    return result._replace(rest=result.rest * 0.0)


@pytest.mark.parametrize(
    ("dynamics", "keys", "target", "name", "without"),
    [
        ("b*u + 0.3*x^2", CURVED, equations, "_sag", zero_sag),
        ("b*u - x", CURVED, equations, "_dot", lambda m, v: Interval.of(0 * m.low[..., 0])),
        ("b*u + w", GUSTY, regressors, "equations", without_rest),
        ("b*u + w", NOISY, parameters, "noise_radius", lambda *_: 0.0),
    ],
    ids=["the chord's sag", "the path's stray", "a disturbance", "averaged noise"],
)
def test_each_margin_of_a_transition(dynamics, keys, target, name, without, monkeypatch):
    plant = line(dynamics, {"b": 0.9}, **keys)
    assert not goes_wrong(taught, plant)
    monkeypatch.setattr(target, name, without)
    assert goes_wrong(taught, plant)


def test_an_unknown_changes_during_the_hold(monkeypatch):
    plant = line("u + d", {"d": "0.2*abs(x)"}, unknowns={"d": SLOPE}, dt=0.3)
    assert not goes_wrong(taught, plant)
    monkeypatch.setattr(equations, "_mean_change", lambda *_: 0.0)
    assert goes_wrong(taught, plant)


@pytest.mark.parametrize(
    ("keys", "truth", "cause"),
    [
        ({"parameters": {"d": [-0.1, 0.1]}}, 0.2, r"range of d under \[parameters\]"),
        ({"unknowns": {"d": SLOPE}}, "0.25*sin(9*x)", r"unknowns\.d allows"),
    ],
)
def test_a_false_range_is_named_and_stays_named(keys, truth, cause, tmp_path):
    shield = taught(line("u + d", {"d": truth}, **keys))
    shield.save(tmp_path / "shield.npz")
    for each in (shield, Shield.load(tmp_path / "shield.npz")):
        assert each.samples == 600
        with pytest.raises(AssumptionError, match=f"{cause}.*disturbance or a sensor"):
            each.certify()


@settings(max_examples=12)
@given(
    st.integers(0, 999), st.sampled_from(["continuous", "discrete"]), st.booleans(), st.booleans()
)
def test_bounds_hold_the_truth_and_only_shrink(seed, time, senses, zero_mean):
    random = np.random.default_rng(seed)
    speeds = {"x": "v + 0.3*w", "v": "(u - c*abs(v)*v + d)/m + w*cos(x)"}
    if time == "discrete":
        speeds = {name: f"{name} + 0.05*({text})" for name, text in speeds.items()}
    keys = {
        "time": time,
        "dt": 0.05,
        "cells": 8,
        "states": {"x": [-1, 1], "v": [-1, 1]},
        "inputs": {"u": [-1, 1]},
        "dynamics": speeds,
        "unknowns": {"d": SLOPE if seed % 2 else KERNEL},
        "parameters": {"m": [0.7, 1.5], "c": [0.0, 0.5]},
        "disturbances": {"w": {"range": [-0.01, 0.03], "zero_mean": zero_mean}},
        "sensors": {"x": 1e-3, "v": 2e-4} if senses else {},
    }
    truth = {"d": BUMP, "m": random.choice([0.7, 1.1, 1.5]), "c": random.choice([0, 0.2, 0.5])}
    plant = UncertainPlant(keys, truth)
    first, second = (taught(plant, 300, seed, batches=count) for count in (1, 2))
    assert not misses(second, plant)
    for name, (low, high) in second.parameter_bounds.items():
        assert first.parameter_bounds[name][0] <= low <= high <= first.parameter_bounds[name][1]
    assert width(second, "m") < 0.3
