"""The paper's results as the certificate exposes them, and why each correction is needed."""

import numpy as np
import pytest

from safe_gym import Construction, SafeGymError, Shield
from safe_gym.agents.training.exploration import most_uncertain_state
from safe_gym.sets import paper

from cases.plants import built_in, learned, shield_for
from judges.truth import broken_promises, exact_gp, random_truth, teach

X = np.linspace(-1.99, 1.99, 3981)[:, None]


def time_derivative(function, truth, x, u, h=1e-6):
    motion = h * truth.field(x, u)
    return (function(x + motion) - function(x - motion)) / (2 * h)


def test_bounds_on_h_dot_and_v_dot(random):
    truth, certificate, u = built_in(), learned().certificate, random.uniform(-1, 1, X.shape)
    for function, (low, high) in (
        (truth.H, certificate.h_dot(X, u)),
        (truth.V, certificate.v_dot(X, u)),
    ):
        rate = time_derivative(function, truth, X, u)
        assert ((low <= rate + 1e-8) & (rate <= high + 1e-8)).all()
        assert np.median((high - low)[certificate.contains(X)]) < 1


def test_bounds_on_h_dot_in_discrete_time(random):
    truth, u = built_in("pendulum"), random.uniform(-2, 2, (1000, 1))
    x = 0.7 * truth.uniform(1000, random)
    low, high = learned("pendulum", samples=1000).certificate.h_dot(x, u)
    rate = (truth.H(truth.field(x, u)) - truth.H(x)) / 0.05
    assert ((low <= rate) & (rate <= high)).all()


def test_levels_give_a_large_part_of_the_certified_set():
    truth, certificate = built_in(), learned(mode="stabilize").certificate
    c, e = certificate.levels
    least_H = 2 - X[:, 0] ** 2 - 1.6 * certificate.bounds(X)[1][:, 0]
    chosen = (truth.V(X) <= c) & (least_H >= e + 0.01)
    assert certificate.contains(X)[chosen].all()
    assert chosen.sum() >= 0.9 * certificate.contains(X).sum()


def test_the_papers_rule_picks_the_widest_intervals():
    shield = learned(samples=1000)
    certificate = shield.certificate

    def width(x):
        u = certificate.backup(x)
        return np.ptp(certificate.h_dot(x, u), axis=0)[:, 0] + np.ptp(
            certificate.v_dot(x, u), axis=0
        )

    assert width(most_uncertain_state(shield)[None]) == width(certificate.points()).max()


def test_no_decrease_can_be_shown_at_the_origin_so_there_is_a_core():
    certificate, u = learned(mode="stabilize").certificate, np.linspace(-1, 1, 21)[:, None]
    assert (certificate.v_dot(0 * u, u)[1] >= 0).all()
    assert certificate.core_level > 0
    assert certificate.contains([0.0])


def test_the_papers_beta_is_as_printed_and_wider(random):
    truth, x = built_in(), random.uniform(-0.4, 0.6, (1000, 1))
    y, shield = truth.measure(x, random), shield_for(truth, construction=Construction("paper"))
    shield.observe(x, y)
    _, variance, information = exact_gp(truth.plant["unknowns"]["d"], x, y, np.zeros((1, 1)))
    beta = 2 + np.sqrt(2 * (information / 2 + 1 + np.log(100))) / 0.05
    assert np.ptp(shield.bounds([0.0])) / 2 == pytest.approx(beta * np.sqrt(variance[0, 0]), 0.01)
    assert beta > 10 * (2 + np.sqrt(information + 2 * np.log(100)))
    assert not shield.void_reasons
    assert shield_for(built_in(noise=2.0), construction=Construction("paper")).void_reasons


def test_information_sums_each_variance_before_its_sample(random):
    truth, x = built_in(), random.uniform(-1, 1, (40, 1))
    table, shield = truth.plant["unknowns"]["d"], shield_for(truth)
    shield.observe(x, truth.d(x))
    before = [exact_gp(table, x[:i], x[:i, 0], x[[i]])[1][0, 0] for i in range(1, 40)]
    expected = np.log1p(np.array([0.25, *before]) / 0.05**2).sum()
    assert shield._belief.information == pytest.approx(expected, rel=1e-5)


def test_the_second_gp_is_biased_and_says_so(random, tmp_path):
    truth = built_in(noise=0.5)
    truth.unknowns["d"] = "0*x"
    shield = shield_for(truth, construction=Construction(product="second-gp"))
    x = random.uniform(-1, 1, (200_000, 1))
    shield.observe(x, truth.measure(x, random))
    assert shield._belief.bands()[1].at(np.zeros((1, 1))).low[0, 0] > 0.05  # The truth is 0.
    shield.save(tmp_path / "shield.npz")
    assert "biased" in Shield.load(tmp_path / "shield.npz").void_reasons[0]


def test_global_lipschitz_constants_are_valid(random):
    plant = built_in().plant
    L_H, L_V = paper.lipschitz_constants(shield_for(built_in()).system)
    for _ in range(10):
        truth, u = random_truth(plant, random), np.full_like(X, random.choice([-1, 1]))
        barrier = time_derivative(truth.H, truth, X, u) + 30 * truth.H(X)
        lyapunov = time_derivative(truth.V, truth, X, u) + 0.5 * truth.V(X)
        assert np.abs(np.diff(barrier[:, 0])).max() <= L_H * 1e-3
        assert np.abs(np.diff(lyapunov)).max() <= L_V * 1e-3


@pytest.mark.parametrize("mode", ["invariant", "stabilize"])
def test_global_margins_are_sound_and_no_wider(mode):
    truth = built_in()
    options = {"mode": mode, "construction": Construction(margins="global")}
    shield = teach(shield_for(truth, **options), truth, 1000)
    assert not broken_promises(shield, truth)
    assert 0.25 < shield.certificate.share <= learned(mode=mode).certificate.share


def test_the_papers_constructions_need_its_setting():
    with pytest.raises(SafeGymError, match="only its own setting"):
        shield_for(built_in("pendulum"), construction=Construction(margins="global"))


@pytest.mark.parametrize(
    ("changes", "samples", "limit"),
    [
        ({}, 0, "data"),
        ({"noise": 1e-4}, 3000, "constraint"),
        ({"noise": 1e-4, "inputs": {"u": [-0.3, 1]}}, 3000, "actuator"),
        ({"noise": 1e-4, "cells": 50, "barrier_rate": 10.0}, 3000, "grid"),
    ],
)
def test_what_limits_an_edge(changes, samples, limit, random):
    truth = built_in(**changes)
    shield, x = shield_for(truth), truth.uniform(samples, random)
    shield.observe(x, truth.measure(x, random))
    assert {edge.side: edge.limit for edge in shield.certify().edges()}["x high"] == limit
