"""`safe-gym norm`, judged by closed forms and by optimisers that share no code with it."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from safe_gym import System

from judges.truth import Truth, kernel

PLANT = """
time = "continuous"
dt = 0.1
wraps = ["a"]
states = { x = [-2, 2], y = [0, 1], a = [0, 6.283185307179586] }
inputs = { u = [-1, 1] }
parameters = { k = [0.5, 1.5] }
definitions = { bump = "exp(-2*x^2)" }
dynamics = { x = "u + d", y = "k*u", a = "u" }
safety = { constraints = [] }
[unknowns.d]
"""
SMOOTH = 'of = ["x"]\nkernel = "rbf"\nlengthscale = 0.5\nscale = 0.5\nnorm_bound = 1\nnoise = 0.1\n'
SLOPED = 'of = ["x", "y"]\nbound = 1\nslope = 1\n'
ROUND = SMOOTH.replace('["x"]', '["a"]').replace('"rbf"', '"periodic"\nperiod = 6.283185307179586')


@pytest.fixture
def norm(command):
    """The printed table, once it is seen to be ready to paste."""

    def run(table, *arguments):
        Path("p.toml").write_text(PLANT + table)
        code, output = command("norm", "--env", "p.toml", *arguments)
        if code:
            return output
        Path("p.toml").write_text(PLANT.removesuffix("[unknowns.d]\n") + output)
        System.from_toml("p.toml")
        return tomllib.loads(output)["unknowns"]["d"]

    return run


def least_norm(table, points, values):
    """A lower bound on the norm of any function within the tolerance of the values, by duality.

    For any weights w, w . values - tolerance |w|_1 <= w . s(points) <= |s| sqrt(w'Kw).
    """
    gram, best = kernel(table, points, points), 0.0
    for ridge in np.geomspace(1e-9, 1, 10):
        penalty = np.full(len(points), ridge)
        for _ in range(8):
            w = np.linalg.solve(gram + np.diag(penalty), values)
            gain = w @ values - table["tolerance"] * np.abs(w).sum()
            best = max(best, gain / np.sqrt(w @ gram @ w + 1e-14 * np.abs(w).sum() ** 2))
            penalty = np.clip(
                penalty * (np.abs(w).mean() / (np.abs(w) + 1e-300)) ** 0.5, 1e-10, 1e6
            )
    return best


def test_a_sum_of_kernels_gets_its_own_norm(norm):
    exact = np.sqrt(0.8**2 + 0.4**2 - 2 * 0.8 * 0.4 * np.exp(-2)) / 0.5
    table = norm(SMOOTH, "-0.4*exp(-2*(x - 1)^2) + 0.8*bump", "0.1*bump")
    assert exact - 1e-3 <= table["norm_bound"] < 1.01 * exact and table["tolerance"] < 1e-4


@pytest.mark.parametrize(
    ("table", "formula"),
    [
        (SMOOTH, "0.3*sin(3*x)"),
        (SMOOTH, "0.3*abs(x - 0.1)"),
        (SMOOTH.replace("rbf", "matern52"), "0.2*tanh(5*x)"),
        (SMOOTH.replace('["x"]', '["x", "y"]'), "0.2*x*y + 0.1*cos(2*x)"),
        (ROUND, "0.3*max(sin(a), 0)"),
    ],
    ids=range(5),
)
def test_the_norm_is_valid_and_nearly_the_least(norm, table, formula, random):
    found, plant = norm(table, formula), tomllib.loads(PLANT + table)
    truth = Truth(plant, {"d": formula})
    x, axes = truth.uniform(150, random), ["xya".index(name) for name in found["of"]]
    least = least_norm(found, x[:, axes], truth.d(x)[:, 0])
    assert least <= found["norm_bound"] < 1.5 * least
    assert found["tolerance"] < 0.03


@pytest.mark.parametrize(
    "spike", ["exp(-((x - 0.00012)/1e-6)^2)", "max(0, 1 - 1e5*abs(x - 0.00012))"]
)
def test_a_spike_between_the_nodes_is_covered(norm, spike):
    """A function of small norm cannot follow it, so the tolerance is at least half its height."""
    assert norm(SMOOTH, spike)["tolerance"] >= 0.5
    found = norm(SLOPED, spike)
    assert found["bound"] >= 1 and found["slope"][0] > 0.8e5


def test_kinks_whose_curvature_simplifies_to_0_are_covered(norm):
    spike = "sqrt((x - 0.00011)^2) + sqrt((x - 0.00013)^2) - 2*sqrt((x - 0.00012)^2)"
    assert norm(SMOOTH, f"5e4*({spike})")["tolerance"] >= 0.5


def test_ranges_are_covered_inside_as_at_their_ends(norm):
    assert 3 <= norm(SMOOTH, "k*bump")["norm_bound"] < 3.05
    found = norm(SMOOTH, "c*(1 - c)*4*bump", "--range", "c=0,0.9")
    assert 1 <= 0.5 * found["norm_bound"] + found["tolerance"] < 1.03


def test_a_tolerance_is_traded_for_the_norm(norm):
    loose, tight = (norm(SMOOTH, "0.3*x", "--tolerance", each) for each in (0.1, 1e-4))
    assert loose["tolerance"] <= 0.1 and tight["tolerance"] <= 1e-4
    assert loose["norm_bound"] < tight["norm_bound"]


def test_a_bound_and_slopes(norm):
    found = norm(SLOPED, "0.5*sin(3*x)*y", "0.2*k*abs(y - 2)")
    assert np.all(np.array([found["bound"], *found["slope"]]) >= [0.6, 1.5, 0.5])
    assert [found["bound"], *found["slope"]] == pytest.approx([0.6, 1.5, 0.5], rel=0.02)


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (SMOOTH, ["y"], "y is not in unknowns.d.of"),
        (SMOOTH, ["u*x"], "'u': it may not appear here"),
        (SMOOTH, ["1/x"], "division by a range that holds 0"),
        (SMOOTH, ["abs(x)", "--tolerance", 1e-6], "the least tolerance found is about"),
        (SMOOTH, ["x", "--tolerence", 1], "no such option: --tolerence"),
        (SMOOTH, ["x", "--unknown", "e"], "Known: d"),
        (SMOOTH, ["c*x", "--range", "c=1"], "c needs LOW,HIGH"),
        (ROUND, ["a"], "must be periodic"),
        (SLOPED, ["sqrt(y)"], "no finite slope"),
        (SLOPED, ["x", "--tolerance", 1], "only a kernel takes it"),
    ],
    ids=range(10),
)
def test_a_refusal_names_its_cause(norm, table, arguments, message):
    assert message in norm(table, *arguments)
