"""`safe-gym new --from` a robot's model."""

from pathlib import Path

import pytest

from safe_gym import System

from cases.random_robots import random_urdf

WRIST = """<mujoco><worldbody><body><joint name="wrist" damping="0.5"/><geom size="{size}"/></body>
<body pos="1 0 0"><freejoint name="ball"/><geom size="0.1"/></body></worldbody>
<actuator><motor joint="wrist" {limits}/></actuator></mujoco>"""


def test_a_urdf_gives_a_file_that_certifies_from_another_folder(command):
    Path("arm.urdf").write_text(random_urdf(1, 2, slides=False))
    code, said = command("new", "plants/arm.toml", "--from", "arm.urdf")
    assert code == 0 and "It certifies as it stands" in said
    assert 'model = "../arm.urdf"' in Path("plants/arm.toml").read_text()


def test_a_simulator_gives_a_file_that_certifies_and_passes_the_check(command):
    code, said = command("new", "reacher.toml", "--from", "Reacher-v5")
    assert code == 0 and "It certifies as it stands" in said
    system = System.from_toml("reacher.toml")
    assert system.dt == 0.02 and system.state_names[:2] == ("joint0", "joint1")
    assert system.to_dict()["environment"]["state"]["joint1"] == "atan2(obs[3], obs[1])"
    code, said = command("check", "--env", "reacher.toml", "--steps", 40)
    assert code == 0 and "Passed" in said


@pytest.mark.parametrize(
    ("size", "limits", "words"),
    [(0.01, 'ctrlrange="-5 5"', "Give the true `armature`"), (0.2, "", "inputs.wrist_input")],
)
def test_it_says_what_to_change(command, size, limits, words):
    Path("wrist.xml").write_text(WRIST.format(size=size, limits=limits))
    code, said = command("new", "wrist.toml", "--from", "wrist.xml")
    assert code == 0 and words in " ".join(said.split())
    assert "# ball is held: the free joint" in Path("wrist.toml").read_text()


def test_an_arm_too_weak_for_its_start_is_not_said_to_certify(command):
    level = WRIST.replace('damping="0.5"', 'axis="0 1 0" range="-120 120"')
    Path("weak.xml").write_text(level.format(size='0.1" pos="0.3 0 0', limits='ctrlrange="-4 4"'))
    code, said = command("new", "weak.toml", "--from", "weak.xml")
    assert code == 0 and "but not its start. Start where" in " ".join(said.split())


@pytest.mark.parametrize(
    ("source", "words"),
    [("absent.urdf", "cannot read"), ("Ant-v5", "free joint"), ("Acrobot-v1", "no MuJoCo model")],
)
def test_nothing_is_written_for_what_is_no_arm(command, tmp_path, source, words):
    code, said = command("new", "mine.toml", "--from", source)
    assert code == 1 and words in " ".join(said.split()) and not list(tmp_path.iterdir())
