"""Promises 1 to 4, judged with the true d by an independent integrator."""

import gymnasium as gym
import numpy as np
import pytest

from cases.plants import built_in, learned, shield_for, thin_gap, unknown
from judges.truth import Truth, broken_promises, certified_states, random_truth, rim_states, teach

MODES = ["invariant", "stabilize"]


@pytest.mark.parametrize("mode", MODES)
def test_from_the_prior_and_after_learning(mode):
    truth = built_in()
    assert not broken_promises(shield_for(truth, mode=mode), truth, 20_000)
    assert not broken_promises(learned(mode=mode), truth, 20_000)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", range(3))
def test_random_d_of_the_stated_norm(mode, seed):
    truth = random_truth(built_in().plant, np.random.default_rng(seed))
    shield = shield_for(truth, mode=mode)
    assert not broken_promises(shield, truth, 20_000)
    assert not broken_promises(teach(shield, truth, 2000, rounds=5), truth, 20_000)


@pytest.mark.parametrize("name", ["pendulum", "cruise_control", "boat"])
def test_the_other_plants(name):
    truth = built_in(name)
    assert not broken_promises(shield_for(truth), truth)
    assert not broken_promises(learned(name, samples=1000), truth)


def test_gymnasiums_own_pendulum_stays_certified(random):
    shield, pendulum = learned("pendulum", samples=1000), gym.make("Pendulum-v1").unwrapped
    for state in rim_states(shield, built_in("pendulum"), 1000, random):
        pendulum.state = state
        pendulum.step(shield.project(state, random.choice([-2.0, 2.0], 1)).astype(np.float32))
        assert abs(pendulum.state[0]) <= 0.35
        assert shield.contains(pendulum.state)


@pytest.mark.parametrize(
    "settings", [{"kernel": "matern52"}, {"kernel": "periodic", "period": 3.0, "lengthscale": 1.2}]
)
def test_other_kernels(settings, random):
    truth = random_truth(built_in(**settings).plant, random)
    shield = shield_for(truth)
    before = shield.certificate.share
    assert not broken_promises(teach(shield, truth, 1500, rounds=3), truth)
    assert shield.certificate.share > before


def test_a_gap_thinner_than_one_step_is_never_jumped():
    truth = thin_gap()
    shield = shield_for(truth)
    assert shield.contains([[0.3], [0.7]]).all()
    assert not broken_promises(shield, truth, instants=65)


def test_a_rough_unknown_within_its_tolerance():
    truth = built_in(tolerance=0.004)
    truth.unknowns["d"] += " + 0.004*sin(300*x)"
    assert not broken_promises(teach(shield_for(truth), truth, 2000, rounds=4), truth)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_three_states_two_inputs_two_unknowns(time, mode, random):
    rates = {"x": "v - x", "v": "a*(1 + 0.2*sin(x)) + p", "z": "-b + q*(1 + 0.3*v) + 0.2*a"}
    plant = {
        "time": time,
        "dt": 0.3,
        "cells": 26,
        "states": {"x": [-1, 1], "v": [-1, 1], "z": [-1, 1]},
        "inputs": {"a": [-2, 1.5], "b": [-1, 2]},
        "dynamics": rates
        if time == "continuous"
        else {k: f"{k} + 0.3*({v})" for k, v in rates.items()},
        "unknowns": {"p": unknown(["z", "x"], lengthscale=[2, 3]), "q": unknown("v")},
        "constraints": ["0.8 - x - p^2", "0.9 - z^2 - tanh(p*q)"],
        "lyapunov": "x^2 + v^2 + z^2",
        "lyapunov_rate": 0.1,
    }
    truth = random_truth(plant, random)
    shield = teach(shield_for(truth, mode=mode), truth, 500, rounds=1)
    assert shield.certificate.share > 0.2
    assert not broken_promises(shield, truth, 2000)


def test_an_unknown_gain_and_a_barrier_of_two_states(random):
    plant = {
        "dt": 0.1,
        "cells": 100,
        "states": {"x": [-1, 1], "y": [-1, 1]},
        "inputs": {"u": [-3, 3]},
        "dynamics": {"x": "-x + 0.3*y + d^2", "y": "(1 + d)*u + abs(x)*d"},
        "unknowns": {"d": unknown("xy")},
        "constraints": ["0.7 - x^2 - y^2 + sin(d)"],
        "barrier_rate": 8.0,
    }
    truth = random_truth(plant, random)
    assert not broken_promises(teach(shield_for(truth), truth, 1000, rounds=2), truth)


@pytest.mark.parametrize("mode", MODES)
def test_sets_and_bands_are_nested(mode, random):
    truth, states = built_in(), np.linspace(-2, 2, 8001)[:, None]
    shield = shield_for(truth, mode=mode)
    for seed in range(15):
        old = shield.certificate
        new = teach(shield, truth, 20, rounds=1, seed=seed).certificate
        assert new.contains(states)[old.contains(states)].all()
        assert new.surely_safe(states)[old.surely_safe(states)].all()
        assert truth.is_safe(states[new.surely_safe(states)]).all()
        assert (new.bounds(states)[0] >= old.bounds(states)[0]).all()
        assert (new.bounds(states)[1] <= old.bounds(states)[1]).all()
        assert mode == "invariant" or new.core_level <= old.core_level


def test_the_backup_policy_alone_reaches_the_core(random):
    truth, shield = built_in(), learned(mode="stabilize")
    states = certified_states(shield, truth, 50, random)
    for _ in range(400):
        actions = shield.certificate.backup(states)
        assert (shield.project(states, actions) == actions).all()
        before, states = states, truth.hold(states, actions, 2)[-1]
        assert (
            truth.V(states) <= np.maximum(np.exp(-0.01) * truth.V(before), shield.core_level)
        ).all()
    assert np.abs(states).max() < 1.6 * np.exp(-2)


def test_a_plant_with_no_unknown():
    truth = Truth(thin_gap().plant | {"unknowns": {}, "dynamics": {"x": "u + x"}}, {})
    assert not broken_promises(shield_for(truth), truth, instants=65)
