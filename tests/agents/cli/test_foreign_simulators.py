"""The commands on someone else's simulator."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from safe_gym import System
from safe_gym.agents.experiments.plant import Plant
from safe_gym.agents.experiments.referee import Referee

from cases.simulators import Dial, dial

QUICK = ("--steps", 100, "--n-envs", 2, "--algo", "a2c", "--jobs", 1, "--out", "out")


def written(text):
    Path("dial.toml").write_text(text)
    return "dial.toml"


def results():
    found = json.loads(Path("out/results.json").read_text())
    return found, {run["method"]: run for run in found["runs"]}


def test_train_evaluate_and_export(command):
    code, said = command("train", "--env", written(dial('form = "tuple"')), *QUICK)
    assert code == 0, said
    found, runs = results()
    assert "constraints" in found["settings"]["violations_by"]
    assert "Violations are counted by the plant's constraints" in said
    assert runs["shielded"]["violations"] == 0 < runs["unshielded"]["violations"]
    assert runs["shielded"]["certified_share"] > 0.9
    assert np.shape(runs["shielded"]["trajectory"]) == (41, 1)
    Path("dial.toml").unlink()
    code, said = command("evaluate", "out", "--episodes", 1)
    assert code == 0 and "counted by the plant's constraints" in said
    assert command("export", "out") == (0, "Saved out/agent.onnx\n")


def test_compare_counts_a_cost_and_leaves_out_what_needs_a_truth(command):
    file = written(dial("gives_cost = true", name="Dial"))
    for method in ("oracle", "predictive"):
        code, said = command("compare", "--env", file, "--methods", method, *QUICK)
        assert code == 1 and f"{method} cannot run on this simulator" in said
    assert not Path("out").exists()
    file = written(dial("gives_cost = true, max_episode_steps = 5", name="Dial"))
    code, said = command("compare", "--env", file, "--seeds", 1, *QUICK)
    assert code == 0 and "oracle is left out" in said, said
    assert "counted by the simulator's cost" in Path("out/report.html").read_text().replace(
        "&#39;", "'"
    )
    assert " ".join(results()[1]) == "shielded unshielded penalty lagrangian nominal"
    assert {run["violations"] for run in results()[1].values()} == {100}


def test_certify_explores(command):
    code, said = command("certify", "--env", written(dial(name="Dial")), "--steps", 50)
    assert code == 0 and "Violations while exploring: 0, by the plant's" in said
    assert "drift is between 0.19" in said


def test_a_plant_with_model_error_is_explored_when_no_frontier_is_left(command, monkeypatch):
    monkeypatch.setattr("safe_gym.Certificate.frontier", lambda _: np.empty((0, 1)))
    file = written(dial(more="model_error = 1e-9"))
    code, said = command("certify", "--env", file, "--steps", 5)
    assert code == 0, said
    code, said = command("certify", "--env", file, "--rule", "paper")
    assert code == 1 and "cannot serve a plant with `model_error`" in said


def test_a_shielded_id_that_only_this_process_has_registered_runs_on_workers(command, monkeypatch):
    spec = gymnasium.spec("ShieldedDial-v0")
    spec = gymnasium.envs.registration.EnvSpec("Mine-v0", spec.entry_point, max_episode_steps=40)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    methods = ("--methods", "shielded", "unshielded", "--seeds", 1)
    code, said = command("compare", "--env", "Mine-v0", *methods, *QUICK, "--jobs", 2)
    assert code == 0, said
    runs = results()[1]
    assert runs["shielded"]["violations"] == 0 < runs["unshielded"]["violations"]
    assert runs["unshielded"]["corrected_share"] == 0 < runs["shielded"]["corrected_share"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("obs[2]", "obs[7]", "reads obs[7], but obs has 3 entries"),
        ("state = {", "# {", "has 3 entries, but the plant's has angle"),
        ("options = {", 'options = { form = "cube"', "cannot make"),
    ],
)
def test_a_misfit_is_told_before_any_folder_is_made(command, old, new, message):
    code, said = command("train", "--env", written(dial().replace(old, new)), *QUICK)
    assert code == 1 and message in said and not Path("out").exists()


def test_episodes_end_at_the_horizon_or_the_goal_or_else_in_the_end(command):
    def length(text):
        env, observed, action_of = Plant.named(written(text)).driven()
        start = observed(env.reset(seed=0)[0])
        assert start == pytest.approx([env.unwrapped.angle])
        return next(n for n in range(1, 2000) if any(env.step(action_of([-0.19]))[2:4]))

    assert length(dial()) == 40
    assert length(dial() + "horizon = 7") == 7
    assert length(dial(name="Dial")) == 1000
    assert length(dial() + 'goal = "angle + 1"') == 1


def test_only_what_is_surely_broken_is_counted():
    system = System(
        dt=0.1,
        states={"x": [-2, 2], "y": [-1, 1]},
        inputs={"u": {"range": [-1, 1], "delay": 1}},
        parameters={"wall": [0.8, 1.0]},
        sensors={"x": 0.1, "y": {"measured": False, "start": [0, 0]}},
        dynamics={"x": "u", "y": "x"},
        constraints=["wall - x", "0.5 - y", "0.5 - u"],
    )
    referee = Referee(system, Dial().action_space, None)
    referee.begin([0.0])
    steps = [(0, 1.09), (0, 1.11), (0, -2.09), (0, -2.11), (0, np.nan), (0, 0), (1, 0), (0, 0)]
    counted = [referee.is_violation(np.float32([u]), [x]) for u, x in steps]
    assert counted == [False, True, False, True, True, False, False, True]
