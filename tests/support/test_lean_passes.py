"""A part must compute what its Python does, however it reaches an array."""

import runpy
from typing import Annotated

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safe_gym.support import lean_passes
from safe_gym.support.arrays import Array
from safe_gym.support.jit import compiled_part
from safe_gym.support.records import dtype_of

from cases.kernels import from_python


class Box:
    row: Annotated[Array, 5]
    table: Annotated[Array, (3, 4)]
    count: int


@compiled_part
def last(row):
    return row[-1] + len(row)


@compiled_part
def shuffle(cube, strided, small, flags, boxes, i, j, k):
    plane, row, box = cube[i], cube[i, j], boxes[j]
    cube[i, j, k] = i
    cube[1, -1, 0] += plane[j, k] + cube[-2][j][k]
    strided[i, j] = strided[i][k] + last(row)
    small[i, j] = row[k]
    flags[i] = small[j, i] > 40
    box.table[j, k] = box.row[k] + small[np.int32(i), 0] + flags[j]
    box.table[j][0] -= last(box.row) + last(box.table[j]) + box.count
    plane[j - 1 if j > 0 else 0] = box.count
    sizes = plane.size, plane.itemsize, box.table.size, box.table.itemsize
    return sizes, plane.shape, plane.strides, box.table.shape, box.table.strides, row[1::2][1]


@pytest.fixture(scope="module")
def kernel():
    return from_python(shuffle)


def arrays():
    random, boxes = np.random.default_rng(0), np.zeros(3, dtype_of(Box)).view(np.recarray)
    for name in boxes.dtype.names:
        boxes[name] = random.uniform(0, 99, boxes[name].shape)
    cube, wide = random.uniform(0, 99, (5, 3, 4)), random.uniform(0, 99, (5, 8))
    small = random.integers(0, 99, (5, 5), np.int16)
    return cube, wide[:, ::2], small, np.zeros(5, bool), boxes


@given(i=st.integers(-5, 4), j=st.integers(-3, 2), k=st.integers(-4, 3))
def test_indices_views_and_fields_mean_what_they_do_in_numpy(kernel, i, j, k):
    ours, theirs = arrays(), arrays()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(globals(), "last", last.py_func)
        expected = shuffle.py_func(*theirs, i, j, k)
    assert kernel(*ours, i, j, k) == expected
    assert all(map(np.array_equal, ours, theirs))
    (result,) = shuffle.overloads.values()
    assert any("lean" in name for name in result.metadata["pipeline_times"]["nopython"])
    assert len(last.signatures) == 1  # For a record's arrays too, whatever their lengths.


def test_a_mistake_in_a_part_is_reported_each_time():
    for _ in range(2):
        with pytest.raises(numba.TypingError, match="No implementation of function"):
            from_python(compiled_part(lambda x: abs("x") + x))(1)


def test_every_skipped_pass_is_one_of_numbas():
    (result,) = (plain := numba.njit("int64(int64)")(lambda x: x)).overloads.values()
    names = {name.partition("_")[2] for name in result.metadata["pipeline_times"]["nopython"]}
    assert plain(1) == 1 and names >= lean_passes._SKIPPED


def test_the_module_can_be_imported_again():
    assert runpy.run_path(lean_passes.__file__)["pipeline"] is not lean_passes.pipeline
