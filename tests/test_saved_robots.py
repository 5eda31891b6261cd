"""A robot's saved shield holds all that it needs, and what it has learned."""

import sys

import gymnasium as gym
import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import ShieldWrapper
from safe_gym.support import archives

from cases.plants import ROOT
from cases.small_arms import masses_of
from judges.true_robots import TrueRobot, fly, toward

# Never rewrite these files: they stand for what users have stored.
STORED = ROOT / "tests" / "stored" / "format-3-robot"


def test_it_flies_with_no_mujoco_and_keeps_its_rotated_axes(monkeypatch, tmp_path):
    robot = TrueRobot.from_file(STORED / "plant.toml").weigh([1, -1, 0.3], -0.2)
    plant = System.from_toml(STORED / "plant.toml")
    monkeypatch.setitem(sys.modules, "mujoco", None)  # The judge has its own already.
    Shield.load(STORED / "tube.npz").save(tmp_path / "again.npz")
    shield = Shield.load(tmp_path / "again.npz")
    assert shield.system.roles.names == plant.roles.names
    spokes = shield.certificate.problem.spokes
    assert np.array_equal(shield.certificate.region._planners[0].model.spokes, spokes)
    assert np.allclose(shield._problem().spokes, spokes)
    shares = np.linalg.solve(spokes[:, :-1], masses_of(robot, plant) - spokes[:, -1])
    assert np.abs(shares).max() <= 1
    for index in (0, 1):
        flight = fly(shield.pilot(), robot, toward(index), 60)
        assert not flight.faults and flight.margins[f"workspace {index}"] < 0.01


@pytest.mark.parametrize("key", ["certified_spokes", "tube0_spokes", "tube0_has_spokes"])
def test_damaged_spokes_are_refused(key, tmp_path):
    header, arrays = archives.unpack((STORED / "tube.npz").read_bytes())
    damaged = ~arrays[key] if arrays[key].dtype == bool else arrays[key] * np.nan
    (path := tmp_path / "tube.npz").write_bytes(archives.pack(header, arrays | {key: damaged}))
    with pytest.raises(SafeGymError, match=r"tube\.npz"):
        Shield.load(path)


def test_a_wrapper_learns_a_robots_masses_as_it_flies():
    env = ShieldWrapper(gym.make("safe_gym/Plant-v0", path=STORED / "plant.toml"))
    env.reset(seed=0)
    for step in range(70):
        assert not env.step(np.float32([30, -15]) * (-1) ** (step // 15))[4]["cost"]
    low, high = env.shield.parameter_bounds["payload_mass"]
    assert low <= env.unwrapped.simulation.truth["payload_mass"] <= high < low + 0.3
