"""Logs and `fit` on plants whose holds are long or short beside their time constants."""

import numpy as np
import pytest

from safe_gym import SafeGymError, System
from safe_gym.logs import reading
from safe_gym.logs.fitting.suggestions import suggest
from safe_gym.logs.selection import jumps, steps

from cases.stiff_plants import learner, made_up, named, shares_left, zoo
from judges.flights import misses


def series(plant, path, is_marked=False):
    """Episodes one after another."""
    x, u, after = plant.episodes(80, np.random.default_rng(0), length=20, spread=0.3)
    names, columns = [*plant.plant["states"], *plant.plant["inputs"]], [x, u]
    if is_marked:
        names.append("episode")
        columns.append(np.append(0, (x[1:] != after[:-1]).any(axis=1).cumsum()))
    np.savetxt(path / "log.csv", np.column_stack(columns), delimiter=",", header=",".join(names))
    return path / "log.csv"


def fed(plant, path, **options):
    shield = learner(plant)
    (tally,) = reading.feed(shield, reading.read_log(path, shield.system, **options))
    return shield, tally


@pytest.mark.parametrize("name", ["reactor_kelvin", "stiff_motor", "kernel"])
def test_a_stiff_log_teaches_and_its_resets_are_found(name, tmp_path, monkeypatch):
    plant = named(name)
    shield, tally = fed(plant, path := series(plant, tmp_path))
    assert not misses(shield, plant) and max(shares_left(shield).values()) < 0.1
    assert tally.used >= 72 and "taken for a reset" in str(tally) and not tally.notes
    if name == "reactor_kelvin":
        monkeypatch.setattr(jumps, "long_reach", lambda _, s, __: [s.continues, ~s.continues])
        with pytest.raises(SafeGymError, match="a reset was taken for a step"):
            fed(plant, path)


def test_steps_that_were_not_tested_for_a_reset_are_not_integrated(tmp_path, monkeypatch):
    monkeypatch.setattr(jumps, "_MOST_SUBSTEPS", 1)
    plant = named("reactor_kelvin")
    shield, tally = fed(plant, series(plant, tmp_path))
    assert not misses(shield, plant) and 25 < tally.used <= 32
    assert "too long for one equation" in str(tally)


def test_a_wrong_stiff_model_is_refused(tmp_path):
    path = series(zoo("reactor_kelvin", {"UA": 70000}), tmp_path)
    with pytest.raises(SafeGymError, match="jumps that the model cannot make"):
        fed(named("reactor_kelvin"), path)


def test_the_tally_says_why_a_log_teaches_nothing(tmp_path, recwarn):
    plant = named("reactor_kelvin")
    _, tally = fed(plant, series(plant, tmp_path), precision={"Ca": 0.02, "T": 1.0})
    assert "almost none" in str(tally) and "readings err" in str(tally) and not recwarn


def fast_log(path, lateness, first=999.1):
    u, time = np.random.default_rng(0).uniform(0.9, 1, 800), np.arange(800) * (0.001 + lateness)
    v = first + np.append(0, np.cumsum((u[:-1] - 0.1) * np.diff(time)))
    np.savetxt(path / "log.csv", np.c_[time, v, u], "%.9f", ",", header="t,v,u")
    return path / "log.csv"


def test_a_log_at_one_kilohertz(tmp_path):
    shield, _ = fed(plant := named("faint"), fast_log(tmp_path, 0.0))
    # A state kept in float32 may drift by 0.06 a second, so no sound range is under 30% here.
    assert not misses(shield, plant) and shares_left(shield)["drag"] < 0.35


def test_the_slips_of_a_slow_clock_add_up_along_a_run(tmp_path, monkeypatch):
    """Near 0, where the margin for a state kept in float32 cannot hide them."""
    keys = {"dt": 0.001, "parameters": {"drag": [0.0, 0.4]}, "sensors": {"v": 1e-4}}
    plant, path = (
        made_up({"v": "u - drag"}, {"drag": 0.1}, **keys),
        fast_log(tmp_path, 1.8e-5, -0.9),
    )
    assert not misses(fed(plant, path)[0], plant)
    monkeypatch.setattr(
        steps, "_in_steady_runs", lambda _, continues, error, __: (continues, error)
    )
    assert misses(fed(plant, path)[0], plant)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("reactor_kelvin", {"UA": 60000}),
        ("stiff_motor", {}),
        ("kinetics", {}),
        ("friction", {}),
        ("spindle", {}),
    ],
)
def test_fit_follows_a_stiff_plant(name, truth, tmp_path):
    plant = named(name)
    plant.unknowns |= truth
    system, path = System(**plant.plant), series(plant, tmp_path, is_marked=True)
    tables = suggest(system, reading.read_log(path, system, trust_prior=False))
    assert not [note for table in tables for note in table.notes if "is off by" in note]
    for parameter, (low, high) in tables[0].entries.items():
        assert low < plant.unknowns[parameter] < high and high - low < 0.3 * high
