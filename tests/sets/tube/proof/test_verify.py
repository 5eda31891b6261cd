"""The tube's one door, given plans by hand: no true path leaves what it claims."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym.sets.tube.proof.records import HAVEN, MAX_STAGES
from safe_gym.sets.tube.proof.verify import BROKEN, LANDED, OVER, SAFE, UNSAFE

from cases.tube_plants import CART, TRAITS, awkward_world, random_world
from cases.tube_proofs import Prover, interpreted, plan_of, random_kinks, random_trial
from judges.tube_truth import World

SEEDS = st.integers(0, 10**6)


def assert_sound(world, seed, **options):
    prover, (verdict, faults) = random_trial(world, seed, count=50, **options)
    assert verdict != BROKEN or world.wraps.any()  # An angle may be half a turn from its reference.
    assert not faults
    return prover


@settings(max_examples=10)
@given(SEEDS, st.booleans())
def test_no_path_of_a_random_plant_leaves_its_tube(seed, is_crowded):
    prover = assert_sound(random_world(seed), seed, is_crowded=is_crowded)
    assert prover.work.knots["radius"][1, : prover.model.states].max() < 0.25


@pytest.mark.parametrize("trait", TRAITS)
@settings(max_examples=3)
@given(SEEDS, st.sets(st.sampled_from(TRAITS[2:]), max_size=3), st.booleans())
def test_no_path_of_an_awkward_plant_leaves_its_tube(trait, seed, others, is_crowded):
    assert_sound(awkward_world(seed, {trait, *others}), seed, is_crowded=is_crowded)


@settings(max_examples=60)
@given(SEEDS)
def test_kinks_that_are_gathered_are_the_same_function(seed):
    assert random_kinks(seed) == (SAFE, set())


def test_generators_are_boxed_in_a_long_plan():
    prover, plan = Prover(World(CART), generators=100), plan_of(np.zeros((MAX_STAGES, 1)), [-2, -2])
    assert prover.judge(np.zeros(2), plan, count=50) == (SAFE, set())
    assert prover.work.tubes[0].columns <= 100


def test_a_stiff_hold_is_not_cut_into_its_time_constants():
    plant = CART | {"dynamics": {"x": "v", "v": "1e6*(u/mass + wind - v)"}}
    prover = Prover(World(plant, is_stiff=True))
    assert prover.judge(np.zeros(2), plan_of([[0.5], [-0.5]]), count=20) == (SAFE, set())
    assert prover.work.tubes[0].steps < 100


def largest_world(kind):
    """24 states, 12 inputs, 32 parameters and 256 constraints, each of which tells."""
    dynamics = {}
    for i in range(12):
        drag = 300 if kind == "stiff" else 1
        dynamics[f"x{i}"] = f"k{12 + i}*v{i} + 0.1*sin(x{11 - i})"
        dynamics[f"v{i}"] = f"{drag}*(k{i}*u{i} - k{24 + i % 8}*v{i}) + x{i}*v{11 - i}"
    names, ends = list(dynamics), {"values": [-1, 0, 0.3, 1]} if kind == "finite" else [-1, 1]
    plant = {
        "dt": 0.05,
        "states": {name: [-2, 2] for name in names},
        "inputs": {f"u{i}": ends for i in range(12)},
        "parameters": {f"k{i}": [0.97, 1.03] for i in range(32)},
        "sensors": dict.fromkeys(names, 0.002),
        "dynamics": dynamics,
        "constraints": [
            f"{2 + i / 100}*k{i % 32} - {names[i % 24]} - 0.3*u{i % 12}*{names[i % 23]}"
            for i in range(255)
        ]
        + ["1 - v11"],
    }
    if kind == "finite":
        plant["dynamics"] = {name: f"{name} + 0.05*({rate})" for name, rate in dynamics.items()}
        plant["time"] = "discrete"
    return World(plant, is_stiff=kind == "stiff")


@pytest.mark.parametrize("kind", ["smooth", "stiff", "finite"])
def test_the_largest_plant(kind, random):
    world = largest_world(kind)
    prover, start = Prover(world), random.uniform(-0.3, 0.3, 24)
    model, n = prover.model, prover.model.states
    assert (model.carried, model.constraints) == (80 if kind == "finite" else 68, 256)
    prover.model = model._replace(generators=model.carried + 6 * n + 2 * model.inputs)
    gain = random.uniform(-0.03, 0.03, (12, n))
    gain[:, :24] -= np.kron(np.eye(12), [1, 0.3])
    plan = plan_of(random.uniform(-0.8, 0.8, (5, 12)), gain)
    assert prover.judge(start, plan, count=20) == (SAFE, set())
    assert prover.work.knots[5].radius[:24].max() < 0.5

    start[-1] = 1.0
    assert prover.verify(prover.start(start), plan) == (UNSAFE, 1)
    assert np.flatnonzero(prover.work.clearances["first"][0] < 0).tolist() == [255]


@pytest.fixture(scope="module")
def landing():
    """A prover, and a start, plan and haven that pass."""
    prover = Prover(World(CART))
    haven = prover.establish(prover.proposal(np.diag([10, 10]), [-4, -3], slides=[True, False]))
    plan = plan_of([[-1.0]] * 2 + [[0.0]] * 30, [-1, -3], [0.03, 0])
    assert prover.judge([0, 0.3], plan, haven) == (LANDED, set())
    return prover, prover.start([0, 0.3]), plan, haven


def test_verify_changes_none_of_its_arguments(landing):
    prover, *records = landing
    arrays = [*records, *(each for each in prover.model if isinstance(each, np.ndarray))]
    before = [each.tobytes() for each in arrays]
    assert prover.verify(*records)[0] == LANDED
    assert [each.tobytes() for each in arrays] == before


def test_a_result_does_not_depend_on_what_the_workspace_held(landing):
    prover, start, plan, haven = landing

    def result():
        verdict, stages = prover.verify(start, plan, haven)
        return verdict, prover.work.knots["radius"][: stages + 1, :2].tolist()

    first = result()
    for junk in (np.nan, np.inf, 1e200, 1e30):
        wild = prover.start([0.0, 0.0])
        wild.radius[:2] = junk
        for arguments in ((wild, plan), (start, plan_of([[0.0], [junk]], junk))):
            assert prover.verify(*arguments, haven)[0] < LANDED
            assert result() == first


def test_the_interpreted_copy_is_the_proof(landing):
    prover, *records = landing
    plain = Prover(prover.world, interpreted())
    verdict, stages = prover.verify(*records)
    assert plain.verify(*records) == (verdict, stages)
    radii = [each.work.knots["radius"][: stages + 1, :2] for each in (prover, plain)]
    assert np.allclose(*radii, rtol=1e-9, atol=0)


@pytest.mark.parametrize(("horizon", "stages"), [(1, 1), (6, 2), (7, 3)])
def test_a_plan_is_over_once_its_holds_reach_the_horizon(horizon, stages):
    prover = Prover(World(CART | {"horizon": horizon}))
    assert prover.verify(prover.start([0, 0]), plan_of([[0.0]] * 4, holds=3)) == (OVER, stages)


def test_the_last_state_of_an_episode_meets_the_constraints():
    plant = CART | {"time": "discrete", "dynamics": {"x": "x + u", "v": "0"}, "horizon": 1}
    prover = Prover(World(plant))
    verdicts = [prover.judge([0, 0], plan_of([[push]])) for push in (0.7, 0.9)]
    assert verdicts == [(OVER, set()), (SAFE, set())]


@pytest.mark.parametrize("holds", [0, -1e-9, -1, 0.5, 1.5, np.nan, np.inf, 1e30])
def test_holds_must_be_whole_and_positive(landing, holds):
    prover, start, plan, haven = landing
    plan = plan.copy()
    plan.holds[0] = holds
    assert prover.verify(start, plan, haven)[0] == BROKEN


@pytest.mark.parametrize("junk", [np.nan, np.inf])
@pytest.mark.parametrize("gain", [0, -1])
def test_a_reference_that_is_no_number_never_reaches_an_action(gain, junk):
    """Either the plan is refused, or the pilot ignores that reference as the proof does."""
    kit = interpreted()
    prover = Prover(World(CART | {"horizon": 2}), kit)
    model, plan = prover.model, plan_of([[0.0], [0.5]], [gain, -1], [junk, 0])
    memory, action = np.zeros(kit.memory.table_shape(model)), np.zeros(1)
    haven = np.zeros(1, HAVEN)[0]
    with np.errstate(all="ignore"):
        if kit.adoption.adopt(model, prover.work, np.zeros(2), plan, haven, memory)[0] >= LANDED:
            for _ in range(2):
                kit.following.follow(model, prover.work, memory, np.zeros(2), action)
            assert action == 0.5


@pytest.mark.parametrize("angle", [40.0, -1e5, 1e12, 1e307, -1.7e308])
def test_an_angle_far_outside_its_box(angle):
    """Interpreted first, where reading outside an array raises."""
    plant = {
        "time": "discrete",
        "dt": 1,
        "wraps": ["a"],
        "states": {"a": [-np.pi, np.pi], "y": [-2, 2]},
        "inputs": {"u": [-1, 1]},
        "unknowns": {"d": {"of": ["a"], "bound": 1, "slope": 1}},
        "dynamics": {"a": "a + u", "y": "d"},
        "constraints": [],
    }
    world, plan = World(plant, {"d": "sin(a)"}), plan_of([[0.5]] * 2)
    for prover in (Prover(world, interpreted(), knows=True), Prover(world, knows=True)):
        assert not prover.judge([angle, 0], plan)[1]


def test_a_start_leans_with_parameters_that_have_rotated_axes():
    plant = {
        "time": "discrete",
        "dt": 1,
        "states": {"x": [-9, 9], "y": [-9, 9]},
        "inputs": {"u": [-1, 1]},
        "parameters": {"a": [-2, 2], "b": [-2, 2]},
        "dynamics": {"x": "x", "y": "y"},
        "constraints": [],
    }
    prover, spokes = Prover(World(plant)), np.array([[0.5, 0.2, 0.1], [-0.1, 0.3, -0.4]])
    prover.model = prover.model.with_bounds(prover.model.cells, prover.model.parameters, spokes)
    start, leans = prover.start([0.0, 0.0]), np.array([[1.0, 2.0], [0.0, -3.0]])
    start.leans[:2, :2], start.is_leaning = leans, True
    assert prover.verify(start, plan_of([[0.0]]))[0] == SAFE
    own = prover.work.generators[:, 3:5]
    assert own[3:5] == pytest.approx(spokes[:, :2])
    assert own[:2] == pytest.approx(leans @ spokes[:, :2])
    assert prover.work.tubes[0].centre[3:5] == pytest.approx(spokes[:, 2])
