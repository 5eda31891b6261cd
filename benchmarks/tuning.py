"""The baselines' settings, swept on seed 0. `comparisons` takes the best of each sweep."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .common import LINE, PLANES, header, row

_RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
_SWEEPS = [
    (LINE, "penalty", "--penalty", (0.03, 0.1, 0.2, 0.3, 0.5, 1.0)),
    (LINE, "lagrangian", "--lagrangian-rate", (0.0003, 0.001, *_RATES[:-1])),
    *((env, "lagrangian", "--lagrangian-rate", _RATES) for env in ("Regulate1D-v0", *PLANES)),
]


def compare(folder: str, *flags: object) -> dict[str, Any]:
    """Run `safe-gym compare`, which resumes, and read its results."""
    out = Path("runs", "benchmarks", folder)
    command = [sys.executable, "train.py", "compare", *map(str, flags), "--out", str(out)]
    subprocess.run(command, check=True, capture_output=True)
    return dict(json.loads((out / "results.json").read_text()))


def _trial(env: str, method: str, flag: str, value: float) -> str:
    flags = ("--env", env, "--methods", method, flag, value, "--seeds", 1, "--jobs", 1)
    (run,) = compare(f"tuning-{env}-{method}-{value}", *flags)["runs"]
    unsafe = "*" * bool(run["evaluation"]["violations"])
    return f"{value:g}: {run['return']:.3g}{unsafe} ({run['violations'] / 1000:.0f}k)"


def main() -> None:
    header("Plant", "Flag", "Value: final return (violations in training)")
    with ThreadPoolExecutor(2) as pool:
        trials = [
            [pool.submit(_trial, *sweep[:3], value) for value in sweep[3]] for sweep in _SWEEPS
        ]
        for (env, _, flag, _), results in zip(_SWEEPS, trials, strict=True):
            row(env, f"`{flag}`", "; ".join(each.result() for each in results))
