"""Who may import whom, as docs/architecture.md has it. Imports count at any depth of a file."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

from cases.plants import ROOT

# Each row imports only itself and those above it.
ROWS = (
    ("errors", "support"),
    ("expressions",),
    ("plant",),
    ("learning",),
    ("sets",),
    ("checking",),
    ("certificate", "pilot", "background", "shield_file", "shield"),
    ("logs", "export"),
    ("envs", "agents"),
)
ROW_OF = {name: row for row, names in enumerate(ROWS) for name in names}
TESTS = ROOT / "tests"


def imported_by(source, package):
    """The full name of each module, or member of one, that the source imports."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{origin}.{alias.name}" for alias in node.names}
    return names


@cache
def imports_under(folder, package):
    """Pairs of a module and a name that it imports."""
    pairs = []
    for path in sorted(folder.rglob("*.py")):
        *inner, stem = path.relative_to(folder).with_suffix("").parts
        parent = ".".join([package, *inner])
        names = imported_by(path.read_text(encoding="utf-8"), parent)
        pairs += [(f"{parent}.{stem}", name) for name in sorted(names)]
    assert pairs
    return pairs


def product():
    pairs = [*imports_under(ROOT / "safe_gym", "safe_gym")]
    for name in ("envs", "agents"):
        pairs += imports_under(ROOT / name, f"safe_gym.{name}")
    return pairs


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def among_parts():
    """The same pairs inside `safe_gym/`, with the file or folder of the table that each is in."""
    for module, name in imports_under(ROOT / "safe_gym", "safe_gym"):
        if within(name, "safe_gym") and module != "safe_gym.__init__":
            yield module, name, module.split(".")[1], f"{name}.".split(".")[1]


def test_every_form_of_import_is_seen():
    source = "import a.b as c\nfrom .. import d\ndef f():\n    if 0:\n        from .e import g, h"
    assert imported_by(source, "p.q") == {"a.b", "p.d", "p.q.e.g", "p.q.e.h"}


def test_every_part_has_a_row():
    parts = {path.relative_to(ROOT / "safe_gym").parts[0] for path in ROOT.glob("safe_gym/**/*.py")}
    assert {name.removesuffix(".py") for name in parts} - {"__init__"} <= set(ROW_OF)


def test_each_row_imports_only_those_above_it():
    # What is not in the table is a name of the package itself, which imports every row.
    upward = [
        (module, name)
        for module, name, own, other in among_parts()
        if ROW_OF.get(other, len(ROWS)) > ROW_OF[own]
    ]
    assert not upward


def test_no_row_has_a_circle():
    order = TopologicalSorter()
    for _, _, own, other in among_parts():
        order.add(own, *{other} - {own})
    assert set(order.static_order()) >= set(ROWS[-3])


@pytest.mark.parametrize(
    ("importer", "forbidden", "but"),
    [
        ("safe_gym.sets.tube.proof", ["safe_gym.sets.tube"], ["safe_gym.sets.tube.proof"]),
        ("safe_gym.envs", ["safe_gym.agents"], []),
        ("safe_gym.agents", ["safe_gym.envs", "safe_gym.sets.grid"], []),
        ("safe_gym", ["envs", "agents", "benchmarks", "tests", "cases", "judges"], []),
    ],
)
def test_imports_that_must_not_be(importer, forbidden, but):
    own = [(module, name) for module, name in product() if within(module, importer)]
    assert not [pair for pair in own if within(pair[1], *forbidden) and not within(pair[1], *but)]


def test_only_the_agents_need_torch():
    users = {module for module, name in product() if within(name, "torch", "stable_baselines3")}
    assert users and not [module for module in users if not within(module, "safe_gym.agents")]


def test_no_test_file_is_imported():
    files = {path.stem for path in TESTS.rglob("test_*.py")}
    assert not [pair for pair in imports_under(TESTS, "tests") if files & set(pair[1].split("."))]


def test_the_judges_import_no_product_code():
    product_or_its_users = ("safe_gym", "envs", "agents", "benchmarks", "cases")
    pairs = imports_under(TESTS / "judges", "judges")
    assert not [pair for pair in pairs if within(pair[1], *product_or_its_users)]
