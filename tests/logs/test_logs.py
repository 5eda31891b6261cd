import numpy as np
import pytest

from safe_gym import SafeGymError, observe_log

from cases.plants import built_in, shield_for
from judges.truth import Truth, broken_promises

X = np.linspace(-2, 2, 401)[:, None]
STATES = np.round(np.linspace(-1, 0.8, 60), 5)[:, None]
VALUES = np.round(built_in().d(STATES), 5)
ROWS = [(f"{x:.5f}", f"{d:.5f}") for x, d in np.hstack([STATES, VALUES])]
CLEAN = "x,d\n" + "".join(f"{x},{d}\n" for x, d in ROWS)


def read(tmp_path, data):
    path, shield = tmp_path / "log.csv", shield_for(built_in())
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    observe_log(shield, path)
    return shield


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Messreihe f\u00fcr Pumpe 3;;\n;;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(
            "cp1252"
        ),
        "sep=;\n" + CLEAN.replace(",", ";").replace("\n", "\n;\n\n"),
        "Time, D, X\n" + "".join(f'9:00, "{d}", {x}\n' for x, d in ROWS),
        "# " + CLEAN.replace(",", " "),
        "% x (m)\td [m / s]\n" + "".join(f"  {x} \t {d} \n" for x, d in ROWS),
        "Channels,d,x\nX,x,d\nPa,m,1\n" + "".join(f"9,{x},{d},\n# ok\n" for x, d in ROWS),
        CLEAN.replace("-", "\u2212").rstrip(),
    ],
    ids=range(10),
)
def test_logs_as_spreadsheets_save_them(data, tmp_path):
    clean = shield_for(built_in())
    clean.observe(STATES, VALUES, bias=5e-6 * (1 + 2))  # Its own rounding, and its slope times x's.
    assert np.array(read(tmp_path, data).bounds(X)) == pytest.approx(
        np.array(clean.bounds(X)), abs=1e-10
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("x;d\n0,125;1,250\n1,000;1,125\n1.5;1\n", "ambiguous numbers: line 2"),
        ("x;d\n1,125;1,250\n", "may mark decimals or thousands"),
        ("x,d\n0,1,0,2\n", "line 2 has 4 values"),
        ("x,d,x\n0,1,2\n", "more than one column is called 'x'"),
        ("x [m],d,x (cm)\n0,1,2\n", "more than one column is called 'x'"),
        ("x wind speed d t\n0.1 0.2 0.3 0.4\n", "line 2 has 4 values where the header has 5"),
        ("x,d\n0.1,0.2\n0.2,high\n", "line 3, column d: expected a finite number"),
        ("x,d\n0.1,0.2\nd,x\n0.3,0.4\n", "line 3, column x"),
        ("x,d\n0.1,0.2\n# d,x\n0.3,0.4\n", "line 3, column d"),
        ("x,d\n0.1,\n", "no row is usable.*1 with an empty cell"),
        ("x,d\n0.1,nan\n", "no row is usable.*1 with an empty cell"),
        ("Pump 3\nx,dist\n0.1,0.2\n", "The closest has x, dist, and lacks d"),
        (b"PAR1junk", "Parquet; it may be truncated or damaged"),
        ("x,dist\n0.1,0.2\n", "no header row has the columns x, d; or else x, u, next_x"),
        ("x,d\n", "no rows"),
        ("x,d\n100,0.2\n", "Check the units"),
        (b"PK\x03\x04junk", "truncated or damaged"),
    ],
)
def test_an_ambiguity_is_named(data, message, tmp_path):
    with pytest.raises(SafeGymError, match=f"log.csv: .*{message}"):
        read(tmp_path, data)


@pytest.mark.parametrize("kind", ["measurements.npz", "transitions.npz", "transitions.csv"])
def test_a_log_fills_an_empty_set(kind, tmp_path, random):
    truth, path = built_in(norm_bound=6.0), tmp_path / kind
    shield = shield_for(truth)
    assert not shield.certificate.share
    x, u = random.uniform(-1, 0.7, (2000, 1)), random.uniform(-1, 1, (2000, 1))
    after = truth.hold(x, u, 2)[-1]
    if kind == "measurements.npz":
        np.savez(path, states=x[:, 0], measurements=truth.measure(x, random))
    elif kind == "transitions.npz":
        np.savez(path, states=x, actions=u, next_states=after)
    else:
        np.savetxt(path, np.hstack([after, u, x]), "%.5f", ",", header="Next X,U,X", comments="")
    assert observe_log(shield, path) == 2000
    assert shield.contains([[-0.9], [0.6]]).all()
    assert not broken_promises(shield, truth)


@pytest.mark.parametrize("name", ["uncertain_1d", "pendulum", "cruise_control", "boat"])
def test_transitions_give_a_sound_and_useful_band(name, random):
    truth = built_in(name)
    shield, x = shield_for(truth), truth.uniform(3000, random)
    u = random.uniform(*truth.inputs.T, (len(x), len(truth.inputs)))
    prior = np.ptp(shield.bounds(x), axis=0)
    assert shield.observe_transitions(x, u, truth.hold(x, u, 2)[-1].astype(np.float32)) > 2000
    low, high = shield.bounds(x)
    assert ((low <= truth.d(x)) & (truth.d(x) <= high)).all()
    assert np.median((high - low) / prior) < 0.2


def test_unknowns_that_transitions_cannot_tell_apart():
    plant = built_in("boat", cells=20).plant | {"dynamics": {"x": "ux + cx + cy", "y": "uy"}}
    with pytest.raises(SafeGymError, match="transitions cannot measure cx, cy"):
        shield_for(Truth(plant, {})).observe_transitions([0, 0], [0, 0], [0, 0])


def test_a_step_stopped_at_the_edge_is_not_data():
    truth, x = built_in("pendulum"), np.array([[0.0, 2.4], [0.0, 0.0]])
    after = np.clip(truth.field(x, np.full((2, 1), 2.0)), *truth.box.T)
    assert shield_for(truth).observe_transitions(x, [[2.0], [2.0]], after) == 1


@pytest.mark.parametrize("case", ["d", "u", "pasted", "switched", "saturated"])
def test_the_rounding_of_a_file_is_counted(case, tmp_path, random):
    truth, x = built_in(noise=0.001), random.uniform(-0.9, 0.9, (2000, 1))
    u = {"switched": np.sign(x - 0.3), "saturated": np.clip(2 * x, -1, 1)}.get(case, 0 * x + 1 / 3)
    rows = np.hstack([x, u, truth.hold(x, u, 2)[-1], truth.d(x)])
    pattern = {"d": "{0!r},{3:.1f}", "u": "{0!r},{1:.2f},{2!r}", "pasted": "{0:.2f},{1!r},{2:.2f}"}
    lines = [pattern.get(case, "{0!r},{1:.8g},{2!r}").format(*row) for row in rows.tolist()]
    if case == "pasted":
        lines[:900] = ["{!r},{!r},{!r}".format(*row) for row in rows[:900].tolist()]
    path, shield = tmp_path / "log.csv", shield_for(truth)
    path.write_text("\n".join(["x,d" if case == "d" else "x,u,next_x", *lines]))
    observe_log(shield, path, precision={"u": 0} if case == "switched" else None)
    low, high = shield.bounds(X)
    assert ((low <= truth.d(X)) & (truth.d(X) <= high)).all()
    assert case == "pasted" or np.ptp(shield.bounds([0.0])) < (0.7 if len(case) == 1 else 0.04)
