"""The tube as a certified set: pilots on random plants, memory, files and refusals."""

import gzip
import json
import pickle

import numpy as np
import pytest

from safe_gym import Construction, SafeGymError, Shield, System, UncertifiedStateError
from safe_gym.sets.tube.proof.memory import COUNTERS, GAINS, LENGTH
from safe_gym.sets.tube.search import growth
from safe_gym.sets.tube.tube_set import TubeSet
from safe_gym.support import threads

from cases.plants import ROOT
from cases.tube_plants import CART, awkward_world, random_world, regions, teach, world_of
from judges.tube_truth import World, fly, rim

STORED = ROOT / "tests" / "stored"


def cart(**changes):
    return Shield(System(**CART | changes), method="tube")


@pytest.fixture(scope="module")
def region():
    return cart().certificate.region


def started(region, states):
    memory = np.zeros((len(states), region.memory_width))
    assert region.begin(states, memory).all()
    return memory


def step(region, states, proposals, memory):
    actions, lost = proposals.copy(), np.zeros(len(states), bool)
    assert region.steer(states, actions, memory, lost) == lost.sum()
    return actions, lost


@pytest.mark.parametrize("seed", range(1, 3))
def test_pilots_keep_random_plants_safe(seed, random):
    world = random_world(seed)
    region = Shield(System(**world.plant)).certificate.region
    starts = rim(world, region, np.zeros(len(world.box)), 6, random, halvings=6)
    faults, _, passed = fly(world, region, starts, 50, random)
    assert not faults
    assert 0 < passed < 1


@pytest.mark.parametrize(
    ("seed", "traits"),
    [(1, ("angle", "goal", "limited")), (1, ("stiff", "closed")), (2, ("finite", "horizon"))],
)
def test_pilots_keep_awkward_plants_safe(seed, traits, random):
    world = awkward_world(seed, traits)
    region = Shield(System(**world.plant), method="tube").certificate.region
    starts = rim(world, region, world.box.mean(axis=1), 4, random, halvings=5)
    assert not fly(world, region, starts, min(world.horizon, 40), random)[0]


def test_with_no_budget_to_mend_a_plan_the_last_proof_serves(region, random):
    world = World(CART)
    starts = rim(world, region, np.zeros(2), 16, random)
    faults, states, passed = fly(
        world, region.with_budget(1), starts, 200, random, lambda *_: np.ones((16, 1))
    )
    assert not faults
    assert passed < 0.9
    assert states[..., 0].max() > 0.6


def test_answers_have_no_memory(region, random):
    states = random.uniform(-1.1, 1.1, (60, 2))
    inside = region.contains(states)
    assert 10 < inside.sum() < 50
    assert (region.begin(states, np.zeros((60, region.memory_width))) == inside).all()
    assert (region.contains(states[::-1].copy())[::-1] == inside).all()
    proposals = random.uniform(-2, 2, (inside.sum(), 1))
    first, second = proposals.copy(), proposals[::-1].copy()
    assert region.project(states[inside], first) == -1
    assert region.project(states[inside][::-1].copy(), second) == -1
    assert (first == second[::-1]).all()
    corrected = first[first != proposals]
    assert 0 < len(corrected) < len(first)
    assert (corrected == corrected.astype(np.float32)).all()
    assert np.abs(first).max() <= 1
    assert region.project(np.array([[0.0, 0], [0.9, 0]]), np.zeros((2, 1))) == 1
    assert region.project(np.array([[np.nan, 0]]), np.zeros((1, 1))) == 0
    assert region.project(np.zeros((1, 2)), np.array([[np.inf]])) == 0


def test_copies_on_threads_act_as_they_do_alone(region, random, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    states, proposals = random.uniform(-0.5, 0.5, (12, 2)), random.uniform(-1, 1, (12, 1))
    together, alone = started(region, states), started(region, states)
    actions, _ = step(region, states, proposals, together)
    for row in range(12):
        one = slice(row, row + 1)
        assert step(region, states[one], proposals[one], alone[one])[0] == actions[row]
    assert (together == alone).all()


def test_a_proof_starts_from_all_that_a_reading_may_stand_for(region):
    box = region.tube(started(region, np.array([[0.1, 0.2]]))[0])[0]
    assert (System(**CART).reading_error <= np.abs(box - [[0.1], [0.2]]).T).all()


def test_an_observation_outside_the_proof_is_lost(region):
    states = np.zeros((5, 2))
    memory = started(region, states)
    step(region, states, np.zeros((5, 1)), memory)
    edge = region.tube(memory[0])[0, 0, 1]
    states[:2, 0] = edge + 0.0049, edge + 0.0051
    memory[2] = 0
    memory[3:].reshape(2, GAINS + 2, -1)[:, COUNTERS, LENGTH] = np.nan, 1e9
    assert step(region, states, np.zeros((5, 1)), memory)[1].tolist() == [False] + [True] * 4
    with pytest.raises(SafeGymError, match="holds no proof"):
        region.tube(memory[2])
    with pytest.raises(SafeGymError, match="memory must have shape"):
        step(region, states, np.zeros((5, 1)), memory[:, :9])


def test_a_flight_goes_on_across_certificates_and_files(tmp_path, random):
    world, shield = World(CART, {"mass": 1.05}), cart(parameters={"mass": [0.7, 1.3]})
    before = shield.certificate.region.with_budget(3)

    class Changing:
        memory_width, begin, tube, calls = before.memory_width, before.begin, before.tube, 0

        def steer(self, *arguments):
            self.calls += 1
            return sets[self.calls // 5 % 3].steer(*arguments)

    after = TubeSet.certify(teach(shield, world).certificate.problem, before)
    shield.save(tmp_path / "shield.npz")
    loaded = Shield.load(tmp_path / "shield.npz")
    sets = before, pickle.loads(pickle.dumps(after)), loaded.certificate.region
    assert (loaded.method, sets[1].budget) == ("tube", 3)
    assert not fly(world, Changing(), rim(world, before, np.zeros(2), 8, random), 60, random)[0]
    states = random.uniform(-1, 1, (80, 2))
    assert (loaded.contains(states) == shield.contains(states)).all()
    assert (before.contains(states) <= after.contains(states)).all()
    assert after.share > before.share


def test_later_certificates_seldom_search(monkeypatch):
    world, searches, survey = world_of("boat"), [], growth.survey_by_signals
    shield = Shield(System(**world.plant), method="tube")
    monkeypatch.setattr(
        growth, "survey_by_signals", lambda *given: searches.append(1) or survey(*given)
    )
    for seed in range(20):
        teach(shield, world, 100, seed)
    assert 1 <= len(searches) <= 5


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("tube0_counts", lambda counts: counts * [1, 1000, 1, 1]),
        ("tube0_counts", lambda counts: counts * [0, 1, 1, 1]),
        ("tube0_counts", lambda counts: counts + np.array([0, 0, 1, 0])),
        ("tube0_counts", lambda counts: counts * [1, 1, 1, 0]),
        ("tube0_haven_counts", lambda counts: counts + np.array([1, 0, 0, 0])),
        ("tube0_haven_counts", lambda counts: counts * [1, 0, 1, 1]),
        ("tube0_haven_counts", lambda counts: counts * [1, 1, 0, 1]),
        ("tube0_haven_counts", lambda counts: counts * [1, 1, 1, 0]),
        ("tube_counts", lambda counts: counts * [1, 0]),
        ("tube0_cells", lambda cells: cells[:, :-1]),
        ("tube0_cells", lambda cells: cells[..., ::-1]),
        ("tube0_gain", lambda gain: gain + np.inf),
    ],
)
def test_damaged_arrays_are_refused(key, damage):
    system, arrays = System(**world_of("boat").plant), regions("boat")[0].to_arrays()
    assert not TubeSet.from_arrays(system, arrays).is_empty
    with pytest.raises(ValueError):
        TubeSet.from_arrays(system, arrays | {key: damage(arrays[key])})


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("tube0_gain", lambda gain: -gain),
        ("tube0_frame", lambda frame: 1000 * frame),
        ("tube0_action", lambda action: action + 1),
        ("tube0_traps", np.ones_like),
        ("tube0_slides", np.ones_like),
    ],
)
def test_a_false_haven_in_a_file_is_replaced(region, key, damage, random):
    world, arrays = World(CART), region.to_arrays()
    loaded = TubeSet.from_arrays(System(**CART), arrays | {key: damage(arrays[key])})
    assert not np.array_equal(loaded.to_arrays()[key], damage(arrays[key]))
    assert not fly(world, loaded, np.zeros((2, 2)), 30, random)[0]


def stored_cart(shield):
    return World(shield.system.to_dict(), {"mass": 1.2, "slope": "0.05*x"})


@pytest.mark.parametrize("name", ["format-2/tube.npz", "format-2-pickled/tube.pickle.gz"])
def test_a_tube_of_format_2_flies_its_own_haven(name, monkeypatch, random):
    monkeypatch.setattr("safe_gym.sets.tube.storage.survey_by_signals", None)
    path = STORED / name
    is_pickle = path.suffix == ".gz"
    shield = pickle.loads(gzip.decompress(path.read_bytes())) if is_pickle else Shield.load(path)
    world, region = stored_cart(shield), shield.certificate.region
    assert region.share > 0.4
    assert not fly(world, region, rim(world, region, np.zeros(2), 6, random), 60, random)[0]


@pytest.mark.parametrize(("gust", "is_empty"), [(0.5, False), (2.0, True)])
def test_a_haven_of_format_2_does_not_outlive_a_wider_disturbance(gust, is_empty, tmp_path, random):
    """That format has no seal. The input can give an acceleration of 1.7."""
    arrays = dict(np.load(STORED / "format-2" / "tube.npz"))
    header = json.loads(str(arrays["header"]))
    header["system"]["disturbances"]["gust"]["range"] = [-gust, gust]
    np.savez(tmp_path / "edited.npz", **arrays | {"header": json.dumps(header)})
    shield = Shield.load(tmp_path / "edited.npz")
    world, region = stored_cart(shield), shield.certificate.region
    assert region.is_empty == is_empty == (not shield.contains([0, 0]))
    if not is_empty:
        assert not np.array_equal(region.to_arrays()["tube0_frame"], arrays["tube0_frame"])
        assert not fly(world, region, rim(world, region, np.zeros(2), 6, random), 60, random)[0]


@pytest.mark.parametrize(
    ("name", "changes", "options"),
    [
        ("barrier_rate", {"barrier_rate": 1}, {}),
        ("stabilize", {"lyapunov": "x^2", "lyapunov_rate": 1}, {"mode": "stabilize"}),
    ],
)
def test_what_a_tube_cannot_promise_is_refused_by_name(name, changes, options):
    with pytest.raises(SafeGymError, match=f'"tube" cannot serve.*{name}'):
        Shield(System(**CART | changes), method="tube", **options)


def test_members_that_need_a_grid_are_refused_by_name():
    shield = cart(lyapunov="x^2")
    with pytest.raises(SafeGymError, match="`actions`"):
        shield.certificate.actions([0, 0])
    with pytest.raises(SafeGymError, match="`levels`"):
        _ = shield.certificate.levels
    problem = shield.certificate.problem
    with pytest.raises(SafeGymError, match="paper's constructions"):
        TubeSet.certify(
            type(problem)(problem.system, (), "invariant", Construction(margins="global"))
        )


def test_diagnosis():
    certificate = cart().certificate
    points = certificate.points()
    assert certificate.contains(points).all()
    assert certificate.surely_safe(points).all()
    assert not certificate.surely_safe([0.9, 0])
    assert 0 < len(certificate.frontier()) < len(points) / 2
    assert 0.5 < certificate.share < 0.9
    assert np.abs(certificate.backup(points)).max() <= 1
    edges = {edge.side: edge for edge in certificate.edges()}
    assert 0.75 < edges["x high"].reaches < 0.8
    assert edges["x high"].limit == "constraint"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"disturbances": {"wind": [-1.2, 1.2]}},
            "with the disturbance wind at 50% of its range\\.",
        ),
        ({"sensors": {"x": 0.9}}, "with the sensor error of x "),
        ({"dynamics": {"x": "v", "v": "2 + u/mass + wind"}}, "no resting place"),
        ({"dynamics": {"x": "x", "v": "u/mass + wind"}}, "even with nothing uncertain"),
    ],
)
def test_why_there_is_no_haven(changes, cause):
    shield = cart(**changes)
    assert shield.certificate.region.is_empty
    with pytest.raises(UncertifiedStateError, match=cause):
        shield.certificate.require_nonempty()


def test_data_open_a_haven_where_they_were_taken(random):
    drift = {"d": {"of": ["x"], "bound": 2.0, "slope": 2.0, "noise": 0.01}}
    changes = {"unknowns": drift, "dynamics": {"x": "v", "v": "u/mass + wind + d"}}
    world, shield = World(CART | changes, {"d": "0.2*x"}), cart(**changes)
    assert shield.certificate.region.is_empty
    states = random.uniform([-0.8, -1], [-0.1, 1], (2000, 2))
    shield.observe(states, 0.2 * states[:, :1] + 0.01 * random.standard_normal((2000, 1)))
    region = shield.certify().region
    assert region.contains(np.array([[-0.45, 0], [0.6, 0]])).tolist() == [True, False]
    assert not fly(world, region, np.tile([-0.45, 0], (4, 1)), 60, random)[0]
