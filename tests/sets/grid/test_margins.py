"""Each margin is needed: with it removed, the same judge that passes the product finds a fault."""

from dataclasses import replace

import numpy as np
import pytest

from safe_gym import Construction
from safe_gym.expressions.interval import Interval
from safe_gym.learning.gp import basis, monitor
from safe_gym.learning.gp.band import Band
from safe_gym.learning.transitions import regressors
from safe_gym.sets.grid import cell_bounds, grid_set
from safe_gym.sets.grid.cells import Grid

from cases.plants import built_in, shield_for
from judges.truth import Truth, broken_promises, random_truth, teach


def band_misses(shield, truth):
    x = np.linspace(-2, 2, 40_001)[:, None]
    low, high = shield.bounds(x)
    return ((truth.d(x) < low) | (truth.d(x) > high)).any()


def precise_shield(truth, count=3000, **options):
    shield, random = shield_for(truth, **options), np.random.default_rng(0)
    states = truth.uniform(count, random)
    shield.observe(states, truth.measure(states, random))
    return shield


def test_beta():
    truth = built_in()
    assert not band_misses(precise_shield(truth), truth)
    assert band_misses(precise_shield(truth, construction=Construction(beta=0.5)), truth)
    narrow = teach(shield_for(truth, construction=Construction(beta=0.01)), truth, 1, rounds=1)
    assert "safe" in broken_promises(narrow, truth)


def test_interpolation_between_nodes(monkeypatch):
    truth, prior = built_in(noise=1e-7), Band.prior
    assert not band_misses(precise_shield(truth, 30_000), truth)
    monkeypatch.setattr(Band, "prior", lambda *a: replace(prior(*a), margin=np.zeros(2)))
    monkeypatch.setattr(basis, "_FEWEST_NODES", {1: 100})
    monkeypatch.setattr(basis, "_NODES_PER_LENGTHSCALE", {1: 10})
    monkeypatch.setattr("safe_gym.learning.estimators.choose_basis", basis.choose_basis.__wrapped__)
    assert band_misses(precise_shield(truth, 30_000), truth)
    monkeypatch.setattr(Band, "prior", prior)
    assert not band_misses(precise_shield(truth, 30_000), truth)


def test_what_the_basis_leaves_out(monkeypatch, random):
    truth = random_truth(built_in(kernel="matern52", noise=1e-4).plant, random)
    monkeypatch.setattr(basis, "MAX_FEATURES", 24)
    monkeypatch.setattr("safe_gym.learning.estimators.choose_basis", basis.choose_basis.__wrapped__)
    assert not band_misses(precise_shield(truth), truth)
    whiten = basis.Basis._whiten
    monkeypatch.setattr(basis.Basis, "_whiten", lambda *a: (whiten(*a)[0], 0 * whiten(*a)[1]))
    monkeypatch.setattr(monitor, "check", lambda *_: None)
    assert band_misses(precise_shield(truth), truth)


@pytest.mark.parametrize(("tolerance", "misses"), [(0.02, False), (0.0, True)])
def test_tolerance(tolerance, misses, monkeypatch):
    monkeypatch.setattr(monitor, "check", lambda *_: None)
    truth = built_in(tolerance=tolerance, noise=0.01)
    truth.unknowns["d"] += " + 0.02*sin(300*x)"
    assert band_misses(precise_shield(truth), truth) == misses


def test_bias_of_transitions(monkeypatch, random):
    truth = built_in(dt=0.1, noise=1e-5, barrier_rate=None)
    x, u = random.uniform(-1, 1, (2000, 1)), np.full((2000, 1), 0.5)

    def misses():
        shield = shield_for(truth)
        shield.observe_transitions(x, u, truth.hold(x, u, 2)[-1])
        return band_misses(shield, truth)

    assert not misses()
    whole = regressors.equations
    without_rest = {"rest": Interval.of(np.zeros((len(x), 1)))}
    monkeypatch.setattr(regressors, "equations", lambda *a: whole(*a)._replace(**without_rest))
    monkeypatch.setattr(monitor, "check", lambda *_: None)
    assert misses()


def test_the_whole_cell(monkeypatch):
    truth, cells = built_in(cells=150, dt=0.1, barrier_rate=None, noise=1e-4), Grid.padded_cells

    def faults():
        shield = precise_shield(truth)
        shield.certify()
        return broken_promises(shield, truth)

    assert not faults()
    monkeypatch.setattr(Grid, "padded_cells", lambda g: [Interval.of(c.low) for c in cells(g)])
    assert "safe" in faults()


def test_the_whole_hold(monkeypatch):
    """A mass that brakes late passes the limit, and is back before the hold ends."""
    plant = {
        "dt": 1.0,
        "cells": 100,
        "states": {"x": [-1, 1], "v": [-1, 1]},
        "inputs": {"u": [-2, 2]},
        "dynamics": {"x": "v", "v": "u"},
        "unknowns": {},
        "constraints": ["0.5 - x"],
    }
    truth = Truth(plant, {})
    assert not broken_promises(shield_for(truth), truth)
    monkeypatch.setattr(
        cell_bounds, "summed_area", lambda a: np.zeros(np.add(a.shape, 1), np.int32)
    )
    assert broken_promises(shield_for(truth), truth) == {"safe"}


def test_invariance(monkeypatch):
    sets, truth = grid_set.action_sets, built_in("pendulum")

    def as_if_all_alive(system, grid, solution):
        alive = solution.witnesses.alive
        everywhere = solution.witnesses._replace(alive=np.ones_like(alive))
        return sets(system, grid, solution._replace(witnesses=everywhere, goal=~alive))

    monkeypatch.setattr(grid_set, "action_sets", as_if_all_alive)
    assert "invariant" in broken_promises(shield_for(truth), truth)


@pytest.mark.parametrize(
    ("mode", "loss", "fault"), [("invariant", 1.0, "barrier"), ("stabilize", 0.0, "convergent")]
)
def test_the_rates(mode, loss, fault, monkeypatch):
    rate, truth = cell_bounds.CellBounds._rate, built_in(barrier_rate=30.0 if loss else None)
    monkeypatch.setattr(cell_bounds.CellBounds, "_rate", lambda *a: rate(*a)._replace(loss=loss))
    assert fault in broken_promises(teach(shield_for(truth, mode=mode), truth, 2000), truth)
