"""A robot's masses, learned from MuJoCo's transitions with friction at the ends of its range."""

import numpy as np
import pytest

from safe_gym import AssumptionError, System, observe_log
from safe_gym.learning.transitions.steps import Steps
from safe_gym.logs.selection import jumps

from cases.small_arms import arm_file, masses_of, true_arm
from cases.stiff_plants import Learner
from judges.true_robots import frictions, scattered_transitions

pytestmark = pytest.mark.filterwarnings("error:Learning can use")

_SENSORS = "sensors = { shoulder = 1e-4, elbow = 1e-4, shoulder_speed = 2e-3, elbow_speed = 2e-3 }"


def _learner(**keys):
    return Learner(System.from_toml(arm_file(**keys)))


def _robot(**keys):
    return true_arm(**keys).weigh([1, -1, 0.3], -0.2)


def _holds_the_truth(shield, robot):
    try:
        problem = shield._problem()
    except AssumptionError:
        return False
    truth, (low, high) = np.array(masses_of(robot, shield.system)), problem.parameters.T
    spokes = problem.spokes
    shares = 0 if spokes is None else np.linalg.solve(spokes[:, :-1], truth - spokes[:, -1])
    return (low <= truth).all() and (truth <= high).all() and np.abs(shares).max() <= 1


def _volume_left(shield):
    problem, stated = shield._problem(), np.ptp(shield.system.parameter_box, axis=1)
    rotated = abs(np.linalg.det(2 * problem.spokes[:, :-1] / stated))
    return rotated, np.prod(np.ptp(problem.parameters, axis=1) / stated)


def test_rotated_axes_hold_the_truth_in_far_less_room_than_the_box():
    shield, robot = _learner(), _robot()
    steps = (each.astype(np.float32) for each in scattered_transitions(robot, 64))
    assert shield.observe_transitions(*steps) == 64 and _holds_the_truth(shield, robot)
    rotated, box = _volume_left(shield)
    assert rotated < box / 5 and rotated < 1e-4


@pytest.mark.parametrize("top", [_SENSORS, "model_error = { shoulder_speed = 2e-3 }"])
def test_errors_of_sensors_and_of_the_model_count(top, random, monkeypatch):
    shield, robot = _learner(top=top), _robot(top=top)
    x, u, y = scattered_transitions(robot, 48, length=6, acceleration=4)
    y = y + shield.system.model_error * random.choice([-1, 1], y.shape)
    shield.observe_transitions(x, u, y)
    assert _holds_the_truth(shield, robot) and _volume_left(shield)[0] < 0.3
    boxes, exact = Steps.boxes, _learner().system
    monkeypatch.setattr(Steps, "boxes", lambda s, _: boxes(s._replace(error=0 * s.error), exact))
    monkeypatch.setattr("safe_gym.learning.from_transitions.misses.of_steps", lambda *_: 0 * x[0])
    (shield := _learner(top=top)).observe_transitions(x, u, y)
    assert not _holds_the_truth(shield, robot)


def test_a_payload_that_varies_by_episode_keeps_its_range():
    keys = {"payload": '{ range = [0.1, 0.5], varies = "episode" }'}
    shield, robot = _learner(**keys), _robot(**keys)
    for seed, payload in enumerate((-1, 1, 0.2)):
        steps = scattered_transitions(robot.weigh([1, -1, 0.3], payload), 24, seed, length=8)
        shield.observe_transitions(*steps)
    assert shield.parameter_bounds["payload_mass"] == (0.1, 0.5)
    assert all(_holds_the_truth(shield, robot.weigh([1, -1, 0.3], end)) for end in (-1, 1))
    assert np.ptp(shield.parameter_bounds["upper_mass_factor"]) < 0.1


@pytest.mark.parametrize("truth", [{"payload": "0.9"}, {"robot": "friction = 0.2"}])
def test_a_false_model_raises_the_alarm(truth):
    shield = _learner()
    shield.observe_transitions(*scattered_transitions(_robot(**truth), 60))
    with pytest.raises(AssumptionError, match=r"payload_mass under .* misses dynamics\.\w+_speed"):
        shield.certify()


def test_friction_may_be_an_unknown_function():
    top = 'unknowns.elbow_friction = { of = ["elbow_speed"], bound = 0.5, slope = [0.1] }'
    shield, robot = _learner(top=top), _robot(robot="friction = 0")
    robot.model.dof_damping[1] += 0.08
    shield.observe_transitions(*scattered_transitions(robot, 64))
    low, high = shield.bounds([0, 0, 0, 1.0])
    assert _holds_the_truth(shield, robot) and low <= -0.08 <= high and high - low < 0.9


def _uneven_log(robot, random):
    """Three episodes whose resets nothing marks, under a clock that is off by up to 1%."""
    rows, now, dt = [], 0.0, robot.dt
    for _ in range(3):
        x, friction = random.uniform(-0.8, 0.8, 4), frictions(robot, random)
        for _ in range(20):
            u, robot.dt = robot.inputs_for(x, random.uniform(-9, 9, 2)), dt
            rows.append([now, *x, *u])
            robot.dt *= random.choice([0.99, 1.01])
            x, now = robot.hold(x, u, friction).end, now + robot.dt
    return dict(
        zip(("time", *robot.state_names, "first", "second"), np.transpose(rows), strict=True)
    )


def test_a_log_with_an_uneven_clock_and_hidden_resets_teaches(tmp_path, random, monkeypatch):
    shield, robot = _learner(), _robot(robot="friction = 0.02")
    np.savez(path := tmp_path / "log.npz", **_uneven_log(robot, random))
    assert observe_log(shield, path) == 57
    assert _holds_the_truth(shield, robot) and _volume_left(shield)[0] < 0.8
    monkeypatch.setattr(jumps, "_robot_slip", lambda _, starts, *rest: 0 * starts[0])
    monkeypatch.setattr(jumps, "long_reach", lambda _, steps, __: _only_resets(steps))
    with pytest.raises(AssumptionError):
        observe_log(_learner(), path)


def _only_resets(steps):
    is_reset = np.abs(steps.next_states - steps.states)[:, :2].max(axis=1) > 0.05
    return is_reset, np.ones(len(is_reset), bool)
