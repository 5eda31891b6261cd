"""The parameters in rotated axes, against the corners that SciPy finds for the same cuts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from safe_gym.learning.transitions.rotated import RotatedParameters


def _thin_cuts(random, prior, truth, count=40):
    """Nearly parallel strips round the truth."""
    slopes = 1 + 0.2 * random.standard_normal((count, len(prior)))
    slopes *= random.choice([-1, 1], (count, 1)) / np.maximum(np.ptp(prior, axis=1), 1e-3)
    return np.column_stack([slopes, slopes @ truth + random.uniform(0, 0.3, count)])


@settings(max_examples=6)
@given(st.integers(0, 2**32))
def test_every_corner_lies_in_both_sets(seed):
    random = np.random.default_rng(seed)
    middle, half = random.uniform(1, 3, 4), 10 ** random.uniform(-2, 0, 4) * [1, 1, 0, 1]
    prior, free = np.column_stack([middle - half, middle + half]), half > 0
    known, truth, batches = RotatedParameters(prior, 0.01, {}), random.uniform(*prior.T), []
    for _ in range(3):
        batches.append(_thin_cuts(random, prior, truth))
        assert known.cut(batches[-1])
        known = RotatedParameters(prior, 0.01, known.to_arrays())
    cuts, spokes = np.concatenate(batches), known.spokes
    faces = np.linalg.inv(spokes[free, :-1][:, free])
    assert not spokes[2, :-1].any() and spokes[2, -1] == middle[2]
    assert 8 / abs(np.linalg.det(faces)) < np.ptp(known.box[free], axis=1).prod() / 2
    reached = []
    for face in (*faces, *-faces):
        corner = linprog(np.insert(face, 2, 0), cuts[:, :-1], cuts[:, -1], bounds=prior).x
        assert (known.box[:, 0] - 1e-8 <= corner).all() and (corner <= known.box[:, 1] + 1e-8).all()
        reached.append(abs(face @ (corner - spokes[:, -1])[free]))
    assert min(reached) > 0.7 and max(reached) <= 1


def test_cuts_that_clash_only_across_the_axes_leave_nothing():
    known = RotatedParameters(np.tile([-1.0, 1.0], (3, 1)), 0.01, {})
    assert known.cut(np.array([[1, 1, 1, 0.1], [-1, -1, -1, 0.1]]))
    assert (np.ptp(known.box, axis=1) == 2).all() and known.information > 4
    assert not known.cut(np.array([[-1.0, -1, -1, -0.2]]))


@pytest.mark.parametrize("key", ["parameter_frame", "parameter_frame_ranges"])
def test_a_stored_frame_is_checked(key):
    prior = np.tile([-1.0, 1.0], (3, 1))
    stored = RotatedParameters(prior, 0.01, {}).to_arrays()
    for damaged in (stored[key] * np.nan, stored[key][1:]):
        with pytest.raises(ValueError):
            RotatedParameters(prior, 0.01, stored | {key: damaged})
