"""A folder of results. Only the process that the user started writes to it."""

from __future__ import annotations

import hashlib
import json
import logging
import platform
import zipfile
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from safe_gym import SafeGymError
from safe_gym.support import archives, files

from . import damage, results_file

RESULTS_FILE = "results.json"

_PACKAGES = ("safe-gym", "gymnasium", "stable-baselines3", "torch", "numpy", "scipy", "numba")

# Whatever any command writes beside results.json.
_OUR_NAMES = (
    *("agent.zip", "shield.npz", "figure.png", "episodes.csv", "report.html"),
    *("agents", "figures", "tensorboard"),
)

_log = logging.getLogger(__name__)


class Run(NamedTuple):
    method: str
    seed: int

    def __str__(self) -> str:
        return f"{self.method}-seed{self.seed}"

    def entries(self) -> dict[str, Any]:
        """As results.json holds it."""
        return {"method": self.method, "seed": self.seed}

    def folder(self, root: Path) -> Path:
        return root / "agents" / str(self)


class Checkpoint(NamedTuple):
    name: str
    data: bytes


class Segment(NamedTuple):
    """A run after one more stretch of training. It has a `result` once it is finished."""

    run: Run
    steps: int = 0
    checkpoint: Mapping[str, bytes] = {}
    events: bytes = b""
    result: dict[str, Any] | None = None
    error: str | None = None


def default_folder(command: str, settings: Mapping[str, Any]) -> Path:
    """The same settings find their folder again, and others get their own."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    return Path("runs", f"{command}-{digest[:8]}")


def read_results(folder: Path) -> dict[str, Any]:
    path = folder / RESULTS_FILE
    data = files.read_bytes(path, archives.MAX_ARCHIVE_BYTES)
    with files.reading(path, "results"):
        results = results_file.unpack(data)
        results["settings"] = dict(results["settings"])
        runs_of(results)
        return results


def runs_of(results: Mapping[str, Any]) -> list[Run]:
    return [Run(run["method"], run["seed"]) for run in results["runs"]]


class Store:
    """Claims a folder for one command and its settings, or finds what they left in it."""

    def __init__(self, folder: Path | None, command: str, settings: Mapping[str, Any]) -> None:
        self.folder = folder or default_folder(command, settings)
        wanted = {"command": command, **settings}
        self.results: dict[str, Any] = {
            "kind": "results",
            "format": results_file.RESULTS_FORMAT,
            "settings": wanted,
            "versions": {"python": platform.python_version(), **_versions(_PACKAGES)},
            "runs": [],
            "failures": [],
        }
        if not (self.folder / RESULTS_FILE).exists():
            for name in _OUR_NAMES:
                if (self.folder / name).exists():
                    raise SafeGymError(f"{self.folder} already holds {name}; choose another --out")
            self.save()
            return
        self._replace_damaged_results()
        self.results = read_results(self.folder)
        self._require_same(self.results["settings"], wanted)
        for method in wanted.get("methods", ()):
            for seed in wanted["seeds"]:
                self._mend(Run(method, seed))

    def _replace_damaged_results(self) -> None:
        """Finished runs come back from their checkpoints, if those are surely of these settings."""
        path = self.folder / RESULTS_FILE
        data = files.read_bytes(path, archives.MAX_ARCHIVE_BYTES)
        if not results_file.is_damaged(data):
            return
        others = [self.folder / name for name in _OUR_NAMES if (self.folder / name).exists()]
        has_runs = any(self.folder.glob("agents/*-seed*/agent.zip"))
        is_ours = has_runs or results_file.begins_like_ours(data)
        if not is_ours and (others or not results_file.is_barely_begun(data)):
            return  # It may be the user's own file, which is not ours to move.
        aside = damage.unused_name(self.folder)
        if results_file.shows_settings(data, self.results["settings"]):
            outcome = "runs continue from their checkpoints"
        else:
            outcome = "its settings cannot be confirmed, so its runs are there too and start again"
            for each in others:
                damage.set_aside(each, aside)
        # Copied, not moved: a folder with no results.json would be refused as someone else's.
        files.write_atomically(aside / RESULTS_FILE, data)
        self.save()
        _log.warning("%s is damaged. It is kept in %s; %s", path, aside, outcome)

    def _mend(self, run: Run) -> None:
        folder = run.folder(self.folder)
        agent, shield = folder / "agent.zip", folder / "shield.npz"
        if damage.is_damaged_zip(agent, "agent.json", "model.zip"):
            aside = damage.unused_name(folder)
            self._forget(run, aside)
            damage.set_aside(agent, aside)
            _log.warning("%s is damaged. It is kept in %s; %s starts again", agent, aside, run)
        if damage.is_damaged_zip(shield, "header.npy"):
            damage.set_aside(shield, aside := damage.unused_name(folder))
            _log.warning("%s is damaged. It is kept in %s, and made again", shield, aside)
        if agent.exists() and not shield.exists():
            with zipfile.ZipFile(agent) as archive:
                if shield.name in archive.namelist():
                    files.write_atomically(shield, archive.read(shield.name))
        # Other finished runs may be deleted to save space, but the figures draw on this one.
        drawn = next((each for each in runs_of(self.results) if each.method == "shielded"), None)
        needed = agent if self.results["settings"]["command"] == "train" else shield
        if run == drawn and not needed.exists():
            self._forget(run, damage.unused_name(folder))
            _log.warning("%s is missing, so %s starts again", needed, run)

    def _forget(self, run: Run, aside: Path) -> None:
        """Take a run off the list of finished ones, and keep its result in `aside`."""
        finished = runs_of(self.results)
        if run in finished:
            result = self.results["runs"].pop(finished.index(run))
            files.write_atomically(aside / "result.json", json.dumps(result).encode())
            self.save()

    def _require_same(self, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
        stored, wanted = ({"method": "auto", **each} for each in (stored, wanted))
        differences = [
            f"{key} was {stored[key]!r:.60}, not {wanted[key]!r:.60}"
            if key != "plant"
            else "the plant's text has changed"
            for key in wanted
            if key in stored and stored[key] != wanted[key]
        ]
        if differences:
            raise SafeGymError(
                f"{self.folder} holds results with other settings ({'; '.join(differences[:3])}). "
                "Repeat those settings to continue them, or choose another --out"
            )

    def write(self, name: str | Path, data: bytes) -> None:
        files.write_atomically(self.folder / name, data)

    def save(self) -> None:
        self.write(RESULTS_FILE, results_file.pack(self.results))

    def checkpoint(self, run: Run) -> Checkpoint | None:
        path = run.folder(self.folder) / "agent.zip"
        if not path.exists():
            return None
        return Checkpoint(str(path), files.read_bytes(path, archives.MAX_ARCHIVE_BYTES))

    def keep(self, segment: Segment) -> None:
        """The result goes last, so a run that is listed as finished has all its files."""
        run, results = segment.run, self.results
        if segment.events:
            name = f"events.out.tfevents.{segment.steps:012d}"
            self.write(Path("tensorboard", str(run), name), segment.events)
        for name, data in segment.checkpoint.items():
            self.write(run.folder(Path()) / name, data)
        if segment.error is not None:
            results["failures"].append({**run.entries(), "error": segment.error})
        elif segment.result is not None:
            methods = results["settings"]["methods"]
            results["runs"].append(segment.result)
            results["runs"].sort(key=lambda each: (methods.index(each["method"]), each["seed"]))
        else:
            return
        self.save()


def _versions(packages: Iterable[str]) -> dict[str, str]:
    return {name: version(name) for name in packages}
