"""Each reading's noise counts once, and fresh noise is not mistaken for a copy."""

import numpy as np
import pytest
from scipy.stats import norm

from safe_gym import Shield, observe_log
from safe_gym.logs import reading
from safe_gym.logs.selection import measurements

from cases.carts import (
    CART,
    LOGS,
    holds,
    measured,
    new_shield,
    rows_of,
    series,
    width,
    write,
    write_binary,
)
from cases.plants import built_in, shield_for


@pytest.mark.parametrize("order", ["in turn", "shuffled"])
def test_a_value_held_while_the_state_moves(order, tmp_path, random):
    p = np.linspace(-1, 1, 3000)
    readings = CART.measure(np.column_stack([p, p])[::50], random)
    log, shield = {"p": p, "v": p, "d": np.repeat(readings, 50)}, new_shield()
    rows = np.arange(3000) if order == "in turn" else random.permutation(3000)
    assert observe_log(shield, write(tmp_path / "log.csv", rows_of(log, rows))) == 60
    assert holds(shield)


@pytest.mark.parametrize("slow", ["held", "empty", "out of phase"])
def test_each_unknown_has_its_own_sensor(slow, tmp_path, random):
    truth = built_in("boat", cells=12)
    shield, x = shield_for(truth), random.uniform(-2, 2, (3000, 2))
    cx, cy = truth.measure(x, random).T
    cy = np.where(np.arange(3000) % 10, np.nan, cy) if slow == "empty" else np.repeat(cy[::10], 10)
    if slow == "out of phase":
        cx = np.append(cx[0], np.repeat(cx[1::2], 2)[:-1])
    log = {"x": x[:, 0], "y": x[:, 1], "cx": cx, "cy": cy}
    used = observe_log(shield, write(tmp_path / "log.csv", log))
    assert used == (599 if slow == "out of phase" else 300)
    assert holds(shield, truth, x)
    assert (np.ptp(shield.bounds([0, 0]), axis=0) < 0.15).all()


def test_rows_repeated_within_a_file(tmp_path, random):
    rows = np.concatenate([np.arange(300), np.arange(100, 200), random.permutation(300)[:50]])
    path = write(tmp_path / "log.csv", rows_of(measured(random), rows))
    assert observe_log(new_shield(), path) == 300


def test_one_table_in_every_format_counts_once_across_saves(tmp_path, caplog):
    shield = new_shield()
    assert observe_log(shield, LOGS / "nan_gaps.csv") == 297
    assert observe_log(shield, LOGS / "log.parquet") == 3
    for name in ("log.xlsx", "log.mat", "units_row.csv", "nan_gaps.csv"):
        shield.save(tmp_path / "shield.npz")
        shield = Shield.load(tmp_path / "shield.npz")
        assert observe_log(shield, LOGS / name) == 0
    assert shield.samples == 300
    assert "300 that the shield has had from an earlier log" in caplog.text


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4g}", "{!r}", "float32"])
@pytest.mark.parametrize("order", [1, -1])
def test_an_overlap_in_other_digits_counts_once(form, order, tmp_path, random):
    log, shield = measured(random, 500), new_shield()
    first = write(tmp_path / "first.csv", rows_of(log, slice(300)))
    later = rows_of(log, random.permutation(np.arange(200, 500)))
    if form == "float32":
        second = write_binary(tmp_path / "b.npz", {k: v.astype(form) for k, v in later.items()})
    else:
        second = write(tmp_path / "second.csv", later, form.format)
    assert 490 <= sum(observe_log(shield, path) for path in (first, second)[::order]) <= 500


def test_overlapping_series(tmp_path, random):
    log, shield = series(random), new_shield()
    assert observe_log(shield, write(tmp_path / "a.csv", rows_of(log, slice(120)))) == 3 * 39
    assert observe_log(shield, write_binary(tmp_path / "b.mat", log)) == 2 * 39


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4f}", "{:.6f}"])
def test_fresh_noise_at_the_same_states_is_used_and_raises_no_alarm(form, tmp_path, random):
    shield, x = new_shield(), np.tile([[0.2, 0.0], [-0.5, 0.0]], (1000, 1))
    for index in range(4):
        log = {"p": x[:, 0], "v": x[:, 1], "d": CART.measure(x, random)[:, 0]}
        path = write(tmp_path / "log.csv", log, form.format)
        used = observe_log(shield, path, precision={"p": 0})
        assert used > 1900 if form == "{:.6f}" else used > 300 or index
        assert observe_log(shield, path, precision={"p": 0}) <= used / 50
    assert holds(shield) and width(shield) < 0.02


@pytest.mark.parametrize(("readings", "bias"), [("0.3 0.4 0.2", 0.05), ("0.3 0.3 0.4", 0.1)])
def test_a_column_with_ties_gets_the_margin(readings, bias, tmp_path):
    log = {"p": [0.11, 0.22, 0.33], "v": [0.0] * 3, "d": readings.split()}
    samples = reading.read_log(write(tmp_path / "log.csv", log), new_shield().system).measurements
    assert samples.bias == pytest.approx(bias, abs=1e-5)


def test_the_tie_margin_covers_the_mean_of_what_is_left():
    """With a unit of 1, for Gaussian noise, any true value, and any value that is dropped."""
    levels, worst = np.arange(-400.0, 401), 0.0
    for noise in np.geomspace(0.02, 40, 40):
        allowed = 0.5 + measurements._tie_margin(np.array(0.5), noise)
        for truth in np.linspace(0, 0.5, 21):
            chances = np.diff(norm.cdf(np.append(levels, 401) - 0.5, truth, noise))
            left = 1 - chances
            is_likely = left > 3e-8
            shift = (chances @ (levels - truth) - chances * (levels - truth))[is_likely]
            error = np.abs(shift / left[is_likely]).max()
            assert error <= allowed + 1e-6
            worst = max(worst, error)
    assert worst > 0.9  # So half a unit alone would not do.
