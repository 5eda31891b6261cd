"""`safe-gym compare` on every environment. The reports are left under runs/benchmarks/."""

import numpy as np

from safe_gym.agents.reports import summary

from .common import LINE, header, row
from .tuning import compare

_FOUR = "--methods shielded,unshielded,lagrangian,oracle --seeds 3"
_EIGHT = "shielded,unshielded,penalty,lagrangian,nominal,fixed-beta,oracle,paper"
_FLAGS = {
    LINE: f"--methods {_EIGHT} --seeds 5 --penalty 0.03 --lagrangian-rate 0.0003",
    "Regulate1D-v0": f"{_FOUR} --mode stabilize --lagrangian-rate 0.003",
    "Pendulum-v0": f"{_FOUR} --lagrangian-rate 0.3",
    "CruiseControl-v0": f"{_FOUR} --lagrangian-rate 0.03",
    "Boat-v0": f"{_FOUR} --lagrangian-rate 0.1",
}


def main() -> None:
    for env, flags in _FLAGS.items():
        results = compare(env, "--env", env, *flags.split())
        print(f"### {env}\n\n```sh\nsafe-gym compare --env {env} {flags}\n```\n")
        names, *rows = ([cells[0], *cells[2:]] for cells in summary.table(results))
        header(*names)
        for cells in rows:
            row(*cells)
        runs = summary.by_method(results)
        ours, oracle = (
            np.mean([r["return"] for r in runs[name]]) for name in ("shielded", "oracle")
        )
        random = np.mean([run["random_return"] for run in runs["shielded"]])
        closed = (ours - random) / (oracle - random)
        print(f"\nRandom proposals behind the shield return {random:.3g}.", end=" ")
        print(
            f"`shielded` closes {closed:.1%} of the distance from there to `oracle`.\n", flush=True
        )
