"""Each argument of the public interface has a line in its docstring: `name: what it is`."""

import inspect
import re

import pytest

import safe_gym
from safe_gym import agents
from safe_gym.pilot import Pilot
from safe_gym.plant.environment import Environment

from cases.plants import ROOT

EXPORTED = [getattr(package, name) for package in (safe_gym, agents) for name in package.__all__]
HANDED_OUT = [Pilot, Environment]  # Users call their methods, but never make one.
# The classes also have methods for each other's use. The public ones are those that the API lists.
LISTED = set(re.findall(r"[`.](\w+)\(", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))


def is_anothers(kind, name):
    """Whether Gymnasium or SB3 defines this method, and so documents it, as they do `reset`."""
    return any(name in vars(base) for base in kind.__mro__ if "safe_gym" not in base.__module__)


def public_callables():
    for each in EXPORTED:
        if not (inspect.isclass(each) and issubclass(each, Exception)):
            yield pytest.param(each, id=each.__name__)
    for kind in filter(inspect.isclass, EXPORTED + HANDED_OUT):
        for name, method in inspect.getmembers(kind, inspect.isroutine):
            if name in LISTED and not is_anothers(kind, name):
                yield pytest.param(method, id=f"{kind.__name__}.{name}")


def undocumented(function):
    text = inspect.cleandoc(function.__doc__ or "")
    heads = re.findall(r"^(\w+(?:, \w+)*): \S", text, re.MULTILINE)
    described = {name for head in heads for name in head.split(", ")}
    missing = [name for name in inspect.signature(function).parameters if name not in described]
    return [name for name in missing if name != "self"] + ["the docstring"] * (not text)


@pytest.mark.parametrize("function", list(public_callables()))
def test_each_argument_is_documented(function):
    assert undocumented(function) == []


def test_a_mention_is_not_a_description():
    def function(first, second, third, **rest):
        """Takes `third` too.

        first, second: two things.
        """

    assert undocumented(function) == ["third", "rest"]
