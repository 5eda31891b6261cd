"""No proof depends on what an earlier one left in the kernels' working memory."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import Shield, System, observe_log
from safe_gym.sets.grid.blocks import summed_area
from safe_gym.sets.grid.conditions import level_needed
from safe_gym.sets.grid.scratch import new_scratch
from safe_gym.sets.grid.solve import grid_for, solve
from safe_gym.sets.grid.tables import enter_cell

from cases.kernels import from_python
from cases.plants import ROOT, shield_for, unknown
from judges.truth import Truth, broken_promises

FILES = ROOT / "tests" / "plant_files"
ENTER, PROVE = from_python(enter_cell), from_python(level_needed)


def cart(time, constraint, **keys):
    rates = {"x": "0.5*v", "v": "4*u"}
    if time == "discrete":
        rates = {name: f"{name} + 0.2*({rate})" for name, rate in rates.items()}
    plant = {"time": time, "dt": 0.2, "cells": 40, "states": {"x": [-1, 1], "v": [-1, 1]}}
    plant |= {"inputs": {"u": [-1, 1]}, "unknowns": {}, "dynamics": rates}
    return plant | {"constraints": [constraint], "barrier_rate": 1.0} | keys


@pytest.mark.parametrize("constraint", ["1.1 - x*v", "1.1 - x*v^2"])
def test_the_barrier_rate_holds_where_one_slope_depends_on_another_state(constraint):
    truth = Truth(cart("discrete", constraint), {})
    shield = shield_for(truth)
    assert shield.certificate.share > 0.9
    assert not broken_promises(shield, truth, 3000)


def test_a_detour_that_was_proved_once_is_proved_again():
    shield = Shield(System.from_toml(FILES / "coupled_barrier.toml"), 0.001)
    before = shield.certificate
    observe_log(shield, FILES / "coupled_barrier.csv")
    assert shield.certificate.share > before.share > 0.5


@settings(max_examples=8)
@given(
    st.sampled_from(["discrete", "continuous"]),
    st.sampled_from(["1.1 - x*v + d", "1.2 + x*sin(3*v)"]),
    st.sampled_from(["invariant", "stabilize"]),
    st.integers(0, 1000),
)
def test_a_proof_is_the_same_whatever_the_scratch_held(time, constraint, mode, seed):
    random = np.random.default_rng(seed)
    keys = {"unknowns": {"d": unknown("v", scale=0.02)}, "cells": 20}
    keys |= {"lyapunov": "x^2 + x*v + v^2", "lyapunov_rate": 0.1}
    plant = cart(time, constraint, **keys)
    plant["dynamics"]["v"] += " + 0.2*d"
    problem = Shield(System(**plant), mode=mode).certificate.problem
    grid = grid_for(problem)
    tables = solve(problem, grid).tables
    nothing = summed_area(grid.with_ghosts(np.zeros(grid.size, bool)))
    verdicts = set()
    for cell in range(grid.size):
        action, holds = np.full((1, 2), random.uniform(-0.5, 0.5)), random.choice([1, 1, 2])
        clean, dirty = new_scratch(), new_scratch()
        for name in dirty.dtype.names:
            part = dirty[name]
            if np.ndim(part) > 1:  # The absent first axis stays 0.
                part[1:] = np.sort(random.integers(0, 20, part[1:].shape))
        results = []
        for work in (clean, dirty):
            ENTER(tables, cell, work)
            results.append(PROVE(tables, action, holds, nothing, work))
        assert results[0] == results[1]
        assert results[0] == np.inf or np.array_equal(clean.next_box[1:], dirty.next_box[1:])
        verdicts.add(results[0] < np.inf)
    assert verdicts == {True, False}
