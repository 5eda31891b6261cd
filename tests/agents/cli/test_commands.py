"""Every command but `compare`."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from safe_gym import Shield, observe_log

from cases.plants import built_in, path_of, shield_for, text_of
from judges.truth import Truth, broken_promises


def results_in(folder):
    return json.loads(Path(folder, "results.json").read_text())


def test_train_then_evaluate_with_the_plant_file_gone(command):
    Path("mine.toml").write_text(text_of().replace("steps = 200", "steps = 50"))
    code, output = command("--env", "mine.toml", "--steps", 1500, "--jobs", 1, "--out", "out")
    assert code == 0
    runs = {run["method"]: run for run in results_in("out")["runs"]}
    assert list(runs) == ["shielded", "unshielded", "nominal"]
    assert [run["steps"] for run in runs.values()] == [1500] * 3
    assert runs["shielded"]["violations"] == 0 < runs["nominal"]["violations"]
    assert f"{runs['shielded']['certified_share']:.1%}" in output
    assert np.asarray(Image.open("out/figure.png")).std() > 10
    Path("mine.toml").unlink()
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    code, output = command("evaluate", "out", "--gif", "film.gif")
    assert code == 0
    assert f"{runs['shielded']['return']:.4g}" in output
    assert Image.open("film.gif").n_frames > 40
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*.*")}


def test_new_writes_a_plant_that_certifies_and_is_never_overwritten(command):
    assert command("new", "p.toml")[0] == 0
    code, output = command("certify", "--env", "p.toml", "--steps", 300, "--mode", "stabilize")
    assert code == 0
    assert "Violations while exploring: 0" in output
    assert "Largest certified levels: lyapunov <= " in output
    Path("p.toml").write_text("mine")
    assert command("new", "p.toml")[0] == 1
    assert Path("p.toml").read_text() == "mine"


def test_certify_marks_a_void_guarantee_in_its_output_and_files(command):
    code, output = command("certify", "--beta", 2, "--steps", 200, "--out", "out")
    assert code == 0
    assert "No guarantee: a fixed beta" in output
    assert results_in("out")["certificate"]["void_reasons"]
    assert Shield.load("out/shield.npz").void_reasons


@pytest.mark.parametrize("env", ["Boat-v0", path_of("pendulum")])
def test_certify_in_the_plane_with_a_simulator_or_without(env, command):
    assert command("certify", "--env", env, "--steps", 20, "--out", "out")[0] == 0
    assert Shield.load("out/shield.npz").certificate.share > 0.2
    assert Image.open("out/figure.png").width > 1000


def test_the_audit_passes_our_shield_and_catches_a_small_beta(command):
    code, output = command(
        "audit", "--plants", 20, "--jobs", 1, "--mode", "stabilize", "--out", "a"
    )
    faults = results_in("a")["audit"]["faults"]
    assert (code, faults["any"]["plants"]) == (0, 0)
    assert faults["any"]["interval"] == pytest.approx([0, 1 - 0.025 ** (1 / 20)])
    assert "Undecided" in output
    code, output = command("audit", "--plants", 20, "--jobs", 1, "--beta", 0.5, "--out", "b")
    faults = results_in("b")["audit"]["faults"]
    assert code == 1
    assert min(faults["band missed"]["plants"], faults["safe"]["plants"]) > 0


@pytest.mark.parametrize("kind", ["measurements", "transitions"])
def test_fit_suggests_settings_that_hold_the_truth(kind, command, random):
    truth, x, u = built_in(), random.uniform(-1.6, 1.6, (1000, 1)), random.uniform(-1, 1, (1000, 1))
    if kind == "measurements":
        np.savez("log.npz", states=x, measurements=truth.measure(x, random))
    else:
        np.savez("log.npz", states=x, actions=u, next_states=truth.hold(x, u, 2)[-1])
    code, output = command("fit", "--log", "log.npz")
    assert code == 0
    assert "estimates" in output and "the guarantee rests on them" in output
    fitted = Truth(truth.plant | tomllib.loads(output), truth.unknowns)
    assert 0.3 < fitted.plant["unknowns"]["d"]["lengthscale"][0] < 0.8
    assert kind == "transitions" or 0.05 < fitted.plant["unknowns"]["d"]["noise"] < 0.075
    shield = shield_for(fitted)
    observe_log(shield, "log.npz")
    assert not broken_promises(shield, truth)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--env", "safe_gym/Baot-v0"], "Did you mean 'safe_gym/Boat-v0'"),
        (["train", "--env", "Acrobot-v1"], "has no plant model"),
        (["train", "--env", "absent.toml"], "absent.toml: cannot read"),
        (["train", "--env", "[bad].toml"], "[bad].toml: dynamics.x: unknown symbol 'y'"),
        (["train", "--env", "empty.toml"], "the certified set is empty"),
        (["train", "--env", path_of("pendulum")], "nothing to simulate"),
        (["train", "--algo", "trpo"], "Known: ppo"),
        (["train", "--steps", 0], "steps: must be"),
        (["train", "--delta", 2], "delta: must lie"),
        (["train", "--seed", -1], "seed: must be"),
        (["train", "--out", "empty.toml/out"], "cannot write"),
        (["compare", "--methods", "shielded", "orakle"], "Did you mean 'oracle'"),
        (["certify", "--log", "empty.toml"], "no header row"),
        (["certify", "--beta", "nan"], "beta: must be finite"),
        (["evaluate", "."], "holds no agent.zip"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_folder(arguments, message, command):
    Path("[bad].toml").write_text(text_of().replace("0.8*x", "y"))
    Path("empty.toml").write_text(text_of().replace("norm_bound = 2.0", "norm_bound = 20"))
    code, output = command(*arguments)
    assert code == 1
    assert output.splitlines()[-1].startswith("error: ")
    assert message in output.splitlines()[-1]
    assert not Path("runs").exists()
