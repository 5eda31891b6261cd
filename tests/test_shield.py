"""Promise 5, the compiled path, and what the shield does with bad input."""

import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System, UncertifiedStateError

from cases.plants import built_in, learned, shield_for
from judges.truth import certified_states

PLANTS = ["uncertain_1d", "pendulum", "boat"]


def near_the_rim(name, random, count=400):
    shield, truth = learned(name, samples=1000), built_in(name)
    states = certified_states(shield, truth, 50_000, random)
    proposals = random.uniform(*(1.2 * truth.inputs.T), (len(states), len(truth.inputs)))
    corrected = (shield.project(states, proposals) != np.clip(proposals, *truth.inputs.T)).any(
        axis=1
    )
    rows = np.concatenate([np.flatnonzero(corrected)[:count], np.arange(count)])
    return shield, states[rows], proposals[rows]


@pytest.mark.parametrize("name", PLANTS)
def test_project_equals_a_numpy_reference(name, random):
    shield, states, proposals = near_the_rim(name, random)
    batch = shield.project(states, proposals)
    for state, proposal, action in zip(states, proposals, batch, strict=True):
        boxes = shield.certificate.actions(state)
        clipped = np.clip(proposal, boxes[..., 0], boxes[..., 1])
        assert (action == clipped[np.linalg.norm(clipped - proposal, axis=1).argmin()]).all()
        assert (shield.project(state, proposal) == action).all()


@pytest.mark.parametrize("name", PLANTS)
def test_certified_actions_pass_untouched_even_after_a_cast(name, random):
    shield, states, proposals = near_the_rim(name, random)
    actions = shield.project(states, proposals)
    assert (shield.project(states, actions) == actions).all()
    assert (shield.project(states, actions.astype(np.float32)) == actions.astype(np.float32)).all()


def test_bounds_that_float32_cannot_hold_are_rounded_inward():
    shield = shield_for(built_in(inputs={"u": [-1.1, 1.1]}))
    actions = shield.project([[0.0], [0.0]], [[-5.0], [5.0]]).astype(np.float32)
    assert (np.abs(actions.astype(float)) <= 1.1).all()
    assert np.abs(actions) == pytest.approx(1.1)


def test_arrays_are_never_shared():
    shield, states, proposal, values = (
        learned(),
        np.array([[0.8]]),
        np.ones((1, 1)),
        np.ones((1, 1)),
    )
    certificate = shield.certificate

    def answers():
        bounds, action = shield.bounds(states), shield.project(states, proposal)
        return [*bounds, action, certificate.backup(states), certificate.actions(states[0])]

    expected = [each.copy() for each in answers()]
    for each in answers():
        each[...] = 7
    assert all((a == b).all() for a, b in zip(answers(), expected, strict=True))
    assert proposal == 1
    shield.observe(states, values * 0.77)
    states[:] = np.nan
    assert np.isfinite(shield.bounds([0.8])).all()


def test_one_point_and_batches_of_any_layout():
    shield = learned()
    assert shield.project([0.1], [0.5]).shape == (1,)
    assert shield.project(np.zeros((0, 1)), np.zeros((0, 1))).shape == (0, 1)
    assert shield.project(np.zeros((6, 2), np.float32)[::2, :1], [[0], [1], [-1]]).tolist() == [
        [0],
        [1],
        [-1],
    ]
    assert shield.contains([[0.0], [1.5], [9.0]]).tolist() == [True, False, False]
    assert [each.shape for each in shield.bounds([[0.0], [1.0]])] == [(2, 1), (2, 1)]


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("observe", ([[0.0], [np.nan]], [[0.1], [0.1]]), "states must be finite, but row 1"),
        ("observe", ([[0.0], [0.1]], [[0.1], [np.inf]]), "measurements must be finite"),
        ("observe", ([[0.0], [0.1]], [[0.1]]), "one row each"),
        ("observe", ([[0.0, 1.0]], [[0.1]]), "shape"),
        ("observe", ([[0.0], [2.5]], [[0.1], [0.1]]), "outside the state box"),
        ("observe", ([[0.0]], [[1e200]]), "above 1e"),
        ("observe", ([["a"]], [[0.1]]), "real numbers"),
        ("observe", ([[0.0], [0.0, 1.0]], [[0.1], [0.1]]), "rectangular"),
        ("observe_transitions", ([0.0], [0.0], [np.nan]), "next_states must be finite"),
        ("project", (np.array([np.nan]), np.array([0.0])), "states must be finite"),
        ("project", (np.array([0.0]), np.array([np.inf])), "actions must be finite"),
        ("project", (np.array([0.0]), np.array([np.nan])), "actions must be finite"),
        ("project", (np.zeros((2, 1)), np.zeros((3, 1))), "one row each"),
        ("project", (np.zeros(2), np.zeros(1)), "states must have shape"),
        ("project", (np.zeros(1), np.zeros(2)), "actions must have shape"),
        ("project", (np.zeros(1), np.zeros(1, complex)), "real numbers"),
        ("project", (np.zeros(1), None), "real numbers"),
        ("project", (np.array([1.5]), np.zeros(1)), "x = 1.5 .* outside the certified set"),
        ("contains", ([np.nan],), "finite"),
        ("bounds", (np.zeros((2, 2, 1)),), "shape"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(method, arguments, cause):
    shield = learned()
    before = shield.samples, np.ravel(shield.bounds([0.0])).tolist()
    with pytest.raises(SafeGymError, match=cause):
        getattr(shield, method)(*arguments)
    assert (shield.samples, np.ravel(shield.bounds([0.0])).tolist()) == before


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"barrier_rate": 1.0}, "barrier_rate = 1 .* Raise or remove"),
        ({"norm_bound": 10.0}, "no cell surely meets .* logged data"),
        ({"constraints": ["-1 - x^2"]}, "Check its sign"),
        ({"inputs": {"u": [-0.1, 0.1]}}, "invariant while d is this uncertain"),
        ({"inputs": {"u": [2, 3]}}, "actuator is too weak"),
    ],
)
def test_an_empty_set_is_valid_but_acting_on_it_says_why(changes, cause):
    shield = shield_for(built_in(**changes))
    assert not shield.contains([0.0])
    with pytest.raises(UncertifiedStateError, match=f"empty: .*{cause}"):
        shield.project([0.0], [0.0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"delta": 0}, "delta"), ({"delta": 1}, "delta"), ({"mode": "stabilise"}, "mean 'stabilize'")],
)
def test_bad_options(options, cause):
    with pytest.raises(SafeGymError, match=cause):
        shield_for(built_in(), **options)


def test_what_a_shield_cannot_be_built_from():
    with pytest.raises(SafeGymError, match="needs `lyapunov`"):
        shield_for(built_in("pendulum"), mode="stabilize")
    with pytest.raises(SafeGymError, match="over the limit of 4,000,000 cells"):
        shield_for(built_in("pendulum", cells=10**6))
    with pytest.raises(SafeGymError, match="600 GP features"):
        shield_for(built_in("boat", lengthscale=0.01))
    with pytest.raises(SafeGymError, match="must be a System"):
        Shield("plant.toml")


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_cell_where_a_gain_is_undefined_is_not_certified(time):
    dynamics = {"x": "x + " * (time == "discrete") + "sqrt((x - 0.3)^2 - 1e-9)*u"}
    plant = built_in(time=time, dynamics=dynamics, barrier_rate=None)
    assert shield_for(plant).contains([[0.3], [-0.2]]).tolist() == [False, True]


def test_nothing_is_claimed_outside_the_box():
    assert np.ravel(learned().bounds([2.5])).tolist() == [-np.inf, np.inf]


def test_the_rate_of_a_constraint_that_holds_an_input():
    plant = {"states": {"x": [-1, 1]}, "inputs": {"u": [-1, 1]}, "dynamics": {"x": "2*u"}}
    certificate = Shield(System(dt=0.1, **plant, constraints=["0.3 - x*u", "0.8 - x"])).certificate
    for end in certificate.h_dot([[0.1], [0.2], [0.3]], [[0.5], [-1.0], [0.5]]):
        assert end == pytest.approx(np.array([[-0.5, -1], [-2, 2], [-0.5, -1]]))
