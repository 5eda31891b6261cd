"""Time series: stamps, gaps, resets, and what is not a reset."""

import numpy as np
import pytest

from safe_gym import SafeGymError, observe_log

from cases.carts import (
    CART,
    cart,
    holds,
    new_shield,
    rows_of,
    series,
    width,
    with_next,
    without,
    write,
    write_binary,
)
from cases.plants import built_in, shield_for

LOG, STEPS = series(np.random.default_rng(1)), 5 * 39
BARE = without(LOG, "episode", "t")
TICKS = np.tile(np.arange(40), 5)
DATES = np.datetime64("2024-02-01T09:59:58") + TICKS * np.timedelta64(100, "ms")


def used_of(path, **options):
    shield = new_shield()
    used = observe_log(shield, path, **options)
    assert holds(shield) and width(shield) < 0.15
    return used


@pytest.mark.parametrize("layout", [dict, with_next])
@pytest.mark.parametrize(
    "marks",
    [
        {},
        {"t": LOG["t"]},
        {"t": LOG["t"] + 1.7e9 + 60 * LOG["episode"]},
        {"Time [ms]": 100 * TICKS},
        {"time_us": 1e5 * TICKS},
        {"timestamp": DATES.astype(str)},
        {"episode": np.repeat(list("abcde"), 40), "T": LOG["p"] + 20},
        {"done": (TICKS == 39).astype(str)},
        {"step": TICKS},
    ],
    ids=lambda marks: "-".join(marks),
)
def test_no_step_spans_a_reset(marks, layout, tmp_path, caplog):
    assert used_of(write(tmp_path / "log.csv", layout(marks | BARE))) == STEPS
    assert ("a jump that the model cannot make" in caplog.text) == (not marks)


@pytest.mark.parametrize("suffix", [".parquet", ".xlsx"])
def test_dates_in_a_binary_file_are_checked(suffix, tmp_path):
    assert used_of(write_binary(tmp_path / f"a{suffix}", {"time": DATES} | BARE)) == STEPS
    slow = {"time": DATES + (DATES - DATES[0])}
    with pytest.raises(SafeGymError, match=r"0\.2 apart"):
        used_of(write_binary(tmp_path / f"b{suffix}", slow | BARE))


def test_gaps_empty_cells_and_saturated_commands(tmp_path, caplog):
    log = rows_of(LOG, np.delete(np.arange(200), [10, 50, 51]))
    log["p"][70], log["u"][90], log["u"][100], log["t"][130] = np.nan, np.nan, 1.5, np.nan
    assert used_of(write(tmp_path / "log.csv", log)) == STEPS - 5 - 5 - 1
    for reason in ("2 across a gap", "5 with an empty cell", "1 with an input outside"):
        assert reason in caplog.text


@pytest.mark.parametrize("line", [",,", "p,v,u", "# paused", "0.1"])
def test_no_step_spans_a_missing_row_of_a_series_without_stamps(line, tmp_path, caplog):
    lines = write(tmp_path / "log.csv", rows_of(BARE, slice(40))).read_text().split("\n")
    (tmp_path / "log.csv").write_text("\n".join([*lines[:20], line, *lines[21:]]))
    assert observe_log(new_shield(), tmp_path / "log.csv") == 39 - 2
    assert "jump" not in caplog.text


@pytest.mark.parametrize(("lost", "used"), [(0, 39), (3, 38), (8, 38), (12, 38)])
def test_a_cut_last_row_is_skipped(lost, used, tmp_path):
    log = rows_of({name: LOG[name] for name in "tupv"}, slice(40))
    path = write(tmp_path / "log.csv", log, "{:.6e}".format)
    path.write_text(path.read_text()[: -1 - lost])
    assert observe_log(new_shield(), path) == used


def test_a_frozen_state_sensor_teaches_nothing_false(tmp_path, caplog):
    log = rows_of(LOG, np.arange(200))
    log["v"][11:14] = log["v"][10]
    assert used_of(write(tmp_path / "log.csv", log)) == STEPS - 4
    assert "4 with a held state" in caplog.text


def test_a_reset_within_the_reach_of_the_prior(tmp_path, random):
    truth, states = built_in(noise=0.01), []
    pushes, x = [], np.array([[0.1]])
    for step in range(100):
        u = random.uniform(-0.5, 0.5) - x
        states.append(x[0, 0])
        pushes.append(u[0, 0])
        x = truth.hold(x, u, 2)[-1] - 0.012 * (step == 50)  # As if d were 0.6 lower.
    shield, log = shield_for(truth), {"x": states, "u": pushes}
    assert observe_log(shield, write(tmp_path / "log.csv", log)) == 99 - 3
    assert holds(shield, truth, np.linspace(-2, 2, 401)[:, None])


@pytest.mark.parametrize(
    "dynamics",
    ["-2*u - 0.5*v + d", "2.5*u - 0.5*v + d", "2*u - 0.5*v + d - 300*max(p - WALL, 0)"],
    ids=["sign", "gain", "wall"],
)
@pytest.mark.parametrize("marks", [(), ("episode", "t")], ids=["marked", "bare"])
def test_a_wrong_model_is_not_taken_for_resets(dynamics, marks, tmp_path):
    truth, shield = cart(), new_shield()
    truth.plant["dynamics"]["v"] = dynamics.replace("WALL", str(LOG["p"].max() - 0.05))
    log = without(series(np.random.default_rng(1), truth=truth), *marks)
    with pytest.raises(SafeGymError, match="too many, or too close together, for resets"):
        observe_log(shield, write(tmp_path / "log.csv", log))
    assert shield.samples == 0


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG | {"t": 2 * LOG["t"]}, "0.2 apart, but the plant has dt = 0.1"),
        (rows_of(with_next(LOG | {"t": LOG["t"] / 4}), slice(None, None, 2)), "0.05 apart"),
        (with_next(LOG) | {"next_t": LOG["t"][:-1] + 0.05}, "0.05 apart"),
        (BARE | {"dt": np.full(200, 0.05)}, "0.05 apart"),
        (rows_of(LOG, slice(None, None, -1)), "run backward"),
        (LOG | {"t": np.full(200, "noon")}, "not numbers or times"),
        (LOG | {"u": 100 * LOG["u"]}, "outside the input bounds: u"),
        (without(with_next(LOG), "next_v"), "lacks (d|next_v)"),
    ],
    ids=range(8),
)
def test_a_series_is_refused_with_its_cause(log, message, tmp_path):
    with pytest.raises(SafeGymError, match=message):
        observe_log(new_shield(), write(tmp_path / "log.csv", log))


def test_separate_trials_may_have_any_stamps(tmp_path, random):
    x, u = random.uniform(-1, 1, (200, 2)), random.uniform(-1, 1, 200)
    after = CART.hold(x, u[:, None], 2)[-1]
    log = {"t": np.cumsum(random.exponential(9, 200)), "pos": x[:, 0], "v": x[:, 1], "u": u}
    log |= {"pos_next": after[:, 0], "next_v": after[:, 1]}
    assert used_of(write(tmp_path / "log.csv", log), columns={"p": "pos"}) == 200
