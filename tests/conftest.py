import gc
import os
from pathlib import Path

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

# These are about the search itself, or about when it runs.
_SEARCH_AFRESH = [Path(__file__).parent / name for name in ("sets", "background")]
_planners = {}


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


def _content(value):
    """Without the padding between a record's fields, which is arbitrary."""
    array = np.asarray(value)
    return array.shape, *(array[name].tobytes() for name in array.dtype.names or [...])


@pytest.fixture(autouse=True, scope="module")
def _shared_havens(request):
    """A search for havens takes seconds, and the same plant and bounds always give the same."""
    from safe_gym.sets.tube.search import growth

    def shared(system, model, search=growth.survey_by_signals):
        key = repr(system.to_dict()), *map(_content, model)
        if key not in _planners:
            _planners[key] = search(system, model)
        return _planners[key]

    with pytest.MonkeyPatch.context() as patch:
        if not any(map(request.path.is_relative_to, _SEARCH_AFRESH)):
            patch.setattr(growth, "survey_by_signals", shared)
        yield
