"""A pickled shield names the classes of its belief as they were called when it was stored."""

import pickle

import pytest

from safe_gym.learning.transitions.parameters import Parameters
from safe_gym.learning.transitions.steps import Steps


@pytest.mark.parametrize(("module", "kind"), [("parameters", Parameters), ("steps", Steps)])
def test_an_old_name_finds_its_class(module, kind):
    assert pickle.loads(f"csafe_gym.learning.{module}\n{kind.__name__}\n.".encode()) is kind
