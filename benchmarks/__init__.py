"""Speed and memory beside the peers, and the studies that docs/benchmarks.md reports."""

import os

# One thread for everyone, and the set-up that cbfpy asks for. These must precede the imports.
os.environ.update(
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    JAX_PLATFORMS="cpu",
    JAX_ENABLE_X64="1",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false",
)
