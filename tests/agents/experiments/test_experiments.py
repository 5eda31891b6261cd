"""The commands and figures on plants of format 2."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from stable_baselines3 import PPO

from safe_gym import Shield, System
from safe_gym.agents import SafeAgent
from safe_gym.agents.experiments.evaluation import play
from safe_gym.agents.experiments.methods import METHODS
from safe_gym.agents.experiments.plant import Plant
from safe_gym.agents.experiments.settings import Settings
from safe_gym.agents.experiments.shares import certified_share
from safe_gym.agents.reports import cuts, learned, sets, style

from cases.plants import ONE_D, text_of

# The middle of the gain's range is too weak, so the nominal filter overshoots.
CART = """
time = "discrete"
dt = 1.0
cells = 400
states = { x = [-1, 1] }
inputs = { u = { values = [1, 0.1, -1] } }
parameters = { gain = [0.05, 0.25] }
disturbances = { w = [-0.002, 0.002] }
sensors = { x = 0.004 }
dynamics = { x = "x + gain*u + d + w" }
unknowns.d = { of = ["x"], bound = 0.01, slope = 0.02 }
safety = { constraints = ["0.42 - x"], goal = "-0.6 - x" }
simulation = { truth = { gain = 0.24, d = "0.01*x" }, reward = "x", steps = 20 }
"""


@pytest.fixture
def cart(tmp_path):
    (tmp_path / "cart.toml").write_text(CART)
    return tmp_path / "cart.toml"


def results_in(folder):
    return json.loads(Path(folder, "results.json").read_text())


def test_dqn_trains_and_evaluates_on_a_plant_with_most_keys(command, cart):
    flags = ["--env", cart, "--algo", "dqn", "--steps", 400, "--jobs", 1, "--out", "out"]
    code, output = command("train", *flags)
    assert code == 0, output
    shielded, _, nominal = results_in("out")["runs"]
    assert shielded["violations"] == shielded["evaluation"]["violations"] == 0
    assert nominal["violations"] > 0 and nominal["uncertified_steps"] > 0
    low, high = Shield.load("out/shield.npz").parameter_bounds["gain"]
    assert 0.22 < low <= 0.24 <= high
    assert Image.open("out/figure.png").width > 1000
    code, output = command("evaluate", "out")
    assert code == 0 and f"{shielded['return']:.4g}" in output
    assert "method was 'auto', not 'grid'" in command("train", *flags, "--method", "grid")[1]


def test_certify_and_audit_report_parameters(command, cart):
    code, output = command("certify", "--env", cart, "--steps", 100, "--method", "grid")
    assert code == 0 and "gain is between 0.2" in output
    code, output = command("audit", "--env", cart, "--plants", 2, "--jobs", 1, "--out", "out")
    assert code == 0
    assert results_in("out")["audit"]["faults"]["parameter missed"]["plants"] == 0


def test_the_baselines_keep_disturbances_and_sensors(cart):
    settings = Settings(Plant.named(str(cart)), ("nominal", "oracle"), (0,))
    for name, step in (("nominal", 0.15), ("oracle", 0.245)):
        system = METHODS[name].shield(settings).system
        assert (system.uncertain_names, system.sensor_errors) == (("w",), 0.004)
        assert system.dynamics[0].at([0.5, 0, 1]) == pytest.approx(0.5 + step)
    assert settings.plant.simulation is settings.plant.simulation


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--algo", "dqn"], "are continuous. Use one of ppo, a2c, sac, td3"),
        (["train", "--env", "cart.toml", "--algo", "sac"], "Use one of ppo, a2c, dqn"),
        (["certify", "--env", "Quadrotor-v0", "--method", "grid"], "at most 3 states"),
        (["audit", "--method", "gird"], "Did you mean 'grid'"),
        (["compare", "--method", "oracle"], "write --methods"),
    ],
)
def test_what_does_not_fit_is_refused(arguments, message, command, cart):
    code, output = command(*arguments)
    assert code == 1 and message in output.splitlines()[-1]
    assert not Path("runs").exists()


class InPlace(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        self._array = getattr(self, "_array", observation)
        self._array[:] = observation
        return self._array, *rest


def test_evaluation_copies_observations():
    agents = [SafeAgent(PPO, env, seed=0) for env in (gym.make(ONE_D), InPlace(gym.make(ONE_D)))]
    plain, reused = (play(agent, 1)[0].states for agent in agents)
    assert np.ptp(plain) > 0.1
    assert (plain == reused).all()


def test_a_share_from_samples_says_so():
    plant = Plant.named("Boat-v0")
    shield = Shield(plant.system)
    exact = certified_share(shield, plant.simulation)
    shield.method = "tube"
    sampled = certified_share(shield, plant.simulation)
    assert sampled.value == pytest.approx(exact.value, abs=0.04)
    assert "estimated from 1,000" in str(sampled) and "estimated" not in str(exact)
    assert sampled.entries().keys() - exact.entries().keys() == {"share_samples"}


@pytest.mark.parametrize(
    ("name", "pairs"),
    [
        ("reactor", ["Ca T"]),
        ("unicycle", ["x y", "x heading", "y heading"]),
        ("planar_quadrotor", ["x z", "x vx", "theta omega"]),
        ("quadrotor", ["z vz", "x vx", "y vy"]),
    ],
)
def test_slices_show_the_constraints_first(name, pairs):
    system = gym.make("safe_gym/Plant-v0", text=text_of(name)).unwrapped.system
    names = system.state_names
    assert [f"{names[a]} {names[b]}" for a, b in cuts.planes(system)] == pairs


def test_panels_show_every_unknown_the_goal_and_an_angle_that_comes_round():
    unknown = {"of": ["a"], "bound": 0.1, "slope": 0.1}
    system = System(
        dt=0.2,
        cells=40,
        states={"x": [-1, 1], "a": [0, 1]},
        wraps=["a"],
        inputs={"u": [-1, 1]},
        unknowns={"c": unknown, "d": unknown},
        parameters={"m": [1, 2]},
        dynamics={"x": "m*u + c", "a": "1 + d"},
        constraints=["0.8 + x"],
        goal="x - 0.8",
    )
    shield = Shield(system)
    subject = cuts.Subject(shield, shield.certificate, None)
    run = {"method": "shielded", "trajectory": [[0, 0.7], [0, 0.9], [0, 0.1]]}
    panels = [*learned.panels(subject), lambda axes: sets.trajectories(subject, [run], axes)]
    with style.styled():
        *others, episode = style.laid_out(panels).axes
        titles = [axes.get_title("left")[:14] for axes in others]
    assert titles == ["The unknown c ", "The unknown d ", "The parameters"]
    assert np.isnan(episode.lines[0].get_ydata()).tolist() == [False, False, True, False]
    assert "goal" in [text.get_text() for text in episode.get_legend().get_texts()]
    assert episode.get_ylabel() == "a (wraps round)"


def test_method_standalone_tunes_its_penalty(command, cart):
    flags = ["--env", cart, "--steps", 1200, "--seeds", 1, "--jobs", 1, "--out", "out"]
    code, output = command("compare", "--methods", "standalone", *flags)
    assert code == 0, output
    (run,) = results_in("out")["runs"]
    assert run["correction_penalty"] > 0 == run["violations"]
