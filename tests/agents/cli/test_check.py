"""`safe-gym check` on simulators and logs, and the short check of `train` and `compare`."""

# ruff: noqa: NPY002

import logging
import random as global_random
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.integrate import solve_ivp

from safe_gym import AssumptionError, SafeGymError, System, observe_log
from safe_gym.agents.cli.check import require_unrefuted
from safe_gym.agents.experiments.plant import Plant
from safe_gym.logs.reading import read_log

from cases.carts import LOGS, write
from cases.plants import text_of
from cases.stiff_plants import Learner
from cases.wrong_models import edited, rig

CART = """
time = "continuous"
dt = 0.1
states = { x = [-4, 4], v = [-2, 2] }
inputs = { force = [-3, 3] }
parameters = { mass = [0.8, 1.3], drag = [0.1, 0.6] }
disturbances = { gust = [-0.1, 0.1] }
dynamics = { x = "v", v = "(force + gust)/mass - drag*v" }
safety = { constraints = ["3.5 - x"] }
"""
TIMES = 0.1 * np.arange(200)
JUMPY = np.random.default_rng(0).uniform(-1, 1, 200)


def cart_log(forces, drags=0.3, resets=()):
    rows, state = [], np.zeros(2)
    for row, (force, drag) in enumerate(np.broadcast(forces, drags)):
        rows.append(state := np.array([-1.0, 0.5]) if row in resets else state)
        rates = lambda _, y, force=force, drag=drag: [y[1], force - drag * y[1]]  # noqa: E731
        state = solve_ivp(rates, (0, 0.1), state, rtol=1e-11, atol=1e-12).y[:, -1]
    return dict(zip(("x", "v"), np.transpose(rows), strict=True)) | {"force": forces}


@pytest.fixture
def check_log(command):
    def run(log, text=CART):
        Path("cart.toml").write_text(text)
        write(Path("log.csv"), log, "{:.9f}".format)
        return command("check", "--env", "cart.toml", "--log", "log.csv")

    return run


def test_a_right_file_passes_and_nothing_changes(command):
    Path("rig.toml").write_text(rig("gust = 0.02"))
    code, output = command("check", "--env", "rig.toml", "--steps", 100, "--out", "here")
    assert code == 0 and "with no shield" in output and "Passed" in output
    assert re.search(r"speed +(9\d|100)% +\d+ ", output) and "Never visited: " in output
    assert re.search(r"pull = (6|5\.99|6\.00)", output)
    assert sorted(map(str, Path().rglob("*.*"))) == ["here/residuals.png", "rig.toml"]
    assert Path("rig.toml").read_text() == rig("gust = 0.02")
    assert Image.open("here/residuals.png").width > 800


def test_a_map_that_leaves_nothing_to_test(command):
    text = rig(
        "",
        "speed = [-8, 8]",
        "speed = [2, 18]",
        "7 - speed",
        "17 - speed",
        '"obs[2]"',
        '"-obs[2] - 10"',
    )
    Path("rig.toml").write_text(text)
    code, output = command("check", "--env", "rig.toml", "--steps", 20)
    assert code == 1 and "Undecided" in output and "20 at a wall of the box, or beyond" in output


def test_there_must_be_something_to_check_against(command):
    Path("cart.toml").write_text(CART)
    assert "no [simulation] or [environment]" in command("check", "--env", "cart.toml")[1]
    assert "--log replaces" in command("check", "--env", "cart.toml", "--log", "a", "--steps", 5)[1]


def test_measurements_go_to_the_monitor(command):
    flags = "--log", LOGS / "units_header.csv"
    code, output = command("check", "--env", LOGS / "cart.toml", *flags)
    assert code == 0 and "Tested 300 measurements" in output
    Path("quiet.toml").write_text(edited((LOGS / "cart.toml").read_text(), "= 0.02", "= 0.002"))
    code, output = command("check", "--env", "quiet.toml", *flags)
    assert code == 1 and "unknowns.d: 300 samples contradict" in output


def test_a_log_whose_input_is_a_row_late(check_log, diagnoses):
    log = cart_log(JUMPY)
    code, output = check_log(log | {"force": np.roll(JUMPY, 1)})
    assert code == 1 and "force is written 1 row late" in output
    assert re.search(r"At row \d+, . is", output) and "model_error = {" in output
    with pytest.raises(SafeGymError, match=r"(?s)cannot make.*force is written 1 row late"):
        read_log("log.csv", System.from_toml("cart.toml"))


def test_a_shift_that_refutes_nothing_is_pointed_out(check_log, caplog):
    log = cart_log(np.cos(TIMES))
    code, output = check_log(log)
    assert code == 0 and "off by a row" not in output
    code, output = check_log(log | {"force": np.cos(TIMES - 0.1)})
    says = r"off by a row: with those of the row below, .* drag is 0\.3, not 0\.4"
    assert code == 0 and re.search(says, output)
    with caplog.at_level(logging.WARNING, "safe_gym"):
        observe_log(Learner(System.from_toml("cart.toml")), "log.csv")
    assert re.search(says, caplog.text)


def test_an_alarm_from_a_log_names_the_cause(command, diagnoses):
    text = edited(CART, "[-0.1, 0.1]", "[-1e-4, 1e-4]")
    log = cart_log(JUMPY, np.repeat([0.2, 0.5], 100), [100]) | {"episode": np.repeat([0, 1], 100)}
    Path("cart.toml").write_text(text)
    write(Path("log.csv"), log, "{:.9f}".format)
    with pytest.raises(AssumptionError, match=r"(?s)log\.csv: .*Each episode has its own drag"):
        observe_log(Learner(System.from_toml("cart.toml")), "log.csv")


def test_resets_gaps_and_empty_cells_refute_nothing(check_log):
    log = cart_log(JUMPY, resets=[50, 120]) | {"t": TIMES}
    log["v"][30] = np.nan
    log = {name: np.delete(values, [80, 81]) for name, values in log.items()}
    code, output = check_log(log)
    assert code == 0 and "2 lone jumps are taken for resets, the first at row 50" in output
    assert "Tested 192 of 198 rows" in output
    code, output = check_log(log | {"episode": np.zeros(198)})
    assert code == 1 and re.search("At row (50|118),", output)


def test_a_log_with_a_hidden_state_a_delay_and_a_signal(check_log):
    text = edited(
        CART, "force = [-3, 3]", "force = { range = [-3, 3], delay = 1 }", "gust)", "gust + s)"
    )
    text += "sensors = { v = { measured = false, start = [0, 0] } }\n"
    text += "signals = { s = { range = [-1, 1], rate = 0 } }"
    log = cart_log(JUMPY[:48] + 0.25) | {"force": JUMPY[1:49], "s": np.full(48, 0.25)}
    code, output = check_log({name: log[name] for name in ("x", "force", "s")}, text)
    assert code == 0 and "Tested 46 of 48 rows" in output and re.search("v +hidden", output)


@pytest.mark.parametrize("name", ["train", "compare"])
def test_a_refuted_file_stops_a_run_before_it_begins(name, command, monkeypatch):
    monkeypatch.setattr("safe_gym.agents.cli.check._FIRST_STEPS", 30)
    Path("rig.toml").write_text(rig("", "(obs[1]", "(-obs[1]"))
    code, output = command(name, "--env", "rig.toml")
    assert code == 1 and "angle is reversed in the state map" in output and "--no-check" in output
    assert not Path("runs").exists()

    def first_shield(settings):
        raise SafeGymError("it went on")

    monkeypatch.setattr("safe_gym.agents.cli.comparing._first_shield", first_shield)
    assert "it went on" in command(name, "--env", "rig.toml", "--no-check")[1]


def test_the_short_check_touches_no_generator(tmp_path, monkeypatch):
    from safe_gym.envs.plant_env import PlantEnv

    def drawing_step(env, action, step=PlantEnv.step):
        drawn.append((np.random.random(), global_random.random()))
        return step(env, action)

    drawn = []
    monkeypatch.setattr(PlantEnv, "step", drawing_step)
    (tmp_path / "plant.toml").write_text(text_of("regulate_1d"))
    np.random.seed(3), global_random.seed(3)
    require_unrefuted(Plant.named(str(tmp_path / "plant.toml")), "plant.toml")
    assert len(drawn) == 200
    assert np.random.random() == np.random.RandomState(3).random()
    assert global_random.random() == global_random.Random(3).random()
