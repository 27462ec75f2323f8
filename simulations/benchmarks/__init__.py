"""Measurements behind docs/benchmarks.md. Run each as python -m simulations.benchmarks.NAME."""

import os

# These would slow the peers' BLAS and not our kernels, unless those are held back too. BLAS reads
# them as it loads, which is after this.
if "NUMBA_CPU_NAME" not in os.environ:
    for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(_name, None)
