import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from safe_gym.agents.cli import main
from safe_gym.agents.experiments import cluster, damage, processes, results_file, schedule
from safe_gym.agents.experiments.store import Run, Segment, read_results
from safe_gym.support import archives

from cases.plants import ROOT, text_of
from cases.simulators import dial

TITLE = '=1+1 <script>document.title = "ran"</script> $\\oops$ [/bold]'
PLANT = text_of().replace("steps = 200", "steps = 20").replace("uncertain-1d", "@<b>plant")
PLANT = PLANT.replace("x = [-0.2, 0.2]", "x = [0.3, 0.55]")  # Near enough to violate at once.
# Two segments a run, so that checkpoints matter.
GRID = ["--methods", "shielded", "lagrangian", "--seeds", "1", "--steps", "1400", "--n-envs", "10"]
SHORT_SEGMENTS = "safe_gym.agents.experiments.run._SHORTEST_SEGMENT", 1000


@contextmanager
def undrawn():
    """Figures take longer than the runs here, so only tests of the report draw them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("safe_gym.agents.reports.page.laid_out", lambda *_, **__: None)
        patch.setattr("safe_gym.agents.reports.page.render", lambda *_: b"")
        yield


@pytest.fixture
def figures():
    """Asks for them to be drawn."""


@pytest.fixture(autouse=True)
def cheaply(request, monkeypatch):
    monkeypatch.setattr(*SHORT_SEGMENTS)
    with nullcontext() if "figures" in request.fixturenames else undrawn():
        yield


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
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*SHORT_SEGMENTS)
        finish(compare(folder, *GRID, "--jobs", "1", "--name", TITLE))
    return folder / "out"


def test_all_methods_run_by_default_on_one_budget(tmp_path, figures):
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
    assert len(list((serial / "tensorboard" / "shielded-seed0").iterdir())) == 2  # Segments.
    events = EventAccumulator(str(serial / "tensorboard" / "shielded-seed0")).Reload()
    assert {event.value for event in events.Scalars("rollout/ep_cost_mean")} == {0}
    figures = sorted((serial / "figures").iterdir())
    assert [path.read_bytes()[1:4] for path in figures] == [b"PDF", b"PNG"] * 4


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


def test_one_failed_run_does_not_lose_the_others(command, figures):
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
    script = "import safe_gym.agents.experiments.run; {} = {}; ".format(*SHORT_SEGMENTS)
    script += "from safe_gym.agents.cli import main; main()"
    process = subprocess.Popen(
        [sys.executable, "-c", script, *arguments, "--jobs", "2"],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    agents = tmp_path / "out" / "agents"
    while len(list(agents.glob("*/agent.zip"))) < 2:
        assert process.poll() is None
        time.sleep(0.01)
    # Ctrl-C goes to the whole group. The pipe closes only when the workers too have exited.
    (os.killpg if stop == "SIGINT" else os.kill)(process.pid, getattr(signal, stop))
    errors = process.communicate(timeout=120)[1]
    assert b"Traceback" not in errors and b"KeyboardInterrupt" not in errors
    assert (b"Interrupted. The same command continues" in errors) == (stop == "SIGINT")
    assert process.returncode in (130, -signal.SIGKILL)
    assert not runs_in(tmp_path / "out")
    finish([*arguments, "--jobs", "1"])
    assert runs_in(tmp_path / "out") == runs_in(serial)


def test_a_dask_cluster_gives_the_same_results(serial, tmp_path, monkeypatch):
    from distributed import LocalCluster

    (tmp_path / "workers").mkdir()
    monkeypatch.chdir(tmp_path / "workers")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        monkeypatch.chdir(tmp_path)  # The workers cannot see these relative paths.
        finish(compare(Path(), *GRID, "--scheduler", local.scheduler_address))
        assert local.scheduler.n_tasks >= 4
        Path("dial.toml").write_text(dial())
        foreign = ["--env", "dial.toml", "--out", "dial", *QUICK, "--algo", "a2c"]
        finish(["compare", *foreign, "--scheduler", local.scheduler_address])
    shielded, unshielded = runs_in("dial")
    assert shielded["violations"] == 0 < unshielded["violations"]
    assert runs_in("out") == runs_in(serial)
    assert not list((tmp_path / "workers").iterdir())


QUICK = ["--methods", "shielded,unshielded", "--seeds", "1", "--steps", "100", "--n-envs", "1"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="it sends signals")


def cut(path, share=0.5):
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    with undrawn():
        finish(compare(folder, *QUICK, "--jobs", "1"))
    return folder / "out"


@pytest.fixture
def resume(quick, command, tmp_path):
    """Repeats the quick comparison on a copy of its folder, which is `out`."""
    shutil.copytree(quick, tmp_path / "out")
    return lambda: command(*compare(Path(), *QUICK, "--jobs", "1"))


def mark_unfinished():
    results = Path("out/results.json")
    results.write_bytes(results_file.pack(read_results(results.parent) | {"runs": []}))


@pytest.mark.parametrize(
    ("name", "harm", "is_finished", "retrained"),
    [
        ("agents/shielded-seed0/agent.zip", cut, False, ["shielded"]),
        ("agents/unshielded-seed0/agent.zip", flip, True, ["unshielded"]),
        ("agents/shielded-seed0/shield.npz", cut, True, []),
        ("results.json", lambda path: cut(path, 0.99), True, []),
        ("results.json", lambda path: edit(path, '"violations": 0', '"violations": 1'), True, []),
        ("results.json", lambda path: cut(path, 0), True, ["shielded", "unshielded"]),
    ],
)
def test_a_damaged_file_is_named_and_kept_and_blocks_nothing(
    name, harm, is_finished, retrained, resume, quick, monkeypatch
):
    path, advance, started = Path("out", name), schedule.advance, []

    def noting_starts(task):
        started.extend([task.run.method] * (task.checkpoint is None))
        return advance(task)

    monkeypatch.setattr(schedule, "advance", noting_starts)
    if not is_finished:
        mark_unfinished()
    harm(path)
    damaged, aside = path.read_bytes(), path.parent / "damaged-1"
    code, output = resume()
    assert (code, started) == (0, retrained)
    assert f"warning: {path} is damaged. It is kept in {aside}" in output
    assert (aside / path.name).read_bytes() == damaged
    assert (aside / "agents").exists() == (len(retrained) == 2)
    assert runs_in("out") == runs_in(quick)


def test_no_wrong_byte_in_a_checkpoints_directory_goes_unseen(tmp_path):
    def contents(path):
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist()}

    stored, path = ROOT / "tests" / "stored" / "format-1" / "agent.zip", tmp_path / "agent.zip"
    assert not damage.is_damaged_zip(stored)
    for position in range(-320, 0):
        data = bytearray(stored.read_bytes())
        data[position] ^= 0x55
        path.write_bytes(data)
        assert damage.is_damaged_zip(path) or contents(path) == contents(stored)


def test_a_deleted_run_is_trained_again_only_if_the_report_needs_it(resume, quick):
    shutil.rmtree("out/agents")
    assert resume()[0] == 0
    assert [path.name for path in Path("out/agents").iterdir()] == ["shielded-seed0"]
    assert runs_in("out") == runs_in(quick)


def test_a_whole_checkpoint_that_cannot_be_read_is_named_and_left(resume):
    mark_unfinished()
    path = Path("out/agents/shielded-seed0/agent.zip")
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"shield.npz": b"other"}).items():
            archive.writestr(name, data)
    path.write_bytes(archives.sealed(path.read_bytes()))
    before = path.read_bytes()
    code, output = resume()
    assert (code, path.read_bytes()) == (1, before)
    assert f"failed: {path}: shield.npz: not a safe-gym shield file" in output


def test_a_users_own_results_file_is_never_moved(command):
    Path("agents").mkdir()
    Path("results.json").write_text("mine")
    code, output = command("compare", "--out", ".")
    assert code == 1 and "results.json: not a safe-gym results file" in output
    assert sorted(path.name for path in Path().iterdir()) == ["agents", "results.json"]


class Script:
    """Unpickles as the value of `result` after its code, so a worker need not import torch."""

    def __init__(self, code):
        self.code = f"import os, signal, time\n{code}"

    def __reduce__(self):
        return eval, ("exec(code, names) or names['result']", {"code": self.code, "names": {}})


DIE = "os.kill(os.getpid(), signal.SIGKILL)"


@pytest.fixture
def second_run_does(quick, monkeypatch):
    """The first run gives its true result at once. The second runs some code before it does."""

    def arrange(code):
        def script(task):
            result = next(run for run in runs_in(quick) if run["method"] == task.run.method)
            files = {path.name: path.read_bytes() for path in task.run.folder(quick).iterdir()}
            answer = f"result = {(tuple(task.run), 100, files, b'', result)!r}"
            return Script(f"{code * (task.run.method == 'unshielded')}\n{answer}")

        def as_segment(call):
            def wrapped(*arguments):
                run, *rest = call(*arguments)
                return Segment(Run(*run), *rest)

            return wrapped

        monkeypatch.setattr(schedule, "_Advance", script)
        for kind in (processes.Processes, cluster.Cluster):
            monkeypatch.setattr(kind, "call", as_segment(kind.call))

    return arrange


# Half of a reply goes down every pipe that leads to the command.
MID_REPLY = f"""
import gc, io, pickle
for each in gc.get_objects():
    if isinstance(each, io.BufferedWriter) and each.fileno() > 2:
        os.write(each.fileno(), pickle.dumps(bytes(1000))[:500])
{DIE}"""
LEAVING_A_CHILD = f"""
if not os.fork():
    while not os.path.exists({{!r}}):
        time.sleep(0.05)
    os._exit(0)
{DIE}"""


@posix_only
@pytest.mark.parametrize("death", [DIE, MID_REPLY, LEAVING_A_CHILD], ids=["busy", "reply", "child"])
def test_a_worker_that_always_dies_fails_only_its_run(death, second_run_does, command, tmp_path):
    second_run_does(death.format(str(tmp_path / "out" / "report.html")))
    code, output = command(*compare(Path(), *QUICK, "--jobs", "2"))
    assert code == 1 and "unshielded, seed 0, failed: its worker died with exit code -9" in output
    assert [run["method"] for run in runs_in("out")] == ["shielded"]


@posix_only
def test_a_worker_that_dies_once_costs_nothing(second_run_does, command, quick):
    second_run_does(f"print('noise')\nif not os.path.exists('died'): os.mkdir('died'); {DIE}")
    assert command(*compare(Path(), *QUICK, "--jobs", "2"))[0] == 0
    assert Path("died").exists() and runs_in("out") == runs_in(quick)


@contextmanager
def cluster_of_processes(folder, allowed_failures):
    """A scheduler's address and its process id. It has two workers that nothing restarts."""
    contact = folder / "scheduler.json"
    flags = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    flags += ["--scheduler-file", str(contact)]
    env = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": str(allowed_failures)}
    worker = ["dask_worker", "--no-nanny", "--nthreads", "1", "--local-directory", str(folder)]
    started = [
        subprocess.Popen([sys.executable, "-m", f"distributed.cli.{name}", *rest, *flags], env=env)
        for name, *rest in (["dask_scheduler", "--port", "0"], worker, worker)
    ]
    try:
        while not (contact.exists() and contact.read_text().endswith("}")):
            assert started[0].poll() is None
            time.sleep(0.05)
        yield json.loads(contact.read_text())["address"], started[0].pid
    finally:
        for process in started:
            process.kill()
            process.wait()


def wait_for_two_workers(address):
    from distributed import Client

    with Client(address) as client:
        client.wait_for_workers(2, timeout=120)


@posix_only
@pytest.mark.parametrize(
    ("harm", "allowed_failures", "message"),
    [
        (DIE, 0, "unshielded, seed 0, failed: its workers died"),
        (DIE, 5, "has lost all its workers. Finished runs and checkpoints are kept"),
        ("os.kill({}, signal.SIGKILL); time.sleep(600)", 0, "no longer answers"),
        ("os.kill({}, signal.SIGSTOP); time.sleep(600)", 0, "no longer answers"),
    ],
    ids=["worker", "every worker", "scheduler", "silent scheduler"],
)
def test_no_death_on_a_cluster_hangs_or_loses_a_finished_run(
    harm, allowed_failures, message, second_run_does, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 3)
    results = str(tmp_path / "out" / "results.json")
    wait = f"while 'certified_share' not in open({results!r}).read(): time.sleep(0.05)\n"
    with cluster_of_processes(tmp_path, allowed_failures) as (address, scheduler):
        wait_for_two_workers(address)
        second_run_does(wait + harm.format(scheduler))
        code, output = command(*compare(Path(), *QUICK, "--jobs", "2", "--scheduler", address))
    assert code == 1 and message in output
    assert [run["method"] for run in runs_in("out")] == ["shielded"]
