"""A child that is forked while another thread is at work."""

import os
import signal
import threading
import time
from contextlib import contextmanager

import pytest
from numba.core.compiler_lock import global_compiler_lock

from safe_gym import SafeGymError
from safe_gym.support import threads

from cases.tanks import tank_shield

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")


def succeeds_in_a_child(work):
    if not (child := os.fork()):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(20)  # A hang becomes a failure.
        try:
            os._exit(0 if work() else 1)
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


@contextmanager
def meanwhile(work):
    """Runs `work(started, finished)` on another thread."""
    started, finished = threading.Event(), threading.Event()
    thread = threading.Thread(target=work, args=(started, finished))
    thread.start()
    started.wait()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def test_the_child_sees_a_change_whole_and_goes_on_learning():
    shield = tank_shield()

    def learn(started, finished):
        while not finished.is_set():
            with shield.lock:
                shield.observe_transitions([0.0], [1.0], [0.1])
                started.set()
                time.sleep(0.02)
                shield.observe_transitions([1.0], [1.0], [1.1])
                shield.certify()

    def learn_too():
        before = shield.samples
        shield.observe_transitions([2.0], [1.0], [2.1])
        return before % 2 == 0 and shield.certify().samples == before + 1

    with meanwhile(learn):
        assert all(succeeds_in_a_child(learn_too) for _ in range(3))


def test_a_shield_that_stays_busy_acts_in_the_child_but_gives_no_data(monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "_FORK_PATIENCE", 0.05)
    shield, idle = tank_shield(), tank_shield()
    expected = shield.project([2.8], [2.0])

    def hold(started, finished):
        with shield.lock:
            started.set()
            finished.wait()

    def act():
        for call in (shield.certify, lambda: shield.save(tmp_path / "shield.npz")):
            with pytest.raises(SafeGymError, match="forked"):
                call()
        return shield.project([2.8], [2.0]) == expected and idle.certify()

    with meanwhile(hold):
        assert succeeds_in_a_child(act)
    assert shield.certify()


def test_the_forking_thread_may_hold_the_lock_itself():
    shield = tank_shield()
    with shield.lock:
        assert succeeds_in_a_child(shield.certify)


def test_a_cached_property_that_is_being_computed(monkeypatch):
    busy, other = tank_shield(dt=0.05).certificate, tank_shield(dt=0.2).certificate

    def compute(started, finished):
        monkeypatch.setattr(busy.region, "diagnosis", lambda _: (started.set(), finished.wait()))
        return busy._diagnosis

    with meanwhile(compute):
        assert succeeds_in_a_child(lambda: len(other.points()))


def test_the_compiler_at_work():
    def compile_slowly(started, _):
        with global_compiler_lock:
            started.set()
            time.sleep(0.2)

    def compile_too():
        with global_compiler_lock:
            return True

    with meanwhile(compile_slowly):
        assert succeeds_in_a_child(compile_too)


def test_the_child_has_a_pool_of_its_own(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)

    def total():
        return sum(threads.in_parts(lambda part: part.stop - part.start, 10, 1)) == 10

    assert total() and succeeds_in_a_child(lambda: total() and succeeds_in_a_child(total))
