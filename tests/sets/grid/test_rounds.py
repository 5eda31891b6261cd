"""A few plants of `python -m benchmarks grid_rounds`."""

from importlib import import_module

import pytest

from cases.plants import ROOT


@pytest.fixture
def rounds(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return import_module("benchmarks.grid_rounds")


def test_half_of_the_plants_are_in_discrete_time(rounds):
    assert sum(rounds.draw(index)[0]["time"] == "discrete" for index in range(100)) == 50


@pytest.mark.parametrize("index", [0, 1, 2, 4])
def test_three_rounds_of_learning_keep_the_promises(index, rounds):
    assert rounds.outcome(index) - {"grew"} == {"certified"}
