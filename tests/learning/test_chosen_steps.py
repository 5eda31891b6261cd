"""No wrapper, and no screen, lets a sample's own noise decide whether it is averaged."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from safe_gym import Shield
from safe_gym.agents.wrappers.teacher import Teacher
from safe_gym.learning import replay

from cases.counters import DRIFT, LEARNED, WRAPPERS, Counter, goes_wrong, learned_range


@pytest.mark.parametrize("kind", WRAPPERS)
@settings(max_examples=4, phases=[Phase.generate])
@given(st.data())
def test_the_truth_stays_in_range(kind, data):
    learned, leaps = st.sampled_from(LEARNED), st.sampled_from([2, -2, 4, -9])
    seeds, thresholds, slacks = st.integers(0, 999), st.integers(1, 5), st.sampled_from([0.0, 1.0])
    counter = data.draw(
        st.builds(Counter, learned, leaps, seeds, st.booleans(), thresholds, slacks)
    )
    measures = data.draw(st.sampled_from(["never", "always", "not last"]))
    count = 600 if kind == "single" else 3000
    assert not goes_wrong(
        lambda: counter.from_wrapper(kind, count, in_place=True, measures=measures)
    )


@pytest.mark.parametrize("kind", ["same step", "sb3"])
def test_an_overwritten_last_state_is_paid_for(kind, monkeypatch):
    def teach():
        return Counter(leap=2, threshold=1, slack=0.0).from_wrapper(kind, 3000, in_place=True)

    assert not goes_wrong(teach)
    record = Teacher.record
    monkeypatch.setattr(Teacher, "record", lambda *given: given[4] is None or record(*given))
    assert goes_wrong(teach)


def taught(counter, count, has_next, is_measured=lambda ended: False):
    shield, random = counter.shield(), np.random.default_rng(1)
    teacher = Teacher(shield, 1)
    for x, u, after, ended in counter.steps(count).T[..., None, None]:
        measured = random.normal(DRIFT, 0.5, (1, 1)) if is_measured(ended) else None
        teacher.record([0], x, u, after if has_next(ended) else None, measured)
    teacher.finish()
    return shield


def test_a_step_with_no_end_is_paid_for(monkeypatch):
    def teach():
        return taught(Counter(), 5000, has_next=lambda ended: not ended)

    assert not goes_wrong(teach)
    record = Teacher.record
    monkeypatch.setattr(Teacher, "record", lambda *given: given[4] is None or record(*given))
    assert goes_wrong(teach)


def test_a_missing_measurement_does_not_pick_the_steps(monkeypatch):
    counter, batches = Counter("kernel"), []
    monkeypatch.setattr(
        Shield, "take_transitions", lambda _, steps, *__, **___: batches.append(steps)
    )
    taught(counter, 200, lambda _: True, np.logical_not)
    x, _, _, ended = counter.steps(200)
    averaged = np.concatenate([steps.observations[steps.is_averaged, 0] for steps in batches])
    assert np.array_equal(averaged, x[ended.argmax() + 1 :])


def test_a_loss_at_a_time_limit_costs_nothing():
    steps = iter(range(9999))
    limited = taught(Counter(), 4000, lambda _: next(steps) % 5 < 4)
    whole = taught(Counter(), 4000, lambda _: True)
    assert np.ptp(learned_range(limited)) < 1.2 * np.ptp(learned_range(whole)) < 1


@pytest.mark.parametrize("at_once", [2, 6000])
def test_two_readings_at_each_state_may_tie(at_once, random):
    def teach():
        shield = counter.shield()
        for part in np.split(np.arange(len(x)), len(x) // at_once):
            shield.observe(x[part], values[part])
        return shield

    counter, x = Counter("slope"), random.uniform(-12, 12, (3000, 1)).repeat(2, axis=0)
    values = DRIFT + 1e-7 * x + counter.noise(random, x.shape)
    assert not goes_wrong(teach)


def test_ties_are_left_out_only_until_any_stream_shows_that_they_are_chance(random):
    counter = Counter("slope")
    screen, kept = replay.Screen(system := counter.shield().system, {}), []
    for _ in range(300):
        samples = np.column_stack([random.random(6), counter.noise(random, 6)])
        origin = replay.new_streams(1, system), np.zeros(6, int)
        kept.append(screen.fresh(0, samples, np.full(6, np.nan), np.ones(6, bool), origin))
    assert np.all(kept[10:])
