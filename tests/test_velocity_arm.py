import runpy

from cases.plants import ROOT


def test_the_example_keeps_clear_and_still_reaches():
    least = runpy.run_path(str(ROOT / "examples" / "velocity_arm.py"))["main"](steps=60)
    assert 0 < least["ball"] < 0.12 and 0 < least["table"] < 0.06 and least["last target"] < 0.05
