"""Logs with no header, and logs whose columns lie in matrices, structs and lists."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io

from safe_gym import SafeGymError, System
from safe_gym.logs.reading import read_log

from cases.carts import CART, series, without, write

SYSTEM = System(**CART.plant)
LOG = series(np.random.default_rng(1), episodes=3, length=20)
MATRIX = np.column_stack(list(LOG.values()))
NUMBERS = {"episode": 1, "time": 2, "p": 3, "v": 4, "u": 5}
STATES = MATRIX[:, 2:4]
EPISODES = [{name: LOG[name][LOG["episode"] == k] for name in "tpvu"} for k in range(3)]


def assert_reads_the_log(path, columns=None, lost=()):
    steps = read_log(path, SYSTEM, columns=columns).steps
    rows = np.array([row for row in range(60) if row % 20 != 19 and row not in lost])
    assert steps.rows.tolist() == rows.tolist()
    assert steps.states == pytest.approx(STATES[rows], abs=1e-6)
    assert steps.actions[:, 0] == pytest.approx(LOG["u"][rows], abs=1e-6)
    assert steps.next_states == pytest.approx(STATES[rows + 1], abs=1e-6)


def headless(path, delimiter=",", mark=".", above=""):
    write(path, LOG, lambda value: f"{value:.7f}".replace(".", mark), delimiter)
    path.write_text(above + path.read_text().split("\n", 1)[1])
    return path


@pytest.mark.parametrize("above", ["", "Rig 2\n\n", "# made on 3 May, at 12\n"])
@pytest.mark.parametrize("signs", [",.", ";,", " .", " ,", "\t,", "|.", (", ", ".")])
def test_columns_by_number(signs, above, tmp_path):
    assert_reads_the_log(headless(tmp_path / "log.txt", *signs, above), NUMBERS)


def test_numbers_and_names_mix_under_a_header(tmp_path):
    path = headless(tmp_path / "log.csv", above="episode,t,x,x,u\n-,s,m,m/s,N\n")
    assert_reads_the_log(path, {"p": "3", "v": np.int64(4)})


@pytest.mark.parametrize("first", [0, 101])
def test_a_heading_that_is_a_number_goes_by_its_name(first, tmp_path):
    labels = [str(first + at) for at in range(5)]
    path = headless(tmp_path / "log.csv", above=",".join(labels) + "\n")
    assert_reads_the_log(path, dict(zip(NUMBERS, labels, strict=True)))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (None, "or the columns' numbers"),
        (NUMBERS | {"u": 6}, "column 4, column 5, and lacks 6"),
        (NUMBERS | {"p": 0}, "numbered from 1"),
        (NUMBERS | {"p": 4}, "two names are mapped to the same column"),
        (without(NUMBERS, "u"), "lacks [du]"),
        (NUMBERS | {"p": 2.0}, "name or number"),
    ],
)
def test_wrong_numbers_are_refused(columns, message, tmp_path):
    with pytest.raises(SafeGymError, match=message):
        read_log(headless(tmp_path / "log.csv"), SYSTEM, columns=columns)


def test_a_miss_shows_the_header_as_the_rows_are_split(tmp_path):
    header = "Run no, Time (sec), Position 1 (m), Speed 1 (m/s), Motor 1 (%)\n"
    with pytest.raises(SafeGymError, match=r"has Run no, Time \(sec\), Position 1 \(m\), Speed 1"):
        read_log(headless(tmp_path / "log.txt", above=header), SYSTEM)


@pytest.mark.parametrize("version", ["4", "5"])
def test_variables_and_matrices_of_a_mat_file(version, tmp_path):
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, LOG, format=version)
    assert_reads_the_log(path)
    for matrix in (MATRIX, MATRIX.T):
        scipy.io.savemat(path, {"gain": 2.0, "data": matrix}, format=version)
        assert_reads_the_log(path, NUMBERS)
    scipy.io.savemat(path, {"a": MATRIX, "b": MATRIX}, format=version)
    assert_reads_the_log(path, {name: f"b[{number - 1}]" for name, number in NUMBERS.items()})
    with pytest.raises(SafeGymError, match="needs one matrix"):
        read_log(path, SYSTEM, columns=NUMBERS)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(SafeGymError, match="truncated or damaged"):
        read_log(path, SYSTEM)


def test_a_bare_matrix(tmp_path):
    np.save(tmp_path / "log.npy", MATRIX)
    assert_reads_the_log(tmp_path / "log.npy", NUMBERS)


def save_struct_array(path, elements):
    if path.suffix == ".mat":
        array = np.empty(len(elements), [(name, object) for name in elements[0]])
        for at, element in enumerate(elements):
            array[at] = tuple(element.values())
        return scipy.io.savemat(path, {"log": array})
    if path.suffix == ".parquet":
        rows = [{k: np.asarray(v).tolist() for k, v in each.items()} for each in elements]
        rows = [{k: None if v == [] else v for k, v in each.items()} for each in rows]
        return pyarrow.parquet.write_table(pa.Table.from_pylist(rows), path)
    with h5py.File(path, "w", userblock_size=512) as file:  # As MATLAB's -v7.3 does.
        for name in elements[0]:
            references = file.create_dataset(f"log/{name}", (len(elements), 1), h5py.ref_dtype)
            for at, element in enumerate(elements):
                value = file.create_dataset(f"#refs#/{name}{at}", data=np.array(element[name]).T)
                references[at, 0] = value.ref
    with path.open("r+b") as file:
        return file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("suffix", [".mat", ".mat73", ".parquet"])
def test_an_element_for_each_row_or_for_each_episode(suffix, tmp_path):
    path = tmp_path / f"log{suffix}"
    rows = [dict(zip(LOG, row, strict=True)) for row in MATRIX]
    rows[7]["v"] = []
    save_struct_array(path, rows)
    assert_reads_the_log(path, lost=(6, 7))

    rows = [{"episode": row[0], "obs": row[2:4], "actions": row[4:]} for row in MATRIX]
    rows[7]["obs"] = []
    save_struct_array(path, rows)
    assert_reads_the_log(path, {"p": "obs[0]", "v": "obs[1]"}, lost=(6, 7))
    save_struct_array(path, [{"states": each.pop("obs")} | each for each in rows])
    assert_reads_the_log(path, lost=(6, 7))

    save_struct_array(path, [each | {"dt": 0.1} for each in EPISODES])
    assert_reads_the_log(path)
    blocks = [{"states": np.column_stack([e["p"], e["v"]]), "actions": e["u"]} for e in EPISODES]
    save_struct_array(path, blocks)
    assert_reads_the_log(path)
    save_struct_array(path, [each | {"u": each["u"][:-1]} for each in EPISODES])
    with pytest.raises(SafeGymError, match="not of the same lengths"):
        read_log(path, SYSTEM)


def test_lists_of_fixed_size_and_structs_in_parquet(tmp_path):
    states = pa.FixedSizeListArray.from_arrays(STATES.astype("f4").ravel(), 2)
    command = pa.StructArray.from_arrays([LOG["u"]], ["u"])
    table = pa.table({"ep": LOG["episode"], "observation.state": states, "command": command})
    pyarrow.parquet.write_table(table, tmp_path / "log.parquet", row_group_size=25)
    columns = {"p": "observation.state[0]", "v": "observation.state[1]"}
    assert_reads_the_log(tmp_path / "log.parquet", columns)


@pytest.mark.parametrize("data", [LOG, {"data": LOG}], ids=["variables", "struct"])
def test_another_structs_settings_are_no_columns(data, tmp_path):
    settings = {"dt": 0.001, "time": [0, 6], "step": 3, "done": 1, "p": 4.5}
    scipy.io.savemat(path := tmp_path / "log.mat", {"settings": settings} | data)
    assert_reads_the_log(path)
    with pytest.raises(SafeGymError, match=r"0\.001 apart"):
        read_log(path, SYSTEM, columns={"dt": "settings.dt"})


def test_a_period_beside_the_columns_counts(tmp_path):
    scipy.io.savemat(path := tmp_path / "log.mat", {"data": without(LOG, "t") | {"dt": 0.05}})
    with pytest.raises(SafeGymError, match=r"0\.05 apart"):
        read_log(path, SYSTEM)
