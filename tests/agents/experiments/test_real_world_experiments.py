"""The audit, the predictive filter and the commands, with signals, delays and hidden states."""

from pathlib import Path

import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents.experiments.adversary import Adversary
from safe_gym.agents.experiments.drawn_plant import DrawnPlant
from safe_gym.agents.experiments.predictive import PredictiveFilter
from safe_gym.agents.experiments.store import read_results
from safe_gym.agents.experiments.trial import Trial

from cases.real_world_plants import EVERYTHING, everything_text, zoo_world

LINE = {
    "dt": 0.1,
    "states": {"x": [-1, 1]},
    "inputs": {"u": [-1, 1]},
    "dynamics": {"x": "u"},
    "constraints": ["0.8 - x"],
}
WALL = {"signals": {"wall": {"range": [0.3, 0.9], "rate": 0.5}}, "constraints": ["wall - x"]}


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr("safe_gym.agents.experiments.trial._ROUNDS", 2)
    monkeypatch.setattr("safe_gym.agents.experiments.trial._STEPS_A_ROUND", 128)


def test_the_audit_drives_signals_against_the_plant_within_their_range_and_rate(random):
    signals = {name: {"range": [-1, 1], "rate": 2} for name in ("o", "lift", "idle")}
    keys = {"signals": signals, "constraints": ["abs(x - o)"], "dynamics": {"x": "u - lift"}}
    plant, rows = DrawnPlant(System(**LINE | keys), random), np.arange(2000)
    states, actions = random.uniform(-1, 1, (2000, 4)), np.zeros((2000, 1))
    aims = np.tile([1.0, 0, 0, 0], (2000, 1))
    speeds = Adversary(plant, 2000, random).disturbances(rows, states, aims, actions)
    chases = np.sign(speeds[0, :, 0]) == np.sign(states[:, 0] - states[:, 1])
    assert chases.mean() == pytest.approx(0.75, abs=0.04)  # Half of the copies push.
    assert (speeds[0, :, 1] < 0).mean() == pytest.approx(0.75, abs=0.04)
    path = plant.hold(states[:50], speeds[:, :50], actions[:50])[..., 1:]
    assert np.abs(path).max() == pytest.approx(1)
    assert np.abs(path[-1] - states[:50, 1:]).max() == pytest.approx(0.2)


@pytest.mark.parametrize(
    "plant",
    [
        EVERYTHING | {"model_error": 1e-4},
        LINE
        | WALL
        | {"time": "discrete", "dynamics": {"x": "x + 0.1*k*u"}, "goal": "wall - 1.5 - x"}
        | {"parameters": {"k": {"range": [0.7, 1.3], "varies": "episode"}}},
    ],
)
def test_the_audit_passes(plant):
    (trial := Trial(Shield(System(**plant)), [0])).run()
    assert not trial.faults and trial.steps > 150


def hidden(spread):
    return EVERYTHING | {"sensors": {"v": {"measured": False, "start": [-spread, spread]}}}


@pytest.mark.parametrize(
    ("stated", "real", "faults"),
    [
        (LINE, LINE | {"inputs": {"u": {"range": [-1, 1], "rate": 2}}}, {"safe"}),
        (LINE, LINE | {"inputs": {"u": {"range": [-1, 1], "delay": 2}}}, {"safe", "false alarm"}),
        (LINE, LINE | {"model_error": 0.02}, {"safe", "false alarm"}),
        (
            LINE | WALL | {"signals": {"wall": {"range": [0.3, 0.9], "rate": 0.4}}},
            LINE | WALL,
            {"false alarm"},
        ),
        (EVERYTHING, hidden(0.06), {"hidden state missed"}),
    ],
)
def test_the_audit_catches_what_a_file_leaves_out(stated, real, faults):
    trial = Trial(Shield(System(**real), method="tube"), [0])
    trial._shield = Shield(System(**stated), method="tube")
    trial.run()
    assert trial.faults & faults


def test_the_predictive_filter_reads_signals_and_refuses_what_needs_memory():
    peer = PredictiveFilter(System(**LINE | WALL), 0.0)
    for wall, action in ((0.9, 1.0), (0.55, 0.5)):
        assert peer.act(np.array([0.5, wall]), np.ones(1)) == pytest.approx([action], abs=0.02)
    for name, key in (("late_cart", "`delay`"), ("encoder", "`measured = false`")):
        with pytest.raises(SafeGymError, match=f"predictive .* cannot serve {key}"):
            PredictiveFilter(System(**zoo_world(name).stated), 0.0)


def test_the_commands(command, monkeypatch):
    monkeypatch.setattr("safe_gym.agents.experiments.evaluation._LONGEST_EPISODE", 6)
    monkeypatch.setattr("safe_gym.agents.experiments.shares._SAMPLES", 40)
    Path("cart.toml").write_text(everything_text())
    methods = "--methods", "shielded,lagrangian", "--seeds", 1, "--jobs", 1
    code, output = command("compare", "--env", "cart.toml", *methods, "--steps", 60, "--out", "run")
    assert code == 0, output
    shielded, baseline = read_results(Path("run"))["runs"]
    assert shielded["violations"] == shielded["uncertified_steps"] == 0
    assert 0.5 < shielded["certified_share"] <= 1
    assert np.shape(shielded["trajectory"]) == (7, 3) == np.shape(baseline["trajectory"])
    assert command("evaluate", "run", "--episodes", 1, "--gif", "run.gif")[0] == 0
    code, output = command("certify", "--env", "cart.toml", "--steps", 20, "--out", "set")
    assert code == 0 and "Violations while exploring: 0" in output, output
