"""The files of tests/logs/files, columns, formats and the flags."""

import json
import logging
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import SafeGymError, System, observe_log
from safe_gym.logs import reading
from safe_gym.logs.formats import cells

from cases.carts import (
    CART,
    LINE,
    LOGS,
    holds,
    measured,
    new_shield,
    series,
    width,
    without,
    write,
    write_binary,
)
from cases.plants import shield_for, unknown
from judges.truth import Truth

STORED = Path(__file__).parents[2] / "stored" / "format-1-log"


@pytest.mark.parametrize(
    ("name", "used", "says", "widest"),
    [
        ("shifted_columns.txt", 300, "used 300 of 300 rows as measurements", 0.05),
        ("pasted.csv", 85, "d known only to +-0.05 in 1,500 rows", 1.61),
        ("rounded_to_zero.csv", 1, "Rounding leaves d known only", 1.61),
        ("held_sensor.csv", 60, "540 with a held or repeated sensor value", 0.09),
        ("across_episodes.csv", 295, "4 across a reset", 0.07),
        ("time_series.csv", 299, "used 299 of 300 rows as transitions", 0.07),
        ("episodes_series.csv", 295, "4 across a reset", 0.07),
        ("nan_gaps.csv", 297, "3 with an empty cell", 0.05),
    ],
)
def test_a_troubled_file_teaches_only_the_truth(name, used, says, widest, caplog):
    shield = new_shield()
    with caplog.at_level(logging.INFO, "safe_gym"):
        count = observe_log(shield, LOGS / name)
    assert (type(count), count, shield.samples) == (int, used, used)
    assert says in caplog.text
    assert holds(shield)
    assert width(shield) < widest


@pytest.mark.parametrize(
    "name", ["units_header.csv", "units_row.csv", "log.xlsx", "log.mat", "log.parquet"]
)
def test_a_file_reads_as_the_clean_table(name):
    table = np.loadtxt(LOGS / "units_header.csv", delimiter=",", skiprows=1)
    clean, shield = new_shield(), new_shield()
    clean.observe(table[:, 1:3], table[:, 4:])
    assert observe_log(shield, LOGS / name) == 300
    assert np.array(shield.bounds(LINE)) == pytest.approx(np.array(clean.bounds(LINE)), abs=2e-3)
    assert holds(shield)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("in_cm.csv", {}, "297 of 300 rows are outside the state box: p .* Check the units"),
        ("wrong_dt.csv", {}, "0.05 apart, but the plant has dt = 0.1"),
        ("wrong_dt.csv", {"columns": {"time": None}}, "jumps that the model cannot make"),
        ("nan_gaps.csv", {"precision": {"D": 0.1}}, "Did you mean 'd'"),
        ("nan_gaps.csv", {"precision": {"d": -1}}, "precision of d: must be positive or 0"),
        ("nan_gaps.csv", {"precision": {"p": 3}}, "297 within rounding of the edge"),
        ("nan_gaps.csv", {"columns": {"q": "p"}}, "unknown name 'q'"),
        ("nan_gaps.csv", {"columns": {"d": "force"}}, "has t, p, v, u, d, and lacks force"),
        ("nan_gaps.csv", {"columns": {"d": "v"}}, "two names are mapped to the same column"),
    ],
)
def test_a_refused_log_leaves_the_shield_as_it_was(name, options, message):
    shield = new_shield()
    with pytest.raises(SafeGymError, match=message):
        observe_log(shield, LOGS / name, **options)
    assert (shield.samples, len(shield.logged_rows)) == (0, 0)


def test_a_state_T_is_never_the_time_t(tmp_path, random):
    plant = {"dt": 0.1, "states": {"T": [0, 40]}, "inputs": {"u": [-1, 1]}, "cells": 20}
    plant |= {"dynamics": {"T": "u + d"}, "constraints": ["39 - T"]}
    truth = Truth(plant | {"unknowns": {"d": unknown("T", lengthscale=10)}}, {"d": "0.1*sin(T/10)"})
    shield, x = shield_for(truth), random.uniform(1, 39, (300, 1))
    log = {"t": 0.1 * np.arange(1, 301), "T [K]": x[:, 0], "d": truth.measure(x, random)[:, 0]}
    with pytest.raises(SafeGymError, match="has t, d, and lacks T"):
        observe_log(shield, write(tmp_path / "log.csv", without(log, "T [K]")))
    assert observe_log(shield, write(tmp_path / "log.csv", log)) == 300
    assert holds(shield, truth, x)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".mat73", ".parquet", ".xlsx"])
def test_a_series_in_a_binary_format(suffix, tmp_path, random):
    shield, log = new_shield(), series(random)
    log["v"][7] = np.nan
    path = write_binary(tmp_path / f"log{suffix}", log)
    assert observe_log(shield, path) == 5 * 39 - 2
    assert holds(shield) and width(shield) < 0.1
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(SafeGymError, match="truncated or damaged"):
        observe_log(shield, path)


@pytest.mark.parametrize(
    ("name", "module"), [("log.xlsx", "python_calamine"), ("log.parquet", "pyarrow")]
)
def test_a_missing_extra_gives_the_install_command(name, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SafeGymError, match=r'pip install "\.\[logs\]"'):
        observe_log(new_shield(), LOGS / name)


@settings(max_examples=50)
@given(st.from_regex(r"[+-]?[0-9]{0,20}\.?[0-9]{1,20}([eE][+-]?[0-9]{1,2})?", fullmatch=True))
def test_a_cell_is_read_as_python_reads_it(cell):
    digits, _, exponent = cell.lower().partition("e")
    values, places = cells.numbers([cell, "1e", "1.2.3", "1_0", "-"])
    assert (values[0], places[0]) == (
        float(cell),
        int(exponent or 0) - len(digits.partition(".")[2]),
    )
    assert np.isnan(values[1:]).all()


@pytest.mark.parametrize("signs", [",.", ";,", " ."])
def test_blocks_of_plain_numbers_read_as_single_rows_do(signs, tmp_path, random, monkeypatch):
    log = series(random) | {"note": np.where(np.arange(200) % 70, "ok", '"a,\nb"')}
    log["v"][90] = np.nan
    path, system = tmp_path / "log.csv", new_shield().system
    write(path, log, lambda value: f"{value:.6f}".replace(".", signs[1]), signs[0])
    path.write_text(path.read_text().replace("\nb", "b" if signs == " ." else "\nb"))
    whole = reading.read_log(path, system).steps
    monkeypatch.setattr("safe_gym.logs.formats.text._BLOCK", 200)
    parts = reading.read_log(path, system).steps
    assert len(whole.rows) == 5 * 39 - 2
    assert all(map(np.array_equal, whole[:-1], parts[:-1]))


def test_one_log_yields_both_kinds_by_row():
    system = System(**CART.plant | {"sensors": {"p": 1e-6}})
    log = reading.read_log(LOGS / "nan_gaps.csv", system)
    assert np.setdiff1d(log.steps.rows, log.measurements.rows).tolist() == [40, 41, 200]
    _, steps, readings = np.intersect1d(log.steps.rows, log.measurements.rows, return_indices=True)
    assert (log.steps.states[steps] == log.measurements.states[readings]).all()


def test_the_flags_map_names_and_state_precision(command, tmp_path, random, monkeypatch):
    monkeypatch.setattr("safe_gym.agents.cli.logs._QUICK_BYTES", 1000)
    log = measured(random, 50)
    write(tmp_path / "log.csv", {"position [m]": log["p"], **without(log, "p")})
    flags = ("fit", "--env", LOGS / "cart.toml", "--log", "log.csv")
    assert "has position [m], v, d, and lacks p" in command(*flags)[1]
    flags += ("--log-column", "p=position")
    code, output = command(*flags)
    assert code == 0
    assert "used 50 of 50 rows" in output and "Reading the log" in output
    assert "50 within rounding of the edge" in command(*flags, "--log-precision", "p=2")[1]
    assert "expected NAME=ERROR" in command(*flags, "--log-precision", "0.1")[1]
    assert "p needs a number" in command(*flags, "--log-precision", "p=fine")[1]


def test_fit_reads_steps_that_the_prior_denies_but_not_a_wrong_period(command):
    Path("small.toml").write_text((LOGS / "cart.toml").read_text().replace("e = 0.4", "e = 0.004"))
    code, output = command("fit", "--env", "small.toml", "--log", LOGS / "episodes_series.csv")
    assert code == 0 and "used 295 of 300 rows" in output
    shield = shield_for(Truth(CART.plant | tomllib.loads(output), CART.unknowns))
    observe_log(shield, LOGS / "time_series.csv")
    assert holds(shield, states=LINE[150:450])
    assert "0.05 apart" in command("fit", "--env", "small.toml", "--log", LOGS / "wrong_dt.csv")[1]


@pytest.mark.parametrize(
    "arguments",
    [
        "certify --log transitions.csv --steps 0",
        "certify --log measurements.npz --steps 0",
        "compare --log measurements.csv --methods shielded --seeds 1 --steps 50 --jobs 1",
    ],
)
def test_results_of_format_1_are_found_and_rerun(arguments, command, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    folders = sorted(Path("runs").iterdir())
    code, output = command(*arguments.split(), "--env", "plant.toml")
    assert code == 0 and " rows as " in output
    assert sorted(Path("runs").iterdir()) == folders
    (folder,) = (each for each in folders if str(each) in output)
    runs = [
        json.loads((root / folder / "results.json").read_text())["runs"]
        for root in (STORED, tmp_path)
    ]
    assert runs[0] == runs[1]
    flags = ("--env", "plant.toml", "--log-precision", "x=0.001", "--out", folder)
    assert "log_sha256 was" in command(*arguments.split(), *flags)[1]
