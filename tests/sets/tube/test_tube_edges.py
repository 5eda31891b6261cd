"""The tube at the very edge of its assumptions."""

import numpy as np

from safe_gym import Shield, System


def test_a_reading_may_be_off_by_its_sensor_and_the_tolerance_together():
    system = System(
        dt=0.1,
        time="discrete",
        states={"x": [-1, 1]},
        inputs={"u": [-0.3, 0.3]},
        sensors={"x": 0.02},
        dynamics={"x": "x + u"},
        constraints=["0.8 - x"],
    )
    shield = Shield(system, method="tube")
    tolerance = shield.certificate.state_tolerance
    assert tolerance >= np.finfo(np.float32).eps
    pilot, x, error = shield.pilot(), np.zeros(1), 0.02 + tolerance
    pilot.reset(x - error)
    for _ in range(40):
        x = x + pilot.act(x - error, 0.775 - (x - error))
        assert x <= 0.8
    assert x > 0.79
