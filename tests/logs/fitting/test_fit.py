"""`safe-gym fit` for parameters, disturbances and slopes, from first guesses that are wrong."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from cases.carts import without, write
from cases.flown_logs import log_of, true_plant
from cases.plants import text_of


@pytest.fixture
def fit(command):
    def run(text, log):
        Path("p.toml").write_text(text)
        write(Path("log.csv"), log, "{:.9e}".format)
        code, output = command("fit", "--env", "p.toml", "--log", "log.csv")
        assert code == 0 and "estimates" in output, output
        return tomllib.loads(output), output

    return run


def test_parameters_outside_their_stated_ranges(fit, random):
    text = text_of("strong_pendulum").replace("[0.9, 1.4]", "[1.3, 1.6]").split("[simulation]")[0]
    found, _ = fit(text, without(log_of("strong_pendulum", random), "episode"))
    assert all(0.9 < low < 1 < high < 1.1 for low, high in found["parameters"].values())


def test_disturbances_beside_parameters_and_a_kernel(fit, random):
    truth, log = (
        true_plant("planar_quadrotor"),
        log_of("planar_quadrotor", random, episodes=15, length=10),
    )
    text = text_of("planar_quadrotor").replace("[-0.5, 0.5]", "[-0.01, 0.01]")
    found, output = fit(text, without(log, "wind"))
    for name, (low, high) in found["parameters"].items():
        assert low < truth.unknowns[name] < high < 1.2 * low
    for name, (low, high) in found["disturbances"].items():
        size = truth.plant["disturbances"][name][1]
        assert -2.5 * size < low <= -size and size <= high < 2.5 * size
    assert found["unknowns"]["wind"]["noise"] == 0.02 and "nothing stated explains" not in output
    bound, slope = map(float, re.search(r"bound = (\S+), slope = \[(\S+)\]", output).groups())
    assert 0.3 < bound < 1 and 0.23 < slope < 1.5


@pytest.mark.parametrize("dropped", [(), ("activity",), ("coolant",)], ids=str)
def test_a_bound_and_slope_through_noisy_sensors(fit, dropped, random):
    text = text_of("reactor").replace("bound = 0.25", "bound = 0.05").replace("noise = 0.02\n", "")
    found, output = fit(text.split("[simulation]")[0], without(log_of("reactor", random), *dropped))
    table = found["unknowns"]["activity"]
    assert 0.195 < table["bound"] < 0.6 and 0.003 < table["slope"][0] < 0.1
    assert table.get("noise") == (None if "activity" in dropped else pytest.approx(0.025, 0.2))
    assert (
        "Only transitions can show" if "coolant" in dropped else "errors hide"
    ) + " feed" in output


def test_what_the_log_cannot_show_or_the_model_lacks_is_said(fit, random):
    truth = true_plant("unicycle", disturbances={"kick": [-0.05, 0.05]})
    truth.plant["dynamics"]["heading"] += " + kick"
    text = text_of("unicycle").replace("[parameters]", "[parameters]\nidle = [1.0, 2.0]")
    found, output = fit(text.split("[simulation]")[0], log_of("unicycle", random, truth))
    assert found["parameters"]["idle"] == [1, 2] and "does not narrow idle" in output
    assert np.mean(found["parameters"]["slope"]) == pytest.approx(-0.1, abs=0.003)
    assert re.findall(r"dynamics\.(\w+) is off by up to (\S+),", output) == [("heading", "0.05")]
