"""Rows that a log loses, or that a filter drops, for their outcome must not move an average."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import Shield, observe_log
from safe_gym.learning.estimators import KernelEstimator, SlopeEstimator
from safe_gym.learning.gp.regression import LOSS_PRICE
from safe_gym.learning.transitions.averaging import Terms
from safe_gym.logs import reading
from safe_gym.logs.selection import starts, thinning

from cases.carts import write
from cases.counters import DRIFT, LEARNED, LOG_SHAPES, Counter, goes_wrong, learned_range

PRECISIONS = [0, {"u": 0}, {"u": 0, "x": 1e-9}]


@pytest.mark.parametrize("shape", LOG_SHAPES)
@settings(max_examples=4)
@given(st.data())
def test_the_truth_stays_in_range(shape, data):
    learned = st.sampled_from(LEARNED[shape == "readings" :])
    leaps, slacks = st.sampled_from([2, -2, 4, -9]), st.sampled_from([0.0, 1.0])
    seeds, thresholds = st.integers(0, 999), st.integers(1, 5)
    counter = data.draw(
        st.builds(Counter, learned, leaps, seeds, st.booleans(), thresholds, slacks)
    )
    precision = data.draw(st.sampled_from(PRECISIONS))
    assert not goes_wrong(lambda: counter.from_logs(shape, 3000, precision))


@pytest.mark.parametrize(
    ("shape", "counter", "precision"),
    [
        ("done", Counter(), 0),
        ("blank end", Counter(), 0),
        ("gap", Counter(), 0),
        ("next", Counter(slack=0.0), PRECISIONS[2]),
    ],
    ids=["last steps", "empty cells", "gaps", "ties"],
)
def test_a_lost_step_must_be_paid_for(shape, counter, precision, monkeypatch):
    def teach():
        return counter.from_logs(shape, 8000, precision)

    assert not goes_wrong(teach)
    monkeypatch.setattr(reading, "_with_lost", lambda system, used, *_: used)
    assert goes_wrong(teach)


@pytest.mark.parametrize(
    ("learned", "kind"), [("slope", SlopeEstimator), ("kernel", KernelEstimator)]
)
def test_an_unknown_pays_too(learned, kind, monkeypatch):
    def teach():
        return Counter(learned, slack=0.0).from_logs("done", 20_000)

    monkeypatch.setattr(kind, "lasting_harm", lambda *_: 0.0)  # So that it goes on averaging.
    assert not goes_wrong(teach)
    add = kind.add_planned
    monkeypatch.setattr(kind, "add_planned", lambda self, all: add(self, all.take(~all.is_lost)))
    assert goes_wrong(teach)


def test_a_lost_sample_costs_a_kernel_at_most_a_factor_of_four():
    """E max(exp(t z - t^2 / 2), 1/4) <= 1 for z of mean 0 in a range of 2. Two values are worst."""
    t, chance = np.linspace(0, 8, 801)[:, None], np.linspace(0, 1, 1001)

    def largest(floor):
        high, low = (np.exp(t * z - t**2 / 2) for z in (2 * (1 - chance), -2 * chance))
        return (chance * np.maximum(high, floor) + (1 - chance) * np.maximum(low, floor)).max()

    floor = np.exp(-LOSS_PRICE / 2)
    assert largest(floor) <= 1 + 1e-12 < largest(1.2 * floor)


def test_the_digits_of_an_outcome_do_not_set_its_weight(tmp_path, random, monkeypatch):
    """After a leap the state is written with no decimals, and otherwise with all."""
    counter, x = Counter(leap=2), random.uniform(-50, 50, 6000)
    u, w = random.uniform(-2, 2, 6000), counter.noise(random, 6000)
    after = [
        f"{y:.0f}" if leaps else repr(y)
        for y, leaps in zip((x + u + DRIFT + w).tolist(), w > 0, strict=True)
    ]
    log = {"x": list(map(repr, x.tolist())), "u": list(map(repr, u.tolist())), "next_x": after}
    system = counter.shield().system
    steps = reading.read_log(write(tmp_path / "log.csv", log), system).steps
    assert (
        np.median(steps.precision[w[steps.rows] > 0, 0])
        >= 0.5
        > 1e-3
        > steps.starts.precision.max()
    )
    planned, mixed = [], Terms.mixed
    monkeypatch.setattr(Terms, "mixed", lambda terms, mix: planned.append(mix) or mixed(terms, mix))
    observe_log(shield := counter.shield(), tmp_path / "log.csv")
    weights = np.concatenate(planned)
    assert np.ptp(weights) < 1e-6 * weights.max() and not goes_wrong(lambda: shield)


@pytest.mark.parametrize("learned", LEARNED[1:])
def test_readings_that_tie_by_chance_are_not_averaged(learned, monkeypatch, caplog):
    def teach():
        return Counter(learned).from_logs("readings", 8000)

    assert not goes_wrong(teach)
    assert "The noise of b is not averaged" in caplog.text
    monkeypatch.setattr(thinning, "moves_mean", lambda *_: False)
    assert goes_wrong(teach)


def test_a_sensor_that_is_held_for_uneven_times_is_averaged(tmp_path, random, caplog):
    shield, holds = Counter("slope").shield(), random.geometric(0.2, 3000)
    values = np.repeat(random.normal(DRIFT, 2.5, 3000), holds)
    log = {"x": 10 * np.sin(np.arange(len(values)) / 99), "b": values}
    assert observe_log(shield, write(tmp_path / "log.csv", log, "{:.9f}".format)) == 3000
    assert "not averaged" not in caplog.text and np.ptp(learned_range(shield), axis=0).max() < 1


def width(shield):
    return np.ptp(shield.parameter_bounds["b"])


@pytest.mark.parametrize("shape", ["next", "last state"])
def test_a_whole_log_teaches_as_its_steps_do(shape, caplog):
    counter = Counter(may_tie=False)
    (x, u, after, _), shield = counter.steps(4000), counter.shield()
    shield.observe_transitions(x[:, None], u[:, None], after[:, None])
    assert width(counter.from_logs(shape, 4000)) < 1.2 * width(shield) < 1
    assert "Averages are wider" not in caplog.text
    counter.from_logs("done", 4000)
    assert "Averages are wider" in caplog.text and "Log `next_` columns" in caplog.text


def test_a_time_limit_costs_nothing(tmp_path, random):
    counter, shields = Counter(), []
    u = random.uniform(-2, 0, (1000, 5))
    moves = u + DRIFT + counter.noise(random, u.shape)
    x = np.cumsum(np.column_stack([random.random(1000), moves]), axis=1)
    series = {"x": x[:, :-1].ravel(), "u": u.ravel(), "episode": np.repeat(np.arange(1000), 5)}
    for log in (series, series | {"next_x": x[:, 1:].ravel()}):
        shields.append(counter.shield())
        observe_log(shields[-1], write(tmp_path / "log.csv", log, "{:.9f}".format))
    assert width(shields[0]) < 1.2 * width(shields[1]) < 1


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.data())
def test_passing_over_a_last_step_reads_only_the_rows_above(is_last, data):
    row = data.draw(st.integers(0, len(is_last) - 1))
    other = is_last[:row] + data.draw(st.lists(st.booleans(), min_size=1, max_size=9))
    assert starts.ends_on_time(np.array(is_last))[row] == starts.ends_on_time(np.array(other))[row]


def test_a_copy_of_a_log_neither_teaches_nor_spoils_what_follows(tmp_path):
    first, second = (
        write(tmp_path / f"{seed}.csv", Counter(seed=seed).logs("next", count)[0], "{:.9f}".format)
        for seed, count in ((1, 2000), (2, 6000))
    )
    once, twice = Counter().shield(), Counter().shield()
    for shield in (once, twice):
        observe_log(shield, first, precision=0)
    twice.save(tmp_path / "shield.npz")
    twice = Shield.load(tmp_path / "shield.npz")
    assert observe_log(twice, first, precision=0) == 0 and width(twice) == width(once)
    for shield in (once, twice):
        observe_log(shield, second, precision=0)
    assert width(twice) == pytest.approx(width(once), rel=0.03)


def test_a_saved_shield_remembers_its_losses(tmp_path):
    shield, (x, u, after, _) = Counter("kernel").from_logs("done", 250), Counter(seed=1).steps(9000)
    shield.save(tmp_path / "shield.npz")
    shields = shield, Shield.load(tmp_path / "shield.npz")
    for each in shields:
        each.observe_transitions(x[:, None], u[:, None], after[:, None])
    assert np.array_equal(*map(learned_range, shields))
