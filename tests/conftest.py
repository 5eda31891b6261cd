import gc
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
gc.set_threshold(100_000, 20, 100)  # With torch loaded, each full collection is slow.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `safe-gym` in a scratch folder. Gives the exit code and all that it printed."""
    from safe_gym.agents.cli import main

    monkeypatch.chdir(tmp_path)
    # Its lines depend on the machine's speed.
    monkeypatch.setattr("safe_gym.agents.cli.ticker._PATIENCE", float("inf"))

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(each) for each in arguments])
        return stop.value.code or 0, "".join(capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def _plain_alarms(request, monkeypatch):
    """An alarm's diagnosis takes seconds, so only the tests that ask for `diagnoses` get one."""
    if "diagnoses" not in request.fixturenames:
        monkeypatch.setattr("safe_gym.SafeGymError.add_diagnosis", lambda *_: None)


@pytest.fixture
def diagnoses():
    """See `_plain_alarms`."""
