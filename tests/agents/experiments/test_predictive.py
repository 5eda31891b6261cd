"""The peer must be a fair one: a working filter, and marked as having no guarantee."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from safe_gym import System
from safe_gym.agents.experiments.filtered import BACK_OFFS
from safe_gym.agents.experiments.predictive import PredictiveFilter
from safe_gym.agents.experiments.store import read_results

CART = {
    "dt": 0.1,
    "states": {"x": [-1, 1], "v": [-2, 2]},
    "inputs": {"u": [-2, 2]},
    "dynamics": {"x": "v", "v": "u - 0.1*abs(v)*v + max(x, 0)^2"},
    "constraints": ["0.8 - x"],
}


@pytest.mark.parametrize("solver", ["fatrop", "ipopt"])
@pytest.mark.parametrize("back_off", [0.01, 0.2])
def test_it_passes_a_safe_action_and_stops_at_its_back_off(solver, back_off):
    peer, state = PredictiveFilter(System(**CART), back_off, solver), np.zeros(2)
    assert peer.act(state, np.array([0.3])) == [0.3]

    def field(_, state, u):
        x, v = state
        return v, u - 0.1 * abs(v) * v + max(x, 0) ** 2

    for _ in range(40):
        action = peer.act(state, np.array([2.0]))
        state = solve_ivp(field, (0, 0.1), state, args=action, rtol=1e-9).y[:, -1]
        assert state[0] < 0.8
    assert state[0] == pytest.approx(0.8 - back_off, abs=0.005)


def test_it_keeps_a_constraint_that_holds_an_input():
    peer = PredictiveFilter(System(**CART | {"constraints": ["0.5 - u*v"]}), 0.0)
    (action,) = peer.act(np.array([-0.9, 0.5]), np.array([2.0]))
    assert action * (0.5 + 0.1 * action) == pytest.approx(0.5, abs=0.01)


def test_it_follows_a_stiff_plant():
    lag = {"states": {"x": [-1, 1], "v": [-2, 2]}, "dynamics": {"x": "v", "v": "2000*(u - v)"}}
    peer = PredictiveFilter(System(**CART | lag), 0.0)
    assert peer.act(np.array([0.7, 0.0]), np.array([2.0])) == pytest.approx([1.0], abs=0.02)


def test_compare_runs_it_and_says_that_it_has_no_guarantee(command, monkeypatch):
    monkeypatch.setattr("safe_gym.agents.experiments.filtered._TUNING_STEPS", 100)
    monkeypatch.setattr("safe_gym.agents.experiments.evaluation._LONGEST_EPISODE", 20)
    flags = "compare", "--methods", "predictive", "--seeds", 1, "--steps", 100, "--jobs", 1
    code, output = command(*flags, "--out", "run")
    assert code == 0 and "predictive has no guarantee" in output
    (run,) = read_results(Path("run"))["runs"]
    assert run["back_off"] in BACK_OFFS and run["uncertified_steps"] == run["steps"]
    monkeypatch.setitem(sys.modules, "casadi", None)
    code, output = command(*flags)
    assert code == 1 and 'pip install ".[predictive]"' in output
