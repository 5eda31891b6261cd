import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from plants import text_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from safe_gym.agents.cli import main
from safe_gym.agents.reports.summary import interval

TITLE = '=1+1 <script>document.title = "ran"</script> $\\oops$ [/bold]'
PLANT = text_of().replace("steps = 200", "steps = 20").replace("uncertain-1d", "@<b>plant")
# Two segments a run, so that checkpoints matter.
GRID = ["--methods", "shielded", "lagrangian", "--seeds", "1", "--steps", "6000", "--n-envs", "10"]


def runs_in(folder):
    return json.loads(Path(folder, "results.json").read_text())["runs"]


def compare(folder, *flags):
    (folder / "plant.toml").write_text(PLANT)
    return ["compare", "--env", str(folder / "plant.toml"), "--out", str(folder / "out"), *flags]


def finish(arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert not stop.value.code


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    finish(compare(folder, *GRID, "--jobs", "1", "--name", TITLE))
    return folder / "out"


def test_all_methods_run_by_default_on_one_budget(tmp_path):
    finish(compare(tmp_path, "--seeds", "1", "--steps", "1000", "--jobs", "1"))
    runs = {run["method"]: run for run in runs_in(tmp_path / "out")}
    assert " ".join(runs) == "shielded unshielded penalty lagrangian nominal fixed-beta oracle"
    assert {run["steps"] for run in runs.values()} == {1000}
    assert [name for name, run in runs.items() if not run["void_reasons"]] == ["shielded", "oracle"]
    assert runs["shielded"]["violations"] == runs["oracle"]["violations"] == 0
    # One rollout, so no update has told these apart: a penalty must not show in the returns.
    assert runs["penalty"]["episodes"] == runs["unshielded"]["episodes"]


def test_results_csv_and_tensorboard(serial):
    shielded, lagrangian = runs_in(serial)
    assert shielded["violations"] == 0 < lagrangian["violations"]
    costs = sum(episode[3] / episode[2] for episode in lagrangian["episodes"])
    assert lagrangian["cost_multiplier"] == pytest.approx(0.01 * costs)
    with (serial / "episodes.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == "lagrangian"]
    assert sum(int(row["violations"]) for row in rows) == lagrangian["violations"]
    assert (rows[0]["name"], rows[0]["plant"]) == ("'" + TITLE, "'@<b>plant")
    events = EventAccumulator(str(serial / "tensorboard" / "shielded-seed0")).Reload()
    assert {event.value for event in events.Scalars("rollout/ep_cost_mean")} == {0}
    assert [path.read_bytes()[:4] for path in (serial / "figures").iterdir()] == [b"%PDF"] * 4


def test_the_report_needs_nothing_else_and_names_stay_text(serial):
    page = (serial / "report.html").read_text()
    assert "<script" not in page and "<b>" not in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_in_a_browser(serial, tmp_path):
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, "--dump-dom", (serial / "report.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<h1>=1+1 &lt;script&gt;" in page
    assert "<title>ran" not in page
    assert page.count("<img") == 4


def test_the_bootstrap_interval():
    low, high = interval([0.0, 1.0] * 50)
    assert (low, high) == pytest.approx((0.5 - 1.96 * 0.05, 0.5 + 1.96 * 0.05), abs=0.011)


def test_finished_runs_are_kept(serial):
    before = {path: path.stat().st_mtime_ns for path in (serial / "agents").rglob("*")}
    finish(compare(serial.parent, *GRID, "--name", TITLE))
    assert before == {path: path.stat().st_mtime_ns for path in (serial / "agents").rglob("*")}


def test_other_settings_are_refused(serial, command):
    before = (serial / "results.json").read_bytes()
    code, output = command(*compare(serial.parent, *GRID, "--name", TITLE, "--delta", "0.02"))
    assert (code, (serial / "results.json").read_bytes()) == (1, before)
    assert "delta was 0.01, not 0.02" in output
    Path("report.html").write_text("mine")
    assert "already holds report.html" in command("compare", "--out", ".")[1]


def test_one_failed_run_does_not_lose_the_others(command):
    flags = ["--env", "Pendulum-v0", "--seeds", 1, "--steps", 100, "--jobs", 1, "--out", "out"]
    code, output = command("compare", "--methods", "paper,unshielded", *flags)
    assert code == 1
    assert "paper, seed 0, failed: the paper's second GP" in output
    assert [run["method"] for run in runs_in("out")] == ["unshielded"]
    assert "failed" in Path("out/report.html").read_text()


@pytest.mark.skipif(os.name != "posix", reason="it signals a process group")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_an_interrupted_comparison_resumes_to_the_same_results(stop, serial, tmp_path):
    arguments = compare(tmp_path, *GRID)
    script = "from safe_gym.agents.cli import main; main()"
    process = subprocess.Popen(
        [sys.executable, "-c", script, *arguments, "--jobs", "2"],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    agents = tmp_path / "out" / "agents"
    while not (agents / "lagrangian-seed0" / "agent.zip").exists():
        assert process.poll() is None
        time.sleep(0.01)
    # Ctrl-C reaches the workers too. A kill does not, and their pipe closes only when they exit.
    (os.killpg if stop == "SIGINT" else os.kill)(process.pid, getattr(signal, stop))
    errors = process.communicate(timeout=120)[1]
    if stop == "SIGINT":  # joblib's resource tracker may add complaints of its own.
        assert b"Interrupted. The same command continues" in errors
        assert b"KeyboardInterrupt" not in errors
    assert process.returncode in (130, -signal.SIGKILL)
    assert not runs_in(tmp_path / "out")
    finish([*arguments, "--jobs", "1"])
    assert runs_in(tmp_path / "out") == runs_in(serial)


def test_a_dask_cluster_gives_the_same_results(serial, tmp_path, monkeypatch):
    from distributed import LocalCluster

    (tmp_path / "workers").mkdir()
    monkeypatch.chdir(tmp_path / "workers")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        monkeypatch.chdir(tmp_path)  # The workers cannot see these relative paths.
        finish(compare(Path(), *GRID, "--scheduler", cluster.scheduler_address))
        assert cluster.scheduler.n_tasks >= 4
    assert runs_in("out") == runs_in(serial)
    assert not list((tmp_path / "workers").iterdir())
