"""The stock plant files, against Gymnasium's own simulators."""

import numpy as np
import pytest

from safe_gym import Shield, System
from safe_gym.plant.stock.catalogue import STOCK

from cases.stock_trials import FALLING, starts, worst_misses


@pytest.mark.parametrize("env_id", STOCK)
def test_the_simulator_ends_each_step_where_the_file_says(env_id):
    system = STOCK[env_id].system
    *misses, has_ended = worst_misses(system, draws=600, rounds=3)
    # Rounding in a reading, and in a simulator that computes in float32.
    rounding = np.abs(system.state_box).max(axis=1) * 2.0**-22 * (system.time == "discrete")
    assert not has_ended and min(misses) > 0
    assert (misses <= system.model_error / 2 + rounding).all()


@pytest.mark.parametrize("env_id", sorted(STOCK.keys() - FALLING))
def test_new_writes_a_file_that_accepts_every_start(env_id, command):
    assert command("new", "mine.toml", "--from", env_id)[0] == 0
    system = System.from_toml("mine.toml")
    assert Shield(system).contains(starts(system, range(500))).all()


def test_new_names_what_it_knows(command, tmp_path):
    code, said = command("new", "mine.toml", "--from", "cartpole-v1")
    assert code == 1 and "Did you mean 'CartPole-v1'" in said and not list(tmp_path.iterdir())
