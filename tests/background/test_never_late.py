"""In fresh processes: nothing is left to load after `reset`, and a learner ends with its parent."""

import json
import os
import select
import subprocess
import sys

import pytest

from safe_gym import Shield, System

from cases.plants import CART, NOISY, ROOT, path_of

# As users write them: with no guard on `__main__`. Its loop is in a daemon, as a vector's is.
SCRIPT = """
import gc, multiprocessing, os, signal, time, warnings
from safe_gym.agents import ShieldWrapper
from safe_gym.background import link
from cases.tanks import Tank, tank_shield

def started():
    env = ShieldWrapper(Tank(), shield, learn="background")
    env.reset()
    return env

def fly(env, until):
    steps = 0
    while not until():
        steps += 1
        assert steps < 4000
        if env.step([(-1.0) ** steps])[3]:
            env.reset()
        time.sleep(0.001 if steps < 100 else 0.05)
    return steps

def loop():
    warnings.simplefilter("error", RuntimeWarning)
    env, first, collections = started(), shield.certificate, []
    gc.callbacks.append(lambda _, details: collections.append(details["generation"]))
    steps = fly(env, lambda: shield.certificate is not first)
    assert 2 not in collections
    shield.link._worker.process.kill()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        steps += fly(env, lambda: said)
    assert "exit code -9" in str(said[0].message)
    env.close()
    assert shield.samples == steps
    env = started()
    if not os.fork():  # It has copies of the pipes, and lives until the test has ended.
        os.close(2)
        os.read(WAITING, 1)
        os._exit(0)
    print("done", flush=True)
    os.kill(os.getpid(), signal.SIGKILL)

link._NICENESS, shield, WAITING = 0, tank_shield(), os.dup(0)
daemon = multiprocessing.get_context("fork").Process(target=loop, daemon=True)
daemon.start()
os.waitpid(daemon.pid, 0)
os._exit(0)
"""
PATHS = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_real_learner_serves_a_daemon_and_ends_with_it(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, script], env=PATHS, **pipes) as process:
        said = b""
        while True:  # The learner writes to this pipe too, so it ends only when that has.
            assert select.select([process.stderr], [], [], 300)[0], "the learner lives on"
            if not (more := os.read(process.stderr.fileno(), 4096)):
                break
            said += more
        process.stdin.close()
        assert process.stdout.read() == b"done\n", said.decode()


def test_nothing_is_compiled_or_imported_after_reset(tmp_path):
    def loaded(name, text, method):
        (plant := tmp_path / f"{name}.toml").write_text(text)
        Shield(System.from_toml(plant), method=method).save(saved := tmp_path / f"{name}.npz")
        return str(plant), str(saved)

    line = loaded("line", path_of().read_text(encoding="utf-8"), "grid")
    noisy, cart = loaded("noisy", NOISY, "grid"), loaded("cart", CART, "tube")
    flights = [  # What one loads, the next finds ready. So each needs more than those before it.
        *(("pilot", *each, {"steps": 10}) for each in (line, noisy, cart)),
        ("single", *line, {}),
        ("single", *noisy, {"steps": 200}),
        ("vector", *cart, {"steps": 130}),
        ("vector", line[0], None, {"steps": 40, "outside": "best-effort"}),
    ]
    command = [sys.executable, "-m", "cases.first_uses", json.dumps(flights)]
    results = json.loads(subprocess.run(command, env=PATHS, stdout=subprocess.PIPE).stdout)
    assert [each["found"] for each in results] == [[]] * len(flights)
    assert [each["has_certified"] for each in results[3:]] == [True] * 4
