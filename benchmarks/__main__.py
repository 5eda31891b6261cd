"""python -m benchmarks [NAME ...]: with no name, all that concern speed and memory."""

import sys
from importlib import import_module

SPEED = ("projection", "learning", "training", "vector", "logs", "waits")
STUDIES = (
    "tightness",
    "exploration",
    "monitor",
    "assumptions",
    "tuning",
    "comparisons",
    "standing_alone",
    "boat_alone",
    "grid_plants",
    "unicycle",
    "rover",
    "hazards",
    "stock",
    "random_plants",
    "grid_rounds",
    "tubes",
    "ordinary_plants",
    "drawn_plants",
    "real_world_plants",
    "blind_quadrotor",
    "transitions",
    "runs",
    "predictive",
    "tube_costs",
    "lateness",
    "robots",
    "arm",
    "arm_barriers",
)
PICTURES = ("pictures", "animation")  # These write into docs/.
NAMES = SPEED + STUDIES + PICTURES

for name in sys.argv[1:] or SPEED:
    if name not in NAMES:
        sys.exit(f"unknown benchmark {name!r}; choose from {', '.join(NAMES)}")
    print(f"\n## {name}\n", flush=True)
    import_module(f"benchmarks.{name}").main()
