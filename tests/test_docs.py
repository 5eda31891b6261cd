"""Runs every snippet of the manual in order, with training cut short, and checks its references."""

import pydoc
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
import yaml
from matplotlib.figure import Figure
from stable_baselines3 import PPO

import safe_gym
from safe_gym import agents

from cases.plants import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORTER = {
    "train": "--steps 300 --jobs 1",
    "compare": "--steps 50 --jobs 1 --seeds 1",
    "certify": "--steps 50",
    "check": "--steps 200",
    "audit": "--plants 2 --jobs 1",
}


def draw_once(figure, file, savefig=Figure.savefig, **_):
    """Every artist is drawn. Layout and formats, which take far longer, have tests of their own."""
    if figure.get_label() != "drawn":
        figure.set(label="drawn", layout_engine="none")
        savefig(figure, file, format="png", dpi=20)


def run_line(line, command):
    match shlex.split(line, comments=True):
        case ["safe-gym", name, *flags]:
            code, output = command(name, *flags, *SHORTER.get(name, "").split())
            assert code == line.endswith("# Exits with 1."), output
        case ["python", "-m", "rl_zoo3.train", *flags]:
            flags = [str(ROOT / flag) if flag.startswith("examples/") else flag for flag in flags]
            zoo = [sys.executable, "-m", "rl_zoo3.train", *flags, "--n-timesteps", "2048"]
            zoo += ["--eval-freq", "2048", "--eval-episodes", "1", "--log-folder", "zoo"]
            output = subprocess.check_output(zoo, text=True)
            assert re.findall(r"ep_cost_mean +\| (\S+)", output) == ["0", "0"]
            assert float(re.findall(r"ep_corrections_mean +\| (\S+)", output)[0]) > 0
            assert "episode_reward=" in output
            assert safe_gym.Shield.load(*Path("zoo").rglob("shield.npz")).samples == 2048
        case ["python", "run.py", *words]:  # CI itself runs these.
            assert words in ([], ["test"])
        case ["make", target]:  # These run the tests themselves, so only their names are checked.
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        case ["python", "-m", "benchmarks", *names]:
            assert all((ROOT / "benchmarks" / f"{name}.py").exists() for name in names)
        case _:
            pytest.fail(f"no way to run {line!r}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, command, monkeypatch):
    learn, text, namespace = PPO.learn, page.read_text(encoding="utf-8"), {}
    monkeypatch.setattr(PPO, "learn", lambda model, _, *a, **k: learn(model, 1, *a, **k))
    monkeypatch.setattr("safe_gym.agents.experiments.evaluation._LONGEST_EPISODE", 5)
    monkeypatch.setattr(Figure, "savefig", draw_once)
    monkeypatch.setattr("gymnasium.envs.registration.registry", dict(gym.registry))
    shutil.copytree(ROOT / "examples", "examples")  # As in a clone.
    for language, snippet in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(snippet, page.name, "exec"), namespace)
        elif language == "toml":
            Path(snippet.split()[1]).write_text(snippet)
        elif language == "sh":
            for line in snippet.splitlines():
                run_line(line, command)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        if path.startswith("https:"):
            continue
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_papers_map_names_real_functions_and_tests():
    text = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
    for path, name in re.findall(r"`([\w/]+\.py): (\w+)`", text):
        source = ROOT / path if path.startswith("agents/") else ROOT / "safe_gym" / path
        assert re.search(rf"(def|class) {name}\b", source.read_text(encoding="utf-8"))


def test_the_reference_has_every_exported_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in (*safe_gym.__all__, *agents.__all__) if f"`{name}" not in text] == []


def test_each_environment_has_a_picture():
    text = (ROOT / "docs" / "environments.md").read_text(encoding="utf-8")
    names = {each.name for each in gym.registry.values() if each.namespace == "safe_gym"}
    assert set(re.findall(r"pictures/(\w+)-v0\.png", text)) == names - {"Plant"}


def pages_under(part):
    """Of the manual's navigation."""
    navigation = yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))["nav"]
    return next(each[part] for each in navigation if isinstance(each, dict) and part in each)


def test_the_guides_are_a_short_read():
    pages = [ROOT / "docs" / name for name in ("index.md", *pages_under("Guides"))]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) < 5000


@pytest.mark.parametrize("part", ["Guides", "Reference", "Proofs"])
def test_the_first_page_lists_what_the_navigation_does(part):
    text = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    section = text.split(f"## {part}\n")[1].split("\n## ")[0]
    assert set(re.findall(r"\]\(([\w-]+\.md)\)", section)) == set(pages_under(part))


def test_only_the_proofs_use_the_papers_symbols():
    symbols = re.compile(r"\b(?:[SDE]_[n0]|K_[HV]|(?:pi|π)_n)\b")
    pages = [page for page in PAGES if page.name not in pages_under("Proofs")]
    texts = {page.name: page.read_text(encoding="utf-8") for page in pages}
    texts |= {name: pydoc.render_doc(getattr(safe_gym, name)) for name in safe_gym.__all__}
    assert [name for name, text in texts.items() if symbols.search(text)] == []


def test_the_controller_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "controller.py"))
    assert capsys.readouterr().out.count("with 0 violations") == 5
