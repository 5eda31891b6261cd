"""No mix of finite inputs, cells and sensors makes a certificate that fills the memory."""

import ast
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import SafeGymError, Shield, System
from safe_gym.sets.grid import cells


def plant(states, counts, **keys):
    names = "xyz"[:states]
    inputs = {
        name: {"values": np.linspace(-1, 1, count).tolist()} if count else [-1, 1]
        for name, count in zip("uw", counts, strict=False)
    }
    pushes = [*inputs] * 3
    return System(
        dt=0.1,
        states=dict.fromkeys(names, (-1, 1)),
        inputs=inputs,
        dynamics={name: f"0.1*{push} - {name}" for name, push in zip(names, pushes, strict=False)},
        constraints=["2 - x"],
        **keys,
    )


def test_two_inputs_of_64_values_get_a_coarser_grid_by_default():
    shape = cells.Grid.over(plant(2, (64, 64))).shape
    assert 3500 < np.prod(shape) <= 2**29 / (64 * 64 * 4 * 8)


@pytest.mark.parametrize(
    ("states", "counts", "keys", "cause"),
    [
        (2, (64, 64), {"cells": 223}, "`values`"),
        (1, (64,), {"cells": 4_000_000}, "`values`"),
        (3, (0,), {"cells": 150, "sensors": dict.fromkeys("xyz", 0.5)}, r"\[sensors\]"),
    ],
)
def test_too_many_cells_are_refused_with_a_number_that_fits(states, counts, keys, cause):
    with pytest.raises(SafeGymError, match=f"over the limit of 512 MiB.*{cause}") as refusal:
        Shield(plant(states, counts, **keys))
    advised = ast.literal_eval(re.search(r"cells = (\[.*\]) would fit", str(refusal.value))[1])
    cells.require_room(plant(states, counts, **keys | {"cells": advised}))


@settings(max_examples=8)
@given(
    st.integers(1, 3),
    st.sampled_from([(0,), (40,), (0, 9), (12, 12)]),
    st.sampled_from([{}, {"x": 0.05}]),
)
def test_a_certificate_keeps_to_the_limit(states, counts, sensors):
    limit = 2**18
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "MAX_TABLE_BYTES", limit)
        certificate = Shield(plant(states, counts, sensors=sensors)).certificate
    stored = sum(np.asarray(each).nbytes for each in certificate.region.to_arrays().values())
    assert 0.1 * limit < stored <= limit
