"""Rounding is bounded in every form of log, and each margin is needed."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import SafeGymError, observe_log
from safe_gym.learning.gp import monitor
from safe_gym.logs import reading
from safe_gym.logs.selection import jumps, measurements, rounding, steps

from cases.carts import (
    CART,
    cart,
    holds,
    measured,
    new_shield,
    rows_of,
    series,
    width,
    with_next,
    without,
    write,
    write_binary,
)

QUIET = 1e-4

WRITERS = {
    "decimals": lambda value, digits: f"{value:.{digits}f}",
    "digits": lambda value, digits: f"{value:.{digits + 1}g}",
    "exponent": lambda value, digits: f"{value:.{digits}E}",
    "dropped zeros": lambda value, digits: repr(round(value, digits)),
    "padded": lambda value, digits: f"{round(value, digits + 1):.18e}",
    "float32": lambda value, digits: repr(float(np.float32(round(value, digits)))),
}


@cache
def _series(seed):
    return series(np.random.default_rng(seed), episodes=4, length=30)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**16),
    kind=st.sampled_from(["measured", "crowded", "held", "series", "bare", "next"]),
    suffix=st.sampled_from([".csv", ".csv", ".tsv", ".txt", ".npz", ".parquet", ".mat", ".xlsx"]),
    noise=st.sampled_from([QUIET, 0.02]),
    mixing=st.sampled_from(["none", "pasted", "interleaved"]),
    finest=st.integers(0, 6),
)
def test_the_band_holds_the_truth_in_any_form(
    seed, kind, suffix, noise, mixing, finest, tmp_path_factory
):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("log") / f"log{suffix}"
    if kind in ("series", "bare", "next"):
        exact = _series(seed % 4)
        exact = {"series": exact, "bare": without(exact, "episode", "t"), "next": with_next(exact)}
        exact = exact[kind]
    else:
        low = random.uniform(-1.4, 1.3)
        span = (low, low + 0.05) if kind == "crowded" else (-1.5, 1.5)
        exact = measured(random, 240, *span, truth=cart(noise=noise))
        exact["d"] = np.repeat(exact["d"][::8], 8) if kind == "held" else exact["d"]
    rows = np.arange(len(exact["p"]))
    is_coarse = {"none": rows < 0, "pasted": rows < 80, "interleaved": rows % 3 == 0}[mixing]
    log = dict(exact)
    for name in [name for name in exact if name not in ("episode", "t")]:
        writer = random.choice(list(WRITERS))
        digits = np.where(is_coarse, random.integers(4), finest + random.integers(3)).tolist()
        log[name] = np.array(list(map(WRITERS[writer], exact[name].tolist(), digits)))
    if suffix in (".csv", ".tsv", ".txt"):
        write(path, log, "{:g}".format, {".csv": ",", ".tsv": "\t", ".txt": " "}[suffix])
    else:
        width = random.choice(["f4", "f8"])
        write_binary(path, {name: each.astype(float).astype(width) for name, each in log.items()})
    shield = new_shield(noise=noise)
    try:
        samples = reading.read_log(path, shield.system).kinds[0]
        observe_log(shield, path)
    except SafeGymError as error:
        assert "no row is usable" in str(error) and finest < 2
        return
    assert holds(shield)
    # Sharper than the band: each bound holds its own cell.
    if isinstance(samples, measurements.Measurements):
        moved = np.abs(samples.values[:, 0] - exact["d"][samples.rows])
        slid = CART.d(samples.states) - CART.d(np.column_stack([exact["p"]] * 2)[samples.rows])
        assert (moved + np.abs(slid[:, 0]) <= samples.bias[:, 0]).all()
    else:
        true = np.column_stack([exact[name][samples.rows] for name in "pvu"])
        assert (
            np.abs(np.hstack([samples.states, samples.actions]) - true) <= samples.precision
        ).all()


def _nothing(column, *_):
    return np.zeros(len(column.values))


def _at(p, random, count=600, noise=QUIET):
    return measured(random, count, p, p + 0.01, truth=cart(noise=noise))


def _two_places(random):
    """Readings that never tie, each near one end of its unit."""
    places = [_at(p, random) for p in (0.06, -0.31)]
    return {name: np.column_stack([each[name] for each in places]).ravel() for name in "pvd"}


def _text(log, **forms):
    forms = {name: forms.get(name, "{!r}").format for name in log}
    return lambda path: write(path.with_suffix(".csv"), log, forms)


def _steps(random, u, dt=0.1):
    truth, x = cart(), np.column_stack([random.uniform(0, 0.4, 600), random.uniform(0.5, 1, 600)])
    truth.plant["dt"] = dt
    after = truth.hold(x, np.full((600, 1), u), 2)[-1]
    return dict(zip(("p", "v", "next_p", "next_v"), np.hstack([x, after]).T, strict=True)) | {
        "u": np.full(600, u)
    }


def _case(name, random):
    """A log, and what to replace in order to remove the margin that it needs."""
    fine, digits = _two_places(random), (rounding, "digits_error", _nothing)
    rounded = fine | {"d": fine["d"].round(1)}
    shared = (rounding, "_shared_places", lambda needed: np.full(len(needed), -99))
    match name:
        case "last digit":
            return _text(fine, d="{:.1f}"), [digits]
        case "exponent":
            return _text(fine, d="{:.0e}"), [digits]
        case "integer input":
            return _text(_steps(random, 0.1), u="{:.0f}"), [digits]
        case "integer input by Python":
            needed = rounding._needed_places
            tenths = (rounding, "_needed_places", lambda x, *a: np.where(x, needed(x, *a), -1))
            return _text(_steps(random, 0.4) | {"u": np.zeros(600)}), [tenths]
        case "binary":
            return lambda path: write_binary(path.with_suffix(".npz"), rounded), [digits]
        case "padded":
            return _text(rounded, d="{:.3f}"), [shared]
        case "padded among others":
            mixed = np.where(np.arange(1200) % 4, rounded["d"], fine["d"])
            return _text(fine | {"d": mixed}, d="{:.6f}"), [(rounding, "_PADDED_ZEROS", 99)]
        case "dump":
            log = _at(-0.27, random)
            log["p"] = np.where(np.arange(600) % 4, log["p"].round(1), log["p"])
            return _text(log, p="{:.18e}"), [(rounding, "_ZEROS_OF_A_DUMP", 99)]
        case "state":
            zero = (new_shield(noise=QUIET).system, "prior_slopes", np.zeros((1, 2)))
            return _text(_at(-0.26 - 0.01, random), p="{:.1f}"), [zero]
        case "converter":
            levels = fine | {"d": np.round(fine["d"] / 0.0731237) * 0.0731237}
            return _text(levels, d="{:.6f}"), [(rounding, "sensor_step_error", lambda _, e: e)]
        case "float32":
            single = rounded | {"d": rounded["d"].astype("f4").astype(float)}
            return _text(single), [(rounding, "storage_error", lambda c: 0 * c.values)]
        case "jitter":
            late = _steps(random, 0.9, dt=0.11) | {"dt": np.full(600, 0.11)}
            early = rows_of(_steps(random, -0.9, dt=0.09), slice(600)) | {"dt": np.full(600, 0.09)}
            log = {key: np.append(late[key], early[key]) for key in late}
            reach = jumps.reach
            no_slip = (jumps, "reach", lambda *a: (reach(*a)[0], 0 * reach(*a)[1]))
            return _text(log, u="{:.6f}"), [no_slip]


@pytest.mark.parametrize(
    "name",
    [
        *("last digit", "exponent", "integer input", "integer input by Python", "binary"),
        *("padded", "padded among others", "dump", "state", "converter", "float32", "jitter"),
    ],
)
def test_the_band_misses_without_the_margin(name, tmp_path, random, monkeypatch):
    (writer, removals), shields = _case(name, random), [new_shield(noise=QUIET) for _ in "ab"]
    if name in ("last digit", "exponent", "binary", "padded", "float32"):
        # Two levels are a lattice too, which would hide the loss.
        monkeypatch.setattr(rounding, "sensor_step_error", lambda _, error: error)
    path = writer(tmp_path / "log")
    observe_log(shields[0], path)
    assert holds(shields[0])
    no_refusal = (steps, "_resets", lambda _, is_impossible, *a, **k: is_impossible & False)
    for removal in [*removals, no_refusal, (monitor, "check", lambda *_: None)]:
        monkeypatch.setattr(*removal)
    observe_log(shields[1], path)
    assert not holds(shields[1])


def test_a_weight_that_follows_the_noise_misses(tmp_path, random, monkeypatch):
    """d is near 0.1, and two digits are ten times finer below it than above."""
    log = measured(random, 20_000, -0.835, -0.83)
    log["d"] = [f"{value:.1e}" for value in log["d"]]
    path, shields = write(tmp_path / "log.csv", log), [new_shield(), new_shield()]
    observe_log(shields[0], path)
    monkeypatch.setattr(rounding, "_places_of_largest", lambda sizes, places: places)
    observe_log(shields[1], path)
    assert list(map(holds, shields)) == [True, False]


@pytest.mark.parametrize("end", ["p", "next_p", "measured"])
def test_a_state_that_may_be_outside_is_not_used(end, tmp_path, random, caplog):
    log = measured(random, 20) if end == "measured" else rows_of(_steps(random, 0.3), slice(20))
    name = "p" if end == "measured" else end
    log[name] = ["1.5", *map(repr, log[name][1:].tolist())]
    assert observe_log(new_shield(), write(tmp_path / "log.csv", log)) == 19
    assert "1 within rounding of the edge of the box" in caplog.text


def test_a_stated_precision_lets_a_coarse_log_teach(tmp_path, random, caplog):
    p = random.choice([-1.0, 0.0, 1.0], 600)
    log = {"p": p, "v": 0 * p, "d": CART.measure(np.column_stack([p, p]), random)[:, 0]}
    path, shields = write(tmp_path / "log.csv", log, "{:g}".format), [new_shield(), new_shield()]
    observe_log(shields[0], path)
    assert "--log-precision p=ERROR" in caplog.text
    observe_log(shields[1], path, precision={"p": 0})
    assert holds(shields[1]) and width(shields[1], 0.0) < 0.03 < 1 < width(shields[0], 0.0)
