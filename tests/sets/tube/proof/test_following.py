"""The law that a pilot computes is the one that the tube bounds."""

import pytest

from cases.scripted_pilots import random_script


@pytest.mark.parametrize("seed", range(4))
def test_a_random_law_with_memory_stays_in_its_tube(seed):
    assert not random_script(seed)._replace(may_refuse=False)(seed=seed)
