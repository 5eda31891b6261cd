"""A stored file that has changed is refused by name, or else says what it said before."""

import io
import json
import shutil
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import SafeAgent
from safe_gym.agents.experiments import results_file
from safe_gym.agents.experiments.store import Store, read_results
from safe_gym.agents.reports import summary
from safe_gym.agents.training.archive import Stored
from safe_gym.support import archives

from cases.plants import ONE_D, ROOT

STORED = ROOT / "tests" / "stored"
CART = {
    "dt": 0.1,
    "cells": 60,
    "states": {"x": [-1, 1], "v": [-2, 2]},
    "inputs": {"u": [-2, 2]},
    "disturbances": {"w": [-0.05, 0.05]},
    "dynamics": {"x": "v", "v": "u + w"},
    "constraints": ["0.8 - x"],
}


def damaged(data, count=150):
    """One flipped bit anywhere, near a member's start, or in the directory; or a wrong length."""
    random = np.random.default_rng(0)
    places = [*random.integers(len(data), size=count), *-random.integers(1, 600, count)]
    if data.startswith(b"PK"):
        starts = [member.header_offset for member in zipfile.ZipFile(io.BytesIO(data)).infolist()]
        places += [*random.choice(starts, count) + random.integers(120, size=count)]
    for place in places:
        changed = bytearray(data)
        changed[place] ^= 1 << random.integers(8)
        yield bytes(changed)
    for length in (*random.integers(len(data), size=20), 0, -1, -64, -80, -81):
        yield data[:length]
    yield data + b"\0"


def survivors(path, read, count=150):
    """What `read` gives for each damaged copy that it does not refuse."""
    for data in list(damaged(path.read_bytes(), count)):
        path.write_bytes(data)
        try:
            yield read(path)
        except SafeGymError as error:
            assert path.name in str(error)


def rewrite_header(path, plant, **keys):
    """As a user would with NumPy, which makes every checksum right again."""
    with np.load(path) as stored:
        arrays = dict(stored)
    header = json.loads(str(arrays["header"])) | keys
    header["system"] |= plant
    np.savez(path, **arrays | {"header": json.dumps(header)})


@pytest.fixture(scope="module")
def agent_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    agent = SafeAgent(PPO, gym.make(ONE_D), seed=0, policy_kwargs={"net_arch": [4]})
    agent.save(folder)
    agent.model.save(folder / "checkpoint.zip")
    return folder


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("shield.npz", Shield.load),
        ("agent.zip", SafeAgent.load),
        ("checkpoint.zip", SafeAgent.load),
        ("checkpoint.zip", lambda path: SafeAgent.load(path.parent)),
    ],
)
def test_no_changed_byte_of_a_new_file_passes(name, read, agent_folder, tmp_path):
    shutil.copy(agent_folder / name, path := tmp_path / name)
    assert read(path)
    assert not list(survivors(path, read))


def test_other_readers_still_open_a_sealed_file(agent_folder):
    assert PPO.load(agent_folder / "checkpoint.zip").seed == 0
    with np.load(agent_folder / "shield.npz") as arrays:
        assert json.loads(str(arrays["header"]))["format"] == 3


@pytest.mark.parametrize("name", ["format-1/shield.npz", "format-2/grid.npz", "format-2/tube.npz"])
def test_damage_to_an_old_shield_is_refused_or_changes_no_array(name, tmp_path, monkeypatch):
    """Building a shield is slow, so each load stops once it has the arrays."""
    unpack, unpacked = archives.unpack, []

    def stop(data):
        unpacked.append(unpack(data))
        raise SafeGymError("far enough")

    monkeypatch.setattr(archives, "unpack", stop)
    shutil.copy(STORED / name, path := tmp_path / "shield.npz")
    assert not list(survivors(path, Shield.load, 40))
    with np.load(STORED / name) as stored:
        arrays = dict(stored)
    header = json.loads(str(arrays.pop("header")))
    assert 0 < len(unpacked) < 70  # Such as a member's date, which nothing reads.
    for each in unpacked:
        np.testing.assert_equal(each, (header, arrays))


@pytest.mark.parametrize("folder", ["format-1", "format-1-pickled", "format-2"])
def test_damage_to_an_old_agent_is_refused_or_changes_no_member(folder, tmp_path):
    shutil.copy(STORED / folder / "agent.zip", path := tmp_path / "agent.zip")
    members = Stored(path).members
    assert all(each.members == members for each in survivors(path, Stored))


def test_a_flipped_bit_in_an_arrays_own_header_is_seen(tmp_path):
    """NumPy would then stop short of the member's end, and never reach its checksum."""
    Shield(System(**CART)).save(path := tmp_path / "shield.npz")
    rewrite_header(path, {}, format=2)
    data = bytearray(path.read_bytes())
    length = data.index(b"\x93NUMPY", data.index(b"action_boxes.npy")) + 8
    data[length] ^= 16
    path.write_bytes(data)
    with pytest.raises(SafeGymError, match=r"action_boxes\.npy fails its checksum"):
        Shield.load(path)


def test_a_file_that_is_edited_and_packed_again_is_refused(agent_folder, tmp_path):
    shutil.copy(agent_folder / "shield.npz", shield := tmp_path / "shield.npz")
    rewrite_header(shield, {}, delta=0.001)
    with pytest.raises(SafeGymError, match=r"shield\.npz: it was edited"):
        Shield.load(shield)
    with zipfile.ZipFile(agent_folder / "agent.zip") as old:
        for comment, message in ((b"", "it was edited"), (old.comment, "match their digest")):
            with zipfile.ZipFile(tmp_path / "agent.zip", "w") as new:
                new.comment = comment
                for name in old.namelist():
                    new.writestr(name, old.read(name).replace(b'"learn": true', b'"learn": false'))
            with pytest.raises(SafeGymError, match=message):
                SafeAgent.load(tmp_path)


@pytest.mark.parametrize("keys", [{}, {"sensors": {"x": 0.02}}, {"goal": "-0.7 - x"}])
@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        ({"disturbances": {"w": [-1, 1]}}, "may leave the set"),
        ({"dynamics": {"x": "v", "v": "u/2 + w"}}, "may leave the set"),
        ({"dt": 0.2}, "may leave the set"),
        ({"constraints": ["0.7 - x"]}, "may break a constraint"),
        ({"inputs": {"u": [-1.5, 2]}}, "gets an action that the inputs do not allow"),
    ],
)
def test_an_old_grid_under_another_plant_is_refuted(keys, edit, fault, tmp_path):
    shield = Shield(System(**CART | keys))
    shield.save(path := tmp_path / "shield.npz")
    rewrite_header(path, {}, format=2)
    assert Shield.load(path).certificate.share == shield.certificate.share > 0
    rewrite_header(path, edit)
    with pytest.raises(SafeGymError, match=f"does not hold for the plant in its header.*{fault}"):
        Shield.load(path)


@pytest.mark.parametrize("rate", ["u - 3000*x", "u + 0.9*sin(900*x)", "u - 4*sqrt(x)"])
def test_a_plant_that_is_hard_to_integrate_is_not_refuted(rate, tmp_path):
    plant = {"dt": 0.1, "states": {"x": [0, 1]}, "inputs": {"u": [-2, 2]}, "dynamics": {"x": rate}}
    plant["dt"] /= 20 if "3000" in rate else 1
    shield = Shield(System(**plant, constraints=["0.9 - x"]))
    shield.save(path := tmp_path / "shield.npz")
    rewrite_header(path, {}, format=2)
    assert Shield.load(path).certificate.share == shield.certificate.share > 0


@pytest.mark.parametrize(("constraint", "warns"), [("0.8 - x", False), ("1.8 - x*v", True)])
def test_an_old_grid_that_may_miss_its_rate_says_so(constraint, warns, tmp_path, caplog):
    shield = Shield(System(**CART | {"constraints": [constraint], "barrier_rate": 5.0}))
    shield.save(path := tmp_path / "shield.npz")
    Shield.load(path)
    assert "barrier_rate" not in caplog.text
    rewrite_header(path, {}, format=2)
    Shield.load(path)
    assert ("barrier_rate" in caplog.text) == warns


def test_no_changed_value_of_new_results_passes(tmp_path):
    results = read_results(STORED / "format-1")
    (path := tmp_path / "results.json").write_bytes(results_file.pack(results))
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True))
    assert read_results(tmp_path) == results
    assert all(each == results for each in survivors(path, lambda _: read_results(tmp_path), 300))


def test_damage_to_old_results_is_refused_or_can_still_be_shown(tmp_path):
    shutil.copy(STORED / "format-1" / "results.json", path := tmp_path / "results.json")
    for results in survivors(path, lambda _: read_results(tmp_path), 300):
        assert summary.table(results)
        assert len(summary.episodes_csv(results, "plant").splitlines()) > 1


def test_settings_that_are_edited_to_match_do_not_adopt_the_old_runs(tmp_path):
    Store(tmp_path, "certify", {"steps": 100})
    (tmp_path / "shield.npz").write_text("of 100 steps")
    path = tmp_path / "results.json"
    path.write_text(path.read_text().replace('"steps": 100', '"steps": 200'))
    Store(tmp_path, "certify", {"steps": 200})
    assert (tmp_path / "damaged-1" / "shield.npz").read_text() == "of 100 steps"
