"""Makes the project's own environment in .venv, then runs the job or the tests in it.

    python run.py [ARGUMENT ...]   The `safe-gym` command; with no arguments, it trains.
    python run.py test [ARGUMENT ...]
    python run.py install [EXTRA]

VENV names another folder, and PIP_FLAGS adds flags for pip.
"""

import os
import platform
import shlex
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / os.environ.get("VENV", ".venv")
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# PyPI has no torch for it that Stable-Baselines3 accepts, so the user's own must serve.
IS_INTEL_MAC = (sys.platform, platform.machine()) == ("darwin", "x86_64")


def call(*arguments: object, folder: Path | None = ROOT) -> None:
    if code := subprocess.call([PYTHON, *map(str, arguments)], cwd=folder):
        sys.exit(code)


def install(extra: str = "package") -> None:
    stamp, sources = VENV / f"has-{extra}", (ROOT / "pyproject.toml", ROOT / "constraints.txt")
    if stamp.exists() and all(stamp.stat().st_mtime >= each.stat().st_mtime for each in sources):
        return
    if not PYTHON.exists():
        venv.create(
            VENV, with_pip=True, system_site_packages=IS_INTEL_MAC, symlinks=os.name != "nt"
        )
    pip = ["-m", "pip", "install", "--constraint", "constraints.txt"]
    pip += shlex.split(os.environ.get("PIP_FLAGS", ""))
    call(*pip, "torch")
    call(*pip, "--editable", "." if extra == "package" else f".[{extra}]")
    for name in {"package", extra}:
        (VENV / f"has-{name}").touch()


def main(arguments: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"safe-gym needs Python 3.11 or later, and this is {platform.python_version()}")
    if arguments[:1] == ["install"]:
        install(*arguments[1:2])
    elif arguments[:1] == ["test"]:
        install("dev")
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # The workers already fill the cores.
        # Each worker starts on whole folders, whose tests share shields, and both end together.
        call("-m", "pytest", "--numprocesses", 2, "--dist", "worksteal", *arguments[1:])
    else:
        install()
        call(ROOT / "train.py", *arguments, folder=None)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
