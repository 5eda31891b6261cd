"""How long the first certificate takes: with nothing compiled, on fine grids, on a long formula."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from safe_gym import Shield, System
from safe_gym.agents.experiments.plant import Plant

from .common import LINE, header, row, seconds

_FIRST_USE = "import safe_gym as s; s.Shield(s.System.from_toml({!r})).pilot().reset([0] * {})"
_COLD = {"envs/plants/uncertain_1d.toml": 1, "examples/inverted_pendulum.toml": 4}
_SIDES = {LINE: (62_500, 250_000, 10**6), "CruiseControl-v0": (500, 1000, 2000)}


def _cold_start(path: str, states: int) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _FIRST_USE.format(path, states)]
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True}
        return seconds(partial(subprocess.run, command, **options))


def main() -> None:
    header("First certificate", "Seconds")
    for path, states in _COLD.items():
        least, _, median, _, most = sorted(_cold_start(path, states) for _ in range(5))
        times = f"{median:.1f} ({least:.1f} to {most:.1f})"
        row(f"{path}, in a new process with nothing compiled", times)
    for name, sides in _SIDES.items():
        keys = Plant.named(name).system.to_dict()
        Shield(System(**keys))
        for side in sides:
            took = seconds(partial(Shield, System(**keys | {"cells": side})))
            row(f"{name}, {side ** len(keys['states']):,} cells", f"{took:.1f}")
    product = "*".join(f"cos({1 + k / 100:.2f}*x+v)" for k in range(140))
    keys = {"dt": 0.1, "states": {"x": [-1, 1], "v": [-1, 1]}, "inputs": {"u": [-1, 1]}}
    keys |= {"dynamics": {"x": "v", "v": f"u+0.1*{product}"}, "constraints": ["1 - x^2"]}
    row("A product of 140 cosines of two states", f"{seconds(lambda: Shield(System(**keys))):.1f}")
