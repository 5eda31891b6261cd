import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System, register_plant

from cases.plants import built_in, path_of, text_of

X = np.linspace(-2, 2, 2001)[:, None]


def written(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "my plant.toml"
    path.write_bytes(text.encode(encoding))
    return path


def assert_same_as_clean(path):
    shield, clean = Shield(System.from_toml(path)), Shield(System(**built_in().plant))
    assert (shield.contains(X) == clean.contains(X)).all()
    env = gym.make("safe_gym/Plant-v0", path=path)
    env.reset(options={"state": [0.5]})
    expected = built_in().hold(np.full((1, 1), 0.5), np.ones((1, 1)))[-1, 0]
    assert env.step(np.ones(1, np.float32))[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_line_ends_and_carets(encoding, tmp_path):
    text = ("# caf\u00e9\n" + text_of()).replace("\n", "\r\n").replace("**", "^")
    assert_same_as_clean(written(tmp_path, text, encoding))


@pytest.mark.parametrize("names", ["θ τ δ", "E I S", "gamma lambda beta", "pi N sin", "v1 v0 e"])
def test_names_that_other_parsers_reserve(names, tmp_path):
    renamed = dict(zip("xud", names.split(), strict=True))
    text = re.sub(r"\b[xud]\b", lambda match: renamed[match[0]], text_of())
    assert_same_as_clean(written(tmp_path, text))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lengthscale", "lenghtscale", "unknowns.d.lenghtscale: .*Did you mean 'lengthscale'"),
        ("barrier_rate", "barier_rate", "safety.barier_rate: .*Did you mean 'barrier_rate'"),
        ("[safety]", "[safty]", "safty: .*Did you mean 'safety'"),
        ("steps = 200", "step = 200", "simulation.step: .*Did you mean 'steps'"),
        ("noise = 0.05", "", "unknowns.d.noise: this key is missing"),
        ("noise = 0.05", "noise = nan", "unknowns.d.noise: must be finite"),
        ("dt = 0.02", "dt = -1", "dt: must be positive"),
        ("dt = 0.02", "dt = ", "not valid TOML"),
        ("dt = 0.02", "dt = 0.02\nformat = 4", "plant format 4 is newer"),
        ("0.8*x + 2*u", "0.8*y + 2*u", "dynamics.x: unknown symbol 'y'"),
        ("2*u + d", "2*u + d/x", "dynamics.x: division by a range that holds 0"),
        ("2*u + d", "2u + d", "dynamics.x: expected an operator"),
        ("1.6*d", "log(x)", r"safety.constraints\[0\]: log"),
        ("x = [-2.0, 2.0]", "x = [2.0, -2.0]", "states.x: .*reversed"),
        ("u = [-1.0, 1.0]", "x = [-1.0, 1.0]", "'x' names two"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_cause(old, new, message, tmp_path):
    path = written(tmp_path, text_of().replace(old, new))
    with pytest.raises(SafeGymError, match=f"my plant.toml: {message}"):
        System.from_toml(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2*u + d", "2*u^2 + d", "dynamics.x: not affine"),
        ("2*u + d", "abs(u) + d", "dynamics.x: not affine"),
        ("1.6*d", "1.6*u", "safety.constraints: one of them holds an input"),
    ],
)
def test_the_grid_alone_needs_inputs_to_enter_simply(old, new, message, tmp_path):
    system = System.from_toml(written(tmp_path, text_of().replace(old, new)))
    with pytest.raises(SafeGymError, match=f'"grid" cannot serve this plant: {message}'):
        Shield(system, method="grid")


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory and time with Linux's rlimits")
def test_limits_refuse_quickly_under_a_cap(tmp_path):
    cases = {
        "limit of 100,000 bytes": ("dt =", "#" * 200_000 + "\ndt ="),
        "limit of 2000 characters": ("0.8*x", "x+" * 5000 + "x"),
        "limit of 20 levels": ("0.8*x", "(" * 900 + "x" + ")" * 900),
        "limit of 64": ("0.8*x", "x^9^9^9"),
        "exponent 4096": ("0.8*x", "((x^64)^64)^64"),
        "600 GP features": ("lengthscale = 0.5", "lengthscale = 1e-9"),
        "4,000,000 cells": ("dt =", "cells = 100000000000\ndt ="),
        "not valid TOML": ("dt =", "a = " + "[" * 40_000 + "\ndt ="),
    }
    for index, (old, new) in enumerate(cases.values()):
        (tmp_path / f"{index}.toml").write_text(text_of().replace(old, new))
    script = f"""
import resource, safe_gym
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for index in range({len(cases)}):
    try:
        safe_gym.Shield(safe_gym.System.from_toml(f"{{index}}.toml"))
    except safe_gym.SafeGymError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    for message, line in zip(cases, output.splitlines(), strict=True):
        assert message in line


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "absent.toml", tmp_path):
        with pytest.raises(SafeGymError, match="cannot read the file"):
            System.from_toml(path)


def test_the_system_never_holds_the_truth():
    system = System.from_toml(path_of())
    assert "1.3" not in repr(vars(system))
    assert System(**system.to_dict()).to_dict() == System(**built_in().plant).to_dict()


def test_a_registered_plant_outlives_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("gymnasium.envs.registration.registry", dict(gym.registry))
    path = written(tmp_path, text_of())
    register_plant("mine/Line-v0", path)
    path.unlink()
    assert gym.make("mine/Line-v0").reset(options={"state": [0.25]})[0] == 0.25
    assert gym.make_vec("mine/Line-v0", 3).reset()[0].shape == (3, 1)
