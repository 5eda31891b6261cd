"""Logs of plants with parameters, disturbances, sensors, angles and finite inputs."""

import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System, observe_log
from safe_gym.logs.fitting.suggestions import suggest
from safe_gym.logs.reading import read_log

from cases.carts import rows_of, without, write
from cases.flown_logs import POLICIES, log_of, true_plant
from judges.flights import UncertainPlant

FULL = "{:.9e}".format


@pytest.fixture(autouse=True)
def no_certificates(monkeypatch):
    """These tests judge what is learned, and certifying would take most of their time."""
    monkeypatch.setattr(Shield, "_issue", lambda shield, previous: None)
    monkeypatch.setattr(Shield, "certify", lambda shield: shield.parameter_bounds)


def taught(truth, path, **options):
    """The shield and the rows used, once its bounds are seen to hold the truth."""
    shield = Shield(System(**truth.plant))
    used = observe_log(shield, path, **options)
    for name, (low, high) in shield.parameter_bounds.items():
        assert low <= truth.unknowns[name] <= high
    if truth.plant["unknowns"]:
        x = truth.uniform(500, np.random.default_rng(0))
        low, high = shield.bounds(x)
        assert ((low <= truth.d(x)) & (truth.d(x) <= high)).all()
    return shield, used


def share_left(shield):
    """Of each parameter's range."""
    now = np.reshape(list(shield.parameter_bounds.values()), (-1, 2))
    return np.ptp(now, axis=1) / np.ptp(shield.system.parameter_box, axis=1)


@pytest.mark.parametrize("name", POLICIES)
def test_a_series_with_unmarked_resets_teaches_the_truth(name, tmp_path, random):
    truth, length = true_plant(name), 10 if "quadrotor" in name else 30
    log = without(log_of(name, random, length=length), "episode", *truth.plant["unknowns"])
    shield, used = taught(truth, write(tmp_path / "log.csv", log, FULL))
    assert 6 * (length - 1) - 6 <= used == shield.samples <= 6 * (length - 1)
    if name == "reactor":
        assert np.ptp(shield.bounds([0.85, 325.0])) < 0.25
    else:
        assert share_left(shield).min() < 0.5


def test_measurements_and_steps_both_teach_and_count_once(tmp_path, random, caplog):
    truth, log = true_plant("planar_quadrotor"), log_of("planar_quadrotor", random, length=10)
    path = write(tmp_path / "log.csv", log, FULL)
    shield, used = taught(truth, path)
    assert used == shield.samples == 60 and "54 of 60 rows as transitions" in caplog.text
    assert share_left(shield).max() < 0.5
    path, state = write(path, log_of("reactor", random), FULL), [0.85, 325.0]
    shield, steps = (
        taught(true_plant("reactor"), path, columns=c)[0] for c in ({}, {"activity": None})
    )
    assert np.ptp(shield.bounds(state)) < np.ptp(steps.bounds(state)) / 2
    before = shield.bounds(state), shield.parameter_bounds
    assert observe_log(shield, path) == 0
    assert np.array_equal(before[0], shield.bounds(state)) and before[1] == shield.parameter_bounds


def test_shuffled_measurements_are_not_steps(tmp_path, random, caplog):
    log = rows_of(without(log_of("reactor", random), "episode"), random.permutation(180))
    assert taught(true_plant("reactor"), write(tmp_path / "log.csv", log, FULL))[1] == 180
    assert "No row is used as a transition" in caplog.text


def test_an_unknown_with_no_noise_learns_from_steps_alone(tmp_path, random, caplog):
    truth, log = true_plant("reactor"), log_of("reactor", random)
    del truth.plant["unknowns"]["activity"]["noise"]
    assert taught(truth, write(tmp_path / "log.csv", log, FULL))[1] == 6 * 29
    assert "Give unknowns.activity.noise" in caplog.text
    with pytest.raises(SafeGymError, match=r"no row is usable.*Give unknowns\.activity\.noise"):
        taught(truth, write(tmp_path / "log.csv", without(log, "coolant"), FULL))


def test_a_run_ends_at_a_gap_a_reset_and_an_uneven_clock(tmp_path, random):
    system, log = System(**true_plant("reactor").plant), log_of("reactor", random, episodes=2)
    log = without(log, "activity") | {"t": np.tile(0.05 * np.arange(30), 2)}
    steps = read_log(
        write(tmp_path / "a.csv", rows_of(log, np.arange(60) != 11), FULL), system
    ).steps
    assert steps.rows[~steps.continues].tolist() == [0, 11, 29] and len(steps.rows) == 56
    log["t"] += random.uniform(-0.003, 0.003, 60)
    assert read_log(write(tmp_path / "b.csv", log, FULL), system).steps.continues.mean() < 0.3


@pytest.mark.parametrize("turns", [0, 7])
def test_an_angle_may_wrap_anywhere_or_never(turns, tmp_path, random):
    log = log_of("unicycle", random, length=100)
    assert (np.abs(np.diff(log["heading"].reshape(6, 100))) > 6).any()
    heading = log["heading"]
    log["heading"] = np.unwrap(heading) + 2 * np.pi * turns if turns else heading % (2 * np.pi)
    shield, used = taught(true_plant("unicycle"), write(tmp_path / "log.csv", log, FULL))
    assert used == 6 * 99 and share_left(shield) < 0.01
    log["heading"] = np.degrees(log["heading"])
    with pytest.raises(SafeGymError, match="the units"):
        taught(true_plant("unicycle"), write(tmp_path / "log.csv", log, FULL))


def test_driving_straight_is_not_a_held_sensor(tmp_path, random, monkeypatch):
    monkeypatch.setitem(POLICIES, "unicycle", lambda x, e: np.where(e > [-2, 0.6], e, 0.0))
    path = write(tmp_path / "log.csv", log_of("unicycle", random), FULL)
    assert taught(true_plant("unicycle"), path, precision={"turn": 1e-9})[1] == 6 * 29


def test_a_finite_input_is_exact_and_is_not_its_number(tmp_path, random):
    truth, log = true_plant("mountain_car"), log_of("mountain_car", random)
    forms = dict.fromkeys(log, FULL) | {"push": "{:.0f}".format}
    shield, used = taught(truth, write(tmp_path / "log.csv", log, forms))
    assert used == 6 * 29 and share_left(shield) < 0.001
    with pytest.raises(SafeGymError, match=r"such as 2\. Log the value of each action, not its"):
        taught(truth, write(tmp_path / "log.csv", log | {"push": log["push"] + 1}, forms))
    with pytest.raises(SafeGymError, match="no header row has the columns p, v, push, next_p"):
        taught(truth, write(tmp_path / "log.csv", without(log, "push"), FULL))


def test_a_parameter_outside_its_range_is_not_taken_for_resets(tmp_path, random):
    path = write(tmp_path / "log.csv", log_of("mountain_car", random), FULL)
    with pytest.raises(SafeGymError, match=r"jumps that the model cannot make.*stated ranges"):
        taught(true_plant("mountain_car", parameters={"hill": [0.003, 0.004]}), path)


def test_a_spinning_map_with_averaged_kicks_and_one_measured_unknown(tmp_path, random):
    plant = {
        "time": "discrete",
        "dt": 1.0,
        "wraps": ["a"],
        "states": {"a": [-np.pi, np.pi], "w": [-2, 2]},
        "inputs": {"u": [-1, 1]},
        "parameters": {"gain": [0.1, 0.4]},
        "disturbances": {"kick": {"range": [-0.02, 0.02], "zero_mean": True}},
        "unknowns": {
            "d": {"of": ["a"], "bound": 0.2, "slope": 0.2, "noise": 0.01},
            "e": {"of": ["w"], "bound": 0.1, "slope": 0.1},
        },
        "dynamics": {"a": "a + 0.5 + 0.1*w + e", "w": "0.8*w + gain*u + d + kick"},
    }
    truth = UncertainPlant(plant, {"gain": 0.2, "d": "0.1*sin(a)", "e": "0.05*sin(w)"})
    x, u = truth.uniform(400, random) / [1, 2], random.uniform(-1, 1, (400, 1))
    after, d = truth.transitions(x, u, random)[2], truth.d(x)[:, 0] + random.normal(0, 0.01, 400)
    np.savez(tmp_path / "log.npz", states=x, actions=u, next_states=after, d=d)
    shield, used = taught(truth, tmp_path / "log.npz")
    assert used == shield.samples == 400 and share_left(shield) < 0.5
    assert (np.ptp(shield.bounds([3.1, 0.0]), axis=0) < 0.08).all()

    found = suggest(shield.system, read_log(tmp_path / "log.npz", shield.system, trust_prior=False))
    gain, kick, d, e = (table.entries for table in found)
    assert 0.18 < gain["gain"][0] < 0.2 < gain["gain"][1] < 0.22
    assert kick["kick"]["zero_mean"] and 0.02 <= kick["kick"]["range"][1] < 0.05
    assert 0.1 < d["bound"] < 0.2 and 0.1 < d["slope"][0] < 0.3 and "noise" not in e
    assert 0.05 < e["bound"] < 0.2 and 0.05 < e["slope"][0] < 0.2

    np.savez(tmp_path / "log.npz", a=np.degrees(x[:, 0]), w=x[:, 1], d=truth.d(x)[:, 0])
    with pytest.raises(SafeGymError, match=r"outside the state box: a .* Check the units"):
        taught(truth, tmp_path / "log.npz")
