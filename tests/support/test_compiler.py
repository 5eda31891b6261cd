"""The cache of compiled kernels, on a scratch package that holds a copy of our compiler."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
KERNEL = "from .support.jit import compiled\n{}\n\n@compiled\ndef {}(x):\n    return {}\n"
REPORT = "from toy.top import top; print(top(0), sum(top.stats.cache_hits.values()))"
COMPILED, CACHED = 0, 1


class Package:
    """top calls middle, which calls leaf, which reads a constant."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "toy"
        (self.root / "support").mkdir(parents=True)
        for name in (
            "jit",
            "fast_compiler",
            "lean_passes",
            "kernel_cache",
            "references",
            "notices",
            "simd",
            "sources",
            "__init__",
        ):
            shutil.copy(ROOT / "safe_gym" / "support" / f"{name}.py", self.root / "support")
        self.write("__init__", "from . import unrelated")
        self.write("unrelated", "")
        self.write("constants", "PAD = 1")
        self.write("leaf", KERNEL.format("from .constants import PAD", "leaf", "x + PAD"))
        self.write("middle", KERNEL.format("from . import leaf", "middle", "leaf.leaf(x)"))
        self.write("top", KERNEL.format("from toy.middle import middle", "top", "middle(x)"))
        self.env = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
        self.env |= {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}

    def write(self, module, text):
        """Every file gets one time, as in a reproducible build."""
        path = self.root / f"{module}.py"
        path.write_text(text)
        os.utime(path, (1e9, 1e9))

    def run(self, script=REPORT):
        command = [sys.executable, "-c", script]
        done = subprocess.run(
            command, cwd=self.folder, env=self.env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        self.warnings = done.stderr.splitlines()
        return tuple(map(int, done.stdout.split()))

    def entries(self):
        return sorted((self.root / "__pycache__").iterdir())


@pytest.fixture
def toy(tmp_path):
    return Package(tmp_path)


def test_a_change_reaches_every_caller_and_nothing_else_recompiles(toy):
    assert toy.run() == (1, COMPILED)
    toy.write("unrelated", "VERSION = 2")
    for path in toy.root.rglob("*.py"):
        os.utime(path)
    assert toy.run() == (1, CACHED)
    toy.write("leaf", KERNEL.format("from .constants import PAD", "leaf", "x - PAD"))
    assert toy.run() == (-1, COMPILED)
    toy.write("constants", "PAD = 2")
    assert toy.run() == (-2, COMPILED)
    assert len(toy.entries()) == 3
    assert not toy.warnings


@pytest.mark.parametrize(
    "statement",
    [
        "import toy.constants",
        "import toy.constants as constants",
        "from toy import constants",
        "from .constants import *",
        "from .inner import PAD",
        "def late():\n    from .inner.deep import PAD",
        "try:\n    pass\nexcept ImportError:\n    from .inner import PAD",
        "match 0:\n    case _:\n        import toy.inner",
        "if 0:\n    pass\nelse:\n    import toy.inner",
    ],
)
def test_every_form_of_import_is_followed(toy, statement):
    (toy.root / "inner").mkdir()
    toy.write("inner/__init__", "from .deep import PAD")
    toy.write("inner/deep", "from ..constants import PAD\nfrom .. import user")
    toy.write("user", statement)
    script = "from toy.support.sources import digest; print(*digest('toy.user'))"
    before = toy.run(script)
    assert toy.run(script) == before
    toy.write("constants", "PAD = 2")
    assert toy.run(script) != before


@pytest.mark.parametrize("imported", ["leaf", "top"])
def test_a_process_that_outlives_an_upgrade_leaves_no_old_code(toy, imported):
    upgrade = f"import toy.{imported}; open('toy/constants.py', 'w').write('PAD = 2')"
    assert toy.run(f"{upgrade}; {REPORT}") == (1, COMPILED)
    assert toy.run() == (2, COMPILED)


def test_a_damaged_entry_is_compiled_again(toy):
    toy.run()
    leaf, middle, top = toy.entries()
    leaf.write_bytes(b"")
    middle.write_bytes(middle.read_bytes()[:-100])
    # Still a good pickle, so only a checksum can tell that the machine code is not.
    assert b"\x7fELF" in top.read_bytes() or sys.platform != "linux"
    top.write_bytes(top.read_bytes().replace(b"\x7fELF", b"\0\0\0\0") + b"\0")
    assert toy.run() == (1, COMPILED)
    assert toy.run() == (1, CACHED)


@pytest.mark.skipif(os.name != "posix", reason="it moves the user's cache folder")
def test_with_no_writable_folder_kernels_compile_uncached(toy):
    # A file in a folder's place stops root too, which permissions would not.
    blocked = toy.root / "__pycache__"
    blocked.touch()
    toy.env |= dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert toy.run() == (1, COMPILED)
    (warning,) = toy.warnings
    assert "set NUMBA_CACHE_DIR" in warning


def test_a_folder_that_becomes_unwritable_costs_only_time(toy):
    block = "import os, toy.top; os.rmdir('toy/__pycache__'); open('toy/__pycache__', 'w').close()"
    assert toy.run(f"{block}; {REPORT}") == (1, COMPILED)
    (warning,) = toy.warnings
    assert str(toy.root / "__pycache__") in warning


def test_kernels_without_their_sources_are_not_cached(toy):
    toy.run("import py_compile; py_compile.compile('toy/constants.py', 'toy/constants.pyc')")
    (toy.root / "constants.py").unlink()
    assert toy.run() == (1, COMPILED)
    assert "toy.constants has no source" in toy.warnings[0]
    assert not (toy.root / "__pycache__").exists()


def test_no_kernel_goes_round_the_cache():
    for folder in ("safe_gym", "envs", "agents"):
        for path in (ROOT / folder).rglob("*.py"):
            assert "cache=True" not in path.read_text(encoding="utf-8"), path


def test_a_part_is_not_inlined_just_because_its_first_caller_is(toy):
    toy.write(
        "top",
        "from .support.jit import compiled, compiled_part, inlined_part\n"
        "large = compiled_part(lambda x: x + 1)\n"
        "small = inlined_part(lambda x: large(x))\n"
        "top = compiled(lambda x: small(x))\n",
    )
    script = (
        "from toy.top import *; print(top(0), *(int(result.fndesc.inline)"
        " for each in (small, large) for result in each.overloads.values()))"
    )
    assert toy.run(script) == (1, 1, 0)
    assert len(toy.warnings) == 1 and "is compiling" in toy.warnings[0]


WITH_PARTS = """
import numpy as np
from .support.jit import compiled, compiled_long, compiled_part, inlined_part

large = compiled_part(lambda unread, table, index: table[index] + 1)
small = inlined_part(lambda table: large(table, table, 0) + large(table, table, 1))
long = compiled_long(lambda table: small(table))
top = compiled(lambda x: long(np.arange(x, x + 2)))
"""
# Numba itself goes on using each name, as a release that had renamed it would.
LATER_NUMBA = """
import sys, types, numba
from numba.core import caching, codegen, cpu

def hide(module, name, stand_in=None):
    copy = sys.modules[module.__name__] = types.ModuleType(module.__name__)
    vars(copy).update(vars(module))
    setattr(copy, name, stand_in) if stand_in else delattr(copy, name)

def hide_attribute(owner, name):
    def read(self, wanted):
        if wanted == name and sys._getframe(1).f_globals["__name__"].startswith("toy"):
            raise AttributeError(name)
        return object.__getattribute__(self, wanted)
    owner.__getattribute__ = read
"""


@pytest.mark.parametrize(
    "changes",
    [
        ["hide(codegen, 'JITCodeLibrary')", "hide(caching, 'CompileResultCacheImpl')"],
        [
            "hide(cpu, 'CPUTargetOptions', object)",
            "hide_attribute(caching.CompileResultCacheImpl, 'locator')",
        ],
        # Only the parts are then compiled plainly; and next, only the kernels.
        [
            "hide_attribute(codegen.JITCodeLibrary, '_get_module_for_linking')",
            "hide_attribute(caching.CompileResultCacheImpl, 'reduce')",
        ],
        [
            "hide_attribute(codegen.JITCodeLibrary, 'enable_object_caching')",
            "hide_attribute(codegen.JITCPUCodegen, 'magic_tuple')",
        ],
    ],
)
def test_a_numba_that_lacks_a_private_name_compiles_plainly(toy, changes):
    toy.write("top", WITH_PARTS)
    assert toy.run("\n".join([LATER_NUMBA, *changes, REPORT])) == (3, COMPILED)
    for loss in ("is slower with this Numba", "cannot keep its compiled kernels"):
        assert sum(loss in warning for warning in toy.warnings) == 1


def test_a_plain_kernel_never_links_to_a_private_copy_of_a_part(toy):
    toy.write("top", WITH_PARTS)
    script = (
        "from toy.top import *; import numba; table = np.arange(2);"
        "print(top(0), numba.njit(lambda t: large(t + 5, t, 1))(table))"
    )
    assert toy.run(script) == (3, 2)
    assert len(toy.warnings) == 1


def test_the_package_imports_and_finds_cells_with_no_private_name(toy):
    toy.env["PYTHONPATH"] = str(ROOT)
    script = f"""{LATER_NUMBA}
hide(codegen, "JITCodeLibrary"), hide(caching, "CompileResultCacheImpl")
import safe_gym
print(*safe_gym.sets.grid.cells.Grid.over(safe_gym.System(
    dt=0.1, states=dict(x=[0, 1]), inputs=dict(u=[-1, 1]), dynamics=dict(x="u"),
    constraints=["x"], cells=10,
)).cells_of(sys.modules["numpy"].array([[0.25], [2.0]])))
"""
    assert toy.run(script) == (2, -1)
