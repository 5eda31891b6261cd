import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from cases.plants import ROOT, text_of


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_runs_beside_a_users_own_envs_and_agents(route, tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for folder in ("safe_gym", "envs", "agents"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-build-isolation", "--no-index"),
    )
    if route == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost")
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
            run(*git, *step)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, package)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"bin", "safe_gym"}

    for folder in ("envs", "agents"):
        (work / folder).mkdir(parents=True)
        (work / folder / "__init__.py").write_text("raise SystemExit('the wrong package')")
    shutil.copy(ROOT / "train.py", work)
    (work / "small.toml").write_text(
        "cells = 200\n" + text_of().replace("steps = 200", "steps = 20")
    )
    # A new install has no compiled kernels, and this plant is small enough to do without.
    options = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site), "NUMBA_DISABLE_JIT": "1"}}
    script = "import safe_gym.envs.plant_env as module; print(module.__file__)"
    assert run(sys.executable, "-c", script, **options).startswith(str(site))
    flags = ("--env", "small.toml", "--steps", 100, "--jobs", 1, "--out", "out")
    if route == "wheel":
        run(sys.executable, "train.py", *flags, **options)
    else:
        run(
            site / "bin" / "safe-gym",
            "compare",
            "--methods",
            "shielded",
            "--seeds",
            1,
            *flags,
            **options,
        )
    assert (work / "out" / ("figure.png" if route == "wheel" else "report.html")).exists()


def test_the_oldest_constraints_are_the_declared_bounds():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pinned = (ROOT / "constraints-oldest.txt").read_text().splitlines()
    assert {each.replace(">=", "==") for each in declared} <= set(pinned)
