import copy
import gzip
import json
import os
import pickle
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest
from packaging.version import Version

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import SafeAgent
from safe_gym.agents.experiments.store import read_results

from cases.plants import ROOT, built_in, learned, shield_for
from judges import real_world
from judges.flights import UncertainPlant, fly, misses
from judges.truth import broken_promises, certified_states, teach

# Never rewrite these files: they stand for what users have stored.
STORED = ROOT / "tests" / "stored" / "format-1"
PICKLED, SECOND = STORED.with_name("format-1-pickled"), STORED.with_name("format-2")
THIRD, WITH_MEMORY = STORED.with_name("format-3"), STORED.with_name("format-3-memory")


@pytest.mark.parametrize(("name", "mode"), [("uncertain_1d", "stabilize"), ("boat", "invariant")])
def test_a_loaded_shield_acts_and_learns_the_same(name, mode, tmp_path, random):
    truth, shield = built_in(name), learned(name, mode, 1000)
    states = certified_states(shield, truth, 500, random)
    shield.observe(states, truth.measure(states, random))
    shield.save(tmp_path / "shield")
    loaded, actions = Shield.load(tmp_path / "shield"), np.ones((500, len(truth.inputs)))
    for _ in range(2):
        assert np.array_equal(loaded.project(states, actions), shield.project(states, actions))
        assert np.array_equal(loaded.certificate.bounds(states), shield.certificate.bounds(states))
        assert (loaded.samples, loaded.core_level) == (shield.samples, shield.core_level)
        loaded.certify()
        shield.certify()


def test_a_shield_loads_with_no_pickle_and_no_torch(tmp_path):
    learned().save(tmp_path / "shield.npz")
    with np.load(tmp_path / "shield.npz", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)
    script = (
        "import sys, safe_gym; from safe_gym.agents import ShieldWrapper;"
        "print(safe_gym.Shield.load('shield.npz').project([0.0], [0.5]), 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.split() == ["[0.5]", "False"]


def test_damaged_foreign_and_newer_files(tmp_path):
    path = tmp_path / "shield.npz"
    learned().save(path)
    data, arrays = path.read_bytes(), dict(np.load(path))
    for damaged in (b"", b"hello", data[: len(data) // 2], data[:2000] + bytes(50) + data[2050:]):
        path.write_bytes(damaged)
        with pytest.raises(SafeGymError, match=r"shield\.npz: not a safe-gym shield file"):
            Shield.load(path)
    header = json.loads(str(arrays["header"]))
    older, newer = (json.dumps(header | {"format": number}) for number in (2, 99))
    for content, message in (
        ({"a": np.zeros(3)}, "not a safe-gym shield"),
        (arrays | {"header": newer}, "format 99 is newer"),
        (arrays | {"action_starts": arrays["action_starts"][::-1]}, "edited"),
        (arrays | {"header": older, "action_starts": arrays["action_starts"][::-1]}, "damaged"),
    ):
        np.savez(path, **content)
        with pytest.raises(SafeGymError, match=message):
            Shield.load(path)
    (tmp_path / "agent.zip").write_bytes(data)
    with pytest.raises(SafeGymError, match="not a safe-gym agent file"):
        SafeAgent.load(tmp_path)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "shield.npz"
    learned(samples=1000).save(path)

    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(SafeGymError, match="No space left"):
        learned().save(path)
    assert Shield.load(path).samples == 1000
    assert list(tmp_path.iterdir()) == [path]


def test_a_plant_and_a_shield_of_format_1_still_open():
    shield, run = Shield.load(STORED / "shield.npz"), read_results(STORED)["runs"][0]
    assert System.from_toml(STORED / "plant.toml").to_dict() == shield.system.to_dict()
    assert shield.samples == run["steps"]
    assert shield.certificate.share == run["growth"][-1][1]
    assert not broken_promises(teach(shield, built_in(), 100, rounds=1), built_in())


@pytest.fixture
def results():
    """Of the stored agent. The others were saved with the same versions or newer."""
    results = read_results(STORED)
    for name in ("stable-baselines3", "numpy"):
        if Version(version(name)) < Version(results["versions"][name]):
            pytest.skip(f"an older {name} cannot read the pickles of a newer one")
    return results


def test_an_agent_of_format_1_still_opens(command, results):
    code, output = command("evaluate", STORED)
    assert code == 0
    assert f"{results['runs'][0]['return']:.4g}" in output
    assert SafeAgent.load(STORED).learn(1).history.violations == 0


def test_an_agent_of_format_1_whose_environment_holds_a_certificate(results):
    agent = SafeAgent.load(PICKLED)
    assert agent.shield.contains(agent.env.reset(seed=0)[0])
    assert agent.learn(64).history.violations == 0


@pytest.mark.parametrize("method", ["grid", "tube"])
def test_a_plant_and_a_shield_of_format_2_still_open(method):
    shield, plant = (
        Shield.load(SECOND / f"{method}.npz"),
        UncertainPlant.from_file(SECOND / "plant.toml"),
    )
    assert System.from_toml(SECOND / "plant.toml").to_dict() == shield.system.to_dict()
    assert (shield.method, shield.samples) == (method, 200)
    assert not fly(shield, plant, 20, 4, start=[0, 0], learn=True)
    assert not misses(shield, plant)


@pytest.mark.parametrize("folder", [SECOND, THIRD, WITH_MEMORY])
def test_an_agent_of_a_later_format_still_opens(folder, results):
    assert SafeAgent.load(folder).learn(64).history.violations == 0


def test_a_plant_and_shields_of_format_3_still_open():
    grid, tube = Shield.load(THIRD / "grid.npz"), Shield.load(THIRD / "tube.npz")
    assert not fly(grid, UncertainPlant.from_file(SECOND / "plant.toml"), 20, 4, start=[0, 0])
    assert System.from_toml(THIRD / "plant.toml").to_dict() == tube.system.to_dict()
    low, high = tube.parameter_bounds["drag"]
    assert (grid.samples, tube.method) == (200, "tube") and 1.1 < low <= 1.2 <= high < 1.3
    pilot, x, v, decay = tube.pilot(), 0.0, 0.0, np.exp(-0.12)
    pilot.reset([x, v])
    for _ in range(60):
        speed = pilot.act([x, v], [1.5])[0] ** 2 / 1.2
        x, v = x + 0.1 * speed + (v - speed) * (1 - decay) / 1.2, speed + (v - speed) * decay
    assert 0.5 < x <= 0.8


def test_a_shield_with_signals_a_delay_and_an_observer_still_opens(random):
    shield = Shield.load(WITH_MEMORY / "tube.npz")
    plant = System.from_toml(WITH_MEMORY / "plant.toml").to_dict()
    low, high = shield.parameter_bounds["drag"]
    assert plant == shield.system.to_dict() and 0.1 < low <= 0.3 <= high < 0.6
    world = real_world.RealWorld(plant | {"parameters": {"mass": [0.95, 1.05], "drag": [0.3] * 2}})
    flight = real_world.fly(world, shield, 40, random, 2)
    assert not flight.faults and flight.nearest < 0.3


@pytest.mark.parametrize("method", ["grid", "tube"])
def test_pickled_pilots_and_wrappers_of_format_2_fly_again(method, results):
    data = STORED.with_name("format-2-pickled").joinpath("wrappers.pkl.gz").read_bytes()
    stored, push = pickle.loads(gzip.decompress(data))[method], np.float32([2])
    pilot, env, vector = (stored[name] for name in ("pilot", "wrapper", "vector"))
    if method == "grid":
        assert env.step(push)[4]["certified"]
    else:
        for call in (lambda: env.step(push), lambda: pilot.act([0, 0], push)):
            with pytest.raises(SafeGymError, match="call reset"):
                call()
    observation, _ = env.reset(seed=0)
    bare, state = copy.deepcopy(env.unwrapped), observation  # A second shield would alter actions.
    pilot.reset(state), vector.reset(seed=0)
    for _ in range(30):
        observation, *_, info = env.step(push)
        assert info["certified"] and not info["cost"]
        state, *_, info = bare.step(pilot.act(state, push))
        assert not info["cost"]
        assert not vector.step(np.array([push, push]))[4]["cost"].any()
    assert min(observation[0], state[0]) > 0.5


def test_a_pickle_of_format_2_finds_the_legs_of_its_detours(random):
    truth = built_in("cruise_control", cells=90)
    shield = shield_for(truth)
    data = pickle.dumps(shield, protocol=2)  # It has no frames, whose lengths would change.
    renames = {
        b"detour_legs\nDetourLegs\n": b"halo\nHalo\n",
        b"\x0c\0\0\0_detour_legs": b"\x05\0\0\0_halo",
    }
    for new, old in renames.items():
        assert new in data
        data = data.replace(new, old)
    region, states = shield.certificate.region, truth.uniform(20_000, random)
    assert (region.contains(states) & ~region._grid.read(region._certified, states)).any()
    assert np.array_equal(pickle.loads(data).contains(states), shield.contains(states))
